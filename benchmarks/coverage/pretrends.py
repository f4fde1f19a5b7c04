"""The test of earlier periods: how often it rejects parallel trends, true or glaringly false."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import directdml as dd
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

NULL_DRAWS, TREND_DRAWS = 300, 40
TREND = 2.0
"""How much the treated gain on the controls in each period, in standard deviations of the noise."""


@dataclass(frozen=True)
class Panel:
    """`cohorts` gives the number of states first treated in each period, where 0 is never."""

    cohorts: dict[int, int]
    periods: int
    ragged: bool = False
    weighted: bool = False
    binary: bool = False
    base_period: str = "varying"


PANELS = {
    "50 states in three cohorts": Panel({5: 8, 7: 8, 9: 8, 0: 26}, 10),
    "One treated state": Panel({7: 1, 0: 40}, 9),
    "Three treated states, one in each cohort": Panel({5: 1, 6: 1, 8: 1, 0: 40}, 9),
    "Twenty years of leads": Panel({18: 8, 20: 8, 22: 8, 0: 26}, 24),
    "Ragged": Panel({5: 8, 7: 8, 9: 8, 0: 26}, 10, ragged=True),
    "Population weights": Panel({5: 12, 8: 12, 0: 26}, 10, weighted=True),
    "A universal base period": Panel({5: 8, 7: 8, 9: 8, 0: 26}, 10, base_period="universal"),
    "400 people with a binary outcome": Panel({5: 100, 7: 100, 0: 200}, 8, binary=True),
}


def simulate(panel: Panel, trend: float, rng: np.random.Generator) -> pd.DataFrame:
    """Shocks persist from one period to the next. Large states are quieter."""
    first = np.repeat(list(panel.cohorts), list(panel.cohorts.values()))
    size = rng.lognormal(size=len(first)) if panel.weighted else np.ones(len(first))
    noise = lfilter([0.87], [1, -0.5], rng.normal(size=(len(first), panel.periods)))
    period = np.arange(1, panel.periods + 1)
    y = noise * np.sqrt(0.5 + 0.5 / size)[:, None]
    if panel.binary:
        y = 1.0 * (y + trend / 4 * np.outer(first > 0, period - 3) > 0)
    else:
        y += rng.normal(size=(len(first), 1)) + trend * np.outer(first > 0, period)
    unit = np.repeat(np.arange(len(first)), panel.periods)
    table = pd.DataFrame({"unit": unit, "period": np.tile(period, len(first)), "y": y.ravel()})
    table = table.assign(first=first[unit], size=size[unit])
    return table[rng.random(len(table)) < 0.88] if panel.ragged else table


def one(design: str, method: str, seed: int) -> Row:
    """The seeds after those of the null have a trend."""
    panel, has_trend = PANELS[design], seed >= NULL_DRAWS
    table = simulate(panel, TREND * has_trend, np.random.default_rng([2, seed]))
    question = dd.StaggeredDiD("unit", "period", "first", base_period=panel.base_period)
    weight = "size" if panel.weighted else None
    result = dd.estimate(
        table, question, outcome="y", covariates=[], sample_weight=weight, n_jobs=1
    )
    return {"trend": has_trend, "rejects": bool(result.pretrend_p_value < 0.05)}


def _line(name: str, draws: pd.DataFrame) -> Row:
    return {
        "Panel": name,
        "Rejects parallel trends, %": percent_with_interval(draws.rejects[draws.trend.eq(False)]),
        "Rejects a glaring trend, %": percent_with_interval(draws.rejects[draws.trend.eq(True)]),
        "Errors": int(draws.rejects.isna().sum()),
    }


def run(quick: bool) -> None:
    seeds = [0, 1, NULL_DRAWS] if quick else range(NULL_DRAWS + TREND_DRAWS)
    jobs = [(name, OURS, seed) for name in PANELS for seed in seeds]
    draws = run_draws("studies_pretrends", one, jobs, quick)
    lines = [_line(name, draws[draws.design == name]) for name in PANELS]
    publish("pretrends", pd.DataFrame([_line("All", draws), *lines]), quick)
