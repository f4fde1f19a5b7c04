"""The result of a `MultiArm`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from directdml.report import page, plots, sections, words
from directdml.results.result_set import ResultSet
from directdml.storage.contents import Section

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
        table, null, outcome = self.table(), self._question.null, self._outcome_name
        what = f"Effect on {outcome}, against {self._question.control}"
        if null is None:
            what = f"Mean of {outcome} if everyone had the arm"
        elif table.index.nlevels > 1:
            what = f"Effect on {outcome}"
            pairs = [" against ".join(map(words.label_text, pair)) for pair in table.index]
            table = table.set_axis(pd.Index(pairs, name=table.index.names[0]))
        if not self._log_scale:
            return plots.intervals(table, what, ax, null)
        ax = plots.intervals(
            table, f"Ratio for {outcome}, against {self._question.control}", ax, 1.0
        )
        plots.log_scale(ax.xaxis)
        return ax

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
    def means(self) -> ResultSet:  # type: ignore[override]
        """The mean outcome if everyone had each arm.

        Returns
        -------
        ResultSet
            The means, labelled by arm, with the control first.
        """
        treatment = self._question.treatment
        subject = f"mean of {self._outcome_name} if everyone had each arm of {treatment}"
        numbers = self._numbers("means")
        return self._derived(numbers, subject=subject, null=None, kind=ByArm)

    @property
    def pairwise(self) -> ResultSet:
        """The effect of each arm against each earlier one.

        Returns
        -------
        ResultSet
            The differences, labelled ``(arm, against)``. Its simultaneous confidence intervals
            hold for all the pairs at once.
        """
        treatment = self._question.treatment
        subject = f"average effect on {self._outcome_name} of each arm of {treatment} against each"
        numbers = self._numbers("pairwise")
        return self._derived(numbers, subject=f"{subject} other", kind=ByArm)

    def _class_of_derived(self) -> type[ResultSet]:
        return ByArm

    def _sections(self) -> list[Section]:
        return [
            Section("Each arm's mean", rows=words.estimate_rows(self.means.table())),
            Section("Every pair of arms", rows=words.estimate_rows(self.pairwise.table())),
        ]

    def _extra_plots(self) -> list[page.Plot]:
        caption = "The mean outcome if everyone had each arm."
        return [page.Plot("Each arm's mean", caption, self.means.plot, plots.height(self.means))]
