"""Coverage under clustered assignment and under unequal sampling."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import directdml as dd
from benchmarks.designs.simulated import table
from benchmarks.harness.tables import publish


def _covers(data: pd.DataFrame, seed: int, **options: str) -> bool:
    result = dd.estimate(
        data, dd.ATE("d"), outcome="y", covariates=["x0", "x1"], riesz="linear",
        regressor="linear", repeats=1, random_state=seed, n_jobs=1, **options,
    )  # fmt: skip
    low, high = result.conf_int()
    return low <= 1 <= high


def _draw(seed: int) -> dict[tuple[str, str], bool]:
    warnings.simplefilter("ignore", dd.Caution)
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(100), 10)
    level, shock = rng.normal(size=(2, 100))
    x = np.column_stack([level[g], rng.normal(size=1000)])
    d = (rng.random(100) < expit(0.5 * level))[g]
    clustered = table(x, y=d + x.sum(axis=1) + shock[g] + rng.normal(size=1000), d=d, g=g)

    x = rng.normal(size=(2000, 2))
    d, chance = rng.random(2000) < expit(0.5 * x[:, 0]), 0.2 + 0.6 * expit(2 * x[:, 1])
    y = d * (1 + x[:, 1]) + x[:, 0] + rng.normal(size=2000)
    sampled = table(x, y=y, d=d, w=1 / chance)[rng.random(2000) < chance]
    return {
        ("100 clusters of 10", "with `cluster`"): _covers(clustered, seed, cluster="g"),
        ("100 clusters of 10", "ignoring them"): _covers(clustered, seed),
        ("unequal sampling", "with `sample_weight`"): _covers(sampled, seed, sample_weight="w"),
        ("unequal sampling", "ignoring it"): _covers(sampled, seed),
    }


def run(quick: bool) -> None:
    draws = pd.DataFrame(Parallel(-1)(delayed(_draw)(seed) for seed in range(10 if quick else 500)))
    rows = [(*key, f"{share:.1%}") for key, share in draws.mean().items()]
    publish("coverage", pd.DataFrame(rows, columns=["Design", "Analysis", "Coverage"]), quick)
