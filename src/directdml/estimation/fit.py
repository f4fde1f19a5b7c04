"""A finished cross-fit, from which every method and every summary is read without refitting."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from directdml.core.parts import Parts
from directdml.core.problem import Problem
from directdml.errors import Caution, DataError
from directdml.estimands.study import Study
from directdml.estimation.crossfit import Repeat, cross_fit
from directdml.estimation.folds import Folds
from directdml.estimation.plan import Plan
from directdml.estimation.remainder import remaining_bias
from directdml.estimation.scores import Scored, Scorer, Split, combine, solve
from directdml.estimation.tmle import fluctuate
from directdml.riesz.base import RieszLearner


@dataclass(frozen=True)
class Setup:
    """How to fit, once the options have been checked. `flexible` lets "auto" go beyond linear."""

    learner: RieszLearner | None
    regressor: Any
    flexible: bool
    weighting: str | None
    iterations: int
    bounds: tuple[float, float] | None
    splits: list[Folds]
    seed: int


@dataclass(frozen=True)
class Average:
    """The nuisance functions averaged over repeats."""

    scorers: list[Scorer]

    def __call__(self, problem: Problem) -> Scored:
        if len(self.scorers) == 1:
            return self.scorers[0](problem)
        each = [scorer(problem) for scorer in self.scorers]
        gamma, alpha = (np.mean([getattr(s, k) for s in each], axis=0) for k in ("gamma", "alpha"))
        return Scored(problem, gamma, alpha)


@dataclass(frozen=True)
class Fit:
    """`remainder` is the variance added for second-order bias, by the automatic learners only."""

    study: Study
    setup: Setup
    repeats: list[Repeat]
    remainder: float
    cautions: list[Caution]
    _splits: dict[str, list[Split]] = field(default_factory=dict)

    @staticmethod
    def run(study: Study, setup: Setup) -> Fit:
        rows, rng = study.rows, np.random.default_rng(setup.seed)
        plan, cautions = Plan.make(
            rows, setup.learner, setup.regressor, setup.bounds, setup.flexible, rng
        )
        repeats = cross_fit(plan, rows, setup.splits, setup.weighting, setup.iterations, rng)
        cautions += [
            caution for repeat in repeats for fit in repeat.fits for caution in fit.cautions
        ]
        fit = Fit(study, setup, repeats, 0.0, cautions)
        if plan.calibrate and isinstance(setup.regressor, str) and setup.regressor == "auto":
            scored = [repeat.scorer(fit.problem) for repeat in repeats]
            linear = [repeat.simplest for repeat in repeats if repeat.simplest]
            return replace(fit, remainder=remaining_bias(scored, linear) ** 2)
        return fit

    @property
    def problem(self) -> Problem:
        """Every row, for the summaries that need them in one place."""
        if self.study.rows.whole is None:
            raise DataError("This needs the table in memory. Call .compute() on it, and refit.")
        return self.study.rows.whole

    @property
    def parts(self) -> Parts[Problem]:
        rows = self.study.rows
        return rows.parts if rows.whole is None else Parts([rows.whole])

    @property
    def average(self) -> Scorer:
        return Average([repeat.scorer for repeat in self.repeats])

    def splits(self, method: str) -> list[Split]:
        if method not in self._splits:
            two_samples, found = self.study.table.target_columns is not None, []
            for repeat in self.repeats:
                scorer = repeat.scorer
                if method == "tmle":
                    scorer, cautions = fluctuate(self.parts, scorer, self.setup.bounds)
                    self.cautions.extend(cautions)
                found.append(solve(self.parts, scorer, method, two_samples))
            self._splits[method] = found
        return self._splits[method]

    def answer(self, method: str) -> tuple[float, float]:
        """The estimate and its standard error."""
        pairs = np.array([(split.estimate, split.variance) for split in self.splits(method)])
        estimate, error = combine(pairs[:, 0], pairs[:, 1] + self.remainder)
        return float(estimate), float(error)
