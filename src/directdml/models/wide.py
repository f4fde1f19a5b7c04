"""What makes a table wide, and the few columns to which its flexible models then keep.

The ridges see every column of any table. On a wide one, the other models see the columns that go
most with their target, as in sure independence screening (Fan and Lv, 2008).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.arrays.problem import Array, Predictor
from directdml.errors import DataError
from directdml.models import constants
from directdml.spelling import option


def is_wide(n_rows: int, n_columns: int) -> bool:
    """Whether there are so many columns that their Gram matrix is the main cost of a fit."""
    products = n_rows * n_columns * min(n_rows, n_columns)
    return n_columns > constants.WIDE_COLUMNS and products > constants.WIDE_PRODUCTS


def is_very_wide(n_rows: int, n_columns: int) -> bool:
    """Whether it is also too dear to search and to tune in every fold."""
    products = n_rows * n_columns * min(n_rows, n_columns)
    return n_columns > constants.WIDE_COLUMNS and products > constants.VERY_WIDE_PRODUCTS


def require_few_enough_columns(n_rows: int, n_columns: int) -> None:
    """The time grows as the cube of the shorter side of the table, and the memory as its square."""
    if n_columns > constants.MOST_COLUMNS or min(n_rows, n_columns) > constants.MOST_UNKNOWNS:
        raise DataError(
            f"The covariates make {n_columns:,} columns, for {n_rows:,} rows. The automatic "
            f"learners take at most {constants.MOST_UNKNOWNS:,} columns, or "
            f"{constants.MOST_COLUMNS:,} if there are no more than {constants.MOST_UNKNOWNS:,} "
            f"rows. Choose fewer with {option('covariates')}, or put their principal components "
            "in their place."
        )


def promising_columns(u: Array, residual: Array, most: int) -> Array:
    """The standardised columns whose value, or whose distance from zero, best predicts a residual.

    The best come first. The distance finds a U shape, which has no linear trend.
    """
    residual = residual - residual.mean()
    distance = np.abs(u)
    distance -= distance.mean(axis=0)
    spread = np.sqrt(np.einsum("ij,ij->j", distance, distance) / len(u))
    promise = np.maximum(
        np.abs(residual @ u), np.abs(residual @ distance) / np.maximum(spread, 1e-6)
    )
    return np.argsort(-promise, kind="stable")[:most]


@dataclass(frozen=True)
class Composed:
    """A model that was fitted to `features` of the regressors, as a function of the regressors."""

    model: Predictor
    features: Predictor

    def __call__(self, x: Array) -> Array:
        return self.model(self.features(x))
