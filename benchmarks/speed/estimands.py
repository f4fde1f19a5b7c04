"""The time that each further estimand takes, beside a peer or beside one average effect."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.accuracy import effects
from benchmarks.designs.questions import QUESTIONS
from benchmarks.harness.measure import best_of, measure
from benchmarks.harness.tables import publish
from benchmarks.peers import rivals

Call = Callable[[], object]
Pair = tuple[str, Call, str, Call]
"""The work, our call, what it is compared with, and that call."""
PEERS = {
    "LATE": rivals.iivm,
    "staggered": rivals.doubleml_panel,
    "cross-sections": rivals.cross_sections,
    "quantiles": rivals.qte,
}
SHARE_OF_ROWS = {"staggered": 0.25, "quantiles": 0.1}
"""A panel's unit has four rows. On 50,000 rows DoubleML's quantile model runs out of 24 GB."""


def _table(name: str, n: int) -> pd.DataFrame:
    return QUESTIONS[name].simulate(np.random.default_rng(0), n, True)[0]


def _ours(name: str, table: pd.DataFrame, **options: str) -> Call:
    return partial(dd.estimate, table, QUESTIONS[name].estimand, outcome="y", **options)


def _beside_doubleml(n: int) -> Iterator[Pair]:
    for name, peer in PEERS.items():
        table = _table(name, int(n * SHARE_OF_ROWS.get(name, 1)))
        theirs = partial(peer, "lightgbm", table, n_jobs=-1)
        yield f"{name}, {len(table):,} rows", _ours(name, table), "DoubleML, LightGBM", theirs


def _cate(n: int) -> Iterator[Pair]:
    table, _ = effects.simulated("smooth", 0, n)

    def ours() -> object:
        return dd.estimate(table, dd.ATE("d"), outcome="y").cate().predict(table)

    forest = partial(effects.econml_cate, "causal forest", table, n_jobs=-1)
    yield f"CATE with its fit, {n:,} rows", ours, "EconML's causal forest", forest


def _beside_one_effect(n: int) -> Iterator[Pair]:
    one_effect = _ours("projection", _table("projection", n))
    for name in ("regime, 5 periods", "regime, 10 periods"):
        yield f"{name}, {n:,} rows", _ours(name, _table(name, n)), "our own ATE", one_effect


def run(quick: bool) -> None:
    n, rows = 4000 if quick else 100_000, []
    for _, ours, _, theirs in _beside_doubleml(1000):  # Imports are not timed.
        ours()
        theirs()
    for pairs in (
        _beside_doubleml(n // 2),
        _cate(n // 5),
        _beside_one_effect(n // 10),
    ):
        for work, ours, other, theirs in pairs:
            own = measure(ours).seconds
            seconds = best_of(2 if other == "our own ATE" else 1, theirs).seconds
            rows.append((work, f"{own:.1f}", other, f"{seconds:.1f}", f"{own / seconds:.2f}"))
    columns = ["Work", "Ours, s", "Beside", "Its seconds", "Ours over its"]
    publish("latency", pd.DataFrame(rows, columns=columns), quick)
