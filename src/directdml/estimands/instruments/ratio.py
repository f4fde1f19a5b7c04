"""An instrument's effect on the outcome over its effect on the treatment."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from directdml.errors import Caution, DataError, EstimationWarning, listing
from directdml.inference.influence import Influence, combine
from directdml.spelling import call
from directdml.study.estimand import Answer

WEAK = 16.4
"""Stock and Yogo's first-stage F, below which a 5% test may reject over 10% of the time."""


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
    reduced: Influence, first: Influence, instruments: Sequence[Hashable], width: int = 1
) -> Answer:
    """The ratio, with its two parts and a caution if the first stage is weak.

    `width` counts the columns that were combined into one instrument. As usual, the first-stage F
    is the Wald statistic for each of them. A combination that predicts the treatment the wrong way
    round has no strength at all.
    """
    strength = (first.estimate[0] / max(first.std_error[0], 1e-100)) ** 2 / width
    if width > 1 and first.estimate[0] < 0:
        strength = 0.0
    cautions: list[Caution] = []
    if strength < WEAK:
        cautions.append(
            EstimationWarning(
                f"{_subject(instruments)} weak: the first-stage F is {strength:.1f}. The usual "
                f"confidence interval may mislead, so report {call('robust_conf_int')}.",
                code="weak-instrument",
            )
        )
    is_perfect = strength > 1e9
    return Answer(
        combine(np.divide, reduced, first),
        parts={"first_stage": first, "reduced_form": reduced},
        quotient=(reduced, first),
        notes={"instrument_columns": width},
        facts=(("First-stage F", "infinite" if is_perfect else f"{strength:,.1f}"),),
        cautions=tuple(cautions),
    )
