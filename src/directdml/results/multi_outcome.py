"""The result for several outcomes, and their lifts."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from directdml.analyses.lift import control_means_and_lifts
from directdml.errors import Caution, DataError, EstimationWarning, count, listing
from directdml.inference.estimate import Estimate
from directdml.inference.intervals import two_sided_p
from directdml.report import page, plots, scorecard, sections, words
from directdml.report.journal import Figure
from directdml.report.markup import TextTable
from directdml.results.result import Result
from directdml.results.result_set import ResultSet
from directdml.storage.contents import Section
from directdml.storage.sources import export

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WIDEST_LOG_ERROR = 10
"""A ratio whose logarithm is less precise than this gets the plain interval, which stays finite."""
ADJUSTED = "The p-values are adjusted for testing every outcome, by Romano and Wolf's step-down."


def _has_log_scale(lift: Any, std_error: Any) -> Any:
    return (lift > -1) & (std_error < WIDEST_LOG_ERROR * (1 + lift))


def _from_log_scale(lift: Any, end: Any) -> Any:
    """The end of an interval for log(1 + lift), given that of the plain interval for the lift."""
    return (1 + lift) * np.exp((end - lift) / (1 + lift)) - 1


class Lift(Estimate):
    """An effect relative to the control mean, whose inference is that of the ratio of the means."""

    def _working_scale(self) -> tuple[float, float]:
        return float(np.log1p(self.estimate)), self.std_error / (1 + self.estimate)

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        low, high = np.expm1(super().conf_int(level))
        return float(low), float(high)


class Lifts(ResultSet):
    """Effects relative to the control mean, labelled by outcome.

    A ratio of two means is skewed, so intervals and p-values come from its logarithm, as they do
    for a risk ratio. A lift then never reaches −100%.
    """

    def table(self, level: float = 0.95) -> pd.DataFrame:
        table = super().table(level)
        is_logged = _has_log_scale(table["estimate"], table["std_error"]).to_numpy()
        lift, error = (table.loc[is_logged, name] for name in ("estimate", "std_error"))
        for end in ("conf_low", "conf_high", "simultaneous_low", "simultaneous_high"):
            table.loc[is_logged, end] = _from_log_scale(lift, table.loc[is_logged, end])
        degrees = self._estimates.degrees_of_freedom[is_logged]
        table.loc[is_logged, "p_value"] = two_sided_p(np.log1p(lift), error / (1 + lift), degrees)
        return table

    def __getitem__(self, label: Hashable) -> Estimate:
        estimate = super().__getitem__(label)
        if not _has_log_scale(estimate.estimate, estimate.std_error):
            return estimate
        lift = Lift(estimate.estimate, estimate.std_error)
        vars(lift).update(vars(estimate))
        return lift

    def plot(self, ax: Axes | None = None) -> Axes:
        return scorecard.plot_lifts(self.table(), ax)


class MultiOutcomeResult(ResultSet):
    """One estimate for each outcome, with a band and p-values that allow for all of them.

    `estimate` returns it for a list of outcomes. It has every member of a `ResultSet`, and it
    prints as a scorecard. Its `balance` is under the weights of the outcome that most rows have.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, first, second = np.random.default_rng(0).normal(size=(3, 2000))
    >>> table = pd.DataFrame({"x": x, "new": [0, 1] * 1000})
    >>> table["spend"], table["minutes"] = 10 + table.new + x + first, 30 + x + second
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> result = dd.estimate(table, dd.ATE("new"), outcome=["spend", "minutes"], **linear)
    >>> round(result.lift["spend"].estimate, 1)
    0.1
    >>> (result.adjusted_p_values() < 0.01).to_dict()
    {'spend': True, 'minutes': False}
    """

    @property
    def fits(self) -> dict[Hashable, Result]:
        """Each outcome's own result, for its subgroups, sensitivity and the rest.

        Returns
        -------
        dict of Result
            By the outcome's label. That of a `Ratio` is "numerator/denominator".
        """
        return dict(self._members)

    @cached_property
    def _arm_tables(self) -> tuple[pd.DataFrame, pd.DataFrame] | tuple[None, None]:
        """The control means and the lifts, if there are arms."""
        if not self._has("lift") and self._live_fit is not None:
            # Each arm's mean takes a pass over the rows, so they wait until they are wanted.
            with self._workers():
                self._contents.parts.update(control_means_and_lifts(self._fit, self._method))
        if not self._has("lift"):
            return None, None
        return self._part("control_means"), self._lifts().table()

    def _complete(self) -> None:
        self._control_means()
        super()._complete()

    def _lifts(self, cautions: Sequence[Caution] = ()) -> Lifts:
        subject = f"{self._contents.wording.subject}, as a share of the control mean"
        return self._derived(self._numbers("lift"), subject=subject, kind=Lifts, cautions=cautions)

    @property
    def lift(self) -> ResultSet:
        """Each effect relative to the control mean, so that 0.1 is a rise of 10%.

        Returns
        -------
        ResultSet
            Labelled by outcome. Its intervals are found on the log scale of the two means' ratio.
            An estimand that compares no arms raises a `DataError`.
        """
        control_means, lifts = self._arm_tables
        if control_means is None or lifts is None:
            raise DataError(f"{self.estimand} has no control mean, so it has no lift.")
        unclear = lifts.index[~scorecard.has_clear_lift(control_means, lifts)]
        caution = EstimationWarning(
            f"The control mean of {listing(unclear)} is not clearly above zero, so a lift means "
            "little there. Report the effect itself.",
            code="lift-without-base",
        )
        return self._lifts([caution] if len(unclear) else [])

    def _control_means(self) -> dict[Any, Figure]:
        if (means := self._arm_tables[0]) is None:
            return {}
        figures = map(Figure, means["estimate"], self.table()["std_error"])
        return dict(zip(self, figures, strict=True))

    @property
    def _is_tested(self) -> bool:
        return self._question.null is not None

    def _rows(self) -> words.Cells:
        if not self._is_tested:
            return super()._rows()
        return scorecard.rows(self.table(), self.adjusted_p_values(), *self._arm_tables)

    def _own_facts(self) -> words.Facts:
        facts = [("Adjusted p", "step-down, over all the outcomes")] if self._is_tested else []
        events = [fit._outcome_name for fit in self._members.values() if fit._question.event]
        return facts + ([("Counted as 1", words.listed(events))] if events else [])

    def _sections(self) -> Sequence[Any]:
        if not self._is_tested:
            return []
        return [
            Section("Effects and their band", words.estimate_rows(self.table()), sections.BANDS)
        ]

    def _headline(self) -> str:
        if not self._is_tested or self.table()["p_value"].isna().all():
            return super()._headline()
        effects, findings = self.table()["estimate"][self.adjusted_p_values() < 0.05], []
        for side, labels in (
            ("above", effects.index[effects > 0]),
            ("below", effects.index[effects < 0]),
        ):
            names = [words.label_text(label) for label in labels]
            if names:
                which = words.joined(names) if len(names) <= 4 else count(len(names), "outcome")
                findings.append(f"{side} zero for {which}")
        verdict = ", and ".join(findings) or "different from zero for none of them"
        return (
            "At the 5% level, and allowing for the number of tests, the "
            f"{self._contents.wording.subject} is {verdict}."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each outcome's lift, with its confidence interval and the simultaneous band.

        If some outcome has no lift, each effect is drawn in its own standard errors instead.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        control_means, lifts = self._arm_tables
        if lifts is not None and scorecard.has_clear_lift(control_means, lifts).all():
            return scorecard.plot_lifts(lifts, ax)
        return scorecard.plot_in_standard_errors(self.table(), self._question.null, ax)

    def _main_plot(self) -> page.Plot:
        return page.Plot("Outcomes", sections.BANDS, self.plot, plots.height(self.table().index))

    def to_frame(self) -> pd.DataFrame:
        """Give the scorecard as one tidy row for each outcome.

        Returns
        -------
        pandas.DataFrame
            The columns of `ResultSet.to_frame`, the ``adjusted_p_value``, and where there are arms,
            the ``control_mean``, the ``lift``, ``lift_low`` and ``lift_high``. A lift is NaN where
            the control mean is not clearly above zero.
        """
        frame = super().to_frame().assign(outcome=list(self))
        frame["adjusted_p_value"] = self.adjusted_p_values().to_numpy()
        control_means, lifts = self._arm_tables
        if control_means is not None and lifts is not None:
            frame["control_mean"] = control_means["estimate"].to_numpy()
            ends = lifts[["estimate", "conf_low", "conf_high"]]
            clear = ends.where(scorecard.has_clear_lift(control_means, lifts), axis=0)
            frame[["lift", "lift_low", "lift_high"]] = clear.to_numpy()
        return frame

    def to_latex(self, path: str | Path | None = None) -> str:
        """Give the scorecard as a ``tabular`` that needs no LaTeX package.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            A file to write it to.

        Returns
        -------
        str
            The LaTeX. For a column for each outcome, give `fits` to `results_table`.
        """
        headings, *rows = self._rows()
        note = f"{words.sentence_case(self._contents.wording.subject)}."
        note += f" {ADJUSTED}" if self._is_tested else ""
        return export(TextTable(headings, [rows], note).to_latex("r"), path)
