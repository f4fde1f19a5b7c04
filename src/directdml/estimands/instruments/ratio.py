"""An instrument's effect on the outcome over its effect on the treatment."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from directdml.errors import Caution, DataError, EstimationWarning, listing
from directdml.inference.influence import Influence, combine
from directdml.spelling import call
from directdml.study.estimand import Answer

STOCK_YOGO = (16.38, 19.93, 22.30, 24.58)
"""For one to four instruments, the first-stage F below which a 5% test from two-stage least squares
may reject over 10% of the time (Stock and Yogo, 2005, table 5.2)."""
FOR_EACH_FURTHER = 2.36
"""From there the table rises by about this much for each instrument, to 86 for thirty."""
WEAK = STOCK_YOGO[0]
MIKUSHEVA_SUN = 4.14
"""A jackknife estimator with K instruments needs (F − 1)·√(K/2) above this, for the same error
(Mikusheva and Sun, 2022)."""


def _least_for_least_squares(width: int) -> float:
    tabled = min(width, len(STOCK_YOGO))
    return STOCK_YOGO[tabled - 1] + FOR_EACH_FURTHER * (width - tabled)


@dataclass(frozen=True)
class Strength:
    """The first-stage F of `width` columns, and the least at which the usual interval holds."""

    statistic: float
    least: float
    width: int

    @staticmethod
    def of(first: Influence, width: int = 1, is_split: bool = True) -> Strength:
        """As usual, F is the Wald statistic for each column that went into the one instrument.

        A combination that predicts the treatment the wrong way round has no strength at all. One
        that was learnt on other folds has not seen its own rows, so their number adds no bias.
        """
        statistic = float(first.estimate[0] / max(first.std_error[0], 1e-100)) ** 2 / width
        if width > 1 and first.estimate[0] < 0:
            statistic = 0.0
        return Strength(statistic, WEAK if is_split else _least_for_least_squares(width), width)

    @staticmethod
    def of_judges(statistic: float, width: int, is_split: bool) -> Strength:
        """With splitting, their instrument is a jackknife. A few need what one instrument does."""
        for_jackknife = max(1 + MIKUSHEVA_SUN * np.sqrt(2 / width), WEAK / width)
        least = for_jackknife if is_split else _least_for_least_squares(width)
        return Strength(statistic, float(least), width)


def _subject(instruments: Sequence[Hashable]) -> str:
    if len(instruments) == 1:
        return f"The instrument {listing(instruments)} is"
    return f"The instruments {listing(instruments)} are"


def unrelated(instruments: Sequence[Hashable]) -> DataError:
    """The refusal of a first stage that is zero to rounding."""
    return DataError(
        f"{_subject(instruments)} unrelated to the treatment: the first stage is exactly zero, so "
        "no effect is identified."
    )


def instrumented(
    reduced: Influence, first: Influence, instruments: Sequence[Hashable], strength: Strength
) -> Answer:
    """The ratio, with its two parts and a caution if the first stage is weak."""
    cautions: list[Caution] = []
    if strength.statistic < strength.least:
        needed = f", where {strength.width:,} columns need {strength.least:.1f}"
        cautions.append(
            EstimationWarning(
                f"{_subject(instruments)} weak: the first-stage F is {strength.statistic:.1f}"
                f"{'' if strength.least == WEAK else needed}. The usual confidence interval may "
                f"mislead, so report {call('robust_conf_int')}.",
                code="weak-instrument",
            )
        )
    is_perfect = strength.statistic > 1e9
    return Answer(
        combine(np.divide, reduced, first),
        parts={"first_stage": first, "reduced_form": reduced},
        quotient=(reduced, first),
        notes={"instrument_columns": strength.width},
        facts=(("First-stage F", "infinite" if is_perfect else f"{strength.statistic:,.1f}"),),
        cautions=tuple(cautions),
    )
