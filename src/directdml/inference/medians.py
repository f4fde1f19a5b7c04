"""The time at which a survival curve reaches one half, and its confidence interval."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from directdml.arrays.problem import Array
from directdml.inference.intervals import check_level, quantile

ROUNDING = 1e-9
"""Ten deaths among twenty reach one half, whatever the last digit of the product."""


@dataclass(frozen=True)
class StepCurve:
    """A probability that changes only at some times, with its pointwise standard error."""

    time: Array
    estimate: Array
    std_error: Array
    degrees_of_freedom: Array

    @staticmethod
    def from_note(note: Mapping[str, Any]) -> StepCurve:
        """A file holds infinite degrees of freedom as null."""
        time, estimate, std_error, degrees = (
            np.array(note[name], float)
            for name in ("time", "estimate", "std_error", "degrees_of_freedom")
        )
        return StepCurve(time, estimate, std_error, np.where(np.isnan(degrees), np.inf, degrees))

    def as_note(self) -> dict[str, Array]:
        low, high = self.band(0.95)
        return {**vars(self), "conf_low": low, "conf_high": high}

    def take(self, places: Array) -> StepCurve:
        return StepCurve(*(values[places] for values in vars(self).values()))

    def band(self, level: float) -> tuple[Array, Array]:
        reach = quantile((1 + check_level(level)) / 2, self.degrees_of_freedom) * self.std_error
        return np.clip(self.estimate - reach, 0, 1), np.clip(self.estimate + reach, 0, 1)

    def _first_time(self, values: Array, share: float = 0.5) -> float:
        reached = values <= share + ROUNDING
        return float(self.time[reached.argmax()]) if reached.any() else np.nan

    @property
    def median(self) -> float:
        """It is NaN if the curve stays above one half."""
        return self._first_time(self.estimate)

    def median_conf_int(self, level: float) -> tuple[float, float]:
        """The times at which the band holds one half (Brookmeyer and Crowley, 1982)."""
        low, high = self.band(level)
        return self._first_time(low), self._first_time(high)

    @property
    def median_std_error(self) -> float:
        """The curve's standard error over its slope within the 95% interval (Woodruff, 1952)."""
        if np.isnan(self.median):
            return np.nan
        at_median = np.searchsorted(self.time, self.median)
        # A curve that has fallen to zero has no standard error there, so the last one serves.
        uncertain = np.flatnonzero(self.std_error[: at_median + 1] > 0)
        if not len(uncertain):
            return np.nan
        std_error = float(self.std_error[uncertain[-1]])
        reach = float(quantile(0.975, np.inf)) * std_error
        upper, lower = min(0.5 + reach, 1.0), max(0.5 - reach, float(self.estimate[-1]))
        span = self._first_time(self.estimate, lower) - self._first_time(self.estimate, upper)
        return std_error * span / (upper - lower)
