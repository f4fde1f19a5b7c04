"""What `estimate` returns for one number."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from directdml.analyses.rowwise import fitted_values, influence_values
from directdml.analyses.unadjusted import has_closed_form, unadjusted_numbers
from directdml.diagnostics.weights import StageWeights
from directdml.errors import ConvergenceError, DataError, EstimationWarning, issue
from directdml.estimation.fit import Fit
from directdml.inference.estimate import (
    Estimate,
    estimate_from,
    estimate_of,
    fieller_interval,
)
from directdml.report import markup, page, plots, sections, summary, words
from directdml.report.record import (
    Numbers,
    Record,
    load_estimate,
    load_estimates,
    plain,
    store_estimate,
    stored_numbers,
    table,
)
from directdml.results.analysed import HasAnalyses
from directdml.results.stored import export
from directdml.spelling import call
from directdml.study.estimand import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _columns(answer: Estimate) -> dict[str, float]:
    low, high = answer.conf_int()
    estimates = {
        "estimate": answer.estimate,
        "std_error": answer.std_error,
        "p_value": answer.p_value,
    }
    return estimates | {"conf_low": low, "conf_high": high}


class Result(Estimate, HasAnalyses):
    """A debiased estimate with its diagnostics.

    A result loaded from JSON has every summary, and nothing that needs the rows.

    Attributes
    ----------
    estimate : float
        The estimate.
    std_error : float
        Its standard error. It is NaN for the plug-in method, which has none.
    sampling_error : float
        The standard error before any variance is added for remaining bias.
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
        record: Record,
        fit: Fit | None = None,
        answer: Answer | None = None,
        weights: list[StageWeights] | None = None,
    ) -> None:
        HasAnalyses.__init__(self, record, fit, answer, weights)
        influence = None if answer is None else answer.numbers
        Estimate.__init__(self, influence=influence, **stored_numbers(self._record))
        if "conf_int" not in self._record:
            self._record |= store_estimate(self)
        if fit is not None and not has_closed_form(fit):
            self._store_unadjusted()  # The summary shows it, and printing never fits anything.

    @staticmethod
    def _kind() -> str:
        return "Result"

    @classmethod
    def _store_numbers(cls, numbers: Numbers) -> Record:
        head = {"kind": "Result", "result_class": cls.__name__}
        names = ("estimate", "std_error", "sampling_error", "degrees_of_freedom")
        return head | plain({name: getattr(numbers, name)[0] for name in names})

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
        return table(self._record["rounds"], "round")

    @property
    def fraction_missing(self) -> float:
        """For a result from `pool`, the share of the information that the missing values hold.

        Returns
        -------
        float
            Between 0 and 1. A result that was not pooled raises a `DataError`.
        """
        return float(self._fraction_missing().item())

    def _store_unadjusted(self) -> Record:
        if "unadjusted" not in self._record and self._live_fit is not None:
            try:
                with self._workers():
                    stored = store_estimate(estimate_from(unadjusted_numbers(self._fit)))
            except DataError as error:
                stored = store_estimate(Estimate(np.nan, np.nan)) | {"failure": str(error)}
            self._record["unadjusted"] = stored
        return self._record.get("unadjusted") or {}

    @cached_property
    def unadjusted(self) -> Estimate:
        """The same estimand with no covariates, such as the plain difference in means.

        Returns
        -------
        Estimate
            If the estimand has no value without covariates, it is NaN, and a warning says why.
        """
        stored = self._store_unadjusted()
        if "failure" in stored:
            issue(
                [
                    EstimationWarning(
                        f"There is no unadjusted estimate. {stored['failure']}",
                        code="no-unadjusted-estimate",
                    )
                ]
            )
        return load_estimate(stored)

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
        if self._record["quotient"] is None:
            raise DataError(
                f"{self.estimand} is not a ratio of two effects. Use {call('conf_int')}."
            )
        return fieller_interval(load_estimates(self._record["quotient"]), level)

    def _method_row(self, method: str) -> Record:
        try:
            answer = estimate_of(self._fit.answer(method).numbers)
        except ConvergenceError as error:
            self.warnings.extend(
                issue(
                    [EstimationWarning(f"{method} has no estimate. {error}", code="method-failed")]
                )
            )
            answer = Estimate(np.nan, np.nan)
        return {"method": method, **_columns(answer)}

    def compare(self) -> pd.DataFrame:
        """Compare the one-step, TMLE, weighting and plug-in estimates from this one fit.

        Returns
        -------
        pandas.DataFrame
            One row for each method that the estimand has, with its standard error, p-value and
            95% confidence interval.
        """
        self._store_methods()
        untold = self._record.get("method_cautions", [])
        self.warnings.extend(
            issue(
                EstimationWarning(text, code="method-caution")
                for text in untold
                if text not in self.warnings
            )
        )
        return table(self._record["methods"], "method")

    def _store_methods(self) -> None:
        """A caution about another method stays with the comparison, until that is asked for."""
        if "methods" in self._record:
            return
        told = len(self._fit.cautions)
        with self._workers():
            rows = [self._method_row(method) for method in self._fit.query.methods]
        self._record["methods"] = plain(rows)
        if untold := self._fit.cautions[told:]:
            self._record["method_cautions"] = list(dict.fromkeys(map(str, untold)))

    def _complete_record(self) -> None:
        super()._complete_record()
        if self._live_fit is None:
            return
        self._store_methods()
        self._store_unadjusted()
        self._store_sensitivity()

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
            "outcome": self._question["outcome"],
            "treatment": self._question["treatment"],
        }
        return pd.DataFrame([{**row, "method": self._method, **_columns(self), "n": self.n}])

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
        note = f"{words.sentence_case(self._record['wording']['subject'])}."
        lines = markup.of_estimates("Estimand", [[(self.estimand, self, self.n)]], note)
        return export(lines.to_latex("r"), path)

    def _beside_unadjusted(self) -> pd.DataFrame:
        unadjusted = load_estimate(self._store_unadjusted())
        if not self.covariates or np.isnan(unadjusted.estimate):
            return pd.DataFrame([_columns(self)], ["Estimate"])
        return pd.DataFrame([_columns(self), _columns(unadjusted)], ["Adjusted", "Unadjusted"])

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
        return plots.intervals(estimates, self._effect_axis, ax, self._question["null"])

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
        return plots.intervals(methods, self._effect_axis, ax, self._question["null"])

    def _headline(self) -> str:
        return words.sentence(self._record["wording"]["subject"], self)

    def _main_plot(self) -> page.Plot:
        caption = "The estimate with its confidence interval."
        if len(self._beside_unadjusted()) > 1:
            caption += " The unadjusted one leaves out the covariates."
        return page.Plot("Estimate", caption, self.plot, 1.9)

    def _leading_facts(self) -> words.Facts:
        facts = summary.answer_facts(self, tested=self._question["null"] is not None)
        if self._record["quotient"] is not None:
            facts.append(("Robust interval", words.span(*self.robust_conf_int(), self.std_error)))
        unadjusted = self._store_unadjusted()
        if "failure" in unadjusted:
            facts.append(("Unadjusted", f"none. {unadjusted['failure']}"))
        elif unadjusted.get("estimate") is not None:
            facts.append(("Unadjusted", words.brief(load_estimate(unadjusted))))
        return facts

    def _answer_sections(self) -> list[Record]:
        analyses, tested = self._record.get("omitted_confounders", []), self._question["null"]
        confounders = sections.omitted_confounders(analyses, self, tested is not None)
        return [*super()._answer_sections(), *confounders]

    def _diagnostic_sections(self) -> list[Record]:
        methods = table(self._record.get("methods", []), "method")
        compared = sections.estimators(methods, self._effect_axis, self._question["null"])
        compared["cautions"] = self._record.get("method_cautions", [])
        return [*super()._diagnostic_sections(), compared]
