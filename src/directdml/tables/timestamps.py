"""The weekday, hour and season of a timestamp, which its trend cannot stand in for."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array

MICROSECONDS_A_DAY = 86_400e6
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
HOUR_HARMONICS, SEASON_HARMONICS = 3, 2
"""A cycle is a few sines and cosines, as in harmonic regression. Three resolve a night shift."""
DAYS_A_YEAR = 365.25


def as_dates(days: Array) -> pd.DatetimeIndex:
    """The dates that a `NumberReader` reads as these numbers of days."""
    return pd.to_datetime(np.round(days * MICROSECONDS_A_DAY), unit="us")


def _on_the_clock(days: Array, zone: object) -> pd.DatetimeIndex:
    """People keep their weekends and their nights by the local time."""
    dates = as_dates(days)
    return dates.tz_localize("UTC").tz_convert(zone).tz_localize(None) if zone else dates


def _wave_names(cycle: str, harmonics: int) -> list[str]:
    return [f"{cycle}, {wave} {k + 1}" for k in range(harmonics) for wave in ("sine", "cosine")]


def _waves(turns: Array, harmonics: int) -> list[Array]:
    angles = [2 * np.pi * (k + 1) * turns for k in range(harmonics)]
    return [wave(angle) for angle in angles for wave in (np.sin, np.cos)]


@dataclass(frozen=True)
class Calendar:
    """The cycles along which a column varies: its `weekdays`, and the harmonics of the others."""

    weekdays: tuple[int, ...] = ()
    hour_harmonics: int = 0
    season_harmonics: int = 0
    zone: object = None

    @staticmethod
    def of(days: Array, zone: object) -> Calendar:
        """A cycle counts once the dates go round it. Until then it is part of their trend."""
        dates = _on_the_clock(np.unique(days[np.isfinite(days)]), zone)
        if len(dates) < 2:
            return Calendar()
        span = (dates.max() - dates.min()).days + 1
        weekdays = tuple(np.unique(dates.day_of_week).tolist())
        # Monthly and yearly records fall on various weekdays only by accident.
        is_monthly = dates.day.nunique() == 1 or bool(dates.is_month_end.all())
        has_weeks = span > len(WEEKDAYS) and len(weekdays) > 1 and not is_monthly
        # A cycle that is seen at k points has no use for more than k/2 harmonics.
        hours = min(HOUR_HARMONICS, dates.hour.nunique() // 2) if span > 1 else 0
        seasons = min(SEASON_HARMONICS, dates.month.nunique() // 2) if span > DAYS_A_YEAR else 0
        return Calendar(weekdays if has_weeks else (), hours, seasons, zone)

    @property
    def cycles(self) -> list[str]:
        varies = (self.weekdays, self.hour_harmonics, self.season_harmonics)
        return [name for name, v in zip(("weekday", "hour", "season"), varies, strict=True) if v]

    @property
    def names(self) -> list[str]:
        return [
            *(WEEKDAYS[day] for day in self.weekdays),
            *_wave_names("hour", self.hour_harmonics),
            *_wave_names("season", self.season_harmonics),
        ]

    def columns(self, days: Array) -> Array:
        """One for each of the `names`. They are NaN or zero where the date is missing."""
        dates = _on_the_clock(days, self.zone)
        weekday = dates.day_of_week.to_numpy()
        of_day = (dates.hour + dates.minute / 60).to_numpy(float) / 24
        of_year = dates.day_of_year.to_numpy(float) / DAYS_A_YEAR
        columns = [1.0 * (weekday == day) for day in self.weekdays]
        columns += _waves(of_day, self.hour_harmonics) + _waves(of_year, self.season_harmonics)
        # Rounding keeps a wave that is zero at every observed hour from being a column of noise.
        return np.column_stack(columns).round(12)
