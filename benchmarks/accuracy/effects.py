"""Who is affected and whom to treat, beside EconML and DoubleML on the same draws."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.designs import public
from benchmarks.designs.questions import coin, confounders
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish
from benchmarks.peers.average_effects import learners

DRAWS, COVERAGE_DRAWS = 5, 200
COVERAGE_DESIGNS = ("constant", "linear", "steps")
EFFECTS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "constant": lambda x: np.ones(len(x)),
    "linear": lambda x: 0.3 + x.x0 - 0.5 * x.x1,
    "smooth": lambda x: 2 * np.sin(x.x0) * np.tanh(x.x1) + 0.2,
    "steps": lambda x: 2.0 * (x.x0 > 0.3) * (x.x2 < 0.5) - 0.6,
}


def simulated(design: str, seed: int, n: int = 2000) -> tuple[pd.DataFrame, np.ndarray]:
    """A table, and each row's true effect."""
    rng = np.random.default_rng([zlib.crc32(design.encode()), seed])
    x, index, base = confounders(rng, n, design != "linear")
    x[[f"x{j}" for j in range(4, 8)]] = rng.normal(size=(n, 4))
    d, effect = coin(rng, index), np.asarray(EFFECTS[design](x))
    return x.assign(d=d, y=base + d * effect + rng.normal(size=n)), effect


def _fit(table: pd.DataFrame, **options: Any) -> dd.Result:
    return dd.estimate(table, dd.ATE("d"), outcome="y", **{"n_jobs": 1, **options})


def econml_cate(kind: str, table: pd.DataFrame, n_jobs: int = 1) -> np.ndarray:
    from econml.dml import CausalForestDML
    from econml.dr import DRLearner
    from econml.metalearners import XLearner

    (regressor, classifier), forest = learners("lightgbm", n_jobs=n_jobs), learners("forest")[0]
    if len(table) < 10_000:
        regressor, classifier = learners("forest")
    shared = {"random_state": 0}
    model = {
        "causal forest": CausalForestDML(
            model_y=regressor, model_t=classifier, discrete_treatment=True, n_jobs=n_jobs, **shared
        ),
        "DR learner": DRLearner(
            model_regression=regressor,
            model_propensity=classifier,
            model_final=forest.set_params(min_samples_leaf=30),
            min_propensity=0.02,
            **shared,
        ),
        "X learner": XLearner(models=regressor, propensity_model=learners("linear")[1]),
    }[kind]
    x = table.drop(columns=["y", "d"]).to_numpy()
    model.fit(table.y.to_numpy(), table.d.to_numpy(), X=x)
    return np.ravel(model.effect(x))


def econml_tree(table: pd.DataFrame, fresh: pd.DataFrame) -> np.ndarray:
    from econml.policy import DRPolicyTree

    regressor, classifier = learners("forest")
    tree = DRPolicyTree(
        model_regression=regressor,
        model_propensity=classifier,
        max_depth=2,
        min_propensity=0.02,
        random_state=0,
    )
    columns = list(table.drop(columns=["y", "d"]))
    return tree.fit(table.y, table.d, X=table[columns]).predict(fresh[columns])


def doubleml_tree(table: pd.DataFrame, fresh: pd.DataFrame) -> np.ndarray:
    import doubleml as dml

    np.random.seed(0)  # noqa: NPY002  (DoubleML draws its folds from the global generator)
    columns = list(table.drop(columns=["y", "d"]))
    model = dml.DoubleMLIRM(dml.DoubleMLData(table, "y", "d", columns), *learners("forest")).fit()
    return (
        model.policy_tree(table[columns], depth=2)
        .predict(fresh[columns])["pred_treatment"]
        .to_numpy()
    )


CATES = {
    OURS: lambda table: _fit(table).cate().predict(table),
    **{kind: partial(econml_cate, kind) for kind in ("causal forest", "DR learner", "X learner")},
}
POLICIES = {
    OURS: lambda table, fresh: _fit(table).policy().predict(fresh),
    "EconML": econml_tree,
    "DoubleML": doubleml_tree,
}


def _holds(found: dd.Estimate, truth: float) -> bool:
    low, high = found.conf_int()
    return low <= truth <= high


def _true_rates(prediction: np.ndarray, effect: np.ndarray) -> dict[str, float]:
    """The areas under the curves of a ranking, on rows in random order with known effects."""
    ranked = effect[np.argsort(-prediction, kind="stable")]
    shares = np.arange(1, len(ranked) + 1) / len(ranked)
    gains = np.cumsum(ranked) / (shares * len(ranked)) - ranked.mean()
    return {"autoc": float(gains.mean()), "qini": float(np.mean(shares * gains))}


def coverage(name: str, seed: int) -> Row:
    """Whether each interval holds what the final ranking or rules earn on fresh rows.

    Under the constant effect, treating costs just what it gains, so every truth is zero.
    """
    result = _fit(simulated(name, seed, 1000)[0], repeats=1, random_state=seed)
    cost = 1.0 if name == "constant" else 0.0
    cate, policy = result.cate(), result.policy(cost=cost)
    fresh, effect = simulated(name, 10_000, 20_000)
    rates = _true_rates(cate.predict(fresh), effect)
    return {
        "autoc": _holds(cate.rate("autoc"), rates["autoc"]),
        "qini": _holds(cate.rate("qini"), rates["qini"]),
        "value": _holds(policy.value, np.mean(policy.predict(fresh) * (effect - cost))),
        "rejects": cate.calibration.p_value < 0.05,
    }


def _one(data: Path | None, design: str, method: str, seed: int) -> Row:
    task, _, name = design.partition("/")
    if task == "coverage":
        return coverage(name, seed)
    if name in EFFECTS:
        table, effect = simulated(name, seed)
    else:
        draw = public.load(name, seed, data)
        table, effect = draw.data, draw.effects
    if task == "cate":
        return {"loss": float(np.sqrt(np.mean((CATES[method](table) - effect) ** 2)))}
    fresh, effect = simulated(name, 10_000, 50_000)
    return {"loss": float(np.mean(np.maximum(effect, 0) - POLICIES[method](table, fresh) * effect))}


def _losses(draws: pd.DataFrame, task: str) -> pd.DataFrame:
    own = draws[draws.design.str.startswith(task)].assign(
        Design=lambda t: t.design.str.partition("/")[2]
    )
    table = own.pivot_table("loss", "Design", "method").rename_axis(columns=None)
    return table[[OURS, *table.columns.drop(OURS)]]


def run(quick: bool, data: Path | None = None) -> None:
    names = [*EFFECTS] if quick else [*EFFECTS, "acic", *(["ihdp"] if data else [])]
    seeds = range(1 if quick else DRAWS)
    jobs = [(f"cate/{name}", method, seed) for seed in seeds for name in names for method in CATES]
    jobs += [
        (f"policy/{name}", method, seed)
        for seed in seeds
        for name in list(EFFECTS)[1:]
        for method in POLICIES
    ]
    jobs += [
        (f"coverage/{name}", OURS, seed)
        for seed in range(1 if quick else COVERAGE_DRAWS)
        for name in COVERAGE_DESIGNS
    ]
    draws = run_draws("effects", partial(_one, data), jobs, quick, {*CATES, *POLICIES} - {OURS})
    cate = _losses(draws, "cate")
    cate["Over the best"] = cate[OURS] / cate.drop(columns=OURS).min(axis=1)
    cate.loc["geometric mean"] = np.exp(np.log(cate).mean())
    publish("cate", cate.map("{:.3f}".format).reset_index(), quick)
    publish("policy", _losses(draws, "policy").map("{:.3f}".format).reset_index(), quick)
    headings = {
        "autoc": "AUTOC covered %",
        "qini": "Qini covered %",
        "value": "Policy value covered %",
        "rejects": "Calibration test rejects %",
    }
    rows = [
        {"Effect": name}
        | {
            heading: percent_with_interval(own[column].dropna())
            for column, heading in headings.items()
        }
        for name in COVERAGE_DESIGNS
        for own in [draws[draws.design == f"coverage/{name}"]]
    ]
    publish("effects-coverage", pd.DataFrame(rows), quick)
