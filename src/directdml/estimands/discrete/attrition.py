"""Two arms' mean outcomes, when whose is missing depends on what happens after assignment.

People who refuse a treatment drop out more often than those who take it, and so it may be with a
mediator. Each arm then has an inner stage, which regresses the outcome on those later columns
too. The outer stage regresses that fit, which every row has, on the covariates alone.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.estimands.discrete.arms import Contrast, resembling
from directdml.inference.influence import Influence, combine
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.spelling import option
from directdml.study.stage import Fitted, Stage
from directdml.study.study import Study


def _like_the_whole_arm(whole: Problem, outer: str, arm: int, fitted: Fitted) -> Problem:
    return resembling(whole, fitted.predictions(outer).one_arm(arm).weights)


def _own_arms_fit(inner: dict[int, str], fitted: Fitted) -> Array:
    fits = [
        np.where(fitted.regression(name).arm == arm, fitted.gamma(name)[0], 0.0)
        for arm, name in inner.items()
    ]
    return np.sum(fits, axis=0)


@dataclass(frozen=True)
class ArmOutcomes:
    """`inner` names each arm's inner stage. If no outcome is missing, there are none."""

    name: str
    functional: Contrast
    inner: dict[int, str]

    @staticmethod
    def pose(
        study: Study, name: str, functional: Contrast, later: Sequence[Hashable]
    ) -> tuple[ArmOutcomes, tuple[Stage, ...]]:
        """The outer stage comes first. The last stage always has the outcome itself."""
        if not study.has_missing_outcomes():
            return ArmOutcomes(name, functional, {}), (study.stage(name, functional),)
        study.chunk(
            f"Keeping the rows with no outcome, which {option('missing', 'drop')} leaves out,"
        )
        inner, stages = {}, []
        for arm in functional.signs:
            inner[arm] = f"follow-up where {functional.treatment} = {functional.arms[arm].label}"
            stage = study.stage(inner[arm], functional.mean_of(arm), also=later)
            alpha_problem = partial(_like_the_whole_arm, stage.rows.gather(), name, arm)
            stages.append(replace(stage, alpha_problem=alpha_problem))
        outer = study.stage(name, functional, outcome=None)
        outer = replace(outer, outcome=partial(_own_arms_fit, inner), bounds=stages[-1].bounds)
        return ArmOutcomes(name, functional, inner), (outer, *stages)

    def means(self, scores: Scores) -> list[Influence]:
        """The treated arm's mean, and then the control arm's."""
        signs = self.functional.signs
        arms = sorted(signs, key=signs.__getitem__, reverse=True)
        if not self.inner:
            return [scores.arm_mean(self.name, arm) for arm in arms]
        repeats, means = scores.repeats(), []
        for arm in arms:
            pairs = [(each[self.name].one_arm(arm), each[self.inner[arm]]) for each in repeats]
            means.append(scores.average([RowScores.nested(pair) for pair in pairs]))
        return means

    def difference(self, scores: Scores) -> Influence:
        if not self.inner:
            return scores.mean(self.name)
        return combine(np.subtract, *self.means(scores))
