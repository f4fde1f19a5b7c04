"""The processor time of default survival and cumulative incidence curves, beside a default ATE."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.coverage.events import INCIDENCE, competing_risks
from benchmarks.designs.questions import TIMES, X, confounders
from benchmarks.harness.tables import publish


def seconds(table: pd.DataFrame, estimand: Any, outcome: str, tries: int) -> float:
    """The least processor time on one core."""
    times = []
    for _ in range(tries):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=dd.Caution):
            dd.estimate(table, estimand, outcome=outcome, covariates=X, repeats=1, n_jobs=1)
        times.append(time.process_time() - start)
    return min(times)


def one(n: int, curved: bool, tries: int) -> dict[str, str]:
    """All three have the same covariates and treatment, and the same index drives the outcome."""
    table = competing_risks(np.random.default_rng(0), n, curved)[0]
    base = confounders(np.random.default_rng(0), n, curved)[2]
    noise = np.random.default_rng(1).normal(size=n)
    table = table.assign(event=table.status == 1, plain=base + table.d + noise)
    ate = seconds(table, dd.ATE("d"), "plain", tries)
    survival = seconds(table, dd.Survival("d", "event", TIMES), "y", tries)
    incidence = seconds(table, INCIDENCE.estimand, "y", tries)
    return {
        "Rows": f"{n:,}",
        "Design": "nonlinear" if curved else "linear",
        "Survival, seconds": f"{survival:.2f}",
        "Survival over ATE": f"{survival / ate:.1f}",
        "Cumulative incidence over survival": f"{incidence / survival:.2f}",
    }


def run(quick: bool) -> None:
    one(500, True, tries=1)  # The first calls pay for imports.
    sizes = {1000: 1} if quick else {10_000: 3, 100_000: 1}
    rows = [one(n, curved, tries) for n, tries in sizes.items() for curved in (False, True)]
    publish("events-speed", pd.DataFrame(rows), quick)
