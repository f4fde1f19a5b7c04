"""The default's coverage with many correlated confounders of fading weight, and few rows.

Every draw has its own size and its own coefficients, so nothing can have been tuned to one design.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd
from benchmarks.designs.simulated import gaussian, generator, table
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

DRAWS = 300
TRUTH = 1.0


def one(design: str, method: str, draw: int) -> Row:
    rng = generator(design, draw)
    n, p = rng.integers(400, 601), rng.integers(100, 141)
    x = gaussian(rng, n, p, rho=rng.uniform(0.3, 0.6))
    fading = np.arange(1, p + 1) ** -rng.uniform(0.5, 1.0)
    of_treatment, of_outcome = (x @ (fading * rng.uniform(0.5, 1.5, p)) for _ in range(2))
    chance = expit(rng.uniform(0.7, 1.2) * of_treatment / of_treatment.std())
    d, noise = 1 * (rng.random(n) < chance), rng.normal(size=n)
    y = TRUTH * d + rng.uniform(1, 2) * of_outcome / of_outcome.std() + noise
    result = dd.estimate(table(x, y=y, d=d), dd.ATE("d"), outcome="y", random_state=draw, n_jobs=1)
    oracle = (d / chance - (1 - d) / (1 - chance)) * noise
    low, high = result.conf_int()
    return {
        "error": result.estimate - TRUTH,
        "reach": (high - low) / 2,
        "oracle error": oracle.mean(),
        "oracle reach": 1.96 * oracle.std() / np.sqrt(n),
        **result.variance_components,
    }


def run(quick: bool, draws: int = DRAWS) -> None:
    jobs = [("fresh fading", OURS, draw) for draw in range(2 if quick else draws)]
    fits = run_draws("fading", one, jobs, quick).dropna(subset="error")
    rows = [
        {
            "Estimator": name,
            "Draws": len(fits),
            "Bias": f"{fits[f'{prefix}error'].mean():.3f}",
            "Coverage %": percent_with_interval(
                fits[f"{prefix}error"].abs() <= fits[f"{prefix}reach"]
            ),
            "Mean half-width": f"{fits[f'{prefix}reach'].mean():.3f}",
            "With a caution": "" if prefix else f"{(fits.caution != '').mean():.0%}",
        }
        for name, prefix in (("the default", ""), ("the true γ and α", "oracle "))
    ]
    publish("fading", pd.DataFrame(rows), quick)
