"""Give each column its role, and choose the covariates."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from directdml.compute.partitions import is_dask, one_per_row, with_column
from directdml.errors import Caution, DataError, DataWarning, listing
from directdml.spelling import argument
from directdml.tables.frames import TableLike, as_frame, find_column, index_levels
from directdml.tables.identifiers import is_identifier
from directdml.tables.text import canonical

FIXED_EFFECTS = tuple(f"fixed effect {k}" for k in range(1, 21))
COMBINED = tuple(f"combined column {k}" for k in range(1, 41))
"""The columns whose combinations are a cluster, a stratum or a fixed effect."""
GIVEN = {
    "sampling weight": "<sample_weight>",
    "cluster": "<cluster>",
    "second cluster": "<second cluster>",
    **{role: f"<{role}>" for role in FIXED_EFFECTS},
    "stratum": "<strata>",
    "fold": "<folds>",
}
"""Column names for the roles that may also be given as one value per row."""
PROPENSITIES = ("propensity", *(f"propensity {k}" for k in range(2, 21)))
"""A treatment with several arms may have a column for each."""
DESIGN = (*GIVEN, *PROPENSITIES, *COMBINED)
"""Roles that describe how the study was run. Their columns may have another role too."""
_MAY_BE_ADJUSTED_FOR = (*DESIGN, "earlier outcome")
_WEIGHT_NAME = re.compile(r"weight|wgt|(^|[ _.])(wt|w|pw)($|[ _.])")


@dataclass(frozen=True)
class Combination:
    """Several columns, each combination of whose values is one label."""

    names: tuple[Hashable, ...]


def spoken(role: str) -> str:
    """A role as a message names it. The fixed effects are numbered only to tell them apart."""
    if role in FIXED_EFFECTS:
        return "fixed effect"
    return "column of a combination" if role in COMBINED else role


def names_in(wanted: Mapping[str, object]) -> list[object]:
    """Every name that the roles mention, including those inside combinations."""
    names: list[object] = []
    for given in wanted.values():
        names += given.names if isinstance(given, Combination) else [given]
    return names


def attach_given(
    data: TableLike, roles: Mapping[str, object]
) -> tuple[TableLike, dict[str, object]]:
    """Make a column of each role that was given as values, and name it in the roles."""
    named, has_labels = dict(roles), isinstance(data, pd.DataFrame)
    for role, name in GIVEN.items():
        values = roles.get(role)
        if values is None or np.isscalar(values) or isinstance(values, Combination):
            continue
        named[role] = name
        if is_dask(data):
            data = with_column(data, name, values, role)
        else:
            data = as_frame(data)
            # A table with no index of its own has no labels by which to match a Series.
            data[name] = one_per_row(values if has_labels else np.asarray(values), data.index, role)
    return data, named


def assign_roles(head: pd.DataFrame, wanted: Mapping[str, object]) -> dict[str, Hashable]:
    columns: dict[str, Hashable] = {}
    for role, name in wanted.items():
        if name is None and role in DESIGN:
            continue
        column = find_column(head.columns, name, spoken(role))
        for other, taken in columns.items():
            shareable = other in DESIGN or (
                role in DESIGN and other not in ("outcome", "treatment")
            )
            if taken == column and not shareable:
                raise DataError(
                    f"Column {column!r} cannot be both the {other} and the {spoken(role)}."
                )
        columns[role] = column
    return columns


def as_names(names: object, what: str = "covariates") -> list[Hashable]:
    """One name or several, as a list."""
    if isinstance(names, str | int):
        return [names]
    if not isinstance(names, Iterable):
        raise DataError(f"{what} must be a list of columns, not {names!r}.")
    if (
        isinstance(names, pd.Series | np.ndarray)
        and names.dtype.kind in "biuf"
        and len(np.unique(names)) < names.size
    ):
        # Numbers name columns by their position, so a column of 0 and 1 would name the first two.
        raise DataError(f"{what} takes the names of columns, not a column's values.")
    return list(names)


def listed_covariates(
    head: pd.DataFrame, names: object, columns: Mapping[str, Hashable]
) -> list[Hashable]:
    chosen = [find_column(head.columns, name, "covariate") for name in as_names(names)]
    for role, column in columns.items():
        if column in chosen and role not in _MAY_BE_ADJUSTED_FOR:
            raise DataError(f"Column {column!r} is the {role}, so it cannot be a covariate.")
    return list(dict.fromkeys(chosen))


def unused_category_notices(
    categorical: Collection[Hashable],
    listed: list[Hashable] | None,
    columns: Mapping[str, Hashable],
) -> list[Caution]:
    """Stata's `i.year` adds a regressor, and a declared category does not."""
    if listed is None:
        return []
    unused = [column for column in categorical if column not in (*listed, *columns.values())]
    if not unused:
        return []
    notice = (
        f"{argument('categorical')} names {listing(unused)}, which the covariates do not list. "
        "Declaring a category does not adjust for it."
    )
    return [DataWarning(notice, code="option-unused")]


def default_covariates(
    head: pd.DataFrame,
    n_rows: int,
    target_columns: list[Hashable] | None,
    columns: Mapping[str, Hashable],
    varied: Collection[Hashable],
) -> tuple[list[Hashable], list[Caution]]:
    """Every column that has no other role and is no identifier, and notices of the rest."""
    notices: list[Caution] = []
    free = [column for column in head if column not in columns.values()]
    keys = [c for c in free if c not in varied and is_identifier(head[c], n_rows)]
    if keys:
        notices.append(
            DataWarning(
                f"Left out columns that look like identifiers: {listing(keys, 20)}. "
                "To use one, list it in the covariates.",
                code="identifiers-left-out",
            )
        )
    chosen = [column for column in free if column not in keys]
    target = target_columns or []
    if "outcome" not in columns and any(isinstance(column, str) for column in target):
        shared = {canonical(column) for column in target}
        if lone := [column for column in chosen if canonical(column) not in shared]:
            chosen = [column for column in chosen if column not in lone]
            notices.append(
                DataWarning(
                    f"Left out columns that the target lacks: {listing(lone, 20)}.",
                    code="columns-left-out",
                )
            )
    if levels := [level for level in index_levels(head) if _describes_rows(head, level)]:
        notices.append(
            DataWarning(
                f"The index holds {listing(levels)}, which was not adjusted for. If it should be, "
                "list it in the covariates or call reset_index().",
                code="index-not-adjusted-for",
            )
        )
    return chosen, notices


def _describes_rows(head: pd.DataFrame, level: Hashable) -> bool:
    values = head.index.get_level_values(level).to_series()
    return values.dtype.kind == "f" or not values.is_unique


def target_weight_notices(
    target_columns: list[Hashable] | None,
    columns: Mapping[str, Hashable],
    covariates: Collection[Hashable],
) -> list[Caution]:
    """A target's rows count equally unless it has the column that `sample_weight` names."""
    if target_columns is None:
        return []
    target = {canonical(column): column for column in target_columns}
    weight = columns.get("sampling weight")
    if weight is not None and canonical(weight) in target:
        return []
    used = {canonical(column) for column in (*covariates, *columns.values())}
    unused = [
        column for key, column in target.items() if key not in used and _WEIGHT_NAME.search(key)
    ]
    if weight is None and not unused:
        return []
    advice = (
        "give both tables a weight column of the same name, and name it in "
        f"{argument('sample_weight')}"
    )
    seen = f" Its column {listing(unused)} was not used." if unused else ""
    return [
        DataWarning(
            f"The target's rows all have equal weight.{seen} To weight them, {advice}.",
            code="target-unweighted",
        )
    ]
