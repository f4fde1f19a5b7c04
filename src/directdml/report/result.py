"""What `estimate` returns."""

from __future__ import annotations

import json
from copy import deepcopy
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.problem import Array, Problem
from directdml.core.runtime import workers
from directdml.diagnostics.balance import Groups
from directdml.diagnostics.sensitivity import Sensitivity, analyse
from directdml.errors import ConvergenceError, DataError, EstimationWarning, issue
from directdml.estimation.fit import Average, Fit
from directdml.estimation.scores import METHODS, Scorer, Split
from directdml.estimation.subgroups import by_group
from directdml.report import derived, words
from directdml.report.derived import Draws, Estimate, check_level
from directdml.report.record import FORMAT_VERSION, plain, read_record, table
from directdml.report.rowwise import HasRows, Rowwise
from directdml.tables.writing import write_atomically


def _influence(splits: list[Split], problem: Problem) -> Array:
    values = np.mean([split.influence(split.scorer(problem)) for split in splits], axis=0)
    return values / np.where(problem.mass > 0, problem.mass, 1.0)


def _fitted(scorer: Scorer, problem: Problem) -> Array:
    return np.where(problem.observed, scorer(problem).gamma[0], np.nan)


class Result(Estimate, HasRows):
    """A debiased estimate with its diagnostics.

    A result loaded from JSON has every summary, and nothing that needs the rows.

    Attributes
    ----------
    estimate, std_error, p_value
        The standard error is NaN for the plug-in method, which has none.
    estimand, n, warnings, settings
        The estimand's name, the rows used, the cautions, and the options as they were applied.
    """

    def __init__(
        self, record: dict[str, Any], fit: Fit | None = None, rowwise: Rowwise | None = None
    ) -> None:
        error = record["std_error"]
        super().__init__(record["estimate"], np.nan if error is None else error)
        self._record, self._live_fit, self._live_rows = record, fit, rowwise
        self.estimand: str = record["estimand"]
        self.n: int = record["n"]
        self.warnings: list[str] = record["warnings"]
        self.settings: dict[str, Any] = record["settings"]

    @property
    def _fit(self) -> Fit:
        if self._live_fit is None:
            raise DataError(
                "This result was loaded from JSON, which holds no rows. Refit for this."
            )
        return self._live_fit

    @property
    def _rowwise(self) -> Rowwise:
        assert self._fit and self._live_rows
        return self._live_rows

    def _draws(self) -> Draws:
        return Draws.of(self._fit, self._fit.splits(self.settings["method"]))

    @property
    def influence(self) -> Any:
        """Each input row's influence value, averaged over repeats and before sampling weights."""
        splits = self._fit.splits(self.settings["method"])
        return self._rowwise.series("influence", partial(_influence, splits))

    @property
    def fitted(self) -> Any:
        """The held-out γ at each input row, averaged over repeats. For TMLE it is the updated γ."""
        scorer = Average([split.scorer for split in self._fit.splits(self.settings["method"])])
        return self._rowwise.series("fitted", partial(_fitted, scorer))

    @property
    def learners(self) -> pd.DataFrame:
        """The held-out loss and share of each candidate that "auto" or a stack considered."""
        return table(self._record["learners"], "nuisance", "candidate")

    @property
    def rounds(self) -> pd.DataFrame:
        """With `weighting`, the held-out risks of the two-step fit (round 0) and each iteration."""
        return table(self._record["rounds"], "round")

    @property
    def effective_sample_size(self) -> pd.Series:
        sizes = pd.Series(self._record["effective_sample_size"], name="effective_sample_size")
        return sizes.rename_axis("arm")

    def balance(self) -> pd.DataFrame:
        if "balance" not in self._record:
            self._record["balance"] = plain(super().balance())
        rows = self._record["balance"]
        return table(rows, "covariate") if rows else pd.DataFrame(columns=_BALANCE, dtype=float)

    @cached_property
    def _brief_balance(self) -> pd.DataFrame:
        return self.balance() if "balance" in self._record else self._rowwise.balance(shapes=False)

    def _method_row(self, method: str) -> dict[str, Any]:
        try:
            answer = Estimate(*self._fit.answer(method))
        except ConvergenceError as error:
            self.warnings.extend(issue([EstimationWarning(f"{method} has no estimate. {error}")]))
            answer = Estimate(np.nan, np.nan)
        return {"method": method, **_columns(answer)}

    def compare(self) -> pd.DataFrame:
        """The one-step, TMLE, weighting and plug-in estimates, from this one fit."""
        if "methods" not in self._record:
            self._record["methods"] = plain([self._method_row(method) for method in METHODS])
        return table(self._record["methods"], "method")

    def by(self, column: Any, *, bins: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The estimand within each group of a column, with pointwise and simultaneous intervals.

        A number with over 20 values is cut at its quartiles; `bins` gives another count, or edges.
        """
        groups, cautions = by_group(
            self._fit, self.settings["method"], column, bins, check_level(level)
        )
        issue(cautions)
        return groups

    def means(self) -> dict[str, Estimate]:
        """For a contrast, the "treated" and "control" means in the estimand's population."""
        arms = Groups.of(self._fit.study.rows.pilot).arms
        if arms is None:
            raise DataError(f"{self.estimand} is not a contrast between two arms.")
        each = (derived.arm_mean(self._fit, self.settings["method"], arm) for arm in arms)
        return dict(zip(("treated", "control"), each, strict=True))

    def risk_ratio(self) -> Estimate:
        """The treated mean over the control mean."""
        return derived.risk_ratio(**self.means())

    def odds_ratio(self) -> Estimate:
        """The marginal odds ratio of a binary outcome."""
        return derived.odds_ratio(**self.means())

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        *,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
        benchmark: Any = None,
    ) -> Sensitivity:
        """Bounds under an omitted confounder of the given strength; see `Sensitivity`.

        `benchmark` is a covariate or a list of them, each refitted without. A tuple is left out
        as one group.
        """
        method = "tmle" if self.settings["method"] == "tmle" else "one-step"
        with workers(None):
            return analyse(self._fit, method, cf_y, cf_d, rho, check_level(level), null, benchmark)

    def summary(self) -> str:
        return _Text(words.layout(words.title(self), words.facts(self), self.warnings))

    def __repr__(self) -> str:
        return str.__str__(self.summary())

    def _repr_html_(self) -> str:
        from directdml.report.page import notebook

        return notebook(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with the settings and versions needed to repeat the run."""
        self.balance()
        self.compare()
        head = {
            "format_version": FORMAT_VERSION,
            "estimand": self.estimand,
            "estimate": self.estimate,
            "std_error": self.std_error,
            "conf_int": self.conf_int(),
            "p_value": self.p_value,
        }
        return plain(head) | deepcopy(self._record)

    def to_json(self, path: str | Path | None = None) -> str:
        return _export(json.dumps(self.to_dict(), indent=2, allow_nan=False), path)

    @classmethod
    def from_json(cls, source: Any) -> Result:
        """Load the output of `to_json` or `to_dict`: a path, JSON text or a dict."""
        return cls(read_record(source))

    def to_frame(self) -> pd.DataFrame:
        """One tidy row, ready to concatenate with other results."""
        asked = self._record["question"]
        row = {
            "estimand": self.estimand,
            "outcome": asked["outcome"],
            "treatment": asked["treatment"],
        }
        return pd.DataFrame(
            [{**row, "method": self.settings["method"], **_columns(self), "n": self.n}]
        )

    def to_latex(self, path: str | Path | None = None) -> str:
        """A `tabular` that needs no LaTeX package."""
        return _export(words.latex_table(self), path)

    def report(self, path: str | Path) -> Path:
        """Write one self-contained HTML page."""
        from directdml.report.page import page

        return write_atomically(path, page(self).encode())

    def plot_methods(self, ax: Any = None) -> Any:
        """The four methods' estimates and intervals."""
        from directdml.report import plots

        return plots.intervals(self.compare(), self.estimand, ax)

    def plot_subgroups(self, column: Any, ax: Any = None, *, bins: Any = None) -> Any:
        """The estimates of `by`, with pointwise and simultaneous intervals."""
        from directdml.report import plots

        return plots.intervals(self.by(column, bins=bins), self.estimand, ax)

    def plot_sensitivity(self, ax: Any = None, *, null: float = 0.0, benchmark: Any = None) -> Any:
        """Contours of the bound nearer to `null`, over the strengths of a confounder."""
        from directdml.report import plots

        return plots.sensitivity(self.sensitivity(null=null, benchmark=benchmark), ax)


_BALANCE = [
    f"{what}_{when}" for what in ("smd", "variance_ratio", "ks") for when in ("before", "after")
]


class _Text(str):
    """A string that shows as its lines at a prompt."""

    def __repr__(self) -> str:
        return str.__str__(self)


def _columns(answer: Estimate) -> dict[str, float]:
    low, high = answer.conf_int()
    figures = {
        "estimate": answer.estimate,
        "std_error": answer.std_error,
        "p_value": answer.p_value,
    }
    return figures | {"conf_low": low, "conf_high": high}


def _export(text: str, path: str | Path | None) -> str:
    if path is not None:
        write_atomically(path, text.encode())
    return text
