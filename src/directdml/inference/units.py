"""The sampling units of a study: its clusters, or else its rows, and the strata that hold them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from directdml.arrays.problem import Array, Problem

MIXER = np.uint64(0x9E3779B97F4A7C15)
"""An odd number, by which one key is multiplied before another is added to it."""


def pair_keys(first: Array, second: Array) -> Array:
    """One key for each combination of two."""
    return np.asarray(first + MIXER * second)


def cluster_keys_by_way(rows: Problem) -> list[Array]:
    """Each row's cluster. Under two-way clustering, its second cluster and the pair follow."""
    assert rows.cluster is not None
    if rows.second_cluster is None:
        return [rows.cluster]
    return [rows.cluster, rows.second_cluster, pair_keys(rows.cluster, rows.second_cluster)]


def indicators(codes: Array, n: int) -> csr_array:
    """A sparse matrix of shape (codes, n), with a one in the column that each code names."""
    return csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), n))


def sums_of_squares(errors: Array) -> Array:
    return np.asarray(np.einsum("...u,...u->...", errors, errors))


def narrowed(errors: Array) -> Array:
    """Errors with the same products, in no more columns than there are numbers."""
    if errors.shape[-1] <= errors.shape[-2]:
        return errors
    return np.asarray(np.linalg.qr(errors.swapaxes(-1, -2), mode="r")).swapaxes(-1, -2)


def _pattern(values: pd.Series) -> Array:
    """Which values are equal, and how numbers are ordered. Neither depends on units or labels."""
    return np.asarray(pd.factorize(values, sort=values.dtype.kind in "fiu")[0])


@dataclass(frozen=True, eq=False)
class Units:
    """If a table has more rows than can be held, distant rows share a unit.

    Sums of independent rows have the rows' variance, so that costs only a little precision.

    Attributes
    ----------
    clusters, strata
        Each unit's key, unless the units are rows; and the number of its stratum in a survey.
    row_labels, checksum, some_rows
        What tells these rows, in this order, from others.
    crossed
        Under two-way clustering, the keys of the second clusters and of the pairs that occur.
    widths
        Errors then have a block of columns for each of these three ways, and these are their sizes.
    way
        Which of the three these units are, once `ways` has parted them.
    """

    count: int
    clusters: pd.Index | None
    row_labels: pd.Index
    checksum: int
    some_rows: pd.DataFrame
    strata: Array | None = None
    crossed: tuple[pd.Index, ...] = ()
    widths: tuple[int, ...] = ()
    way: int = 0

    @staticmethod
    def anonymous(count: int, widths: tuple[int, ...] = ()) -> Units:
        """Columns that only hold a covariance, as those of a stored result do."""
        return Units(count, None, pd.RangeIndex(0), 0, pd.DataFrame(), widths=widths)

    def locate(self, rows: Problem) -> Array:
        """The number of each row's unit."""
        if self.clusters is None:
            return rows.position % self.count
        return np.asarray(self.clusters.get_indexer(cluster_keys_by_way(rows)[self.way]))

    def as_rows(self, n_rows: int) -> Units:
        """Each row as a unit of its own, whatever the design."""
        return replace(self, count=n_rows, clusters=None, strata=None, crossed=(), widths=())

    def ways(self) -> list[Units]:
        """The three one-way designs that make up a two-way one."""
        return [
            replace(self, count=len(keys), clusters=keys, crossed=(), widths=(), way=way)
            for way, keys in enumerate([pd.Index(self.clusters), *self.crossed])
        ]

    def _blocks(self, errors: Array) -> list[Array]:
        return np.split(errors, np.cumsum(self.widths)[:-1], axis=-1)

    def variances(self, errors: Array) -> Array:
        """The sampling variance of each number. The last axis of `errors` runs over the units."""
        if not self.widths:
            return sums_of_squares(errors)
        # Cameron, Gelbach and Miller (2011). Their difference can be too small, or negative, so
        # each one-way variance is a floor (MacKinnon, Nielsen and Webb, 2024).
        first, second, pairs = map(sums_of_squares, self._blocks(errors))
        return np.asarray(np.max([first + second - pairs, first, second], axis=0))

    def covariance(self, errors: Array) -> Array:
        """That of (numbers, units), with `variances` on its diagonal."""
        if not self.widths:
            return np.asarray(errors @ errors.T)
        first, second, pairs = (block @ block.T for block in self._blocks(errors))
        scale = np.sqrt(np.maximum(self.variances(errors), 1e-300))
        values, vectors = np.linalg.eigh((first + second - pairs) / np.outer(scale, scale))
        # Negative eigenvalues are set to zero. What the floors add is taken to be independent.
        correlation = (vectors * np.maximum(values, 0)) @ vectors.T
        excess = np.sqrt(np.maximum(correlation.diagonal(), 1))
        correlation /= np.outer(excess, excess)
        np.fill_diagonal(correlation, 1.0)
        return np.asarray(correlation * np.outer(scale, scale))

    def compressed(self, errors: Array) -> tuple[Array, Units]:
        """Errors with the same covariance in few columns, and the units that read them."""
        if not self.widths:
            return narrowed(errors), self
        blocks = [narrowed(block) for block in self._blocks(errors)]
        widths = tuple(block.shape[-1] for block in blocks)
        return np.concatenate(blocks, axis=-1), replace(self, widths=widths)

    def centred_in_strata(self, errors: Array) -> Array:
        """Errors whose squares sum to the design-based variance. The last axis runs over units.

        A stratum with one unit is centred on the mean of all the units, which is zero.
        """
        assert self.strata is not None
        units = np.flatnonzero(self.strata >= 0)
        shape = self.count, self.strata.max() + 1
        members = csr_array((np.ones(len(units)), (units, self.strata[units])), shape)
        sizes = members.sum(axis=0)
        means = np.where(sizes > 1, errors @ members / sizes, 0.0)
        factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
        return np.asarray((errors - means @ members.T) * (members @ factors))

    def matches(self, other: Units) -> bool:
        """Whether two fits' units are the same, and in the same order."""
        if other is self:
            return True
        if (self.count, self.widths, self.checksum) != (other.count, other.widths, other.checksum):
            return False
        if not self.row_labels.equals(other.row_labels):
            return False
        if not np.array_equal(np.asarray(self.strata), np.asarray(other.strata)):
            return False
        return self.clusters is not None or not self._is_reordered(other)

    def _is_reordered(self, other: Units) -> bool:
        """A table that was sorted and given a fresh index shows it only in its cells.

        A few columns may have been changed between two fits, but not most of them.
        """
        same = [
            np.array_equal(_pattern(self.some_rows[name]), _pattern(other.some_rows[name]))
            for name in self.some_rows.columns.intersection(other.some_rows.columns)
            if pd.api.types.is_hashable(self.some_rows[name].iloc[0])
            and self.some_rows[name].nunique() > 1
        ]
        return sum(same) < len(same) / 2
