"""Several treatments in one partially linear model.

The outcome's residual is regressed on all the treatments' residuals. By Frisch, Waugh and Lovell,
each slope is then that of a model with one treatment, in which the others are linear covariates.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from directdml.analyses.partialling import OUTCOME, TREATMENT, slope_capabilities
from directdml.arrays.problem import Array
from directdml.compute.parts import InMemory
from directdml.errors import DataError, listing
from directdml.estimands.instruments.regressions import Treatment, with_regressors
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.scores import Scores
from directdml.learners.within.design import independent_columns
from directdml.study.capabilities import Capabilities, Lacks, require
from directdml.study.estimand import Answer


def slopes_on(regressors: Array, values: Array, weight: Array) -> Array:
    """Weighted least squares with no intercept. `regressors` is (columns, rows)."""
    root = np.sqrt(weight)
    norms = np.maximum(np.linalg.norm(regressors * root, axis=1), 1e-300)
    return np.asarray(np.linalg.lstsq((regressors * root).T / norms, values * root)[0] / norms)


def require_distinct(columns: list[Hashable], values: Array, weight: Array) -> None:
    """Refuse a treatment that is a combination of the others. `values` is (treatments, rows)."""
    kept = independent_columns((values * weight) @ values.T).tolist()
    if redundant := [column for k, column in enumerate(columns) if k not in kept]:
        raise DataError(
            f"The treatment {listing(redundant)} does not vary once the other treatments and the "
            "covariates are known, so their slopes cannot be told apart. Leave one of them out."
        )


def _less(of: Predictions, others: list[Predictions], slopes: Array) -> Predictions:
    """The regression with the other treatments' residuals among its regressors."""
    residuals = np.array([other.residual for other in others])
    names = [f"(treatment {k})" for k in range(len(others))]
    problem = with_regressors(of.problem, residuals.T, names)
    return replace(of, problem=problem, gamma=of.gamma + slopes @ residuals)


@dataclass(frozen=True)
class SeveralSlopes:
    """`slope` gives the slope of a model with one treatment, from its scores and its name."""

    treatments: tuple[Treatment, ...]
    slope: Callable[[Scores, str], Influence]

    def _net_of_others(
        self, stages: Mapping[str, Predictions], k: int, counted: Array
    ) -> dict[str, Predictions]:
        every = [stages[treatment.stage] for treatment in self.treatments]
        outcome, others = stages[OUTCOME], every[:k] + every[k + 1 :]
        if not others:
            return {**stages, TREATMENT: every[k]}
        residuals = np.array([each.residual for each in every])
        of_others, weight = np.delete(residuals, k, axis=0), outcome.problem.weight * counted
        require_distinct([each.column for each in self.treatments], residuals, weight)
        return {
            **stages,
            OUTCOME: _less(outcome, others, slopes_on(of_others, outcome.residual, weight)),
            TREATMENT: _less(every[k], others, slopes_on(of_others, residuals[k], weight)),
        }

    def alone(self, scores: Scores, k: int) -> Scores:
        """The scores of a model in which the treatment at this place is the only one."""
        repeats = scores.repeats()
        counted = scores.in_subgroup(repeats[0][OUTCOME].problem)
        net = [self._net_of_others(stages, k, counted) for stages in repeats]
        return replace(
            scores, stages={name: [InMemory([each[name]]) for each in net] for name in net[0]}
        )

    def combine(self, scores: Scores) -> Answer:
        slopes = [
            self.slope(self.alone(scores, k), treatment.name)
            for k, treatment in enumerate(self.treatments)
        ]
        labels = [treatment.column for treatment in self.treatments]
        return Answer(Influence.join(slopes).labelled(labels, "treatment"))

    def _bias_scales(self, scores: Scores) -> list[Influence]:
        scales = []
        for k, treatment in enumerate(self.treatments):
            of_one = slope_capabilities(treatment.name, is_instrumented=False).bias_scales
            scales += require(of_one, self, "sensitivity bounds")(self.alone(scores, k))
        return scales

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            arms=Lacks("a slope compares no arms"),
            row_effects=Lacks("one treatment's slope cannot vary while the others' are held fixed"),
            bias_scales=self._bias_scales,
        )
