"""One column at a time: summarise it, decide what it holds, and read it.

Summaries add up across partitions, so a table on Dask is read exactly as one in memory.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api import types

from directdml.arrays.problem import Array
from directdml.compute.parts import add
from directdml.errors import DataError
from directdml.spelling import option
from directdml.tables import text
from directdml.tables.frames import name_rows

LARGEST = 1e150
"""Squares of anything larger overflow."""
_PADDED = re.compile(r"0\d")
_CODE = re.compile(r"\d+[a-z]?|\d[a-z]\d*|\d{5}-\d{4}")
"""Digits, with the odd letter or extension that postal and administrative codes have."""


def is_quantity(series: pd.Series) -> bool:
    """Whether the column's type alone says that it holds numbers, dates or durations."""
    dtype = series.dtype
    if isinstance(dtype, pd.PeriodDtype):
        return True
    return not isinstance(dtype, pd.CategoricalDtype) and (
        dtype.kind in "biufmM" or (types.is_numeric_dtype(dtype) and dtype.kind != "c")
    )


def factorize(series: pd.Series) -> tuple[Array, list[Hashable]]:
    """A code for each row (-1 if empty), and the distinct values in order of appearance."""
    try:
        codes, values = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"Column {series.name!r} holds lists or other nested values.") from error
    return codes, values.tolist()


def _days(dates: pd.Series | pd.DatetimeIndex) -> Array:
    index = pd.DatetimeIndex(dates)
    index = index if index.tz is None else index.tz_convert(None)
    return (index.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "D")


def _number_behind(value: Hashable) -> Hashable:
    if isinstance(value, text.Labelled):
        return value.code
    return int(value) if isinstance(value, bool) else value


@dataclass(frozen=True)
class NumberReader:
    """Reads a column as numbers, with NaN where it is missing. Dates become days."""

    decimal: str = "."
    day_first: bool | None = None

    def parse(self, values: list[Hashable]) -> list[float | None]:
        values = [_number_behind(value) for value in values]
        texts = [text.canonical(value) for value in values]
        if self.day_first is None:
            return [
                text.to_number(t, self.decimal if isinstance(v, str) else ".")
                for t, v in zip(texts, values, strict=True)
            ]
        days = _days(text.to_dates(texts, self.day_first))
        return [
            None if np.isnan(day) and t not in text.MISSING_NUMBER else day
            for t, day in zip(texts, days, strict=True)
        ]

    def __call__(self, series: pd.Series) -> Array:
        if series.dtype == np.float64:
            return series.to_numpy()
        if is_quantity(series):
            if isinstance(series.dtype, pd.PeriodDtype):
                series = series.dt.to_timestamp()
            if series.dtype.kind == "M":
                return _days(pd.to_datetime(series))
            if series.dtype.kind == "m":
                series = series.dt.total_seconds() / 86_400
            return series.to_numpy(dtype=float, na_value=np.nan)
        codes, values = factorize(series)
        numbers = self.parse(values)
        if stray := [code for code, number in enumerate(numbers) if number is None]:
            kind = "numbers" if self.day_first is None else "dates"
            raise DataError(
                f"Column {series.name!r} holds {kind}, but has {values[stray[0]]!r} in "
                f"{name_rows(series.index, codes == stray[0])}. Correct it or leave the cell "
                "empty, or make the column a category if it holds codes."
            )
        return np.array([*numbers, np.nan], float)[codes]


PLAIN_NUMBERS = NumberReader()
"""The reader of a column that needs no special spelling."""


def require_finite(values: Array, series: pd.Series) -> None:
    if (bad := np.abs(values) > LARGEST).any():
        what = "an infinite value" if np.isinf(values[bad][0]) else "a value too large to square"
        raise DataError(f"Column {series.name!r} has {what} in {name_rows(series.index, bad)}.")


@dataclass(frozen=True)
class Summary:
    """Of a quantity, its sum and up to three distinct values. Of text, each value's count."""

    rows: int
    missing: int
    total: float = 0.0
    few: tuple[float, ...] = ()
    counts: pd.Series | None = None
    declared: bool = False
    dtype: object = None

    @staticmethod
    def of(series: pd.Series) -> Summary:
        if not is_quantity(series):
            codes, values = factorize(series)
            tally = np.bincount(codes + 1, minlength=len(values) + 1)
            counts = pd.Series(tally[1:], pd.Index(values, dtype=object, tupleize_cols=False))
            declared = isinstance(series.dtype, pd.CategoricalDtype)
            return Summary(
                len(series), int(tally[0]), counts=counts, declared=declared, dtype=series.dtype
            )
        present = PLAIN_NUMBERS(series)
        with np.errstate(over="ignore", invalid="ignore"):
            if not present @ present < LARGEST**2:
                require_finite(present, series)
                present = present[~np.isnan(present)]
        few = np.unique(present[:64])
        if len(few) < 3 and len(present):
            low, high = present.min(), present.max()
            few = np.unique([low, high, *present[(present > low) & (present < high)][:1]])
        missing = len(series) - len(present)
        return Summary(len(series), missing, present.sum(), tuple(few[:3]), dtype=series.dtype)

    @staticmethod
    def of_numbers(block: Array, dtypes: Sequence[object]) -> list[Summary | None]:
        """The summaries of a block's columns at once, or None where some value is not ordinary."""
        with np.errstate(over="ignore", invalid="ignore"):
            low, high, totals = block.min(axis=0), block.max(axis=0), block.sum(axis=0)
            is_ordinary = np.maximum(-low, high) < LARGEST
            inner = ((block > low) & (block < high)).argmax(axis=0)
        # With no value between the ends, this picks one of them again.
        few = np.column_stack([low, block[inner, np.arange(block.shape[1])], high]).tolist()
        return [
            Summary(len(block), 0, total, tuple(sorted(set(values))), dtype=dtype)
            if ordinary
            else None
            for total, values, dtype, ordinary in zip(totals, few, dtypes, is_ordinary, strict=True)
        ]

    def __add__(self, other: Summary) -> Summary:
        tallies = [s.counts for s in (self, other) if s.counts is not None]
        return Summary(
            self.rows + other.rows,
            self.missing + other.missing,
            self.total + other.total,
            tuple(sorted({*self.few, *other.few})[:3]),
            add(*tallies) if len(tallies) == 2 else next(iter(tallies), None),
            self.declared or other.declared,
            other.dtype if self.dtype is None else self.dtype,
        )

    def reader(self, name: Hashable) -> NumberReader | None:
        """How to read the column as numbers, or None if it holds categories.

        Text that is nearly all numbers is numeric, so that a stray word is reported.
        """
        if self.counts is None:
            return PLAIN_NUMBERS
        if self.declared:
            return None
        values = [v.code if isinstance(v, text.Labelled) else v for v in self.counts.index]
        texts = [text.canonical(v) if isinstance(v, str) else str(v) for v in values]
        tally = self.counts.to_numpy()
        filled = np.array([t not in text.MISSING_NUMBER for t in texts], bool)

        def mostly(flags: list[bool]) -> bool:
            hit = np.array(flags, bool) & filled
            good, bad = tally[hit].sum(), tally[filled & ~hit].sum()
            few_words = bad <= max(2, good / 20) or hit.sum() > 15
            return bool(self.few and not bad) or (good > bad and few_words)

        if mostly([any(text.to_number(t, mark) is not None for mark in ".,") for t in texts]):
            evidence = text.decimal_evidence(
                text.canonical(v) for v in values if isinstance(v, str)
            )
            if set(evidence) == {"?"} and "," in evidence["?"]:
                raise DataError(
                    f"In column {name!r}, the comma in {evidence['?']!r} could mark decimals or "
                    f"thousands. Say which with {option('decimal')} when the file is read, or "
                    "convert the column to "
                    "numbers."
                )
            return NumberReader("," if "," in evidence and "." not in evidence else ".")
        if mostly([text.is_date(t) for t in texts]):
            day_first = text.day_comes_first(texts, name)
            text.require_centuries(texts, day_first, name)
            return NumberReader(day_first=day_first)
        return None

    @property
    def holds_padded_codes(self) -> bool:
        """Whether it is text such as "02134". Nobody pads a quantity, so these are labels."""
        if self.counts is None or self.few:
            return False
        texts = [text.canonical(value) for value in self.counts.index]
        numerals = [each for each in texts if each not in text.MISSING_NUMBER]
        return any(map(_PADDED.match, numerals)) and all(map(_CODE.fullmatch, numerals))

    def as_quantity(self) -> Summary:
        """For a role that needs a number, a category's codes or numerals serve as one."""
        return replace(self, declared=False)

    def as_numbers(self, reader: NumberReader) -> Summary:
        """The summary that the column would have had as a quantity."""
        if self.counts is None:
            return self
        values = np.array(reader.parse(list(self.counts.index)), float)
        known, tally = np.isfinite(values), self.counts.to_numpy()
        few = tuple(np.unique(values[known])[:3])
        parsed = Summary(0, int(tally[~known].sum()), float(values[known] @ tally[known]), few)
        return Summary(self.rows, self.missing, self.total, self.few, dtype=self.dtype) + parsed


def is_missing(series: pd.Series, words: frozenset[str] = text.MISSING) -> Array:
    if is_quantity(series):
        return np.isnan(PLAIN_NUMBERS(series))
    codes, values = factorize(series)
    missing = [isinstance(value, str) and text.canonical(value) in words for value in values]
    return np.array([*missing, True])[codes]


def read_numbers(series: pd.Series, role: str) -> Array:
    """A whole column that must hold numbers or dates, with NaN where it is missing."""
    reader = Summary.of(series).as_quantity().reader(series.name)
    if reader is None:
        raise DataError(f"The {role} {series.name!r} holds labels, and must hold numbers or dates.")
    return reader(series)


def _texts_of(values: list[Hashable], series: pd.Series) -> Array:
    """1.0 is 1, and stray spaces do not count, but letter case does."""
    if series.dtype.kind in "iu":
        return np.array(list(map(str, values)), object)
    return np.array([re.sub(r"^(-?\d+)\.0*$", r"\1", text.show(v)) for v in values], object)


def label_texts(series: pd.Series) -> Array:
    """Each row's label as text, which is empty where it has none."""
    codes, values = factorize(series)
    return np.append(_texts_of(values, series), "")[codes]


def hash_labels(series: pd.Series) -> Array:
    """A key for each row that is the same for the same label, in any partition or sample."""
    codes, values = factorize(series)
    return pd.util.hash_array(_texts_of(values, series), categorize=False)[codes]
