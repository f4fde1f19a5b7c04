"""Plots of the balance, the weights, the overlap and the sensitivity to confounding."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.arrays.scaling import Scaler
from directdml.diagnostics.balance import group_names, group_weights, summed_up
from directdml.diagnostics.weights import StageWeights
from directdml.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BALANCED = 0.1
"""The standardised difference under which a covariate is usually counted as balanced."""


class _Group(NamedTuple):
    name: str
    colour: str
    values: Array
    weights: Array | None = None


def worst_differences(table: pd.DataFrame) -> pd.DataFrame:
    """The least balanced covariates, each at its worst over any stages or arms."""
    sizes = summed_up(table)[["smd_before", "smd_after"]].abs()
    sizes = sizes.groupby(level=-1, sort=False).max()
    shown = sizes.max(axis=1).fillna(0).nlargest(plots.MOST_ROWS).index
    return sizes.loc[shown].sort_values("smd_before")


def balance(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    table = summed_up(table)
    shown = worst_differences(table)
    ax, rows = plots.axes(ax, plots.height(shown.index)), np.arange(len(shown))
    ax.hlines(rows, shown["smd_before"], shown["smd_after"], color=plots.PALE, zorder=0)
    before = ax.scatter(shown["smd_before"], rows, facecolor="white", edgecolor=plots.GREY)
    after = ax.scatter(shown["smd_after"], rows, color=plots.INK, s=24)
    plots.reference(ax, x=BALANCED)
    ax.set_yticks(rows, plots.tick_labels(shown.index))
    ax.set_ylim(-0.6, max(len(shown), 1) - 0.4)
    lines = ["Absolute standardised difference"]
    if table.index.nlevels > 1 and (n_groups := table.index.droplevel(-1).nunique()) > 1:
        lines.append(f"(the largest over {n_groups} comparisons)")
    if (n_covariates := table.index.get_level_values(-1).nunique()) > len(shown):
        lines.append(f"({len(shown)} of {n_covariates} covariates)")
    ax.set_xlabel("\n".join(lines))
    plots.legend(ax, [before, after], ["Unweighted", "Weighted"])
    return ax


def _arms(main: StageWeights, control: object) -> dict[str, tuple[str, str]]:
    """By each arm's name, its text in a legend and its colour."""
    arms, names = main.sample.problem.arms, main.stage.arm_names
    column = main.stage.functional.treatment
    if len(arms) == 1:
        return {names[0]: (names[0], plots.INK)}
    if len(arms) == 2 and arms[0].treated != arms[1].treated and "control" not in names:
        control = names[int(arms[0].treated)]
    colours = plots.arm_colours(names, None if "treated" in names else control)
    styles = {}
    for name, arm in zip(names, arms, strict=True):
        text = name
        if column is not None and name != arm.label:
            text = f"{name} ({column} = {arm.label})"
        elif column is not None and name not in ("treated", "control") and len(name) <= 3:
            text = f"{column} = {name}"
        styles[name] = text, colours[name]
    return styles


def _histograms(ax: Axes, groups: list[_Group], log: bool = False) -> None:
    """Two groups are filled in. More would hide each other, so they are only outlined."""
    from matplotlib.patches import Patch

    edges = np.histogram_bin_edges(np.concatenate([group.values for group in groups]), 30)
    for group in groups:
        counts, _ = np.histogram(group.values, edges, weights=group.weights)
        if len(groups) <= 2:
            ax.stairs(counts, edges, fill=True, color=group.colour, alpha=0.35)
        ax.stairs(counts, edges, color=group.colour, linewidth=1.2)
    if log:
        ax.set(yscale="log", ylim=(0.6, None))
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.tick_params(which="minor", labelleft=False)
    handles = [Patch(facecolor=group.colour, alpha=0.6) for group in groups]
    plots.legend(ax, handles, [group.name for group in groups])


def weights(main: StageWeights, control: object = None, ax: Axes | None = None) -> Axes:
    ax, sample, styles = plots.axes(ax), main.sample, _arms(main, control)
    problem, groups = sample.problem, []
    for arm in sorted(problem.active, key=lambda arm: -problem.arms[arm].sign):
        rows = problem.observed & (problem.arm == arm)
        if rows.any():
            alpha = (problem.arms[arm].sign or 1.0) * sample.alpha[0, rows]
            relative = np.round(alpha / (np.abs(alpha).mean() or 1.0), 9)
            groups.append(_Group(*styles[main.stage.arm_names[arm]], relative))
    _histograms(ax, groups, log=True)
    counted = "Rows" if len(problem) == main.rows.sizes.sum() else "Rows in a random sample"
    ax.set(xlabel="Weight, relative to the group's mean", ylabel=counted)
    return ax


def _discriminant(x: Array, shares: Array) -> Array:
    """Fisher's score, along which the groups' means differ most. `shares` is (groups, rows)."""
    if not x.shape[1]:
        return np.zeros(len(x))
    u = Scaler.fit(x, shares.sum(axis=0))(x)
    spread = (u.T * shares.mean(axis=0)) @ u + 0.01 * np.eye(u.shape[1])
    means = (shares - shares.mean(axis=0)) @ u
    directions = np.linalg.solve(spread, means.T)
    contrast = np.linalg.eigh(means @ directions).eigenvectors[:, -1]
    return np.asarray(u @ directions @ (contrast if contrast[0] > 0 else -contrast))


def overlap(main: StageWeights, control: object = None, ax: Axes | None = None) -> Axes:
    ax, sample, styles = plots.axes(ax), main.sample, _arms(main, control)
    problem, arm_names = sample.problem, main.stage.arm_names
    if len(problem.active) > 2:
        x, names = problem.x, [arm_names[arm] for arm in problem.active]
        sides = np.array([problem.weight * (problem.arm == arm) for arm in problem.active])
    else:
        sets, names = group_weights(problem)(sample), list(group_names(problem, arm_names))
        x = np.vstack([points for points, _ in sets])
        sides = np.hstack([of_points for _, of_points in sets])[:2]
    shares = sides / sides.sum(axis=1, keepdims=True)
    score = _discriminant(x[:, int(problem.schema.dosed) :], shares)
    groups = [
        _Group(*styles.get(name, (name, "#a3adb6" if k else plots.INK)), score[w > 0], w[w > 0])
        for k, (name, w) in enumerate(zip(names, shares, strict=True))
    ]
    _histograms(ax, groups)
    ax.set(xlabel="Linear discriminant of the covariates", ylabel="Share of the group")
    return ax


def sensitivity(
    stored: Mapping[str, Any], benchmarks: pd.DataFrame, ax: Axes | None = None
) -> Axes:
    """Contours of the bound nearer to the null value, from a stored `Sensitivity`."""
    from matplotlib.ticker import PercentFormatter

    ax, null = plots.axes(ax, 3.8), stored["null"]
    marked = benchmarks.filter(like="cf_").to_numpy().ravel()
    shares = np.linspace(
        0, min(0.95, max(0.05, 1.5 * stored["robustness_value"], *1.2 * marked)), 80
    )
    cf_d, cf_y = np.meshgrid(shares, shares)
    side = 1.0 if stored["estimate"] >= null else -1.0
    bias = abs(stored["rho"]) * np.sqrt(stored["sigma2"] * stored["nu2"] * cf_y * cf_d / (1 - cf_d))
    bound = stored["estimate"] - side * bias
    lines = ax.contour(cf_d, cf_y, bound, 7, colors=plots.GREY, linewidths=0.8, linestyles="solid")
    ax.clabel(lines, [level for level in lines.levels if level != null], fmt="%.5g", fontsize=8)
    if bound.min() < null < bound.max():
        at_null = ax.contour(cf_d, cf_y, bound, [null], colors=plots.ALERT, linewidths=2)
        ax.clabel(at_null, fmt="%.5g", fontsize=9)
    for name, row in benchmarks.iterrows():
        point = row["cf_d"], row["cf_y"]
        ax.scatter(*point, color=plots.INK, zorder=3, clip_on=False)
        ax.annotate(plots.label(name, 24), point, (5, 5), textcoords="offset points")
    ax.set_title(f"{'Lower' if side > 0 else 'Upper'} bound under a confounder", fontsize=10)
    ax.set(
        xlabel="Its share of the weights' variance (cf_d)",
        ylabel="Its share of residual variance (cf_y)",
    )
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return ax
