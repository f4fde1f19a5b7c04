"""Coverage of contrasts, ratios and tests that are pooled over only three imputed tables.

Outcomes are missing at random, and are drawn from the posterior of the true model, so that the
imputations are proper. The variance between three tables has two degrees of freedom.
"""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish
from directdml.compute.runtime import workers

DRAWS, PEOPLE, IMPUTATIONS = 300, 600, 3
LINEAR = {"riesz": "linear", "regressor": "linear", "folds": 1, "n_jobs": 1}
Interval = tuple[float, float, float]
"""An estimate's error, and its confidence interval's two ends, all less the truth."""


def _against(truth: float, answer: dd.Estimate, scale: np.ufunc = np.positive) -> Interval:
    error, low, high = scale([answer.estimate, *answer.conf_int()]) - scale(truth)
    return float(error), float(low), float(high)


def _normal_draw(
    rng: np.random.Generator, terms: np.ndarray, y: np.ndarray, blank: np.ndarray
) -> np.ndarray:
    """The outcomes, with the blanks drawn from a Bayesian linear regression on the terms."""
    seen = terms[~blank]
    slopes, (squares,), *_ = np.linalg.lstsq(seen, y[~blank])
    variance = squares / rng.chisquare(len(seen) - len(slopes))
    slopes = rng.multivariate_normal(slopes, variance * np.linalg.inv(seen.T @ seen))
    return np.where(blank, terms @ slopes + np.sqrt(variance) * rng.normal(size=len(y)), y)


def _arms(rng: np.random.Generator) -> dict[str, Interval]:
    """The covariate's spread hides the imputations in each mean, and cancels in a contrast."""
    x, arm = rng.normal(size=PEOPLE), rng.integers(3, size=PEOPLE)
    y = arm / 2 + 10 * x + rng.normal(size=PEOPLE)
    blank = rng.random(PEOPLE) < expit(x / 2 - 0.4)
    terms = np.column_stack([np.eye(3)[arm], np.eye(3)[arm] * x[:, None]])
    tables = [
        pd.DataFrame({"x": x, "arm": arm, "y": _normal_draw(rng, terms, y, blank)})
        for _ in range(IMPUTATIONS)
    ]
    pooled = dd.pool(dd.estimate(t, dd.MultiArm("arm"), outcome="y", **LINEAR) for t in tables)
    # What a contrast would be if it took its degrees of freedom from the two means.
    contrast = pooled.means.contrast({2: 1, 1: -1})
    degrees = min(pooled.means[arm].degrees_of_freedom for arm in (1, 2))
    borrowed = dd.Estimate(contrast.estimate, contrast.std_error, degrees_of_freedom=degrees)
    return {
        "Contrast of two arms' means": _against(0.5, contrast),
        "The same, with the means' degrees of freedom": _against(0.5, borrowed),
        "Contrast of two arms' effects": _against(0.5, pooled.contrast({2: 1, 1: -1})),
    }


def _binary(rng: np.random.Generator) -> dict[str, Interval]:
    """The risk is 0.2 or 0.4 by a covariate, and the treatment adds 0.15 for everyone."""
    x = rng.integers(2, size=PEOPLE)
    d = 1 * (rng.random(PEOPLE) < 0.4 + 0.2 * x)
    y = 1 * (rng.random(PEOPLE) < 0.2 + 0.2 * x + 0.15 * d)
    blank, cell = rng.random(PEOPLE) < 0.3 + 0.2 * d, 2 * x + d
    events, others = (np.bincount(cell[~blank & (y == value)], minlength=4) for value in (1, 0))
    fits = []
    for _ in range(IMPUTATIONS):
        drawn = rng.random(PEOPLE) < rng.beta(events + 0.5, others + 0.5)[cell]
        table = pd.DataFrame({"x": x, "d": d, "y": np.where(blank, drawn, y)})
        fits.append(dd.estimate(table, dd.ATE("d"), outcome="y", **LINEAR))
    pooled = dd.pool(fits)
    subgroups = pooled.subgroups("x")
    return {
        "Risk ratio": _against(0.45 / 0.3, pooled.risk_ratio(), np.log),
        "Contrast of two subgroups": _against(0, subgroups.contrast({("x", 1): 1, ("x", 0): -1})),
    }


def _survival(rng: np.random.Generator) -> dict[str, Interval]:
    """Times are exponential, and follow-up ends at 2.5. For a third, nothing of it is known."""
    d, end, rates = rng.integers(2, size=PEOPLE), 2.5, np.array([0.5, 0.3])
    times, blank = rng.exponential(1 / rates[d]), rng.random(PEOPLE) < 1 / 3
    deaths = np.bincount(d[~blank], times[~blank] < end)
    exposure = np.bincount(d[~blank], np.minimum(times[~blank], end))
    fits = []
    for _ in range(IMPUTATIONS):
        drawn = np.where(blank, rng.exponential(1 / rng.gamma(deaths, 1 / exposure)[d]), times)
        table = pd.DataFrame({"d": d, "time": np.minimum(drawn, end), "died": drawn < end})
        question = dd.Survival("d", "died", at=[1, 2])
        fits.append(dd.estimate(table, question, outcome="time", **LINEAR))
    pooled = dd.pool(fits)
    control, treated = np.exp(-np.outer(rates, [1, 2]))
    growth = float(np.diff(treated - control)[0])
    steps = pd.DataFrame(pooled._note("steps")["treated"])
    step = steps[steps.time <= 1.5].iloc[-1]
    band = step[["estimate", "conf_low", "conf_high"]] - np.exp(-1.5 * rates[1])
    return {
        "Contrast of two times on a survival curve": _against(
            growth, pooled.contrast({2: 1, 1: -1})
        ),
        "A plotted survival band, between those times": tuple(band),
    }


DESIGNS = {"arms": _arms, "binary": _binary, "survival": _survival}


def one(design: str, method: str, seed: int) -> Row:
    rng = np.random.default_rng([zlib.crc32(design.encode()), seed])
    row: Row = {}
    with workers(1):  # The libraries' threads are then limited once, and not at every step.
        intervals = DESIGNS[design](rng)
    for name, (error, low, high) in intervals.items():
        # The share of its reach, on the truth's side, that the interval needed in order to cover.
        row[f"needed: {name}"] = abs(error) / (error - low if error > 0 else high - error)
    return row


def run(quick: bool, draws: int = DRAWS) -> None:
    jobs = [(design, OURS, seed) for seed in range(2 if quick else draws) for design in DESIGNS]
    results, rows = run_draws("imputations", one, jobs, quick), []
    if "failed" in results:
        raise RuntimeError(f"Some draws failed: {results['failed'].value_counts().to_dict()}")
    for column in results.filter(like="needed: "):
        needed = results[column].dropna()
        rows.append(
            {
                "Number": column.removeprefix("needed: "),
                "Draws": len(needed),
                "Coverage % (Wilson interval)": percent_with_interval(needed <= 1),
                "Width over the least that covers 95%": f"{1 / needed.quantile(0.95):.2f}",
            }
        )
    publish("imputations", pd.DataFrame(rows), quick)
