"""Every arm of a treatment from one fit."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from directdml.errors import DataError, DataWarning
from directdml.estimands.discrete.arms import ArmMeans
from directdml.inference.influence import Influence, combine
from directdml.inference.scores import Scores
from directdml.results.multi_arm import MultiArmResult
from directdml.spelling import option
from directdml.study.estimand import Answer, Description, OfTreatment, Query
from directdml.study.study import Study
from directdml.study.treatments import Treatment
from directdml.tables.columns import is_quantity
from directdml.tables.text import Labelled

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


def _combine(functional: EveryArm, scores: Scores) -> Answer:
    """Repeats are combined by their mean, so that each effect is the difference of two means."""
    means = {
        label: scores.arm_mean(STAGE, arm).by_mean() for label, arm in functional.arm_codes.items()
    }
    (control, *others), axis = means, str(functional.treatment)

    def differences(pairs: list[tuple[Hashable, Hashable]]) -> Influence:
        return Influence.join([combine(np.subtract, means[a], means[b]) for a, b in pairs])

    effects = differences([(arm, control) for arm in others])
    if scores.groups is not None:
        return Answer(effects)
    pairs = [(later, earlier) for earlier, later in combinations(means, 2)]
    parts = {
        "means": Influence.join(list(means.values())).labelled(means, axis),
        "pairwise": differences(pairs).labelled(pairs, axis, "against"),
    }
    return Answer(effects.labelled(others, axis), parts)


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
        return Query((stage,), description, partial(_combine, functional))
