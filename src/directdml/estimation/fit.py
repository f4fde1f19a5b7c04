"""A finished cross-fit, from which every method and every summary is read without refitting."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.arrays.absorption import has_fixed_effects
from directdml.arrays.problem import Bounds, Problem
from directdml.arrays.rows import Rows
from directdml.compute.runtime import on_this_thread, workers
from directdml.errors import Caution
from directdml.estimation.crossfit import CrossFit, cross_fit
from directdml.estimation.folds import UNSPLIT, Folds
from directdml.estimation.identification import (
    unlearnt_indicator_cautions,
    with_fixed_effects_described,
)
from directdml.estimation.learners import LINEAR, Learners
from directdml.inference.predictions import Predictions, Scorer, averaged
from directdml.inference.scores import Scores
from directdml.inference.tmle import fluctuated, solve_fluctuation
from directdml.study.capabilities import Arms
from directdml.study.estimand import Answer, Estimand, Query
from directdml.study.stage import Stage
from directdml.study.study import Study

FEW_LINEAR_CELLS, FEW_DEFAULT_CELLS = 400_000, 100_000
"""On fewer cells, these fits are mostly Python's own work, so threads would only slow them."""


def _tmle_bounds(stage: Stage) -> Bounds:
    """Additive intercepts do not keep to a range, so with them TMLE moves γ on its own scale."""
    return None if has_fixed_effects(stage.rows.layout) else stage.bounds


def _targeted(scorer: Scorer, epsilon: float, bounds: Bounds, part: Problem) -> Predictions:
    return fluctuated(epsilon, bounds, scorer(part))


@dataclass(frozen=True)
class Fit:
    """A question, its table, and one `CrossFit` for each repeat.

    `cautions` are the learners'. TMLE adds its own to them when it is first asked for.
    """

    estimand: Estimand[Any]
    study: Study
    query: Query
    learners: Learners
    repeats: list[CrossFit]
    seed: int
    n_jobs: int | None
    cautions: list[Caution]
    _targeted: dict[str, list[Scorer]] = field(default_factory=dict)
    _answers: dict[str, Answer] = field(default_factory=dict)

    @staticmethod
    def run(
        estimand: Estimand[Any],
        study: Study,
        query: Query,
        learners: Learners,
        splits: Sequence[Folds] = (UNSPLIT,),
        seed: int = 0,
        n_jobs: int | None = None,
    ) -> Fit:
        query, of_levels = with_fixed_effects_described(query, study.columns.get("treatment"))
        if splits[0].count > 1:
            of_levels += unlearnt_indicator_cautions(query.stages[0].rows.layout)
        cells = max(
            stage.rows.sizes.sum() * (1 + stage.rows.layout.x.shape[1]) for stage in query.stages
        )
        is_quick = (learners.are_linear and cells < FEW_LINEAR_CELLS) or (
            learners.are_automatic and cells < FEW_DEFAULT_CELLS
        )
        with workers(n_jobs), on_this_thread() if is_quick else nullcontext():
            repeats = cross_fit(query.stages, learners, splits, seed)
        cautions = of_levels + [caution for split in repeats for caution in split.cautions]
        return Fit(estimand, study, query, learners, repeats, seed, n_jobs, cautions)

    def workers(self) -> AbstractContextManager[None]:
        """Whatever is worked out from the fit later keeps to the cores that it was given."""
        return workers(self.n_jobs)

    @property
    def splits(self) -> list[Folds]:
        return [split.folds for split in self.repeats]

    def refit(self, study: Study) -> Fit:
        """The same question with other covariates, on the same folds."""
        query = self.estimand.bind(study)
        return Fit.run(
            self.estimand, study, query, self.learners, self.splits, self.seed, self.n_jobs
        )

    def unadjusted(self) -> Fit:
        study = self.study.unadjusted()
        query = self.estimand.bind(study)
        return Fit.run(self.estimand, study, query, LINEAR, seed=self.seed, n_jobs=self.n_jobs)

    @property
    def stage(self) -> Stage:
        """The stage whose weights stand for the fit. A linear functional has only one."""
        return self.query.stages[self.query.weights_of]

    @cached_property
    def with_further_stages(self) -> Fit:
        """The same fit, with the stages that only its arms' means need."""
        arms = self.query.capabilities.arms
        assert isinstance(arms, Arms)
        query = replace(self.query, stages=(*self.query.stages, *arms.further_stages))
        return Fit.run(
            self.estimand, self.study, query, self.learners, self.splits, self.seed, self.n_jobs
        )

    @property
    def capped_share(self) -> float:
        """The largest share of an arm's weight that a cap moved, in the median repeat."""
        return max(
            float(np.median([split.capped_shares.get(stage.name, 0.0) for split in self.repeats]))
            for stage in self.query.stages
        )

    def rows(self, stage: Stage) -> Rows:
        """A stage's rows as they were scored in the first repeat."""
        return self.repeats[0].scorer(stage.name)[0]

    def scorers(self, stage: Stage, method: str = "one-step") -> list[Scorer]:
        """One for each repeat. For TMLE, γ has been updated."""
        plain = [split.scorer(stage.name)[1] for split in self.repeats]
        if method != "tmle":
            return plain
        if stage.name not in self._targeted:
            updated: list[Scorer] = []
            for scorer in plain:
                predictions = self.rows(stage).parts.map(scorer)
                epsilon, cautions = solve_fluctuation(predictions, _tmle_bounds(stage))
                updated.append(partial(_targeted, scorer, epsilon, _tmle_bounds(stage)))
                self.cautions.extend(cautions)
            self._targeted[stage.name] = updated
        return self._targeted[stage.name]

    def average(self, stage: Stage, method: str = "one-step") -> Scorer:
        """The stage's functions, averaged over the repeats."""
        return partial(averaged, self.scorers(stage, method))

    def scores(self, method: str = "one-step") -> Scores:
        stages, sizes = self.query.stages, self.stage.rows.sizes
        has_target = self.stage.functional.two_samples
        return Scores(
            stages={
                stage.name: [self.rows(stage).parts.map(s) for s in self.scorers(stage, method)]
                for stage in stages
            },
            bounds={stage.name: _tmle_bounds(stage) for stage in stages},
            units=self.study.units,
            method=method,
            is_split=self.splits[0].count > 1,
            source_mass=sizes.sum() / sizes[:-1].sum() if has_target else None,
        )

    def answer(self, method: str = "one-step") -> Answer:
        if method not in self._answers:
            self._answers[method] = self.query.answer(self.scores(method))
        return self._answers[method]

    def orthogonal_scores(self, method: str) -> Scores:
        """The scores whose own mean is the estimate, for analyses that the other methods lack."""
        return replace(self.scores("tmle" if method == "tmle" else "one-step"), method="one-step")

    def candidates(self) -> pd.DataFrame:
        """Each candidate's held-out loss and share, averaged over the repeats and the stages.

        Regressions of anything but the user's outcome, such as a first stage, are left out.
        """
        stages = self.query.stages
        of_outcome = [stage for stage in stages if stage.counts_events] or stages
        records = [
            (kind, *row)
            for kind, own in (("riesz", stages), ("outcome", of_outcome))
            for stage in own
            for split in self.repeats
            if (table := split.nuisance((kind, stage.name)).candidates) is not None
            for row in zip(table.index, table["loss"], table["share"], strict=True)
        ]
        if not records:
            return pd.DataFrame()
        table = pd.DataFrame(records, columns=["nuisance", "candidate", "loss", "share"])
        table = table.groupby(["nuisance", "candidate"], sort=False).mean()
        return table.assign(share=table["share"] / table.groupby(level=0)["share"].transform("sum"))

    def rounds(self) -> pd.DataFrame:
        """The held-out risks in each round of Neyman targeting, averaged over the repeats."""
        tables = [split.rounds for split in self.repeats if split.rounds is not None]
        return sum(tables[1:], tables[0]) / len(tables) if tables else pd.DataFrame()
