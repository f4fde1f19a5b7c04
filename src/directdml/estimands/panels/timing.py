"""When each row is seen and first treated, and so which cohorts are compared in which periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import DataError, DataWarning, count, listing
from directdml.spelling import option
from directdml.study.study import Study
from directdml.tables.periods import Periods, period_label

MOST_CELLS = 50_000
MOST_EVENT_TIMES = 1500


@dataclass(frozen=True)
class Comparisons:
    """One cohort's cells. Each is the change from a `base` to a `period`, by their numbers.

    A cell's controls are the other cohorts from `first_control` on.
    """

    cohort: int
    period: Array
    base: Array
    first_control: Array

    def __len__(self) -> int:
        return len(self.period)

    def take(self, which: Array) -> Comparisons:
        return Comparisons(
            self.cohort, self.period[which], self.base[which], self.first_control[which]
        )

    def first_treated(self) -> Comparisons:
        """The cell of the first treated period that the cohort has, or no cell."""
        return self.take(np.flatnonzero(self.period >= self.cohort)[:1])

    def are_controls(self, cohorts: Array) -> Array:
        """(cells, cohorts): whether each of these cohorts is a control in each cell."""
        return np.asarray((cohorts >= self.first_control[:, None]) & (cohorts != self.cohort))


@dataclass(frozen=True)
class Timing:
    """The periods, and for each row the number of its first treated period.

    That `cohort` is at least the number of periods if the row's unit is not treated in them.
    `firsts` is the user's own column.
    """

    periods: Periods
    cohort: Array
    firsts: pd.Series

    @staticmethod
    def read(study: Study) -> Timing:
        frame = study.chunk("StaggeredDiD").frame
        periods = Periods.read(frame[study.columns["time"]], "time")
        if len(periods) < 2:
            raise DataError(f"The time {periods.name!r} has only one period.")
        firsts = frame[study.columns["first treated period"]]
        cohort, notices = periods.locate(firsts, "first treated period")
        study.notices.extend(notices)
        if skipped := periods.skipped_after():
            study.notices.append(
                DataWarning(
                    f"The time {periods.name!r} skips a step after {listing(skipped)}. Periods "
                    "since treatment count only the periods that have outcomes.",
                    code="skipped-period",
                )
            )
        return Timing(periods, cohort, firsts)

    @property
    def last_cohort(self) -> int:
        """The cohort that serves only as controls: the never treated, or else the last treated."""
        return min(int(self.cohort.max()), len(self.periods))

    @property
    def is_control(self) -> Array:
        """Which rows belong to that cohort, and are untreated."""
        return np.asarray((self.cohort >= self.last_cohort) & (self.periods.codes < self.cohort))

    def names(self, rows: Array) -> str:
        """The first treated periods of these rows, as the user wrote them."""
        labels = {period_label(value) for value in self.firsts[rows].drop_duplicates().tolist()}
        return listing(sorted(labels, key=str), 8)

    def comparisons(self, not_yet: bool, universal: bool, anticipation: int) -> list[Comparisons]:
        """Every cell that the design asks for, whether or not the table has rows for it."""
        last, n_periods = self.last_cohort, len(self.periods)
        cohorts = np.unique(self.cohort[(self.cohort > anticipation) & (self.cohort < last)])
        self._refuse_too_many(cohorts)
        by_cohort, period = [], np.arange(n_periods)
        for cohort in cohorts.tolist():
            base = np.full(n_periods, cohort - 1 - anticipation)
            if not universal:
                # A period of anticipation is affected, so it cannot be the base of the next one.
                base = np.where(period < cohort - anticipation, period - 1, base)
            untreated = np.maximum(period, base) + anticipation + 1
            first_control = untreated if not_yet else np.maximum(untreated, last)
            cells = Comparisons(cohort, period, base, first_control)
            by_cohort.append(cells.take((base >= 0) & (base != period)))
        return by_cohort

    def _refuse_too_many(self, cohorts: Array) -> None:
        if not len(cohorts):
            return
        n_periods = len(self.periods)
        n_cells, n_times = len(cohorts) * (n_periods - 1), n_periods - 1 + int(np.ptp(cohorts))
        if n_cells > MOST_CELLS or n_times > MOST_EVENT_TIMES:
            raise DataError(
                f"The {len(cohorts):,} cohorts of {self.firsts.name!r} in the {n_periods:,} "
                f"periods of {self.periods.name!r} make {n_cells:,} cells and {n_times:,} event "
                f"times. The limits are {MOST_CELLS:,} and {MOST_EVENT_TIMES:,}. Use longer "
                "periods, such as months in place of days."
            )

    def account_for(self, study: Study, cells: list[Comparisons], anticipation: int) -> None:
        """Name each cohort that has no effect among these cells. Refuse if none has one."""
        last, labels = self.last_cohort, self.periods.labels
        followed = [each.cohort for each in cells if len(each.first_treated())]
        too_early = self.cohort <= anticipation
        unfollowed = (self.cohort < last) & ~too_early & ~np.isin(self.cohort, followed)
        if not followed:
            raise DataError(
                f"No cohort of {self.firsts.name!r} can be compared with untreated units before "
                f"and after its treatment: {self._why_none(too_early, unfollowed, anticipation)}"
            )
        notices = []
        if too_early.any():
            when = f"too early for {option('anticipation', anticipation)}"
            if anticipation == 0:
                when = "from the start"
            notices.append(
                f"Left out {self._how_many(study, too_early)} treated {when}, with no earlier "
                f"period to compare: those whose {self.firsts.name!r} is {self.names(too_early)}."
            )
        if unfollowed.any():
            notices.append(
                f"There is no effect to report where {self.firsts.name!r} is "
                f"{self.names(unfollowed)}: such a cohort is not seen, beside controls, both in "
                "its base period and in a treated one."
            )
        if last < len(labels):
            notices.append(
                f"Every unit is treated in the end, so the last cohort, {labels[last]}, serves "
                f"only as controls, and the periods from {labels[last - anticipation]} on were "
                "left out."
            )
        study.notices.extend(map(DataWarning, notices))

    def count_exclusions(self, study: Study, is_used: Array, anticipation: int) -> None:
        """Take the rows that are in no cell out of the study's count."""
        last, left = self.last_cohort, ~is_used
        has_no_controls = (self.periods.codes >= last - anticipation) & (last < len(self.periods))
        reasons = {
            "treated with no earlier period to compare": self.cohort <= anticipation,
            "in a period with no controls": has_no_controls,
            "in no comparison of two periods": left,
        }
        for reason, applies in reasons.items():
            study.exclusions.leave_out(reason, int(np.sum(left & applies)))
            left = left & ~applies

    def _how_many(self, study: Study, rows: Array) -> str:
        if "unit" not in study.columns:
            return count(int(rows.sum()), "row")
        n = study.chunk("StaggeredDiD").frame[study.columns["unit"]][rows].nunique()
        return count(n, "unit")

    def _why_none(self, too_early: Array, unfollowed: Array, anticipation: int) -> str:
        labels = self.periods.labels
        span = f"{self.periods.name!r} runs from {labels[0]} to {labels[-1]}"
        inside = (self.cohort > 0) & (self.cohort < len(labels))
        if not inside.any():
            return (
                f"{span}, and no treatment starts after the first of those periods and by the "
                "last. The column must hold each unit's first treated period, on the same scale."
            )
        if unfollowed.any():
            return (
                f"those first treated in {self.names(unfollowed)} have no rows, beside controls, "
                "both in their base period and in a treated one."
            )
        if np.any(too_early & inside & (self.cohort < self.last_cohort)):
            return (
                f"{span}, so {option('anticipation', anticipation)} leaves no cohort a base "
                "period. Use a smaller one."
            )
        return f"nobody stays untreated beyond {self.names(inside)}, so there are no controls."
