"""What a piece of text means: a label, a missing value, a number or a date."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real

import numpy as np
import pandas as pd
from dateutil import parser

from directdml.errors import DataError
from directdml.spelling import option

MISSING = frozenset(
    {"", ".", "..", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "n.a", "nan", "null", "<na>"}
    | {"nat", "missing", "#n/a", "#na", "#null!", "\\n", "(null)", "(blank)"}
)
MISSING_NUMBER = MISSING | {"none", "nil", "unknown"}
"""Beside numbers these mean missing too. Among labels, "none" is a category like any other."""

WIDEST_SPAN = 70
"""Years that dates with two-digit years may span before their century is in doubt."""
FEWEST_CODES = 5
_CODE = re.compile("[A-Z]{2}")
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
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?: \d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")
_CLEAR_DATE = re.compile(
    rf"(?:\d{{4}}[./-]\d{{1,2}}[./-]\d{{1,2}}|\d{{1,2}}[ -]?{_MONTH}[ -]?(?:\d{{4}}|\d\d)"
    rf"|{_MONTH} \d{{1,2}},? \d{{4}}){_TIME}"
)


class Labelled(str):
    """A Stata or SPSS value label that remembers its code, and so can also serve as a number."""

    code: float

    def __new__(cls, label: str, code: float) -> Labelled:
        labelled = super().__new__(cls, label)
        labelled.code = code
        return labelled

    def __reduce__(self) -> tuple[type, tuple[str, float]]:
        return Labelled, (str.__str__(self), self.code)


def missing_words(labels: Iterable[object]) -> frozenset[str]:
    """The spellings of a missing value among these labels.

    Beside a plus, a dash is a minus. Among many codes of two capitals, "NA" is one of them.
    """
    texts = {label.strip() for label in labels if isinstance(label, str)}
    if "NA" in texts and len(texts) > FEWEST_CODES and all(map(_CODE.fullmatch, texts - {""})):
        return MISSING - {"na"}
    return MISSING - {"-", "--", "–"} if texts & {"+", "++"} else MISSING


def tidy(value: object) -> str:
    """Text without stray or invisible spaces."""
    text = unicodedata.normalize("NFC", str(value)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def canonical(value: object) -> str:
    """Text as it is compared: stray spaces and letter case do not count."""
    return unicodedata.normalize("NFKC", tidy(value)).casefold()


def show(value: object) -> str:
    """A label as the user would write it, so 1.0 is "1"."""
    if isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer():
        return str(int(value) if isinstance(value, Integral) else int(float(value)))
    return tidy(value)


def label_key(value: object, words: frozenset[str] = MISSING) -> str | None:
    """What identifies a label, or None for a missing one. 1.0 is "1", and "Yes." is "yes"."""
    key = re.sub(r"^(-?\d+)\.0*$", r"\1", canonical(show(value)))
    return None if key in words else re.sub(r"(?<=[^\W\d]{2})\.$", "", key)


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
    examples: dict[str, str] = {}
    for text in texts:
        if "," in text or "." in text:
            point, comma = to_number(text, "."), to_number(text, ",")
            if (point is None) != (comma is None):
                examples.setdefault("." if comma is None else ",", text)
            elif point is not None and not np.isnan(point):
                examples.setdefault("?", text)
    return examples


def is_date(text: str) -> bool:
    return bool(_CLEAR_DATE.fullmatch(text) or _DAY_MONTH.fullmatch(text))


def day_comes_first(texts: Iterable[str], column: Hashable) -> bool:
    """Whether dates such as 13/02/2024 put the day first. An unclear order is an error."""
    matches = [match for text in texts if (match := _DAY_MONTH.fullmatch(text))]
    day_first, month_first = (any(int(match[k]) > 12 for match in matches) for k in (1, 2))
    unclear = [match[0] for match in matches if int(match[1]) != int(match[2])]
    if unclear and day_first == month_first:
        raise DataError(
            f"In column {column!r}, {unclear[0]!r} could be day/month or month/day. Say which "
            f"when the file is read, with {option('date_order', 'dmy')} or 'mdy', or convert the "
            "column with pandas.to_datetime."
        )
    return day_first


def _to_date(text: str, day_first: bool) -> pd.Timestamp:
    if not is_date(text):
        return pd.NaT
    try:
        moment = parser.parse(text, dayfirst=day_first and bool(_DAY_MONTH.fullmatch(text)))
    except (ValueError, OverflowError):
        return pd.NaT
    stamp = pd.Timestamp(moment)
    return stamp if stamp.tz is None else stamp.tz_convert(None)


def to_dates(texts: Sequence[str], day_first: bool) -> pd.DatetimeIndex:
    """Folded texts as dates. What is not a date becomes NaT."""
    if all(_ISO_DATE.fullmatch(text) for text in texts):
        return pd.to_datetime(list(texts), format="ISO8601", errors="coerce").as_unit("us")
    return pd.DatetimeIndex([_to_date(text, day_first) for text in texts], dtype="datetime64[us]")


def require_centuries(texts: Sequence[str], day_first: bool, column: Hashable) -> None:
    """Two-digit years are put within 50 years of today, which can tear a column in two."""
    short = [text for text in texts if is_date(text) and not re.search(r"\d{4}", text)]
    years = to_dates(short, day_first).year.dropna()
    if len(years) and years.max() - years.min() > WIDEST_SPAN:
        raise DataError(
            f"In column {column!r}, dates such as {short[0]!r} have two-digit years whose century "
            "is unclear. Write the years with four digits, or convert the column to dates."
        )
