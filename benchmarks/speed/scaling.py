"""Ten times the rows for each learner, and a table larger than its cluster's memory."""

from __future__ import annotations

import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import directdml as dd
from benchmarks.designs.timed import large
from benchmarks.harness.measure import Measure, best_of, measure
from benchmarks.harness.tables import publish

WORKER_BYTES = 600_000_000
PARTITION_ROWS = 50_000
COUNTED_PARTS = 4


def _fit(learner: Any, data: pd.DataFrame) -> None:
    if learner is None:
        dd.estimate(data, dd.ATE("d"), outcome="y")
    else:
        data = data.drop(columns="y")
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
    for learner in [*learners, None]:
        p = 3 if isinstance(learner, dd.MatchingRiesz) else 10
        tables = [large(size, p, True, curved=True) for size in (n, 10 * n)]
        calls = [partial(_fit, learner, data) for data in tables]
        small, big = best_of(2, calls[0]).seconds, measure(calls[1]).seconds
        rows.append(
            {
                "Learner": "the whole default"
                if learner is None
                else f"`{type(learner).__name__}`",
                f"Seconds at {n:,}": f"{small:.2f}",
                f"Seconds at {10 * n:,}": f"{big:.2f}",
                "Time ratio": f"{big / small:.1f}",
                "Memory ratio": f"{_traced(calls[1]) / _traced(calls[0]):.1f}",
            }
        )
    publish("growth", pd.DataFrame(rows), quick)


def parts_for(quick: bool, p: int) -> int:
    """How many partitions make a table twice the size of both workers' memory."""
    return 2 if quick else 4 * WORKER_BYTES // (PARTITION_ROWS * (p + 2) * 8) + 1


def timed_on_cluster(parts: int, p: int, curved: bool, **options: Any) -> Measure:
    """One ATE from Parquet files, on two workers of one thread each."""
    import dask.dataframe
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with tempfile.TemporaryDirectory() as folder:
        for k in range(parts):
            part = large(PARTITION_ROWS, p, True, curved, seed=k)
            path = Path(folder) / f"{k:04}.parquet"
            part.to_parquet(path, compression=None, use_dictionary=False)
        with (
            LocalCluster(n_workers=2, memory_limit=WORKER_BYTES, **local) as cluster,
            Client(cluster),
        ):
            data = dask.dataframe.read_parquet(folder)
            return measure(lambda: dd.estimate(data, dd.ATE("d"), outcome="y", **options))


def passes(parts: int, p: int, curved: bool, **options: Any) -> int:
    """How often one ATE reads each partition of a small table, whose reads can be counted."""
    import dask
    import dask.dataframe

    reads = []

    def read(k: int) -> pd.DataFrame:
        reads.append(k)
        return large(PARTITION_ROWS, p, True, curved, seed=k)

    data = dask.dataframe.from_map(read, range(parts), meta=read(0).iloc[:0])
    with dask.config.set(scheduler="synchronous"):
        dd.estimate(data, dd.ATE("d"), outcome="y", **options)
    return reads.count(parts - 1)


def _beyond_memory(quick: bool) -> None:
    linear, rows = {"riesz": "linear", "regressor": "linear", "folds": 2}, []
    for work, parts, p, curved, options in (
        ("linear", parts_for(quick, 50), 50, False, linear),
        ("default, nonlinear design", 2 if quick else 20, 10, True, {}),
    ):
        found = timed_on_cluster(parts, p, curved, **options)
        low, high = found.value.conf_int()
        rows.append(
            {
                "Fit": work,
                "Table": f"{found.value.n:,} × {p}, {found.value.n * (p + 2) * 8 / 1e9:.1f} GB",
                "Seconds": f"{found.seconds:.0f}",
                "Passes": passes(COUNTED_PARTS, p, curved, **options),
                "Added on the client, MB": f"{found.peak / 1e6:.0f}",
                "95% interval (truth 1)": f"{low:.4f} to {high:.4f}",
            }
        )
    publish("cluster", pd.DataFrame(rows), quick)


def run(quick: bool) -> None:
    _growth(quick)
    _beyond_memory(quick)
