"""Coverage in stratified surveys, and after multiple imputation."""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

DRAWS = 200
STRATA, PEOPLE_IN_A_UNIT, IMPUTATIONS = 20, 25, 3
TRUTH = 1.0


def _confounding(x: np.ndarray, curved: bool) -> np.ndarray:
    return np.cos(2 * x[:, 0]) + np.tanh(x[:, 1]) if curved else (x[:, 0] + x[:, 1]) / 2


def _people(rng: np.random.Generator, n: int, curved: bool) -> pd.DataFrame:
    """The third covariate is a confounder too, and enters linearly."""
    x = rng.normal(size=(n, 3))
    index = _confounding(x, curved) + x[:, 2] / 2
    d = 1 * (rng.random(n) < expit(0.7 * index))
    return pd.DataFrame(x).add_prefix("x").assign(d=d, y=TRUTH * d + index + rng.normal(size=n))


def _fit(table: pd.DataFrame, curved: bool, **design: np.ndarray) -> dd.Result:
    """The default on the nonlinear design. On the linear one, linear learners are right."""
    learner = "auto" if curved else "linear"
    options = {"riesz": learner, "regressor": learner, "repeats": 1, "n_jobs": 1}
    return dd.estimate(table, dd.ATE("d"), outcome="y", **options, **design)


def _survey(rng: np.random.Generator, curved: bool) -> dd.Result:
    """Two units a stratum. The effect varies by stratum, which adds no error, and by unit."""
    unit = np.repeat(np.arange(2 * STRATA), PEOPLE_IN_A_UNIT)
    table, stratum = _people(rng, len(unit), curved), unit // 2
    weights = np.linspace(1, 3, STRATA)
    by_stratum = np.linspace(-1, 1, STRATA)
    by_stratum -= np.average(by_stratum, weights=weights)
    level, slope = 0.3 * rng.normal(size=(2, 2 * STRATA))[:, unit]
    table["y"] += level + table.d * (by_stratum[stratum] + slope)
    return _fit(table, curved, strata=stratum, cluster=unit % 2, sample_weight=weights[stratum])


def _imputed(rng: np.random.Generator, curved: bool) -> dd.Result:
    """A confounder is missing for a third of the rows, more often when the outcome is high."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    table = _people(rng, 500, curved)
    table["x2"] = table.x2.mask(rng.random(len(table)) < expit(table.y / 2 - 1))
    known = table.assign(term=_confounding(table.to_numpy(), curved)) if curved else table
    fits = []
    for seed in rng.integers(2**31, size=IMPUTATIONS):
        filled = IterativeImputer(
            sample_posterior=True, max_iter=1, skip_complete=True, random_state=seed
        )
        whole = table.assign(x2=filled.fit_transform(known)[:, 2])
        fits.append(_fit(whole, curved))
    return dd.pool(fits)


STUDIES = {"stratified survey": _survey, "three imputations": _imputed}


def one(design: str, method: str, seed: int) -> Row:
    name, _, shape = design.rpartition("/")
    rng = np.random.default_rng([zlib.crc32(design.encode()), seed])
    result = STUDIES[name](rng, shape == "nonlinear")
    low, high = result.conf_int()
    return {"error": result.estimate - TRUTH, "covered": bool(low <= TRUTH <= high)}


def run(quick: bool) -> None:
    designs = [f"{name}/{shape}" for name in STUDIES for shape in ("linear", "nonlinear")]
    jobs = [(design, OURS, seed) for seed in range(2 if quick else DRAWS) for design in designs]
    draws, rows = run_draws("surveys", one, jobs, quick), []
    for design in designs:
        own, (name, _, shape) = draws[draws.design == design], design.rpartition("/")
        rows.append(
            {
                "Study": name,
                "Design": shape,
                "Draws": own.covered.count(),
                "Bias": f"{own.error.mean():.3f}",
                "Coverage %": percent_with_interval(own.covered),
            }
        )
    publish("surveys", pd.DataFrame(rows), quick)
