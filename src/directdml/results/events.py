"""The result of a `Survival` study, and what it shares with that of a `CumulativeIncidence`."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from directdml.errors import DataError, DataWarning, listing
from directdml.inference.estimate import Estimate
from directdml.report import event_plots, page, plots, words
from directdml.report.record import Record
from directdml.results.result_set import ResultSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENDS = ("conf_low", "conf_high", "simultaneous_low", "simultaneous_high")


def _by_time(columns: Record) -> pd.DataFrame:
    return pd.DataFrame(columns).set_index("time")


class RiskRatios(ResultSet):
    """The ratios of two arms' risks of an event, by time."""

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the ratios against time, with pointwise and simultaneous intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        ax = super().plot(ax)
        ax.set(xlabel=plots.label(self._question["outcome"], 60), ylabel="Risk ratio (log scale)")
        return ax


class EventCurves(ResultSet):
    """The differences between two arms' curves for an event, by time."""

    _curve_axis: ClassVar[str]
    _curve: ClassVar[str]
    """What the curves show, with a place for the event."""
    _area: ClassVar[str]
    """What the area under a curve is."""

    @property
    def curves(self) -> dict[str, pd.DataFrame]:
        """The curves of the "treated" and of the "control" arm, at the reported times.

        Returns
        -------
        dict of str to pandas.DataFrame
            For each arm, a table like that of `table`, whose intervals end within [0, 1].
        """
        curves: dict[str, pd.DataFrame] = self._part("curves")
        return {
            arm: curve.assign(**{end: curve[end].clip(0, 1) for end in _ENDS})
            for arm, curve in curves.items()
        }

    @property
    def restricted_mean(self) -> Estimate:
        """The difference between the areas under the curves, up to the last time reported.

        Under survival curves that is the restricted mean survival time. Under cumulative
        incidence curves it is the mean time lost to the cause.

        Returns
        -------
        Estimate
            Treated less control, in the units of the follow-up time.
        """
        return self._part("restricted_mean")

    @property
    def at_risk(self) -> pd.DataFrame:
        """The people still followed, and free of every event, just before each reported time.

        Returns
        -------
        pandas.DataFrame
            Unweighted counts by time, in the columns "treated" and "control".
        """
        return _by_time(self._note("at_risk"))

    def risk_ratio(self) -> ResultSet:
        """Divide the treated arm's risk of the event, by each time, by the control arm's.

        For survival curves the risk is one less the survival. Confidence intervals and p-values
        are worked out on the log scale. Times by which an arm has had no event are left out.

        Returns
        -------
        ResultSet
            The ratios, labelled by time.

        Raises
        ------
        DataError
            If an arm has had no event by the last time.
        """
        if self._has("at_risk") and not self._has("log_risk_ratio"):
            raise DataError(
                f"An arm has no risk of {self._event} by {self._horizon}, so there is no risk "
                "ratio. Report the difference, or ask for later times."
            )
        ratios = self._numbers("log_risk_ratio")
        cautions = []
        if early := [time for time in self if time not in ratios.labels]:
            cause = f"An arm has no risk of {self._event} by the times {listing(early)}"
            cautions.append(DataWarning(f"{cause}, so they have no risk ratio.", code="no-ratio"))
        asked = self._question
        return self._derived(
            ratios,
            subject=f"ratio of the risks of {self._event} under {asked['treatment']} = "
            f"{asked['treated']} and {asked['control']}, by {asked['outcome']}",
            title="Risk ratios",
            log_scale=True,
            kind=RiskRatios,
            cautions=cautions,
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both arms' curves as steps, with pointwise bands and the numbers at risk.

        The steps run from time zero to the last time reported, however few the times are.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        names = {arm: self._arm_label(arm) for arm in ("treated", "control")}
        time = self._question["outcome"]
        what = self._curve_axis.format(self._event)
        if not self._has("steps"):
            # An older file holds the curves at the reported times only.
            ax = plots.along_axis(self.curves, what, False, None, ax, names)
            ax.set_xlabel(plots.label(time, 60))
            return ax
        steps = {arm: _by_time(curve) for arm, curve in self._note("steps").items()}
        at_risk = _by_time(self._note("at_risk_on_axis"))
        return event_plots.step_curves(steps, at_risk, names, time, what, ax)

    def plot_difference(self, ax: Axes | None = None) -> Axes:
        """Draw the differences at the reported times, with pointwise and simultaneous intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        what = f"Effect on the chance of {self._curve.format(self._event)}"
        ax = plots.along_axis({"": self.table()}, what, len(self) > 12, 0.0, ax)
        ax.set_xlabel(plots.label(self._question["outcome"], 60))
        return ax

    @property
    def _event(self) -> str:
        column, label = self._question["event_column"], self._question.get("event_label")
        return str(column) if label is None else f"{column} = {label}"

    @property
    def _horizon(self) -> str:
        return f"{self._question['outcome']} {words.label_text(list(self)[-1])}"

    def _own_facts(self) -> words.Facts:
        difference = words.brief(self.restricted_mean)
        return [("Restricted mean", f"difference up to {self._horizon}: {difference}")]

    def _headline(self) -> str:
        last = list(self)[-1]
        difference = self[last]
        treated, control = (
            words.figure(curve["estimate"].iloc[-1], difference.std_error)
            for curve in self.curves.values()
        )
        asked = self._question
        return (
            f"By {self._horizon}, the chance of {self._curve.format(self._event)} is {treated} "
            f"under {asked['treatment']} = {asked['treated']}, and {control} under "
            f"{asked['treatment']} = {asked['control']}. {words.sentence('difference', difference)}"
        )

    def _main_plot(self) -> page.Plot:
        caption = "Each curve is that of everyone, had they all been in that arm."
        if self._has("steps"):
            caption += " The bands are pointwise 95% confidence intervals."
        return page.Plot("Adjusted curves", caption, self.plot, event_plots.INCHES)

    def _extra_plots(self) -> list[page.Plot]:
        caption = "Treated less control. The wider intervals hold for all times at once."
        return [page.Plot("Differences", caption, self.plot_difference)]

    def _sections(self) -> list[Record]:
        subject = f"difference in {self._area} up to {self._horizon}"
        sections = [
            page.section("Restricted mean", text=words.sentence(subject, self.restricted_mean))
        ]
        for arm, curve in self.curves.items():
            title = f"Curve of the arm {self._arm_label(arm)}"
            sections.append(page.section(title, words.estimate_rows(curve.drop(columns="p_value"))))
        if self._has("at_risk"):
            header = ["Time", *map(self._arm_label, self.at_risk.columns)]
            sections.append(
                page.section("At risk", page.cells(self.at_risk, header, "{:,}".format))
            )
        return sections


class SurvivalResult(EventCurves, estimand="Survival"):
    """The differences in survival by time, which `estimate` returns for a `Survival`.

    Besides all that a `ResultSet` has, it has each arm's `curves`, the `restricted_mean`, the
    numbers `at_risk` and `risk_ratio`.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> years = np.r_[np.linspace(0.1, 10, 100), np.linspace(0.05, 5, 100)]
    >>> table = pd.DataFrame({"drug": np.repeat([1, 0], 100), "years": years, "died": 1})
    >>> result = dd.estimate(table, dd.Survival("drug", "died", at=2.02), outcome="years")
    >>> round(result.risk_ratio()[2.02].estimate, 2), result.at_risk.loc[2.02].tolist()
    (0.5, [80, 60])
    """

    _curve = "being free of {}"
    _curve_axis = "Survival (event: {})"
    _area = "restricted mean survival time"
