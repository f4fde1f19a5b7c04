"""The result of a `MultiArm`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from directdml.analyses.grouping import BinsOption, read_grouping
from directdml.analyses.subgroups import by_group
from directdml.errors import issue
from directdml.report import page, plots, sections, words
from directdml.report.record import Record
from directdml.results.cate import CATE
from directdml.results.policy import Cost, Goal, Policy
from directdml.results.result_set import ResultSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ByArm(ResultSet):
    """Estimates that are labelled by arm, which are names even where they are numbers."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each estimate with its pointwise and simultaneous confidence intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        table, null, outcome = self.table(), self._question["null"], self._outcome_name
        what = f"Effect on {outcome}, against {self._question['control']}"
        if null is None:
            what = f"Mean of {outcome} if everyone had the arm"
        elif table.index.nlevels > 1:
            what = f"Effect on {outcome}"
            pairs = [" against ".join(map(words.label_text, pair)) for pair in table.index]
            table = table.set_axis(pd.Index(pairs, name=table.index.names[0]))
        return plots.intervals(table, what, ax, null)

    def _main_plot(self) -> page.Plot:
        return page.Plot("Estimates", sections.BANDS, self.plot, plots.height(self.table().index))


class MultiArmResult(ByArm, estimand="MultiArm"):
    """The effect of each arm against the control, labelled by arm.

    `estimate` returns it for a `MultiArm`. It has every member of a `ResultSet`, and its `balance`
    compares each arm with the whole table.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"x": rng.normal(size=3000), "arm": rng.choice(list("ABC"), 3000)})
    >>> gain = (table.arm == "B") * table.x - (table.arm == "C") * table.x
    >>> table["y"] = gain + 0.3 * rng.normal(size=3000)
    >>> question = dd.MultiArm("arm", control="A")
    >>> result = dd.estimate(table, question, outcome="y", riesz="linear", regressor="linear")
    >>> list(result), list(result.means)
    (['B', 'C'], ['A', 'B', 'C'])
    >>> result.policy(depth=1).predict(pd.DataFrame({"x": [-1, 1]})).tolist()
    ['C', 'B']
    """

    @property
    def means(self) -> ResultSet:
        """The mean outcome if everyone had each arm.

        Returns
        -------
        ResultSet
            The means, labelled by arm, with the control first.
        """
        treatment = self._question["treatment"]
        subject = f"mean of {self._outcome_name} if everyone had each arm of {treatment}"
        numbers = self._numbers("means")
        return self._derived(numbers, subject=subject, null=None, kind=ByArm, keep=False)

    @property
    def pairwise(self) -> ResultSet:
        """The effect of each arm against each earlier one.

        Returns
        -------
        ResultSet
            The differences, labelled ``(arm, against)``. Its simultaneous confidence intervals
            hold for all the pairs at once.
        """
        treatment = self._question["treatment"]
        subject = f"average effect on {self._outcome_name} of each arm of {treatment} against each"
        numbers = self._numbers("pairwise")
        return self._derived(numbers, subject=f"{subject} other", kind=ByArm, keep=False)

    def by(self, column: object, *, bins: BinsOption = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate each arm's effect within each group of a column.

        Parameters
        ----------
        column : column name
            What defines the groups. A number with over 20 values is cut at its quartiles.
        bins : int or list of float, optional
            Another count of groups, or their edges.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each arm and group, with pointwise and simultaneous confidence intervals.
        """
        method = str(self.settings["method"])
        with self._workers():
            answer = by_group(self._fit, method, read_grouping([self._fit], column, bins))
        groups, cautions = answer.numbers.summarise().table(level), answer.cautions
        title = f"Subgroups by {groups.index.names[-1]}"
        self._keep(title, table=groups, level=level, cautions=issue(cautions))
        return groups

    def cate(self, columns: Iterable[object] | None = None) -> CATE:
        """Learn each arm's effect against the control as a function of some columns.

        Parameters
        ----------
        columns : list of column names, optional
            What the effects may vary with. By default, every covariate.

        Returns
        -------
        CATE
            Its `predict` gives a column for each arm, and ``cate[arm]`` is one arm's own.
        """
        with self._workers():
            found = CATE(self._fit, columns)
        self._keep_cate(found)
        return found

    def policy(
        self,
        columns: Iterable[object] | None = None,
        *,
        depth: int = 2,
        cost: Cost = 0,
        goal: Goal = "max",
        budget: float | None = None,
    ) -> Policy:
        """Learn a shallow tree of rules that says which arm to give.

        Parameters
        ----------
        columns : list of column names, optional
            What the rules may read. By default, every covariate.
        depth : int, default 2
            The most questions that the rules may ask about one row.
        cost : float, column name or dict, default 0
            What giving a row any arm but the control costs, in the outcome's units. A dict gives
            a number or a column for each of those arms.
        goal : {"max", "min"}, default "max"
            Whether to raise the outcome or to lower it. With "min", `value` is the fall.
        budget : float, optional
            The largest share of the population that may get an arm other than the control.

        Returns
        -------
        Policy
            The rules, whose `predict` gives an arm's label, and their value on held-out rows.
        """
        with self._workers():
            found = Policy(self._fit, columns, depth, cost, goal, budget)
        self._keep_policy(found)
        return found

    def _sections(self) -> list[Record]:
        return [
            page.section("Each arm's mean", rows=words.estimate_rows(self.means.table())),
            page.section("Every pair of arms", rows=words.estimate_rows(self.pairwise.table())),
        ]

    def _extra_plots(self) -> list[page.Plot]:
        caption = "The mean outcome if everyone had each arm."
        return [page.Plot("Each arm's mean", caption, self.means.plot, plots.height(self.means))]
