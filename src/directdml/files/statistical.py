"""Stata, SPSS and SAS files."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from directdml.errors import Caution, DataWarning, count, listing
from directdml.tables.text import Labelled, canonical, show

READERS = {
    ".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por",
    ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport",
}  # fmt: skip
MOSTLY = 0.9
"""The share of rows whose values must have labels for a column to be one of categories."""
_DURATION = re.compile(r"(D?TIME|HHMM)[\d.]*")
_NO_ANSWER = re.compile(
    r"refused|don.?t know|do not know|no answer|not (applicable|asked)|missing|unknown"
)


def _as_categories(series: pd.Series, labels: Mapping[object, str]) -> pd.Series:
    """Each label keeps its code, so it serves as a number too. Other codes label themselves."""
    codes = sorted(series.dropna().unique())
    labelled = series.dropna().isin(list(labels))
    if not labelled.any() or (labelled.mean() < MOSTLY and len(codes) > 2):
        return series
    names = [labels.get(code) or show(code) for code in codes]
    folded = [canonical(name) for name in names]
    names = [
        n if folded.count(canonical(n)) == 1 else f"{n} ({show(c)})"
        for n, c in zip(names, codes, strict=True)
    ]
    if series.dtype.kind in "iuf":
        names = [Labelled(name, float(code)) for name, code in zip(names, codes, strict=True)]
    places = pd.Index(codes).get_indexer(series)
    return pd.Series(pd.Categorical.from_codes(places, pd.Index(names, dtype=object)), series.index)


def _no_answer_notices(series: pd.Series, labels: Mapping[object, str]) -> list[Caution]:
    """Codes such as 99 for "refused" are numbers to any analysis that uses the column as one."""
    codes = [code for code, label in labels.items() if _NO_ANSWER.search(canonical(label))]
    rows = series.isin(codes)
    if not rows.any():
        return []
    meanings = listing(f"{show(code)} = {labels[code]}" for code in series[rows].unique())
    return [
        DataWarning(
            f"Column {series.name!r} has {meanings} in {count(int(rows.sum()), 'row')}. Before "
            "using it as a number, set those to missing.",
            code="missing-value-codes",
        )
    ]


def with_value_labels(
    series: pd.Series, labels: Mapping[object, str]
) -> tuple[pd.Series, list[Caution]]:
    return _as_categories(series, labels), _no_answer_notices(series, labels)


def as_durations(seconds: pd.Series) -> pd.Series:
    """To the microsecond, which spans any calendar. What is not finite is missing."""
    microseconds = np.round(1e6 * seconds.to_numpy(float))
    known = np.isfinite(microseconds)
    durations = np.where(known, microseconds, 0).astype("timedelta64[us]")
    return pd.Series(durations, seconds.index).where(known)


def read_statistical(path: Path, encoding: str | None) -> tuple[pd.DataFrame, list[Caution]]:
    import pyreadstat

    suffix, options = path.suffix.lower(), {"encoding": encoding} if encoding else {}
    read = partial(getattr(pyreadstat, READERS[suffix]), str(path), **options)
    frame, meta = read()
    held = {
        column: pd.api.types.infer_dtype(frame[column], skipna=True)
        for column in frame.columns[frame.dtypes == "object"]
    }
    if clocks := [column for column, kind in held.items() if kind == "time"]:
        # A duration arrives as a time of day, without its whole days or its sign.
        raw, _ = read(disable_datetime_conversion=True, usecols=clocks)
        ticks_in_a_second = 1000 if suffix == ".dta" else 1
        for column in clocks:
            frame[column] = as_durations(raw[column].astype(float) / ticks_in_a_second)
    for column, shown_as in meta.original_variable_types.items():
        # Older versions of the reader leave some durations as seconds.
        if frame[column].dtype.kind == "f" and _DURATION.fullmatch(shown_as or ""):
            frame[column] = as_durations(frame[column])
    for column, kind in held.items():
        # Whole numbers with missing values arrive as objects.
        if kind in ("integer", "mixed-integer-float", "floating"):
            frame[column] = frame[column].astype(float)
    notices: list[Caution] = []
    for column, labels in meta.variable_value_labels.items():
        frame[column], about_codes = with_value_labels(frame[column], labels)
        notices += about_codes
    return frame, notices
