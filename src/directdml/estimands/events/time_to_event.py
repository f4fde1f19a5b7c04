"""What `Survival` and `CumulativeIncidence` share: from a table and its endings to the stages."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from directdml.arrays.problem import Array
from directdml.compute.memory import require_memory
from directdml.errors import DataError, count
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.events.curves import PEOPLE, Curves
from directdml.estimands.events.follow_up import (
    CENSORED,
    COMPETING,
    EVENT,
    FollowUp,
    read_times,
    times_within_follow_up,
    usual_times,
)
from directdml.estimands.events.life_table import LifeTable
from directdml.estimands.events.time_grids import interval_ends
from directdml.estimands.grids import as_points
from directdml.estimands.long_signs import split_follow_up_notices
from directdml.spelling import option
from directdml.study.estimand import UNCONFOUNDED, Description, Query
from directdml.study.study import Study
from directdml.tables.columns import is_missing
from directdml.tables.labels import as_typed

MOST_TIMES = 1000
"""The covariance of all the reported times is stored, and it grows as their square."""
VALUES_PER_SCORE = 20
"""About how many numbers are held at once for each person and reported time."""
ASSUMPTIONS = (
    *UNCONFOUNDED,
    "Independent censoring: given the treatment and the covariates, censoring says nothing about "
    "when the event would come.",
)


def checked_times(at: float | Iterable[float] | None) -> tuple[float, ...] | None:
    """The option `at` as sorted numbers."""
    if at is None:
        return None
    times = tuple(np.unique(as_typed(np.array(as_points(at, "at")))).tolist())
    if times[0] < 0:
        raise DataError(f"Times cannot be negative, but at holds {times[0]:g}.")
    if len(times) > MOST_TIMES:
        raise DataError(
            f"at holds {len(times):,} times, and the limit is {MOST_TIMES:,}. Ask for fewer: the "
            "plot shows the whole curve whatever at is."
        )
    return times


def _endings_in_words(
    compared: FollowUp, details: Mapping[str, Any], counted: str
) -> list[tuple[str, str]]:
    """The lines of the summary that say how follow-up ended in the two arms."""
    n_censored, n_events, n_competing = np.bincount(compared.ending, minlength=3).tolist()
    column = details["event_column"]

    def how_many(n: int) -> str:
        return f"{n:,} people" if counted == "people" and n != 1 else count(n, "row")

    events = f"{column} = {details['event_label']} in {how_many(n_events)}"
    facts = [("Events", f"{events}; {n_censored:,} censored")]
    if "competing" in details:
        competing = f"{column} = {', '.join(details['competing'])} in {how_many(n_competing)}"
        facts.append(("Competing", competing if n_competing else "none"))
    return facts


def _refuse_blanks_for_censoring(study: Study, ending: Array) -> None:
    """Registries leave the event blank for the living. Without them, only the dead would remain."""
    if study.missing == "drop" or np.any(ending == CENSORED):
        return
    given, column = study.given.gather("A time to an event")[0].frame, study.columns["event"]
    is_blank = is_missing(given[column], study.role_labels["event"].missing)
    if n_blank := int(np.sum(is_blank & ~is_missing(given[study.columns["outcome"]]))):
        raise DataError(
            f"The event column {column!r} is blank in {count(n_blank, 'row')} with a time, and "
            "marks nobody as censored. If a blank means no event, fill it with the label for "
            f"that, such as 0. To leave those rows out, use {option('missing', 'drop')}."
        )


def query_curves(
    study: Study,
    contrast: Contrast,
    ending: Array,
    at: float | Iterable[float] | None,
    description: Description,
    as_survival: bool,
) -> Query:
    """`ending` says for each row whether it was censored, had the event, or a competing one."""
    _refuse_blanks_for_censoring(study, ending)
    base = study.stage(PEOPLE, contrast, outcome=None)
    people = base.rows.gather("A time to an event")
    time = read_times(study.chunk("A time to an event").frame[study.columns["outcome"]])
    study.notices.extend(split_follow_up_notices(study, time, ending != CENSORED))
    roles = {"treated": contrast.treated, "control": contrast.control}
    arms = {code: FollowUp.of(people, time, ending, people.arm == code) for code in roles.values()}
    compared = FollowUp.of(people, time, ending, np.isin(people.arm, list(arms)))
    if not np.any(compared.ending == EVENT):
        raise DataError(
            f"The event column {study.columns['event']!r} records no event in the arms compared."
        )
    times = checked_times(at) or usual_times(list(arms.values()))
    times, notices = times_within_follow_up(times, list(arms.values()), study.columns["outcome"])
    study.notices.extend(notices)
    require_memory(
        VALUES_PER_SCORE * len(people) * len(times), f"{len(times)} times", "Ask for fewer times."
    )
    competes = np.any((compared.ending == COMPETING) & (compared.time <= times[-1]))
    causes = (EVENT, COMPETING) if competes else (EVENT,)
    table = LifeTable(people, arms, interval_ends(compared, times[-1]), causes)
    adjusted = bool(base.covariates)
    censoring = table.censoring_rows() if adjusted else None
    curves = Curves(table, censoring, roles, times, adjusted, as_survival)
    caused = {"outcome": time, "event": 1.0 * (ending == EVENT)}
    details = {
        **contrast.details,
        "event_column": study.columns["event"],
        "at": times,
        **description.details,
    }
    facts = tuple(_endings_in_words(compared, details, study.flow.counted))
    if n_others := len(people) - len(compared.rows):
        others = f"{n_others:,} are in neither arm, and count only as part of the population"
        facts += (("Other arms", others),)
    return Query(
        curves.stages(base),
        replace(description, assumptions=ASSUMPTIONS, details=details, facts=facts, curve=True),
        curves.combine,
        ("one-step",),
        declares=curves.capabilities(),
        also_caused=tuple((role, replace(people, y=y)) for role, y in caused.items()),
    )
