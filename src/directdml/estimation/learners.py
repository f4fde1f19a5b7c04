"""What cross-fitting needs of a learner, and the learners that a user can name."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from directdml.arrays.problem import Bounds
from directdml.arrays.rows import Rows
from directdml.errors import Caution
from directdml.estimation.folds import Folds
from directdml.estimation.nuisance import Fitter, Models, Nuisance
from directdml.inference.predictions import Scorer
from directdml.learners.outcome.external import fit_external
from directdml.learners.outcome.linear import least_squares, least_squares_without_each
from directdml.learners.outcome.model import Regression
from directdml.learners.riesz.base import Represent, RieszLearner
from directdml.learners.riesz.linear import LinearRiesz
from directdml.models.user_estimator import Estimator, is_smooth


@dataclass(frozen=True)
class Training:
    """The rows to train on, which may be a sample, and what fits the candidates to some of them."""

    rows: Rows
    fit: Fitter

    def on(self, rows: Rows) -> Training:
        """The same tuning for other rows of the same kind."""
        return replace(self, rows=rows)

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        """One independent job for each fold."""
        return [partial(_fit_fold, self.fit, self.rows, folds, k, seed) for k in range(folds.count)]


def _fit_fold(fit: Fitter, rows: Rows, folds: Folds, fold: int, seed: int) -> Models:
    return fit(folds.training(rows, fold), seed)


Learner = Callable[[Rows, Bounds, np.random.Generator], Training]
"""Settles whatever the folds and the repeats share, such as tuning, for one nuisance function."""


def describe(learner: object) -> str:
    """A learner's settings on one line, without the estimand."""
    if isinstance(learner, RieszLearner):
        learner = copy(learner)
        learner.estimand = None
    return learner if isinstance(learner, str) else " ".join(repr(learner).split())


def _fit_riesz(represent: Represent, name: str, rows: Rows, seed: int) -> Models:
    return {name: represent(rows, seed)}


@dataclass(frozen=True)
class _TunedOnce(Training):
    """A named Riesz learner, whose training sets share its tuning. So may those of a `lender`."""

    learner: RieszLearner
    name: str
    seed: int
    lender: _TunedOnce | None = None

    @cached_property
    def represent(self) -> Represent:
        like = None if self.lender is None else self.lender.represent
        return self.learner.for_folds(self.rows, self.seed, like)

    def on(self, rows: Rows) -> Training:
        return replace(self, rows=rows, lender=self)

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        fit = self.fit if folds.count == 1 else partial(_fit_riesz, self.represent, self.name)
        return Training(self.rows, fit).jobs(folds, seed)


def _train_riesz(
    learner: RieszLearner, name: str, rows: Rows, bounds: Bounds, rng: np.random.Generator
) -> Training:
    learner.require_access(rows)
    fit = partial(_fit_riesz, learner.represent, name)
    return _TunedOnce(rows, fit, learner, name, int(rng.integers(2**31)))


def _fit_least_squares(rows: Rows, seed: int) -> Models:
    return {"linear": least_squares(rows)}


class _SharedSums(Training):
    """Each row's products are formed once, and the folds share them."""

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        if folds.count == 1:
            return super().jobs(folds, seed)
        fits = least_squares_without_each(self.rows, folds.label, folds.count)
        return [partial(dict, linear=fit) for fit in fits]


def _train_least_squares(rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
    return _SharedSums(rows, _fit_least_squares)


def for_each_outcome(fit: Fitter, rows: Rows, seed: int) -> Models:
    """Fit a learner that takes one outcome at a time to all those of a stage."""
    if rows.layout.y.ndim == 1:
        return fit(rows, seed)
    fits = [fit(Rows.of(problem), seed) for problem in rows.gather().each_outcome()]
    return {name: Regression.stacked([each[name] for each in fits]) for name in fits[0]}


def _fit_regressor(
    regressor: Estimator, name: str, bounds: Bounds, rows: Rows, seed: int
) -> Models:
    return {name: fit_external(regressor, bounds, rows, seed)}


def _train_regressor(
    regressor: Estimator, rows: Rows, bounds: Bounds, rng: np.random.Generator
) -> Training:
    rows.parts.gather(type(regressor).__name__)
    fit = partial(_fit_regressor, regressor, describe(regressor), bounds)
    return Training(rows, partial(for_each_outcome, fit))


class Finished(NamedTuple):
    """A stage's scorer, and the largest share of an arm's weight that a cap moved."""

    scorer: Scorer
    capped_share: float = 0.0
    cautions: tuple[Caution, ...] = ()


Finish = Callable[[Rows, Nuisance, Nuisance], Finished]
"""A last step, from a stage's rows, its γ and its α."""


@dataclass(frozen=True)
class Learners:
    """How the two nuisance functions are learnt.

    Attributes
    ----------
    named_riesz, regressor
        The Riesz learner, and "linear" or the user's regressor. Each is None if it is automatic.
    finish
        A last step that adjusts α once both functions are known.
    weighting, iterations
        The options of Neyman targeting.
    automatic_within
        The automatic learners under fixed effects, as "riesz" and "outcome".
    """

    riesz: Learner
    outcome: Learner
    riesz_name: str = "auto"
    named_riesz: RieszLearner | None = None
    regressor: Estimator | None = None
    finish: Finish | None = None
    weighting: str | None = None
    iterations: int = 0
    automatic_within: Mapping[str, Learner] = field(default_factory=dict)

    def with_riesz(self, learner: RieszLearner, name: str | None = None) -> Learners:
        name = name or describe(learner)
        train = partial(_train_riesz, learner, name)
        return replace(self, riesz=train, riesz_name=name, named_riesz=learner, finish=None)

    def with_regressor(self, regressor: Estimator) -> Learners:
        if isinstance(regressor, str):
            return replace(self, outcome=_train_least_squares, regressor=regressor)
        return replace(self, outcome=partial(_train_regressor, regressor), regressor=regressor)

    @property
    def regressor_name(self) -> str:
        return "auto" if self.regressor is None else describe(self.regressor)

    @property
    def are_linear(self) -> bool:
        return isinstance(self.named_riesz, LinearRiesz) and isinstance(self.regressor, str)

    @property
    def are_automatic(self) -> bool:
        return self.named_riesz is None and self.regressor is None

    @property
    def smooth(self) -> bool:
        """Whether a tiny step can differentiate both functions."""
        if self.named_riesz is None or self.regressor is None:
            return False
        is_linear = isinstance(self.regressor, str)
        return self.named_riesz.smooth and (is_linear or is_smooth(self.regressor))


_LINEAR_RIESZ = LinearRiesz()
LINEAR = Learners(
    riesz=partial(_train_riesz, _LINEAR_RIESZ, "linear"),
    outcome=_train_least_squares,
    riesz_name="linear",
    named_riesz=_LINEAR_RIESZ,
    regressor="linear",
)
