"""The time that four arms take, beside our own ATE and DoubleML with LightGBM."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.coverage.multi_arm import DESIGNS, doubleml_effects, simulate
from benchmarks.harness.measure import best_of
from benchmarks.harness.tables import publish

N, ARMS = 50_000, 4


def run(quick: bool) -> None:
    n, times, rows = (1000, 1, []) if quick else (N, 2, [])
    for design in DESIGNS:
        four, two = (
            simulate(np.random.default_rng(0), n, design == "nonlinear", arms) for arms in (ARMS, 2)
        )
        calls = (
            partial(dd.estimate, four, dd.MultiArm("d"), outcome="y"),
            partial(dd.estimate, two, dd.ATE("d"), outcome="y"),
            partial(doubleml_effects, "lightgbm", four, 0, -1),
        )
        ours, ate, peer = (best_of(times, call).seconds for call in calls)
        rows.append(
            {
                "Design": design,
                "Rows": f"{n:,}",
                "Four arms, seconds": f"{ours:.1f}",
                "In ATEs": f"{ours / ate:.2f}",
                "DoubleML with LightGBM, seconds": f"{peer:.1f}",
                "Times as fast": f"{peer / ours:.1f}",
            }
        )
    publish("multi-arm-speed", pd.DataFrame(rows), quick)
