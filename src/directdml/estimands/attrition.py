"""Two arms' mean outcomes, when who loses theirs depends on what happens after assignment.

People who refuse a treatment are lost more often than those who take it, and so it may be with a
mediator. Each arm then has an inner stage, which regresses the outcome on those later columns
too. The outer stage regresses that fit, which every row has, on the covariates alone.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.estimands.arms import ArmMeans, resembling
from directdml.inference.influence import Influence, combine
from directdml.inference.scores import Scores, nested
from directdml.risk.problem import Array, Problem
from directdml.study.stage import Fitted, Stage
from directdml.study.study import Study


def _like_the_whole_arm(whole: Problem, outer: str, arm: int, fitted: Fitted) -> Problem:
    return resembling(whole, fitted.scored(outer).one_arm(arm).weights)


def _own_arms_fit(inner: dict[int, str], fitted: Fitted) -> Array:
    fits = [
        np.where(fitted.regression(name).arm == arm, fitted.gamma(name)[0], 0.0)
        for arm, name in inner.items()
    ]
    return np.sum(fits, axis=0)


@dataclass(frozen=True)
class ArmOutcomes:
    """`inner` names each arm's inner stage. If no outcome is lost, there are none."""

    name: str
    question: ArmMeans
    inner: dict[int, str]

    @staticmethod
    def pose(
        study: Study, name: str, question: ArmMeans, later: Sequence[Hashable]
    ) -> tuple[ArmOutcomes, tuple[Stage, ...]]:
        """The outer stage comes first. The last stage always has the outcome itself."""
        if not study.has_lost_outcomes():
            return ArmOutcomes(name, question, {}), (study.stage(name, question),)
        study.chunk("Keeping the rows with no outcome, which missing='drop' leaves out,")
        inner, stages = {}, []
        for arm in question.signs:
            inner[arm] = f"follow-up where {question.treatment} = {question.arms[arm].label}"
            stage = study.stage(inner[arm], ArmMeans.of(question.coding, {arm: 1.0}), also=later)
            functional = partial(_like_the_whole_arm, stage.rows.gather(), name, arm)
            stages.append(replace(stage, functional=functional))
        outer = study.stage(name, question, outcome=None)
        outer = replace(outer, outcome=partial(_own_arms_fit, inner))
        return ArmOutcomes(name, question, inner), (outer, *stages)

    def means(self, scores: Scores) -> list[Influence]:
        """The treated arm's mean, and then the control arm's."""
        signs = self.question.signs
        arms = sorted(signs, key=signs.__getitem__, reverse=True)
        if not self.inner:
            return [scores.arm_mean(self.name, arm) for arm in arms]
        repeats, found = scores.repeats(), []
        for arm in arms:
            pairs = [(each[self.name].one_arm(arm), each[self.inner[arm]]) for each in repeats]
            found.append(scores.average([nested(pair) for pair in pairs]))
        return found

    def difference(self, scores: Scores) -> Influence:
        if not self.inner:
            return scores.mean(self.name)
        return combine(np.subtract, *self.means(scores))
