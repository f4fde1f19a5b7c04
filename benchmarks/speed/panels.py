"""The time of staggered adoption beside diff-diff's, and how it grows with the panel."""

from __future__ import annotations

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.agreement.panels import diff_diff, medicaid
from benchmarks.harness.tables import publish

COVARIATES = ["female", "white", "hispanic", "unemp"]
LINEAR = {"riesz": "linear", "regressor": "linear"}
SMALL = {"units": 1000, "periods": 24, "cohorts": 2}


def simulate(units: int, periods: int, cohorts: int) -> pd.DataFrame:
    """The cohorts start at evenly spaced times, and a fifth of the units never do."""
    rng = np.random.default_rng(0)
    starts = np.linspace(1 + periods // 8, periods - 1, cohorts).astype(int)
    treated = np.resize(starts, 4 * units // 5)
    unit, period = np.divmod(np.arange(units * periods), periods)
    first = np.r_[treated, np.zeros(units - len(treated), int)][unit]
    x = rng.normal(size=units)[unit]
    y = 0.1 * x * period + ((first > 0) & (period + 1 >= first)) + rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "year": period + 1, "first": first, "x": x, "y": y})


def ours(
    table: pd.DataFrame, covariates: list[str], unit: str | None = "unit", **options: Any
) -> Any:
    question = dd.StaggeredDiD(unit, "year", "first")
    return dd.estimate(table, question, outcome="y", covariates=covariates, **options)


def seconds(call: Callable[[], object], tries: int) -> tuple[float, float]:
    """The least time on the clock, and the least processor time."""
    times = []
    for _ in range(tries):
        clock, processor = time.perf_counter(), time.process_time()
        call()
        times.append((time.perf_counter() - clock, time.process_time() - processor))
    return tuple(np.min(times, axis=0))


def _beside_diff_diff(quick: bool, data: Path | None) -> None:
    works = {"51 states × 96 months, 20 cohorts, no covariates": (simulate(51, 96, 20), [], {})}
    if data is not None:
        works["Medicaid counties, four covariates, linear"] = medicaid(data), COVARIATES, LINEAR
        works["The same, with the default"] = medicaid(data), COVARIATES, {}
    rows, tries = [], 1 if quick else 3
    for name, (table, covariates, options) in works.items():
        own = seconds(partial(ours, table, covariates, **options), tries)
        peer = seconds(partial(diff_diff, table, covariates or None), tries)
        rows.append(
            {
                "Work": name,
                "directdml, s": f"{own[0]:.2f}",
                "diff-diff, s": f"{peer[0]:.2f}",
                "Times as fast": f"{peer[0] / own[0]:.2g}",
                "By processor time": f"{peer[1] / own[1]:.2g}",
            }
        )
    publish("panels-speed", pd.DataFrame(rows), quick)


def _cost(call: Callable[[], object], tries: int) -> np.ndarray:
    """Processor time, and the peak of memory."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds(call, tries)[1], peak])


def _tenfold(quick: bool) -> None:
    fits = {
        "Panel, no covariates": partial(ours, covariates=[]),
        "Panel, linear": partial(ours, covariates=["x"], repeats=1, **LINEAR),
        "Cross-sections, no covariates": partial(ours, covariates=[], unit=None),
        "Cross-sections, linear": partial(ours, covariates=["x"], unit=None, repeats=1, **LINEAR),
    }
    rows, tries = [], 1 if quick else 2
    for name, fit in list(fits.items())[: 1 if quick else None]:
        small, row = _cost(partial(fit, simulate(**SMALL)), tries), {"Fit": name}
        for what, size in SMALL.items():
            ratio = _cost(partial(fit, simulate(**SMALL | {what: 10 * size})), tries) / small
            row[f"10 × {what}: time, memory"] = f"{ratio[0]:.1f}, {ratio[1]:.1f}"
        rows.append(row)
    publish("panels-scaling", pd.DataFrame(rows), quick)


def run(quick: bool, data: Path | None = None) -> None:
    warm_up = simulate(200, 4, 2)
    ours(warm_up, ["x"])
    diff_diff(warm_up, ["x"])
    _beside_diff_diff(quick, data)
    _tenfold(quick)
