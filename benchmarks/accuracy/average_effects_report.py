"""Tables and a plot from the stored draws."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.designs import public
from benchmarks.designs.real_covariates import REAL
from benchmarks.designs.simulated import DESIGNS, HARD
from benchmarks.harness.stored import OURS, folder
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.summaries import rmse as _rmse
from benchmarks.harness.tables import DOCS, publish


def _with_errors(draws: pd.DataFrame) -> pd.DataFrame:
    error = draws.estimate - draws.truth
    return draws.assign(error=error, covered=error.abs() <= draws.reach, width=2 * draws.reach)


def _coverage(draws: pd.DataFrame) -> str:
    return percent_with_interval(draws.covered)


def _paired(draws: pd.DataFrame) -> pd.Series:
    """Each method's RMSE on the draws that the peers ran."""
    shared = draws[draws.draw.isin(draws.draw[draws.method != OURS])]
    return shared.groupby("method").error.agg(_rmse)


def _simulated(draws: pd.DataFrame, quick: bool) -> pd.DataFrame:
    own, against, ratios = [], [], {}
    for name, design in (DESIGNS | REAL).items():
        here = draws[draws.design == name]
        ours, rmse = here[here.method == OURS], _paired(here)
        if ours.empty:
            continue
        best = rmse.drop(OURS).idxmin()
        peer, ratios[name] = here[here.method == best], rmse / rmse[best]
        over_oracle = _rmse(ours.error) / _rmse(ours.oracle - ours.truth)
        own.append(
            {
                "Design": name,
                "Estimand, n × p": f"{design.estimand}, {design.n:,} × {design.p}",
                "Draws": ours.estimate.notna().sum(),
                "Bias": f"{ours.error.mean():.2g}",
                "RMSE": f"{_rmse(ours.error):.3g}",
                "Over the oracle's": "" if np.isnan(over_oracle) else f"{over_oracle:.2f}",
                "Coverage %": _coverage(ours),
                "Width": f"{ours.width.median():.3g}",
                "Cautioned": f"{(ours.caution != '').mean():.0%}",
            }
        )
        against.append(
            {
                "Design": name,
                "Our RMSE": f"{rmse[OURS]:.3g}",
                "Best peer": best,
                "Its RMSE": f"{rmse[best]:.3g}",
                "Ratio": f"{ratios[name][OURS]:.2f}",
                "Its bias": f"{peer.error.mean():.2g}",
                "Its coverage %": _coverage(peer),
                "Its width": f"{peer.width.median():.3g}",
            }
        )
    publish("accuracy-default", pd.DataFrame(own), quick)
    publish("accuracy-peers", pd.DataFrame(against), quick)
    table = pd.DataFrame(ratios).T
    groups = {
        "simulated": [name for name in DESIGNS if name not in HARD],
        "real covariates": list(REAL),
    }
    overall = [_overall(group, table.reindex(names), draws) for group, names in groups.items()]
    publish("accuracy-overall", pd.concat(overall), quick)
    return table


def _overall(group: str, ratios: pd.DataFrame, draws: pd.DataFrame) -> pd.DataFrame:
    """Each method's summary over a group of designs. Coverage is of those with good overlap."""
    with_overlap = [name for name in ratios.index if (DESIGNS | REAL)[name].overlap]
    rows = []
    for method, ratio in ratios.dropna(axis=1, how="all").items():
        pooled = draws[(draws.method == method) & draws.design.isin(with_overlap)]
        rows.append(
            {
                "Designs": f"{ratio.notna().sum()} {group}",
                "Method": method,
                "RMSE over the best peer's: geometric mean": f"{np.exp(np.log(ratio).mean()):.2f}",
                "Worst": f"{ratio.max():.2f}",
                "Pooled coverage %": _coverage(pooled),
                "Failed fits": pooled.estimate.isna().sum(),
            }
        )
    return pd.DataFrame(rows)


def _public(draws: pd.DataFrame, quick: bool) -> None:
    rows = []
    for method, own in draws[draws.design.isin(public.DRAWS)].groupby("method"):
        row = {"Method": method}
        for name in ("ihdp", "acic"):
            here = own[own.design == name]
            cell = f"{here.error.abs().mean():.3f}, {here.width.median():.2f}"
            row[f"{name.upper()}: MAE, width"] = cell if len(here) else ""
        cells = [
            f"{r.estimate:,.0f} ± {r.reach:,.0f}" for r in own[own.design == "nsw-cps"].itertuples()
        ]
        rows.append(row | {"NSW–CPS: 95% interval": "".join(cells)})
    publish("accuracy-public", pd.DataFrame(rows), quick)
    last, acic = (draws[draws.design == name] for name in ("ihdp-last", "acic-2017"))
    strong, weak = (acic[acic.draw % 2 == odd].error for odd in (1, 0))
    figures = {
        "IHDP 901–1000, mean absolute error": last.error.abs().mean(),
        "ACIC 2017, strong confounding, mean error": strong.mean(),
        "ACIC 2017, weak confounding, mean error": weak.mean(),
    }
    table = pd.DataFrame({"Benchmark": list(figures), OURS: [f"{v:.3f}" for v in figures.values()]})
    publish("accuracy-published", table, quick)


def _plot(ratios: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 7), layout="constrained")
    ax, rows = figure.subplots(), -np.arange(len(ratios))
    for k, (method, ratio) in enumerate(ratios.drop(columns=OURS).items()):
        ax.scatter(ratio.clip(upper=16), rows, marker="^vsDP<"[k], s=22, alpha=0.7, label=method)
    ax.scatter(ratios[OURS], rows, color="black", s=45, label=OURS, zorder=3)
    ax.axvline(1, color="grey", linewidth=1)
    ax.set_xscale("log")
    ax.minorticks_off()
    ax.set_xticks([0.5, 1, 2, 4, 8, 16], ["0.5", "1", "2", "4", "8", "≥ 16"])
    ax.set_yticks(rows, ratios.index)
    ax.set_xlabel("RMSE relative to the best peer on each design")
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)


def report(draws: pd.DataFrame, quick: bool) -> None:
    draws = _with_errors(draws)
    _plot(_simulated(draws, quick), (folder(quick) if quick else DOCS) / "accuracy.png")
    _public(draws, quick)
