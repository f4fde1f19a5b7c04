"""The time and memory that a category of 3,000 levels adds to a default fit."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from functools import partial

import pandas as pd

import directdml as dd
from benchmarks.designs.stores import stores
from benchmarks.harness.measure import processor_time
from benchmarks.harness.tables import publish

N_STORES, SIZE, OTHER_COVARIATES = 3000, 67, 9
ESTIMANDS = {"ATE": dd.ATE("d"), "QuantileEffect": dd.QuantileEffect("d", q=[0.5])}


def _peak_megabytes(call: Callable[[], object]) -> float:
    """Allocations are traced, since a process keeps the memory of the fit before."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def run(quick: bool) -> None:
    drawn = stores(0, 60 if quick else N_STORES, 20 if quick else SIZE)
    others = {f"z{k}": drawn.noise() for k in range(OTHER_COVARIATES)}
    table = drawn.table.assign(**others, d=drawn.d, y=drawn.d + drawn.level + drawn.noise())
    rows = []
    for name, estimand in ESTIMANDS.items():
        fit = partial(dd.estimate, estimand=estimand, outcome="y", n_jobs=1)
        fit(table.drop(columns="store").head(500))  # The first fit loads the libraries.
        calls = partial(fit, table), partial(fit, table.drop(columns="store"))
        seconds, plain_seconds = (processor_time(call).seconds for call in calls)
        peak, plain_peak = map(_peak_megabytes, calls)
        rows.append(
            {
                "Estimand": name,
                "Rows": f"{len(table):,}",
                "Seconds": f"{seconds:.1f}",
                "Without the column": f"{plain_seconds:.1f}",
                "Times as long": f"{seconds / plain_seconds:.2f}",
                "Megabytes": f"{peak:.0f}",
                "Megabytes without": f"{plain_peak:.0f}",
                "Times the memory": f"{peak / plain_peak:.2f}",
            }
        )
    publish("categories-speed", pd.DataFrame(rows), quick)
