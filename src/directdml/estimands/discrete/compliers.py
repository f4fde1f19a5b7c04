"""The mean outcomes of those whom an instrument moves, with the treatment and without it.

For any function g, the compliers' mean of g(Y(1)) is the instrument's effect on D·g(Y) over its
effect on D (Abadie, 2002). Their untreated mean is that less the local average treatment effect.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array
from directdml.estimands.discrete.attrition import ArmOutcomes
from directdml.inference.influence import Influence, combine
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.study.capabilities import (
    RATIO_OF_SCORES,
    RELIES_ON_INSTRUMENT,
    Arms,
    Capabilities,
    Lacks,
    has_binary_outcome,
)
from directdml.study.sources import Shared
from directdml.study.stage import Fitted, Stage

IF_TREATED = "outcome times treatment"


@dataclass(frozen=True)
class _Compliers:
    """The outcome is measured from its `centre`, so that no learner has to fit its level."""

    outcomes: ArmOutcomes
    first_stage: str
    centre: float

    def outcome_if_treated(self, fitted: Fitted) -> Array:
        treatment = fitted.regression(self.first_stage).y
        return np.asarray(treatment * (fitted.regression(self.outcomes.name).y - self.centre))

    def _scores(self, stages: dict[str, Predictions]) -> RowScores:
        """Where outcomes are missing the stage regressed their fit, so its residuals are added."""
        scores, treatment = RowScores.of(stages[IF_TREATED]), stages[self.first_stage].problem.y
        for arm, name in self.outcomes.inner.items():
            sign, inner = self.outcomes.functional.signs[arm], stages[name]
            correction = sign * treatment * inner.weights * inner.residual
            scores = replace(scores, value=scores.value + correction)
        return scores

    def means(self, scores: Scores) -> list[Influence]:
        if_treated = scores.average([self._scores(stages) for stages in scores.repeats()]).by_mean()
        reduced = self.outcomes.difference(scores).by_mean()
        first = scores.mean(self.first_stage).by_mean()
        treated = combine(lambda top, share: self.centre + top / share, if_treated, first)
        return [treated, combine(np.subtract, treated, combine(np.divide, reduced, first))]


def complier_capabilities(
    outcomes: ArmOutcomes, stages: tuple[Stage, ...], first: Stage
) -> Capabilities:
    """`outcomes` and `stages` are those of the reduced form, and `first` is the first stage."""
    arms: Arms | Lacks = Lacks("its treatment is not coded 0 and 1, so there are no two arms")
    if has_binary_outcome(first):
        sample = stages[-1].rows.tuning_sample
        compliers = _Compliers(outcomes, first.name, float(sample.y[sample.observed].mean()))
        further = replace(
            stages[0],
            name=IF_TREATED,
            outcome=compliers.outcome_if_treated,
            alpha=Shared(outcomes.name),
            bounds=None,
            counts_events=False,
        )
        # Nobody knows who complies, so the rows and events counted are the instrument's arms'.
        arms = Arms(
            compliers.means,
            stages[-1].name,
            ((outcomes.functional.treated, outcomes.functional.control),),
            has_binary_outcome(stages[-1]),
            further_stages=(further,),
            noun="complier mean",
        )
    return Capabilities(arms, RATIO_OF_SCORES, RELIES_ON_INSTRUMENT)
