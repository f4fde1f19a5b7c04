"""What `subgroups` returns."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from directdml.analyses.subgroups import interaction_p_value
from directdml.errors import inert
from directdml.report import forest, page, plots, words
from directdml.results.result_set import ResultSet
from directdml.storage.contents import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ARMS = ("treated", "control")
NOT_ESTIMABLE = "not estimable"
LARGEST_RATIO = 1000
"""A limit beyond this says only that nothing is known, and its digits would widen the table."""


def _one_line(label: object) -> str:
    return plots.tick_labels([label])[0].replace("\n", " ").replace(r"\$", "$")


_BIN = re.compile(r"\(([-+\d.eT: ]+|-inf), ([-+\d.eT: ]+|inf)\]")


def _level_text(level: object, is_first: bool) -> str:
    """A bin as a journal prints it. A stored result has only the bin's text, so that is read."""
    edges = _BIN.fullmatch(str(level))
    if edges is None:
        return _one_line(level)
    low, high = (edge.removesuffix(" 00:00:00").removesuffix(".0") for edge in edges.groups())
    with suppress(ValueError):  # The edges may be dates.
        low, high = words.label_text(float(low)), words.label_text(float(high))
    if is_first:
        return f"≤ {high}"
    return f"> {low}" if high == "inf" else f"> {low} to {high}"


class SubgroupResult(ResultSet):
    """An estimate in each subgroup of some columns, labelled ``(column, level)``.

    `Result.subgroups` returns it. It has every member of a `ResultSet`, and its `overall` is the
    whole table's estimate on the same scale. A subgroup that has no estimate keeps its row, as NaN.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"sex": rng.choice(["F", "M"], 2000), "d": rng.integers(0, 2, 2000)})
    >>> table["y"] = table.d * np.where(table.sex == "F", 3, 1) + rng.normal(size=2000)
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz="linear", regressor="linear")
    >>> subgroups = result.subgroups("sex")
    >>> round(subgroups["sex", "F"].estimate), bool(subgroups.interaction_p_values["sex"] < 0.001)
    (3, True)
    """

    _overall_name = "All rows"

    @property
    def _arms(self) -> pd.DataFrame:
        """Each subgroup's rows, events and means by arm. The last row is the whole table's."""
        arms = pd.DataFrame(self._note("arms"), range(len(self) + 1), dtype=float)
        return arms.astype({name: int for name in arms if not name.endswith("_mean")})

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """List each subgroup's estimate, beside what happened in each of its arms.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of the intervals, and of a band that covers them all at once.

        Returns
        -------
        pandas.DataFrame
            The columns of `ResultSet.table`. If arms are compared, ``treated_rows`` counts that
            arm's rows with an outcome, ``treated_events`` counts their events if the outcome is an
            event, and ``treated_mean`` is the adjusted mean. The control has the same three.
        """
        table = super().table(level)
        return table.assign(**{name: each.to_numpy()[:-1] for name, each in self._arms.items()})

    @property
    def _pairs(self) -> Sequence[tuple[Hashable, Hashable]]:
        """The labels. A table's index would take one column's 1 for another's True."""
        return cast("Sequence[tuple[Hashable, Hashable]]", self._estimates.labels)

    def _places_by_column(self) -> dict[Hashable, list[int]]:
        places: dict[Hashable, list[int]] = {}
        for place, (column, _) in enumerate(self._pairs):
            places.setdefault(column, []).append(place)
        return places

    @property
    def interaction_p_values(self) -> pd.Series:
        """For each column, the p-value of a test that all its levels have the same effect.

        The test is on the scale that was asked for. Rows that lack the column take no part.

        Returns
        -------
        pandas.Series
            By column. It is NaN for one with under two levels that have an estimate.
        """
        by_column = self._places_by_column()
        p_values = [interaction_p_value(self._estimates.take(each)) for each in by_column.values()]
        index = pd.Index(list(by_column), name="column", tupleize_cols=False)
        return pd.Series(p_values, index, float, "interaction_p_value")

    def _arm_headings(self) -> list[str]:
        arms, names = self._arms, self._note("names")
        if arms.empty:
            return ["Rows"]
        values = {arm: names.get(f"{arm}_value", f"adj. {names['value']}") for arm in ARMS}
        counts = "events/rows" if "treated_events" in arms else "rows"
        return [f"{_one_line(names[arm])}\n{counts} ({values[arm]})" for arm in ARMS]

    def _arm_cells(self, n_rows: Sequence[int]) -> list[list[str]]:
        """For each subgroup and then the whole table, what stands under `_arm_headings`."""
        arms = self._arms
        if arms.empty:
            return [[f"{n:,}"] for n in n_rows]
        largest = arms.filter(like="_mean").abs().median().max()

        def cell(row: dict[Hashable, float], arm: str) -> str:
            rows, mean = f"{row[f'{arm}_rows']:,}", row[f"{arm}_mean"]
            if "treated_events" in arms:
                rows, value = f"{row[f'{arm}_events']:,}/{rows}", f"{mean:z.1%}"
            else:
                value = words.figure(mean, largest)
            return rows if np.isnan(mean) else f"{rows} ({value})"

        return [[cell(row, arm) for arm in ARMS] for row in arms.to_dict("records")]

    def _lines(self) -> list[forest.Line]:
        table, overall = self.table(), self._overall()
        cells = self._arm_cells([*table["n"], self._note("n")])
        # One number of decimals for all, so that they line up. A ratio has a journal's two.
        typical = 1.0 if self._log_scale else table["std_error"].median() * 5

        def line(label: str, place: int, numbers: Sequence[float], rows: int) -> forest.Line:
            estimate, low, high = numbers
            text = f"{words.figure(estimate, typical)} ({words.span(low, high, typical)})"
            if self._log_scale and high > LARGEST_RATIO:
                shown = words.figure(estimate, typical), words.figure(low, typical)
                text = f"{shown[0]} ({shown[1]} to > {LARGEST_RATIO:,})"
            right = [NOT_ESTIMABLE if np.isnan(estimate) else text]
            is_overall = place == len(table)
            return forest.Line(
                label, cells[place], right, estimate, low, high, rows, is_overall=is_overall
            )

        lines = []
        ends, p_values = table[["estimate", "conf_low", "conf_high"]], self.interaction_p_values
        for (column, places), p in zip(self._places_by_column().items(), p_values, strict=True):
            tested = ["", NOT_ESTIMABLE if np.isnan(p) else words.p_text(p)]
            lines.append(forest.Line(_one_line(column), (), tested, is_heading=True))
            for k in places:
                level = _level_text(self._pairs[k][1], k == places[0])
                lines.append(line(level, k, ends.iloc[k].tolist(), table["n"].iloc[k]))
        if overall is not None:
            numbers = overall.estimate, *overall.conf_int()
            lines.append(line(self._overall_name, len(table), numbers, self._note("n")))
        return lines

    def _headings(self) -> forest.Line:
        estimate = f"{self._note('names')['estimate']}\n(95% CI)"
        return forest.Line("Subgroup", self._arm_headings(), [estimate, "P for\ninteraction"])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a forest plot, with the table beside it.

        The axis suits the larger subgroups. The interval of a tiny one runs off it, into an arrow.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw the intervals. The table is written on either side, so give the figure
            ``layout="constrained"``. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        null = 1.0 if self._log_scale else self._question.null
        what = inert(self._note("names")["axis"])
        return forest.draw(self._headings(), self._lines(), what, null, self._log_scale, ax)

    def _main_plot(self) -> page.Plot:
        caption = (
            "Each line is a 95% confidence interval, and a square's area shows the group's size. "
            "Judge a difference between subgroups by the test of interaction."
        )
        return page.Plot("Subgroups", caption, self.plot, forest.height(len(self._lines())))

    def _rows(self) -> words.Cells:
        headings, rows = self._headings(), []
        header = [headings.label, *headings.left, *headings.right]
        for line in self._lines():
            label = line.label if line.is_heading or line.is_overall else f"  {line.label}"
            cells = [label, *(line.left or [""] * len(headings.left)), *line.right]
            rows.append(cells + [""] * (len(header) - len(cells)))
        return [[heading.replace("\n", " ") for heading in header], *rows]

    def _report_rows(self) -> words.Cells:
        return self._rows()

    def _own_facts(self) -> words.Facts:
        return []

    def _sections(self) -> list[Section]:
        return []

    def _headline(self) -> str:
        tests = [
            f"{words.p_text(p)} for {words.label_text(column)}"
            for column, p in self.interaction_p_values.dropna().items()
        ]
        opening = f"This is the {self._contents.wording.subject}."
        if not tests:
            return opening
        return f"{opening} The p-value of the test of interaction is {words.joined(tests)}."
