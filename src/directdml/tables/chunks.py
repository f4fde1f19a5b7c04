"""A table, and the target sample if there is one, as chunks of rows here or on a cluster."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.parts import Parts
from directdml.core.problem import Array
from directdml.errors import DataError
from directdml.tables.frames import as_frame, is_dask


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


@dataclass(frozen=True)
class Table:
    """`head` is the whole source in memory, or a slice of its first partition on a cluster."""

    chunks: Parts[Chunk]
    head: pd.DataFrame
    target_columns: list[Any] | None
    n_source: int
    n_source_chunks: int

    @staticmethod
    def open(data: Any, target: Any = None) -> Table:
        samples = [(data, "data")] + ([] if target is None else [(target, "target sample")])
        if any(is_dask(sample) for sample, _ in samples):
            return Table._spread(samples)
        frames = [as_frame(*sample) for sample in samples]
        n = len(frames[0])
        chunks = [Chunk.at(frame, n * k, bool(k)) for k, frame in enumerate(frames)]
        columns = None if target is None else list(frames[1].columns)
        return Table(Parts(chunks), frames[0], columns, n, 1)

    @staticmethod
    def _spread(samples: list[tuple[Any, str]]) -> Table:
        import dask

        items, start, heads, sizes = [], 0, [], []
        for k, (sample, what) in enumerate(samples):
            pieces = sample.to_delayed() if is_dask(sample) else [dask.delayed(as_frame(sample))]
            lengths = Parts[pd.DataFrame](pieces, remote=True).each(len)
            if not any(lengths):
                raise DataError(f"The {what} has no rows.")
            first = pieces[int(np.flatnonzero(lengths)[0])]
            heads.append(as_frame(first.head(5000).compute(), what))
            for piece, length in zip(pieces, lengths, strict=True):
                items.append(dask.delayed(Chunk.at)(piece, start, bool(k)))
                start += length
            sizes.append((start, len(items)))
        columns = list(heads[1].columns) if len(heads) > 1 else None
        return Table(Parts(items, remote=True), heads[0], columns, *sizes[0])
