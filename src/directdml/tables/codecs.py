"""How one covariate is written as columns of floats, and read back from them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import DataError, DataWarning, count, issue, listing
from directdml.tables.columns import NumberReader, Summary, require_finite
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels
from directdml.tables.text import label_key
from directdml.tables.timestamps import Calendar

MANY_LEVELS = 50
"""A category with more levels than this is held as codes, and never as indicators."""
MISSING = "(missing)"
"""The label of the level that missing values form."""
NEW_LABEL = -2
"""What `Levels.codes` gives for a label that it does not have."""
Form = Literal["indicators", "codes apart", "codes"]
"""A category in `x`: as indicators, not at all (it is in `Problem.levels`), or as one column."""


def _warn_of_new_missing(series: pd.Series, rows: Array, remedy: str) -> None:
    message = f"Column {series.name!r} has a missing value in {name_rows(series.index, rows)}"
    issue([DataWarning(f"{message}, which the fit never saw. {remedy}", code="unseen-labels")])


def _unpadded(levels: Levels) -> dict[str | None, int]:
    """The level of each padded code by its number, unless that number could mean two levels."""
    numerals = {code: key for code, key in enumerate(levels.keys) if key.isdecimal()}
    numbers = pd.Series({code: key.lstrip("0") or "0" for code, key in numerals.items()})
    return {number: code for code, number in numbers.drop_duplicates(keep=False).items()}


def codes_of_new_rows(levels: Levels, series: pd.Series) -> Array:
    """Each row's level, or -1 if it is unknown: missing, or a label that the fit never saw."""
    codes = levels.codes(series)
    if (is_new := codes == NEW_LABEL).any() and series.dtype.kind in "iuf":
        # A file that was read as numbers has lost the zeros in front of its codes.
        by_number = _unpadded(levels)
        codes[is_new] = [by_number.get(label_key(value), NEW_LABEL) for value in series[is_new]]
    if (is_new := codes == NEW_LABEL).any():
        message = (
            f"Column {series.name!r} has {listing(series[is_new].drop_duplicates())} in "
            f"{name_rows(series.index, is_new)}, which the fit never saw. That leaves "
            f"{count(int(is_new.sum()), 'row')} with an unknown label, predicted as a missing "
            "value would be."
        )
        issue([DataWarning(message, code="unseen-labels")])
    return np.maximum(codes, -1)


def is_date_type(dtype: object) -> bool:
    return getattr(dtype, "kind", None) == "M" or isinstance(dtype, pd.PeriodDtype)


@dataclass(frozen=True)
class Quantity:
    """A number or date. Missing values get the mean, and an indicator beside it.

    A date is a number of days. With a `calendar` it also has columns for its cycles.
    """

    column: Hashable
    reader: NumberReader
    fill: float
    missing: int
    constant: bool
    dtype: object
    calendar: Calendar | None = None

    @property
    def holds_dates(self) -> bool:
        """Whether the column was read as dates, either from its type or from text."""
        return is_date_type(self.dtype) or self.reader.day_first is not None

    @property
    def names(self) -> list[str]:
        cycles = [] if self.calendar is None else self.calendar.names
        names = [str(self.column), *(f"{self.column}: {cycle}" for cycle in cycles)]
        return [*names, *([f"{self.column} (missing)"] if self.missing else [])]

    def write(self, series: pd.Series, out: Array) -> None:
        out[:, 0] = values = self.reader(series)
        if self.missing or not np.isfinite(np.vdot(out[:, 0], out[:, 0])):
            require_finite(values, series)
            blank = np.isnan(values)
            out[blank, 0] = self.fill
            if self.missing:
                out[:, -1] = blank
            else:
                _warn_of_new_missing(series, blank, "It was given the mean.")
        if self.calendar is not None:
            out[:, 1 : 1 + len(self.calendar.names)] = np.nan_to_num(self.calendar.columns(values))

    def read(self, x: Array) -> Array:
        return x[:, 0]

    def restore(self, x: Array) -> pd.Series:
        """In the user's own type, unless a filled or moved value does not fit it."""
        values, kind = pd.Series(x[:, 0]), getattr(self.dtype, "kind", "O")
        if kind in "mM":
            elapsed = pd.to_timedelta((values * 86_400e6).round(), "us")
            if kind == "m":
                return elapsed
            zone = getattr(self.dtype, "tz", None)
            dates = pd.Timestamp(0) + elapsed
            return dates.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else dates
        if kind in "biuf" and (kind == "f" or (values == values.round()).all()):
            typed = values.astype(self.dtype)
            return typed if (typed.astype(float) == values).all() else values
        return values


@dataclass(frozen=True)
class Category:
    """An indicator for each level, just one for two levels, or codes. Missing is the last level.

    `shares` are the levels' shares of the rows. They stand in for a new row's unknown label, if
    the fit had no missing value.
    """

    column: Hashable
    levels: Levels
    missing: int
    dtype: object
    shares: Array = field(compare=False)
    form: Form = "indicators"

    @property
    def constant(self) -> bool:
        return len(self.levels) == 1

    @property
    def has_many_levels(self) -> bool:
        return len(self.levels) > MANY_LEVELS

    @property
    def coded(self) -> bool:
        return self.form != "indicators"

    @property
    def _first(self) -> int:
        return int(len(self.levels) == 2)

    @cached_property
    def labels(self) -> list[str]:
        """One for each code."""
        return [*self.levels.labels, *([MISSING] if self.missing else [])]

    @property
    def names(self) -> list[str]:
        if self.coded:
            return [str(self.column)] if self.form == "codes" else []
        names = [f"{self.column}: {label}" for label in self.levels.labels[self._first :]]
        return [*names, *([f"{self.column} (missing)"] if self.missing else [])]

    def codes(self, series: pd.Series) -> Array:
        """Each row's place in `labels`. It is -1 for an unknown label, unless missing has one."""
        codes = codes_of_new_rows(self.levels, series)
        if self.missing:
            return np.where(codes < 0, len(self.levels), codes)
        if (codes < 0).any() and (blank := self.levels.codes(series) == -1).any():
            _warn_of_new_missing(series, blank, "It was given the average of the levels.")
        return codes

    def write(self, series: pd.Series, out: Array) -> None:
        if self.form == "codes":
            out[:, 0] = self.codes(series)
        if self.form == "indicators":
            codes = self.codes(series)
            for j, code in enumerate(range(self._first, len(self.labels))):
                out[:, j] = codes == code
            if not self.missing:
                out[codes < 0] = self.shares[self._first :]

    def _codes_in(self, x: Array) -> Array:
        if self.coded:
            return x[:, 0].astype(np.intp)
        scores = np.column_stack([np.full(len(x), 0.5), x]) if self._first else x
        return np.asarray(scores.argmax(axis=1))

    def read(self, x: Array) -> pd.Categorical:
        return pd.Categorical.from_codes(self._codes_in(x), self.labels)

    def restore(self, x: Array) -> pd.Series:
        return self.values_of(self._codes_in(x))

    def values_of(self, codes: Array) -> pd.Series:
        """The user's own values and type. With missing values, all the labels are text."""
        declared = isinstance(self.dtype, pd.CategoricalDtype)
        if self.missing or (codes < 0).any():
            labelled = pd.Series(pd.Categorical.from_codes(codes, self.labels))
            return labelled if declared else labelled.astype(object).astype(self._text_type)
        values = pd.Series(self.levels.values, dtype=object).astype(self.dtype)
        return values.take(codes).reset_index(drop=True)

    @property
    def _text_type(self) -> object:
        return self.dtype if pd.api.types.is_string_dtype(self.dtype) else object


Codec = Quantity | Category


def choose_codec(column: Hashable, summary: Summary, is_dose: bool = False) -> Codec:
    """A dose is a number wherever it can be read as one, even if it is stored as codes."""
    if is_dose:
        reader = summary.as_quantity().reader(column)
    else:
        reader = None if summary.holds_padded_codes else summary.reader(column)
    if reader is not None:
        numbers = summary.as_numbers(reader)
        mean = numbers.total / max(1, numbers.rows - numbers.missing)
        fill = numbers.few[0] if len(numbers.few) == 1 else mean
        return Quantity(column, reader, fill, numbers.missing, len(numbers.few) < 2, summary.dtype)
    assert summary.counts is not None
    if summary.few:
        raise DataError(f"Column {column!r} holds numbers in one table and labels in the other.")
    levels = Levels.of(summary.counts.index).sorted()
    codes = levels.codes_of(summary.counts.index)
    blank, *sizes = np.bincount(codes + 1, summary.counts.to_numpy(), len(levels) + 1)
    shares = np.array(sizes) / max(1, sum(sizes))
    return Category(column, levels, summary.missing + int(blank), summary.dtype, shares)
