"""From the `folds` and `repeats` options to one split of the rows for each repeat."""

from __future__ import annotations

from typing import TypeGuard

import numpy as np
from sklearn.model_selection import PredefinedSplit

from directdml.default import recipe
from directdml.errors import DataError, require_count
from directdml.estimation.folds import (
    Folds,
    draw_folds,
    folds_of_splitter,
    given_folds,
    require_rows,
)
from directdml.spelling import option
from directdml.study.estimand import Query
from directdml.study.study import Study


def _is_predefined(folds: object) -> TypeGuard[PredefinedSplit]:
    """Such a split is no more than its labels, which follow the rows that take part."""
    return isinstance(folds, PredefinedSplit) and folds.test_fold.min() >= 0


def _is_splitter(folds: object) -> bool:
    return hasattr(folds, "get_n_splits") and not _is_predefined(folds)


def fold_count(folds: object) -> int | None:
    """The number of folds to draw, or None if the user gives labels or a splitter."""
    if folds is None or (np.isscalar(folds) and not isinstance(folds, str)):
        return require_count(folds, "folds")
    return None


def fold_labels(folds: object) -> object:
    """The column or the values that give each row's fold, if the option is that."""
    if _is_predefined(folds):
        return folds.test_fold
    return None if _is_splitter(folds) or fold_count(folds) is not None else folds


def repeat_count(folds: object, repeats: object) -> int | None:
    """The number of random splits, or None for "auto"."""
    if isinstance(repeats, str) and repeats == "auto":
        return None
    n_repeats = require_count(repeats, "repeats")
    if fold_count(folds) in (None, 1) and n_repeats > 1:
        raise DataError(
            f"Repeats need random splits. With given folds or {option('folds', 1)}, use "
            f"{option('repeats', 1)}."
        )
    return n_repeats


def draw_splits(
    study: Study, query: Query, folds: object, n_repeats: int | None, rng: np.random.Generator
) -> list[Folds]:
    first, n_folds = query.stages[0], fold_count(folds)
    rows = query.split_on or first.rows
    if all(stage.simple for stage in query.stages):
        if query.split_on is None:
            require_rows(rows, 1)
        return [draw_folds(rows, 1, rng)]
    if _is_splitter(folds):
        return folds_of_splitter(rows, folds, int(rng.integers(2**31)))
    if n_folds is None:
        assert study.given_folds is not None
        return [given_folds(rows, len(study.given_folds))]
    if query.split_on is None and not first.simple:
        require_rows(rows, n_folds)
    if n_folds == 1:
        return [draw_folds(rows, 1, rng)]
    n_regressions = sum(len(np.atleast_2d(stage.rows.layout.y)) for stage in query.stages)
    n_columns = rows.layout.x.shape[1]
    n_repeats = n_repeats or recipe.repeats(int(rows.sizes.sum()), n_regressions, n_columns)
    return [draw_folds(rows, n_folds, rng) for _ in range(n_repeats)]
