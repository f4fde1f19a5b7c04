"""The default on tables with many columns, beside DoubleML with lasso learners."""

from __future__ import annotations

from functools import partial

import pandas as pd

import directdml as dd
from benchmarks.designs.simulated import Draw
from benchmarks.designs.timed import wide
from benchmarks.harness.measure import processor_time
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.tables import publish
from benchmarks.peers.average_effects import doubleml

PEER = "DoubleML lasso"
ESTIMANDS = {"ATE": dd.ATE, "PartiallyLinear": dd.PartiallyLinear}
SHAPES = [(20_000, 300), (3000, 1000), (1000, 1000), (1000, 10_000)]


def _ours(estimand: str, table: pd.DataFrame) -> tuple[float, float]:
    result = dd.estimate(table, ESTIMANDS[estimand]("d"), outcome="y", n_jobs=1)
    return result.estimate, result.std_error


def _peer(estimand: str, table: pd.DataFrame) -> tuple[float, float]:
    return doubleml("lasso", Draw(table, "ate" if estimand == "ATE" else "ame", 1.0), seed=0)


def _one(design: str, method: str, index: int) -> Row:
    estimand, n_rows, n_columns = design.split()
    fit = partial(_ours if method == OURS else _peer, estimand)
    fit(wide(200, 5, dense=False))  # Imports are not timed.
    timed = processor_time(partial(fit, wide(int(n_rows), int(n_columns), False, index)))
    estimate, std_error = timed.value
    return {"time": timed.seconds, "peak": timed.peak, "estimate": estimate, "std_error": std_error}


def run(quick: bool) -> None:
    shapes = [(300, 30)] if quick else SHAPES
    designs = {
        f"{name} {n} {p}": f"`{name}`, {n:,} × {p:,}" for name in ESTIMANDS for n, p in shapes
    }
    jobs = [(design, method, 0) for design in designs for method in (OURS, PEER)]
    times = run_draws("wide_tables", _one, jobs, quick).set_index(["design", "method"])
    rows = []
    for design, label in designs.items():
        ours, peer = times.loc[design, OURS], times.loc[design, PEER]
        rows.append(
            {
                "Work": label,
                "Ours, s": f"{ours.time:.1f}",
                "Peer, s": f"{peer.time:.1f}",
                "Times as fast": f"{peer.time / ours.time:.1f}",
                "Our added MB": f"{ours.peak / 1e6:,.0f}",
                "Our estimate": f"{ours.estimate:.2f} ± {ours.std_error:.2f}",
                "The peer's": f"{peer.estimate:.2f} ± {peer.std_error:.2f}",
            }
        )
    publish("wide-speed", pd.DataFrame(rows), quick)
