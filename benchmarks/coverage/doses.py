"""Coverage for a continuous treatment, where the curve bends too mildly for a test to see it."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

import directdml as dd
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval, rmse
from benchmarks.harness.tables import publish

N, DRAWS = 1000, 200
CONFOUNDING = 0.4
"""The correlation of the dose's normal score with the covariate that also moves the outcome."""
SCORES = ndtri([0.05, 0.25, 0.5, 0.75, 0.95])
Curve = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Design:
    """`dose` maps a normal score to the dose, and `response` maps that to the mean outcome."""

    dose: Curve
    response: Curve
    estimand: str = "curve"

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        x, other, shock, noise = rng.normal(size=(4, N))
        d = self.dose(CONFOUNDING * x + np.sqrt(1 - CONFOUNDING**2) * shock)
        return pd.DataFrame({"x": x, "other": other, "d": d, "y": self.response(d) + x + noise})

    def mean_slope(self) -> float:
        d = self.dose(ndtri((np.arange(100_000) + 0.5) / 100_000))
        return float(np.mean(self.response(d + 1e-6) - self.response(d - 1e-6)) / 2e-6)


def normal(score: np.ndarray) -> np.ndarray:
    return score


def skewed(score: np.ndarray) -> np.ndarray:
    return np.exp(2 + 1.2 * score)


DESIGNS = {
    "Curve: a mild parabola": Design(normal, lambda d: 0.5 * d + 0.06 * d**2),
    "Curve: levelling off": Design(normal, lambda d: 0.4 * np.tanh(d)),
    "Curve: a mild logarithm, skewed dose": Design(skewed, lambda d: 0.1 * np.log(d)),
    "AME: a logarithm, skewed dose": Design(skewed, np.log, "slope"),
}


def one(name: str, method: str, seed: int) -> Row:
    design = DESIGNS[name]
    table = design.simulate(np.random.default_rng([zlib.crc32(name.encode()), seed]))
    options = {"outcome": "y", "repeats": 1, "random_state": seed, "n_jobs": 1}
    if design.estimand == "slope":
        result, slope = dd.estimate(table, dd.AME("d"), **options), design.mean_slope()
        low, high = result.conf_int()
        return {"error": result.estimate - slope, "covered": float(low <= slope <= high)}
    at = design.dose(SCORES)
    curve, truth = dd.estimate(table, dd.DoseResponse("d", at), **options), design.response(at)
    found = curve.table()
    covered = (found.conf_low <= truth) & (truth <= found.conf_high)
    in_band = (found.simultaneous_low <= truth) & (truth <= found.simultaneous_high)
    by_dose = {f"dose {k}": float(held) for k, held in enumerate(covered)}
    row: Row = {"error": rmse(found.estimate - truth), "covered": float(covered.mean())}
    return row | {"jointly": float(in_band.all())} | by_dose


def report(draws: pd.DataFrame, quick: bool) -> None:
    rows = []
    for name, design in DESIGNS.items():
        here, is_curve = draws[draws.design == name], design.estimand == "curve"
        worst = here.filter(like="dose ").mean().min()
        rows.append(
            {
                "Design": name,
                "Draws": here.error.count(),
                "Failed": here.error.isna().sum(),
                "Pointwise %": f"{100 * here.covered.mean():.1f}",
                "At the worst dose %": f"{100 * worst:.1f}" if is_curve else "",
                "Band %": percent_with_interval(here.jointly) if is_curve else "",
                "RMSE": f"{rmse(here.error):.3f}",
                "Cautioned %": f"{100 * (here.caution != '').mean():.0f}",
            }
        )
    publish("doses", pd.DataFrame(rows), quick)


def run(quick: bool) -> None:
    jobs = [(name, OURS, seed) for seed in range(1 if quick else DRAWS) for name in DESIGNS]
    report(run_draws("doses", one, jobs, quick), quick)
