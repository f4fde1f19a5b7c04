"""The partially linear slope: its coverage, and its error beside DoubleML's on the same draws."""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.designs.questions import X, confounders
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval, rmse
from benchmarks.harness.tables import publish
from benchmarks.peers.average_effects import learners

N, SLOPE = 1000, 1.0
DRAWS = 200
INSTRUMENTS = {"no instrument": None, "one instrument": "z"}
DESIGNS = [f"{name}/{shape}" for name in INSTRUMENTS for shape in ("linear", "nonlinear")]
PEER_DRAWS = {
    "linear": {"linear": DRAWS, "lightgbm": 20},
    "nonlinear": {"linear": 20, "lightgbm": 50, "forest": 10},
}
"""DoubleML's configurations. Each is compared with directdml on the first so many draws."""


def simulate(rng: np.random.Generator, n: int, curved: bool, instrumented: bool) -> pd.DataFrame:
    """With an instrument, an unmeasured taste moves both the treatment and the outcome."""
    x, index, base = confounders(rng, n, curved)
    shock, taste, noise = rng.normal(size=(3, n))
    if not instrumented:
        d = 1.5 * index + shock
        return x.assign(d=d, y=SLOPE * d + base + noise)
    z = 1.5 * index + shock
    d = z + 0.5 * base + taste
    return x.assign(z=z, d=d, y=SLOPE * d + base + 0.6 * taste + 0.8 * noise)


def doubleml(
    table: pd.DataFrame, instrument: str | None, kind: str, seed: int, n_jobs: int = 1
) -> float:
    import doubleml as dml

    covariates = [column for column in table if column not in ("y", "d", "z")]
    data = dml.DoubleMLData(table, "y", "d", x_cols=covariates, z_cols=instrument)
    regressor, _ = learners(kind, seed, n_jobs)
    np.random.seed(seed)  # noqa: NPY002  (DoubleML draws its folds from the global generator)
    if instrument is None:
        model = dml.DoubleMLPLR(data, regressor, regressor)
    else:
        model = dml.DoubleMLPLIV(data, regressor, regressor, regressor)
    return float(model.fit().coef[0])


def one(design: str, method: str, seed: int) -> Row:
    name, _, shape = design.partition("/")
    rng, instrument = np.random.default_rng([zlib.crc32(design.encode()), seed]), INSTRUMENTS[name]
    table = simulate(rng, N, shape == "nonlinear", instrument is not None)
    if method != OURS:
        return {"error": doubleml(table, instrument, method, seed) - SLOPE}
    estimand = dd.PartiallyLinear("d", instrument)
    result = dd.estimate(
        table, estimand, outcome="y", covariates=X, repeats=1, random_state=seed, n_jobs=1
    )
    low, high = result.conf_int()
    row: Row = {"error": result.estimate - SLOPE, "covered": float(low <= SLOPE <= high)}
    if instrument is not None:
        low, high = result.robust_conf_int()
        row["robust"] = float(low <= SLOPE <= high)
    return row


def report(draws: pd.DataFrame, quick: bool) -> None:
    rows = []
    for design in DESIGNS:
        here, (name, _, shape) = draws[draws.design == design], design.partition("/")
        ours = here[here.method == OURS]
        errors, ratios = here.pivot(index="draw", columns="method", values="error"), {}
        for kind in PEER_DRAWS[shape]:
            paired = errors[[OURS, kind]].dropna().apply(rmse)
            ratios[kind] = paired[OURS] / paired[kind]
        rows.append(
            {
                "Model": name,
                "Design": shape,
                "Draws": ours.error.count(),
                "Failed": ours.error.isna().sum(),
                "Coverage %": percent_with_interval(ours.covered),
                "Robust interval %": percent_with_interval(ours.robust)
                if INSTRUMENTS[name]
                else "",
                "Our RMSE": f"{rmse(ours.error):.3f}",
                "Over DoubleML's": "; ".join(f"{kind} {r:.2f}" for kind, r in ratios.items()),
            }
        )
    publish("partially-linear", pd.DataFrame(rows), quick)


def run(quick: bool) -> None:
    jobs = [
        (design, method, seed)
        for seed in range(1 if quick else DRAWS)
        for design in DESIGNS
        for method, count in {OURS: DRAWS, **PEER_DRAWS[design.partition("/")[2]]}.items()
        if seed < count
    ]
    report(run_draws("partially_linear", one, jobs, quick, ("lightgbm", "forest")), quick)
