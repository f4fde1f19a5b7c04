"""What results and weights share: per-row outputs, balance, and the plots of both."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.parts import Parts
from directdml.core.problem import Array, Problem
from directdml.core.runtime import workers
from directdml.diagnostics.balance import balance_table, effective_sizes
from directdml.diagnostics.overlap import overlap_cautions
from directdml.errors import Caution
from directdml.estimands.study import Recipe, Study
from directdml.estimation.scores import Scored, Scorer
from directdml.tables.chunks import Chunk
from directdml.tables.frames import name_rows

Values = Callable[[Problem], Array]


def _aligned(recipe: Recipe, name: str, chunk: Chunk, position: Array, values: Array) -> pd.Series:
    """Rows left out for a gap are NaN, and those with sampling weight zero are 0."""
    full = values
    if len(values) < len(chunk.frame):
        full = np.where(recipe.admission.complete(chunk), 0.0, np.nan)
        full[position - chunk.position[0]] = values
    return pd.Series(full, chunk.frame.index, name=name, dtype=float, copy=True)


def _of_chunk(recipe: Recipe, name: str, values: Values, chunk: Chunk) -> pd.Series:
    problem = recipe(recipe.admission(chunk))
    return _aligned(recipe, name, chunk, problem.position, values(problem))


@dataclass
class Rowwise:
    """A study with α at each of its rows."""

    study: Study
    parts: Parts[Problem]
    scorer: Scorer

    @property
    def scored(self) -> Parts[Scored]:
        return self.parts.map(self.scorer)

    @cached_property
    def sample(self) -> Scored:
        return self.scorer(self.study.rows.pilot)

    @property
    def n(self) -> int:
        sizes = self.study.rows.sizes
        return int(sizes.sum() if self.study.table.target_columns is None else sizes[0])

    @property
    def arm_names(self) -> list[str]:
        """ "treated" and "control" for a contrast, and otherwise the arms' own labels."""
        question = self.study.question
        roles = {question.details.get(role): role for role in ("treated", "control")}
        return [roles.get(arm.label, arm.label) for arm in question.arms]

    def series(self, name: str, values: Values) -> Any:
        """One value for each input row: a pandas Series, or a lazy Dask one."""
        table, recipe, whole = self.study.table, self.study.recipe, self.study.rows.whole
        if whole is not None:
            source = slice(int(np.searchsorted(whole.position, table.n_source)))
            chunk = table.chunks.items[0]
            return _aligned(recipe, name, chunk, whole.position[source], values(whole)[source])
        import dask.dataframe

        pieces = table.chunks.map(partial(_of_chunk, recipe, name, values)).delayed()
        meta = pd.Series([], table.head.index[:0], name=name, dtype=float)
        return dask.dataframe.from_delayed(pieces[: table.n_source_chunks], meta=meta)

    def alpha(self) -> Any:
        return self.series("alpha", partial(_alpha, self.scorer))

    def balance(self, shapes: bool = True) -> pd.DataFrame:
        with workers(None):
            return balance_table(self.scored, self.study.rows.pilot, shapes)

    @cached_property
    def sizes(self) -> pd.Series:
        return effective_sizes(self.scored, self.study.rows.pilot, self.arm_names)

    def _name_rows(self, positions: Array) -> str:
        table = self.study.table
        index = pd.RangeIndex(table.n_source) if table.chunks.remote else table.head.index
        return name_rows(index, positions)

    def cautions(self) -> list[Caution]:
        return overlap_cautions(self.scored, self.sample, self.sizes, self.n, self._name_rows)


def _alpha(scorer: Scorer, problem: Problem) -> Array:
    return scorer(problem).alpha[0]


class HasRows:
    """The public face of `Rowwise`."""

    @property
    def _rowwise(self) -> Rowwise:
        raise NotImplementedError

    @property
    def alpha(self) -> Any:
        """The Riesz representer at each input row. A row left out for a gap has NaN."""
        return self._rowwise.alpha()

    @property
    def effective_sample_size(self) -> pd.Series:
        """(Σw)²/Σw² for each arm."""
        return self._rowwise.sizes.copy()

    def balance(self) -> pd.DataFrame:
        """Standardised differences, variance ratios and KS statistics, before and after."""
        return self._rowwise.balance()

    def plot_balance(self, ax: Any = None) -> Any:
        """A love plot. Like every plot, it draws on `ax` if given, and returns the axes."""
        from directdml.report import plots

        return plots.balance(self.balance(), ax)

    def plot_weights(self, ax: Any = None) -> Any:
        """The distribution of the weights in each arm."""
        from directdml.report import plots

        return plots.weights(self._rowwise.sample, self._rowwise.arm_names, ax)

    def plot_overlap(self, ax: Any = None) -> Any:
        """Where the groups lie along the direction that most separates them."""
        from directdml.report import plots

        return plots.overlap(self._rowwise.sample, self._rowwise.arm_names, ax)
