"""Which fold each row belongs to, in each repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from directdml.core.problem import Array, Problem
from directdml.core.rows import Rows
from directdml.core.splits import scramble, split
from directdml.errors import DataError, count

REPEAT_BUDGET = 5000
MOST_REPEATS = 9


@dataclass(frozen=True)
class Folds:
    """`label` gives the fold of each row of any part. With one fold, nothing is held out."""

    count: int
    label: Callable[[Problem], Array]

    def inside(self, fold: int, part: Problem) -> Array:
        return self.label(part) == fold

    def outside(self, fold: int, part: Problem) -> Array:
        return self.label(part) != fold

    def training(self, rows: Rows, fold: int) -> Rows:
        return rows if self.count == 1 else rows.where(partial(self.outside, fold))


def automatic_repeats(n: int) -> int:
    """An odd number of splits, so the median is one of them, and more for fewer rows."""
    return 1 if n > REPEAT_BUDGET else min(MOST_REPEATS, 2 * max(1, REPEAT_BUDGET // (2 * n)) + 1)


def _look_up(table: Array, part: Problem) -> Array:
    return table[part.position]


def _hashed(n_folds: int, salt: int, part: Problem) -> Array:
    keys = part.position if part.cluster is None else part.cluster
    return (scramble(keys, salt) * n_folds).astype(np.intp)


def _given(part: Problem) -> Array:
    assert part.fold is not None
    return part.fold


def _stratum_name(problem: Problem, stratum: int) -> str:
    if len(problem.arms) > 1:
        return f"the arm {problem.arms[stratum].label!r}"
    return "the target sample" if stratum else "the table"


def _needed(rows: Rows) -> list[int]:
    """The strata that every training set must hold."""
    pilot = rows.pilot
    return pilot.active if len(pilot.arms) > 1 else np.flatnonzero(rows.sizes).tolist()


def _census(folds: Folds, n_strata: int, part: Problem) -> tuple[Array, pd.DataFrame]:
    labels, cells = folds.label(part), folds.count * n_strata
    sizes = np.bincount(labels * n_strata + part.stratum, minlength=cells)
    pairs = pd.DataFrame({"cluster": [], "fold": []})
    if part.cluster is not None and part.fold is not None:
        pairs = pd.DataFrame({"cluster": part.cluster, "fold": labels}).drop_duplicates()
    return sizes.reshape(folds.count, n_strata), pairs


def _check(folds: Folds, rows: Rows) -> Folds:
    found = rows.parts.each(partial(_census, folds, len(rows.sizes)))
    sizes, pairs = sum(f[0] for f in found), pd.concat([f[1] for f in found]).drop_duplicates()
    if pairs["cluster"].duplicated().any():
        raise DataError("The given folds split a cluster. Keep each cluster within one fold.")
    for stratum in _needed(rows) if folds.count > 1 else []:
        if np.count_nonzero(np.asarray(sizes)[:, stratum]) < 2:
            raise DataError(
                f"All rows of {_stratum_name(rows.pilot, stratum)} fall in one fold, so none are "
                "left to train on. Use other folds, more clusters, or folds=1."
            )
    return folds


def given_folds(rows: Rows, n_folds: int) -> Folds:
    return _check(Folds(n_folds, _given), rows)


def draw_folds(rows: Rows, n_folds: int, rng: np.random.Generator) -> Folds:
    """Stratified folds in memory. On a cluster, rows are dealt by a hash of their position."""
    for stratum in _needed(rows):
        if rows.sizes[stratum] < max(n_folds, 2):
            raise DataError(
                f"There are too few rows for {count(n_folds, 'fold')}: "
                f"{_stratum_name(rows.pilot, stratum)} has {count(rows.sizes[stratum], 'row')}. "
                "Use fewer folds, or more data."
            )
    whole = rows.whole
    if whole is None:
        return _check(Folds(n_folds, partial(_hashed, n_folds, int(rng.integers(1, 2**31)))), rows)
    if whole.cluster is not None and (n := len(pd.unique(whole.cluster))) < max(n_folds, 2):
        raise DataError(f"There are too few clusters for {count(n_folds, 'fold')}: only {n}.")
    table = np.zeros(whole.position[-1] + 1, np.int32)
    table[whole.position] = split(whole, n_folds, rng)
    return _check(Folds(n_folds, partial(_look_up, table)), rows)
