"""The further questions that the fit behind one number can answer."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from directdml.analyses.arm_means import arm_means
from directdml.analyses.grouping import BinsOption, read_grouping
from directdml.analyses.projection import project
from directdml.analyses.sensitivity import Sensitivity, analyse
from directdml.analyses.subgroups import by_group
from directdml.errors import ConvergenceError, DataError, issue
from directdml.inference.estimate import (
    Estimate,
    estimate_of,
    odds_ratio,
    risk_ratio,
)
from directdml.inference.intervals import check_level
from directdml.report import diagnostic_plots, plots, sections, words
from directdml.results.base import BaseResult
from directdml.results.cate import CATE
from directdml.results.policy import Cost, Goal, Policy
from directdml.results.projection import ProjectionResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class HasAnalyses(BaseResult):
    """The subgroups, arm means, sensitivity, projections, CATEs and policies of a `Result`.

    Each method leaves the work to the package `analyses`, and keeps what it finds for the report.
    """

    def by(self, column: object, *, bins: BinsOption = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate within each group of a column, with no refit.

        Parameters
        ----------
        column : column name
            A column that is fixed before the treatment. A number or a date with over 20 values is
            cut at its quartiles, under any sampling weights.
        bins : int or list of float, optional
            Another number of groups, or their edges.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        pandas.DataFrame
            One row for each group, with the columns of `ResultSet.table`.
        """
        with self._workers():
            answer = by_group(self._fit, self._method, read_grouping([self._fit], column, bins))
        groups, cautions = answer.numbers.summarise().table(level), answer.cautions
        title = f"Subgroups by {groups.index.name}"
        self._keep(title, table=groups, level=level, cautions=issue(cautions))
        return groups

    @cached_property
    def _means(self) -> dict[str, Estimate]:
        with self._workers():
            treated, control = map(estimate_of, arm_means(self._fit, self._method))
        return {"treated": treated, "control": control}

    def means(self) -> dict[str, Estimate]:
        """Estimate the mean outcome under each of the two arms, in the estimand's population.

        They differ by the estimate. Under TMLE each is targeted afresh, so that holds only nearly.

        Returns
        -------
        dict of Estimate
            The "treated" and the "control" mean.
        """
        named = {self._arm_label(arm): mean for arm, mean in self._means.items()}
        self._keep(f"Mean of {self._outcome_name} in each arm", rows=words.named_rows(named))
        return dict(self._means)

    def _keep_ratio(self, name: str, ratio: Estimate) -> Estimate:
        named = {self._arm_label(arm): mean for arm, mean in self._means.items()}
        text = words.sentence(f"{name} of {self._outcome_name}, treated over control", ratio)
        self._keep(name.capitalize(), text=text, rows=words.named_rows(named | {name: ratio}))
        return ratio

    def risk_ratio(self) -> Estimate:
        """Estimate the treated mean over the control mean.

        Returns
        -------
        Estimate
            The ratio. Its confidence interval and p-value are found on the log scale.
        """
        return self._keep_ratio("risk ratio", risk_ratio(**self._means))

    def odds_ratio(self) -> Estimate:
        """Estimate the marginal odds ratio of a binary outcome.

        Returns
        -------
        Estimate
            The ratio. Its confidence interval and p-value are found on the log scale.
        """
        return self._keep_ratio("odds ratio", odds_ratio(**self._means))

    def _keep_sensitivity(self, found: Sensitivity) -> Sensitivity:
        stored = sections.store_sensitivity(found)
        earlier = self._record.get("omitted_confounders", [])
        others = [each for each in earlier if each != stored and "failure" not in each]
        self._record["omitted_confounders"] = [*others, stored]
        return found

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        *,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
        benchmark: object = None,
    ) -> Sensitivity:
        """Bound the estimand under an omitted confounder of a given strength.

        Parameters
        ----------
        cf_y : float, default 0.03
            The confounder's share of the outcome's residual variance.
        cf_d : float, default 0.03
            Its share of the variance of the true Riesz representer.
        rho : float, default 1
            The correlation of the two errors that it causes. The worst case is 1.
        level : float, default 0.95
            The confidence level of each bound's one-sided limit.
        null : float, default 0
            The value that the robustness value asks about.
        benchmark : column name or list, optional
            Covariates whose own strength is measured, by refitting without each. A tuple is left
            out as one group.

        Returns
        -------
        Sensitivity
            The bounds, the robustness value and any benchmarks.

        References
        ----------
        Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), "Long story short: omitted
        variable bias in causal machine learning".
        """
        with self._workers():
            level = check_level(level)
            found = analyse(self._fit, self._method, cf_y, cf_d, rho, level, null, benchmark)
        return self._keep_sensitivity(found[0])

    def _store_sensitivity(self) -> None:
        """A report or a stored result has the default analysis, unless another was asked for."""
        if "omitted_confounders" in self._record:
            return
        try:
            self.sensitivity()
        except ConvergenceError as error:
            self._record["omitted_confounders"] = [{"failure": str(error)}]
        except DataError:  # This estimand has no such bound.
            self._record["omitted_confounders"] = []

    def projection(self, on: str | Iterable[object]) -> ProjectionResult:
        """Find the best linear approximation to the effect in some columns, with no refit.

        Parameters
        ----------
        on : list of column names, or str
            The columns, or a formula such as ``"bs(age, df=4) + sex"``, which is run as Python.

        Returns
        -------
        ProjectionResult
            The coefficients, with their joint inference.

        References
        ----------
        Semenova and Chernozhukov (2021), "Debiased machine learning of conditional average
        treatment effects and other causal functions".
        """
        with self._workers():
            answer, description = project(self._fit, self._method, on)
        terms = [str(term) for term in answer.numbers.labels if term != "Intercept"]
        return self._derived(
            answer.numbers,
            kind=ProjectionResult,
            subject=description.subject,
            title=f"Projection on {words.listed(terms, 4) or 'a constant'}",
            null=description.null,
            parts=answer.parts,
            notes=answer.notes,
            facts=(*description.facts, *answer.facts),
            cautions=answer.cautions,
        )

    def cate(self, columns: Iterable[object] | None = None) -> CATE:
        """Learn the conditional average treatment effect: the effect as a function of covariates.

        Parameters
        ----------
        columns : list of column names, optional
            What the effect may vary with. By default, every covariate.

        Returns
        -------
        CATE
            The function, and its tests on held-out rows.
        """
        with self._workers():
            found = CATE(self._fit, columns)
        self._keep_cate(found)
        return found

    def policy(
        self,
        columns: Iterable[object] | None = None,
        *,
        depth: int = 2,
        cost: Cost = 0,
        goal: Goal = "max",
        budget: float | None = None,
    ) -> Policy:
        """Learn a shallow tree of rules that says whom to treat.

        Parameters
        ----------
        columns : list of column names, optional
            What the rules may read. By default, every covariate.
        depth : int, default 2
            The most questions that the rules may ask about one row.
        cost : float or column name, default 0
            The cost of treating a row, in the outcome's units.
        goal : {"max", "min"}, default "max"
            Whether to raise the outcome or to lower it. With "min", the value is the fall.
        budget : float, optional
            The largest share of the population that may be treated.

        Returns
        -------
        Policy
            The rules, and their value on held-out rows.

        References
        ----------
        Athey and Wager (2021), "Policy learning with observational data".
        """
        with self._workers():
            found = Policy(self._fit, columns, depth, cost, goal, budget)
        self._keep_policy(found)
        return found

    def plot_subgroups(
        self, column: object, ax: Axes | None = None, *, bins: BinsOption = None
    ) -> Axes:
        """Draw the estimates of `by`, with their confidence intervals and simultaneous band.

        Parameters
        ----------
        column : column name
            The column whose groups are compared.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        bins : int or list of float, optional
            For a numeric column, the number of groups or their edges.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        groups = self.by(column, bins=bins)
        return plots.intervals(groups, self._effect_axis, ax, self._question["null"])

    def plot_sensitivity(
        self, ax: Axes | None = None, *, null: float = 0.0, benchmark: object = None
    ) -> Axes:
        """Draw contours of the bound nearer to ``null``, over the strengths of a confounder.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        null : float, default 0
            The value whose contour is marked.
        benchmark : column name or list, optional
            Covariates whose own strength is marked, as in `sensitivity`.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        found = self.sensitivity(null=null, benchmark=benchmark)
        return diagnostic_plots.sensitivity(sections.store_sensitivity(found), found.benchmarks, ax)
