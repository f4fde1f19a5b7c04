"""Notes: the values that describe an answer and have no standard error, such as counts of rows.

A note is a frame or plain values. Over imputed tables its numbers are averaged, unless the
result's class declares another rule for it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from directdml.inference.estimate import Estimate
from directdml.inference.pooled_estimate import pool_estimates
from directdml.storage.values import as_stored, checked, is_frame, load_frame, plain, store_frame


def as_note(value: object) -> Any:
    """A frame keeps its labels. Anything else takes the form that it will have in a file."""
    if isinstance(value, pd.DataFrame):
        return value
    stored = plain(value)
    return load_frame(stored) if is_frame(stored) else stored


def store_note(note: object) -> Any:
    return store_frame(note) if isinstance(note, pd.DataFrame) else plain(note)


def _averaged_frames(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Rows are matched by label. In a table that lacks a row, only a count is known: it is zero."""
    n_tables = len(frames)
    if n_tables == 1 or not any(map(len, frames)):
        return frames[0]
    frames = [frame for frame in frames if len(frame)]
    rows = pd.concat(frames)
    places: dict[object, int] = {}
    groups = []
    for frame in frames:
        repeats: dict[object, int] = {}  # A label may stand twice in one frame.
        for label in map(as_stored, frame.index):
            repeats[label] = repeats.get(label, 0) + 1
            groups.append(places.setdefault((label, repeats[label]), len(places)))
    pooled = rows.iloc[np.unique(groups, return_index=True)[1]].copy()
    for name in rows.select_dtypes("number"):
        by_label = rows[name].groupby(np.array(groups))
        if rows[name].dtype.kind in "iu":
            pooled[name] = np.rint(by_label.sum().to_numpy() / n_tables).astype(int)
        else:
            pooled[name] = by_label.mean().to_numpy()
    return pooled


def averaged(values: Sequence[Any]) -> Any:
    """Values of one shape, with each number replaced by its mean. A count stays whole."""
    first = values[0]
    if all(isinstance(value, pd.DataFrame) for value in values):
        return _averaged_frames(values)
    if any(isinstance(value, pd.DataFrame) for value in values):
        return None
    if all(value == first for value in values):
        return first
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        mean = float(np.mean(values))
        return round(mean) if all(isinstance(value, int) for value in values) else mean
    if all(isinstance(value, dict) and value.keys() == first.keys() for value in values):
        return {name: averaged([value[name] for value in values]) for name in first}
    if all(isinstance(value, list) and len(value) == len(first) for value in values):
        return [averaged(items) for items in zip(*values, strict=True)]
    return first


def median(p_values: Sequence[float | None]) -> float | None:
    """The median rule for a test whose statistic is not at hand (Eekhout and others, 2017)."""
    return None if None in p_values else float(np.median(np.array(p_values, float)))


def union(lists: Sequence[Sequence[Any]]) -> list[Any]:
    """A point that is doubtful in any table is doubtful."""
    return list(dict.fromkeys(item for items in lists for item in items))


def _pooled_steps(curves: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    # An imputed time moves the steps, so each curve is read at the first one's times.
    times, points = np.array(curves[0]["time"], float), []
    for curve in curves:
        places = np.maximum(np.searchsorted(curve["time"], times, side="right") - 1, 0)
        estimate, std_error, degrees = (
            np.array(curve[name], float)[places]
            for name in ("estimate", "std_error", "degrees_of_freedom")
        )
        rows = zip(estimate, std_error, np.nan_to_num(degrees, nan=np.inf), strict=True)
        points.append([Estimate(value, error, degrees_of_freedom=df) for value, error, df in rows])
    pooled = [pool_estimates(at_one_time) for at_one_time in zip(*points, strict=True)]
    low, high = np.clip([point.conf_int() for point in pooled], 0, 1).T
    names = ("estimate", "std_error", "degrees_of_freedom")
    columns = {name: [getattr(point, name) for point in pooled] for name in names}
    return dict(plain({"time": times, **columns, "conf_low": low, "conf_high": high}))


def pointwise_steps(tables: Sequence[Mapping[str, Mapping[str, Any]]]) -> Any:
    """Each arm's step curve of a probability, pooled by Rubin's rules at each time.

    It is None for curves that were stored with no standard errors: their ends cannot be averaged.
    """
    if not all("std_error" in curve for table in tables for curve in table.values()):
        return None
    return {arm: _pooled_steps([table[arm] for table in tables]) for arm in tables[0]}


@dataclass(frozen=True)
class Note:
    """The type that a stored note must have, and the rule that pools it over imputed tables.

    A rule that gives None for a note that had a value leaves it out of the pooled result.
    """

    shape: Any = Any
    pool: Callable[[Sequence[Any]], Any] = averaged

    def load(self, stored: object, key: str) -> Any:
        if self.shape is pd.DataFrame or is_frame(stored):
            return load_frame(stored, key)
        checked(stored, self.shape, key)
        return stored


NoteRules = Callable[[str, str], Mapping[str, Note]]
"""From a result's kind and the name of its class, the notes that the class declares."""
