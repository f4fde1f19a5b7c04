"""Curves and products that enter a ridge without having been selected.

Selection admits a term only on strong evidence, and small levels leave few rows to give it. What it
misses stays in the residuals of both the treatment and the outcome, and so biases the estimate. A
ridge with a penalty for each curve keeps part of a weak shape, and drops a curve that shows none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.arrays.scaling import Scaler
from directdml.models import constants

CENTRES = (0.05, 0.25, 0.5, 0.75, 0.95)
"""The quantiles at which a column's bumps stand. A shape that selection missed is a gentle one."""


@dataclass(frozen=True)
class SmoothTerms:
    """Gaussian bumps along some columns, and then their products in pairs.

    The columns are standardised, and kept to the range that was seen.
    """

    columns: Array
    scaler: Scaler
    low: Array
    high: Array
    centres: dict[int, Array]

    @staticmethod
    def of(seen: Problem, selected: list[int]) -> SmoothTerms:
        """For the first few columns that vary, with the `selected` ones before the others."""
        varying = np.flatnonzero(np.ptp(seen.x, axis=0) > 0).tolist()
        columns = np.array(list(dict.fromkeys(selected + varying))[: constants.MOST_CURVES], int)
        scaler = Scaler.fit(seen.x[:, columns], seen.weight)
        u = scaler(seen.x[:, columns])
        quantiles = {k: np.unique(np.quantile(column, CENTRES)) for k, column in enumerate(u.T)}
        centres = {k: each for k, each in quantiles.items() if len(each) >= constants.FEWEST_BUMPS}
        return SmoothTerms(columns, scaler, u.min(axis=0), u.max(axis=0), centres)

    @property
    def groups(self) -> Array:
        """Each term's penalty group: one for each curve, and one for each column's square."""
        first, second = np.triu_indices(len(self.columns))
        of_bumps = [np.full(len(centres), 1 + k) for k, centres in self.centres.items()]
        return np.concatenate([*of_bumps, np.where(first == second, 1 + first, 0)])

    def __call__(self, x: Array) -> Array:
        u = self.scaler(x[:, self.columns]).clip(self.low, self.high)
        bumps = [
            np.exp(-0.5 * np.minimum(((u[:, [k]] - centres) / np.gradient(centres)) ** 2, 80.0))
            for k, centres in self.centres.items()
        ]
        first, second = np.triu_indices(len(self.columns))
        return np.hstack([*bumps, u[:, first] * u[:, second] / 3])
