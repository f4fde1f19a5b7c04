"""The forest plot of a medical journal: subgroups' intervals, with their table on either side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from directdml.arrays.problem import Array
from directdml.report import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDTH_INCHES, LINE_INCHES = 10.0, 0.23
LARGEST_FONT, SMALLEST_FONT = 9.0, 4.0
TEXT_SHARE = 0.68
"""The most of the figure's width that the table may take. Its type shrinks to keep to that."""
WIDEST_SHOWN = 3.5
"""An interval this many times as wide as a typical row's runs off the axis, and ends in arrows."""


@dataclass(frozen=True)
class Line:
    """One line of the plot. A heading has a `label` and no estimate.

    `left` and `right` are its cells on the two sides of the intervals. `rows` counts its people.
    """

    label: str
    left: Sequence[str] = ()
    right: Sequence[str] = ()
    estimate: float = np.nan
    low: float = np.nan
    high: float = np.nan
    rows: int = 0
    is_heading: bool = False
    is_overall: bool = False


def height(n_lines: int) -> float:
    return min(1.3 + LINE_INCHES * n_lines, 60.0)


def _axis_limits(lines: Sequence[Line], null: float | None, log: bool) -> tuple[float, float]:
    """A range that holds the intervals of all but the tiny subgroups, and the null value."""
    drawn = [line for line in lines if np.isfinite(line.estimate)]
    scale = np.log if log else np.asarray
    with np.errstate(divide="ignore"):
        centre, low, high = scale(np.array([[k.estimate, k.low, k.high] for k in drawn]).T)
    low, high = (np.where(np.isfinite(end), end, centre) for end in (low, high))
    # The typical width is that of the subgroup in which the median row lies.
    order = np.argsort(high - low)
    rows = np.cumsum([0 if drawn[k].is_overall else drawn[k].rows for k in order])
    typical = (high - low)[order[np.searchsorted(rows, rows[-1] / 2)]]
    shown = (high - low <= WIDEST_SHOWN * typical) | (typical == 0)
    ends = np.r_[low[shown], high[shown], [] if null is None else scale(null)]
    margin = (0.05 if shown.all() else 0.2) * (np.ptp(ends) or 1.0)
    limits = np.array([ends.min() - margin, ends.max() + margin])
    first, last = np.exp(limits) if log else limits
    return float(first), float(last)


def _draw_interval(ax: Axes, y: int, line: Line, size: float) -> None:
    first, last = ax.get_xlim()
    low, high = np.clip([line.low, line.high], first, last)
    if line.is_overall and np.isfinite([low, high]).all():
        corners = [low, line.estimate, high, line.estimate], [y, y + 0.33, y, y - 0.33]
        ax.fill(*corners, color=plots.INK, linewidth=0.5)
        return
    ax.hlines(y, low, high, color=plots.INK, linewidth=1)
    for runs_off, edge, arrow in ((line.low < first, first, "<"), (line.high > last, last, ">")):
        if runs_off:
            ax.plot(edge, y, arrow, color=plots.INK, markersize=4, clip_on=False)
    if first <= line.estimate <= last:
        ax.plot(line.estimate, y, "s", color=plots.INK, markersize=size)


def _widths(columns: Sequence[Sequence[str]]) -> Array:
    """Each column's width, with a gap beside it, in multiples of the size of the type."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    def width(text: str, weight: str) -> float:
        font = FontProperties(size=10, weight=weight)
        return float(text_to_path.get_text_width_height_descent(text, font, False)[0]) / 10

    return np.array(
        [
            1.2 + max(
                *(width(part, "bold") for part in heading.split("\n")),
                *(width(cell, "normal") for cell in cells),
            )
            for heading, *cells in columns
        ]
    )  # fmt: skip


def _columns(headings: Sequence[str], cells: Sequence[Sequence[str]]) -> list[list[str]]:
    padded = [[*row, *[""] * (len(headings) - len(row))] for row in cells]
    return [list(column) for column in zip(headings, *padded, strict=True)]


def _write_table(ax: Axes, headings: Line, lines: Sequence[Line]) -> float:
    """Write the cells outside the axes, and give the size of their type."""
    names = [
        line.label if line.is_heading or line.is_overall else f"   {line.label}" for line in lines
    ]
    left = [[headings.label, *names], *_columns(headings.left, [line.left for line in lines])]
    right = _columns(headings.right, [line.right for line in lines])
    widths = _widths([*left, *right])
    widths[0] *= 1.1  # The names of the columns are bold.
    room = TEXT_SHARE * 72 * ax.get_position().width / 0.775 * ax.figure.bbox.width / ax.figure.dpi
    size = float(np.clip(room / widths.sum(), SMALLEST_FONT, LARGEST_FONT))
    of_left, of_right = size * widths[: len(left)], size * widths[len(left) :]
    # Each column has the edge of the axes that it hangs from, its distance, and its alignment.
    places = [(0, -of_left.sum(), "left")]
    places += [(0, -of_left[k + 1 :].sum() - 0.8 * size, "right") for k in range(1, len(left))]
    places += [(1, distance, "right") for distance in np.cumsum(of_right)]
    for k, (column, (edge, distance, side)) in enumerate(zip(left + right, places, strict=True)):
        for row, text in enumerate(column):
            line = lines[row - 1]
            is_bold = row == 0 or (k == 0 and (line.is_heading or line.is_overall))
            if text:
                ax.annotate(
                    text, (edge, 0.7 if row == 0 else 1 - row), (distance, 0),
                    ("axes fraction", "data"), "offset points", annotation_clip=False,
                    ha=side, va="bottom" if row == 0 else "center", parse_math=False,
                    fontsize=size, fontweight="bold" if is_bold else "normal",
                )  # fmt: skip
    return size


def draw(
    headings: Line,
    lines: Sequence[Line],
    what: str,
    null: float | None,
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A square's area is in proportion to its subgroup's rows. The whole table is a diamond."""
    if ax is None:
        from matplotlib import pyplot

        size = WIDTH_INCHES, height(len(lines))
        ax = pyplot.figure(figsize=size, layout="constrained").subplots()
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.set(xlim=_axis_limits(lines, null, log), ylim=(0.3 - len(lines), 0.6), yticks=[])
    if log:
        plots.log_scale(ax.xaxis)
    else:
        ax.locator_params(axis="x", nbins=5)
    most_rows = max(line.rows for line in lines if not line.is_overall) or 1
    for k, line in enumerate(lines):
        if np.isfinite(line.estimate):
            _draw_interval(ax, -k, line, max(2.0, 8 * np.sqrt(line.rows / most_rows)))
        if line.is_overall:
            ax.axvline(line.estimate, color=plots.GREY, linestyle="--", linewidth=0.7, zorder=1)
    if null is not None:
        ax.axvline(null, color=plots.GREY, linewidth=0.8, zorder=1)
    font_size = _write_table(ax, headings, lines)
    ax.tick_params(labelsize=font_size)
    ax.set_xlabel(plots.label(what, 44), fontsize=font_size)
    return ax
