"""The result of projecting an effect on some covariates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from directdml.report import page, plots, sections
from directdml.results.result_set import ResultSet
from directdml.results.stored import NoSuchMemberError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ProjectionResult(ResultSet, estimand="projection"):
    """The coefficients of the best linear approximation to an effect, labelled by term.

    `Result.projection` returns it. It has every member of a `ResultSet`.

    References
    ----------
    Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment
    effects and other causal functions. The Econometrics Journal 24.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"x": rng.normal(size=2000), "d": rng.integers(0, 2, 2000)})
    >>> table["y"] = table.d * (1 + 2 * table.x) + 0.3 * rng.normal(size=2000)
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz="linear", regressor="linear")
    >>> result.projection("x").table().estimate.round(1).to_dict()
    {'Intercept': 1.0, 'x': 2.0}
    """

    @property
    def curve(self) -> pd.DataFrame:
        """The projected effect along the one numeric column that it depends on.

        Returns
        -------
        pandas.DataFrame
            A row for each of some quantiles of the column, with a simultaneous confidence band.
            For `MultiArm` the index gives the arm first.
        """
        if not self._has("curve"):
            raise NoSuchMemberError("Only a projection on one numeric column has a curve.")
        return self._part("curve")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the `curve` if there is one, and otherwise the coefficients.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        null = self._question.null
        what = f"{'mean of' if null is None else 'effect on'} {self._outcome_name}"
        if self._draws_curve:
            curves = {"": self.curve}
            if self.curve.index.nlevels > 1:
                by_arm = self.curve.groupby(level=0, sort=False)
                curves = {str(arm): curve.droplevel(0) for arm, curve in by_arm}
            ax = plots.along_axis(curves, f"Projected {what}", True, null, ax)
            ax.set_xlabel(plots.label(self.curve.index.names[-1], 60))
            return ax
        return plots.intervals(self.table(), f"Coefficient of the {what}", ax)

    @property
    def _draws_curve(self) -> bool:
        return self._has("curve") and self.curve.index.get_level_values(-1).nunique() > 2

    def _main_plot(self) -> page.Plot:
        if self._draws_curve:
            return page.Plot("Projected effect", sections.BANDS, self.plot, 3.6)
        return super()._main_plot()
