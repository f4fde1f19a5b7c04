"""The result of a `QuantileEffect`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from directdml.report import dose_plots, page, words
from directdml.results.result_set import ResultSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class QuantileEffectResult(ResultSet, estimand="QuantileEffect"):
    """The result of a `QuantileEffect`: the effect on each quantile, labelled by its level.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> d, noise = np.arange(1000) % 2, np.random.default_rng(0).normal(size=1000)
    >>> table = pd.DataFrame({"d": d, "y": 5 + 2 * d + noise})
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> result = dd.estimate(table, dd.QuantileEffect("d", 0.5), outcome="y", **linear)
    >>> round(result.quantiles["treated"].loc[0.5, "estimate"])
    7
    """

    @property
    def quantiles(self) -> dict[str, pd.DataFrame]:
        """The outcome's quantiles if everyone were in each arm.

        Returns
        -------
        dict of pandas.DataFrame
            A table for "treated" and one for "control", with a row for each level.
        """
        return self._part("quantiles")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the effect at each quantile, with pointwise and simultaneous intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default they are new.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        return dose_plots.quantile_effects(self.table(), self._outcome_name, ax)

    def plot_quantiles(self, ax: Axes | None = None) -> Axes:
        """Draw each arm's own quantiles. The effect is the distance between the two.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default they are new.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        labels = {arm: self._arm_label(arm) for arm in self.quantiles}
        return dose_plots.arm_quantiles(self.quantiles, self._outcome_name, labels, ax)

    def _main_plot(self) -> page.Plot:
        caption = "The wider intervals hold for all quantiles at once."
        return page.Plot("Quantile effects", caption, self.plot)

    def _extra_plots(self) -> list[page.Plot]:
        caption = "The outcome's quantiles if everyone were in each arm."
        return [page.Plot("Each arm's quantiles", caption, self.plot_quantiles)]

    def _headline(self) -> str:
        """The effect at the level nearest to the median, and the range over all the levels."""
        table = self.table()
        level = table.index[np.abs(table.index - 0.5).argmin()]
        which = "median" if np.isclose(level, 0.5) else f"{level:g} quantile"
        subject = f"effect of {self._question.treatment} on the {which} of {self._outcome_name}"
        text = words.sentence(subject, self[level])
        if len(table) == 1:
            return text
        first, last = (
            f"{words.figure(self[end].estimate, self[end].std_error)} at the {end:g} quantile"
            for end in table.index[[0, -1]]
        )
        return f"{text} It is {first}, and {last}."
