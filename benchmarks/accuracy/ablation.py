"""Switch off each part of the default's recipe in turn, on the same draws and folds."""

from __future__ import annotations

from dataclasses import fields
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy import average_effects as accuracy
from benchmarks.designs import public
from benchmarks.designs.simulated import Binary
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.tables import publish
from directdml.default.switches import Recipe, following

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


VARIANTS = {FULL: Recipe()} | {part.name: Recipe(**{part.name: False}) for part in fields(Recipe)}


def _one(data: Path | None, design: str, method: str, index: int) -> Row:
    draw = (
        SINGLE_INDEX[design].draw(index)
        if design in SINGLE_INDEX
        else accuracy.load(design, index, data)
    )
    row: Row = {}
    for name, recipe in VARIANTS.items():
        with following(recipe):
            result = accuracy.default(draw, index, repeats=1, n_jobs=1)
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


def run(quick: bool, data: Path | None = None, draws: int = DRAWS) -> None:
    designs = [*accuracy.SIMULATED, *SINGLE_INDEX, "acic", "ihdp"]
    jobs = [
        (design, OURS, index)
        for index in range(2 if quick else draws)
        for design in (["small"] if quick else designs)
        if index < FEWER_DRAWS.get(design, draws) and (data or design not in public.FROM_FOLDER)
    ]
    results = run_draws("ablation", partial(_one, data), jobs, quick)
    if "failed" in results:
        raise RuntimeError(f"Some variants could not be fitted: {set(results.failed.dropna())}")
    publish("ablation", table(results), quick)
