"""Read a column of periods, however they are written, and place other times among them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import Caution, DataError, DataWarning, listing
from directdml.tables.columns import PLAIN_NUMBERS, Summary, factorize
from directdml.tables.labels import Levels, as_typed
from directdml.tables.text import MISSING, Labelled, canonical, is_date, show, to_number

NEVER = 10**9
"""The place among the periods of something that never happens."""

_NEVER_WORDS = (MISSING - {"?", "missing"}) | {
    "none", "nil", "inf", "+inf", "infinity", "never", "never treated", "never-treated",
    "never_treated", "not treated", "untreated",
}  # fmt: skip
_WORDS_IN_ORDER = (
    ("pre", "post"),
    ("before", "after"),
    ("baseline", "follow-up"),
    ("baseline", "followup"),
    ("baseline", "midline", "endline"),
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR, _JOIN = r"(?P<year>\d{4})", "[-/ _]"
_PARTS_OF_A_YEAR = [
    (months, re.compile(pattern))
    for months, join, part in (
        (6, f"{_JOIN}?", "h(?P<part>[12])"),
        (3, f"{_JOIN}?", "q(?P<part>[1-4])"),
        (1, f"{_JOIN}?", "m(?P<part>0?[1-9]|1[0-2])"),
        (1, "[-/]", "(?P<part>0?[1-9]|1[0-2])"),
        (1, f"{_JOIN}?", rf"(?P<part>{'|'.join(_MONTHS)})[a-z]*\.?"),
    )
    for pattern in (_YEAR + join + part, part + join + _YEAR)
]
"""Patterns such as 2020Q1, 2020m3 and March 2020, each with its length in months."""
_WEEK = re.compile(rf"{_YEAR}{_JOIN}?w(?P<week>0?[1-9]|[1-4]\d|5[0-3])")
_SCHOOL_YEAR = re.compile(r"(?:[a-z]+ ?)?(\d{4}) ?[-/–] ?(\d\d|\d{4})")
_NUMBERED_WORD = re.compile(r"([^\W\d]+)[ _]?(\d+)")

Scale = Literal["numbers", "dates", "school years", "ordered words"]


@dataclass(frozen=True)
class _Spans:
    """When each of some labels starts and ends. Dates are counted in days."""

    scale: Scale
    start: Array
    end: Array

    @staticmethod
    def of_numbers(numbers: Sequence[float] | Array, scale: Scale = "numbers") -> _Spans:
        """A whole number, such as a year, lasts until the next. Any other is an instant."""
        start = np.asarray(numbers, float)
        is_whole = np.array_equal(start, np.round(start))
        return _Spans(scale, start, start + (1.0 if is_whole else 1e-9))

    @staticmethod
    def of_months(months: Array, length: Array | int) -> _Spans:
        """Months are counted from January 1970."""
        start, end = (
            np.asarray(m).astype("datetime64[M]").astype("datetime64[D]").astype(float)
            for m in (months, months + length)
        )
        return _Spans("dates", start, end)

    @staticmethod
    def of_dates(days: Array) -> _Spans:
        """A date stands for a year, quarter, month or week if the column's pattern says so."""
        if not np.array_equal(days, np.round(days)):
            return _Spans("dates", days, days + 1e-6)
        dates = pd.DatetimeIndex(days.astype(np.int64).astype("datetime64[D]"))
        months = np.asarray(12 * (dates.year - 1970) + dates.month - 1)
        if dates.day.nunique() == 1 and not dates.is_month_end.all():
            steps, length = np.diff(np.unique(months)), 1
            if np.all(months % 12 == 0):
                length = 12
            elif np.all(months % 3 == 0) and np.any(steps == 3):
                length = 3
            return _Spans("dates", days, _Spans.of_months(months, length).end)
        steps = np.diff(np.unique(days))
        is_weekly = np.any(steps == 7) and np.all(steps % 7 == 0)
        return _Spans("dates", days, days + (7 if is_weekly else 1))

    def years_as_dates(self) -> _Spans:
        """The same spans in days if they are years, and otherwise as they are."""
        is_year = (self.start % 1 == 0) & (self.start >= 1000) & (self.start <= 9999)
        if self.scale != "numbers" or not is_year.all():
            return self
        return _Spans.of_months(12 * (self.start.astype(np.int64) - 1970), 12)


def _school_years(texts: list[str]) -> _Spans | None:
    years = []
    for text in texts:
        match = _SCHOOL_YEAR.fullmatch(text)
        if match is None or int(match[2]) % 100 != (int(match[1]) + 1) % 100:
            return None
        years.append(int(match[1]))
    return _Spans.of_numbers(years, "school years")


def _part_of_a_year(text: str) -> tuple[int, int] | None:
    """Its first month, counted from January 1970, and its length in months."""
    for length, pattern in _PARTS_OF_A_YEAR:
        if match := pattern.fullmatch(text):
            part = match["part"]
            place = _MONTHS.index(part) if part in _MONTHS else int(part) - 1
            return 12 * (int(match["year"]) - 1970) + length * place, length
    return None


def _parts_of_years(texts: list[str]) -> _Spans | None:
    parts = [_part_of_a_year(text) for text in texts]
    if None not in parts:
        return _Spans.of_months(*np.array(parts).T)
    weeks = [match for text in texts if (match := _WEEK.fullmatch(text))]
    if len(weeks) < len(texts):
        return None
    # The first ISO week of a year is the one that holds the 4th of January.
    fourths = np.array([f"{match['year']}-01-04" for match in weeks], "datetime64[D]").astype(int)
    mondays = fourths - (fourths + 3) % 7 + [7.0 * (int(match["week"]) - 1) for match in weeks]
    return _Spans("dates", mondays, mondays + 7)


def _numbered_words(texts: list[str]) -> _Spans | None:
    """Labels such as "wave 3". In "FY99" and "FY00" the century turns, so those are not read."""
    matches = [match for text in texts if (match := _NUMBERED_WORD.fullmatch(text))]
    if len(matches) < len(texts) or len({match[1] for match in matches}) > 1:
        return None
    numbers = np.array([int(match[2]) for match in matches])
    if (
        all(len(match[2]) == 2 for match in matches)
        and np.diff(np.sort(numbers)).max(initial=0) > 50
    ):
        return None
    return _Spans.of_numbers(numbers)


def _numbers_or_dates(values: pd.Series) -> _Spans | None:
    if isinstance(values.dtype, pd.PeriodDtype):
        start, end = (PLAIN_NUMBERS(each.dt.start_time) for each in (values, values + 1))
        return _Spans("dates", start, end)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    reader = Summary.of(values).reader(values.name)
    if reader is None or (values.dtype.kind == "O" and None in reader.parse(values.tolist())):
        return None
    numbers = reader(values)
    if np.isnan(numbers).any():
        return None
    is_dated = values.dtype.kind == "M" or reader.day_first is not None
    return _Spans.of_dates(numbers) if is_dated else _Spans.of_numbers(as_typed(numbers))


def _read(values: list[Hashable], name: Hashable, school_years: bool) -> _Spans | None:
    """Distinct labels as numbers or dates. 2010-11 is a month unless `school_years` may occur."""
    if all(isinstance(value, str) and not isinstance(value, Labelled) for value in values):
        texts = [canonical(value) for value in values]
        spans = _school_years(texts) if school_years else None
        if spans := spans or _parts_of_years(texts) or _numbered_words(texts):
            return spans
    series = pd.Series(values, name=name, dtype=object)
    # The string type of pandas would strip Stata's and SPSS's labels of their codes.
    has_codes = any(isinstance(value, Labelled) for value in values)
    return _numbers_or_dates(series if has_codes else series.infer_objects())


def _conventional_order(values: list[Hashable]) -> list[str] | None:
    """The order of words such as pre and post, or no and yes."""
    if not all(isinstance(value, str) and to_number(value) is None for value in values):
        return None
    texts = [canonical(value) for value in values]
    for words in _WORDS_IN_ORDER:
        if set(texts) <= set(words):
            return list(words)
    levels = Levels.of(values)
    later = levels.positive() if len(levels) == 2 else None
    if later is None:
        return None
    return [canonical(levels.values[k]) for k in (1 - later, later)]


def _in_order(values: list[Hashable], order: list[str]) -> _Spans:
    return _Spans.of_numbers([order.index(canonical(show(v))) for v in values], "ordered words")


def _odd_ones(values: list[Hashable]) -> list[Hashable]:
    """The labels to quote when a column cannot be read: plain words, if it has any."""
    words = [v for v in values if isinstance(v, str) and not re.search(r"\d", v) and not is_date(v)]
    return list(words) or values


def _in_even_steps(starts: Array) -> Array:
    """Numbers such as 202012 for a month, or 20204 for a quarter, jump at each new year."""
    for shift, parts in ((100, 12), (10, 4)):
        year, part = np.divmod(starts, shift)
        if np.all((year >= 1800) & (year <= 2200) & np.isin(part, 1 + np.arange(parts))):
            return np.asarray(year * parts + part)
    return starts


def period_label(value: object) -> object:
    """A period as the user would write it, in a form that JSON keeps."""
    if isinstance(value, pd.Timestamp):
        return str(value.date()) if value == value.normalize() else str(value)
    if isinstance(value, int | float):
        return int(value) if float(value).is_integer() else as_typed(np.array([value])).item()
    return show(value)


@dataclass(frozen=True)
class Periods:
    """A column's periods in order of time.

    Attributes
    ----------
    name, labels
        The column, and each period as the user wrote it.
    codes
        The number of each row's period.
    spans, words
        When each period starts and ends; and the order of the labels, if they are words.
    """

    name: Hashable
    labels: list[object]
    codes: Array
    spans: _Spans
    words: list[str] | None

    def __len__(self) -> int:
        return len(self.labels)

    @staticmethod
    def read(series: pd.Series, role: str) -> Periods:
        """The column must have no missing values."""
        codes, values = factorize(series)
        words = _conventional_order(values)
        spans = None if words else _read(values, series.name, school_years=True)
        if spans is None and words is None and getattr(series.dtype, "ordered", False):
            words = [canonical(show(label)) for label in series.cat.categories]
        if words is not None:
            spans = _in_order(values, words)
        if spans is None:
            raise DataError(
                f"The {role} {series.name!r} has labels that cannot be put in order of time: "
                f"{listing(_odd_ones(values))}. Use numbers, dates, labels such as 2020Q1, 2020-01 "
                "or 2019-20, or an ordered category."
            )
        start, first, place = np.unique(spans.start, return_index=True, return_inverse=True)
        labels = [period_label(values[k]) for k in first]
        ordered = _Spans(spans.scale, start, spans.end[first])
        return Periods(series.name, labels, place[codes], ordered, words)

    def skipped_after(self) -> list[object]:
        """The periods after which an otherwise even spacing skips a step."""
        start = self.spans.start
        steps = np.diff(_in_even_steps(start) if self.spans.scale == "numbers" else start)
        wide = steps > 1.5 * steps.min()
        if wide.mean() > 1 / 3 or (self.spans.scale == "dates" and steps.min() < 7):
            return []
        return [self.labels[k] for k in np.flatnonzero(wide)]

    def locate(self, series: pd.Series, role: str) -> tuple[Array, list[Caution]]:
        """For each row's starting time, the number of the first period that it affects.

        A blank, a zero or a word for never gives `NEVER`. A time after the last period gives a
        number beyond the last, as if the periods went on.
        """
        codes, values = factorize(series)
        never, notices = self._means_never(values, series.name, has_blanks=bool((codes < 0).any()))
        places = np.full(len(values) + 1, NEVER)
        if never.all():
            return places[codes], notices
        known = np.flatnonzero(~never)
        periods, times = self._on_one_scale([values[k] for k in known], series.name, role)
        touched = np.searchsorted(periods.end, times, side="right")
        steps_beyond = np.round(
            (times - periods.start[-1]) / (periods.start[-1] - periods.start[-2])
        )
        beyond = len(self) - 1 + np.clip(steps_beyond, 1, NEVER // 2).astype(np.int64)
        places[known] = np.where(touched < len(self), touched, beyond)
        is_inexact = ~np.isclose(times, periods.start[touched % len(self)], rtol=1e-12, atol=1e-9)
        inexact = np.flatnonzero(is_inexact & (touched < len(self)) & (times > periods.start[0]))
        if len(inexact):
            example = inexact[times[inexact].argmin()]
            notices.append(
                DataWarning(
                    f"Some times in {series.name!r} fall inside or between the periods of "
                    f"{self.name!r}. Each counts from the first period that it touches, so "
                    f"{period_label(values[known[example]])} counts from "
                    f"{self.labels[touched[example]]}. That period may be only partly treated.",
                    code="times-between-periods",
                )
            )
        return places[codes], notices

    def _means_never(
        self, values: list[Hashable], name: Hashable, has_blanks: bool
    ) -> tuple[Array, list[Caution]]:
        """Zero means never too, unless it is a period and something else marks never."""
        texts = [canonical(show(value)) for value in values]
        is_period = np.isin(texts, self.words or [])
        never = np.isin(texts, list(_NEVER_WORDS)) & ~is_period
        zeros = [getattr(v, "code", to_number(t)) == 0 for v, t in zip(values, texts, strict=True)]
        first, last = self.spans.start[[0, -1]]
        if not any(zeros) or self.spans.scale != "numbers" or not first <= 0 <= last:
            return never | (np.array(zeros, bool) & ~is_period), []
        if has_blanks or never.any():
            return never, []
        if first < 0:
            raise DataError(
                f"In {name!r}, 0 could be a period or mean never treated. Leave the cells of "
                "never-treated units blank, or number the periods from 1."
            )
        notice = (
            f"In {name!r}, 0 was taken to mean never treated, though it is also the first period."
        )
        return np.array(zeros), [DataWarning(notice, code="zero-means-never-treated")]

    def _on_one_scale(
        self, values: list[Hashable], name: Hashable, role: str
    ) -> tuple[_Spans, Array]:
        """These periods, and the time at which each of the values starts."""
        if self.words is not None:
            unknown = [value for value in values if canonical(show(value)) not in self.words]
            if not unknown:
                return self.spans, _in_order(values, self.words).start
            raise DataError(
                f"The {role} {name!r} has {listing(unknown)}, which is not among the periods of "
                f"{self.name!r}. Add it to that column's ordered categories, or leave the cell "
                "blank if it means never."
            )
        periods, spans = self.spans, _read(values, name, self.spans.scale == "school years")
        if spans is None:
            raise DataError(
                f"The {role} {name!r} has {listing(_odd_ones(values))}, which cannot be read as "
                f"periods like those of {self.name!r} ({listing(self.labels, 2)}). Correct it, or "
                "leave the cell blank if it means never."
            )
        if periods.scale != spans.scale:
            periods, spans = periods.years_as_dates(), spans.years_as_dates()
        if periods.scale != spans.scale:
            raise DataError(
                f"The {role} {name!r} holds {spans.scale}, such as {listing(values[:1])}, and "
                f"{self.name!r} holds {periods.scale}, such as {listing(self.labels[:1])}. Write "
                "both in the same way."
            )
        return periods, spans.start
