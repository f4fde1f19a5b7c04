"""The time and memory of long tables, with ten times the people or ten times the rows for each."""

from __future__ import annotations

import tracemalloc
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.harness.measure import processor_time
from benchmarks.harness.tables import publish

COVARIATES = [f"x{k}" for k in range(5)]
LINEAR: dict[str, Any] = {"riesz": "linear", "regressor": "linear", "repeats": 1, "n_jobs": 1}


def long_table(n_people: int, n_periods: int) -> pd.DataFrame:
    """Shuffled rows with text ids. About half the people die, and then have no more rows."""
    rng = np.random.default_rng(0)
    people = pd.DataFrame(rng.normal(size=(n_people, len(COVARIATES))), columns=COVARIATES)
    people["id"] = [f"p{k}" for k in range(n_people)]
    people["arm"] = 1 * (people.x0 + 2 * rng.logistic(size=n_people) > 0)
    death = np.ceil(n_periods * rng.exponential(1.2 * np.exp(0.4 * people.arm - 0.3 * people.x0)))
    person = np.repeat(np.arange(n_people), np.minimum(death, n_periods).astype(int))
    rows = people.iloc[person].reset_index(drop=True)
    rows["start"] = rows.groupby("id").cumcount()
    rows = rows.assign(stop=rows.start + 1, died=1 * (rows.start + 1 == death[person]))
    rows["health"] = rows.x0 + rng.normal(size=len(rows))
    rows["dose"] = 1 * (rows.health + 2 * rng.logistic(size=len(rows)) > -3)
    return rows.sample(frac=1, random_state=0, ignore_index=True)


def one(kind: str, n_people: int, n_periods: int) -> dict[str, str]:
    rows, outcome = long_table(n_people, n_periods), "stop"
    estimand: Any
    if kind == "Survival":
        estimand = dd.Survival("arm", "died", [n_periods / 2, n_periods], id="id", start="start")
    else:
        estimand = dd.Regime("dose", 1, time_varying="health", events="died", id="id", time="stop")
        outcome = "died"
    reshape = partial(estimand.reshaped, rows, {"outcome": outcome}, COVARIATES, None)
    fit = partial(dd.estimate, rows, estimand, outcome=outcome, covariates=COVARIATES, **LINEAR)
    reshaping, whole = processor_time(reshape).seconds, processor_time(fit).seconds
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "Estimand": kind,
        "People": f"{n_people:,}",
        "Rows": f"{len(rows):,}",
        "Reshaping, seconds": f"{reshaping:.2f}",
        "Whole fit, seconds": f"{whole:.2f}",
        "Peak, MB": f"{peak / 1e6:.0f}",
    }


def run(quick: bool) -> None:
    one("Survival", 300, 4)  # The first call pays for imports.
    n = 300 if quick else 10_000
    shapes = [("Survival", n, 20), ("Survival", 10 * n, 20), ("Survival", n, 200)]
    shapes += [("Regime", n, 5), ("Regime", 10 * n, 5)]
    publish("long-tables", pd.DataFrame([one(*shape) for shape in shapes]), quick)
