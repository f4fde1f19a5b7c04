"""What cross-fitting needs of a learner, and the learners that a user can name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from directdml.errors import Caution
from directdml.estimation.folds import Folds
from directdml.estimation.nuisance import Fitter, Models, Nuisance
from directdml.inference.scored import Scorer
from directdml.learners.outcome.external import fit_external
from directdml.learners.outcome.linear import least_squares, least_squares_without_each
from directdml.learners.riesz.base import RieszLearner
from directdml.learners.riesz.linear import LinearRiesz
from directdml.risk.rows import Rows
from directdml.risk.user_estimator import Estimator, is_smooth

Bounds = tuple[float, float] | None


@dataclass(frozen=True)
class Training:
    """The rows to train on, which may be a sample, and what fits the candidates to some of them."""

    rows: Rows
    fit: Fitter

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        """One independent job for each fold."""
        return [partial(self._fit_fold, folds, fold, seed) for fold in range(folds.count)]

    def _fit_fold(self, folds: Folds, fold: int, seed: int) -> Models:
        return self.fit(folds.training(self.rows, fold), seed)


class Learner(ABC):
    """Learns one nuisance function. `smooth` says that a tiny step can differentiate it."""

    name: str
    smooth: bool

    @abstractmethod
    def training(self, rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
        """Settle whatever the folds and the repeats share."""


def describe(learner: object) -> str:
    """A learner's settings on one line, without the estimand."""
    if isinstance(learner, RieszLearner):
        learner = clone(learner).set_params(estimand=None)
    return learner if isinstance(learner, str) else " ".join(repr(learner).split())


class OneRiesz(Learner):
    def __init__(self, learner: RieszLearner, name: str | None = None) -> None:
        self.learner, self.smooth = learner, learner.smooth
        self.name = name or describe(learner)

    def _fit(self, rows: Rows, seed: int) -> Models:
        return {self.name: self.learner.represent(rows, seed)}

    def training(self, rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
        self.learner.require_access(rows)
        return Training(rows, self._fit)


def _least_squares(rows: Rows, seed: int) -> Models:
    return {"linear": least_squares(rows)}


class _SharedSums(Training):
    """On a large table each row's products are formed once, and the folds share them."""

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        if folds.count == 1 or self.rows.complete:
            return super().jobs(folds, seed)
        fits = least_squares_without_each(self.rows, folds.label, folds.count)
        return [partial(dict, linear=fit) for fit in fits]


class LeastSquares(Learner):
    name, smooth = "linear", True

    def training(self, rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
        return _SharedSums(rows, _least_squares)


class UserRegressor(Learner):
    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.name, self.smooth = (
            estimator,
            describe(estimator),
            is_smooth(estimator),
        )

    def _fit(self, bounds: Bounds, rows: Rows, seed: int) -> Models:
        return {self.name: fit_external(self.estimator, bounds, rows, seed)}

    def training(self, rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
        rows.parts.gather(type(self.estimator).__name__)
        return Training(rows, partial(self._fit, bounds))


class Finished(NamedTuple):
    """A stage's scorer, and the largest share of an arm's weight that a cap moved."""

    scorer: Scorer
    capped_share: float = 0.0
    cautions: tuple[Caution, ...] = ()


Finish = Callable[[Rows, Nuisance, Nuisance], Finished]
"""A last step, from a stage's rows, its γ and its α."""


@dataclass(frozen=True)
class Learners:
    """`flexible` stands in for a named `outcome` learner where a regression defines an α."""

    riesz: Learner
    outcome: Learner
    finish: Finish | None = None
    flexible: Learner | None = None

    @property
    def smooth(self) -> bool:
        return self.riesz.smooth and self.outcome.smooth


LINEAR = Learners(OneRiesz(LinearRiesz(), "linear"), LeastSquares())
