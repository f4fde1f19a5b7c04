"""Difference in differences from a fresh sample in each of two periods."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from directdml.arrays.problem import Arm, Array, Problem, Term
from directdml.errors import DataError
from directdml.estimands.panels.covariates import with_default_covariates
from directdml.results.result import Result
from directdml.spelling import call, option
from directdml.study.capabilities import of_effect_on_one_arm
from directdml.study.estimand import PARALLEL_TRENDS, Description, Estimand, Query
from directdml.study.functional import LinearFunctional, constant
from directdml.study.study import Study
from directdml.study.treatments import Treatment
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder
from directdml.tables.periods import Periods

LABELS = ("control, before", "control, after", "treated, before", "treated, after")
SIGNS = (1.0, -1.0, -1.0, 1.0)
TREATED_AFTER = 3


def four_arms(share: float) -> tuple[Arm, ...]:
    """`share` is that of the treated group's rows in the later period, whose α is known."""
    return tuple(
        Arm(label, sign, known=1 / share if a == TREATED_AFTER else None)
        for a, (label, sign) in enumerate(zip(LABELS, SIGNS, strict=True))
    )


def with_four_terms(rows: Problem, share: float) -> Problem:
    """The difference in differences of γ, averaged over the treated group's later rows."""
    population = (rows.arm == TREATED_AFTER) / share
    terms = (Term(sign * population, constant(a, len(rows))) for a, sign in enumerate(SIGNS))
    return replace(rows, terms=tuple(terms), population=population)


@dataclass(frozen=True, kw_only=True)
class FourArms(LinearFunctional):
    """`later` is the code of the later period, and `share` is as for `four_arms`."""

    group: Treatment
    period: Treatment
    later: int
    share: float = 1.0

    def arm_of(self, frame: pd.DataFrame) -> Array:
        treated = self.group.codes(frame) == self.group.yes()
        return np.asarray(2 * treated + (self.period.codes(frame) == self.later))

    def weight_by_arm(self, chunk: Chunk) -> Array:
        return np.bincount(self.arm_of(chunk.frame), chunk.weights, 4)

    def with_terms(self, rows: Problem, chunk: Chunk, encoder: Encoder) -> Problem:
        return with_four_terms(rows, self.share)


def _later(period: Treatment, dtype: object) -> int:
    """The code of the later of two periods."""
    if len(period.levels) != 2:
        raise DataError(
            f"The period {period.column!r} has the levels {period.census}. Keep two, or use "
            f"{call('StaggeredDiD')} with {option('unit', None)}."
        )
    labels = pd.Series(period.levels.values, name=period.column, dtype=object)
    if getattr(dtype, "ordered", False):
        labels = labels.astype(dtype)
    periods = Periods.read(labels, "period")
    if len(periods) < 2:
        raise DataError(f"The period {period.column!r} has one period, written as {period.census}.")
    return int(periods.codes.argmax())


@dataclass(frozen=True)
class CrossSectionDiD(Estimand[Result]):
    """Difference in differences from repeated cross-sections, with two groups and two periods.

    This is the average effect on the treated group in the later period. It assumes that, given
    the covariates, the two groups' mean outcomes would have changed alike without the treatment.
    The covariates' distribution may change between the periods.

    Parameters
    ----------
    group : column name
        It is 1 in the group that is treated in the end, and 0 in the other.
    period : column name
        It has two values: numbers, dates, labels such as 2019Q4, "pre" and "post", or an ordered
        category.

    References
    ----------
    Sant'Anna and Xu (2023), "Difference-in-differences with compositional changes".

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame(rng.integers(0, 2, (2000, 2)), columns=["group", "wave"])
    >>> table["y"] = table.wave + 2 * table.group * table.wave + rng.normal(size=2000)
    >>> round(dd.estimate(table, dd.CrossSectionDiD("group", "wave"), outcome="y").estimate)
    2
    """

    result_class = Result
    group: Hashable
    period: Hashable

    def roles(self) -> dict[str, object]:
        return {"group": self.group, "period": self.period}

    def bind(self, study: Study) -> Query:
        group, period, head = study.levels("group"), study.levels("period"), study.head
        coded = FourArms(
            group=group, period=period, later=_later(period, head[period.column].dtype)
        )
        weights = study.chunks.total(coded.weight_by_arm)
        if not weights.all():
            raise DataError(
                f"No rows are {LABELS[weights.argmin()]!r}. Each value of {group.column!r} must "
                f"occur in each period of {period.column!r}."
            )
        share = weights[TREATED_AFTER] / weights.sum()
        is_control = group.levels.codes(head[group.column]) == 1 - group.yes()
        when = period.levels.codes(head[period.column])
        study = with_default_covariates(study, head, is_control, when)
        stage = study.stage("effect", replace(coded, arms=four_arms(share), share=share))
        later = period.levels.labels[coded.later]
        description = Description(
            "difference-in-differences effect on the treated",
            f"difference-in-differences effect on {study.outcome_text(stage)} in the treated group "
            f"of {group.column}, when {period.column} = {later}",
            PARALLEL_TRENDS,
            details={"treatment": group.column, "period": period.column, "later": later},
            method=(
                "We compared the change in the treated group's mean outcome between two "
                "cross-sections with that of the controls, assuming parallel trends given the "
                "covariates. All four samples were reweighted to the treated group in the later "
                "period, so their composition may change (Sant'Anna and Xu, 2023)."
            ),
        )
        declares = of_effect_on_one_arm(stage, TREATED_AFTER, LABELS.index("control, after"))
        return Query((stage,), description, declares=declares)
