"""The signs that a table has several rows for each person, when `id` was not given."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import Caution, DataWarning
from directdml.spelling import option
from directdml.study.study import Study
from directdml.tables.text import canonical

COINCIDENCE = 1e-6
"""A pattern must be less likely than this among separate people, as many columns are tried."""
FEWEST_PEOPLE = 10
MOST_COLUMNS = 50
"""Besides the columns with a name like an id's, so many of the first are tried."""
NEARLY_ALL = 0.9
_ID_NAME = re.compile(
    r"(.*[ _.-])?(p?id|idcode|(person|patient|subject|subj|user)(id)?)|id[ _.-].*"
)
_TIME_NAME = re.compile(r"(.*[ _.-])?(t|time|period|year|quarter|month|week|day|wave|visit|date)")


def _possible_ids(study: Study, taken: Collection[Hashable]) -> Iterator[tuple[Hashable, Array]]:
    """The columns whose labels repeat, with each row's code. The likeliest come first."""
    frame = study.chunk("A table that may be long").frame
    columns = {name: frame[name] for name in frame if name not in taken}
    columns |= {n: frame.index.get_level_values(n) for n in frame.index.names if n is not None}
    likely = [name for name in columns if _ID_NAME.fullmatch(canonical(name))]
    likely += [name for name in columns if name == study.columns.get("cluster")]
    for name in dict.fromkeys([*likely, *list(columns)[:MOST_COLUMNS]]):
        values = np.asarray(columns[name][:64])
        if values.dtype.kind == "f" and np.any(values != np.round(values)):
            continue
        if not all(isinstance(value, Hashable) for value in values):
            continue
        codes, labels = pd.factorize(columns[name])
        if FEWEST_PEOPLE <= len(labels) < len(codes) and codes.min() >= 0:
            yield name, codes


def _possible_starts(frame: pd.DataFrame, time: Array) -> dict[Hashable, Array]:
    numbers = {name: frame[name] for name in frame if frame[name].dtype.kind in "iuf"}
    starts = {name: series.to_numpy(float, na_value=np.nan) for name, series in numbers.items()}
    return {
        name: start
        for name, start in starts.items()
        if np.mean(start < time) > NEARLY_ALL and np.isin(start[:1000], np.r_[0, time]).mean() > 0.5
    }


def _notice(id_column: Hashable, options: str) -> list[Caution]:
    notice = (
        f"The table looks long, with several rows for each {id_column!r}, but each row was taken "
        f"as a separate person. If it is long, the answer is wrong: give {options}."
    )
    return [DataWarning(notice, code="table-looks-long")]


def split_follow_up_notices(study: Study, time: Array, had_event: Array) -> list[Caution]:
    """People in a cluster have events in any order. One person's stretches follow each other."""
    frame = study.chunk("A time to an event").frame
    taken = [study.columns[role] for role in ("treatment", "event", "outcome")]
    starts = _possible_starts(frame.drop(columns=taken), time)
    for name, person in _possible_ids(study, taken):
        sizes = np.bincount(person)
        is_named_id = bool(_ID_NAME.fullmatch(canonical(name)))
        has_one_event_each = np.bincount(person, had_event).max() <= 1
        if not (starts or is_named_id or has_one_event_each):
            continue
        order = np.lexsort([time, person])
        follows = person[order[1:]] == person[order[:-1]]
        earlier, later = order[:-1][follows], order[1:][follows]
        if len(later) < FEWEST_PEOPLE:
            continue
        for start_name, start in starts.items():
            if np.isclose(start[later], time[earlier]).mean() > NEARLY_ALL and start_name != name:
                return _notice(name, f"{option('id', name)} and {option('start', start_name)}")
        is_tied = time[later] == time[earlier]
        # Among separate people, an event would be its group's last row once in the group's size.
        chance = np.exp(-np.log(sizes[person[had_event]]).sum())
        if not had_event[earlier].any() and not is_tied.any() and chance < COINCIDENCE:
            return _notice(name, str(option("id", name)))
        chance_of_a_tie = np.sum((np.unique(time, return_counts=True)[1] / len(time)) ** 2)
        if is_named_id and is_tied.all() and chance_of_a_tie ** len(later) < COINCIDENCE:
            notice = (
                f"The rows of each {name!r} repeat one follow-up time, but each was taken as a "
                "separate person. Keep each person's first row, or give each row the time at "
                f"which it ends and use {option('id', name)}."
            )
            return [DataWarning(notice, code="table-looks-long")]
    return []


def person_period_notices(study: Study) -> list[Caution]:
    """Each person is in the first period, and in none twice."""
    frame, taken = study.chunk("Regime").frame, [study.columns["treatment 1"]]
    times = {name: frame[name] for name in frame if name not in taken}
    times |= {n: frame.index.get_level_values(n) for n in frame.index.names if n is not None}
    periods = {
        n: pd.factorize(t)[0] for n, t in times.items() if _TIME_NAME.fullmatch(canonical(n))
    }
    for name, person in _possible_ids(study, taken) if periods else ():
        n_people = person.max() + 1
        for time_name, period in periods.items():
            is_unique = pd.Index(person * (period.max() + 2) + period).is_unique
            has_everyone = np.bincount(period + 1).max() > NEARLY_ALL * n_people
            if is_unique and has_everyone and len(person) >= n_people + FEWEST_PEOPLE:
                return _notice(name, f"{option('id', name)} and {option('time', time_name)}")
    return []
