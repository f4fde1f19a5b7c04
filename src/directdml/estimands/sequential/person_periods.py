"""A table with a row for each person and period, widened into one with a row for each person."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.compute.memory import require_memory
from directdml.errors import Caution, DataError, DataWarning, listing
from directdml.estimands.long_tables import LongTable
from directdml.estimands.sequential.attendance import read_followed, reversed_flag_notices
from directdml.spelling import argument
from directdml.study.roles import as_names, default_covariates, names_in
from directdml.tables.columns import is_missing
from directdml.tables.events import EventCoding
from directdml.tables.frames import find_column
from directdml.tables.labels import Levels, matching_key, missing_spellings
from directdml.tables.periods import Periods


@dataclass(frozen=True)
class _PolicyInPeriod:
    """A policy that is written for the long table: its names mean this period's values."""

    policy: Callable[..., object]
    treatment: Hashable
    wide_names: Mapping[Hashable, Hashable]
    time: Hashable
    period: object

    def __call__(self, people: pd.DataFrame, column: Hashable) -> object:
        people = people.copy(deep=False)
        for name, wide_name in self.wide_names.items():
            people[name] = people[wide_name]
        people[self.time] = self.period
        return self.policy(people, self.treatment)


@dataclass(frozen=True)
class PersonPeriods:
    """Everyone is in the first period, and in each one after it until their last row.

    `labels` are the periods in order, and `rows` each person's row in each, or -1 after their last.
    """

    table: LongTable
    time: Hashable
    labels: list[Hashable]
    rows: Array

    @staticmethod
    def read(table: LongTable, time: Hashable) -> PersonPeriods:
        series = table.frame[time]
        if (blank := is_missing(series)[table.rows]).any():
            raise DataError(f"The time {time!r} is missing in a row of {table.who(blank)[1]}.")
        periods = Periods.read(series, "time")
        table, labels = table.in_order_of(periods.codes), periods.labels
        period = periods.codes[table.rows]
        expected = np.where(table.is_first, 0, np.roll(period, 1) + 1)
        faults = [
            (period < expected, "has two rows for {time} = {period}. Keep one."),
            (
                table.is_first & (period > 0),
                "begins at {time} = {period}, and not at {expected}. Late entry is not allowed "
                "for. Number the periods from each person's first, or leave these people out.",
            ),
            (
                period > expected,
                "has a gap: there is no row for {time} = {expected}, but one for {period}. Fill "
                "it, or drop the rows after it.",
            ),
        ]
        for marked, fault in faults:
            if marked.any():
                row, person = table.who(marked)
                due = labels[min(expected[row], len(labels) - 1)]
                fault = fault.format(time=time, period=labels[period[row]], expected=due)
                raise DataError(f"The follow-up of {person} {fault}")
        n_cells = len(table.ids) * len(labels) * table.frame.shape[1]
        require_memory(n_cells, f"{len(labels):,} periods", "Use fewer and longer periods.")
        rows = np.full((len(labels), len(table.ids)), -1)
        rows[period, table.person] = np.arange(len(period))
        return PersonPeriods(table, time, labels, rows)

    def names(self, column: Hashable) -> list[Hashable]:
        return [f"{column}[{label}]" for label in self.labels]

    def final_outcome(self) -> pd.Series:
        """The outcome in the last period, or the person's own if it never changes."""
        table, column = self.table, self.table.roles["outcome"]
        codes = table.codes(column)
        if not table.changes(codes).any():
            return table.cells(column, table.first_filled(codes))
        earlier = codes[~table.is_last & (codes >= 0)]
        if len(np.unique(earlier)) == 1:
            # It changes only in last rows, as a death would. The regime gives notice of that.
            return table.cells(column, np.flatnonzero(table.is_last))
        return table.cells(column, self.rows[-1])

    def followed(self, is_treated: Array, flags: Array | None) -> Array:
        """For each period and person, 1 if follow-up went on after it, or NaN if that is blank.

        `is_treated` marks the rows of the user's table that say which treatment was given.
        `flags` are those rows' own word on follow-up, if the table has a column for it.
        """
        table, has_row = self.table, self.rows >= 0
        goes_on = np.ones(self.rows.shape, bool)
        goes_on[:-1] = (has_row & is_treated[table.rows[self.rows]])[1:]
        if flags is None:
            return np.asarray(1.0 * goes_on)
        return np.where(goes_on & has_row, flags[table.rows[self.rows]], 0.0)

    def by_period(self, policy: object, treatment: Hashable) -> list[object]:
        if isinstance(policy, list | tuple | np.ndarray):
            if len(policy) != len(self.labels):
                raise DataError(
                    f"The policy has {len(policy)} levels, and {self.time!r} has "
                    f"{len(self.labels)} periods."
                )
            return list(policy)
        if not isinstance(policy, Mapping | pd.Series):
            return [policy] * len(self.labels)
        by_key = {matching_key(label): entry for label, entry in policy.items()}
        if list(by_key) == [matching_key(treatment)]:
            return self.by_period(by_key[matching_key(treatment)], treatment)
        keys = [matching_key(label) for label in self.labels]
        if set(by_key) != set(keys):
            raise DataError(
                f"The policy needs an entry for each of the periods {listing(self.labels, 12)} "
                f"and no other, but has {listing(policy.keys(), 12) or 'none'}."
            )
        return [by_key[key] for key in keys]

    def in_each_period(
        self,
        policies: Sequence[object],
        treatment: Hashable,
        wide_names: Mapping[Hashable, Sequence[Hashable]],
    ) -> list[object]:
        """The same policies, with each function given its own period of the widened columns."""
        table, adapted = self.table, []
        for t, entry in enumerate(policies):
            if callable(entry):
                period = table.frame[self.time].iloc[table.rows[self.rows[t].max()]]
                names = {column: by_period[t] for column, by_period in wide_names.items()}
                entry = _PolicyInPeriod(entry, treatment, names, self.time, period)
            adapted.append(entry)
        return adapted


@dataclass(frozen=True)
class LongColumns:
    """The columns of a `Regime` in a long table. `events` and `observed` may be None."""

    treatment: Hashable
    events: Hashable
    observed: Hashable
    time_varying: list[Hashable]
    time: Hashable

    @staticmethod
    def of(single: Mapping[str, object], time_varying: object, time: Hashable) -> LongColumns:
        """`single` has the arguments `treatments`, `events` and `observed`, in that order."""
        columns: list[Hashable] = []
        for name, given in single.items():
            names = [None] if given is None else as_names(given, name)
            if len(names) != 1 or isinstance(given, Mapping):
                raise DataError(f"In a long table, {argument(name)} is one column, not {given!r}.")
            columns += names
        varying: list[Any] = [] if time_varying is None else as_names(time_varying, "time_varying")
        if len(varying) == 1 and isinstance(varying[0], list):
            varying = varying[0]
        if isinstance(time_varying, Mapping) or any(isinstance(name, list) for name in varying):
            raise DataError(
                f"In a long table, {argument('time_varying')} is a flat list of columns, not "
                f"{time_varying!r}."
            )
        return LongColumns(columns[0], columns[1], columns[2], varying, time)

    @property
    def names(self) -> list[Hashable]:
        return [self.treatment, self.events, self.observed, self.time, *self.time_varying]

    def as_in(self, table: LongTable) -> LongColumns:
        """The same columns as the table spells them, each with a role of its own."""
        outcome = table.roles["outcome"]
        if self.events is not None:
            events = find_column(table.frame.columns, self.events, "event")
            if events != outcome:
                raise DataError(
                    f"The events are in {events!r}, and the outcome is {outcome!r}. They must be "
                    "the same column."
                )
        wanted = {"treatment": self.treatment, "time": self.time}
        wanted |= {} if self.observed is None else {"follow-up": self.observed}
        wanted |= {f"time-varying covariate {k}": c for k, c in enumerate(self.time_varying, 1)}
        # A time-varying covariate may be listed among the covariates too, to no further effect.
        treatment, time, *rest = replace(table, covariates=None).columns_for(wanted)
        table.columns_for({"treatment": treatment, "time": time})
        observed = None if self.observed is None else rest.pop(0)
        return LongColumns(
            treatment, None if self.events is None else outcome, observed, rest, time
        )


@dataclass(frozen=True)
class Widened:
    """A row for each person, with the `arguments` of the `Regime` that suits it.

    `n_lost` counts those who had no event, and whose rows end before the last of the `periods`.
    """

    people: pd.DataFrame
    arguments: dict[str, Any]
    covariates: list[Hashable]
    periods: list[Hashable]
    n_lost: int
    notices: tuple[Caution, ...]


def _baseline_covariates(
    table: LongTable, baseline: pd.DataFrame, time_varying: Sequence[Hashable]
) -> tuple[list[Hashable], list[Caution]]:
    """They are chosen before the table is widened, so that no later value can be among them."""
    if table.covariates is not None:
        return [column for column in table.covariates if column not in time_varying], []
    taken = {str(k): name for k, name in enumerate([*names_in(table.roles), *time_varying])}
    return default_covariates(baseline, len(baseline), None, taken, ())


def _untreated_notices(table: LongTable, treatment: Hashable, is_treated: Array) -> list[Caution]:
    """A blank treatment in a first row leaves the person out, which the study itself reports."""
    is_blank = ~is_treated[table.rows] & ~table.is_first
    if not is_blank.any():
        return []
    notice = (
        f"The treatment {treatment!r} is blank in a row of {table.who(is_blank)[1]}, which was "
        "taken as the end of follow-up."
    )
    return [DataWarning(notice, code="loss-to-follow-up")]


def _had_event(table: LongTable, columns: LongColumns, label: Hashable) -> Array:
    """Which rows of the user's table record the event."""
    if columns.events is None:
        return np.zeros(len(table.frame), bool)
    series = table.frame[columns.events]
    coding = EventCoding.read([series], label, missing_spellings([series], [label]))
    return np.asarray(coding(series) == 1)


def _refuse_final_status(table: LongTable, column: Hashable, treated_after_event: Array) -> None:
    """A person's final status on each of their rows would put every event in the first period."""
    goes_on = treated_after_event[table.rows] & ~table.is_first
    if goes_on.any() and not table.changes(table.codes(column)).any():
        raise DataError(
            f"The event column {column!r} records the event on every row of "
            f"{table.who(goes_on)[1]}. Record it only from the period in which it happened."
        )


def widen(table: LongTable, columns: LongColumns, policy: object, event: Hashable) -> Widened:
    """Each period's values get a column of their own, such as dose[2]."""
    columns, outcome = columns.as_in(table), table.roles["outcome"]
    grid = PersonPeriods.read(table, columns.time)
    table, treatment, periods = grid.table, columns.treatment, range(len(grid.labels))
    baseline, changing = table.baseline((treatment, outcome, columns.observed, columns.time))
    covariates, notices = _baseline_covariates(table, baseline, columns.time_varying)
    advice = f"To adjust for their later values, list them in {argument('time_varying')}."
    notices += table.baseline_notices([c for c in changing if c in covariates], advice)

    policies, given = grid.by_period(policy, treatment), table.frame[treatment]
    is_treated = ~is_missing(given, missing_spellings([given], policies))
    had_event = _had_event(table, columns, event)
    _refuse_final_status(table, outcome, had_event & is_treated)
    notices += _untreated_notices(table, treatment, is_treated | had_event)

    # A function may read any column, and must then get the period's own values.
    readable = changing if any(map(callable, policies)) else []
    names = {name: grid.names(name) for name in (treatment, *columns.time_varying, *readable)}
    if columns.events is not None:
        names[outcome] = [*grid.names(outcome)[:-1], outcome]
    wide = {names[name][t]: table.cells(name, grid.rows[t]) for name in names for t in periods}
    if columns.events is None:
        wide[outcome] = grid.final_outcome()
    flags = None
    if columns.observed is not None:
        series = table.frame[columns.observed]
        flags = read_followed(series, Levels.of_columns([series], missing_spellings([series])))
        notices += reversed_flag_notices(series, flags)
    observed = [f"(followed after {columns.time} = {label})" for label in grid.labels]
    followed = pd.DataFrame(grid.followed(is_treated, flags).T, table.ids, observed)
    arguments = {
        "treatments": names[treatment],
        "policy": grid.in_each_period(policies, treatment, names),
        "time_varying": [[names[name][t] for name in columns.time_varying] for t in periods],
        "observed": observed,
        "events": names.get(outcome),
    }
    people = pd.concat([baseline, pd.DataFrame(wide), followed], axis=1)
    is_lost = (grid.rows[-1] < 0) & (np.bincount(table.person, had_event[table.rows]) == 0)
    return Widened(people, arguments, covariates, grid.labels, int(is_lost.sum()), tuple(notices))
