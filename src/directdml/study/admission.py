"""Decide which rows take part, and say what was left out."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from directdml.errors import Caution, DataError, DataWarning, count
from directdml.risk.problem import Array
from directdml.tables.chunks import Chunk, Table
from directdml.tables.columns import is_missing
from directdml.tables.frames import name_rows
from directdml.tables.outcomes import read_weights
from directdml.tables.text import MISSING, MISSING_NUMBER, fold, gap_words


class _Tally(NamedTuple):
    """`kept` and `weight` have one entry for the source and one for the target."""

    kept: Array
    weight: Array
    weightless: int
    incomplete: int
    gaps_by_role: Array
    checksum: int


@dataclass(frozen=True)
class Admission:
    """A row with a gap in a role of `required` is left out. Each has its spellings of a gap.

    `means` are those of the source's and the target's raw weights, and `n_source` counts the
    source's rows that take part. `checksum` tells one set of such rows from another.
    """

    columns: dict[str, Hashable]
    required: dict[str, frozenset[str]]
    means: tuple[float, float] = (1.0, 1.0)
    n_source: int = 0
    checksum: int = 0

    @staticmethod
    def fit(
        table: Table, columns: dict[str, Hashable], required: Collection[str], missing: str
    ) -> tuple[Admission, list[Caution]]:
        words = {role: spellings_of_a_gap(table.head[columns[role]]) for role in required}
        rule = Admission(columns, words)
        tally = _Tally(*table.chunks.total(rule._tally))
        causes = ", ".join(
            f"{n:,} with no {role} {columns[role]!r}"
            for role, n in zip(words, tally.gaps_by_role, strict=True)
            if n
        )
        if tally.incomplete and missing == "raise":
            raise DataError(f"Rows have missing values: {causes}. Use missing='handle' or 'drop'.")
        source_rows, target_rows = tally.kept
        if not source_rows or (table.target_columns is not None and not target_rows):
            why = (
                causes if tally.incomplete and not source_rows else "every sampling weight is zero"
            )
            raise DataError(f"No rows are left to analyse: {why}.")
        notices: list[Caution] = []
        if tally.incomplete:
            notices.append(DataWarning(f"Left out {count(tally.incomplete, 'row')}: {causes}."))
        if tally.weightless:
            rows = count(tally.weightless, "row")
            notices.append(DataWarning(f"Left out {rows} with sampling weight zero."))
        means = tuple(tally.weight / np.maximum(tally.kept, 1))
        return replace(
            rule, means=means, n_source=int(source_rows), checksum=tally.checksum
        ), notices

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
        gaps = np.zeros((len(self.required), len(chunk.frame)), bool)
        for k, (role, words) in enumerate(self.required.items()):
            if not chunk.target:
                gaps[k] = is_missing(chunk.frame[self.columns[role]], words)
        return gaps

    def _weighed(self, chunk: Chunk) -> Chunk:
        series = self.column("sampling weight", chunk)
        if series is None:
            return chunk
        return replace(chunk, weight=read_weights(series) / self.means[chunk.target])

    def _tally(self, chunk: Chunk) -> _Tally:
        gaps = self._gaps(chunk)
        complete = self._weighed(chunk.keep(np.asarray(~gaps.any(axis=0))))
        weights = complete.weights
        sample, kept = np.eye(2)[int(chunk.target)], int(np.count_nonzero(weights))
        return _Tally(
            kept=kept * sample,
            weight=weights.sum() * sample,
            weightless=len(weights) - kept,
            incomplete=len(chunk.frame) - len(weights),
            gaps_by_role=gaps.sum(axis=1),
            checksum=int(np.sum(1 + complete.position, where=weights > 0)),
        )

    def __call__(self, chunk: Chunk) -> Chunk:
        chunk = self._weighed(chunk.keep(self.complete(chunk)))
        if chunk.weight is not None:
            chunk = chunk.keep(chunk.weight > 0)
        for role in ("cluster", "fold"):
            series = self.column(role, chunk)
            if series is not None and (gaps := is_missing(series)).any():
                raise DataError(
                    f"The {role} label {series.name!r} is missing in "
                    f"{name_rows(series.index, gaps)}."
                )
        return chunk


def spellings_of_a_gap(series: pd.Series) -> frozenset[str]:
    """Beside numbers "none" is a gap; beside other words it is a label."""
    if series.dtype.kind != "O":
        return MISSING
    numeric = pd.to_numeric(series.iloc[:1000].astype(str), errors="coerce").notna().mean() > 0.5
    return (
        MISSING_NUMBER if numeric else gap_words(series.iloc[:10_000].dropna().astype(str).unique())
    )
