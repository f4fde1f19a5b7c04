"""The errors of many cells in a large pooled survey, without a column for each row.

A cell involves the rows of two periods only, so it is scored on those alone. Independent rows
matter only through the covariance that they give, and a few columns for each period hold that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from directdml.arrays.problem import Array, Problem
from directdml.errors import DataError
from directdml.inference.influence import Influence
from directdml.inference.scores import Scores
from directdml.inference.units import Units
from directdml.spelling import option

MOST_UNCOMPRESSED = 2_000_000
"""Up to this many cells times rows, each row keeps its own share of every error."""
COLUMNS_PER_CELL = 4
"""About how many columns are left after compression."""


@dataclass(frozen=True, eq=False, kw_only=True)
class _SomeRows(Units):
    position: Array

    def locate(self, position: Array, cluster: Array | None) -> Array:
        return np.searchsorted(self.position, position)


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
    own = _SomeRows(**vars(scores.units), position=rows.position)
    return replace(scores, units=replace(own, count=len(rows)))


def compressed(parts: Sequence[Influence], position: Array, periods: list[Array]) -> Influence:
    """Numbers that were scored `on_own_rows`, side by side.

    `position` is that of all the rows, and `periods` has the places among them of each period's.
    """
    n_repeats = max(len(part.estimates) for part in parts)
    places = []
    for part in parts:
        assert isinstance(part.units, _SomeRows)
        places.append(np.searchsorted(position, part.units.position))

    def factor(arrays: list[Array | None]) -> Array:
        spread = [
            _spread(None if array is None else array[repeat % len(array)], len(part), at, position)
            for repeat in range(n_repeats)
            for array, part, at in zip(arrays, parts, places, strict=True)
        ]
        matrix = sparse.vstack(spread, "csr").tocsc()
        root = np.hstack([_root(matrix[:, rows]) for rows in periods])
        return root.reshape(n_repeats, -1, root.shape[1])

    errors, unseen = factor([part.errors for part in parts]), None
    if any(part.unseen is not None for part in parts):
        unseen = factor([part.unseen for part in parts])
    units = _Compressed(
        errors.shape[2], None, parts[0].units.row_labels, 0, parts[0].units.some_rows
    )
    bare = [replace(part, errors=part.errors[..., :0], unseen=None, units=units) for part in parts]
    return replace(Influence.join(bare), errors=errors, unseen=unseen)


def _spread(errors: Array | None, n: int, places: Array, position: Array) -> sparse.csr_array:
    """The errors of n numbers on some rows, as a sparse matrix over all the rows."""
    shape = n, len(position)
    if errors is None:
        return sparse.csr_array(shape)
    starts = len(places) * np.arange(n + 1)
    return sparse.csr_array((errors.ravel(), np.tile(places, n), starts), shape)


def _root(errors: sparse.csc_array) -> Array:
    """The same covariance, from no more columns than there are numbers with any error."""
    used = np.flatnonzero(np.bincount(errors.indices))
    triangle = np.linalg.qr(errors.tocsr()[used].toarray().T).R.T
    root = np.zeros((errors.shape[0], triangle.shape[1]))
    root[used] = triangle
    return root
