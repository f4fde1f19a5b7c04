"""Leakage: covariates that reveal the outcome, or another consequence of the treatment.

A covariate that reveals the outcome does so in any part of the table. A few rows therefore pick
out the suspects, and every row then decides.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from directdml.arrays.problem import Array, Problem, take_rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import scramble
from directdml.errors import Caution, DataError, EstimationWarning, listing
from directdml.study.estimand import Query

EXTREMES = 20
"""How many of the lowest outcomes, and of the highest, pick out the suspects."""
SUSPICIOUS_CONCORDANCE = 0.7
"""Goodman and Kruskal's gamma with the outcome, in those rows, that makes a covariate a suspect."""
EXPLAINED_BY_A_CUT = 0.9
"""The share of a binary outcome's variance that one cut of one covariate must explain."""
NEIGHBOURS = 5
"""The distinct outcomes on each side of a cut that show how crowded it is there."""
MOST_SUMMED_COLUMNS = 500
"""With more covariates than this, no search is made for a sum of them that equals the outcome."""


def _consequences(query: Query) -> Iterator[tuple[str, Problem]]:
    """Each column that the treatment affects, by its role, as the outcome of some rows.

    A stage's many outcomes are versions of one column, so the last stands for them.
    """
    regressed = [("outcome", s.rows.for_checks()) for s in query.stages if s.counts_events]
    for role, rows in [*regressed, *query.also_caused]:
        yield role, replace(rows, y=np.atleast_2d(rows.y)[-1])


def _extreme_rows(rows: Problem, seen: Array, count: int) -> Array:
    """The rows with the lowest and the highest outcomes. Ties are drawn at random."""
    if len(seen) <= 2 * count:
        return seen
    y = rows.y[seen]
    low, high = np.partition(y, [count, -count - 1])[[count, -count - 1]]
    chosen = []
    for beyond, tied in ((seen[y < low], seen[y == low]), (seen[y > high], seen[y == high])):
        drawn = np.argpartition(scramble(tied), min(count, len(tied) - 1))[: count - len(beyond)]
        chosen += [beyond, tied[drawn]]
    return np.unique(np.concatenate(chosen))


def _suspects(rows: Problem, seen: Array) -> list[int]:
    """The covariates that rise or fall with the outcome among its extremes."""
    extremes = _extreme_rows(rows, seen, EXTREMES)
    x, y = rows.x[extremes], rows.y[extremes]
    higher, lower = np.nonzero(y[:, None] > y)
    ranks = (x[:, None] > x).sum(axis=1, dtype=np.int8)
    agreement = np.sign(ranks[higher] - ranks[lower])
    untied = np.count_nonzero(agreement, axis=0)
    is_concordant = np.abs(agreement.sum(axis=0)) > SUSPICIOUS_CONCORDANCE * untied
    is_suspect = is_concordant & (untied >= len(higher) / 4)
    return [int(j) for j in np.flatnonzero(is_suspect) if j or not rows.schema.dosed]


def _outcome_range(part: Problem) -> tuple[Array, Array]:
    outcomes, seen = np.atleast_2d(part.y), part.mass > 0
    lowest = outcomes.min(axis=1, where=seen, initial=np.inf)
    return lowest, outcomes.max(axis=1, where=seen, initial=-np.inf)


def _refuse_constant_outcome(query: Query, column: Hashable) -> None:
    """One stage's outcome may be constant by chance. The study's may not."""
    lowest, highest, subject = np.inf, -np.inf, f"The outcome {column!r}"
    for stage in query.stages:
        if stage.counts_events:
            for low, high in stage.rows.blocks().each(_outcome_range):
                lowest, highest = min(lowest, low.min()), max(highest, high.max())
            if lowest < highest:
                return
            if stage.rows.layout.baseline is not None:
                subject = f"The change in the outcome {column!r}"
    if lowest == highest:
        raise DataError(f"{subject} is constant, so there is nothing to explain.")


def _refuse_copy(rows: Problem, role: str, column: Hashable) -> None:
    seen = np.flatnonzero(rows.observed)
    if len(seen) < 10 or not rows.x.shape[1]:
        return
    for j in _suspects(rows, seen):
        both = np.column_stack([rows.x[seen, j], rows.y[seen]])
        covariate, outcome = Scaler.fit(both, np.ones(len(seen)))(both).T
        if abs(covariate @ outcome) / len(seen) > 1 - 1e-9:
            raise DataError(
                f"The covariate {rows.schema.sources[j]!r} is a copy of the {role} {column!r}, "
                "and adjusting for it would erase any effect. Leave it out of the covariates."
            )


def refuse_unexplainable(query: Query, columns: Mapping[str, Hashable]) -> None:
    """Refuse a constant outcome, or a covariate that copies one. Either gives an effect of zero."""
    _refuse_constant_outcome(query, columns["outcome"])
    for role, rows in _consequences(query):
        _refuse_copy(rows, role, columns[role])


def _one_cut_explains(x: Array, y: Array) -> bool:
    """Whether a binary outcome is, all but exactly, whether the covariate passes a threshold."""
    order, n = np.argsort(x), len(y)
    below, sums = np.arange(1.0, n), np.cumsum((y - y.mean())[order])[:-1]
    explained = (np.diff(x[order]) > 0) * sums**2 / (below * (n - below)) / y.var()
    return bool(explained.max() > EXPLAINED_BY_A_CUT)


def _is_cut_of_outcome(x: Array, y: Array) -> bool:
    """Whether a covariate with two values says if the outcome lies above some value.

    A covariate with a very large effect also splits the outcomes in two, but where few of them lie.
    """
    high = x == x.max()
    if min(high.sum(), (~high).sum()) < 10 or np.ptp(x[~high]) > 0:
        return False
    lower, upper = sorted([y[high], y[~high]], key=np.mean)
    if lower.max() >= upper.min():
        return False
    values = np.unique(y)
    spans = values[2 * NEIGHBOURS - 1 :] - values[: 1 - 2 * NEIGHBOURS]
    place = np.searchsorted(values, upper.min()) - NEIGHBOURS
    return bool(0 <= place < len(spans) and spans[place] < 2 * np.median(spans))


def _is_monotone_in_outcome(x: Array, y: Array) -> bool:
    """Whether the covariate only rises, or only falls, from each outcome to the next.

    A logarithm of the outcome does. Of rows with the same outcome, all must lie on the right side.
    """
    order = np.argsort(y)
    starts = np.flatnonzero(np.diff(y[order], prepend=-np.inf))
    least, most = np.minimum.reduceat(x[order], starts), np.maximum.reduceat(x[order], starts)
    rises, falls = np.mean(least[1:] > most[:-1]), np.mean(most[1:] < least[:-1])
    return bool(max(rises, falls) > 0.95)


def _exact_fit(rows: Problem, among: Array) -> Array:
    """The covariates of which the outcome is a weighted sum in these rows, if it is one."""
    first = int(rows.schema.dosed)
    x, y = take_rows(rows.x[:, first:], among), rows.y[among] - rows.y[among].mean()
    u = Scaler.fit(x, np.ones(len(x)))(x)
    slopes = np.linalg.solve(u.T @ u + 1e-9 * np.eye(u.shape[1]), u.T @ y)
    is_exact = np.var(y - u @ slopes) < 1e-8 * y.var()
    return first + np.flatnonzero(is_exact & (np.abs(slopes) > 0.01 * y.std()))


def _summands(rows: Problem, seen: Array) -> list[int]:
    """The covariates of which the outcome is a weighted sum, as a total is of its parts."""
    width = rows.x.shape[1]
    if width > MOST_SUMMED_COLUMNS or len(seen) <= 2 * width + 10:
        return []
    if not len(_exact_fit(rows, _extreme_rows(rows, seen, width + EXTREMES))):
        return []
    return list(_exact_fit(rows, seen))


def _revealing_columns(rows: Problem) -> list[int]:
    """The columns that all but fix the outcome without the treatment's help."""
    seen = np.flatnonzero(rows.observed)
    if len(seen) < 30 or rows.x.shape[1] <= rows.schema.dosed:
        return []
    y = rows.y[seen]
    n_lowest, n_highest = np.count_nonzero(y == y.min()), np.count_nonzero(y == y.max())
    if n_lowest == len(y):
        return []
    if n_lowest + n_highest == len(y):
        suspects = _suspects(rows, seen) if min(n_lowest, n_highest) >= 10 else []
        return [j for j in suspects if _one_cut_explains(rows.x[seen, j], y)]
    if summands := _summands(rows, seen):
        return summands
    columns = {j: rows.x[seen, j] for j in _suspects(rows, seen)}
    return [
        j for j, x in columns.items() if _is_cut_of_outcome(x, y) or _is_monotone_in_outcome(x, y)
    ]


def leakage_cautions(query: Query, columns: Mapping[str, Hashable]) -> list[Caution]:
    """One caution for each consequence of the treatment that the covariates reveal."""
    blamed: dict[str, dict[str, None]] = {}
    for role, rows in _consequences(query):
        for j in _revealing_columns(rows):
            blamed.setdefault(role, {})[rows.schema.sources[j]] = None
    return [
        EstimationWarning(
            f"The {role} {columns[role]!r} can be read off {listing(sources, 8)}, which suggests "
            "that this was recorded after the treatment. Adjusting for it erases the effect, so "
            "list only covariates that were fixed beforehand.",
            code="leakage",
        )
        for role, sources in blamed.items()
    ]
