"""Give each column its role, and decide which rows take part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.problem import Array
from directdml.errors import Caution, DataError, DataWarning, count, listing
from directdml.tables.chunks import Chunk, Table
from directdml.tables.columns import is_missing
from directdml.tables.frames import find_column, name_rows
from directdml.tables.identifiers import is_identifier
from directdml.tables.outcomes import read_weights
from directdml.tables.text import MISSING, MISSING_NUMBER, fold

ESSENTIAL = ("outcome", "treatment", "earlier outcome")
"""Roles in which a gap leaves the row out."""


def assign_roles(head: pd.DataFrame, wanted: dict[str, Any]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for role, name in wanted.items():
        if name is None and role not in ESSENTIAL:
            continue
        column = find_column(head.columns, name, role)
        for other, taken in columns.items():
            if taken == column and other in ESSENTIAL:
                raise DataError(f"Column {column!r} cannot be both the {other} and the {role}.")
        columns[role] = column
    return columns


def choose_covariates(
    table: Table, covariates: Any, columns: dict[str, Any], treatment: Any, varied: Sequence[Any]
) -> tuple[list[Any], list[Caution]]:
    """The covariates asked for, or every column that has no other role and is no identifier."""
    notices: list[Caution] = []
    if covariates is None:
        chosen = [column for column in table.head if column not in (*columns.values(), treatment)]
        if keys := [c for c in chosen if c not in varied and is_identifier(table.head[c])]:
            notices.append(
                DataWarning(
                    f"Left out columns that look like identifiers: {listing(keys, 20)}. "
                    "To use one, list it in the covariates."
                )
            )
        named = any(isinstance(column, str) for column in table.target_columns or [])
        if table.target_columns and named and "outcome" not in columns:
            shared = {fold(column) for column in table.target_columns}
            if lone := [c for c in chosen if fold(c) not in shared and c not in keys]:
                keys += lone
                notices.append(
                    DataWarning(f"Left out columns that the target lacks: {listing(lone, 20)}.")
                )
        return [column for column in chosen if column not in keys], notices
    names = [covariates] if isinstance(covariates, str | int) else list(covariates)
    chosen = [find_column(table.head.columns, name, "covariate") for name in names]
    for role in ESSENTIAL[:2]:
        if role in columns and columns[role] in chosen:
            raise DataError(f"Column {columns[role]!r} is the {role}, so it cannot be a covariate.")
    return [c for c in dict.fromkeys([*chosen, *varied]) if c != treatment], notices


@dataclass(frozen=True)
class Admission:
    """Which rows take part. `means` are those of the source's and the target's raw weights."""

    columns: dict[str, Any]
    words: dict[str, frozenset[str]]
    means: tuple[float, float] = (1.0, 1.0)

    @staticmethod
    def fit(table: Table, columns: dict[str, Any], missing: str) -> tuple[Admission, list[Caution]]:
        words = {
            role: _gap_words(table.head[columns[role]]) for role in ESSENTIAL if role in columns
        }
        rule = Admission(columns, words)
        tally = table.chunks.total(rule._tally)
        kept, weight, zero, gaps = tally[:2], tally[2:4], int(tally[4]), int(tally[5])
        causes = ", ".join(
            f"{n:,.0f} with no {role} {columns[role]!r}"
            for role, n in zip(words, tally[6:], strict=True)
            if n
        )
        if gaps and missing == "raise":
            raise DataError(
                f"Rows have missing values: {causes}. Use missing='handle' to leave them out."
            )
        if not kept[0] or (table.target_columns is not None and not kept[1]):
            why = causes if gaps and not kept[0] else "every sampling weight is zero"
            raise DataError(f"No rows are left to analyse: {why}.")
        notices: list[Caution] = []
        if gaps:
            notices.append(DataWarning(f"Left out {count(gaps, 'row')}: {causes}."))
        if zero:
            notices.append(DataWarning(f"Left out {count(zero, 'row')} with sampling weight zero."))
        return replace(rule, means=tuple(weight / np.maximum(kept, 1))), notices

    def column(self, role: str, chunk: Chunk) -> pd.Series | None:
        """The column with this role. A target sample need not have it."""
        if role in self.columns:
            for name in (self.columns[role], *chunk.frame.columns):
                if name in chunk.frame and fold(name) == fold(self.columns[role]):
                    return chunk.frame[name]
        return None

    def complete(self, chunk: Chunk) -> Array:
        return np.asarray(~self._gaps(chunk).any(axis=0))

    def _gaps(self, chunk: Chunk) -> Array:
        gaps = np.zeros((len(self.words), len(chunk.frame)), bool)
        for k, (role, words) in enumerate(self.words.items()):
            if not chunk.target:
                gaps[k] = is_missing(chunk.frame[self.columns[role]], words)
        return gaps

    def _weighed(self, chunk: Chunk) -> Chunk:
        series = self.column("sampling weight", chunk)
        if series is None:
            return chunk
        return replace(chunk, weight=read_weights(series) / self.means[chunk.target])

    def _tally(self, chunk: Chunk) -> Array:
        gaps = self._gaps(chunk)
        weights = self._weighed(chunk.keep(np.asarray(~gaps.any(axis=0)))).weights
        sample, kept = np.eye(2)[int(chunk.target)], np.count_nonzero(weights)
        dropped = [len(weights) - kept, len(chunk.frame) - len(weights), *gaps.sum(axis=1)]
        return np.r_[kept * sample, weights.sum() * sample, dropped]

    def __call__(self, chunk: Chunk) -> Chunk:
        chunk = self._weighed(chunk.keep(self.complete(chunk)))
        chunk = chunk if chunk.weight is None else chunk.keep(chunk.weight > 0)
        for role in ("cluster", "fold"):
            series = self.column(role, chunk)
            if series is not None and (gaps := is_missing(series)).any():
                raise DataError(
                    f"The {role} label {series.name!r} is missing in "
                    f"{name_rows(series.index, gaps)}."
                )
        return chunk


def _gap_words(series: pd.Series) -> frozenset[str]:
    """Beside numbers "none" is a gap; beside other words it is a label."""
    if series.dtype.kind != "O":
        return MISSING
    numeric = pd.to_numeric(series.iloc[:1000].astype(str), errors="coerce").notna().mean() > 0.5
    return MISSING_NUMBER if numeric else MISSING
