"""The independent units of a study: its clusters, or else its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from directdml.compute.parts import Parts
from directdml.risk.problem import Array


def _survey(keys: tuple[Array, Array | None]) -> tuple[int, Array | None]:
    position, cluster = keys
    mixed = position.astype(np.uint64) * (np.uint64(1) if cluster is None else cluster)
    return int(mixed.sum()) + len(position), None if cluster is None else pd.unique(cluster)


@dataclass(frozen=True, eq=False)
class Units:
    """If a table has more rows than can be held, distant rows share a unit.

    Sums of independent rows have the rows' variance, so that costs only a little precision.
    """

    count: int
    clusters: pd.Index | None
    row_labels: pd.Index
    checksum: int

    @staticmethod
    def of(keys: Parts[tuple[Array, Array | None]], n_rows: int, row_labels: pd.Index) -> Units:
        """`keys` gives the positions and the cluster keys of the rows that take part."""
        checksums, found = zip(*keys.each(_survey), strict=True)
        checksum = sum(checksums) % 2**64
        if found[0] is None:
            return Units(min(n_rows, keys.most_units or n_rows), None, row_labels, checksum)
        clusters = pd.Index(np.unique(np.concatenate(found)))
        return Units(len(clusters), clusters, row_labels, checksum)

    def locate(self, position: Array, cluster: Array | None) -> Array:
        if self.clusters is None:
            return position % self.count
        return np.asarray(self.clusters.get_indexer(cluster))

    def matches(self, other: Units) -> bool:
        same_rows = (self.count, self.checksum) == (other.count, other.checksum)
        return same_rows and self.row_labels.equals(other.row_labels)
