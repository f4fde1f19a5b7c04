"""The result of a `Survival` study, and what it shares with that of a `CumulativeIncidence`."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from directdml.errors import DataError, DataWarning, listing
from directdml.inference.estimate import Estimate
from directdml.report import event_plots, page, plots, words
from directdml.results.medians import Medians
from directdml.results.result_set import ResultSet
from directdml.storage.contents import Section
from directdml.storage.notes import COUNTS_BY_TIME, STEP_CURVES
from directdml.storage.values import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENDS = ("conf_low", "conf_high", "simultaneous_low", "simultaneous_high")


def _by_time(columns: Record) -> pd.DataFrame:
    return pd.DataFrame(columns).set_index("time")


def _as_chances(curves: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """An older file does not record that its intervals end within [0, 1]."""
    return {
        arm: curve.assign(**{end: curve[end].clip(0, 1) for end in _ENDS})
        for arm, curve in curves.items()
    }


class RestrictedMeans(ResultSet):
    """The areas under the curves of the "treated" and of the "control" arm."""

    @property
    def _effect_axis(self) -> str:
        return f"Restricted mean ({self._question.outcome})"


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
        ax.set(xlabel=plots.label(self._question.outcome, 60), ylabel="Risk ratio (log scale)")
        return ax


class EventCurves(ResultSet):
    """The differences between two arms' curves for an event, by time."""

    _notes: ClassVar = {
        "steps": STEP_CURVES,
        "at_risk": COUNTS_BY_TIME,
        "at_risk_on_axis": COUNTS_BY_TIME,
    }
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
        return _as_chances(self._part("curves"))

    @property
    def unadjusted_curves(self) -> dict[str, pd.DataFrame]:
        """Each arm's own curve: Kaplan and Meier's, or with competing risks Aalen and Johansen's.

        They use any sampling weights, clusters and strata, but no covariates.

        Returns
        -------
        dict of str to pandas.DataFrame
            Tables like those of `curves`, at the same times.
        """
        return _as_chances(self._part("unadjusted_curves"))

    @property
    def restricted_means(self) -> ResultSet:
        """The area under each arm's curve, up to the last time reported.

        Returns
        -------
        ResultSet
            The two areas whose difference is `restricted_mean`, labelled "treated" and "control".
        """
        subject = f"{self._area} in each arm, up to {self._horizon}"
        return self._derived(
            self._numbers("restricted_means"), subject=subject, null=None, kind=RestrictedMeans
        )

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
            subject=f"ratio of the risks of {self._event} under {asked.treatment} = "
            f"{asked.treated} and {asked.control}, by {asked.outcome}",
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
        time = self._question.outcome
        what = self._curve_axis.format(self._event)
        if not self._has("steps"):
            # An older file holds the curves at the reported times only.
            ax = plots.along_axis(self.curves, what, False, None, ax, names)
            ax.set_xlabel(plots.label(time, 60))
            return ax
        # The stored steps go on past the last time reported, for the sake of the medians.
        steps = {arm: _by_time(curve) for arm, curve in self._note("steps").items()}
        steps = {arm: curve[curve.index <= max(self.table().index)] for arm, curve in steps.items()}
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
        ax.set_xlabel(plots.label(self._question.outcome, 60))
        return ax

    @property
    def _event(self) -> str:
        column, label = (
            self._question.details["event_column"],
            self._question.details.get("event_label"),
        )
        return str(column) if label is None else f"{column} = {label}"

    @property
    def _horizon(self) -> str:
        return f"{self._question.outcome} {words.label_text(list(self)[-1])}"

    def _own_facts(self) -> words.Facts:
        difference = words.brief(self.restricted_mean)
        facts = [("Restricted mean", f"difference up to {self._horizon}: {difference}")]
        if self._has("restricted_means"):
            means = self.restricted_means
            facts += [(f"Restricted mean, {arm}", words.brief(means[arm])) for arm in means]
        return facts + self._median_facts() + self._unadjusted_facts()

    def _median_facts(self) -> words.Facts:
        return []

    @property
    def _is_adjusted(self) -> bool:
        """Whether there are unadjusted curves that differ from the others."""
        if not self._has("unadjusted_curves"):
            return False
        pairs = zip(self.curves.values(), self.unadjusted_curves.values(), strict=True)
        return not all(one["estimate"].equals(other["estimate"]) for one, other in pairs)

    def _unadjusted_facts(self) -> words.Facts:
        if not self._is_adjusted:
            return []
        last = {arm: curve.iloc[-1] for arm, curve in self.unadjusted_curves.items()}
        chances = [
            f"{words.figure(row['estimate'], row['std_error'])} ({arm})"
            for arm, row in last.items()
        ]
        return [("Unadjusted curves", f"{words.joined(chances)} at {self._horizon}")]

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
            f"under {asked.treatment} = {asked.treated}, and {control} under "
            f"{asked.treatment} = {asked.control}. {words.sentence('difference', difference)}"
        )

    def _main_plot(self) -> page.Plot:
        caption = "Each curve is that of everyone, had they all been in that arm."
        if self._has("steps"):
            caption += " The bands are pointwise 95% confidence intervals."
        return page.Plot("Adjusted curves", caption, self.plot, event_plots.INCHES)

    def _extra_plots(self) -> list[page.Plot]:
        caption = "Treated less control. The wider intervals hold for all times at once."
        return [page.Plot("Differences", caption, self.plot_difference)]

    def _sections(self) -> list[Section]:
        subject = f"difference in {self._area} up to {self._horizon}"
        by_arm = self.restricted_means._rows() if self._has("restricted_means") else []
        sections = [
            Section("Restricted mean", by_arm, words.sentence(subject, self.restricted_mean))
        ]
        curves = {"Curve": self.curves}
        if self._is_adjusted:
            curves["Unadjusted curve"] = self.unadjusted_curves
        for kind, of_arms in curves.items():
            for arm, curve in of_arms.items():
                title = f"{kind} of the arm {self._arm_label(arm)}"
                sections.append(Section(title, words.estimate_rows(curve.drop(columns="p_value"))))
        if self._has("at_risk"):
            header = ["Time", *map(self._arm_label, self.at_risk.columns)]
            sections.append(Section("At risk", page.cells(self.at_risk, header, "{:,}".format)))
        return sections


class SurvivalResult(EventCurves, estimand="Survival"):
    """The differences in survival by time, which `estimate` returns for a `Survival`.

    Besides all that a `ResultSet` has, it has each arm's `curves`, `unadjusted_curves`, `medians`
    and `restricted_means`; their difference, `restricted_mean`; `at_risk`; and `risk_ratio`.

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

    @property
    def medians(self) -> ResultSet:
        """The time at which each arm's curve reaches one half, whatever times were reported.

        The confidence interval inverts the curve's pointwise one (Brookmeyer and Crowley, 1982).
        After the last time reported, the covariates are taken to act as they did just before it.

        Returns
        -------
        ResultSet
            The medians, labelled "treated" and "control". A median or a limit that the curve does
            not reach is NaN, and prints as "not reached".
        """
        return self._derived(
            self._numbers("medians"),
            subject=f"median time free of {self._event} in each arm, in {self._question.outcome}",
            null=None,
            notes={"steps": self._note("steps")},
            kind=Medians,
        )

    def _median_facts(self) -> words.Facts:
        if not self._has("medians"):
            return []
        medians = self.medians
        return [(f"Median, {arm}", repr(medians[arm])) for arm in medians]

    def _sections(self) -> list[Section]:
        sections = super()._sections()
        if self._has("medians"):
            sections.insert(1, Section("Median survival time", self.medians._rows()))
        return sections
