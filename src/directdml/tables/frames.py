"""Accept any kind of table as a pandas frame, and find its columns."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from directdml.errors import DataError, listing
from directdml.tables.text import fold


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__")


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """A frame that shares the user's values and is never written to."""
    if type(data).__module__.startswith("polars") and hasattr(data, "collect"):
        data = data.collect()
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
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
            f"The {what} must be a pandas, Polars or Arrow table or a NumPy array, "
            f"not {type(data).__name__}.{hint}"
        )
    if data.columns.has_duplicates:
        twice = data.columns[data.columns.duplicated()].unique()
        raise DataError(f"The {what} has more than one column named {listing(twice)}.")
    if len(data) == 0:
        raise DataError(f"The {what} has no rows.")
    return data.copy(deep=False)


def find_column(columns: Sequence[Hashable], name: Any, role: str, where: str = "table") -> Any:
    """The column that `name` means: exactly, or up to case and spaces, or by position."""
    if not isinstance(name, Hashable):
        raise DataError(f"The {role} must be the name of a column, not a {type(name).__name__}.")
    columns = list(columns)
    if name in columns:
        return columns[columns.index(name)]
    if isinstance(name, Integral) and not isinstance(name, bool):
        if not -len(columns) <= int(name) < len(columns):
            raise DataError(
                f"The {role} is column {name}, but the {where} has {len(columns)} columns."
            )
        return columns[int(name)]
    alike = [column for column in columns if fold(column) == fold(name)]
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise DataError(f"The {role} {name!r} could be any of {listing(alike)}. Spell it exactly.")
    folded = {fold(column): column for column in columns}
    nearest = difflib.get_close_matches(fold(name), folded, n=1, cutoff=0.5)
    hint = f"Did you mean {folded[nearest[0]]!r}?" if nearest else f"It has {listing(columns, 12)}."
    raise DataError(f"The {where} has no column {name!r} for the {role}. {hint}")


def name_rows(index: pd.Index, where: Any) -> str:
    """'row 7' or 'rows 7, 9 and 3 more', by the table's own labels."""
    labels = index[where].tolist()
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"
