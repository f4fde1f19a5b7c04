"""Coverage of each further estimand, and its error beside the usual answers on the same draws."""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.designs.questions import QUESTIONS
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish
from benchmarks.peers.rivals import RIVALS

DRAWS = 50


def _ours(name: str, table: pd.DataFrame, truth: np.ndarray, seed: int) -> Row:
    question = QUESTIONS[name]
    result = dd.estimate(
        table,
        question.estimand,
        outcome="y",
        repeats=1,
        random_state=seed,
        n_jobs=1,
        **question.options,
    )
    if name == "projection":
        result = result.projection(["x0", "x1"])
    if isinstance(result, dd.Result):
        low, high = result.robust_conf_int() if name == "LATE, weak" else result.conf_int()
        return {
            "square": float((result.estimate - truth[0]) ** 2),
            "covered": float(low <= truth[0] <= high),
        }
    found = result.table()
    return {
        "square": float(np.mean((found.estimate - truth) ** 2)),
        "covered": float(np.mean((found.conf_low <= truth) & (truth <= found.conf_high))),
        "jointly": float(
            np.all((found.simultaneous_low <= truth) & (truth <= found.simultaneous_high))
        ),
    }


def one(design: str, method: str, seed: int) -> Row:
    name, _, shape = design.rpartition("/")
    question, curved = QUESTIONS[name], shape == "nonlinear"
    table, _ = question.simulate(
        np.random.default_rng([zlib.crc32(design.encode()), seed]), question.n, curved
    )
    truth = question.truth(curved)
    if method == OURS:
        return _ours(name, table, truth, seed)
    return {"square": float(np.mean((np.asarray(RIVALS[name][method](table)) - truth) ** 2))}


def report(draws: pd.DataFrame, quick: bool) -> None:
    coverage, errors = [], []
    for design in (f"{name}/{shape}" for name in QUESTIONS for shape in ("linear", "nonlinear")):
        here, (name, _, shape) = draws[draws.design == design], design.rpartition("/")
        ours, about = here[here.method == OURS], {"Estimand": name, "Design": shape}
        if ours.empty:
            continue
        band = percent_with_interval(ours.jointly) if ours.jointly.notna().any() else ""
        counts = {"Draws": ours.square.count(), "Failed": ours.square.isna().sum()}
        coverage.append(
            about | counts | {"Pointwise %": f"{100 * ours.covered.mean():.1f}", "Band %": band}
        )
        if name in RIVALS:
            paired = here.pivot(index="draw", columns="method", values="square").dropna()
            rmse = paired.mean() ** 0.5
            rivals = "; ".join(f"{rival} {error:.3f}" for rival, error in rmse.drop(OURS).items())
            ratio = f"{rmse[OURS] / rmse.drop(OURS).min():.2f}"
            errors.append(
                about
                | {
                    "Draws": len(paired),
                    "Our RMSE": f"{rmse[OURS]:.3f}",
                    "Over the best": ratio,
                    "The others'": rivals,
                }
            )
    ours = draws[draws.method == OURS]
    coverage.append(
        {
            "Estimand": "all together",
            "Design": "both",
            "Draws": ours.square.count(),
            "Failed": ours.square.isna().sum(),
            "Pointwise %": f"{100 * ours.covered.mean():.1f}",
            "Band %": percent_with_interval(ours.jointly.dropna()),
        }
    )
    publish("estimands-coverage", pd.DataFrame(coverage), quick)
    publish("estimands-errors", pd.DataFrame(errors), quick)


def jobs(draws: int) -> list[tuple[str, str, int]]:
    return [
        (f"{name}/{shape}", method, seed)
        for seed in range(draws)
        for name in QUESTIONS
        for shape in ("linear", "nonlinear")
        for method in (OURS, *RIVALS.get(name, ()))
    ]


def run(quick: bool) -> None:
    slow_peers = ("DoubleML, linear", "DoubleML, lightgbm")
    report(run_draws("estimands", one, jobs(1 if quick else DRAWS), quick, slow_peers), quick)
