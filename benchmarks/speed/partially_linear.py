"""The time of the default partially linear fit, beside DoubleML's with LightGBM."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.coverage.partially_linear import doubleml, simulate
from benchmarks.harness.measure import measure
from benchmarks.harness.tables import publish

ROWS, COVARIATES = 50_000, 20


def draw(n: int, curved: bool) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    idle = pd.DataFrame(rng.normal(size=(n, COVARIATES - 4))).add_prefix("idle")
    return simulate(rng, n, curved, instrumented=False).join(idle)


def ours(table: pd.DataFrame) -> float:
    return dd.estimate(table, dd.PartiallyLinear("d"), outcome="y").estimate


def theirs(table: pd.DataFrame) -> float:
    return doubleml(table, None, "lightgbm", seed=0, n_jobs=-1)


def run(quick: bool) -> None:
    rows, warm_up = [], draw(300, curved=True)
    for fit in (ours, theirs):
        fit(warm_up)
    for shape in ("linear", "nonlinear"):
        table = draw(1000 if quick else ROWS, shape == "nonlinear")
        own, peer = (measure(partial(fit, table)).seconds for fit in (ours, theirs))
        rows.append(
            {
                "Design": f"{shape}, {len(table):,} × {COVARIATES}",
                "directdml, s": f"{own:.1f}",
                "DoubleML with LightGBM, s": f"{peer:.1f}",
                "Times as fast": f"{peer / own:.1f}",
            }
        )
    publish("partially-linear-speed", pd.DataFrame(rows), quick)
