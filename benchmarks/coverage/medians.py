"""The coverage of each arm's median and restricted mean, when the covariates drive censoring."""

from __future__ import annotations

import zlib
from functools import cache

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import directdml as dd
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

DRAWS, ROWS = 200, 1000
HORIZONS = {"after both medians": 12.0, "before both medians": 3.0}
ARMS = {"treated": 1, "control": 0}


def hazard(arm: np.ndarray | int, x: np.ndarray) -> np.ndarray:
    return np.asarray(0.15 * 0.6**arm * np.exp(0.6 * x))


@cache
def truth(arm: int, horizon: float) -> tuple[float, float]:
    """The median and the restricted mean, by quadrature over a normal covariate."""
    x, weights = np.polynomial.hermite_e.hermegauss(60)
    rates, shares = hazard(arm, x), weights / weights.sum()
    median = brentq(lambda time: shares @ np.exp(-rates * time) - 0.5, 0, 100)
    return median, float(shares @ (-np.expm1(-rates * horizon) / rates))


def one(design: str, method: str, seed: int) -> Row:
    rng, horizon = np.random.default_rng([zlib.crc32(design.encode()), seed]), HORIZONS[design]
    x, other = rng.normal(size=(2, ROWS))
    d = 1 * (rng.random(ROWS) < expit(0.7 * x))
    death, leaving = rng.exponential([1 / hazard(d, x), 20 * np.exp(-0.5 * x)])
    table = pd.DataFrame({"x": x, "other": other, "d": d, "y": np.minimum(death, leaving)})
    result = dd.estimate(
        table.assign(died=death <= leaving),
        dd.Survival("d", "died", horizon),
        outcome="y",
        riesz="linear",
        regressor="linear",
        repeats=1,
        n_jobs=1,
    )
    row: Row = {}
    for role, arm in ARMS.items():
        median, mean = truth(arm, horizon)
        low, high = result.medians[role].conf_int()
        row[f"{role} median"] = bool(low <= median and not high < median)
        row[f"{role} error"] = result.medians[role].estimate / median - 1
        low, high = result.restricted_means[role].conf_int()
        row[f"{role} mean"] = bool(low <= mean <= high)
    return row


def run(quick: bool, draws: int = DRAWS) -> None:
    jobs = [(design, OURS, seed) for seed in range(2 if quick else draws) for design in HORIZONS]
    rows = []
    for design, here in run_draws("medians", one, jobs, quick).groupby("design"):
        median, error, mean = (
            pd.concat([here[f"{role} {name}"] for role in ARMS])
            for name in ("median", "error", "mean")
        )
        rows.append(
            {
                "Last time reported": design,
                "Intervals": median.count(),
                "Median covered, %": percent_with_interval(median),
                "Its bias, %": f"{100 * error.mean():.1f}",
                "Restricted mean covered, %": percent_with_interval(mean),
            }
        )
    publish("medians", pd.DataFrame(rows), quick)
