"""p-values that allow for having tested several numbers."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
from scipy.special import ndtri
from scipy.stats import false_discovery_control

from directdml.arrays.problem import Array

Adjustment = Literal["step-down", "holm", "fdr"]
ADJUSTMENTS: tuple[str, ...] = get_args(Adjustment)
DRAWS, BATCH = 50_000, 2500
"""So many draws give a p-value near 0.05 to within 0.002."""
RAREST_SIMULATED = 1e-3
"""Under this, too few draws exceed a statistic, and Holm's bound is close."""


def _holm(ascending: Array) -> Array:
    """Holm (1979): each p-value is multiplied by the number of tests that are still left."""
    left = np.arange(len(ascending), 0, -1)
    return np.minimum(1.0, np.maximum.accumulate(left * ascending))


def _step_down(ascending: Array, correlation: Array) -> Array:
    """Romano and Wolf (2005): each statistic is set against the largest of those still left.

    The draws are from the joint normal law, as the simultaneous band's are. Each statistic is the
    normal one that has its p-value, so that each keeps its own degrees of freedom.
    """
    values, vectors = np.linalg.eigh(correlation)
    is_real = values > 1e-10 * values.max()
    root = (vectors[:, is_real] * np.sqrt(values[is_real])).T
    statistics, exceedances = -ndtri(ascending / 2), np.zeros(len(ascending))
    rng = np.random.default_rng(0)
    for _ in range(DRAWS // BATCH):
        sizes = np.abs(rng.normal(size=(BATCH, len(root))) @ root)
        largest_left = np.maximum.accumulate(sizes[:, ::-1], axis=1)[:, ::-1]
        exceedances += np.sum(largest_left >= statistics, axis=0)
    # The exact value lies between the unadjusted one and Holm's, whatever the draws say.
    holm = _holm(ascending)
    simulated = np.clip(exceedances / DRAWS, ascending, holm)
    simulated[-1] = ascending[-1]
    return np.maximum.accumulate(np.where(holm < RAREST_SIMULATED, holm, simulated))


def adjusted_p_values(p_values: Array, correlation: Array, method: str) -> Array:
    """A p-value that is NaN stays so, and does not count as a test."""
    tested = np.flatnonzero(~np.isnan(p_values))
    order = tested[np.argsort(p_values[tested], kind="stable")]
    adjusted = np.full(len(p_values), np.nan)
    if not len(order):
        return adjusted
    if method == "holm":
        adjusted[order] = _holm(p_values[order])
    elif method == "fdr":
        adjusted[order] = false_discovery_control(p_values[order])  # Benjamini and Hochberg, 1995
    else:
        adjusted[order] = _step_down(p_values[order], correlation[np.ix_(order, order)])
    return adjusted
