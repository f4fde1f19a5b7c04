"""Which fold each row belongs to, in each repeat."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from sklearn.utils.metadata_routing import get_routing_for_object

from directdml.arrays.absorption import renumbered
from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.splits import scramble, split
from directdml.errors import DataError, count
from directdml.models.user_estimator import Estimator
from directdml.spelling import option
from directdml.study.fixed_effects import LEAST_COMPARABLE, varies_in_level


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


def _look_up(table: Array, part: Problem) -> Array:
    return table[part.position]


def _by_position(whole: Problem, labels: Array) -> Folds:
    table = np.zeros(whole.position[-1] + 1, np.int32)
    table[whole.position] = labels
    return Folds(int(labels.max()) + 1, partial(_look_up, table))


def _hashed(n_folds: int, salt: int, part: Problem) -> Array:
    keys = part.position if part.cluster is None else part.cluster
    return (scramble(keys, salt) * n_folds).astype(np.intp)


def _first(part: Problem) -> Array:
    return np.zeros(len(part), np.intp)


UNSPLIT = Folds(1, _first)


def _given(part: Problem) -> Array:
    assert part.fold is not None
    return part.fold


def _stratum_name(problem: Problem, stratum: int) -> str:
    if len(problem.arms) > 1:
        return f"the arm {problem.arms[stratum].label!r}"
    return "the target sample" if stratum else "the table"


def _needed(rows: Rows) -> list[int]:
    """The strata that every training set must hold."""
    tuning_sample = rows.tuning_sample
    return (
        tuning_sample.active if len(tuning_sample.arms) > 1 else np.flatnonzero(rows.sizes).tolist()
    )


def _fold_sizes(folds: Folds, n_strata: int, part: Problem) -> Array:
    """Each fold's rows that have an outcome, by stratum."""
    cells = folds.label(part) * n_strata + part.stratum
    sizes = np.bincount(cells, ~part.missing_outcome, folds.count * n_strata)
    return sizes.reshape(folds.count, n_strata)


def _given_folds_of_clusters(part: Problem) -> pd.DataFrame:
    """Each pair of a cluster and a given fold that occurs."""
    if part.cluster is None or part.fold is None:
        return pd.DataFrame({"cluster": [], "fold": []})
    return pd.DataFrame({"cluster": part.cluster, "fold": part.fold}).drop_duplicates()


def untrainable(folds: Folds, rows: Rows) -> str | None:
    """The name of a stratum that some training set would lack."""
    if folds.count == 1:
        return None
    sizes = _fold_sizes(folds, len(rows.sizes), rows.tuning_sample)
    for stratum in _needed(rows):
        if np.count_nonzero(sizes[:, stratum]) < 2:
            return _stratum_name(rows.tuning_sample, stratum)
    return None


def require_trainable(folds: Folds, rows: Rows) -> None:
    if name := untrainable(folds, rows):
        advice = f"Use other folds, or {option('folds', 1)}."
        if rows.layout.cluster is not None:
            advice = (
                "A cluster is never split between folds, so if those rows are one cluster, the "
                "table cannot show how much such clusters vary. Otherwise use other folds."
            )
        raise DataError(
            f"All rows of {name} that have an outcome fall in one fold, so none are left to train "
            f"on. {advice}"
        )


def _has_levels_in_clusters(rows: Problem) -> bool:
    """Whether some factor has levels that nest in the clusters."""
    if rows.levels is None or rows.cluster is None:
        return False
    nested = [~varies_in_level(renumbered(codes), rows.cluster) for codes in rows.levels.T]
    return any(each.mean() >= LEAST_COMPARABLE for each in nested)


def given_folds(rows: Rows, n_folds: int) -> Folds:
    folds = Folds(n_folds, _given)
    if rows.tuning_sample.cluster is None:
        return folds
    pairs = pd.concat(rows.parts.each(_given_folds_of_clusters)).drop_duplicates()
    # Folds that run through the clusters do no harm once each cluster has intercepts of its own.
    if pairs["cluster"].duplicated().any() and not _has_levels_in_clusters(rows.tuning_sample):
        raise DataError("The given folds split a cluster. Keep each cluster within one fold.")
    return folds


def folds_of_splitter(rows: Rows, splitter: Estimator, seed: int) -> list[Folds]:
    """From a scikit-learn splitter, which may repeat. It is given the arms and the clusters."""
    whole, splitter = rows.gather("A splitter"), deepcopy(splitter)
    if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
        splitter.random_state = seed
    wants_groups = get_routing_for_object(splitter).consumes("split", ["groups"])
    groups = whole.cluster if wants_groups else None
    try:
        held_out = [test for _, test in splitter.split(whole.x, whole.stratum, groups)]
    except ValueError as error:
        raise DataError(f"The splitter {splitter!r} could not split the rows: {error}") from error
    if any(len(test) and np.max(test) >= len(whole) for test in held_out):
        raise DataError(
            f"The splitter {splitter!r} numbers more rows than the {len(whole):,} that take part. "
            "Give each row's fold as a column, or as one label for each row."
        )
    splits, labels = [], np.full(len(whole), -1)
    for test in held_out:
        if (labels[test] >= 0).any():
            break
        labels[test] = labels.max() + 1
        if labels.min() >= 0:
            given_folds(Rows.of(replace(whole, fold=labels)), labels.max() + 1)
            splits.append(_by_position(whole, labels))
            labels = np.full(len(whole), -1)
    if sum(folds.count for folds in splits) != len(held_out):
        raise DataError(
            f"The splitter {splitter!r} does not hold out each row exactly once, as cross-fitting "
            "needs. Use KFold, StratifiedKFold or GroupKFold, or a number of folds."
        )
    return splits


def require_rows(rows: Rows, n_folds: int) -> None:
    for stratum in _needed(rows):
        if rows.sizes[stratum] < max(n_folds, 2):
            raise DataError(
                f"There are too few rows for {count(n_folds, 'fold')}: "
                f"{_stratum_name(rows.layout, stratum)} has {count(rows.sizes[stratum], 'row')}. "
                + ("Use fewer folds, or more data." if rows.sizes[stratum] > 1 else "It needs two.")
            )


def draw_folds(rows: Rows, n_folds: int, rng: np.random.Generator) -> Folds:
    """Stratified folds. Rows that cannot all be held are dealt by a hash of their position."""
    if rows.tuning_sample.cluster is not None:
        n = len(pd.unique(rows.tuning_sample.cluster))
        if 1 < n < n_folds and _has_levels_in_clusters(rows.tuning_sample):
            n_folds = n
        if n < 2:
            raise DataError("There are too few clusters for a standard error: only 1.")
        if n < n_folds:
            raise DataError(f"There are too few clusters for {count(n_folds, 'fold')}: only {n}.")
    if n_folds == 1:
        return UNSPLIT

    def stratified(parts: list[Problem]) -> Folds:
        whole = Problem.concatenate(parts)
        return _by_position(whole, split(whole, n_folds, rng))

    def hashed() -> Folds:
        return Folds(n_folds, partial(_hashed, n_folds, int(rng.integers(1, 2**31))))

    return rows.parts.precompute(stratified, otherwise=hashed)
