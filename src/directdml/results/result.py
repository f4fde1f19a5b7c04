"""What `estimate` returns for one number."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from directdml.analyses.rowwise import fitted_values, influence_values
from directdml.analyses.sensitivity import Sensitivity
from directdml.analyses.unadjusted import has_closed_form, unadjusted_numbers
from directdml.diagnostics.weights import StageWeights
from directdml.errors import CautionText, ConvergenceError, DataError, EstimationWarning, issue
from directdml.estimation.fit import Fit
from directdml.inference.estimate import Estimate, estimate_of, fieller_interval
from directdml.inference.imputations import summarised
from directdml.inference.pooled_estimate import as_numbers, member
from directdml.report import markup, page, plots, sections, summary, words
from directdml.results.analysed import HasAnalyses
from directdml.results.stored import StoredResult
from directdml.spelling import call
from directdml.storage.contents import Comparison, Contents, Kind, Section, Unadjusted
from directdml.storage.pooling import columns_of
from directdml.storage.sources import export
from directdml.study.estimand import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Result(Estimate, HasAnalyses[Estimate, Sensitivity]):
    """A debiased estimate with its diagnostics.

    A result loaded from JSON has every summary, and nothing that needs the rows.

    Attributes
    ----------
    estimate : float
        The estimate.
    std_error : float
        Its standard error. It is NaN for the plug-in method, which has none.
    sampling_error : float
        The standard error from sampling and the splits alone; `variance_components` has the rest.
    degrees_of_freedom : float
        Of the confidence interval's t distribution. It is infinite where the normal law serves.
    estimand : str
        The name of the estimand, such as "ATE".
    n : int
        The number of rows that took part.
    warnings : list of str
        The text of every caution.
    settings : dict
        The options of `estimate`, as they were applied.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> d = x + 2 * rng.normal(size=2000) > 0
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + 2 * x + rng.normal(size=2000)})
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz="linear", regressor="linear")
    >>> round(result.estimate), round(result.unadjusted.estimate)
    (2, 3)
    """

    def __init__(
        self,
        contents: Contents,
        fit: Fit | None = None,
        answer: Answer | None = None,
        weights: list[StageWeights] | None = None,
        *,
        imputed: Sequence[StoredResult] = (),
    ) -> None:
        HasAnalyses.__init__(self, contents, fit, answer, weights, imputed=imputed)
        vars(self).update(vars(member(contents.numbers)))
        if fit is not None and not has_closed_form(fit):
            self._find_unadjusted()  # The summary shows it, and printing never fits anything.

    @staticmethod
    def _kind() -> Kind:
        return "Result"

    @property
    def alpha(self) -> pd.Series:
        """The Riesz representer at each row.

        Returns
        -------
        pandas.Series
            On the input's index, averaged over the repeats. A row that was left out has NaN.
        """
        with self._workers():
            return self._main_weights.alpha()

    @property
    def influence(self) -> pd.Series:
        """Each row's influence value, before any sampling weights.

        Returns
        -------
        pandas.Series
            On the input's index, averaged over the repeats.
        """
        with self._workers():
            return influence_values(self._fit, self._main_weights, self._method)

    @property
    def fitted(self) -> pd.Series:
        """The held-out outcome regression γ at each row. For TMLE it is the updated γ.

        Returns
        -------
        pandas.Series
            On the input's index, averaged over the repeats.
        """
        with self._workers():
            return fitted_values(self._fit, self._main_weights, self._method)

    @property
    def rounds(self) -> pd.DataFrame:
        """The held-out risks in each round of Neyman targeting, if ``weighting`` was given.

        Returns
        -------
        pandas.DataFrame
            Round 0 is the two-step fit, and each iteration follows.
        """
        return self._contents.fit.rounds.copy()

    @property
    def fraction_missing(self) -> float:
        """For a result from `pool`, the share of the variance that the imputations add.

        Returns
        -------
        float
            Between 0 and 1. A result that was not pooled raises a `DataError`.
        """
        return float(self._fraction_missing().item())

    def _find_unadjusted(self) -> Unadjusted:
        if self._contents.unadjusted is not None:
            return self._contents.unadjusted
        unknown = as_numbers(Estimate(np.nan, np.nan))
        if self._live_fit is None:
            return Unadjusted(unknown)
        try:
            with self._workers():
                unadjusted = Unadjusted(summarised(unadjusted_numbers(self._fit)))
        except DataError as error:
            unadjusted = Unadjusted(unknown, failure=str(error))
        self._contents.unadjusted = unadjusted
        return unadjusted

    @cached_property
    def unadjusted(self) -> Estimate:
        """The same estimand with no covariates, such as the plain difference in means.

        Returns
        -------
        Estimate
            If the estimand has no value without covariates, it is NaN, and a warning says why.
        """
        unadjusted = self._find_unadjusted()
        if unadjusted.failure:
            message = f"There is no unadjusted estimate. {unadjusted.failure}"
            issue([EstimationWarning(message, code="no-unadjusted-estimate")])
        return member(unadjusted.numbers)

    def robust_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give a confidence interval for a ratio, such as the LATE, however weak its denominator.

        It holds the values θ at which numerator − θ·denominator is not significant.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        tuple of float
            The two ends. They are infinite when the denominator itself is not significant.

        References
        ----------
        Anderson and Rubin (1949), "Estimation of the parameters of a single equation in a complete
        system of stochastic equations". Fieller (1954), "Some problems in interval estimation".
        """
        if self._contents.quotient is None:
            raise DataError(
                f"{self.estimand} is not a ratio of two effects. Use {call('conf_int')}."
            )
        return fieller_interval(summarised(self._contents.quotient), level)

    def _method_row(self, method: str) -> dict[str, float]:
        try:
            answer = estimate_of(self._fit.answer(method).numbers)
        except ConvergenceError as error:
            caution = EstimationWarning(f"{method} has no estimate. {error}", code="method-failed")
            self.warnings.extend(issue([caution]))
            answer = Estimate(np.nan, np.nan)
        return columns_of(answer)

    def compare(self) -> pd.DataFrame:
        """Compare the one-step, TMLE, weighting and plug-in estimates from this one fit.

        Returns
        -------
        pandas.DataFrame
            One row for each method that the estimand has, with its standard error, p-value and
            95% confidence interval.
        """
        comparison = self._find_comparison()
        self.warnings.extend(
            issue(
                EstimationWarning(text, code=getattr(text, "code", "") or "method-caution")
                for text in comparison.cautions
                if text not in self.warnings
            )
        )
        return comparison.table.copy()

    def _find_comparison(self) -> Comparison:
        """A caution about another method stays with the comparison, until that is asked for."""
        if self._contents.comparison is None:
            told = len(self._fit.cautions)
            with self._workers():
                rows = {method: self._method_row(method) for method in self._fit.query.methods}
            table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
            untold = [CautionText(str(each), each.code) for each in self._fit.cautions[told:]]
            self._contents.comparison = Comparison(table, list(dict.fromkeys(untold)))
        return self._contents.comparison

    def _add_default_analyses(self) -> None:
        """A report or a stored result has a sensitivity analysis, even if none was asked for."""
        if self._live_fit is None:
            return
        title, analyses = "Omitted confounders", self._contents.analyses
        if title in analyses or any(isinstance(each, Sensitivity) for each in analyses.values()):
            return
        try:
            self.sensitivity()
        except ConvergenceError as error:
            self._remember(title, Section(title, text=str(error)))
        except DataError:  # This estimand has no such bound.
            pass

    def _complete(self) -> None:
        super()._complete()
        if self._live_fit is not None:
            self._find_comparison()
            self._find_unadjusted()

    def __repr__(self) -> str:
        return str.__str__(self.summary())

    def to_frame(self) -> pd.DataFrame:
        """Give one tidy row, ready to concatenate with other results.

        Returns
        -------
        pandas.DataFrame
            The estimand, outcome, treatment and method, the estimate with its standard error,
            p-value and 95% confidence interval, and the number of rows.
        """
        row = {
            "estimand": self.estimand,
            "outcome": self._question.outcome,
            "treatment": self._question.treatment,
        }
        return pd.DataFrame([{**row, "method": self._method, **columns_of(self), "n": self.n}])

    def to_latex(self, path: str | Path | None = None) -> str:
        """Give the estimate as a ``tabular`` that needs no LaTeX package.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            A file to write it to.

        Returns
        -------
        str
            The LaTeX. To put several results side by side, use `results_table`.
        """
        note = f"{words.sentence_case(self._contents.wording.subject)}."
        lines = markup.of_estimates("Estimand", [[(self.estimand, self, self.n)]], note)
        return export(lines.to_latex("r"), path)

    def _beside_unadjusted(self) -> pd.DataFrame:
        unadjusted = member(self._find_unadjusted().numbers)
        if not self.covariates or np.isnan(unadjusted.estimate):
            return pd.DataFrame([columns_of(self)], ["Estimate"])
        return pd.DataFrame([columns_of(self), columns_of(unadjusted)], ["Adjusted", "Unadjusted"])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the estimate and its confidence interval, beside the unadjusted estimate.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        estimates = self._beside_unadjusted()
        return plots.intervals(estimates, self._effect_axis, ax, self._question.null)

    def plot_methods(self, ax: Axes | None = None) -> Axes:
        """Draw the estimates of `compare`, with their confidence intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        methods = self.compare().rename_axis(None)
        return plots.intervals(methods, self._effect_axis, ax, self._question.null)

    def _headline(self) -> str:
        return words.sentence(self._contents.wording.subject, self)

    def _main_plot(self) -> page.Plot:
        caption = "The estimate with its confidence interval."
        if len(self._beside_unadjusted()) > 1:
            caption += " The unadjusted one leaves out the covariates."
        return page.Plot("Estimate", caption, self.plot, 1.9)

    def _leading_facts(self) -> words.Facts:
        facts = summary.answer_facts(self, tested=self._question.null is not None)
        if self._contents.quotient is not None:
            facts.append(("Robust interval", words.span(*self.robust_conf_int(), self.std_error)))
        unadjusted = self._find_unadjusted()
        if unadjusted.failure:
            facts.append(("Unadjusted", f"none. {unadjusted.failure}"))
        elif not np.isnan(unadjusted.numbers.estimate[0]):
            facts.append(("Unadjusted", words.brief(member(unadjusted.numbers))))
        return facts

    def _sensitivity_sections(self, analyses: Mapping[str, Sensitivity]) -> list[Section]:
        is_tested = self._question.null is not None
        return sections.omitted_confounders(list(analyses.values()), self, is_tested)

    def _diagnostic_sections(self) -> list[Section]:
        comparison = self._find_comparison()
        compared = sections.estimators(comparison.table, self._effect_axis, self._question.null)
        return [*super()._diagnostic_sections(), replace(compared, cautions=comparison.cautions)]
