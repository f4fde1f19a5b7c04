"""The signs that a wide table holds an event, such as death, which `events` does not name."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from directdml.arrays.problem import Array
from directdml.errors import DataError, DataWarning, count
from directdml.estimands.sequential.attendance import events_advice, is_blank
from directdml.study.study import Study
from directdml.tables.columns import factorize

COINCIDENCE = 1e-4
"""A pattern in the rows must be less likely than this to have come about by chance."""


def _all_show(marked: Array, patterns: list[Array]) -> bool:
    """Whether all the marked rows show one of the patterns, as so many would not by chance."""
    return any(
        rows[marked].all() and rows.mean() ** marked.sum() < COINCIDENCE for rows in patterns
    )


def _early_event_column(study: Study) -> Hashable | None:
    """A column with a value that settles a binary outcome, and also the last treatment.

    The rows of the dead look so, whether that treatment is blank, zero or carried forward.
    """
    frame, outcome = study.chunk("Regime").frame, study.columns["outcome"]
    treatments = [name for role, name in study.columns.items() if role.startswith("treatment ")]
    if len(treatments) < 2 or frame[outcome].nunique() != 2:
        return None
    before, last = (frame[name].to_numpy(object, na_value=np.nan) for name in treatments[-2:])
    untreatable = [is_blank(study, f"treatment {len(treatments)}"), last == 0, last == before]
    outcomes = [factorize(frame[outcome])[0] == code for code in (0, 1)]
    others: list[Hashable] = [name for name in frame if name not in (outcome, *treatments)]
    for column in others:
        try:
            codes, labels = factorize(frame[column])
        except DataError:
            continue  # A column of lists marks nothing.
        if len(labels) != 2:
            continue
        for marked in (codes == 0, codes == 1):
            if _all_show(marked, outcomes) and _all_show(marked, untreatable):
                return column
    return None


def unnamed_event_notices(study: Study, followed_to_the_end: Array) -> list[DataWarning]:
    """Without `events`, those who had the event are taken as lost, or as leaving the policy."""
    column = study.columns["outcome"]
    if n_unused := int(np.sum(~followed_to_the_end & ~is_blank(study, "outcome"))):
        cause = (
            f"The outcome {column!r} is recorded in {count(n_unused, 'row')} that had left "
            "follow-up. Those values were set aside, so the estimate is for a world in which "
            "nobody leaves."
        )
    elif (early := _early_event_column(study)) is not None:
        cause = (
            f"One value of {early!r} settles both the outcome {column!r} and the last treatment, "
            "as an event before that treatment would. The estimate does not allow for that."
        )
    else:
        return []
    return [DataWarning(f"{cause} {events_advice()}", code="events-not-named")]
