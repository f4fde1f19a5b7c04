"""Each row's score for its own effect, on which projections, CATEs and policies rest."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from directdml.arrays.absorption import absorption_of, has_fixed_effects, nests_in
from directdml.arrays.problem import Array, Problem
from directdml.errors import Caution, EstimationWarning
from directdml.estimation.fit import Fit
from directdml.estimation.folds import Folds, draw_folds
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.spelling import call
from directdml.study.capabilities import Lacks, RowEffects, require

FOLDS = 5
LARGE_LEVEL = 50
"""A row is one part in this many of its level's mean, so the other rows pull it by about 2%."""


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
    estimate
        The average effect.
    """

    fit: Fit
    arm: Hashable
    by_row: RowEffects
    estimate: float

    @property
    def rows(self) -> Problem:
        return self.by_row.rows

    def scores(self) -> list[RowScores]:
        """The rows' scores under each repeat."""
        return self.by_row.scores

    def averaged_over_repeats(self) -> Predictions | None:
        """The held-out functions, if the effect is the difference between two arms."""
        repeats = self.by_row.predictions
        if repeats is None or self.rows.contrasted_arms is None:
            return None
        gamma = np.mean([predictions.gamma for predictions in repeats], axis=0)
        alpha = np.mean([predictions.alpha for predictions in repeats], axis=0)
        return Predictions(self.rows, gamma, alpha)

    def mean(self, repeats: list[RowScores]) -> Influence:
        """The estimates from some row scores, which are given for each repeat."""
        return self.fit.scores().average(repeats).by_mean()


def effects_of(fit: Fit, what: str, method: str = "one-step") -> list[Effect]:
    """The fit's one effect, or that of each arm against the control. `what` names the analysis."""
    noun = what.removeprefix("A ")
    row_effects = require(fit.query.capabilities.row_effects, fit.estimand, noun)
    fit.stage.rows.parts.gather(what)
    numbers = fit.answer().numbers
    each = zip(
        numbers.labels, row_effects(fit.orthogonal_scores(method)), numbers.estimate, strict=True
    )
    return [Effect(fit, label, by_row, float(estimate)) for label, by_row, estimate in each]


def effects_of_arms(fit: Fit) -> list[Effect]:
    """The effects of the arms between which a policy chooses."""
    effects = effects_of(fit, "A policy")
    if effects[0].rows.contrasted_arms is None:
        no_choice = Lacks("it has no two arms between which a row could be moved")
        require(no_choice, fit.estimand, "policy")
    return effects


def needs_interactions(fit: Fit) -> bool:
    """Whether it is a slope under fixed effects, whose row scores mix the rows of a level."""
    is_absorbed = has_fixed_effects(fit.query.stages[0].rows.layout)
    return is_absorbed and fit.query.capabilities.interactions is not None


def interactions(fit: Fit, basis: Array) -> list[Influence | None]:
    """The slope in the treatment times each column of the basis, all in one model."""
    assert fit.query.capabilities.interactions is not None
    return fit.query.capabilities.interactions(fit.scores(), basis)


def small_level_cautions(fit: Fit, columns: Array) -> list[Caution]:
    """A learnt function of the scores has no such remedy. Its pull fades as the levels grow."""
    if not needs_interactions(fit):
        return []
    codes = absorption_of(fit.query.stages[0].rows.gather()).codes[0]
    is_constant = all(nests_in(codes, column) for column in columns.T)
    if is_constant or len(codes) >= LARGE_LEVEL * (codes.max() + 1):
        return []
    return [
        EstimationWarning(
            "These columns vary within small levels of a fixed effect, so the CATE and its groups "
            f"are pulled towards the average slope. {call('subgroups')} and {call('projection')} "
            "allow for that.",
            code="cate-within-levels",
        )
    ]


def held_out_folds(fit: Fit) -> Folds:
    """The fit's own folds, or fresh ones if it had none."""
    if fit.splits[0].count > 1:
        return fit.splits[0]
    return draw_folds(fit.stage.rows, FOLDS, np.random.default_rng(fit.seed))
