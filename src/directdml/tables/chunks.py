"""A table, and the target sample if there is one, as chunks of rows in memory or on Dask."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.compute.partitions import end_to_end, fingerprint, is_dask, partitions
from directdml.compute.parts import InMemory, Parts
from directdml.errors import DataError
from directdml.tables.columns import hash_labels
from directdml.tables.frames import (
    TableLike,
    as_frame,
    plain_columns,
    with_index_levels,
)
from directdml.tables.text import canonical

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

    def column(self, name: Hashable) -> pd.Series | None:
        """The column of this name, if there is one. A target may spell it in another case."""
        if name is None:
            return None
        for spelling in (name, *self.frame.columns):
            if spelling in self.frame and canonical(spelling) == canonical(name):
                return self.frame[spelling]
        return None

    @cached_property
    def _keys(self) -> dict[Hashable, Array]:
        return {}

    def label_keys(self, series: pd.Series) -> Array:
        """The `hash_labels` of one of its columns. Clusters and factors ask for them many times."""
        if series.name not in self._keys:
            self._keys[series.name] = hash_labels(series)
        return self._keys[series.name]

    def keep(self, rows: Array) -> Chunk:
        if rows.all():
            return self
        weight = None if self.weight is None else self.weight[rows]
        return replace(self, frame=self.frame[rows], position=self.position[rows], weight=weight)


def _survey(size: int, frame: pd.DataFrame) -> tuple[tuple[int, int], pd.DataFrame]:
    """A partition's fingerprint, which starts with its length, and a random sample of its rows."""
    chosen = np.random.default_rng(0).choice(len(frame), min(len(frame), size), replace=False)
    return fingerprint(frame), frame.iloc[np.sort(chosen)]


def _open_partition(
    start: int, target: bool, expected: tuple[int, int], frame: pd.DataFrame
) -> Chunk:
    if fingerprint(frame) != expected:
        raise DataError(
            "The Dask DataFrame gives other rows, or another order, each time it is computed. "
            "Call .persist() on it first, or save it to Parquet."
        )
    return Chunk.at(plain_columns(frame), start, target)


def open_chunks(
    samples: dict[str, TableLike],
) -> tuple[Parts[Chunk], list[pd.DataFrame], list[int]]:
    """The chunks of the data and of any target sample, with each one's head and number of rows.

    A head is the whole table, or a sample of one that is too large to hold.
    """
    if any(map(is_dask, samples.values())):
        return _open_partitions(samples)
    frames = [as_frame(sample, what) for what, sample in samples.items()]
    chunks = [Chunk.at(frame, len(frames[0]) * k, bool(k)) for k, frame in enumerate(frames)]
    return InMemory(chunks), frames, [len(frame) for frame in frames]


def _open_partitions(
    samples: dict[str, TableLike],
) -> tuple[Parts[Chunk], list[pd.DataFrame], list[int]]:
    opened: list[Parts[Chunk]] = []
    heads, sizes, start = [], [], 0
    for what, sample in samples.items():
        frames = partitions(sample if is_dask(sample) else as_frame(sample, what))
        surveys = frames.each(partial(_survey, max(50, HEAD_ROWS // len(frames.items))))
        filled = [rows for _, rows in surveys if len(rows)]
        if not filled:
            raise DataError(f"The {what} has no rows.")
        heads.append(as_frame(pd.concat(filled), what))
        openers = []
        for mark, _ in surveys:
            openers.append(partial(_open_partition, start, what != "data", mark))
            start += mark[0]
        opened.append(frames.map_each(openers))
        sizes.append(sum(mark[0] for mark, _ in surveys))
    return end_to_end(opened), heads, sizes


def promote_levels(levels: list[Hashable], chunk: Chunk) -> Chunk:
    """The chunk in which these levels of the index are columns too."""
    return replace(chunk, frame=with_index_levels(levels, chunk.frame))
