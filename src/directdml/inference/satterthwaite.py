"""Satterthwaite's (1946) degrees of freedom, for one number and for any function of several.

A squared standard error is a sum of squares, one for each sampling unit. Let Ω be the covariance
of the terms that are squared, under a working model of independent rows with equal variance. The
χ² with the same mean and variance has (tr Ω)² / tr(Ω²) degrees of freedom (Bell and McCaffrey,
2002). So two figures for each unit are enough: its `part`, Ω's diagonal entry, and its `spread`,
the length of its row of Ω.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from directdml.arrays.problem import Array

MOST_COLUMNS = 256
"""With more units than this, several share a column. That can only lower the degrees of freedom."""
AMPLE_DEGREES = 200
"""From here Student's quantile is within 1% of the normal one, so a closer count gains nothing."""


def degrees_of(parts: Array, spreads: Array) -> Array:
    """(Σ parts)² / Σ spreads², over the last axis. A number with no spread has the normal law."""
    total = parts.sum(axis=-1, keepdims=True)
    shares = np.divide(spreads, total, out=np.zeros(spreads.shape), where=total > 0)
    with np.errstate(divide="ignore"):
        return np.asarray(np.maximum(1 / np.sum(shares**2, axis=-1), 1.0))


def _folded(values: Array) -> Array:
    if values.shape[1] <= MOST_COLUMNS:
        return values
    padded = np.pad(values, [(0, 0), (0, -values.shape[1] % MOST_COLUMNS)])
    return np.asarray(padded.reshape(len(values), -1, MOST_COLUMNS).sum(axis=1))


@dataclass(frozen=True, eq=False)
class WorkingVariance:
    """Which units each number's variance rests on. Both arrays are (numbers, columns).

    Only the shape of a row of `spreads` matters, since the number's degrees of freedom give its
    length. A single column stands for numbers that may all rest on the same units.
    """

    parts: Array
    spreads: Array

    @staticmethod
    def of(parts: Array, spreads: Array) -> WorkingVariance:
        return WorkingVariance(_folded(parts), _folded(spreads))

    @staticmethod
    def shared(variances: Array) -> WorkingVariance:
        """For numbers of which only the variances are known."""
        column = np.nan_to_num(variances)[:, None]
        return WorkingVariance(column, column)

    @staticmethod
    def join(each: Sequence[WorkingVariance]) -> WorkingVariance:
        if len({working.parts.shape[1] for working in each}) > 1:
            each = [working.in_one_column() for working in each]
        return WorkingVariance(
            np.vstack([working.parts for working in each]),
            np.vstack([working.spreads for working in each]),
        )

    def in_one_column(self) -> WorkingVariance:
        return WorkingVariance.shared(self.parts.sum(axis=1))

    def take(self, which: Array) -> WorkingVariance:
        return WorkingVariance(self.parts[which], self.spreads[which])

    def combined(self, slopes: Array | csr_array, degrees: Array) -> tuple[WorkingVariance, Array]:
        """The same for functions of these numbers, and those functions' degrees of freedom.

        `slopes` is (functions, numbers), and `degrees` are the numbers' own. Numbers that rest on
        different units give Welch's formula, and those on the same units keep their degrees.
        """
        total = self.parts.sum(axis=1, keepdims=True)
        shape = np.where(self.spreads.any(axis=1, keepdims=True), self.spreads, self.parts)
        shape = shape / np.maximum(shape.max(axis=1, keepdims=True), 1e-300)
        length = np.maximum(np.linalg.norm(shape, axis=1, keepdims=True), 1.0)
        spreads = shape / length * total / np.sqrt(np.fmax(degrees, 1))[:, None]
        sizes = abs(slopes)
        squares = sizes * sizes
        apart = WorkingVariance(squares @ self.parts, squares @ spreads)
        combined, new_degrees = apart, degrees_of(apart.parts, apart.spreads)
        if self.parts.shape[1] > 1:
            # A unit that several numbers share may move them all the same way, as the controls do
            # for the cohorts of an event study. The case with the fewer degrees is the safe one.
            together = (sizes @ np.sqrt(self.parts)) ** 2, (sizes @ np.sqrt(spreads)) ** 2
            is_fewer = (degrees_of(*together) < new_degrees)[:, None]
            combined = WorkingVariance(
                np.where(is_fewer, together[0], apart.parts),
                np.where(is_fewer, together[1], apart.spreads),
            )
            new_degrees = degrees_of(combined.parts, combined.spreads)
        lacks_an_error = sizes @ (1.0 * (degrees == 0)) > 0
        return combined, np.where(lacks_an_error, 0.0, new_degrees)
