"""What a question can give to the analyses that follow its estimate.

An analysis asks a `Query` for vectors of numbers, and never asks which estimand it has. Whatever a
question cannot give, it `Lacks` for a statistical reason, which the user is told.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.errors import DataError
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.study.stage import Stage

if TYPE_CHECKING:
    from directdml.study.estimand import Answer, Query
    from directdml.study.study import Study

Given = TypeVar("Given")


@dataclass(frozen=True)
class Lacks:
    """Why a question cannot give something: a clause that completes "..., because"."""

    reason: str


NO_ARMS = Lacks("it does not compare the mean outcomes of two arms")
NO_ROW_EFFECTS = Lacks("it is not an average of effects that each have a score in one row")
NO_BIAS_BOUND = Lacks("the bound holds for one regression and its weights, and it rests on several")
RATIO_OF_SCORES = Lacks("its effect is a ratio of two means, and no row has a score for a ratio")
RELIES_ON_INSTRUMENT = Lacks(
    "it relies on an instrument, and already allows for omitted confounders"
)
TARGET_HAS_NO_OUTCOMES = Lacks("the target's rows have no outcomes, so none has a score of its own")


class LackingError(DataError):
    """An analysis was asked of a question that cannot give it, for the `reason` that it keeps."""

    reason = ""


def require(given: Given | Lacks, estimand: object, what: str) -> Given:
    """What was declared, or a refusal with its reason. `what` follows "has no"."""
    if isinstance(given, Lacks):
        error = LackingError(f"{type(estimand).__name__} has no {what}, because {given.reason}.")
        error.reason = given.reason
        raise error
    return given


@dataclass(frozen=True)
class Arms:
    """Each of the answer's numbers as a treated value less a control value.

    Attributes
    ----------
    means
        Gives the treated and the control values. Each has the answer's labels.
    stage, pairs
        The stage whose rows are counted, and the codes there of the treated and the control arm:
        one pair for all the numbers, or a pair for each.
    are_chances
        Whether the values are probabilities, so that they have odds.
    are_survival
        Whether they are chances of being free of an event. A ratio is then of one less each.
    events
        Which of the stage's rows had the event, for the number with a given place in the answer.
        By default it is those whose binary outcome is 1.
    further_stages
        Stages that only the means need. They are fitted when the means are first asked for.
    noun
        What one value is called.
    are_means
        Whether the values are means of the outcome, as quantiles are not.
    """

    means: Callable[[Scores], Sequence[Influence]]
    stage: str
    pairs: tuple[tuple[int, int], ...]
    are_chances: bool = False
    are_survival: bool = False
    events: Callable[[int, Problem], Array] | None = None
    further_stages: tuple[Stage, ...] = ()
    noun: str = "mean"
    are_means: bool = True

    def pair(self, place: int) -> tuple[int, int]:
        return self.pairs[place if len(self.pairs) > 1 else 0]


@dataclass(frozen=True)
class RowEffects:
    """One number's row scores under each repeat.

    Given the covariates, the mean of their `value` over that of their `population` is the effect.
    `predictions` are the held-out functions behind them, if the effect is a functional of those.
    """

    rows: Problem
    scores: list[RowScores]
    predictions: list[Predictions] | None = None


@dataclass(frozen=True)
class Capabilities:
    """What a `Query` declares. Every question has subgroups, whatever it declares.

    Attributes
    ----------
    arms
        For arm means and ratios, and for the table beside a forest plot.
    row_effects
        For projections, CATEs and policies. It gives one `RowEffects` for each number.
    bias_scales
        For sensitivity bounds. For each number it gives σ² and then ν²: the residual variance of
        the outcome, and the mean square of the Riesz representer.
    interactions
        Under fixed effects a slope's row scores mix the rows of a level. This gives instead the
        slope in the treatment times each column of a basis, or None where that is not identified.
    subgroup_answer
        A subgroup's answer is usually the question's own map, applied to the subgroup's mean
        scores. This takes its place if that map also reads the rows themselves. If it has the
        arms' values at hand, it gives them as its part "arms", the treated first.
    bind_subgroup
        If α depends on who else is in the table, this poses the question to the subgroup's rows,
        and it is fitted there afresh.
    """

    arms: Arms | Lacks = NO_ARMS
    row_effects: Callable[[Scores], list[RowEffects]] | Lacks = NO_ROW_EFFECTS
    bias_scales: Callable[[Scores], list[Influence]] | Lacks = NO_BIAS_BOUND
    interactions: Callable[[Scores, Array], list[Influence | None]] | None = None
    subgroup_answer: Callable[[Scores], Answer] | None = None
    bind_subgroup: Callable[[Study], Query] | None = None


def has_binary_outcome(stage: Stage) -> bool:
    """Whether the outcome is read as 0 and 1, so that its means are chances."""
    return stage.outcome_reader is not None and stage.outcome_reader.bounds == (0.0, 1.0)


def variance_scores(part: Predictions) -> RowScores:
    """The rows' values of σ² = E(Y − γ)² and of ν² = E[2·m(W, α) − α²].

    This form of ν² is insensitive to small errors in α (Chernozhukov, Cinelli, Newey, Sharma and
    Syrgkanis, 2022). A cap on the weights would make it too small, so it is lifted.
    """
    problem, uncapped = part.problem, part.without_cap()
    with np.errstate(invalid="ignore", over="ignore"):
        nu2 = 2 * problem.functional(uncapped.alpha) - uncapped.weights * uncapped.alpha[0]
    # A weight that overflows makes ν² negative, which the sensitivity analysis then refuses.
    nu2 = np.nan_to_num(nu2, nan=-1e150, neginf=-1e150)
    values = np.array([problem.mass * part.residual**2, nu2])
    return RowScores.plain(problem, values, np.array([problem.mass, np.ones(len(problem))]))


def row_effects_from(repeats: list[Predictions]) -> RowEffects:
    """The scores of a linear functional, from its held-out functions under each repeat."""
    return RowEffects(repeats[0].problem, [RowScores.of(each) for each in repeats], repeats)


def _arm_means(stage: str, arms: tuple[int, int], scores: Scores) -> list[Influence]:
    return [scores.arm_mean(stage, arm) for arm in arms]


def _seen_and_counterfactual(stage: str, arm: int, scores: Scores) -> list[Influence]:
    seen, effect = scores.arm_mean(stage, arm), scores.mean(stage)
    return [seen, Influence.join([seen, effect]).linear(np.array([[1.0, -1.0]]))]


def of_effect_on_one_arm(stage: Stage, treated: int, control: int) -> Capabilities:
    """For an effect on the rows of one arm, which several other arms serve to estimate.

    That arm's mean without the treatment is the mean that it had, less the effect.
    """
    means = partial(_seen_and_counterfactual, stage.name, treated)
    arms = Arms(means, stage.name, ((treated, control),), has_binary_outcome(stage))
    return replace(of_linear_functional(stage), arms=arms)


def _row_effects(stage: str, scores: Scores) -> list[RowEffects]:
    return [row_effects_from([each[stage] for each in scores.repeats()])]


def _bias_scales(stage: str, scores: Scores) -> list[Influence]:
    return [scores.of_rows(stage, variance_scores)]


def of_linear_functional(stage: Stage) -> Capabilities:
    """All that follows when the answer is the mean of one stage's score."""
    capabilities = Capabilities(
        row_effects=partial(_row_effects, stage.name),
        bias_scales=partial(_bias_scales, stage.name),
    )
    if stage.functional.two_samples:
        capabilities = replace(capabilities, row_effects=TARGET_HAS_NO_OUTCOMES)
    pair = stage.rows.tuning_sample.contrasted_arms
    if pair is None:
        return capabilities
    means = partial(_arm_means, stage.name, pair)
    return replace(capabilities, arms=Arms(means, stage.name, (pair,), has_binary_outcome(stage)))
