"""The default under fixed effects: its coverage, and its error beside pyfixest's and DoubleML's."""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import directdml as dd
from benchmarks.designs.grouped import X, cases, groups, panel
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval, rmse
from benchmarks.harness.tables import publish
from benchmarks.peers.average_effects import learners

N, DRAWS, PYFIXEST = 600, 200, "pyfixest"
SIZES = {"waves": (2, 3, 10), "rows": (2, 5, 30)}
COMPARED = [
    f"{size} {kind}/{shape}"
    for kind, sizes in SIZES.items()
    for size in sizes
    for shape in ("linear", "nonlinear")
]
"""These fit `PartiallyLinear`, which is the peers' model too."""
OF_THE_ATE = [
    "2 rows/ATE, nonlinear",
    "5 rows/ATE, linear",
    "5 rows/ATE, nonlinear, effect by level",
    "30 rows/ATE, nonlinear, effect by level",
]
ALONE = [*OF_THE_ATE, "3 judges/linear"]
APPROACHES = ("fd_exact", "cre_general", "cre_normal", "wg_approx")
DOUBLEML = {"linear": ("linear",), "nonlinear": ("lightgbm", "splines")}
PILOT_DRAWS, PEER_DRAWS = 3, {"linear": 60, "nonlinear": 20}
"""Every configuration of DoubleML gets the pilot's draws, and the best on each design gets more."""


def simulate(design: str, seed: int) -> pd.DataFrame:
    layout, shape = design.split("/")
    size, kind = layout.split()
    rng, curved = np.random.default_rng([zlib.crc32(design.encode()), seed]), "nonlinear" in shape
    if kind == "judges":
        return cases(rng, 2 * N, int(size))
    if kind == "waves":
        return panel(rng, N, int(size), curved)
    return groups(rng, N, int(size), curved, effect_varies="by level" in shape)


def ours(design: str, table: pd.DataFrame, seed: int) -> dd.Result:
    options = {"outcome": "y", "repeats": 1, "random_state": seed, "n_jobs": 1}
    if "judges" in design:
        by_judge = {"covariates": ["x0"], "fixed_effects": "court", "cluster": "judge"}
        return dd.estimate(table, dd.PartiallyLinear("d", "judge"), **by_judge, **options)
    if "waves" in design:
        by_unit = {"fixed_effects": ["group", "wave"], "cluster": "group"}
        return dd.estimate(table, dd.PartiallyLinear("d"), covariates=X, **by_unit, **options)
    estimand = dd.ATE("d") if design in OF_THE_ATE else dd.PartiallyLinear("d")
    return dd.estimate(table, estimand, covariates=X, fixed_effects="group", **options)


def pyfixest(design: str, table: pd.DataFrame) -> float:
    import pyfixest as pf

    absorbed = "group + wave" if "waves" in design else "group"
    return float(pf.feols(f"y ~ d + {' + '.join(X)} | {absorbed}", table).coef()["d"])


def doubleml(design: str, table: pd.DataFrame, method: str, seed: int) -> float:
    """Its static panel model has unit effects only, so the periods are given as indicators."""
    import doubleml as dml

    approach, kind = method.split()
    table = table[["y", "d", "group", "wave", *X]].astype({"d": float})
    if "waves" in design:
        table = table.join(pd.get_dummies(table.wave, "in", drop_first=True, dtype=float))
    data = dml.DoubleMLPanelData(table, "y", "d", "wave", "group", static_panel=True)
    if kind == "splines":
        regressor = make_pipeline(SplineTransformer(), RidgeCV(np.logspace(-2, 2, 9)))
    else:
        regressor = learners(kind, seed, 1)[0]
    np.random.seed(seed)  # noqa: NPY002  (DoubleML draws its folds from the global generator)
    return float(dml.DoubleMLPLPR(data, regressor, regressor, approach=approach).fit().coef[0])


def one(design: str, method: str, seed: int) -> Row:
    table = simulate(design, seed)
    if method == PYFIXEST:
        return {"error": pyfixest(design, table) - 1}
    if method != OURS:
        return {"error": doubleml(design, table, method, seed) - 1}
    result = ours(design, table, seed)
    low, high = result.conf_int()
    covered = float(low <= 1 <= high)
    return {"error": result.estimate - 1, "std_error": result.std_error, "covered": covered}


def _configurations(design: str) -> list[str]:
    kinds = DOUBLEML[design.split("/")[1]]
    return [f"{approach} {kind}" for approach in APPROACHES for kind in kinds]


def _ratio(errors: pd.DataFrame, peer: str) -> float:
    paired = errors[[OURS, peer]].dropna().apply(rmse)
    return float(paired[OURS] / paired[peer])


def report(draws: pd.DataFrame, best: dict[str, str], quick: bool) -> None:
    rows = []
    for design in COMPARED + ALONE:
        here, (layout, shape) = draws[draws.design == design], design.split("/")
        own = here[here.method == OURS]
        errors = here.pivot(index="draw", columns="method", values="error")
        row = {
            "Groups of": layout,
            "Design": shape,
            "Draws": own.error.count(),
            "Bias": f"{own.error.mean():.3f}",
            "RMSE": f"{rmse(own.error):.3f}",
            "Coverage %": percent_with_interval(own.covered),
            "Cautioned %": f"{100 * (own.caution != '').mean():.0f}",
        }
        if "judges" not in design:
            row["Over pyfixest's"] = f"{_ratio(errors, PYFIXEST):.2f}"
        if design in best:
            row["Over DoubleML's best"] = f"{_ratio(errors, best[design]):.2f} ({best[design]})"
        rows.append(row)
    publish("fixed-effects-coverage", pd.DataFrame(rows).fillna(""), quick)


def run(quick: bool, draws: int = DRAWS) -> None:
    n_draws, n_pilot = (1, 1) if quick else (draws, PILOT_DRAWS)
    slow = {method for design in COMPARED for method in _configurations(design)}
    jobs = [(d, m, seed) for d in COMPARED for m in _configurations(d) for seed in range(n_pilot)]
    pilot = run_draws("fixed_effects", one, jobs, quick, slow)
    errors = pilot.groupby(["design", "method"]).error.apply(rmse)
    best = {design: str(errors[design].idxmin()) for design in COMPARED}
    jobs = [(design, OURS, seed) for seed in range(n_draws) for design in COMPARED + ALONE]
    for design in COMPARED:
        seeds = range(min(n_draws, PEER_DRAWS[design.split("/")[1]]))
        jobs += [(design, best[design], seed) for seed in seeds]
    jobs += [
        (design, PYFIXEST, seed) for seed in range(n_draws) for design in COMPARED + OF_THE_ATE
    ]
    jobs.sort(key=lambda job: job[2])
    report(run_draws("fixed_effects", one, jobs, quick, slow), best, quick)
