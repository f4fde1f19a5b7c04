"""Each row's score for its own effect, on which projections, CATEs and policies rest."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np

from directdml.arrays.problem import Problem
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.estimation.folds import Folds, draw_folds
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.spelling import call

FOLDS = 5


@runtime_checkable
class SeveralArms(Protocol):
    """A functional that gives every arm's mean, each to be compared with the control's."""

    @property
    def arm_codes(self) -> dict[Hashable, int]:
        """Each arm's number, by the user's label. The control comes first."""


@dataclass(frozen=True)
class Effect:
    """One comparison in a fit. Given the covariates, the mean of its score is the effect.

    Attributes
    ----------
    arm
        The label of the arm that is compared with the control, if the fit has several.
    repeats
        The held-out functions under each repeat, at every row.
    estimate
        The average effect.
    """

    fit: Fit
    arm: Hashable
    repeats: list[Predictions]
    estimate: float

    @property
    def rows(self) -> Problem:
        return self.repeats[0].problem

    def scores(self) -> list[RowScores]:
        """The rows' scores under each repeat."""
        return [RowScores.of(predictions) for predictions in self.repeats]

    def averaged_over_repeats(self) -> Predictions:
        gamma = np.mean([predictions.gamma for predictions in self.repeats], axis=0)
        alpha = np.mean([predictions.alpha for predictions in self.repeats], axis=0)
        return Predictions(self.rows, gamma, alpha)

    def mean(self, repeats: list[RowScores]) -> Influence:
        """The estimates from some row scores, which are given for each repeat."""
        return self.fit.scores().average(repeats).by_mean()


def _against_control(every_arm: Predictions, arm: int, control: int) -> Predictions:
    """The predictions of the ATE of one arm against the control, over all the rows."""
    problem = every_arm.problem
    signs = np.zeros(len(problem.arms))
    signs[[arm, control]] = 1.0, -1.0
    arms = tuple(
        replace(own, sign=sign) if sign else replace(own, sign=0.0, floor=0.0, known=0.0)
        for own, sign in zip(problem.arms, signs, strict=True)
    )
    terms = tuple(
        replace(problem.terms[a], coef=signs[a] * problem.terms[a].coef) for a in (arm, control)
    )
    points = [0, 1 + arm, 1 + control]
    bias, noise, leverage = (
        None if values is None else signs[problem.arm] * values
        for values in (every_arm.bias, every_arm.unseen_noise, every_arm.leverage_term)
    )
    return replace(
        every_arm,
        problem=replace(problem, arms=arms, terms=terms),
        gamma=every_arm.gamma[points],
        alpha=(signs[problem.point_arms] * every_arm.alpha)[points],
        bias=bias,
        unseen_noise=noise,
        leverage_term=leverage,
        unlimited_alpha=None,
    )


def effects_of(fit: Fit, what: str, method: str = "one-step") -> list[Effect]:
    """The fit's one effect, or that of each arm against the control. `what` names the analysis."""
    functional = fit.stage.functional
    if not isinstance(functional, SeveralArms) and (not fit.is_linear or functional.two_samples):
        raise DataError(
            f"{what} needs a score for each row's own effect, which {type(fit.estimand).__name__} "
            f"does not have. Fit the ATE, the ATT, the AME or {call('MultiArm')}."
        )
    fit.stage.rows.parts.gather(what)
    repeats = [each[fit.stage.name] for each in fit.orthogonal_scores(method).repeats()]
    estimates = fit.answer().numbers.estimate.tolist()
    if not isinstance(functional, SeveralArms):
        return [Effect(fit, None, repeats, estimates[0])]
    (_, control), *others = functional.arm_codes.items()
    return [
        Effect(fit, label, [_against_control(each, arm, control) for each in repeats], estimate)
        for (label, arm), estimate in zip(others, estimates, strict=True)
    ]


def held_out_folds(fit: Fit) -> Folds:
    """The fit's own folds, or fresh ones if it had none."""
    if fit.splits[0].count > 1:
        return fit.splits[0]
    return draw_folds(fit.stage.rows, FOLDS, np.random.default_rng(fit.seed))
