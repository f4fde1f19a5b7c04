"""A finished cross-fit, from which every method and every summary is read without refitting."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from directdml.errors import Caution
from directdml.estimation.crossfit import CrossFit, Setup, StageFit
from directdml.estimation.folds import UNSPLIT
from directdml.estimation.learners import LINEAR
from directdml.inference.scored import Average, Scored, Scorer
from directdml.inference.scores import Scores, StageScores
from directdml.risk.problem import Problem
from directdml.study.estimand import Answer, Estimand, Query
from directdml.study.stage import Stage
from directdml.study.study import Study


@dataclass(frozen=True)
class Fit:
    """`repeats` holds each stage's fit under each split."""

    estimand: Estimand
    study: Study
    query: Query
    setup: Setup
    repeats: dict[str, list[StageFit]]
    cautions: list[Caution]
    _scores: dict[str, Scores] = field(default_factory=dict)
    _answers: dict[str, Answer] = field(default_factory=dict)

    @staticmethod
    def run(estimand: Estimand, study: Study, query: Query, setup: Setup) -> Fit:
        repeats = CrossFit(query.stages, setup).run()
        cautions = [
            caution
            for fits in repeats.values()
            for fit in fits
            for caution in (*fit.gamma.cautions, *fit.alpha.cautions, *fit.finished.cautions)
        ]
        return Fit(estimand, study, query, setup, repeats, cautions)

    def refit(self, study: Study, setup: Setup | None = None) -> Fit:
        """The same question with other covariates, on the same folds unless told otherwise."""
        return Fit.run(self.estimand, study, self.estimand.bind(study), setup or self.setup)

    def unadjusted(self) -> Fit:
        return self.refit(self.study.unadjusted(), Setup(LINEAR, [UNSPLIT], self.setup.seed))

    @property
    def stage(self) -> Stage:
        """The stage whose weights stand for the fit. A linear functional has only one."""
        return self.query.stages[self.query.weights_of]

    @property
    def is_linear(self) -> bool:
        """Whether the answer is the mean of a single stage's score."""
        return self.query.combine is None and self.stage.functional is None

    @property
    def capped_share(self) -> float:
        shares = ([fit.finished.capped_share for fit in fits] for fits in self.repeats.values())
        return max(float(np.median(each)) for each in shares)

    def _stage_scores(self, stage: Stage) -> StageScores:
        fits = self.repeats[stage.name]
        scorers = [_OnOwnRows.of(fit, fits[0]) for fit in fits]
        sizes = stage.rows.sizes
        source_mass = sizes.sum() / sizes[0] if stage.translator.question.two_samples else None
        return StageScores(fits[0].rows.parts, scorers, stage.bounds, source_mass)

    def scores(self, method: str = "one-step") -> Scores:
        """For TMLE, γ has been updated."""
        if method not in self._scores:
            stages = {stage.name: self._stage_scores(stage) for stage in self.query.stages}
            if method == "tmle":
                for name, stage in stages.items():
                    stages[name], cautions = stage.targeted()
                    self.cautions.extend(cautions)
            self._scores[method] = Scores(stages, self.study.units, method)
        return self._scores[method]

    def answer(self, method: str = "one-step") -> Answer:
        if method not in self._answers:
            self._answers[method] = self.query.answer(self.scores(method))
        return self._answers[method]

    def orthogonal_scores(self, method: str) -> Scores:
        """The scores whose own mean is the estimate, for analyses that the other methods lack."""
        return replace(self.scores("tmle" if method == "tmle" else "one-step"), method="one-step")

    def average(self, stage: Stage, method: str = "one-step") -> Average:
        return Average(self.scores(method).stages[stage.name].scorers)

    def candidates(self) -> pd.DataFrame:
        """Each candidate's held-out loss and share, averaged over the repeats and the stages."""
        tables = [
            pd.concat({kind: nuisance.candidates}, names=["nuisance", "candidate"])
            for fits in self.repeats.values()
            for fit in fits
            for kind, nuisance in (("riesz", fit.alpha), ("outcome", fit.gamma))
            if len(nuisance.candidates)
        ]
        if not tables:
            return pd.DataFrame()
        table = pd.concat(tables).groupby(level=[0, 1], sort=False).mean()
        return table.assign(share=table["share"] / table.groupby(level=0)["share"].transform("sum"))

    def rounds(self) -> pd.DataFrame:
        first, *others = (fit.rounds for fit in self.repeats[self.stage.name])
        return sum(others, first) / (1 + len(others))


@dataclass(frozen=True)
class _OnOwnRows:
    """A nested stage's outcome and coefficients differ between repeats, though its rows do not."""

    scorer: Scorer
    whole: Problem

    @staticmethod
    def of(fit: StageFit, first: StageFit) -> Scorer:
        if fit.rows is first.rows:
            return fit.finished.scorer
        return _OnOwnRows(fit.finished.scorer, fit.rows.gather())

    def __call__(self, part: Problem) -> Scored:
        if len(part) == len(self.whole):
            return self.scorer(self.whole)
        own = self.whole.take(np.searchsorted(self.whole.keys, part.keys))
        return self.scorer(replace(own, weight=part.weight))
