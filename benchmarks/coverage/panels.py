"""Staggered adoption: coverage of intervals and bands, and the test of earlier periods."""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.random import Generator

import directdml as dd
from benchmarks.designs.questions import coin, confounders
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

DRAWS = 200
COHORTS, PERIODS = (3, 4), 4


def effect(cohort: np.ndarray, period: np.ndarray) -> np.ndarray:
    """It grows with exposure, and is larger for the earlier cohort."""
    since = period - cohort
    return np.where((cohort > 0) & (since >= 0), 1 + 0.5 * since + 0.5 * (cohort == 3), 0.0)


def people(rng: Generator, n: int, curved: bool, is_panel: bool) -> pd.DataFrame:
    """The covariates set both who is treated and each person's trend."""
    x, index, base = confounders(rng, n, curved)
    first = coin(rng, index) * rng.choice(COHORTS, n)
    rows = x.assign(unit=np.arange(n), first=first, trend=0.5 * base)
    rows["level"] = first + rng.normal(size=n)
    if is_panel:
        rows = rows.loc[rows.index.repeat(PERIODS)].reset_index(drop=True)
    rows["time"] = 1 + np.arange(len(rows)) % PERIODS
    y = rows.pop("level") + rows.pop("trend") * rows.time + effect(rows["first"], rows.time)
    return rows.assign(y=y + rng.normal(size=len(rows)))


TRUTHS = {
    "event": ({-3: 0.0, -2: 0.0, 0: 1.25, 1: 2.0}, 1.625),
    "cohort": ({3: 1.75, 4: 1.0}, 1.375),
    "calendar": ({3: 1.5, 4: 1.5}, 1.5),
}
"""For each way to aggregate, its numbers and their overall effect. Cohorts are equally likely."""


def _holds(estimate: dd.Estimate, truth: float) -> float:
    low, high = estimate.conf_int()
    return float(low <= truth <= high)


def _coverage(found: dd.ResultSet, truth: pd.Series) -> tuple[float, float]:
    """The share of the intervals that hold the truth, and whether the band holds all of it."""
    table = found.table().query("std_error > 0")
    truth = truth[table.index]
    pointwise = truth.between(table.conf_low, table.conf_high).mean()
    return float(pointwise), float(
        truth.between(table.simultaneous_low, table.simultaneous_high).all()
    )


def _with_covariates(design: str, rng: Generator, seed: int) -> Row:
    is_panel = design.startswith("panel")
    table = people(rng, 700 if is_panel else 3000, design.endswith("nonlinear"), is_panel)
    question = dd.StaggeredDiD(
        "unit" if is_panel else None, "time", "first", base_period="universal"
    )
    covariates = [name for name in table if name.startswith("x")]
    result = dd.estimate(
        table, question, outcome="y", covariates=covariates, repeats=1, random_state=seed, n_jobs=1
    )
    row: Row = {"rejected": float(result.pretrend_p_value < 0.05)}
    for by, (numbers, overall) in TRUTHS.items():
        found = result.aggregate(by)
        row[f"{by} pointwise"], row[f"{by} band"] = _coverage(found, pd.Series(numbers))
        row[f"{by} overall"] = _holds(found.overall, overall)
    return row


def states(
    rng: Generator, firsts: list[int], periods: int, weighted: bool = False, kept: float = 1.0
) -> pd.DataFrame:
    """Serially correlated shocks and no effect. Under weights, a small state is noisier."""
    n = len(firsts)
    population = rng.lognormal(0, 1, n) if weighted else np.ones(n)
    shocks = rng.normal(size=(periods, n)) * np.sqrt(0.3 + 0.7 / population)
    for t in range(1, periods):
        shocks[t] = 0.6 * shocks[t - 1] + 0.8 * shocks[t]
    time, unit = np.divmod(np.arange(periods * n), n)
    table = pd.DataFrame({"unit": unit, "time": 1 + time, "first": np.array(firsts)[unit]})
    table = table.assign(population=population[unit], y=shocks.ravel() + 0.1 * time)
    return table[rng.random(len(table)) < kept]


_THREE_COHORTS = [12] * 8 + [15] * 8 + [18] * 8 + [0] * 26
STATES: dict[str, Callable[[Generator], pd.DataFrame]] = {
    "1 treated state, 40 controls": lambda rng: states(rng, [7] + [0] * 40, 9),
    "12 cohorts of 1, 20 controls": lambda rng: states(rng, [*range(5, 17)] + [0] * 20, 20),
    "12 cohorts of 2, 20 controls": lambda rng: states(rng, [*range(5, 17)] * 2 + [0] * 20, 20),
    "3 cohorts of 8, 16 leads": lambda rng: states(rng, _THREE_COHORTS, 20),
    "the same, a tenth missing": lambda rng: states(rng, _THREE_COHORTS, 20, kept=0.9),
    "the same, population weights": lambda rng: states(rng, _THREE_COHORTS, 20, weighted=True),
    "2 cohorts of 10, 1 control": lambda rng: states(rng, [5, 7] * 10 + [0], 9),
}
"""Panels of a few dozen states, with no covariates."""


def _of_states(design: str, rng: Generator) -> Row:
    table, question = STATES[design](rng), dd.StaggeredDiD("unit", "time", "first")
    options = {"outcome": "y", "covariates": [], "n_jobs": 1}
    if table.population.nunique() > 1:
        options["sample_weight"] = "population"
    result = dd.estimate(table, question, **options)
    pointwise, band = _coverage(result, pd.Series(0.0, list(result)))
    trending = table.assign(y=table.y + table.time * (table["first"] > 0))
    return {
        "event overall": _holds(result.overall, 0.0),
        "event pointwise": pointwise,
        "event band": band,
        "rejected": float(result.pretrend_p_value < 0.05),
        "found": float(dd.estimate(trending, question, **options).pretrend_p_value < 0.05),
    }


ADJUSTED = [
    f"{kind}, {shape}" for kind in ("panel", "cross-sections") for shape in ("linear", "nonlinear")
]


def one(design: str, method: str, seed: int) -> Row:
    rng = np.random.default_rng([zlib.crc32(design.encode()), seed])
    return _of_states(design, rng) if design in STATES else _with_covariates(design, rng, seed)


def _shares(draws: pd.DataFrame, by: str) -> dict[str, object]:
    return {
        "Draws": draws[f"{by} overall"].count(),
        "Failed": draws[f"{by} overall"].isna().sum(),
        "Overall %": percent_with_interval(draws[f"{by} overall"]),
        "Pointwise %": f"{100 * draws[f'{by} pointwise'].mean():.1f}",
        "Band %": percent_with_interval(draws[f"{by} band"]),
    }


def report(draws: pd.DataFrame, quick: bool) -> None:
    by_design = dict(list(draws.groupby("design")))
    adjusted = [
        {"Design": design, "By": by, **_shares(by_design[design], by)}
        for design in ADJUSTED
        for by in TRUTHS
    ]
    publish("panels-coverage", pd.DataFrame(adjusted), quick)
    few_states = [
        {"Design": design, **_shares(by_design[design], "event")}
        | {"Test's size %": percent_with_interval(by_design[design].rejected)}
        | {"Finds a trend %": percent_with_interval(by_design[design].found)}
        for design in STATES
    ]
    publish("panels-states", pd.DataFrame(few_states), quick)


def run(quick: bool) -> None:
    jobs = [
        (design, OURS, seed)
        for seed in range(1 if quick else DRAWS)
        for design in (*ADJUSTED, *STATES)
    ]
    report(run_draws("panels", one, jobs, quick), quick)
