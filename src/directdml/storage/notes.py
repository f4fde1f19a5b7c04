"""Notes: the values that describe an answer and have no standard error, such as counts of rows.

A note is a frame or plain values. Over imputed tables its numbers are averaged, unless the
result's class declares another rule for it.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.inference.imputations import rubins_rules
from directdml.inference.intervals import EstimateVector, quantile
from directdml.storage.values import (
    Number,
    StoredValues,
    as_stored,
    checked,
    is_frame,
    load_frame,
    plain,
    store_frame,
)

MOST_STEPS = 2000
"""A pooled curve keeps this many of its steps, which is more than a plot can show."""
_TIMES_AT_ONCE = 200
"""Rubin's rules make a covariance matrix, so a long curve is pooled in pieces."""


def as_note(value: object) -> Any:
    """A frame keeps its labels. Anything else takes the form that it will have in a file."""
    if isinstance(value, pd.DataFrame):
        return value
    stored = plain(value)
    return load_frame(stored) if is_frame(stored) else stored


def store_note(note: object) -> Any:
    return store_frame(note) if isinstance(note, pd.DataFrame) else plain(note)


def _outline(stored: object) -> object:
    """A value's keys and lengths, and where it has text. A null counts as a number."""
    if isinstance(stored, dict):
        return {name: _outline(value) for name, value in stored.items()}
    if isinstance(stored, list):
        return list(map(_outline, stored))
    return int(isinstance(stored, str))


def shape_checksum(stored: object) -> int:
    """Notes may have any shape, so each one's is stored beside it, for the reader to check.

    The numbers take no part, so a file still opens after another program has reformatted them.
    """
    return zlib.crc32(json.dumps(_outline(stored), sort_keys=True).encode())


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


def _holds_an_interval(note: object) -> bool:
    if isinstance(note, pd.DataFrame):
        return "conf_low" in note
    if isinstance(note, dict):
        return "conf_low" in note or any(map(_holds_an_interval, note.values()))
    return False


def averaged_description(notes: Sequence[Any]) -> Any:
    """The mean of intervals leaves out the variance between the tables, so they are not pooled."""
    return None if _holds_an_interval(notes[0]) else averaged(notes)


def median(p_values: Sequence[float | None]) -> float | None:
    """The median rule for a test whose statistic is not at hand (Eekhout and others, 2017)."""
    return None if None in p_values else float(np.median(np.array(p_values, float)))


def union(lists: Sequence[Sequence[Any]]) -> list[Any]:
    """A point that is doubtful in any table is doubtful."""
    return list(dict.fromkeys(item for items in lists for item in items))


def _read_at(curve: Mapping[str, Any], times: Array) -> EstimateVector:
    """A step curve's values at these times. Only their pointwise errors are known."""
    places = np.maximum(np.searchsorted(curve["time"], times, side="right") - 1, 0)
    estimate, std_error, degrees = (
        np.broadcast_to(np.array(curve[name], float), len(curve["time"]))[places]
        for name in ("estimate", "std_error", "degrees_of_freedom")
    )
    return EstimateVector(
        labels=tuple(times),
        axis=("time",),
        estimate=estimate,
        std_error=std_error,
        sampling_error=std_error,
        degrees_of_freedom=np.nan_to_num(degrees, nan=np.inf),
        counts=np.zeros(len(times), int),
        correlation=np.eye(len(times)),
    )


def _pooled_steps(curves: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    # An imputed time moves the steps, so the pooled curve may step wherever any table's does.
    times, points = np.unique(np.concatenate([curve["time"] for curve in curves])), []
    times = times[np.unique(np.linspace(0, len(times) - 1, MOST_STEPS).round().astype(int))]
    for some in np.array_split(times, -(-len(times) // _TIMES_AT_ONCE)):
        pooled = rubins_rules([_read_at(curve, some) for curve in curves])
        points.append([pooled.estimate, pooled.std_error, pooled.degrees_of_freedom])
    estimate, std_error, degrees = np.hstack(points)
    reach = np.where(std_error == 0, 0.0, quantile(0.975, degrees) * std_error)
    columns = {
        "time": times,
        "estimate": estimate,
        "std_error": std_error,
        "degrees_of_freedom": degrees,
        "conf_low": np.clip(estimate - reach, 0, 1),
        "conf_high": np.clip(estimate + reach, 0, 1),
    }
    return dict(plain(columns))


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
    pool: Callable[[Sequence[Any]], Any] = averaged_description

    def load(self, stored: object, key: str) -> Any:
        if self.shape is pd.DataFrame or is_frame(stored):
            return load_frame(stored, key)
        checked(stored, self.shape, key)
        return _naming_lost_keys(stored, key)


def _naming_lost_keys(stored: object, key: str) -> object:
    if not isinstance(stored, dict):
        return stored
    values = {name: _naming_lost_keys(value, f"{key}.{name}") for name, value in stored.items()}
    return StoredValues(values, key)


class Columns(msgspec.Struct):
    """The shape of a note that is a table. A subclass has a list for each column."""

    def __post_init__(self) -> None:
        columns = [column for column in msgspec.structs.astuple(self) if column is not None]
        if len(set(map(len, columns))) > 1 or not all(columns):
            raise ValueError("Its columns are empty, or differ in length")


class _Steps(Columns):
    time: list[float]
    estimate: list[Number]
    conf_low: list[Number]
    conf_high: list[Number]
    std_error: list[Number] | None = None
    degrees_of_freedom: list[Number] | None = None


class _ArmsSteps(msgspec.Struct):
    treated: _Steps
    control: _Steps


class _ArmsCounts(Columns):
    time: list[float]
    treated: list[float]
    control: list[float]


STEP_CURVES = Note(_ArmsSteps, pool=pointwise_steps)
"""Each arm's curve of a probability, with its pointwise band."""
COUNTS_BY_TIME = Note(_ArmsCounts)


NoteRules = Callable[[str, str], Mapping[str, Note]]
"""From a result's kind and the name of its class, the notes that the class declares."""
