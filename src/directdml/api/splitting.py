"""From the `folds` and `repeats` options to one split of the rows for each repeat."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.default import recipe
from directdml.errors import DataError, require_count
from directdml.estimation.folds import (
    Folds,
    draw_folds,
    folds_of_splitter,
    given_folds,
    require_rows,
)
from directdml.study.estimand import Query


@dataclass(frozen=True)
class Splitting:
    """Just one of `count`, `labels` and `splitter` is set. `repeats` is None for "auto"."""

    count: int | None
    labels: object
    splitter: object
    repeats: int | None

    @staticmethod
    def of(folds: object, repeats: object) -> Splitting:
        automatic = isinstance(repeats, str) and repeats == "auto"
        n_repeats = None if automatic else require_count(repeats, "repeats")
        if hasattr(folds, "get_n_splits"):
            splitting = Splitting(None, None, folds, n_repeats)
        elif folds is None or (np.isscalar(folds) and not isinstance(folds, str)):
            splitting = Splitting(require_count(folds, "folds"), None, None, n_repeats)
        else:
            splitting = Splitting(None, folds, None, n_repeats)
        if splitting.count in (None, 1) and n_repeats not in (None, 1):
            raise DataError(
                "Repeats need random splits. With given folds or folds=1, use repeats=1."
            )
        return splitting

    def draw(self, query: Query, rng: np.random.Generator) -> list[Folds]:
        first = query.stages[0]
        rows = query.split_on or first.rows
        if self.splitter is not None:
            return folds_of_splitter(rows, self.splitter, int(rng.integers(2**31)))
        if self.count is None:
            assert first.translator.folds is not None
            return [given_folds(rows, len(first.translator.folds))]
        if query.split_on is None and not first.simple:
            require_rows(rows, self.count)
        repeats = self.repeats or recipe.repeats(int(rows.sizes.sum()), len(query.stages))
        if self.count == 1 or all(stage.simple for stage in query.stages):
            return [draw_folds(rows, 1, rng)]
        return [draw_folds(rows, self.count, rng) for _ in range(repeats)]
