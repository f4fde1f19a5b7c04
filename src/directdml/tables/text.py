"""What a piece of text means: a label, a missing value, a number or a date."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from directdml.errors import DataError

MISSING = frozenset(
    {"", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "n.a", "nan", "null", "<na>"}
    | {"nat", "missing", "#n/a", "#na", "#null!", "\\n", "(null)", "(blank)"}
)
MISSING_NUMBER = MISSING | {"none", "nil", "unknown"}
"""Beside numbers these mean missing too. Among labels, "none" is a category like any other."""

_SPACE = "[ '’]"
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:(?:\{group}|{_SPACE})\d{{3}})+"
        rf"|[1-9]\d?(?:\{group}\d\d)+\{group}\d{{3}})(?:\{decimal}\d*)?|\{decimal}\d+)"
        r"(?:e[+-]?\d+)?"
    )
    for decimal, group in ((".", ","), (",", "."))
}
_CURRENCY = re.compile(r"^([+-]?) ?[$€£¥] ?| ?[$€£¥]$")
_TIME = r"(?:[ t]\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)? ?(?:z|[+-]\d\d:?\d\d)?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY_MONTH = re.compile(rf"(\d{{1,2}})[./-](\d{{1,2}})[./-](?:\d{{4}}|\d\d){_TIME}")
_CLEAR_DATE = re.compile(
    rf"(?:\d{{4}}[./-]\d{{1,2}}[./-]\d{{1,2}}|\d{{1,2}}[ -]?{_MONTH}[ -]?(?:\d{{4}}|\d\d)"
    rf"|{_MONTH} \d{{1,2}},? \d{{4}}){_TIME}"
)


def tidy(value: Any) -> str:
    """Text without stray or invisible spaces."""
    text = unicodedata.normalize("NFC", str(value)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def fold(value: Any) -> str:
    """Text as it is compared: stray spaces and letter case do not count."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold()


def show(value: Any) -> str:
    """A label as the user would write it, so 1.0 is "1"."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(value))  # type: ignore[call-overload]
    return tidy(value)


def label_key(value: Any) -> str | None:
    """What identifies a label, or None for a missing one. 1.0 is "1", and "Yes." is "yes"."""
    key = re.sub(r"^(-?\d+)\.0*$", r"\1", fold(show(value)))
    return None if key in MISSING else re.sub(r"(?<=[^\W\d]{2})\.$", "", key)


def to_number(text: str, decimal: str = ".") -> float | None:
    """Folded text as a number: NaN if it spells missing, None if it is something else."""
    if text in MISSING_NUMBER:
        return np.nan
    text = _CURRENCY.sub(lambda match: match[1] or "", text.replace("−", "-"))
    if text.startswith("(") and text.endswith(")"):
        text = "-" + _CURRENCY.sub("", text[1:-1])
    if text.lstrip("+-") in ("inf", "infinity"):
        return float(text[: len(text) - len(text.lstrip("+-"))][:1] + "inf")
    digits = text.removesuffix("%").rstrip()
    if not _NUMBER[decimal].fullmatch(digits):
        return None
    bare = re.sub(rf"[^\d+e{decimal}-]", "", digits).replace(decimal, ".")
    return float(bare) / (100 if text.endswith("%") else 1)


def decimal_evidence(texts: Iterable[str]) -> dict[str, str]:
    """An example of each sort: under "." and "," what only that mark reads, under "?" either."""
    found: dict[str, str] = {}
    for text in texts:
        if "," in text or "." in text:
            point, comma = to_number(text, "."), to_number(text, ",")
            if (point is None) != (comma is None):
                found.setdefault("." if comma is None else ",", text)
            elif point is not None and not np.isnan(point):
                found.setdefault("?", text)
    return found


def is_date(text: str) -> bool:
    return bool(_CLEAR_DATE.fullmatch(text) or _DAY_MONTH.fullmatch(text))


def day_comes_first(texts: Iterable[str], column: Any) -> bool:
    """Whether dates such as 13/02/2024 put the day first. An unclear order is an error."""
    found = [match for text in texts if (match := _DAY_MONTH.fullmatch(text))]
    day_first, month_first = (any(int(match[k]) > 12 for match in found) for k in (1, 2))
    unclear = [match[0] for match in found if int(match[1]) != int(match[2])]
    if unclear and day_first == month_first:
        raise DataError(
            f"In column {column!r}, {unclear[0]!r} could be day/month or month/day. Say which "
            "with --date-order dmy or mdy (date_order= in read_table), or convert the column "
            "with pandas.to_datetime."
        )
    return day_first


def to_dates(texts: Sequence[str], day_first: bool) -> pd.DatetimeIndex:
    """Folded texts as dates. What is not a date becomes NaT."""
    series = pd.Series([text.upper() if is_date(text) else None for text in texts], dtype=object)
    swapped = np.array([day_first and bool(_DAY_MONTH.fullmatch(text)) for text in texts], bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        first, second = (
            pd.to_datetime(
                series.where(swapped == flag), format="mixed", dayfirst=flag, utc=True,
                errors="coerce",
            ).dt.as_unit("us")
            for flag in (True, False)
        )  # fmt: skip
    return pd.DatetimeIndex(first.where(swapped, second)).tz_localize(None)
