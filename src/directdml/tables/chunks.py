"""A table, and the target sample if there is one, as chunks of rows here or on a cluster."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.compute.partitions import end_to_end, fingerprint, is_dask, partitions
from directdml.compute.parts import InMemory, Parts
from directdml.errors import DataError
from directdml.risk.problem import Array
from directdml.tables.frames import (
    TableLike,
    as_frame,
    index_levels,
    plain_columns,
    with_index_levels,
)
from directdml.tables.text import fold

HEAD_ROWS = 10_000


@dataclass(frozen=True)
class Chunk:
    """Consecutive rows. Positions count through the source and then through the target."""

    frame: pd.DataFrame
    position: Array
    target: bool
    weight: Array | None = None

    @staticmethod
    def at(frame: pd.DataFrame, start: int, target: bool) -> Chunk:
        return Chunk(frame, np.arange(start, start + len(frame)), target)

    @property
    def weights(self) -> Array:
        return np.broadcast_to(1.0, len(self.frame)) if self.weight is None else self.weight

    def keep(self, rows: Array) -> Chunk:
        if rows.all():
            return self
        weight = None if self.weight is None else self.weight[rows]
        return replace(self, frame=self.frame[rows], position=self.position[rows], weight=weight)


def _survey(size: int, frame: pd.DataFrame) -> tuple[tuple[int, int], pd.DataFrame]:
    """A partition's fingerprint, which starts with its length, and some evenly spaced rows."""
    spaced = np.linspace(0, len(frame) - 1, min(len(frame), size)).astype(int)
    return fingerprint(frame), frame.iloc[spaced]


def _open_partition(
    start: int, target: bool, expected: tuple[int, int], frame: pd.DataFrame
) -> Chunk:
    if fingerprint(frame) != expected:
        raise DataError(
            "The Dask DataFrame gives other rows, or another order, each time it is computed. "
            "Call .persist() on it first, or save it to Parquet."
        )
    return Chunk.at(plain_columns(frame), start, target)


def _promote(levels: list[Hashable], chunk: Chunk) -> Chunk:
    return replace(chunk, frame=with_index_levels(levels, chunk.frame))


@dataclass(frozen=True)
class Table:
    """`head` is the whole source, or evenly spaced rows of one that is too large to hold."""

    chunks: Parts[Chunk]
    head: pd.DataFrame
    target_columns: list[Hashable] | None
    n_source: int
    n_rows: int

    @staticmethod
    def open(data: TableLike, target: TableLike = None) -> Table:
        samples = {"data": data} if target is None else {"data": data, "target sample": target}
        if any(map(is_dask, samples.values())):
            return Table._of_partitions(samples)
        frames = [as_frame(sample, what) for what, sample in samples.items()]
        n = len(frames[0])
        chunks = [Chunk.at(frame, n * k, bool(k)) for k, frame in enumerate(frames)]
        columns = None if target is None else list(frames[1].columns)
        return Table(InMemory(chunks), frames[0], columns, n, sum(map(len, frames)))

    @staticmethod
    def _of_partitions(samples: dict[str, TableLike]) -> Table:
        opened: list[Parts[Chunk]] = []
        heads, ends = [], [0]
        for what, sample in samples.items():
            frames = partitions(sample if is_dask(sample) else as_frame(sample, what))
            surveys = frames.each(partial(_survey, max(50, HEAD_ROWS // len(frames.items))))
            filled = [rows for _, rows in surveys if len(rows)]
            if not filled:
                raise DataError(f"The {what} has no rows.")
            heads.append(as_frame(pd.concat(filled), what))
            start, openers = ends[-1], []
            for mark, _ in surveys:
                openers.append(partial(_open_partition, start, what != "data", mark))
                start += mark[0]
            opened.append(frames.map_each(openers))
            ends.append(start)
        columns = list(heads[1].columns) if len(heads) > 1 else None
        return Table(end_to_end(opened), heads[0], columns, ends[1], ends[-1])

    @property
    def row_labels(self) -> pd.Index:
        """The source's index, or its positions if only a sample of it is at hand."""
        whole = len(self.head) == self.n_source
        return self.head.index if whole else pd.RangeIndex(self.n_source)

    def with_index_levels(self, named: Iterable[object]) -> Table:
        """The table in which the levels of the index that the user named are columns too."""
        wanted = {fold(name) for name in named if isinstance(name, str)}
        levels = [level for level in index_levels(self.head) if fold(level) in wanted]
        if not levels:
            return self
        chunks = self.chunks.map(partial(_promote, levels)).kept()
        return replace(self, chunks=chunks, head=with_index_levels(levels, self.head))
