"""The engine: fit each stage's γ and α on the other folds, in whatever order the stages need."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd

from directdml.arrays.absorption import has_fixed_effects
from directdml.arrays.problem import Array, Bounds, Problem
from directdml.arrays.rows import Rows
from directdml.compute.runtime import thread_map
from directdml.errors import Caution, DataError
from directdml.estimation.absorbed import (
    absorbed_regression,
    absorbed_representer,
    absorbed_scorer,
    balancing_gamma,
    known_within_levels,
)
from directdml.estimation.categories import with_level_summaries
from directdml.estimation.folds import UNSPLIT, Folds, require_trainable
from directdml.estimation.learners import LINEAR, Learner, Learners, Training
from directdml.estimation.level_effects import with_level_effects
from directdml.estimation.nuisance import Models, Nuisance
from directdml.estimation.targeting import Round, round_risks, target
from directdml.estimation.within_learners import learner_within
from directdml.inference.fitted_leverage import with_leverage
from directdml.inference.predictions import Predictions, Scorer
from directdml.spelling import call, option
from directdml.study.sources import Absent, Given, Learnt, Shared
from directdml.study.stage import Stage

Key = tuple[str, str]
"""A nuisance function: "riesz" or "outcome", and then the name of its stage."""


def _no_outcome(part: Problem) -> Array:
    return np.broadcast_to(0.0, (1, 1 + len(part.terms), len(part)))


def _equal_weights(part: Problem) -> Array:
    return np.broadcast_to(1.0, (1, 1 + len(part.terms), len(part)))


def _source(stage: Stage, kind: str) -> Learnt | Given | Shared | Absent:
    return stage.gamma if kind == "outcome" else stage.alpha


def _plain(gamma: Nuisance, alpha: Nuisance, part: Problem) -> Predictions:
    return Predictions(part, gamma(part), alpha(part))


def _with_events(scorer: Scorer, event_values: Bounds, part: Problem) -> Predictions:
    return replace(scorer(part), event_values=event_values)


def _on_own_rows(scorer: Scorer, whole: Problem, part: Problem) -> Predictions:
    """A nested stage's outcome and coefficients differ between splits, though its rows do not."""
    if len(part) == len(whole):
        return scorer(whole)
    same_rows = whole.take(np.searchsorted(whole.keys, part.keys))
    return scorer(replace(same_rows, weight=part.weight))


@dataclass
class CrossFit:
    """Every stage's held-out functions under one split. Each is fitted when it is first needed.

    The splits of one fit share `trainings`, so that a learner is tuned once, and its `rng`.
    `rounds` has the held-out risks of Neyman targeting.
    """

    stages: dict[str, Stage]
    learners: Learners
    folds: Folds
    seed: int
    rng: np.random.Generator
    trainings: dict[tuple[str, str, int], Training]
    nuisances: dict[Key, Nuisance] = field(default_factory=dict)
    cautions: list[Caution] = field(default_factory=list)
    capped_shares: dict[str, float] = field(default_factory=dict)
    rounds: pd.DataFrame | None = None
    _rows: dict[Key, Rows] = field(default_factory=dict)
    _scorers: dict[str, tuple[Rows, Scorer]] = field(default_factory=dict)

    def _learners_of(self, name: str) -> Learners:
        return LINEAR if self.stages[name].simple else self.learners

    def folds_of(self, name: str) -> Folds:
        return UNSPLIT if self.stages[name].simple else self.folds

    def _learner_within(self, key: Key) -> Learner | None:
        """What learns the function, if it must absorb fixed effects."""
        kind, name = key
        if not has_fixed_effects(self.stages[name].rows.layout):
            return None
        return learner_within(self._learners_of(name), kind)

    def rows_of(self, key: Key) -> Rows:
        """The rows from which a function is learnt, with whatever other stages put into them."""
        kind, name = key
        stage = self.stages[name]
        if key not in self._rows:
            rows = stage.rows
            if kind == "outcome" and stage.outcome is not None:
                rows = Rows.of(replace(rows.gather(), y=stage.outcome(self)))
            if kind == "riesz" and stage.alpha_problem is not None:
                rows = Rows.of(stage.alpha_problem(self))
            self._rows[key] = rows
        return self._rows[key]

    def training(self, key: Key) -> Training:
        kind, name = key
        rows = self.rows_of(key)
        shared = kind, name, id(rows)
        if shared not in self.trainings:
            stage, learner = self.stages[name], with_level_summaries(self._learners_of(name), kind)
            source = _source(stage, kind)
            tuned_like = source.tuned_like if isinstance(source, Learnt) else None
            if (within := self._learner_within(key)) is not None:
                self.trainings[shared] = within(rows, None, self.rng)
            elif tuned_like is not None and rows.complete:
                self.trainings[shared] = self.training((kind, tuned_like)).on(rows)
            else:
                self.trainings[shared] = learner(rows, stage.bounds, self.rng)
        return self.trainings[shared]

    def keep(self, key: Key, models: Sequence[Models]) -> Nuisance:
        """Blend each fold's fitted candidates into the function."""
        kind, name = key
        trained_on, folds = self.training(key).rows, self.folds_of(name)
        if self._learner_within(key) is None:
            nuisance = Nuisance.of(kind, self.rows_of(key), trained_on, folds, models)
            if kind == "outcome":
                nuisance = with_level_effects(nuisance, self.rows_of(key), self.stages[name].bounds)
            self.nuisances[key] = nuisance
        elif kind == "outcome":
            self.nuisances[key] = absorbed_regression(trained_on.gather(), folds, models)
        else:
            self.nuisances[key] = absorbed_representer(trained_on.gather(), models[0])
        return self.nuisances[key]

    def nuisance(self, key: Key) -> Nuisance:
        kind, name = key
        stage = self.stages[name]
        if key in self.nuisances:
            return self.nuisances[key]
        match _source(stage, kind):
            case Learnt():
                _fit_together([(self, key)])
            case Given(values):
                self.nuisances[key] = Nuisance.given(stage.rows.gather(), values(self))
            case Shared(other):
                self.nuisances[key] = self.nuisance((kind, other))
            case Absent():
                self.nuisances[key] = Nuisance(_no_outcome if kind == "outcome" else _equal_weights)
        return self.nuisances[key]

    def scorer(self, name: str) -> tuple[Rows, Scorer]:
        """A stage's rows, with the α problem's functional and the regression's outcome.

        With them comes what gives any of them their predictions.
        """
        if name in self._scorers:
            return self._scorers[name]
        stage, finish = self.stages[name], self._learners_of(name).finish
        gamma, alpha = self.nuisance(("outcome", name)), self.nuisance(("riesz", name))
        self.cautions += [*gamma.cautions, *alpha.cautions]
        rows = self.rows_of(("riesz", name))
        if stage.outcome is not None:
            rows = Rows.of(replace(rows.gather(), y=self.regression(name).y))
        scorer: Scorer = partial(_plain, gamma, alpha)
        is_learnt = isinstance(stage.alpha, Learnt | Shared)
        adjusts_alpha = finish is not None and stage.regressed and is_learnt
        if has_fixed_effects(rows.layout):
            if is_learnt and self._learner_within(("riesz", name)) is None:
                alpha = known_within_levels(rows.gather(), alpha)
            alpha = balancing_gamma(rows.gather(), gamma, alpha) if adjusts_alpha else alpha
            is_linear = isinstance(self._learners_of(name).regressor, str)
            scorer = absorbed_scorer(gamma, alpha, is_linear and self.folds_of(name).count == 1)
        elif finish is not None and adjusts_alpha:
            scorer, self.capped_shares[name], cautions = finish(rows, gamma, alpha)
            self.cautions += cautions
        if stage.regressed:
            scorer = with_leverage(rows, scorer, in_sample=self.folds_of(name).count == 1)
        if stage.event_values is not None:
            scorer = partial(_with_events, scorer, stage.event_values)
        if rows is not stage.rows:
            scorer = partial(_on_own_rows, scorer, rows.gather())
        self._scorers[name] = rows, scorer
        return rows, scorer

    # A stage that depends on others sees them through these methods; `Fitted` describes each.

    def regression(self, stage: str) -> Problem:
        return self.rows_of(("outcome", stage)).gather()

    def gamma(self, stage: str) -> Array:
        return self.nuisance(("outcome", stage))(self.regression(stage))

    def alpha(self, stage: str) -> Array:
        return self.nuisance(("riesz", stage))(self.stages[stage].rows.gather())

    def predictions(self, stage: str) -> Predictions:
        rows, scorer = self.scorer(stage)
        return scorer(rows.gather())


def _fit_together(wanted: Sequence[tuple[CrossFit, Key]]) -> None:
    """Every function, split and fold is one job."""
    if not wanted:
        return
    jobs = []
    for split, key in wanted:
        folds = split.folds_of(key[1])
        require_trainable(folds, split.rows_of(key))
        jobs += split.training(key).jobs(folds, split.seed)
    largest = max((split.training(key).rows for split, key in wanted), key=lambda r: r.sizes.sum())
    fitted = iter(largest.parts.run(jobs, "Cross-fitting"))
    blends = [
        partial(split.keep, key, list(islice(fitted, split.folds_of(key[1]).count)))
        for split, key in wanted
    ]
    thread_map(operator.call, blends)


def _fit_targeted(split: CrossFit, weighting: str) -> None:
    """Neyman targeting fits α and γ together, in rounds, within each training set."""
    (name,), learners, folds = split.stages, split.learners, split.folds
    rows = split.stages[name].rows
    whole = rows.gather("weighting=")
    if learners.named_riesz is not None and not learners.named_riesz.minimises_risk:
        raise DataError(
            f"{learners.riesz_name} does not minimise a risk, so there is nothing for "
            f"{option('weighting')} to weight. Use {call('LinearRiesz')}, {call('KernelRiesz')}, "
            f"{call('BoostedRiesz')}, {call('ForestRiesz')} or {call('NeuralRiesz')}."
        )
    riesz, outcome = split.training(("riesz", name)), split.training(("outcome", name))
    fit = partial(target, riesz.fit, outcome.fit, weighting, learners.iterations)
    require_trainable(folds, rows)
    jobs = [partial(fit, folds.training(riesz.rows, k), split.seed) for k in range(folds.count)]
    by_fold: list[list[Round]] = rows.parts.run(jobs, "Targeting")
    history = []
    for this_round in zip(*by_fold, strict=True):
        representers, regressions = zip(*this_round, strict=True)
        alpha = split.keep(("riesz", name), representers)
        gamma = split.keep(("outcome", name), regressions)
        history.append(_plain(gamma, alpha, whole))
    split.rounds = round_risks(history, learners.named_riesz)


def _stands_alone(kind: str, stage: Stage) -> bool:
    return stage.learns_gamma_alone if kind == "outcome" else stage.learns_alpha_alone


def cross_fit(
    stages: Sequence[Stage], learners: Learners, splits: Sequence[Folds], seed: int
) -> list[CrossFit]:
    """One `CrossFit` for each split. Functions that need no other stage are fitted in one batch."""
    rng, by_name = np.random.default_rng(seed), {stage.name: stage for stage in stages}
    first_seed = int(rng.integers(2**30))
    trainings: dict[tuple[str, str, int], Training] = {}
    repeats = [
        CrossFit(by_name, learners, folds, first_seed + k, rng, trainings)
        for k, folds in enumerate(splits)
    ]
    if learners.weighting is not None:
        for split in repeats:
            _fit_targeted(split, learners.weighting)
    _fit_together(
        [
            (split, (kind, stage.name))
            for stage in stages
            for kind in ("outcome", "riesz")
            for split in repeats
            if _stands_alone(kind, stage) and (kind, stage.name) not in split.nuisances
        ]
    )
    for name in by_name:
        for split in repeats:
            split.scorer(name)
    return repeats
