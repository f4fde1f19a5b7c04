"""Give any learner the categories that are held as codes, as a few further columns of `x`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from directdml.arrays.level_columns import LevelColumns
from directdml.arrays.level_summaries import level_summaries
from directdml.arrays.problem import Array, Bounds, Problem
from directdml.arrays.rows import Rows
from directdml.errors import Caution
from directdml.estimation.folds import Folds
from directdml.estimation.learners import Learner, Learners, Training
from directdml.estimation.nuisance import Fitter, Model, Models
from directdml.learners.riesz.base import WidenedRepresenter
from directdml.learners.riesz.known import KnownPropensity
from directdml.risk.representer import Representer


@dataclass(frozen=True)
class _WidenedModel:
    """A model of the columns with their summaries, for rows that have only the codes."""

    model: Model
    columns: LevelColumns

    @property
    def cautions(self) -> tuple[Caution, ...]:
        return self.model.cautions

    def __call__(self, x: Array) -> Array:
        return self.model(x)

    def at(self, problem: Problem) -> Array:
        return self.model.at(self.columns(problem))


def _widened(columns: LevelColumns, job: Callable[[], Models]) -> Models:
    return {
        name: WidenedRepresenter.of(model, columns)
        if type(model) is Representer
        else _WidenedModel(model, columns)
        for name, model in job().items()
    }


def _fit_widened(columns: LevelColumns, fit: Fitter, rows: Rows, seed: int) -> Models:
    return _widened(columns, partial(fit, columns.added_to(rows), seed))


@dataclass(frozen=True)
class _WidenedTraining(Training):
    """`afresh` trains on other rows. They have other summaries, so they share no tuning."""

    inner: Training
    columns: LevelColumns
    afresh: Callable[[Rows], Training]

    def on(self, rows: Rows) -> Training:
        return self.afresh(rows)

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        return [partial(_widened, self.columns, job) for job in self.inner.jobs(folds, seed)]


def _columns_for(learners: Learners, kind: str, rows: Rows) -> LevelColumns:
    # Where the design gives the chance of treatment, a level's share treated is mere chance.
    by_arm = not isinstance(learners.named_riesz, KnownPropensity)
    if kind == "outcome":
        # In a life table, to be seen in an interval is to have survived, which is the outcome.
        return level_summaries(rows, by_arm, by_outcome=rows.layout.serial is None)
    if learners.named_riesz is None or not by_arm:
        return level_summaries(rows, by_arm)
    return learners.named_riesz.level_columns(rows)


def _train(
    learners: Learners, kind: str, rows: Rows, bounds: Bounds, rng: np.random.Generator
) -> Training:
    learner: Learner = getattr(learners, kind)
    if not rows.layout.schema.unabsorbed:
        return learner(rows, bounds, rng)
    columns = _columns_for(learners, kind, rows)
    inner = learner(columns.added_to(rows), bounds, rng)
    afresh = partial(_train, learners, kind, bounds=bounds, rng=rng)
    fit = partial(_fit_widened, columns, inner.fit)
    return _WidenedTraining(inner.rows, fit, inner, columns, afresh)


def with_level_summaries(learners: Learners, kind: str) -> Learner:
    """The learner of "riesz" or "outcome", for rows that may have factors that are not absorbed."""
    return partial(_train, learners, kind)
