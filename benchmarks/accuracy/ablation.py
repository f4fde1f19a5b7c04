"""Switch off each of the default's candidates and steps in turn, on the same draws and folds.

The library has no such switches, so each is a patch. A variant refits only the function that its
patch touches, and takes the folds' other fits from the full default.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.accuracy import average_effects as accuracy
from benchmarks.designs import public
from benchmarks.designs.simulated import Binary, Draw
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.tables import publish
from directdml.default import recipe, riesz
from directdml.estimation.learners import Training
from directdml.models.selection import select

DRAWS = 20
FEWER_DRAWS = {"large": 3, "acic": 5}
FULL = "nothing"


def _index(x: np.ndarray) -> np.ndarray:
    return 0.8 * x[:, :8].sum(axis=1) / 3.5


def _wave(x: np.ndarray) -> np.ndarray:
    return 2 * np.sin(x[:, :4].sum(axis=1) / 1.2)


def _one_for_all(x: np.ndarray) -> np.ndarray:
    return np.ones(len(x))


SINGLE_INDEX = {
    design.name: design
    for design in (
        Binary(
            "logistic", "ate", 600, 10, _index, lambda x: 3 * _index(x) - 1, _one_for_all, "binary"
        ),
        Binary(
            "multiplicative",
            "ate",
            800,
            10,
            _index,
            lambda x: np.exp(1.5 + _index(x)),
            _one_for_all,
        ),
        Binary("oblique-wave", "ate", 1500, 6, lambda x: 0.6 * _wave(x), _wave, _one_for_all),
    )
}
"""Outcomes that are a curve in a sum of covariates, which the accuracy suite's designs lack."""


@dataclass(frozen=True)
class Variant:
    """`dropped` is a function and a candidate that leaves its blend. `refits` is a function."""

    dropped: tuple[str, str] | None = None
    patches: dict[str, object] = field(default_factory=dict)
    refits: str | None = None


def _without(name: str, rows: Any, original: Any = riesz.linear_candidates) -> Any:
    members = original(rows)
    return {key: member for key, member in members.items() if key != name} or members


def _without_riesz(name: str) -> Variant:
    patches: dict[str, object] = {"default.riesz.linear_candidates": partial(_without, name)}
    return Variant(patches=patches, refits="riesz")


def _on_outcome(target: str, replacement: object) -> Variant:
    return Variant(patches={target: replacement}, refits="outcome")


def _on_last_steps(target: str, replacement: object) -> Variant:
    return Variant(patches={target: replacement})


VARIANTS = {
    FULL: Variant(),
    "γ: ridge": Variant(("outcome", "ridge")),
    "γ: selected terms": _on_outcome("default.outcome.select", partial(select, most_terms=0)),
    "γ: screening": _on_outcome("models.selection.leads", lambda *_: []),
    "γ: curves": _on_outcome("models.constants.MOST_CURVES", 0),
    "γ: kernel": Variant(("outcome", "kernel")),
    "γ: boosting": Variant(("outcome", "boosting")),
    "γ: exponential": Variant(("outcome", "exponential")),
    "γ: logistic": Variant(("outcome", "logistic")),
    "γ: propensity feature": _on_outcome("default.outcome.propensity_features", lambda _: None),
    "γ: trial fit": _on_outcome("default.outcome.after_trial", lambda candidates, *_: candidates),
    "α: ridge": _without_riesz("ridge"),
    "α: sparse": _without_riesz("sparse"),
    "α: boosting": Variant(("riesz", "boosting")),
    "tilt on the covariates": _on_last_steps(
        "default.balancing.prior_rows", lambda _, u: np.full(u.shape[1], 100.0 * len(u))
    ),
    "tilt on γ̂": _on_last_steps("models.constants.OUTCOME_PRIOR_ROWS", 1e9),
    "balance tolerance": _on_last_steps("models.constants.BALANCE_TOLERANCE", np.inf),
    "weight cap": _on_last_steps("default.capping.choose_limits", lambda _: None),
    "covariance between folds": _on_last_steps("default.fold_covariance.added_share", lambda *_: 0),
    "allowance for bias": _on_last_steps("default.remainder.unlearnt_share", lambda *_: 0.0),
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class _Reused(Training):
    """Gives the folds' fits that are in `store`, fitting them first if it is empty."""

    store: list[Any]
    original: Training | None
    dropped: str | None

    def jobs(self, folds: Any, seed: int) -> list[Callable[[], Any]]:
        if self.original is not None:
            self.store.extend(job() for job in self.original.jobs(folds, seed))
        kept = [{k: v for k, v in each.items() if k != self.dropped} for each in self.store]
        return [partial(dict, models) for models in kept]


def _reusing(
    learner: Any, store: list[Any], dropped: str | None, rows: Any, *rest: Any
) -> Training:
    original = None if store else learner(rows, *rest)
    return _Reused(rows, None, store=store, original=original, dropped=dropped)


def _fit(draw: Draw, seed: int, variant: Variant, stores: dict[str, list[Any]]) -> Any:
    with ExitStack() as stack:
        for kind, store in stores.items():
            name = f"automatic_{kind}"
            dropped = variant.dropped[1] if variant.dropped and variant.dropped[0] == kind else None
            own = [] if kind == variant.refits else store
            learner = partial(_reusing, getattr(recipe, name), own, dropped)
            stack.enter_context(patch.object(recipe, name, learner))
        unread = {"default.remainder.leftover_cautions": lambda _: []}
        for target, replacement in (variant.patches | unread).items():
            stack.enter_context(patch(f"directdml.{target}", replacement))
        return accuracy.default(draw, seed, repeats=1, n_jobs=1)


def _one(data: Path | None, design: str, method: str, index: int) -> Row:
    draw = (
        SINGLE_INDEX[design].draw(index)
        if design in SINGLE_INDEX
        else accuracy.load(design, index, data)
    )
    row: Row = {}
    stores: dict[str, list[Any]] = {"outcome": [], "riesz": []}
    shares = pd.Series()
    for name, variant in VARIANTS.items():
        if variant.dropped is not None and not shares.get(variant.dropped, 0.0):
            row[name] = row[FULL]
            continue
        result = _fit(draw, index, variant, stores)
        if name == FULL:
            shares = result.learners["share"]
        reach = result.conf_int()[1] - result.estimate
        imbalance = result.balance().smd_after.abs().max() if draw.estimand != "ame" else 0.0
        row[name] = [float(f"{v:.4g}") for v in (result.estimate - draw.truth, reach, imbalance)]
    return row


def table(draws: pd.DataFrame) -> pd.DataFrame:
    """For each variant, its errors beside the full default's on the same draws."""
    full = np.array(draws[FULL].tolist())
    rows = []
    for name in VARIANTS:
        error, reach, imbalance = np.array(draws[name].tolist()).T
        squares = pd.DataFrame({"own": error**2, "full": full[:, 0] ** 2}, draws.design)
        means = squares.groupby(level=0).transform("mean")
        ratios = np.sqrt(means.own / means.full).groupby(level=0).first()
        # The delta method gives the Monte Carlo error of each design's log ratio.
        influence = ((squares.own / means.own - squares.full / means.full) / 2).groupby(level=0)
        noise = np.sqrt((influence.var() / influence.size()).sum()) / len(ratios)
        most_hurt = f"{ratios.idxmax()}, {ratios.max():.2f}" if ratios.max() > 1 else ""
        rows.append(
            {
                "Without": name,
                "RMSE ratio": f"{np.exp(np.log(ratios).mean()):.3f} ± {noise:.3f}",
                "Design most hurt": most_hurt,
                "Coverage %": f"{100 * np.mean(np.abs(error) <= reach):.1f}",
                "Width ratio": f"{np.exp(np.log(reach / full[:, 1]).mean()):.3f}",
                "Balanced %": f"{100 * np.mean(imbalance < 0.1):.0f}",
            }
        )
    return pd.DataFrame(rows)


def run(quick: bool, data: Path | None = None) -> None:
    designs = [*accuracy.SIMULATED, *SINGLE_INDEX, "acic", "ihdp"]
    jobs = [
        (design, OURS, index)
        for index in range(2 if quick else DRAWS)
        for design in (["small"] if quick else designs)
        if index < FEWER_DRAWS.get(design, DRAWS) and (data or design not in public.FROM_FOLDER)
    ]
    draws = run_draws("ablation", partial(_one, data), jobs, quick)
    if "failed" in draws:
        raise RuntimeError(f"Some variants could not be fitted: {set(draws.failed.dropna())}")
    publish("ablation", table(draws), quick)
