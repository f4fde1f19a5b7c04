"""The further questions that any fit can be asked.

Each method leaves the work to the package `analyses`, which reads what the fit's `Query` declares.
So a result has an analysis if its question can give what that needs, whatever its class. What is
left to do here is to pool over imputed tables, to name the numbers, and to remember them.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar, Unpack, cast, get_args

import numpy as np
import pandas as pd

from directdml.analyses import arm_means
from directdml.analyses.arm_means import RatioKind
from directdml.analyses.e_value import e_value, why_no_e_value
from directdml.analyses.grouping import BinsOption, read_grouping, read_groupings
from directdml.analyses.policy_value import GivenRule, value_of_rule
from directdml.analyses.projection import project, read_bases
from directdml.analyses.sensitivity import Sensitivity, SensitivityByLabel, analyse
from directdml.analyses.subgroups import Pick, Scale, SubgroupAnalysis, by_group
from directdml.errors import DataError, issue, listing, require_choice
from directdml.estimation.fit import Fit
from directdml.inference.estimate import Estimate
from directdml.inference.imputations import summarised
from directdml.inference.intervals import check_level
from directdml.inference.pooled_estimate import exponentiated, member
from directdml.report import analysis_words, diagnostic_plots, plots, words
from directdml.results.base import BaseResult, Derivation
from directdml.results.cate import CATE
from directdml.results.policy import Cost, Goal, Policy
from directdml.results.stored import result_class
from directdml.spelling import argument, call, option
from directdml.storage.contents import Section
from directdml.storage.numbers import Numbers
from directdml.study.capabilities import Arms
from directdml.study.estimand import Answer
from directdml.study.roles import as_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from directdml.results.projection import ProjectionResult
    from directdml.results.result_set import ResultSet
    from directdml.results.subgroups import SubgroupResult

Value = TypeVar("Value")
"""What has the shape of the answer: an `Estimate` for one number, and a `ResultSet` for several."""
Bounds = TypeVar("Bounds")
"""A `Sensitivity` for one number, and one for each label for several."""


def _set_class(name: str) -> Any:
    """A class that itself has these methods, and so cannot be imported here."""
    return result_class("ResultSet", name)


class HasAnalyses(Generic[Value, Bounds], BaseResult):
    """Subgroups, arm means, ratios, sensitivity, projections, CATEs and policies."""

    def _refuse_if_derived(self) -> None:
        """A derived set shares its fit, whose analyses would answer another question than its."""
        if self._is_derived:
            raise DataError(
                "These estimates came from an analysis of another result. Ask that result for this."
            )

    @property
    def _analysed_fits(self) -> list[Fit]:
        self._refuse_if_derived()
        return self._fits

    @property
    def _is_single(self) -> bool:
        return self._kind() == "Result"

    def _pick(self, of: Hashable) -> Pick:
        """The number that `of` names: a label, or a member such as "restricted_mean"."""
        labels = self._analysed_fits[0].answer().numbers.labels
        parts = [name for name in self._contents.parts if self._is_one_number(name)]
        if isinstance(of, str) and of in parts and of not in labels:
            return Pick(part=of)
        if of is not None and not self._is_single:
            try:
                return Pick(labels[cast("ResultSet", self)._place(of)])
            except KeyError as error:
                choices = listing([*labels, *parts], 12)
                raise DataError(
                    f"{argument('of')} must be one of {choices}; not {of!r}."
                ) from error
        if of is None and "overall" in parts:
            return Pick(part="overall")
        if of is None and len(labels) == 1:
            return Pick(labels[0])
        if self._is_single:
            raise DataError(f"This result is one number, so leave {option('of')} out.")
        raise DataError(
            f"This {self.estimand} result has no overall estimate, so say with {option('of')} "
            f"which number to compare: {listing([*labels, *parts], 12)}."
        )

    def _member(self, label: Hashable) -> HasAnalyses[Any, Any]:
        """A set that was put together from several fits leaves an analysis to one of them."""
        labels = list(self._members)
        if label is None and len(labels) > 1:
            raise DataError(f"Say with {option('of')} which to compare: {listing(labels, 12)}.")
        place = 0 if label is None else cast("ResultSet", self)._place(label)
        return cast("HasAnalyses[Any, Any]", self._members[labels[place]])

    def subgroups(
        self,
        columns: object,
        *,
        of: Hashable = None,
        scale: Scale = "difference",
        bins: BinsOption | Mapping[Any, BinsOption] = None,
    ) -> SubgroupResult:
        """Estimate within the subgroups of some columns, and test whether they differ.

        Nothing is refitted, except for an event study, a dose-response curve, and a slope under
        fixed effects.

        Parameters
        ----------
        columns : column name or list
            Columns that are fixed before the treatment, each taken alone. A number or a date with
            over 20 values is cut at its quartiles, under any sampling weights.
        of : label, optional
            For several estimates, the one to compare: a label such as a time or an arm, or a member
            such as ``"restricted_mean"``. By default it is their `overall`.
        scale : {"difference", "ratio"}, default "difference"
            How the arms are compared. An effect can differ between subgroups on one scale only.
        bins : int, list of float or dict, optional
            Another number of groups, or their edges. Of several columns, it cuts those that would
            be cut at their quartiles. A dict gives it by column.

        Returns
        -------
        SubgroupResult
            The estimates, labelled ``(column, level)``, with their tests and a forest plot.
        """
        require_choice(scale, "scale", get_args(Scale))
        if self._members:
            of_member = self._member(of).subgroups(columns, scale=scale, bins=bins)
            self._remember(words.sentence_case(of_member._contents.wording.subject), of_member)
            return of_member
        fits, pick = self._analysed_fits, self._pick(of)
        groupings = read_groupings(fits, as_names(columns, "columns"), bins)
        arms = fits[0].query.capabilities.arms
        if scale == "ratio":
            arms = arm_means.declared_arms(fits[0], "ratios")
            if pick.part is not None:
                raise DataError(f"{pick.part} has no ratio. Leave {argument('scale')} as it is.")
        has_arms = isinstance(arms, Arms) and pick.part is None

        def in_subgroups(fit: Fit) -> Answer:
            compared = arm_means.declared_arms(fit) if has_arms else None
            return SubgroupAnalysis(fit, self._method, [pick], compared, scale).of_columns(
                groupings
            )

        answer = self._from_fit(in_subgroups)
        wording = analysis_words.of_subgroups(fits[0], pick, scale, groupings, self._outcome_name)
        subgroups: SubgroupResult = self._derived(
            answer.numbers,
            kind=_set_class("SubgroupResult"),
            subject=wording.subject,
            title=wording.title,
            null=self._question.null,
            log_scale=scale == "ratio",
            parts=answer.parts,
            notes={**answer.notes, "names": wording.names},
            cautions=answer.cautions,
        )
        return subgroups

    def by(self, column: object, *, bins: BinsOption = None, level: float = 0.95) -> pd.DataFrame:
        """Estimate within each group of one column. It is `subgroups` as a plain table.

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
            One row for each group, with the columns of `ResultSet.table`. For several estimates,
            the index gives each one's label and then the group.
        """
        level, grouping = check_level(level), read_grouping(self._analysed_fits, column, bins)
        answer = self._from_fit(partial(by_group, method=self._method, grouping=grouping))
        table, title = summarised(answer.numbers).table(level), f"Subgroups by {grouping.column}"
        rows, cautions = words.estimate_rows(table, level), issue(answer.cautions)
        self._remember(title, Section(title, rows, cautions=cautions, table=table, level=level))
        return table

    def _in_shape_of_answer(self, numbers: Numbers, **wording: Unpack[Derivation]) -> Value:
        """Numbers that have this result's labels. With a title, they are kept for the report."""
        if not self._is_single:
            return cast("Value", self._derived(numbers, kind=self._class_of_derived(), **wording))
        estimate = exponentiated(member(numbers)) if wording.get("log_scale") else member(numbers)
        if title := wording.get("title"):
            self._remember(title, Section(title, text=words.sentence(wording["subject"], estimate)))
        return cast("Value", estimate)

    def _class_of_derived(self) -> Any:
        """The class of other estimates that have this result's labels."""
        return _set_class("ResultSet")

    def _named_by_arm(self, means: Mapping[str, Any]) -> dict[str, Estimate]:
        return {self._arm_label(arm): member(numbers) for arm, numbers in means.items()}

    def means(self) -> dict[str, Value]:
        """Estimate the mean outcome under each of the two arms, in the estimand's population.

        They differ by the estimate. Under TMLE each is targeted afresh, so that holds only nearly.
        For a LATE they are the compliers' means, and for quantiles they are each arm's quantiles.

        Returns
        -------
        dict
            The "treated" and the "control" mean. Each is an `Estimate`, or a `ResultSet` with this
            result's labels.
        """
        noun = analysis_words.arm_value(arm_means.declared_arms(self._analysed_fits[0]))
        both = self._from_fit(partial(arm_means.arm_means, method=self._method))
        means = dict(zip(("treated", "control"), both, strict=True))
        subject = f"{noun} of {analysis_words.outcome(self._fits[0], self._outcome_name)}"
        title = f"{subject[0].upper()}{subject[1:]} in each arm"
        if self._is_single:
            self._remember(title, Section(title, words.named_rows(self._named_by_arm(means))))
            return {arm: self._in_shape_of_answer(numbers) for arm, numbers in means.items()}
        return {
            arm: self._in_shape_of_answer(
                numbers, subject=f"{subject}, {arm}", title=f"{title}: {arm}", null=None
            )
            for arm, numbers in means.items()
        }

    def _ratio_of_arms(self, kind: RatioKind) -> Value:
        fit = self._analysed_fits[0]
        answer = self._from_fit(partial(arm_means.ratio_of_arms, method=self._method, kind=kind))
        arms = arm_means.declared_arms(fit)
        name, no_e_value = arm_means.ratio_name(arms, kind), why_no_e_value(fit, kind)
        outcome = analysis_words.outcome(fit, self._outcome_name)
        subject = f"{name} {'of' if arms.are_chances else 'for'} {outcome}, treated over control"
        notes = {"no_e_value": no_e_value, "of_odds": kind == "odds"}
        ratio = self._in_shape_of_answer(
            answer.numbers,
            subject=subject,
            title=name.capitalize(),
            log_scale=True,
            notes={name: note for name, note in notes.items() if note},
            cautions=answer.cautions,
        )
        if isinstance(ratio, Estimate):
            self._handed_out(ratio)._no_e_value = no_e_value
            ratio._of_odds = kind == "odds"
            rows = words.named_rows(self._named_by_arm(answer.parts) | {name: ratio})
            has_e_value = not no_e_value and arms.are_chances and not np.isnan(ratio.std_error)
            facts = [analysis_words.e_value_fact(e_value(ratio))] if has_e_value else []
            text = words.sentence(subject, ratio)
            self._remember(name.capitalize(), Section(name.capitalize(), rows, text, facts=facts))
        return ratio

    def risk_ratio(self) -> Value:
        """Estimate the treated mean over the control mean.

        Returns
        -------
        Estimate or ResultSet
            The ratio, or one for each label. Intervals and p-values are found on the log scale.
        """
        return self._ratio_of_arms("risk")

    def odds_ratio(self) -> Value:
        """Estimate the marginal odds ratio of a binary outcome. Any other outcome is refused.

        Returns
        -------
        Estimate or ResultSet
            The ratio, or one for each label. Intervals and p-values are found on the log scale.
        """
        return self._ratio_of_arms("odds")

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        *,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
        benchmark: object = None,
    ) -> Bounds:
        """Bound the estimand under an omitted confounder of a given strength.

        Parameters
        ----------
        cf_y : float, default 0.03
            The confounder's share of the outcome's residual variance.
        cf_d : float, default 0.03
            Its share of the variance of the true Riesz representer. For a slope, that is its
            partial R² with the treatment.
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
            The bounds, the robustness value and any benchmarks. For several estimates, such as
            those of `MultiArm`, it is a dict of these by label.

        References
        ----------
        Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), "Long story short: omitted
        variable bias in causal machine learning".
        """
        self._refuse_if_derived()
        with self._workers():
            level = check_level(level)
            analyses = analyse(self._fit, self._method, cf_y, cf_d, rho, level, null, benchmark)
        by_label = SensitivityByLabel(zip(self._fit.answer().numbers.labels, analyses, strict=True))
        for label, bounds in by_label.items():
            self._remember(analysis_words.sensitivity_title(label, bounds), bounds)
        return cast("Bounds", analyses[0] if self._is_single else by_label)

    def projection(self, on: str | Iterable[object]) -> ProjectionResult:
        """Find the best linear approximation to the effect in some columns, with no refit.

        Parameters
        ----------
        on : list of column names, or str
            The columns, or a formula such as ``"bs(age, df=4) + sex"``, which is run as Python.

        Returns
        -------
        ProjectionResult
            The coefficients, with their joint inference. For `MultiArm` they are labelled by arm
            and term.

        References
        ----------
        Semenova and Chernozhukov (2021), "Debiased machine learning of conditional average
        treatment effects and other causal functions".
        """
        fits = self._analysed_fits
        with fits[0].workers():
            bases = dict(zip(map(id, fits), read_bases(fits, on), strict=True))
        answer, description = self._from_fit(lambda fit: project(fit, self._method, bases[id(fit)]))
        labels = [
            label[-1] if isinstance(label, tuple) else label for label in answer.numbers.labels
        ]
        terms = [str(term) for term in dict.fromkeys(labels) if term != "Intercept"]
        projection: ProjectionResult = self._derived(
            answer.numbers,
            kind=_set_class("ProjectionResult"),
            subject=description.subject,
            title=f"Projection on {words.listed(terms, 4) or 'a constant'}",
            null=description.null,
            parts=answer.parts,
            notes=answer.notes,
            facts=(*description.facts, *answer.facts),
            cautions=answer.cautions,
        )
        return projection

    def cate(self, columns: Iterable[object] | None = None) -> CATE:
        """Learn the conditional average treatment effect: the effect as a function of covariates.

        Parameters
        ----------
        columns : list of column names, optional
            What the effect may vary with. By default, every covariate.

        Returns
        -------
        CATE
            The function, and its tests on held-out rows. For `MultiArm`, ``cate[arm]`` is one
            arm's own.
        """
        self._refuse_if_derived()
        with self._workers():
            cate = CATE(self._fit, columns)
        title = f"Who is affected, by {words.listed([str(column) for column in cate.columns], 4)}"
        # Its importances are costly, so they are left until a report or JSON needs them.
        self._remember(title, partial(cate._section, title))
        return cate

    def policy(
        self,
        columns: Iterable[object] | None = None,
        *,
        depth: int = 2,
        cost: Cost = 0,
        goal: Goal = "max",
        budget: float | None = None,
    ) -> Policy:
        """Learn a shallow tree of rules that says whom to treat, or which arm to give.

        Parameters
        ----------
        columns : list of column names, optional
            What the rules may read. By default, every covariate.
        depth : int, default 2
            The most questions that the rules may ask about one row.
        cost : float, column name or dict, default 0
            The cost of treating a row, in the outcome's units. For `MultiArm`, a dict gives a
            number or a column for each arm but the control.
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
        self._refuse_if_derived()
        with self._workers():
            policy = Policy(self._fit, columns, depth, cost, goal, budget)
        self._remember_beside_others(Section("Whom to treat", code=str(policy)))
        return policy

    def _remember_beside_others(self, section: Section) -> None:
        """Each distinct policy has a section of its own, so that several can be compared."""
        analyses, title, number = self._contents.analyses, section.title, 1
        while title in analyses and getattr(analyses[title], "code", None) != section.code:
            number += 1
            title = f"{section.title} ({number})"
        self._remember(title, replace(section, title=title))

    def policy_value(self, rule: GivenRule, *, cost: Cost = 0, goal: Goal = "max") -> Estimate:
        """Estimate what a rule of your own gains over treating nobody, net of its cost.

        It is what `Policy.value` measures. With `KnownPropensity` it is off-policy evaluation. The
        rule must not have been tuned on these rows' outcomes, or its value is too high.

        Parameters
        ----------
        rule : column name, array-like or callable
            A column, one value for each row, or a function of the table. A value is 1 to treat the
            row and 0 not to, a chance between those, or an arm's label. `MultiArm` needs labels.
            A single such value is given to every row.
        cost : float, column name or dict, default 0
            The cost of treating a row, as in `policy`.
        goal : {"max", "min"}, default "max"
            Whether to raise the outcome or to lower it. With "min", the value is the fall.

        Returns
        -------
        Estimate
            The mean gain for each row of the population. `delta_method` compares two rules.

        References
        ----------
        Dudík, Langford and Li (2011), "Doubly robust policy evaluation and learning".
        """
        self._refuse_if_derived()
        require_choice(goal, "goal", get_args(Goal))
        sign = 1.0 if goal == "max" else -1.0
        answer = self._from_fit(partial(value_of_rule, rule=rule, cost=cost, sign=sign))
        value, share = member(answer.numbers), cast("float", answer.notes["share_treated"])
        lines = analysis_words.rule_lines(rule, value, share, cost, goal, self._outcome_name)
        cautions = issue(answer.cautions)
        self._remember_beside_others(Section("Value of a rule", code=lines, cautions=cautions))
        return value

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
        return plots.intervals(groups, self._effect_axis, ax, self._question.null)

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
        if not self._is_single:
            raise DataError(
                f"Each of these estimates has bounds of its own. {call('sensitivity')} lists them."
            )
        bounds = cast("Sensitivity", self.sensitivity(null=null, benchmark=benchmark))
        return diagnostic_plots.sensitivity(vars(bounds), bounds.benchmarks, ax)
