"""A/A tests of spending with a small treated arm: how often each side shows a false effect."""

from __future__ import annotations

import pandas as pd

import directdml as dd
from benchmarks.designs.simulated import generator
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

DRAWS = 400
VISITORS, BUYERS = 10_000, 0.03
SHARES = {"5% treated": 0.05, "10% treated": 0.1}


def one(design: str, method: str, draw: int) -> Row:
    rng = generator(design, draw)
    spent = (rng.random(VISITORS) < BUYERS) * rng.lognormal(3, 1.2, VISITORS)
    table = pd.DataFrame({"d": 1 * (rng.random(VISITORS) < SHARES[design]), "y": spent})
    result = dd.estimate(table, dd.ATE("d"), outcome="y", n_jobs=1)
    low, high = result.conf_int()
    return {"error": result.estimate, "reach": (high - low) / 2, "plain": result.sampling_error}


def run(quick: bool, draws: int = DRAWS) -> None:
    jobs = [(design, OURS, draw) for draw in range(2 if quick else draws) for design in SHARES]
    rows = [
        {
            "Design": design,
            "Draws": tests.error.count(),
            "Harm, uncorrected %": percent_with_interval(tests.error < -1.96 * tests.plain),
            "Harm %": percent_with_interval(tests.error < -tests.reach),
            "Gain %": percent_with_interval(tests.error > tests.reach),
            "Half-width over 1.96 sd": f"{tests.reach.mean() / 1.96 / tests.error.std():.2f}",
        }
        for design, tests in run_draws("long_tails", one, jobs, quick).groupby("design")
    ]
    publish("long-tails", pd.DataFrame(rows), quick)
