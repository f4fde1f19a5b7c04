"""A finished cross-fit, from which every method and every summary is read without refitting."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from directdml.core.parts import Parts
from directdml.core.problem import Problem
from directdml.errors import Caution, DataError
from directdml.estimands.study import Study
from directdml.estimation.calibration import calibrate
from directdml.estimation.capping import cap_cautions, choose_caps, forgone_variance, moved_share
from directdml.estimation.crossfit import Repeat, Stored, cross_fit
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
    """`remainder` is variance that the score does not show, and `moved` the share of an arm's
    weight that a cap handed to other rows. Both are zero unless both learners are automatic.
    """

    study: Study
    setup: Setup
    repeats: list[Repeat]
    cautions: list[Caution]
    remainder: float = 0.0
    moved: float = 0.0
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
        fit = Fit(study, setup, repeats, cautions)
        automatic = isinstance(setup.regressor, str) and setup.regressor == "auto"
        return fit._finished() if plan.calibrate and automatic else fit

    def _finished(self) -> Fit:
        """The default's last steps, which rely on γ being flexible too."""
        free = [repeat.scorer(self.problem) for repeat in self.repeats]
        pairs = [(scored, calibrate(scored, choose_caps(scored))) for scored in free]
        bias = remaining_bias(free, [repeat.simplest for repeat in self.repeats if repeat.simplest])
        moved = float(np.median([moved_share(*pair) for pair in pairs]))
        return replace(
            self,
            repeats=[
                replace(repeat, scorer=Stored(capped), uncapped=repeat.scorer)
                for repeat, (_, capped) in zip(self.repeats, pairs, strict=True)
            ],
            cautions=self.cautions + cap_cautions(moved),
            remainder=bias**2 + float(np.median([forgone_variance(*pair) for pair in pairs])),
            moved=moved,
        )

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

    @property
    def uncapped(self) -> list[Scorer]:
        """Each repeat's scorer before any cap, which would hide how poor the overlap is."""
        return [repeat.uncapped or repeat.scorer for repeat in self.repeats]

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
