"""Follow-up that is split into stretches, joined into one row for each person."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import Caution, DataError, DataWarning, count
from directdml.estimands.events.follow_up import CENSORED, COMPETING, read_times
from directdml.estimands.long_tables import LongTable
from directdml.spelling import call, option
from directdml.tables.labels import Levels, missing_spellings
from directdml.tables.text import show

ROUNDING = 1e-6
"""A stretch begins where the last one ended if they agree to this share, as singles would."""


@dataclass(frozen=True)
class Stretches:
    """The rows of a long table in order of time, with where each begins and ends.

    `start` is None if the table does not say. `ending` is how each ended, and a blank is no event.
    """

    table: LongTable
    event: Hashable
    start: Array | None
    stop: Array
    ending: Array

    @staticmethod
    def read(table: LongTable, event: Hashable, start: Hashable, ending: Array) -> Stretches:
        """`start` is a column or None. `ending` is given for the rows in the user's order."""
        stop = read_times(table.frame[table.roles["outcome"]])
        if start is None:
            table = table.in_order_of(stop)
            return Stretches(table, event, None, stop[table.rows], ending[table.rows])
        begins = read_times(table.frame[start])
        table = table.in_order_of(np.where(np.isnan(stop), begins, stop), begins)
        return Stretches(table, event, begins[table.rows], stop[table.rows], ending[table.rows])

    def _take(self, rows: Array) -> Stretches:
        start = None if self.start is None else self.start[rows]
        return Stretches(
            self.table.take(rows), self.event, start, self.stop[rows], self.ending[rows]
        )

    def _refuse_events_that_end_nothing(self) -> None:
        """Two codings would pass for an early event, and cut everyone's follow-up short."""
        table, codes = self.table, self.table.codes(self.event)
        goes_on = (self.ending != CENSORED) & ~table.is_last
        if not goes_on.any():
            return
        if (
            not table.changes(codes).any()
            and (codes[table.is_last][table.person[goes_on]] >= 0).all()
        ):
            raise DataError(
                f"The event column {self.event!r} records the event on every row of "
                f"{table.who(goes_on)[1]}. Record it only on the row in which it happened."
            )
        never_last = goes_on & (self.ending == COMPETING) & ~np.isin(codes, codes[table.is_last])
        if never_last.any():
            row, person = table.who(never_last)
            label = show(table.frame[self.event].iloc[table.rows[row]])
            raise DataError(
                f"Follow-up goes on after {self.event} = {label} for {person}. If that label means "
                f"no event, list it in {option('censored')}. If it is an event, drop the rows "
                "after it."
            )

    def until_first_event(self) -> tuple[Stretches, list[Caution]]:
        self._refuse_events_that_end_nothing()
        table, had_event = self.table, self.ending != CENSORED
        earlier_events = np.cumsum(had_event) - had_event
        is_later = earlier_events > earlier_events[table.is_first][table.person]
        if not is_later.any():
            return self, []
        notice = DataWarning(
            f"Follow-up ends at a person's first event, but goes on for {table.who(is_later)[1]}. "
            f"Left out {count(int(is_later.sum()), 'later row')}.",
            code="rows-after-event",
        )
        return self._take(~is_later), [notice]

    def require_unbroken(self) -> None:
        """Each person must be followed from time zero with no break, or the risk sets are wrong."""
        table, start, stop = self.table, self.start, self.stop
        last_stop = np.where(table.is_first, 0.0, np.roll(stop, 1))
        if start is None:
            if (repeated := ~table.is_first & (stop == last_stop)).any():
                row, person = table.who(repeated)
                raise DataError(
                    f"Two rows of {person} end at {stop[row]:g}. With {option('id')}, the outcome "
                    f"{table.roles['outcome']!r} must be where each row's stretch ends."
                )
            return
        slack = ROUNDING * last_stop
        faults = [
            (np.isnan(start) & ~np.isnan(stop), "has a row that ends at {stop:g} with no start."),
            (start > stop, "has a row that starts at {start:g}, after it ends at {stop:g}."),
            (
                table.is_first & (start > 0),
                "begins at {start:g}, and not at 0. Late entry is not allowed for. If times are "
                "ages or calendar times, subtract each person's first start.",
            ),
            (
                start > last_stop + slack,
                "has a gap from {last:g} to {start:g}, in which an event would not be seen. Fill "
                "it, or drop the rows after it.",
            ),
            (start < last_stop - slack, "has rows that overlap from {start:g} to {last:g}."),
        ]
        for marked, fault in faults:
            if marked.any():
                row, person = table.who(marked)
                times = {"start": start[row], "stop": stop[row], "last": last_stop[row]}
                raise DataError(f"The follow-up of {person} {fault.format(**times)}")

    def _treatment(self, column: Hashable, named: tuple[Hashable, ...]) -> pd.Series:
        table, series = self.table, self.table.frame[column]
        levels = Levels.of_columns([series], missing_spellings([series], named))
        codes = levels.codes(series)[table.rows]
        if (changes := table.changes(codes)).any():
            raise DataError(
                f"The treatment {column!r} changes during the follow-up of "
                f"{table.who(changes)[1]}. The curves compare treatments that are fixed at the "
                f"start. For one that changes, use {call('Regime')} with {option('id')} and "
                f"{option('time')}."
            )
        return table.cells(column, table.first_filled(codes))

    def joined(
        self, treatment: Hashable, named_arms: tuple[Hashable, ...], start: Hashable
    ) -> tuple[pd.DataFrame, list[Caution]]:
        """A row for each person. One who lacks the end of any stretch has no time."""
        table, time = self.table, self.table.roles["outcome"]
        people, changing = table.baseline(without=(treatment, self.event, start, time))
        last_rows = np.flatnonzero(table.is_last)
        lacks_time = np.bincount(table.person, np.isnan(self.stop)) > 0
        people[treatment] = self._treatment(treatment, named_arms)
        people[time] = np.where(lacks_time, np.nan, self.stop[last_rows])
        people[self.event] = table.cells(self.event, last_rows)
        return people, table.baseline_notices(changing, "The curves adjust for baseline values.")


def require_id_with_start(id: Hashable, start: Hashable) -> None:
    if start is not None and id is None:
        raise DataError(
            f"{option('start')} is for a long table, so it needs {option('id')}, the column that "
            "names each row's person. Late entry is not allowed for."
        )


def join_stretches(
    table: LongTable,
    treatment: Hashable,
    event: Hashable,
    start: Hashable,
    named_arms: tuple[Hashable, ...],
    ending: Array,
) -> tuple[pd.DataFrame, list[Caution]]:
    """A row for each person. `ending` says how each of the user's rows ended."""
    wanted = {"treatment": treatment, "event": event} | ({} if start is None else {"start": start})
    treatment, event, start, *_ = *table.columns_for(wanted), None
    stretches, unused = Stretches.read(table, event, start, ending).until_first_event()
    stretches.require_unbroken()
    people, notices = stretches.joined(treatment, named_arms, start)
    return people, unused + notices
