"""How long each person was followed, how that ended, and the times at which to report."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem
from directdml.errors import DataError, DataWarning
from directdml.estimands.grids import round_points
from directdml.inference.few_events import FEW_EVENTS
from directdml.tables.columns import read_numbers
from directdml.tables.frames import name_rows
from directdml.tables.labels import as_typed

CENSORED, EVENT, COMPETING = 0, 1, 2
"""The ways in which follow-up can end."""
WELL_FOLLOWED = 0.1
"""The share of each arm that is still at risk at the last time reported by default."""
FEW_EVENT_TIMES = 8
"""If events tie at no more distinct times than this, each is reported by default."""


@dataclass(frozen=True)
class FollowUp:
    """Some people in order of their follow-up `time`. `rows` are their places among everyone."""

    rows: Array
    time: Array
    ending: Array
    weight: Array

    @staticmethod
    def of(people: Problem, time: Array, ending: Array, among: Array) -> FollowUp:
        rows = np.flatnonzero(among)
        rows = rows[np.argsort(time[rows])]
        return FollowUp(rows, time[rows], ending[rows], people.weight[rows])

    def among(self, is_kept: Array) -> FollowUp:
        """Those of these people whom a mask over everyone keeps."""
        kept = is_kept[self.rows]
        return FollowUp(self.rows[kept], self.time[kept], self.ending[kept], self.weight[kept])

    def at_risk(self, times: Array) -> Array:
        """How many people are still followed, and free of every event, just before each time."""
        return np.asarray(len(self.time) - np.searchsorted(self.time, times))

    @property
    def known_until(self) -> float:
        """The last time at which the curve is known. If the last people fail, it is for ever."""
        last = self.time == self.time[-1]
        return float(self.time[-1]) if np.any(self.ending[last] == CENSORED) else np.inf

    def _product_limit(self, of_censoring: bool) -> tuple[Array, Array]:
        """The distinct times, and a Kaplan–Meier curve before the first and after each.

        Where events and censoring tie, the events come first.
        """
        times, place = np.unique(self.time, return_inverse=True)
        events = np.bincount(place, self.weight * (self.ending != CENSORED))
        censored = np.bincount(place, self.weight * (self.ending == CENSORED))
        later = np.r_[np.cumsum((events + censored)[:0:-1])[::-1], 0.0]
        leaving, staying = (censored, later) if of_censoring else (events, later + censored)
        at_risk = leaving + staying
        hazard = np.divide(leaving, at_risk, out=np.zeros(len(times)), where=at_risk > 0)
        return times, np.r_[1.0, np.cumprod(1 - hazard)]

    def survival(self, times: Array) -> Array:
        """The Kaplan–Meier chance of having had no event of any kind by each time."""
        distinct, curve = self._product_limit(of_censoring=False)
        return np.asarray(curve[np.searchsorted(distinct, times, side="right")])

    def uncensored(self, times: Array) -> Array:
        """The Kaplan–Meier chance of not being censored before each time."""
        distinct, curve = self._product_limit(of_censoring=True)
        return np.asarray(curve[np.searchsorted(distinct, times)])

    def incidence(self, times: Array) -> Array:
        """The Aalen–Johansen chance of having had the event by each time."""
        events = self.ending == EVENT
        shares = self.weight[events] / self.uncensored(self.time[events]) / self.weight.sum()
        so_far = np.searchsorted(self.time[events], times, side="right")
        return np.asarray(np.r_[0.0, np.cumsum(shares)][so_far])


def read_times(column: pd.Series) -> Array:
    """Times since follow-up began. One stored in single precision equals the same time as typed."""
    if column.dtype.kind == "M":
        raise DataError(
            f"The time {column.name!r} holds dates. Subtract the date on which follow-up began."
        )
    time = as_typed(read_numbers(column, "time"))
    if (negative := time < 0).any():
        raise DataError(
            f"The time {column.name!r} is negative in {name_rows(column.index, negative)}."
        )
    return time


def usual_times(arms: list[FollowUp]) -> tuple[float, ...]:
    """Round times that span the period in which both arms have had events and are well followed."""
    last = min(float(np.quantile(arm.time, 1 - WELL_FOLLOWED, method="lower")) for arm in arms)
    by_arm = [arm.time[(arm.ending == EVENT) & (arm.time <= last)] for arm in arms]
    events, ties = np.unique(np.concatenate(by_arm), return_counts=True)
    if len(events) == 0:
        return (min(float(arm.time[-1]) for arm in arms),)
    if len(events) <= FEW_EVENT_TIMES and ties.max() > 1:
        return tuple(events.tolist())
    times = tuple(time for time in round_points(0, last, 5) if time >= events[0] and time > 0)
    enough = [
        time for time in times if min(np.sum(of_arm <= time) for of_arm in by_arm) >= FEW_EVENTS
    ]
    return tuple(enough) or times or (last,)


def times_within_follow_up(
    asked: tuple[float, ...], arms: list[FollowUp], column: Hashable
) -> tuple[tuple[float, ...], list[DataWarning]]:
    """The times at which both arms' curves are known, and a notice of any others."""
    last = min(arm.known_until for arm in arms)
    beyond = [time for time in asked if time > last]
    if not beyond:
        return asked, []
    cause = (
        f"Follow-up in {column!r} ends at {last:g} in one arm, so there is no estimate at "
        f"{', '.join(f'{time:g}' for time in beyond[:5])}{' or later' if len(beyond) > 5 else ''}"
    )
    if len(beyond) == len(asked):
        raise DataError(f"{cause}. Every time lies beyond follow-up. Ask for earlier ones.")
    return asked[: -len(beyond)], [
        DataWarning(
            f"{cause}. Times beyond follow-up were left out.", code="times-beyond-follow-up"
        )
    ]
