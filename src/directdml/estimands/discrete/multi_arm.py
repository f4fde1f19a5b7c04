"""Every arm of a treatment from one fit."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.errors import DataError, DataWarning
from directdml.estimands.discrete.arms import ArmMeans
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.results.multi_arm import MultiArmResult
from directdml.spelling import option
from directdml.study.capabilities import (
    Arms,
    Capabilities,
    RowEffects,
    has_binary_outcome,
    row_effects_from,
    variance_scores,
)
from directdml.study.estimand import Answer, Description, OfTreatment, Query
from directdml.study.stage import Stage
from directdml.study.study import Study
from directdml.study.treatments import Treatment
from directdml.tables.columns import is_quantity
from directdml.tables.text import Labelled

Pairs = tuple[tuple[int, int], ...]
"""The codes of each arm and of the control."""

STAGE = "arms"
CONTROL_LABEL = re.compile(
    r"controls?|ctrl|placebo|sham|usual care|obs(ervation)?|un(treated|exposed)"
    r"|none|false|0|no( .*)?"
)
METHOD = (
    "Every arm's mean outcome was estimated from one outcome regression and one Riesz representer, "
    "which weights each arm to the whole sample; the effects are differences between these means "
    "(Cattaneo, 2010), with simultaneous confidence intervals from the largest absolute t "
    "statistic."
)


@dataclass(frozen=True, kw_only=True)
class EveryArm(ArmMeans):
    """The mean of each arm over everyone. Its `shown_order` has the control first."""

    @property
    def arm_codes(self) -> dict[Hashable, int]:
        """Each arm's number, by the user's label."""
        return {self.coding.levels.values[arm]: arm for arm in self.shown_order}


def _natural_order(coding: Treatment, column: pd.Series) -> list[int]:
    """The arms in the order of their categories, codes or numbers, or else of the alphabet."""
    levels, arms = coding.levels, range(len(coding.levels))
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = levels.codes(column.cat.categories.to_series()).tolist()
        return list(dict.fromkeys([*(arm for arm in declared if arm >= 0), *arms]))
    if is_quantity(column):
        return pd.Series(levels.values).argsort().tolist()
    codes = [value.code for value in levels.values if isinstance(value, Labelled)]
    return np.argsort(codes if len(codes) == len(levels) else levels.keys).tolist()


def _control_arm(coding: Treatment, control: Hashable, order: list[int]) -> int:
    """The arm that was named, or that its label marks as the control, or else the first."""
    levels = coding.levels
    if control is not None:
        return levels.find(control, coding.column, "control")
    marked = [arm for arm in order if CONTROL_LABEL.fullmatch(levels.keys[arm])]
    if len(marked) > 1:
        raise DataError(
            f"The treatment {coding.column!r} has the levels {coding.census}. Say which is the "
            f"control with {option('control')}."
        )
    return marked[0] if marked else order[0]


def _means(functional: EveryArm, scores: Scores) -> Influence:
    """Repeats are combined by their mean, so that each effect is the difference of two means."""
    means = [scores.arm_mean(STAGE, arm).by_mean() for arm in functional.shown_order]
    return Influence.join(means).labelled(functional.arm_codes, str(functional.treatment))


def _combine(functional: EveryArm, scores: Scores) -> Answer:
    means, axis = _means(functional, scores), str(functional.treatment)
    labels, each = means.labels, np.eye(len(means))
    effects = means.linear(each[1:] - each[0]).labelled(labels[1:], axis)
    if scores.groups is not None:
        return Answer(effects)
    earlier, later = np.triu_indices(len(means), 1)
    pairs = [(labels[a], labels[b]) for a, b in zip(later, earlier, strict=True)]
    pairwise = means.linear(each[later] - each[earlier]).labelled(pairs, axis, "against")
    return Answer(effects, {"means": means, "pairwise": pairwise})


def _each_beside_control(functional: EveryArm, scores: Scores) -> list[Influence]:
    means = _means(functional, scores)
    others = means.take(np.arange(1, len(means)))
    return [others, means.take([0] * len(others)).labelled(others.labels, *means.axis)]


def _against_control(arm: int, control: int, every_arm: Predictions) -> Predictions:
    """The predictions of the ATE of one arm against the control, over all the rows."""
    problem = every_arm.problem
    signs = np.zeros(len(problem.arms))
    signs[[arm, control]] = 1.0, -1.0
    arms = tuple(
        replace(each, sign=sign) if sign else replace(each, sign=0.0, floor=0.0, known=0.0)
        for each, sign in zip(problem.arms, signs, strict=True)
    )
    terms = tuple(
        replace(problem.terms[a], coef=signs[a] * problem.terms[a].coef) for a in (arm, control)
    )
    points = [0, 1 + arm, 1 + control]
    return replace(
        every_arm.with_additions_times(signs[problem.arm]),
        problem=replace(problem, arms=arms, terms=terms),
        gamma=every_arm.gamma[points],
        alpha=(signs[problem.point_arms] * every_arm.alpha)[points],
        unlimited_alpha=(signs[problem.point_arms] * every_arm.without_cap().alpha)[points],
    )


def _row_effects(pairs: Pairs, scores: Scores) -> list[RowEffects]:
    repeats = [each[STAGE] for each in scores.repeats()]
    return [row_effects_from([_against_control(*pair, each) for each in repeats]) for pair in pairs]


def _variance_scores(pair: tuple[int, int], every_arm: Predictions) -> RowScores:
    return variance_scores(_against_control(*pair, every_arm))


def _bias_scales(pairs: Pairs, scores: Scores) -> list[Influence]:
    return [scores.of_rows(STAGE, partial(_variance_scores, pair)) for pair in pairs]


def _capabilities(functional: EveryArm, stage: Stage) -> Capabilities:
    """Each arm's effect is an ATE against the control, and gives all that an ATE does."""
    control, *others = functional.shown_order
    pairs = tuple((arm, control) for arm in others)
    arms = Arms(partial(_each_beside_control, functional), STAGE, pairs, has_binary_outcome(stage))
    return Capabilities(arms, partial(_row_effects, pairs), partial(_bias_scales, pairs))


@dataclass(frozen=True)
class MultiArm(OfTreatment[MultiArmResult]):
    """The average effect of each arm of a treatment against the control, from one fit.

    Each arm is weighted to resemble the whole table, so all the comparisons are about the same
    people. The result has simultaneous confidence intervals, each arm's mean, every pair's
    difference, a CATE for each arm, and a policy that picks the best arm.

    Parameters
    ----------
    treatment : column name
        The column that holds each row's arm. It may have up to 20 labels.
    control : label, optional
        The arm that the others are compared with. By default it is the one labelled 0, "control",
        "placebo", "no email" or the like, or else the first in order. The summary names it.

    References
    ----------
    Cattaneo (2010). Efficient semiparametric estimation of multi-valued treatment effects under
    ignorability. Journal of Econometrics 155.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"x": rng.normal(size=3000), "dose": rng.choice([0, 1, 2], 3000)})
    >>> table["y"] = table.x + table.dose**2 + 0.3 * rng.normal(size=3000)
    >>> result = dd.estimate(
    ...     table, dd.MultiArm("dose"), outcome="y", riesz="linear", regressor="linear"
    ... )
    >>> result.table().estimate.round(1).to_dict()
    {1: 1.0, 2: 4.0}
    >>> round(result.pairwise[2, 1].estimate, 1)
    3.0
    """

    result_class = MultiArmResult
    takes_fixed_effects = True
    is_for_mean_effects = True
    control: Hashable = None

    def _guessed_control_notices(
        self, study: Study, coding: Treatment, control: int
    ) -> list[DataWarning]:
        """The lowest number is a natural control. The first word in the alphabet is not."""
        column, levels = study.head[coding.column], coding.levels
        is_ordered = is_quantity(column) or isinstance(column.dtype, pd.CategoricalDtype)
        if self.control is not None or is_ordered or CONTROL_LABEL.fullmatch(levels.keys[control]):
            return []
        return [
            DataWarning(
                f"No label of {coding.column!r} marks a control, so the arms are compared with "
                f"the first, {levels.labels[control]!r}. Name another with {option('control')}.",
                code="label-assumed",
            )
        ]

    def bind(self, study: Study) -> Query:
        """Pose one stage, whose functional has a term for every arm.

        Parameters
        ----------
        study : Study
            The table, with its roles assigned.

        Returns
        -------
        Query
            The stage, and the map from its scores to the effects.
        """
        coding = study.levels("treatment")
        order = _natural_order(coding, study.head[coding.column])
        control = _control_arm(coding, self.control, order)
        study.notices.extend(self._guessed_control_notices(study, coding, control))
        others = [arm for arm in order if arm != control]
        functional = EveryArm.of(coding, dict.fromkeys(order, 1.0), treated=others[0])
        functional = replace(functional, shown_order=(control, *others))
        stage = study.stage(STAGE, functional)
        control_label = coding.levels.labels[control]
        description = Description(
            "average effect of each arm",
            f"average effect on {study.outcome_text(stage)} of each arm of {coding.column}, "
            f"against {control_label}",
            details={"control": control_label},
            method=METHOD,
        )
        combine = partial(_combine, functional)
        return Query((stage,), description, combine, declares=_capabilities(functional, stage))
