"""Accept any kind of table as a pandas frame, and find its columns."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from directdml.errors import DataError, listing
from directdml.tables.text import canonical

TableLike = Any
"""A pandas, Polars or Dask table, a NumPy array, or anything that offers an Arrow stream."""
MEAN_MONTH = pd.Timedelta(days=365.25 / 12)


def _interval_as_duration(interval: pd.DateOffset) -> pd.Timedelta:
    """A database's interval has months and days apart. A month is a twelfth of a mean year."""
    parts = dict(interval.kwds)
    months = 12 * parts.pop("years", 0) + parts.pop("months", 0)
    return pd.Timedelta(**{"days": 0, **parts}) + months * MEAN_MONTH


def _plain_column(series: pd.Series) -> pd.Series:
    """Decimals as floats, and Arrow's own kinds of column as pandas has them."""
    dtype = series.dtype
    if isinstance(dtype, pd.ArrowDtype):
        kind, values = dtype.pyarrow_dtype, pa.chunked_array(series.array.__arrow_array__())
        if pa.types.is_decimal(kind) or pa.types.is_null(kind):
            values = values.cast(pa.float64())
        elif pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            return series
        series = values.to_pandas(date_as_object=False).set_axis(series.index).rename(series.name)
    if series.dtype != object:
        return series
    held = pd.api.types.infer_dtype(series, skipna=True)
    if held == "decimal":
        numbers = series.astype(float)
        return numbers if not (numbers.abs() >= 2**53).any() else series
    if held == "timedelta":
        return pd.to_timedelta(series)
    if held == "time":
        return pd.to_timedelta(series.map(str, na_action="ignore"))
    if held == "mixed" and all(isinstance(cell, pd.DateOffset) for cell in series.dropna()):
        return pd.to_timedelta(series.map(_interval_as_duration, na_action="ignore"))
    return series


def plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes.tolist()):
        if dtype.kind == "O" or isinstance(dtype, pd.ArrowDtype):
            frame.isetitem(position, _plain_column(frame.iloc[:, position]))
    return frame


def numeric_block(
    frame: pd.DataFrame, names: Sequence[Hashable]
) -> tuple[list[int], np.ndarray, list[object]]:
    """Which of these columns hold NumPy's numbers, those as one array of floats, and their types.

    pandas takes longer to hand over a short column than NumPy takes to read it. Where the floats
    lie side by side, the array is a view of the frame's own.
    """
    place_of = {name: place for place, name in enumerate(frame.columns.tolist())}
    places, dtypes = np.array([place_of[name] for name in names], int), frame.dtypes.to_numpy()
    numeric = [
        k
        for k, dtype in enumerate(dtypes[places])
        if isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    ]
    places = places[numeric]
    are_adjacent = len(places) > 0 and (np.diff(places) == 1).all()
    chosen = frame.iloc[:, places[0] : places[-1] + 1] if are_adjacent else frame.iloc[:, places]
    return numeric, np.asfortranarray(chosen.to_numpy(float)), dtypes[places].tolist()


def adjacent_floats(frame: pd.DataFrame, names: Sequence[Hashable]) -> np.ndarray | None:
    """A column-major view of these columns, if pandas holds them side by side in one array."""
    columns = [frame[name].to_numpy() for name in names]
    block = columns[0].base
    if not isinstance(block, np.ndarray) or block.shape[1:] != (len(frame),):
        return None
    if block.dtype != np.float64 or not block.flags.c_contiguous:
        return None
    first = [np.may_share_memory(stored, columns[0]) for stored in block].index(True)
    run = block[first : first + len(names)]
    if len(run) < len(names) or not all(map(np.may_share_memory, run, columns)):
        return None
    return run.T


def index_levels(frame: pd.DataFrame) -> list[Hashable]:
    """The named levels of the index that are not also columns."""
    return [name for name in frame.index.names if name is not None and name not in frame.columns]


def with_index_levels(levels: Sequence[Hashable], frame: pd.DataFrame) -> pd.DataFrame:
    """A frame in which these levels of the index are columns too."""
    frame = frame.copy(deep=False)
    for name in set(levels) & set(index_levels(frame)):
        frame[name] = frame.index.get_level_values(name)
    return frame


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    """Older versions of Arrow cannot convert categories with unsigned codes, as DuckDB's are."""
    for place, field in enumerate(table.schema):
        if pa.types.is_dictionary(kind := field.type):
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            table = table.set_column(place, field.name, table.column(place).cast(signed))
    return table.to_pandas()


def as_frame(data: TableLike, what: str = "data") -> pd.DataFrame:
    """A frame that is never written to, and that later edits to the user's table do not reach."""
    if type(data).__module__.startswith("polars") and hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    elif hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.DataFrame | pd.Series):
        data = _from_arrow(pa.RecordBatchReader.from_stream(data).read_all())
    if isinstance(data, np.ndarray) and data.ndim not in (1, 2):
        raise DataError(f"The {what} must have rows and columns, not shape {data.shape}.")
    if isinstance(data, pd.Series | np.ndarray | Mapping | list | tuple):
        try:
            data = pd.DataFrame(data, copy=False).infer_objects()
        except ValueError as error:
            raise DataError(f"The {what} is not a table: {error}.") from error
    if not isinstance(data, pd.DataFrame):
        hint = " Read a file with directdml.read_table(path)." if isinstance(data, str) else ""
        raise DataError(
            f"The {what} must be a pandas, Polars, Arrow or DuckDB table or a NumPy array, "
            f"not {type(data).__name__}.{hint}"
        )
    if data.columns.has_duplicates:
        twice = data.columns[data.columns.duplicated()].unique()
        raise DataError(f"The {what} has more than one column named {listing(twice)}.")
    if len(data) == 0:
        raise DataError(f"The {what} has no rows.")
    return plain_columns(data.copy())


def find_column(
    columns: Sequence[Hashable], name: object, role: str, where: str = "table"
) -> Hashable:
    """The column that `name` means: exactly, or up to case and spaces, or by position."""
    if not isinstance(name, Hashable):
        raise DataError(f"The {role} must be the name of a column, not a {type(name).__name__}.")
    columns = columns.tolist() if isinstance(columns, pd.Index) else list(columns)
    if name in columns:
        return columns[columns.index(name)]
    if isinstance(name, Integral) and not isinstance(name, bool):
        if not -len(columns) <= int(name) < len(columns):
            raise DataError(
                f"The {role} is column {name}, but the {where} has {len(columns)} columns."
            )
        return columns[int(name)]
    alike = [column for column in columns if canonical(column) == canonical(name)]
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise DataError(f"The {role} {name!r} could be any of {listing(alike)}. Spell it exactly.")
    folded = {canonical(column): column for column in columns}
    nearest = difflib.get_close_matches(canonical(name), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"It has {listing(columns, 12)}."
    raise DataError(f"The {where} has no column {name!r} for the {role}. {hint}")


def name_rows(index: pd.Index, where: np.ndarray) -> str:
    """'row 7' or 'rows 7, 9 and 3 more', by the table's own labels."""
    labels = index[where].tolist()
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"
