"""Each arm's median survival time."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import ClassVar

import pandas as pd

from directdml.inference.estimate import Estimate
from directdml.inference.medians import StepCurve
from directdml.report import words
from directdml.results.result_set import ResultSet
from directdml.storage.notes import STEP_CURVES


def _time_text(time: float) -> str:
    return "not reached" if math.isnan(time) else words.number(time)


class Median(Estimate):
    """A median survival time. Its confidence interval is read off the curve's band."""

    def __init__(self, estimate: Estimate, curve: StepCurve) -> None:
        vars(self).update(vars(estimate))
        self._curve = curve

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give the times at which the curve's pointwise band holds one half.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        tuple of float
            The lower and the upper limit. One that is not reached is NaN.
        """
        return self._curve.median_conf_int(level)

    def __repr__(self) -> str:
        return f"{_time_text(self.estimate)} (95% confidence interval {_span(*self.conf_int())})"


def _span(low: float, high: float) -> str:
    return "not reached" if math.isnan(low) else f"{_time_text(low)} to {_time_text(high)}"


class Medians(ResultSet):
    """The median survival times of the "treated" and of the "control" arm."""

    _notes: ClassVar = {"steps": STEP_CURVES}

    def __getitem__(self, label: Hashable) -> Median:
        arm = list(self)[self._place(label)]
        return Median(super().__getitem__(arm), StepCurve.from_note(self._note("steps")[arm]))

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """List each median with its confidence interval, and intervals that hold for both at once.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            The columns of `ResultSet.table`. A median or a limit that is not reached is NaN.
        """
        table, medians = super().table(level), [self[arm] for arm in self]
        bonferroni = 1 - (1 - level) / len(medians)
        table[["conf_low", "conf_high"]] = [median.conf_int(level) for median in medians]
        ends = ["simultaneous_low", "simultaneous_high"]
        table[ends] = [median.conf_int(bonferroni) for median in medians]
        return table

    @property
    def _effect_axis(self) -> str:
        return f"Median survival time ({self._question.outcome})"

    def _rows(self) -> words.Cells:
        medians = {str(arm): self[arm] for arm in self}
        rows = [
            [self._arm_label(arm), _time_text(median.estimate), _span(*median.conf_int())]
            for arm, median in medians.items()
        ]
        return [["Arm", "Median", "95% confidence interval"], *rows]

    def _headline(self) -> str:
        medians = [f"{self[arm]!r} in the arm {self._arm_label(str(arm))}" for arm in self]
        return f"The median survival time is {words.joined(medians)}."
