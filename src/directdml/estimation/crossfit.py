"""The engine: fit each stage's γ and α on the other folds, in whatever order the stages need."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from directdml.compute.runtime import thread_map
from directdml.errors import DataError
from directdml.estimation.folds import UNSPLIT, Folds, require_trainable
from directdml.estimation.learners import LINEAR, Finished, Learners, OneRiesz, Training
from directdml.estimation.nuisance import HeldOut, Nuisance
from directdml.estimation.small_samples import with_few_events, with_leverage
from directdml.estimation.targeting import Round, round_risks, target
from directdml.inference.scored import Scored
from directdml.risk.problem import Array, Problem
from directdml.risk.rows import Rows
from directdml.study.stage import Stage

Key = tuple[str, str, int]
"""A nuisance function: its learner's field in `Learners`, the stage's name, and the repeat."""


@dataclass(frozen=True)
class Setup:
    """How to fit, once the options have been checked. There is one split for each repeat."""

    learners: Learners
    splits: Sequence[Folds]
    seed: int
    weighting: str | None = None
    iterations: int = 0


@dataclass(frozen=True)
class StageFit:
    """One stage under one split. `rounds` has the held-out risks of Neyman targeting."""

    rows: Rows
    gamma: Nuisance
    alpha: Nuisance
    finished: Finished
    rounds: pd.DataFrame = field(default_factory=pd.DataFrame)


def _no_outcome(part: Problem) -> Array:
    return np.broadcast_to(0.0, (1, 1 + len(part.terms), len(part)))


def _plain(gamma: Nuisance, alpha: Nuisance, part: Problem) -> Scored:
    return Scored(part, gamma(part), alpha(part))


class CrossFit:
    """Functions that need no other stage are fitted in one batch, and the rest when asked for."""

    def __init__(self, stages: Sequence[Stage], setup: Setup) -> None:
        self.stages, self.setup = {stage.name: stage for stage in stages}, setup
        self.rng = np.random.default_rng(setup.seed)
        self.seed = int(self.rng.integers(2**30))
        self.rows: dict[Key, Rows] = {}
        self.trainings: dict[tuple[str, str, int], Training] = {}
        self.nuisances: dict[Key, Nuisance] = {}
        self.rounds: dict[int, pd.DataFrame] = {}
        self.fits: dict[tuple[str, int], StageFit] = {}

    def run(self) -> dict[str, list[StageFit]]:
        repeats = range(len(self.setup.splits))
        if self.setup.weighting is not None:
            self._fit_targeted(self.setup.weighting)
        ready = [
            (kind, name, repeat)
            for name, stage in self.stages.items()
            for kind in ("outcome", "riesz")
            for repeat in repeats
            if self._stands_alone(kind, stage) and (kind, name, repeat) not in self.nuisances
        ]
        self._fit(ready)
        return {name: [self.stage_fit(name, r) for r in repeats] for name in self.stages}

    @staticmethod
    def _stands_alone(kind: str, stage: Stage) -> bool:
        if kind == "outcome":
            return stage.regressed and stage.outcome is None
        return stage.functional is stage.alpha is stage.shares_alpha_with is None

    def _learners(self, stage: Stage) -> Learners:
        return LINEAR if stage.simple else self.setup.learners

    def _folds(self, stage: Stage, repeat: int) -> Folds:
        return UNSPLIT if stage.simple else self.setup.splits[repeat]

    def _rows(self, key: Key) -> Rows:
        """The rows from which a function is learnt, with whatever other stages put into them."""
        kind, name, repeat = key
        if key not in self.rows:
            stage, fitted = self.stages[name], _Fitted(self, repeat)
            self.rows[key] = stage.rows
            if kind != "riesz" and stage.outcome is not None:
                self.rows[key] = Rows.of(replace(stage.rows.gather(), y=stage.outcome(fitted)))
            if kind == "riesz" and stage.functional is not None:
                self.rows[key] = Rows.of(stage.functional(fitted))
        return self.rows[key]

    def _training(self, key: Key) -> Training:
        kind, name, _ = key
        stage, rows = self.stages[name], self._rows(key)
        shared = kind, name, id(rows)
        if shared not in self.trainings:
            learner = getattr(self._learners(stage), kind)
            self.trainings[shared] = learner.training(rows, stage.bounds, self.rng)
        return self.trainings[shared]

    def _fit(self, keys: Sequence[Key]) -> None:
        """Every function, repeat and fold is one job."""
        if not keys:
            return
        jobs, splits = [], [self._folds(self.stages[name], repeat) for _, name, repeat in keys]
        for key, folds in zip(keys, splits, strict=True):
            require_trainable(folds, self._rows(key))
            jobs += self._training(key).jobs(folds, self.seed + key[2])
        trained_on = [self._training(key).rows for key in keys]
        run = max(trained_on, key=lambda rows: rows.sizes.sum()).parts.run
        models = iter(run(jobs, "Cross-fitting"))
        held_out = [HeldOut(folds, list(islice(models, folds.count))) for folds in splits]
        tasks = [partial(self._nuisance, *pair) for pair in zip(keys, held_out, strict=True)]
        self.nuisances.update(zip(keys, thread_map(operator.call, tasks), strict=True))

    def _nuisance(self, key: Key, held_out: HeldOut) -> Nuisance:
        kind = "riesz" if key[0] == "riesz" else "outcome"
        return Nuisance.of(kind, self._rows(key), self._training(key).rows, held_out)

    def _fit_targeted(self, weighting: str) -> None:
        """Neyman targeting fits α and γ together, in rounds, within each training set."""
        (name,), learner = self.stages, self.setup.learners.riesz
        rows = self.stages[name].rows
        whole = rows.gather("weighting=")
        if isinstance(learner, OneRiesz) and not learner.learner.minimises_risk:
            raise DataError(
                f"{learner.name} does not minimise a risk, so there is nothing for weighting= to "
                "weight. Use LinearRiesz, KernelRiesz, BoostedRiesz, ForestRiesz or NeuralRiesz."
            )
        riesz, outcome = (self._training((kind, name, 0)) for kind in ("riesz", "outcome"))
        fit = partial(target, riesz.fit, outcome.fit, weighting, self.setup.iterations)
        for repeat, folds in enumerate(self.setup.splits):
            require_trainable(folds, rows)
            sets = [folds.training(riesz.rows, fold) for fold in range(folds.count)]
            found: list[list[Round]] = rows.parts.run(
                [partial(fit, own, self.seed + repeat) for own in sets], "Targeting"
            )
            history = []
            for this_round in zip(*found, strict=True):
                for kind, models in zip(
                    ("riesz", "outcome"), zip(*this_round, strict=True), strict=True
                ):
                    key = kind, name, repeat
                    self.nuisances[key] = self._nuisance(key, HeldOut(folds, models))
                gamma, alpha = (self.nuisances[kind, name, repeat] for kind in ("outcome", "riesz"))
                history.append(_plain(gamma, alpha, whole))
            judge = learner.learner if isinstance(learner, OneRiesz) else None
            self.rounds[repeat] = round_risks(history, judge)

    def nuisance(self, key: Key) -> Nuisance:
        kind, name, repeat = key
        stage = self.stages[name]
        if key in self.nuisances:
            return self.nuisances[key]
        if kind == "outcome" and not stage.regressed:
            self.nuisances[key] = Nuisance(_no_outcome)
        elif kind == "flexible" and self._learners(stage).flexible is None:
            self.nuisances[key] = self.nuisance(("outcome", name, repeat))
        elif kind == "riesz" and stage.shares_alpha_with is not None:
            self.nuisances[key] = self.nuisance((kind, stage.shares_alpha_with, repeat))
        elif kind == "riesz" and stage.alpha is not None:
            alpha = stage.alpha(_Fitted(self, repeat))
            self.nuisances[key] = Nuisance.given(stage.rows.gather(), alpha)
        else:
            self._fit([key])
        return self.nuisances[key]

    def regression(self, name: str, repeat: int) -> Problem:
        return self._rows(("outcome", name, repeat)).gather()

    def stage_fit(self, name: str, repeat: int) -> StageFit:
        if (name, repeat) not in self.fits:
            self.fits[name, repeat] = self._finish(self.stages[name], repeat)
        return self.fits[name, repeat]

    def _finish(self, stage: Stage, repeat: int) -> StageFit:
        """The scored rows have the α problem's functional, and the regression's outcome."""
        gamma, alpha = (self.nuisance((kind, stage.name, repeat)) for kind in ("outcome", "riesz"))
        rows = self._rows(("riesz", stage.name, repeat))
        if stage.outcome is not None:
            rows = Rows.of(replace(rows.gather(), y=self.regression(stage.name, repeat).y))
        finish = self._learners(stage).finish
        if finish is not None and stage.regressed and stage.alpha is None:
            finished = finish(rows, gamma, alpha)
        else:
            finished = Finished(partial(_plain, gamma, alpha))
        scorer = finished.scorer
        if stage.regressed and self._folds(stage, repeat).count == 1:
            scorer = with_leverage(rows, scorer)
        if stage.counts_events and stage.bounds is not None:
            scorer = with_few_events(rows, scorer, stage.bounds)
        rounds = self.rounds.get(repeat, pd.DataFrame())
        return StageFit(rows, gamma, alpha, finished._replace(scorer=scorer), rounds)


@dataclass(frozen=True)
class _Fitted:
    """One repeat's fits, as the stages see each other."""

    engine: CrossFit
    repeat: int

    def regression(self, stage: str) -> Problem:
        return self.engine.regression(stage, self.repeat)

    def gamma(self, stage: str) -> Array:
        return self.engine.nuisance(("outcome", stage, self.repeat))(self.regression(stage))

    def flexible_gamma(self, stage: str) -> Array:
        return self.engine.nuisance(("flexible", stage, self.repeat))(self.regression(stage))

    def alpha(self, stage: str) -> Array:
        rows = self.engine.stages[stage].rows.gather()
        return self.engine.nuisance(("riesz", stage, self.repeat))(rows)

    def scored(self, stage: str) -> Scored:
        fit = self.engine.stage_fit(stage, self.repeat)
        return fit.finished.scorer(fit.rows.gather())
