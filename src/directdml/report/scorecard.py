"""The scorecard of several outcomes, as text and as a plot."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from directdml.report import plots
from directdml.report.words import Cells, figure, label_text, p_text, span

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NONE = "–"
_ENDS = ["estimate", "conf_low", "conf_high", "simultaneous_low", "simultaneous_high"]


def has_clear_lift(control_means: pd.DataFrame, lifts: pd.DataFrame) -> pd.Series:
    """A percentage means little unless its base is clearly above zero."""
    is_positive = control_means["conf_low"].fillna(control_means["estimate"]) > 0
    return is_positive & lifts["estimate"].notna()


def _percent(value: float, error: float) -> str:
    decimals = 2 if error < 0.002 else 1 if error < 0.5 else 0
    return f"{value:+z,.{decimals}%}"


def _lift_cells(lift: pd.Series) -> list[str]:
    estimate, low, high = (
        _percent(lift[name], np.nan_to_num(lift["std_error"], nan=0.1))
        for name in ("estimate", "conf_low", "conf_high")
    )
    return [estimate, "none" if np.isnan(lift["std_error"]) else f"{low} to {high}"]


def rows(
    effects: pd.DataFrame,
    adjusted: pd.Series,
    control_means: pd.DataFrame | None,
    lifts: pd.DataFrame | None,
) -> Cells:
    """One line for each outcome. A question with no arms has no control means and no lifts."""
    columns = {
        "Outcome": [label_text(label) for label in effects.index],
        "Effect": list(map(figure, effects["estimate"], effects["std_error"])),
        "95% CI": list(map(span, effects["conf_low"], effects["conf_high"], effects["std_error"])),
    }
    headings, cells = list(columns), list(columns.values())
    if control_means is not None and lifts is not None:
        headings = ["Outcome", "Control mean", "Effect", "95% CI", "Lift", "95% CI"]
        cells.insert(1, list(map(figure, control_means["estimate"], effects["std_error"])))
        pairs = [
            _lift_cells(lift) if is_clear else [NONE, NONE]
            for is_clear, (_, lift) in zip(
                has_clear_lift(control_means, lifts), lifts.iterrows(), strict=True
            )
        ]
        cells += map(list, zip(*pairs, strict=True))
    headings.append("Adjusted p")
    cells.append([p_text(p) for p in adjusted])
    if effects["n"].nunique() > 1:
        headings.append("n")
        cells.append([f"{n:,.0f}" for n in effects["n"]])
    return [headings, *map(list, zip(*cells, strict=True))]


def plot_lifts(lifts: pd.DataFrame, ax: Axes | None) -> Axes:
    return plots.intervals(100 * lifts[_ENDS].rename_axis(None), "Lift over the control (%)", ax)


def plot_in_standard_errors(effects: pd.DataFrame, null: float | None, ax: Axes | None) -> Axes:
    """Outcomes in different units share no axis, unless each is divided by its standard error."""
    errors = effects["std_error"]
    if null is None or not (errors > 0).all():
        return plots.intervals(effects.rename_axis(None), "Estimate", ax, null)
    scaled = effects[_ENDS].div(errors, axis=0).rename_axis(None)
    return plots.intervals(scaled, "Effect, in its own standard errors", ax, null)
