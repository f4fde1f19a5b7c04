"""Values and frames as strict JSON, and the check of whatever is read back."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from directdml.errors import DataError

Record = dict[str, Any]
"""Plain values by name, as JSON holds them."""
Number = float | None
"""JSON has neither NaN nor infinity, so both are stored as null."""


def damaged(key: str, reason: str) -> DataError:
    return DataError(f"This stored result is damaged at {key.lstrip('.')!r}: {reason}.")


class _LostKeyError(DataError, KeyError):
    __str__ = DataError.__str__


class StoredValues(dict[str, Any]):
    """Values that were loaded from the `key` of a file, and whose names depend on the estimand."""

    def __init__(self, values: Mapping[str, Any], key: str) -> None:
        super().__init__(values)
        self.key = key

    def __missing__(self, name: str) -> Any:
        raise _LostKeyError(str(damaged(f"{self.key}.{name}", "it is missing")))


def checked(stored: object, shape: Any, key: str) -> Any:
    """The stored value as the type `shape`. `key` says where in the file it stands."""
    try:
        return msgspec.convert(stored, shape)
    except msgspec.ValidationError as error:
        # msgspec ends its message with the path inside the value, as in " - at `$.estimate[0]`".
        reason, _, path = str(error).partition(" - at `$")
        where = f"{key}{path.rstrip('`')}".lstrip(".")
        raise damaged(where or "the top level", reason[0].lower() + reason[1:]) from None


def plain(value: object) -> Any:
    """Strict JSON values: what is not finite becomes None, and a frame becomes its rows."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index().to_dict("records")) if len(value) else []
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.datetime64 | np.timedelta64):
        return str(python_label(value))
    if isinstance(value, np.generic):
        return plain(value.item())
    return value if value is None or isinstance(value, int) else str(value)


def python_label(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(python_label, label))
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        return pd.Timedelta(label)
    return label.item() if isinstance(label, np.generic) else label


def load_label(stored: object) -> Hashable:
    """JSON holds a tuple as a list."""
    return tuple(map(load_label, stored)) if isinstance(stored, list) else stored


def as_stored(label: object) -> Hashable:
    """A label as it comes back from a file: a date or an interval is then its text."""
    return load_label(plain(label))


def load_labels(stored: list[Any], axis: list[Any], key: str) -> tuple[Hashable, ...]:
    """With several names in `axis`, each label has a part for each."""
    labels = tuple(map(load_label, stored))
    for label in labels:
        try:
            hash(label)
        except TypeError:
            raise damaged(key, f"{label!r} is not a label") from None
        if len(axis) > 1 and not (isinstance(label, tuple) and len(label) == len(axis)):
            raise damaged(key, f"the label {label!r} does not have {len(axis)} parts")
    return labels


def load_rows(rows: list[Record], index: list[str], key: str) -> pd.DataFrame:
    """The inverse of `plain` for a frame of numbers, whose `index` columns label the rows."""
    if not rows:
        return pd.DataFrame()
    names = list(dict.fromkeys([*index, *(name for row in rows for name in row)]))
    for place, row in enumerate(rows):
        for name in names:
            if name not in row:
                raise damaged(f"{key}[{place}]", f"it lacks {name!r}")
            if name not in index:
                checked(row[name], Number, f"{key}[{place}].{name}")
    labelled = [row | {name: load_label(row[name]) for name in index} for row in rows]
    return pd.DataFrame(labelled).set_index(index).astype(float)


class _StoredFrame(msgspec.Struct):
    index: list[Any]
    columns: dict[str, list[Any]]
    axis: list[Any] = msgspec.field(default_factory=lambda: [None])
    header: list[Any] | None = None
    header_axis: list[Any] = msgspec.field(default_factory=lambda: [None])


def store_frame(frame: pd.DataFrame) -> Record:
    """A frame with the names of its index, which `load_frame` restores."""
    columns = {name: frame[name].to_numpy() for name in frame}
    stored = {"index": list(frame.index), "columns": columns, "axis": list(frame.index.names)}
    if not all(isinstance(name, str) for name in frame):  # The keys of JSON are text.
        stored |= {"header": list(frame.columns), "header_axis": list(frame.columns.names)}
    return dict(plain(stored))


def _load_index(stored: list[Any], axis: list[Any], key: str) -> pd.Index:
    labels, names = load_labels(stored, axis, key), list(map(load_label, axis)) or [None]
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(list(labels), name=names[0], tupleize_cols=False)


def load_frame(record: object, key: str = "table") -> pd.DataFrame:
    stored = checked(record, _StoredFrame, key)
    index, columns = _load_index(stored.index, stored.axis, f"{key}.index"), {}
    for name, values in stored.columns.items():
        if len(values) != len(index):
            raise damaged(f"{key}.columns.{name}", f"{len(values)} values for {len(index)} rows")
        columns[name] = [np.nan if value is None else load_label(value) for value in values]
    frame = pd.DataFrame(columns, index)
    if stored.header is not None:
        if len(stored.header) != len(columns):
            raise damaged(f"{key}.header", f"{len(stored.header)} names for {len(columns)} columns")
        frame.columns = _load_index(stored.header, stored.header_axis, f"{key}.header")
    return frame


def is_frame(stored: object) -> bool:
    optional = {"axis", "header", "header_axis"}
    return isinstance(stored, dict) and stored.keys() - optional == {"index", "columns"}
