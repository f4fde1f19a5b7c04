"""The range that a quantity must lie in, such as −1 to 1 for a difference of risks.

Limits are an array (numbers, 2) of the least and the greatest value, or None if no number has any.
The truth lies within them, so cutting a confidence interval there costs it no coverage.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from directdml.arrays.problem import Array, Values


def between(low: Values, high: Values, n_numbers: int) -> Array:
    return np.column_stack([np.broadcast_to(end, n_numbers) for end in (low, high)]).astype(float)


def joined(each: Sequence[Array | None], sizes: Sequence[int]) -> Array | None:
    if all(limits is None for limits in each):
        return None
    pairs = zip(each, sizes, strict=True)
    return np.vstack([between(-np.inf, np.inf, n) if ends is None else ends for ends, n in pairs])


def of_sums(matrix: Array, limits: Array | None) -> Array | None:
    """The limits of one weighted sum for each row of the matrix."""
    if limits is None:
        return None
    with np.errstate(invalid="ignore"):
        ends = np.where(matrix[..., None] != 0, matrix[..., None] * limits, 0.0)
    return np.column_stack([ends.min(axis=2).sum(axis=1), ends.max(axis=2).sum(axis=1)])


def cut(ends: Array, limits: Array | None) -> Array:
    """One end of each number's confidence interval, kept within the limits."""
    return ends if limits is None else np.asarray(np.clip(ends, limits[:, 0], limits[:, 1]))
