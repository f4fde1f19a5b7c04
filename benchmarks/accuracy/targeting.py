"""Neyman targeting under unequal noise, with a linear α whose true logit is curved."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import directdml as dd
from benchmarks.designs.simulated import table
from benchmarks.harness.tables import publish

N = 1500
DESIGNS = {
    "noise steps up with x": (False, lambda d, x: 0.3 + 2 * (x[:, 0] > 0), 0.0),
    "the same, γ misspecified too": (False, lambda d, x: 0.3 + 2 * (x[:, 0] > 0), 0.3),
    "noise grows in the tail of x": (True, lambda d, x: np.exp(0.8 * x[:, 0]), 0.0),
    "noise varies with the arm": (False, lambda d, x: 1.0 + 2 * d, 0.0),
}
"""Whether x is Gaussian or uniform, the noise's sd, and the size of a curve in the outcome."""
METHODS = {
    "none": {},
    "residual": {"weighting": "residual"},
    "variance": {"weighting": "variance"},
    "variance, 2 iterations": {"weighting": "variance", "iterations": 2},
    "TMLE": {"method": "tmle"},
}


def _draw(design: str, seed: int) -> list[dict[str, object]]:
    warnings.simplefilter("ignore", dd.Caution)
    rng, (tails, noise, curve) = np.random.default_rng(seed), DESIGNS[design]
    x = rng.normal(size=(N, 3)) if tails else rng.uniform(-2, 2, (N, 3))
    pi = expit(1.2 * np.abs(x[:, 0]) + 0.3 * x[:, 1] - 1)
    d, error = (rng.random(N) < pi).astype(float), rng.normal(size=N)
    error *= noise(d, x)
    data = table(x, y=d + x[:, 0] + x[:, 1] + curve * np.abs(x[:, 0]) + error, d=d)
    oracle, rows = 1 + (d / pi - (1 - d) / (1 - pi)) * error, []
    for method, options in METHODS.items():
        result = dd.estimate(
            data, dd.ATE("d"), outcome="y", riesz="linear", regressor="linear",
            repeats=1, random_state=seed, n_jobs=1, **options,
        )  # fmt: skip
        miss, (low, high) = result.estimate - 1, result.conf_int()
        rows.append(
            {
                "Design": design,
                "Targeting": method,
                "distance": np.mean((result.influence + result.estimate - oracle) ** 2),
                "square": miss**2,
                "covered": low <= 1 <= high,
            }
        )
    return rows


def run(quick: bool) -> None:
    jobs = [
        delayed(_draw)(design, seed) for design in DESIGNS for seed in range(3 if quick else 100)
    ]
    draws = pd.DataFrame([row for rows in Parallel(-1)(jobs) for row in rows])
    means = draws.groupby(["Design", "Targeting"], sort=False).mean()
    summary = {
        "Squared distance to the oracle score": means.distance.map("{:,.2f}".format),
        "RMSE": (means.square**0.5).map("{:.3f}".format),
        "Coverage": means.covered.map("{:.1%}".format),
    }
    publish("targeting", pd.DataFrame(summary).reset_index(), quick)
