"""Read a column of labels as integer codes, which are the same in every chunk of the table."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Factor
from directdml.compute.parts import Parts
from directdml.tables.chunks import Chunk


def _labels_by_key(column: Hashable, chunk: Chunk) -> pd.Series:
    series = chunk.column(column)
    if series is None:
        return pd.Series([], pd.Index([], dtype=np.uint64), dtype=object)
    keys = chunk.label_keys(series)
    is_first = ~pd.Index(keys).duplicated()
    return pd.Series(series[is_first].to_numpy(object), keys[is_first])


@dataclass(frozen=True, eq=False)
class FactorReader:
    """`keys` has the hash of each level's label, in the order of the codes."""

    column: Hashable
    keys: pd.Index
    factor: Factor

    @staticmethod
    def fit(chunks: Parts[Chunk], column: Hashable) -> FactorReader:
        labels = pd.concat(chunks.each(partial(_labels_by_key, column)))
        labels = labels[~labels.index.duplicated()]
        factor = Factor(str(column), tuple(labels.tolist()), absorbed=True)
        return FactorReader(column, labels.index, factor)

    def codes(self, chunk: Chunk) -> Array:
        """Each row's level, or -1 for a label that the study's rows do not have."""
        series = chunk.column(self.column)
        if series is None:
            return np.full(len(chunk.frame), -1)
        return np.asarray(self.keys.get_indexer(chunk.label_keys(series)))
