"""The residuals of a partially linear model, and the slopes between them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.analyses.interactions import partialled_products
from directdml.arrays.problem import Arm, Array
from directdml.inference.fitted_leverage import leverage_of_slope, sides_of_slope
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.study.capabilities import (
    RATIO_OF_SCORES,
    RELIES_ON_INSTRUMENT,
    Capabilities,
    Lacks,
    RowEffects,
)

OUTCOME, TREATMENT, INSTRUMENT, FOLLOW_UP = "outcome", "treatment", "instrument", "follow-up"
"""The names of the stages. The last two are there only with an instrument, or a missing outcome."""


def slope_scores(of: Predictions, on: Predictions, name: str) -> RowScores:
    """The least-squares slope of one regression's residuals on another's.

    Rows above and below their prediction of `name` are compared as two arms are, so each side
    needs events of its own.
    """
    scores, regressor = RowScores.of(of), on.residual
    slope = of.problem.mean(of.residual * regressor) / of.problem.mean(regressor**2)
    sides = (Arm(f"low {name}"), Arm(f"high {name}"))
    unscaled = replace(
        scores,
        rows=replace(scores.rows, arm=1 * (regressor > 0), arms=sides),
        value=of.residual,
        population=regressor**2,
        residual=of.residual - slope * regressor,
        in_sample=False,
        leverage=leverage_of_slope(of, regressor),
        sides=sides_of_slope(on.problem),
    )
    return unscaled.times(regressor)


@dataclass(frozen=True)
class Partialled:
    """The regressions on the covariates under one split, with no instrument."""

    outcome: Predictions
    treatment: Predictions
    follow_up: Predictions | None

    @staticmethod
    def of(stages: Mapping[str, Predictions]) -> Partialled:
        return Partialled(stages[OUTCOME], stages[TREATMENT], stages.get(FOLLOW_UP))

    def fitted(self, slope: float) -> Array:
        """The model's mean outcome, θ·D + g(Z)."""
        return np.asarray(self.outcome.gamma[0] + slope * self.treatment.residual)

    def variances(self, slope: float) -> RowScores:
        """Each row's part in the variance of the model's error, and of the treatment's residual."""
        seen = self.outcome if self.follow_up is None else self.follow_up
        errors = seen.weights * (seen.problem.y - self.fitted(slope)) ** 2
        return RowScores.plain(self.outcome.problem, np.array([errors, self.treatment.residual**2]))


def each_repeat(scores: Scores) -> list[Partialled]:
    return [Partialled.of(stages) for stages in scores.repeats()]


def _row_slopes(name: str, scores: Scores) -> list[RowEffects]:
    """Regressing these on a basis is the R-learner (Nie and Wager, 2021)."""
    repeats = []
    for stages in scores.repeats():
        slopes = slope_scores(stages[OUTCOME], stages[TREATMENT], name)
        variance = slopes.rows.mean(slopes.population)
        scaled = slopes.times(np.asarray(1 / variance))
        repeats.append(replace(scaled, population=slopes.population / variance))
    # The two sides of the prediction are counted as arms, so that a group must have both.
    sides = repeats[0].rows
    rows = replace(stages[OUTCOME].problem, arm=sides.arm, arms=sides.arms, terms=())
    return [RowEffects(rows, repeats)]


def _bias_scales(name: str, scores: Scores) -> list[Influence]:
    """σ² is the variance of the model's error, and ν² is 1/E(D − m)²."""
    repeats = each_repeat(scores)
    slope = scores.average([slope_scores(each.outcome, each.treatment, name) for each in repeats])
    pairs = zip(repeats, slope.estimates[:, 0], strict=True)
    variances = scores.average([partialled.variances(theta) for partialled, theta in pairs])
    return [variances.apply(lambda both: np.array([both[0], 1 / both[1]]))]


def _interactions(name: str, scores: Scores, basis: Array) -> list[Influence | None]:
    repeats = [
        partialled_products(each.outcome, each.treatment, basis) for each in each_repeat(scores)
    ]
    slopes: list[Influence | None] = []
    for pairs in zip(*repeats, strict=True):
        rows = [slope_scores(pair[0], pair[1], name) for pair in pairs if pair is not None]
        slopes.append(scores.average(rows).by_mean() if len(rows) == len(pairs) else None)
    return slopes


def slope_capabilities(name: str, is_instrumented: bool) -> Capabilities:
    """What the slope in the treatment called `name` gives to analyses."""
    no_arms = Lacks("a slope compares no arms")
    if is_instrumented:
        return Capabilities(no_arms, RATIO_OF_SCORES, RELIES_ON_INSTRUMENT)
    return Capabilities(
        no_arms,
        partial(_row_slopes, name),
        partial(_bias_scales, name),
        partial(_interactions, name),
    )
