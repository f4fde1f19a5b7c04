"""Several arms: coverage, and the error beside DoubleML on the same draws."""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd
from scipy.special import softmax

import directdml as dd
from benchmarks.designs.questions import confounders
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish
from benchmarks.peers.average_effects import learners

N, DRAWS = 1000, 200
DESIGNS = ("linear", "nonlinear")
PEER_DRAWS = {
    "linear": {"linear": DRAWS, "lightgbm": 30},
    "nonlinear": {"linear": 30, "lightgbm": 30, "forest": 10},
}
"""DoubleML's configurations. Each is compared with directdml on the first so many draws."""


def simulate(rng: np.random.Generator, n: int, curved: bool, arms: int = 3) -> pd.DataFrame:
    """Arm k has the average effect k/2 against arm 0. The effects vary with x1."""
    x, index, base = confounders(rng, n, curved)
    logits = np.outer(index, [0, 1, -1, 0.5][:arms]) + np.outer(x.x2, [0, 0, 0.3, -0.3][:arms])
    d = (rng.random((n, 1)) > softmax(logits, axis=1).cumsum(axis=1)).sum(axis=1)
    varying = np.sin(2 * x.x1) if curved else x.x1
    return x.assign(d=d, y=base + d / 2 * (1 + 0.5 * varying) + rng.normal(size=n))


def doubleml_effects(kind: str, table: pd.DataFrame, seed: int, n_jobs: int = 1) -> np.ndarray:
    import doubleml as dml

    np.random.seed(seed)  # noqa: NPY002  (DoubleML draws its folds from the global generator)
    data = dml.DoubleMLData(table, "y", "d", list(table.drop(columns=["y", "d"])))
    levels = sorted(table.d.unique().tolist())
    model = dml.DoubleMLAPOS(data, *learners(kind, seed, n_jobs), treatment_levels=levels).fit()
    return np.asarray(model.coef[1:] - model.coef[0])


def _covers(found: dd.ResultSet, truth: np.ndarray, kind: str) -> np.ndarray:
    table = found.table()
    return np.asarray((table[f"{kind}_low"] <= truth) & (truth <= table[f"{kind}_high"]))


def one(design: str, method: str, seed: int) -> Row:
    rng = np.random.default_rng([zlib.crc32(design.encode()), seed])
    table, truth = simulate(rng, N, design == "nonlinear"), np.array([0.5, 1.0])
    if method != OURS:
        return {"square": float(np.mean((doubleml_effects(method, table, seed) - truth) ** 2))}
    result = dd.estimate(
        table, dd.MultiArm("d"), outcome="y", repeats=1, random_state=seed, n_jobs=1
    )
    return {
        "square": float(np.mean((result.table().estimate - truth) ** 2)),
        "covered": float(_covers(result, truth, "conf").mean()),
        "jointly": float(_covers(result, truth, "simultaneous").all()),
        "pairs": float(_covers(result.pairwise, np.array([0.5, 1.0, 0.5]), "simultaneous").all()),
    }


def _summary(design: str, draws: pd.DataFrame) -> Row:
    ours = draws[draws.method == OURS]
    squares = draws.pivot(index="draw", columns="method", values="square")
    ratios = {}
    for kind in PEER_DRAWS[design]:
        paired = squares[[OURS, kind]].dropna().mean() ** 0.5
        ratios[kind] = paired[OURS] / paired[kind]
    return {
        "Design": design,
        "Draws": ours.square.count(),
        "Failed": ours.square.isna().sum(),
        "Pointwise %": f"{100 * ours.covered.mean():.1f}",
        "Band %": percent_with_interval(ours.jointly),
        "Pairs' band %": percent_with_interval(ours.pairs),
        "Our RMSE": f"{ours.square.mean() ** 0.5:.3f}",
        "Over DoubleML's": "; ".join(f"{kind} {ratio:.2f}" for kind, ratio in ratios.items()),
    }


def run(quick: bool) -> None:
    jobs = [
        (design, method, seed)
        for seed in range(1 if quick else DRAWS)
        for design in DESIGNS
        for method, count in {OURS: DRAWS, **PEER_DRAWS[design]}.items()
        if seed < count
    ]
    draws = run_draws("multi_arm", one, jobs, quick, ("lightgbm", "forest"))
    rows = [_summary(design, draws[draws.design == design]) for design in DESIGNS]
    publish("multi-arm", pd.DataFrame(rows), quick)
