"""The table on which calls are timed."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.designs.simulated import gaussian, table


def large(n: int, p: int, mixed: bool, curved: bool = False, seed: int = 0) -> pd.DataFrame:
    """The effect is 1. Mixed covariates are correlated, with a third skewed and a third binary."""
    rng = np.random.default_rng(seed)
    x = gaussian(rng, n, p, 0.5 if mixed else 0.0)
    index = x @ np.resize([1.0, -0.5, 0.7], p) / np.sqrt(p)
    bend = np.cos(2 * x[:, 0]) if curved else 0.0
    d = (rng.random(n) < expit(0.7 * index + 0.5 * bend - 0.5)).astype(float)
    if mixed:
        x[:, 1::3], x[:, 2::3] = np.exp(0.6 * x[:, 1::3]), x[:, 2::3] > 0.7
    return table(x, y=d + x.sum(axis=1) / np.sqrt(p) + bend + rng.normal(size=n), d=d)


def wide(n: int, p: int, dense: bool, seed: int = 0) -> pd.DataFrame:
    """The effect is 1. Five columns confound, or if `dense` all do, with ever smaller slopes."""
    rng = np.random.default_rng(seed)
    x = gaussian(rng, n, p)
    slopes = 1 / np.arange(1, p + 1) ** 0.7 if dense else 1.0 * (np.arange(p) < 5)
    index = x @ slopes / np.linalg.norm(slopes)
    d = (rng.random(n) < expit(0.5 * index)).astype(float)
    return table(x, y=d + index + rng.normal(size=n), d=d)
