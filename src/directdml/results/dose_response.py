"""The result of a `DoseResponse`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar, TypedDict

from directdml.report import dose_plots, page, words
from directdml.results.result_set import ResultSet
from directdml.storage.notes import Note, union

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Histogram(TypedDict):
    edges: list[float]
    counts: list[float]


class DoseResponseResult(ResultSet, estimand="DoseResponse"):
    """The result of a `DoseResponse`: the mean outcome at each dose, labelled by the dose.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> dose, noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> table = pd.DataFrame({"dose": dose, "y": 2 * dose + noise})
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> curve = dd.estimate(table, dd.DoseResponse("dose", at=[0, 1]), outcome="y", **linear)
    >>> round(curve[1].estimate), curve.unsupported
    (2, [])
    """

    _notes: ClassVar[Mapping[str, Note]] = {
        "unsupported": Note(list[float], pool=union),
        "histogram": Note(_Histogram),
        "bounds": Note(tuple[float, float] | None),
    }

    @property
    def unsupported(self) -> list[float]:
        """The doses at which the curve is an extrapolation.

        Returns
        -------
        list of float
            Those that few rows are near, or that a quarter of the rows never approach.
        """
        return self._note("unsupported")

    @property
    def histogram(self) -> dict[str, list[float]]:
        """The distribution of the doses around those that were asked for.

        Returns
        -------
        dict
            The "edges" of the bars, and their weighted "counts".
        """
        return self._note("histogram")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the curve with its confidence bands, over the distribution of the doses.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default they are new.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. Crosses mark the doses that are `unsupported`.
        """
        table = self.table()
        if self._has("bounds") and (bounds := self._note("bounds")) is not None:
            ends = ["conf_low", "conf_high", "simultaneous_low", "simultaneous_high"]
            table[ends] = table[ends].clip(*bounds)
        return dose_plots.dose_response(
            table, self._outcome_name, self.histogram, self.unsupported, ax
        )

    def _main_plot(self) -> page.Plot:
        caption = "The wider band holds for all doses at once. The bars show where the doses lie."
        return page.Plot("Dose-response curve", caption, self.plot, 3.8)

    def _headline(self) -> str:
        """The curve at the two ends of the doses that the data support."""
        doses = [dose for dose in self if dose not in self.unsupported] or list(self)
        treatment, first, last = self._question.treatment, doses[0], doses[-1]
        text = (
            f"If everyone's {treatment} were {first:g}, the mean of {self._outcome_name} would be "
            f"{words.brief(self[first])}"
        )
        if len(doses) == 1:
            return f"{text}."
        return f"{text}. At {last:g} it would be {words.brief(self[last])}."
