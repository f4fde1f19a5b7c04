"""Ten times the rows for each learner, and a table larger than its cluster's memory."""

from __future__ import annotations

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import directdml as dd
from benchmarks.measure import best_of, measure
from benchmarks.speed import large
from benchmarks.tables import publish

WORKER_BYTES = 600_000_000
PARTITION_ROWS = 50_000


def _fit(learner: Any, data: pd.DataFrame) -> None:
    learner.set_params(estimand=dd.ATE("d")).fit(data).predict(data)


def _traced(call: Any) -> int:
    """The peak of Python's and NumPy's allocations, which unlike resident memory repeats."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _growth(quick: bool) -> None:
    n, rows = 500 if quick else 10_000, []
    learners = [
        dd.LinearRiesz(), dd.KernelRiesz(), dd.BoostedRiesz(), dd.ForestRiesz(), dd.NeuralRiesz(),
        dd.MatchingRiesz(5), dd.PropensityRiesz(), dd.TelescopingRiesz(),
        dd.StackedRiesz([dd.LinearRiesz(), dd.LinearRiesz(basis="polynomial")]),
    ]  # fmt: skip
    for learner in learners:
        p = 3 if isinstance(learner, dd.MatchingRiesz) else 10
        tables = [large(size, p, True, curved=True).drop(columns="y") for size in (n, 10 * n)]
        calls = [partial(_fit, learner, data) for data in tables]
        small, big = (best_of(2, call).seconds for call in calls)
        rows.append(
            {
                "Learner": f"`{type(learner).__name__}`",
                f"Seconds at {n:,}": f"{small:.2f}",
                f"Seconds at {10 * n:,}": f"{big:.2f}",
                "Time ratio": f"{big / small:.1f}",
                "Memory ratio": f"{_traced(calls[1]) / _traced(calls[0]):.1f}",
            }
        )
    publish("growth", pd.DataFrame(rows), quick)


def _beyond_memory(quick: bool) -> None:
    import dask.dataframe
    from distributed import Client, LocalCluster

    size = PARTITION_ROWS * 52 * 8
    count = 2 if quick else 4 * WORKER_BYTES // size + 1
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with tempfile.TemporaryDirectory() as folder:
        for k in range(count):
            part = large(PARTITION_ROWS, 50, True, seed=k)
            part.to_parquet(
                Path(folder) / f"{k:04}.parquet", compression=None, use_dictionary=False
            )
        with (
            LocalCluster(n_workers=2, memory_limit=WORKER_BYTES, **options) as cluster,
            Client(cluster),
        ):
            data = dask.dataframe.read_parquet(folder)
            linear = {"riesz": "linear", "regressor": "linear", "folds": 2}
            found = measure(lambda: dd.estimate(data, dd.ATE("d"), outcome="y", **linear))
    row = {
        "Rows": f"{found.value.n:,}",
        "Table, GB": f"{count * size / 1e9:.2f}",
        "Workers' limit, GB": f"2 × {WORKER_BYTES / 1e9:.1f}",
        "Seconds": f"{found.seconds:.0f}",
        "Added on the client, MB": f"{found.peak / 1e6:.0f}",
        "Estimate (truth 1)": f"{found.value.estimate:.4f} ± {found.value.std_error:.4f}",
    }
    publish("cluster", pd.DataFrame([row]), quick)


def run(quick: bool) -> None:
    _growth(quick)
    _beyond_memory(quick)
