"""Clusters, strata and fixed effects, each of which may be named by several columns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sized
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.compute.partitions import is_dask
from directdml.compute.parts import Parts
from directdml.errors import DataError
from directdml.study.admission import lacks_a_label
from directdml.study.roles import COMBINED, FIXED_EFFECTS, Combination, spoken
from directdml.tables.chunks import Chunk
from directdml.tables.columns import factorize, label_texts
from directdml.tables.frames import TableLike, find_column

MOST_NAMES = 8
"""A list longer than this is not the names of columns, but a value for each row."""
TIMES = " × "


def _names_columns(given: object, data: TableLike) -> bool:
    """Whether a list or a tuple names columns. One as long as the table has a value a row."""
    if not isinstance(given, list | tuple) or not 0 < len(given) <= MOST_NAMES:
        return False
    knows_its_length = isinstance(data, Sized) and not isinstance(data, Mapping)
    return is_dask(data) or not knows_its_length or len(given) != len(data)


def _one_grouping(given: object, data: TableLike) -> object:
    if not isinstance(given, list | tuple) or not _names_columns(given, data):
        return given
    return given[0] if len(given) == 1 else Combination(tuple(given))


def _cluster_roles(given: object, data: TableLike) -> dict[str, object]:
    if not isinstance(given, list | tuple) or not _names_columns(given, data):
        return {"cluster": given}
    columns = getattr(data, "columns", None)
    if isinstance(columns, pd.MultiIndex) and isinstance(given, tuple) and given in columns:
        return {"cluster": Combination(given)}
    if len(given) > 2:
        raise DataError(
            "The cluster needs a column name, two for two-way clustering, or one value for each "
            f"row; it has {len(given)} entries."
        )
    ways = [_one_grouping(way, data) for way in given]
    return dict(zip(("cluster", "second cluster"), ways, strict=False))


def _fixed_effect_roles(given: object, data: TableLike) -> dict[str, object]:
    if given is None:
        return {}
    if isinstance(given, set | frozenset):
        given = sorted(given, key=str)
    factors = list(given) if isinstance(given, list | pd.Index) else [given]
    if len(factors) > len(FIXED_EFFECTS):
        raise DataError(
            f"The fixed effects are at most {len(FIXED_EFFECTS)} columns, given by name; "
            f"this list has {len(factors):,} entries."
        )
    named = [_one_grouping(factor, data) for factor in factors]
    return dict(zip(FIXED_EFFECTS, named, strict=False))


def one_role_each(data: TableLike, wanted: Mapping[str, object]) -> dict[str, object]:
    """The roles, with one for each way of clustering and one for each fixed effect."""
    roles = dict(wanted)
    roles |= _cluster_roles(roles.get("cluster"), data)
    roles |= _fixed_effect_roles(roles.pop("fixed effects", None), data)
    roles["stratum"] = _one_grouping(roles.get("stratum"), data)
    return roles


@dataclass(frozen=True)
class _CombinedColumn:
    name: str
    columns: tuple[Hashable, ...]

    def added_to(self, chunk: Chunk) -> Chunk:
        """A row that lacks any of the labels has no combination. Nor has a target without them."""
        parts = [series for c in self.columns if (series := chunk.column(c)) is not None]
        if len(parts) < len(self.columns):
            return chunk
        combined = np.zeros(len(chunk.frame), np.int64)
        for series in parts:
            codes, values = factorize(series)
            combined = pd.factorize(combined * (len(values) + 1) + codes + 1)[0]
        first_rows = np.unique(combined, return_index=True)[1]
        texts = zip(*(label_texts(series.iloc[first_rows]) for series in parts), strict=True)
        label_codes, labels = pd.factorize(np.array([TIMES.join(t) for t in texts], object))
        lacking = np.any([lacks_a_label(series) for series in parts], axis=0)
        frame = chunk.frame.copy(deep=False)
        frame[self.name] = pd.Categorical.from_codes(
            np.where(lacking, -1, label_codes[combined]), labels
        )
        return replace(chunk, frame=frame)


def with_combinations(
    given: Parts[Chunk], head: pd.DataFrame, wanted: Mapping[str, object]
) -> tuple[Parts[Chunk], pd.DataFrame, dict[str, object]]:
    """The table with a column for each combination, and the roles that then name those columns."""
    roles = dict(wanted)
    combined: list[Hashable] = []
    for role, combination in wanted.items():
        if not isinstance(combination, Combination):
            continue
        if combination.names in head.columns.tolist():
            roles[role] = combination.names
            continue
        columns = tuple(find_column(head.columns, name, spoken(role)) for name in combination.names)
        column = _CombinedColumn(TIMES.join(map(str, columns)), columns)
        given = given.map(partial(_CombinedColumn.added_to, column)).kept()
        head = column.added_to(Chunk.at(head, 0, target=False)).frame
        roles[role] = column.name
        combined += columns
    return given, head, roles | dict(zip(COMBINED, dict.fromkeys(combined), strict=False))
