"""Coverage and width under few clusters, two-way clusters and a survey's domains."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

import directdml as dd
from benchmarks.designs.simulated import generator
from benchmarks.harness.stored import Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

DRAWS = 300
TRUTH = 1.0
LEARNERS = {
    "default": {"repeats": 1},
    "least squares": {"riesz": "linear", "regressor": "linear", "folds": 1},
    "linear, cross-fitted": {"riesz": "linear", "regressor": "linear", "repeats": 1},
}
Fitter = Callable[..., dd.Result]


def _clustered(rng: Generator, n_clusters: int) -> pd.DataFrame:
    """Sizes are lognormal, from about 4 to 60 rows. A fifth of the noise is the cluster's."""
    sizes = np.ceil(15 * rng.lognormal(0, 0.7, n_clusters)).astype(int)
    g = np.repeat(np.arange(n_clusters), sizes)
    x, noise = rng.normal(size=(2, len(g)))
    return pd.DataFrame({"g": g, "x": x, "y": x + noise + 0.5 * rng.normal(size=n_clusters)[g]})


def assigned_by_cluster(n_clusters: int, n_treated: int, rng: Generator, fit: Fitter) -> dd.Result:
    table = _clustered(rng, n_clusters).assign(d=lambda t: 1 * (t.g < n_treated))
    return fit(table.assign(y=table.y + TRUTH * table.d), dd.ATE("d"), cluster="g")


def skewed_dose(n_clusters: int, rng: Generator, fit: Fitter) -> dd.Result:
    table = _clustered(rng, n_clusters)
    table["d"] = rng.lognormal(0, 0.8, n_clusters)[table.g]
    return fit(table.assign(y=table.y + TRUTH * table.d), dd.PartiallyLinear("d"), cluster="g")


def two_way(n_firms: int, n_years: int, rng: Generator, fit: Fitter) -> dd.Result:
    """The dose and the noise each have a part for the firm, for the year and for the row."""
    firm, year = np.divmod(np.arange(n_firms * n_years), n_years)

    def crossed() -> np.ndarray:
        shocks = rng.normal(size=n_firms)[firm] + rng.normal(size=n_years)[year]
        return shocks + rng.normal(size=len(firm))

    d, x = crossed(), rng.normal(size=len(firm))
    table = pd.DataFrame({"firm": firm, "year": year, "x": x, "d": d})
    table["y"] = TRUTH * d + x + crossed()
    return fit(table, dd.PartiallyLinear("d"), cluster=["firm", "year"])


def domain(n_strata: int, rng: Generator, fit: Fitter) -> dd.Result:
    """Thirty strata of two sampling units, whose effects differ. The domain is a few strata."""
    unit = np.repeat(np.arange(60), 20)
    x, noise = rng.normal(size=(2, len(unit)))
    d = rng.integers(0, 2, len(unit))
    table = pd.DataFrame({"stratum": unit // 2, "unit": unit % 2, "x": x, "d": d})
    table["y"] = d * (TRUTH + 0.7 * rng.normal(size=60)[unit]) + x + noise
    table["w"] = rng.uniform(1, 2, len(unit)) * (table.stratum < n_strata)
    return fit(table, dd.ATE("d"), strata="stratum", cluster="unit", sample_weight="w")


LINEAR = ("least squares", "linear, cross-fitted")
DESIGNS: dict[str, tuple[Callable[[Generator, Fitter], dd.Estimate], tuple[str, ...]]] = {
    "10 clusters, half treated": (partial(assigned_by_cluster, 10, 5), LINEAR),
    "25 clusters, 8 treated": (partial(assigned_by_cluster, 25, 8), (LINEAR[0], "default")),
    "50 clusters, 10 treated": (partial(assigned_by_cluster, 50, 10), LINEAR),
    "25 clusters, 1 treated": (partial(assigned_by_cluster, 25, 1), LINEAR[:1]),
    **{f"{n} clusters, skewed dose": (partial(skewed_dose, n), LINEAR) for n in (10, 25, 50)},
    "two-way, 50 by 10": (partial(two_way, 50, 10), LINEAR),
    "two-way, 25 by 25": (partial(two_way, 25, 25), LINEAR[:1]),
    **{f"a domain of {n} strata": (partial(domain, n), LINEAR[:1]) for n in (3, 6)},
}


def one(design: str, method: str, draw: int) -> Row:
    options = {"outcome": "y", "covariates": ["x"], "random_state": draw, "n_jobs": 1}
    fit = partial(dd.estimate, **options, **LEARNERS[method])
    answer = DESIGNS[design][0](generator(design, draw), fit)
    low, high = answer.conf_int()
    return {
        "error": answer.estimate - TRUTH,
        "reach": (high - low) / 2,
        "degrees": min(answer.degrees_of_freedom, 1e6),
    }


def _coverage(design: str, method: str, draws: pd.DataFrame) -> dict[str, object]:
    """The width is measured against that to which every interval could be scaled to cover 95%."""
    draws = draws[(draws.design == design) & (draws.method == method)].dropna(subset="error")
    needed = draws.error.abs() / draws.reach
    return {
        "Design": design,
        "Learners": method,
        "Draws": len(draws),
        "Degrees of freedom": f"{draws.degrees.median():.1f}",
        "Coverage %": percent_with_interval(needed <= 1),
        "Width over what is needed": f"{1 / needed.quantile(0.95):.2f}",
    }


def run(quick: bool, draws: int = DRAWS) -> None:
    pairs = [(design, method) for design, (_, methods) in DESIGNS.items() for method in methods]
    jobs = [(*pair, draw) for draw in range(2 if quick else draws) for pair in pairs]
    table = run_draws("sampling_designs", one, jobs, quick)
    publish("sampling-designs", pd.DataFrame([_coverage(*pair, table) for pair in pairs]), quick)
