"""The default beside BART, on real covariates with real outcomes."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.accuracy.average_effects import default
from benchmarks.designs.real_outcomes import HELD_OUT, TUNING
from benchmarks.harness.stored import OURS, Job, Row, folder, run_draws
from benchmarks.harness.summaries import percent_with_interval, rmse, rmse_ratio
from benchmarks.harness.tables import DOCS, publish
from benchmarks.peers.bart import bart

BART = "BART"
DESIGNS = HELD_OUT | TUNING
DRAWS = {"held out": 16, "tuning": 5}
LARGE_ROWS, LARGE_DRAWS = 2000, 9
"""Designs with this many rows get no more than this many draws, since BART is slow on them."""


def _one(design: str, method: str, index: int) -> Row:
    draw = DESIGNS[design].draw(index)
    if method == BART:
        return {"truth": draw.truth} | bart(draw, index)
    result = default(draw, index, n_jobs=1)
    low, high = result.conf_int()
    return {"truth": draw.truth, "estimate": result.estimate, "low": low, "high": high}


def _half(design: str) -> str:
    return "held out" if design in HELD_OUT else "tuning"


def _draw_count(design: str, draws: int | None) -> int:
    count = draws or DRAWS[_half(design)]
    return min(count, LARGE_DRAWS) if DESIGNS[design].n >= LARGE_ROWS else count


def _jobs(draws: int | None) -> list[Job]:
    """Each round of draws covers every design, so a run that is cut short is still even."""
    return [
        (name, method, index)
        for index in range(draws or max(DRAWS.values()))
        for name in DESIGNS
        if index < _draw_count(name, draws)
        for method in (OURS, BART)
    ]


def _paired(draws: pd.DataFrame) -> pd.DataFrame:
    """One row for each draw, with a column for each measure and method."""
    measured = draws.assign(
        error=draws.estimate - draws.truth,
        covered=1.0 * draws.truth.between(draws.low, draws.high),
        width=draws.high - draws.low,
    )
    measures = ["error", "covered", "width"]
    return measured.pivot(index=["design", "draw"], columns="method", values=measures)


def _by_design(pairs: pd.DataFrame) -> pd.DataFrame:
    errors = pairs.error.groupby("design")
    rmses, bias = errors.agg(rmse), errors.mean() / errors.std()
    return pd.DataFrame(
        {
            "draws": errors.size(),
            "ratio": rmses[OURS] / rmses[BART],
            "bias": bias[OURS],
            "bart_bias": bias[BART],
        }
    )


def _overall(half: str, pairs: pd.DataFrame) -> dict[str, object]:
    designs = pairs.index.get_level_values("design")
    ratio, noise = rmse_ratio(pairs.error[OURS].values, pairs.error[BART].values, designs)
    widths = np.exp(np.log(pairs.width[OURS] / pairs.width[BART]).mean())
    return {
        "Tables": f"{designs.nunique()} {half}",
        "Draws": len(pairs),
        "Our RMSE over BART's": f"{ratio:.2f} ± {noise:.2f}",
        "Our coverage %": percent_with_interval(pairs.covered[OURS]),
        "BART's coverage %": percent_with_interval(pairs.covered[BART]),
        "Our width over BART's": f"{widths:.2f}",
    }


def _each(by_design: pd.DataFrame) -> pd.DataFrame:
    rows = [
        {
            "Table": name,
            "Half": _half(name),
            "Outcome, effect": f"{design.kind}, {design.effect}",
            "Rows": f"{design.n:,}",
            "Draws": int(by_design.draws[name]),
            "RMSE ratio": f"{by_design.ratio[name]:.2f}",
            "Our bias": f"{by_design.bias[name]:.2f}",
            "BART's bias": f"{by_design.bart_bias[name]:.2f}",
        }
        for name, design in DESIGNS.items()
        if name in by_design.index
    ]
    return pd.DataFrame(rows)


def _plot(ratios: pd.Series, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    ax, ratios = figure.subplots(), ratios.sort_values(ascending=False)
    ax.hlines(ratios.index, 1, ratios, color="grey", linewidth=1)
    ax.scatter(ratios, ratios.index, color="black", zorder=3)
    ax.axvline(1, color="grey", linewidth=1)
    ax.set_xlabel("Our RMSE over BART's, on each held-out table")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def run(quick: bool, draws: int | None = None) -> None:
    jobs = _jobs(draws)
    if quick:
        jobs = [job for job in _jobs(2) if job[0] == "wooldridge/beauty"]
    results = run_draws("real_outcomes", _one, jobs, quick, slow_peers=[BART])
    if "failed" in results:
        raise RuntimeError(f"Some draws could not be fitted: {set(results.failed.dropna())}")
    pairs = _paired(results)
    halves = pairs.groupby(pairs.index.get_level_values("design").map(_half))
    publish("real-outcomes", pd.DataFrame([_overall(*half) for half in halves]), quick)
    by_design = _by_design(pairs)
    publish("real-outcomes-each", _each(by_design), quick)
    held_out = by_design.ratio[by_design.index.isin(HELD_OUT)]
    _plot(held_out, (folder(quick) if quick else DOCS) / "accuracy-bart.png")
