"""R's data frames, from .rds and .RData files.

The `rdata` package parses the file. Only the chosen frame is then converted, so the models and
functions that a workspace may also hold are never looked at.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import Caution, DataError, DataWarning, listing
from directdml.files.statistical import as_durations, with_value_labels
from directdml.spelling import option
from directdml.tables.text import canonical

SUFFIXES = (".rds", ".rda", ".rdata")
_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_VECTORS = ("LGL", "INT", "REAL", "STR")
_LATIN_1, _UTF_8 = 4, 8
"""The flags by which R marks the encoding of a string."""


@dataclass(frozen=True)
class _Object:
    """An R object as `rdata` parses it. `encoding` is that of its unmarked text, if known."""

    parsed: Any
    encoding: str | None

    def _child(self, parsed: Any) -> _Object:
        return _Object(parsed.referenced_object or parsed, self.encoding)

    @property
    def kind(self) -> str:
        return str(self.parsed.info.type.name)

    def _text(self, string: Any) -> str | None:
        if string.value is None:
            return None
        raw: bytes = string.value
        if string.info.gp & (_LATIN_1 | _UTF_8):
            return raw.decode("utf-8" if string.info.gp & _UTF_8 else "latin-1")
        try:
            return raw.decode(self.encoding or "utf-8")
        except (UnicodeDecodeError, LookupError):
            # Before version 3.5, R on Windows saved text in its code page and did not say so.
            return raw.decode("cp1252")

    def _pairs(self, pair: Any) -> dict[str, _Object]:
        """The members of one of R's linked lists, by name."""
        members = {}
        while pair is not None and pair.info.type.name == "LIST":
            member, rest = pair.value
            if pair.tag is not None:
                name = self._text(self._child(pair.tag).parsed.value)
                members[str(name)] = self._child(member)
            pair = rest
        return members

    def attribute(self, name: str) -> _Object | None:
        return self._pairs(self.parsed.attributes).get(name)

    def listed(self, attribute: str) -> list[Any]:
        """The values of an attribute, or none if the object lacks it."""
        vector = self.attribute(attribute)
        return [] if vector is None else vector.values().tolist()

    def is_a(self, name: str) -> bool:
        return name in self.listed("class")

    def members(self) -> list[tuple[str, _Object]]:
        """The named objects in a workspace, a list or a data frame."""
        if self.kind == "LIST":
            return list(self._pairs(self.parsed).items())
        if self.kind != "VEC":
            return []
        names = self.listed("names") or [""] * len(self.parsed.value)
        return [
            (name or f"V{place}", self._child(member))
            for place, (name, member) in enumerate(zip(names, self.parsed.value, strict=True), 1)
        ]

    def values(self) -> Array:
        """A vector's cells. Whole numbers and logical values become floats if any is missing."""
        if self.kind == "STR":
            return np.array([self._text(string) for string in self.parsed.value], object)
        if self.kind not in _VECTORS:
            return np.array([])
        cells = self.parsed.value
        if np.ma.is_masked(cells):
            return np.asarray(cells.astype(float).filled(np.nan))
        if self.kind == "REAL" and not self.is_a("integer64"):
            # R's missing value is a signalling NaN, at which NumPy would warn.
            return np.where(np.isnan(cells), np.nan, cells).astype(float)
        return np.asarray(cells, {"LGL": bool, "INT": np.int64, "REAL": float}[self.kind])


def _factor(vector: _Object) -> pd.Categorical:
    """R allows a level that is itself missing, and once allowed a level to be repeated."""
    labels = vector.listed("levels")
    levels = pd.Index([label for label in dict.fromkeys(labels) if label is not None])
    code_of = np.r_[-1, levels.get_indexer(labels)]
    codes = code_of[np.nan_to_num(vector.values()).astype(np.intp)]
    return pd.Categorical.from_codes(codes, levels, ordered=vector.is_a("ordered"))


def _moments(vector: _Object) -> pd.Series:
    """A date counts days from 1970, and a date with a time counts seconds."""
    seconds = pd.Series(vector.values()) * (_SECONDS_IN["days"] if vector.is_a("Date") else 1)
    moments = as_durations(seconds) + np.datetime64(0, "us")
    zone = next(iter(vector.listed("tzone")), None)
    return moments.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else moments


def _column(name: str, vector: _Object, notices: list[Caution]) -> pd.Series:
    if vector.is_a("factor"):
        return pd.Series(_factor(vector))
    if vector.is_a("Date") or vector.is_a("POSIXct"):
        return _moments(vector)
    series = pd.Series(vector.values(), name=name)
    if vector.is_a("difftime"):
        return as_durations(series * _SECONDS_IN[vector.listed("units")[0]])
    if vector.is_a("integer64"):
        # The bit64 package keeps whole numbers in the bits of floats, and the lowest is missing.
        whole = vector.values().view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    # The haven package keeps the missing codes and the value labels of SPSS and Stata.
    if missing_codes := vector.listed("na_values"):
        series = series.mask(series.isin(missing_codes))
    if missing_range := vector.listed("na_range"):
        series = series.mask(series.between(*missing_range))
    if (codes := vector.attribute("labels")) is not None and codes.listed("names"):
        labels = dict(zip(codes.values().tolist(), codes.listed("names"), strict=True))
        series, about_codes = with_value_labels(series, labels)
        notices += about_codes
    return series


def _columns(name: str, held: _Object, notices: list[Caution]) -> Iterator[tuple[str, pd.Series]]:
    """A matrix such as `Surv(time, status)`, or a nested frame, gives several, named as R does."""
    prefix = f"{name}." if name else ""
    if held.is_a("data.frame"):
        for inner, member in held.members():
            yield from _columns(prefix + inner, member, notices)
        return
    shape = held.listed("dim")
    if held.kind not in _VECTORS or len(shape) > 2:
        notice = f"Left out the column {name!r}, which holds lists or the like."
        notices.append(DataWarning(notice, code="columns-left-out"))
        return
    series = _column(name, held, notices)
    if len(shape) < 2 or (shape[1] == 1 and name):
        yield name, series
        return
    (n_rows, n_columns), dimnames = shape, held.attribute("dimnames")
    titles = [] if dimnames is None else dimnames.members()[1][1].values().tolist()
    for j, title in enumerate(titles or range(1, n_columns + 1)):
        yield f"{prefix}{title}", series.iloc[j * n_rows : (j + 1) * n_rows].reset_index(drop=True)


def _choose_frame(saved: _Object, name: str, asked: str | None) -> _Object:
    """A frame within a list is read only by name, as the list may be a model or an imputation."""
    if saved.is_a("data.frame") or (saved.kind in _VECTORS and len(saved.listed("dim")) == 2):
        return saved
    frames = {title: member for title, member in saved.members() if member.is_a("data.frame")}
    if not frames:
        raise DataError(f"{name!r} holds no data frame. In R, save one with saveRDS(frame, file).")
    if asked is None:
        if len(frames) == 1 and saved.kind == "LIST":
            return next(iter(frames.values()))
        raise DataError(
            f"{name!r} holds the data frames {listing(frames, 20)}. Choose one with "
            f"{option('sheet')}."
        )
    alike = [title for title in frames if canonical(title) == canonical(asked)]
    if not alike:
        raise DataError(f"{name!r} has no data frame {asked!r}. It has {listing(frames, 20)}.")
    return frames[asked if asked in frames else alike[0]]


def read_r(
    path: Path, encoding: str | None, asked: str | None
) -> tuple[pd.DataFrame, list[Caution]]:
    from rdata.parser import parse_data

    with warnings.catch_warnings():
        # People give either kind of file either extension. The content says which it is.
        warnings.filterwarnings("ignore", "Wrong extension|Unknown file type")
        parsed = parse_data(path.read_bytes())
    chosen = _choose_frame(
        _Object(parsed.object, encoding or parsed.extra.encoding), path.name, asked
    )
    notices: list[Caution] = []
    columns = list(_columns("", chosen, notices))
    if twice := [name for name, n in Counter(name for name, _ in columns).items() if n > 1]:
        raise DataError(f"{path.name!r} has more than one column named {listing(twice)}.")
    frame, row_names = pd.DataFrame(dict(columns)), chosen.attribute("row.names")
    if row_names is not None and row_names.kind == "STR":
        frame.index = pd.Index(row_names.values().tolist())
    return frame, notices
