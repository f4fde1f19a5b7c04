"""Tables and a plot from the stored draws."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import public
from benchmarks.accuracy import OURS
from benchmarks.designs import DESIGNS
from benchmarks.tables import DOCS, publish

Z = 1.959964


def _load(folder: Path) -> pd.DataFrame:
    draws = pd.concat(map(pd.read_csv, sorted(folder.glob("accuracy-*.csv"))), ignore_index=True)
    draws["error"] = draws.estimate - draws.truth
    draws["covered"] = draws.error.abs() <= Z * draws.std_error
    return draws.assign(width=2 * Z * draws.std_error)


def _rmse(errors: pd.Series) -> float:
    return float(np.sqrt((errors**2).mean()))


def _coverage(draws: pd.DataFrame) -> str:
    share = draws.covered.mean()
    return f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(draws)):.1f}"


def _paired(draws: pd.DataFrame) -> pd.Series:
    """Each method's RMSE on the draws that the peers ran."""
    shared = draws[draws.draw.isin(draws.draw[draws.method != OURS])]
    return shared.groupby("method").error.agg(_rmse)


def _simulated(draws: pd.DataFrame, quick: bool) -> pd.DataFrame:
    own, against, ratios = [], [], {}
    for name, design in DESIGNS.items():
        here = draws[draws.design == name]
        ours, rmse = here[here.method == OURS], _paired(here)
        if ours.empty:
            continue
        best = rmse.drop(OURS).idxmin()
        peer, ratios[name] = here[here.method == best], rmse / rmse[best]
        own.append(
            {
                "Design": name,
                "Estimand, n × p": f"{design.estimand}, {design.n:,} × {design.p}",
                "Draws": ours.estimate.notna().sum(),
                "Bias": f"{ours.error.mean():.2g}",
                "RMSE": f"{_rmse(ours.error):.3g}",
                "Coverage %": _coverage(ours),
                "Width": f"{ours.width.median():.3g}",
                "Seconds": f"{ours.seconds.median():.1f}",
                "Overlap warning": f"{(ours.note == 'overlap').mean():.0%}",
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
                "Its seconds": f"{peer.seconds.median():.1f}",
            }
        )
    publish("accuracy-default", pd.DataFrame(own), quick)
    publish("accuracy-peers", pd.DataFrame(against), quick)
    table = pd.DataFrame(ratios).T
    good = [name for name, design in DESIGNS.items() if design.overlap]
    rows = []
    for method, ratio in table.items():
        pooled = draws[(draws.method == method) & draws.design.isin(good)]
        rows.append(
            {
                "Method": method,
                "Designs": ratio.notna().sum(),
                "RMSE over the best peer's: geometric mean": f"{np.exp(np.log(ratio).mean()):.2f}",
                "Worst": f"{ratio.max():.2f}",
                "Pooled coverage %": _coverage(pooled),
                "Failed fits": pooled.estimate.isna().sum(),
            }
        )
    publish("accuracy-overall", pd.DataFrame(rows), quick)
    return table


def _public(draws: pd.DataFrame, quick: bool) -> None:
    rows = []
    for method, own in draws[draws.design.isin(public.DRAWS)].groupby("method"):
        row = {"Method": method}
        for name in ("ihdp", "acic"):
            here = own[own.design == name]
            cell = f"{here.error.abs().mean():.3f}, {here.width.median():.2f}"
            row[f"{name.upper()}: MAE, width"] = cell if len(here) else ""
        cells = [
            f"{r.estimate:,.0f} ± {r.std_error:,.0f}"
            for r in own[own.design == "nsw-cps"].itertuples()
        ]
        rows.append(row | {"NSW–CPS: estimate ± se": "".join(cells)})
    publish("accuracy-public", pd.DataFrame(rows), quick)


def _plot(ratios: pd.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 5.5), layout="constrained")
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


def report(folder: Path, quick: bool) -> None:
    draws = _load(folder)
    _plot(_simulated(draws, quick), (folder if quick else DOCS) / "accuracy.png")
    _public(draws, quick)
