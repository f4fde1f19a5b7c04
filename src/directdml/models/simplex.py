"""Weights that are not negative and sum to one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from directdml.arrays.problem import Array


def best_shares(loss: Callable[[Array], tuple[float, Array]], size: int) -> Array:
    """Minimise a convex loss, given with its gradient. No single member does better."""
    corners = np.eye(size)
    values = np.array([loss(corner)[0] for corner in corners])
    best, spread = corners[values.argmin()], float(np.sort(values)[min(1, size - 1)] - values.min())
    if size == 1 or not np.isfinite(values).all() or np.ptp(values) <= 1e-12 * abs(values.min()):
        return best
    scale = max(spread, 1e-3 * abs(values.min()), 1e-6 * np.ptp(values))

    def scaled(shares: Array) -> tuple[float, Array]:
        value, gradient = loss(shares)
        return (value - values.min()) / scale, (gradient - gradient @ shares) / scale

    optimum = minimize(
        scaled,
        0.9 * best + 0.1 / size,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-12},
    ).x
    optimum = np.where(optimum < 1e-6, 0.0, optimum)
    if optimum.any() and loss(optimum / optimum.sum())[0] < values.min():
        return optimum / optimum.sum()
    return best
