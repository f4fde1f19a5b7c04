"""The errors of many cells in a large pooled survey, without a column for each row.

A cell involves the rows of two periods only, so it is scored on those alone. Independent rows
matter only through the covariance that they give, and a few columns for each period hold that.

A survey centres each row on its stratum's mean, which involves every period. That splits into the
row's distance from the mean of its stratum in its own period, and that mean's distance from the
stratum's. The two are orthogonal, so each is compressed alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from directdml.arrays.problem import Array, Problem
from directdml.errors import DataError
from directdml.inference.influence import Influence
from directdml.inference.scores import Scores
from directdml.inference.units import Units, indicators, narrowed
from directdml.spelling import option

MOST_UNCOMPRESSED = 2_000_000
"""Up to this many cells times rows, each row keeps its own share of every error."""
COLUMNS_PER_CELL = 4
"""About how many columns are left after compression."""
COLUMNS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False, kw_only=True)
class _SomeRows(Units):
    """`survey` has the strata of the whole table. Centring in them is left to `compressed`."""

    position: Array
    survey: Array | None

    def locate(self, rows: Problem) -> Array:
        return np.searchsorted(self.position, rows.position)

    def centred_in_strata(self, errors: Array) -> Array:
        return errors


class _Compressed(Units):
    def matches(self, other: Units) -> bool:
        if other is not self:
            raise DataError(
                "A StaggeredDiD of many cross-sections with no clusters keeps only the "
                "covariance of its own estimates, so they cannot be combined with another fit's. "
                f"Give both fits the same {option('cluster')}."
            )
        return True


def on_own_rows(scores: Scores, rows: Problem) -> Scores:
    """Scores whose errors have a column for these rows only."""
    survey = scores.units.strata
    units = _SomeRows(**vars(scores.units), position=rows.position, survey=survey)
    strata = None if survey is None else survey[rows.position]
    return replace(scores, units=replace(units, count=len(rows), strata=strata))


def compressed(parts: Sequence[Influence], position: Array, periods: list[Array]) -> Influence:
    """Numbers that were scored `on_own_rows`, side by side.

    `position` is that of all the rows, and `periods` has the places among them of each period's.
    """
    n_repeats = max(len(part.estimates) for part in parts)
    places, survey = [], None
    for part in parts:
        assert isinstance(part.units, _SomeRows)
        places.append(np.searchsorted(position, part.units.position))
        survey = part.units.survey

    def factor(arrays: list[Array | None], strata: Array | None = None) -> Array:
        spread = [
            _spread(None if array is None else array[repeat % len(array)], len(part), at, position)
            for repeat in range(n_repeats)
            for array, part, at in zip(arrays, parts, places, strict=True)
        ]
        matrix = sparse.vstack(spread, "csr").tocsc()
        if strata is None:
            root = np.hstack([_root(matrix[:, rows]) for rows in periods])
        else:
            root = _root_in_strata(matrix, strata, position, periods)
        return root.reshape(n_repeats, -1, root.shape[1])

    errors = factor([part.errors for part in parts], survey)
    by_row = {s for part in parts for s, each in part.added.items() if each.shape[2] > 1}
    added = {
        source: factor([part.added.get(source) for part in parts]) for source in sorted(by_row)
    }
    first = parts[0].units
    units = _Compressed(errors.shape[2], None, first.row_labels, 0, first.some_rows)
    bare = [
        replace(
            part,
            errors=part.errors[..., :0],
            added={source: each for source, each in part.added.items() if source not in by_row},
            units=units,
        )
        for part in parts
    ]
    joined = Influence.join(bare)
    return replace(joined, errors=errors, added={**joined.added, **added})


def _spread(errors: Array | None, n: int, places: Array, position: Array) -> sparse.csr_array:
    """The errors of n numbers on some rows, as a sparse matrix over all the rows."""
    shape = n, len(position)
    if errors is None:
        return sparse.csr_array(shape)
    starts = len(places) * np.arange(n + 1)
    return sparse.csr_array((errors.ravel(), np.tile(places, n), starts), shape)


def _root(errors: sparse.csc_array, finish: Callable[[Array], Array] = np.asarray) -> Array:
    """The same covariance, from no more columns than there are numbers with any error."""
    used = np.flatnonzero(np.bincount(errors.indices))
    narrow = narrowed(finish(errors.tocsr()[used].toarray()))
    root = np.zeros((errors.shape[0], narrow.shape[1]))
    root[used] = narrow
    return root


def _less_means(group: Array, factors: Array, errors: Array) -> Array:
    means = errors @ indicators(group, group.max() + 1) / np.bincount(group)
    return np.asarray((errors - means[:, group]) * factors)


def _root_in_strata(
    errors: sparse.csc_array, strata: Array, position: Array, periods: list[Array]
) -> Array:
    """As `Units.centred_in_strata` would give it. Rows that take no part have errors of zero."""
    stratum, sizes = strata[position], np.bincount(strata[strata >= 0])
    factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
    totals = sparse.csc_array(errors @ indicators(stratum, len(sizes)))
    centres = sparse.csc_array(totals.multiply((sizes > 1) / sizes))
    roots, between = [], np.zeros((errors.shape[0], 0))

    def add_between(means: sparse.csc_array, of_strata: Array, counts: Array) -> Array:
        root = between
        for start in range(0, len(of_strata), COLUMNS_AT_ONCE):
            some = slice(start, start + COLUMNS_AT_ONCE)
            distances = (means[:, some] - centres[:, of_strata[some]]).toarray()
            root = narrowed(
                np.hstack([root, distances * (factors[of_strata] * np.sqrt(counts))[some]])
            )
        return root

    for rows in periods:
        present, group, counts = np.unique(stratum[rows], return_inverse=True, return_counts=True)
        roots.append(_root(errors[:, rows], partial(_less_means, group, factors[stratum[rows]])))
        sums = errors[:, rows] @ indicators(group, len(present))
        between = add_between(sparse.csc_array(sums.multiply(1 / counts)), present, counts)
    absent = sizes - np.bincount(stratum, minlength=len(sizes))
    between = add_between(sparse.csc_array(centres.shape), np.arange(len(sizes)), absent)
    return np.hstack([*roots, between])
