"""Find interactions whose factors have no effect alone, which forward selection would never try."""

from __future__ import annotations

from math import comb
from typing import NamedTuple

import numpy as np

from directdml.arrays.problem import Array
from directdml.models import constants


class Lead(NamedTuple):
    """All but the last factor of a promising product, and how many products it was the best of."""

    factors: tuple[int, ...]
    rivals: int


def _best(weighted: Array, factors: Array) -> tuple[float, int, int]:
    """The largest squared t of any two factors' product, against each row's weighted residual."""
    inner = (factors.T * weighted) @ factors
    spread = factors**2 * np.abs(weighted)[:, None]
    squares = spread.T @ spread
    scores = inner**2 / np.maximum(squares, 1e-20)
    first, second = np.unravel_index(scores.argmax(), scores.shape)
    return float(scores[first, second]), int(first), int(second)


def leads(factors: Array, weighted: Array, triples: bool) -> list[Lead]:
    """The best pair of the factors, and if there are few of them, the best triple.

    Each is given only if it comes near the score that the best of its rivals would reach by chance.
    """
    weighted = weighted.astype(np.float32)
    factors, p = factors - factors.mean(axis=0), factors.shape[1]
    if p < 2:
        return []
    nominated, rivals = [], comb(p + 1, 2)
    score, first, second = _best(weighted, factors)
    if score > constants.NEAR_CHANCE * np.log(rivals):
        nominated += [Lead((first,), rivals), Lead((second,), rivals)]
    if triples and p <= constants.MOST_SCREENED_FOR_TRIPLES:
        rivals = comb(p + 2, 3)
        score, first, _, j = max(
            (*_best(weighted * factors[:, j], factors[:, j:]), j) for j in range(p)
        )
        if score > constants.NEAR_CHANCE * np.log(rivals):
            nominated.append(Lead((j, j + first), rivals))
    return nominated
