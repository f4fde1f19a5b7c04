"""Any question's answer within subgroups, with their joint covariance.

A subgroup's answer is the question's own map, applied to the means of the row scores in that
subgroup (Semenova and Chernozhukov, 2021). The functions behind the scores were fitted to the whole
table, so a small subgroup borrows its adjustment from the rest. Only a question that declares
`bind_subgroup` is fitted again.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Literal, cast

import numpy as np
import pandas as pd

from directdml.analyses import arm_means, subgroup_counts
from directdml.analyses.effect_scores import interactions, needs_interactions
from directdml.analyses.grouping import MISSING, Grouping
from directdml.analyses.support import not_adjusted_for, support_cautions
from directdml.arrays.problem import Array
from directdml.diagnostics.checks import FEW_DEGREES, interval_cautions
from directdml.errors import Caution, DataError, EstimationWarning, listing, reworded
from directdml.estimation.fit import Fit
from directdml.inference.few_events import FEW_EVENTS, UNSEEN_EVENTS
from directdml.inference.influence import Influence
from directdml.inference.intervals import EstimateVector
from directdml.inference.scores import Scores, Subgroups
from directdml.study.capabilities import Arms, has_binary_outcome
from directdml.study.estimand import Answer

Scale = Literal["difference", "ratio"]
NOT_ESTIMABLE = "subgroup-not-estimable"
ROUNDING = 1e6
"""A standard error this many times the whole table's comes from dividing by a rounding error."""


@dataclass(frozen=True)
class Pick:
    """One number of an answer: that with a `label`, or else a `part` that is one number."""

    label: Hashable = None
    part: str | None = None

    def place(self, fit: Fit) -> int:
        return 0 if self.part else fit.answer().numbers.labels.index(self.label)

    def among(self, numbers: Influence) -> Influence | None:
        if self.label not in numbers.labels:
            return None
        return numbers.take([numbers.labels.index(self.label)])

    def of(self, answer: Answer) -> Influence | None:
        """A subgroup may lack it, as it lacks a time that is beyond its follow-up."""
        if self.part is None:
            return self.among(answer.numbers)
        part = answer.parts.get(self.part)
        return part if isinstance(part, Influence) else None


@dataclass(frozen=True)
class _Estimated:
    """What one subgroup gave: a value for each pick, and the arms' values behind the first."""

    numbers: list[Influence | None]
    means: tuple[float, ...] = (np.nan, np.nan)
    cautions: tuple[Caution, ...] = ()


@dataclass(frozen=True)
class _Column:
    """One column's subgroups. `numbers` run over the picks, and within each over the levels.

    `fewest` counts the rows of each level's smallest arm, and `arms` is the table of the arms.
    """

    grouping: Grouping
    numbers: Influence
    fewest: Array
    cautions: list[tuple[Caution, ...]]
    arms: pd.DataFrame


def _in_or_out(group: int, codes: subgroup_counts.Codes) -> subgroup_counts.Codes:
    return codes[0], (codes[1] != group).astype(np.intp)


def _is_refitted(fit: Fit) -> bool:
    """Whether a subgroup's answer takes more than the means of its rows' scores."""
    return fit.query.capabilities.bind_subgroup is not None or needs_interactions(fit)


def _missing(like: Influence) -> Influence:
    """A number that has no estimate, and so no standard error."""
    return like.moved(np.full((len(like.estimates), 1), np.nan), np.zeros((1, 1)))


def _not_estimable(text: str) -> Caution:
    return EstimationWarning(text, code=NOT_ESTIMABLE)


@dataclass(frozen=True)
class SubgroupAnalysis:
    """Some numbers of one fit's answer. With `arms`, the first one's two values are found too."""

    fit: Fit
    method: str
    picks: Sequence[Pick]
    arms: Arms | None = None
    scale: Scale = "difference"

    @cached_property
    def _scores(self) -> Scores:
        """Every subgroup reads the same predictions, so they are made once."""
        fit = self.fit if self.arms is None else arm_means.with_arm_stages(self.fit)
        scores = fit.orthogonal_scores(self.method)
        kept = {name: [each.kept() for each in parts] for name, parts in scores.stages.items()}
        return replace(scores, stages=kept)

    @cached_property
    def everyone(self) -> _Estimated:
        if self.arms is not None:
            return self._estimated(self.fit, self._scores)
        answer = self.fit.answer("tmle" if self.method == "tmle" else "one-step")
        return _Estimated([pick.of(answer) for pick in self.picks], cautions=answer.cautions)

    def _estimated(self, fit: Fit, scores: Scores) -> _Estimated:
        answer = (fit.query.capabilities.subgroup_answer or fit.query.answer)(scores)
        numbers = [pick.of(answer) for pick in self.picks]
        if self.arms is None or numbers[0] is None:
            return _Estimated(numbers, cautions=answer.cautions)
        place = answer.numbers.labels.index(self.picks[0].label)
        given = answer.parts.get("arms")
        both = given.values() if isinstance(given, Mapping) else self.arms.means(scores)
        means = arm_means.adding_up_to(numbers[0], [mean.take([place]) for mean in both])
        cautions = answer.cautions
        if self.scale == "ratio":
            means = arm_means.compared_by_ratio(self.arms, means)
            numbers = [arm_means.log_ratios(means) if arm_means.has_ratio(means)[0] else None]
        return _Estimated(numbers, tuple(float(mean.estimate[0]) for mean in means), cautions)

    def _in_group(self, groups: Subgroups, group: int) -> _Estimated:
        fit, bind = self.fit, self.fit.query.capabilities.bind_subgroup
        if bind is None:
            subgroup = Subgroups(groups.codes.map(partial(_in_or_out, group)).kept(), 2, only=0)
            return self._estimated(fit, replace(self._scores, groups=subgroup))
        ((_, codes),) = groups.codes.gather("A subgroup of this estimand")
        study = fit.study.where(codes == group).adjusting_for(fit.query.stages[0].covariates)
        query = bind(study)
        refit = Fit.run(fit.estimand, study, query, fit.learners, fit.splits, fit.seed, fit.n_jobs)
        # The errors are summed into the whole table's units, which two subgroups may share.
        estimated = self._estimated(refit, replace(refit.scores(), units=fit.study.units))
        return replace(estimated, cautions=(*refit.cautions, *estimated.cautions))

    def _is_usable(self, number: Influence | None, whole: Influence | None) -> bool:
        if number is None or not np.isfinite(number.estimates).all():
            return False
        limit = np.inf if whole is None or not whole.std_error[0] else ROUNDING * whole.std_error[0]
        return not number.std_error[0] > limit

    def _checked(self, groups: Subgroups, group: int, has_rows: Array) -> _Estimated:
        """One subgroup that cannot be estimated must not stop the others."""
        if not has_rows.any():
            return _Estimated([None] * len(self.picks))
        try:
            with np.errstate(all="ignore"):
                estimated = self._in_group(groups, group)
        except DataError as error:
            failure = _not_estimable(f"There is no estimate. {error}")
            return _Estimated([None] * len(self.picks), cautions=(failure,))
        each = zip(estimated.numbers, self.everyone.numbers, has_rows, strict=True)
        numbers = [n if rows and self._is_usable(n, whole) else None for n, whole, rows in each]
        cautions = estimated.cautions
        if any(number is None and rows for number, rows in zip(numbers, has_rows, strict=True)):
            cautions = (*cautions, _not_estimable(self._why_not(estimated)))
        return replace(estimated, numbers=numbers, cautions=cautions)

    def _why_not(self, estimated: _Estimated) -> str:
        if self.scale == "ratio" and np.isfinite(estimated.means).all():
            return (
                "An arm has no events, or a mean that is not clearly above zero, so there is no "
                "ratio. The difference can still be reported."
            )
        return "The rows do not identify all that was asked for, so an estimate is missing."

    def _arm_table(self, groups: Subgroups, estimated: list[_Estimated]) -> pd.DataFrame:
        if self.arms is None:
            return pd.DataFrame(index=range(groups.count))
        table = subgroup_counts.arm_counts(
            self.fit, self.arms, self.picks[0].place(self.fit), groups
        )
        table[["treated_mean", "control_mean"]] = [each.means for each in estimated]
        return table.drop(columns="population").sort_index(
            axis=1, key=lambda names: names.str.startswith("control"), kind="stable"
        )

    def _fewest_rows(self, groups: Subgroups) -> Array:
        """For each pick and group. Picks that compare the same arms are counted once."""
        arms = self.fit.query.capabilities.arms
        by_pair = isinstance(arms, Arms) and len(arms.pairs) > 1
        places = [pick.place(self.fit) if by_pair else 0 for pick in self.picks]
        counted = {k: subgroup_counts.fewest_rows(self.fit, k, groups) for k in set(places)}
        return np.array([counted[place] for place in places])

    def _in_each_group(self, groups: Subgroups, fewest: Array) -> list[_Estimated]:
        if not needs_interactions(self.fit):
            return [self._checked(groups, g, fewest[:, g] > 0) for g in range(groups.count)]
        ((_, codes),) = groups.codes.gather("Subgroups under fixed effects")
        slopes = interactions(self.fit, 1.0 * (codes[:, None] == np.arange(groups.count)))
        fixed = (_not_estimable("The fixed effects leave no variation in the treatment."),)
        return [
            _Estimated([slope if rows else None], cautions=fixed if rows and slope is None else ())
            for slope, rows in zip(slopes, fewest[0], strict=True)
        ]

    def _with_risks_checked(self, group: _Estimated, arms: Mapping[Hashable, float]) -> _Estimated:
        """In a small subgroup, an adjusted risk may come from the other subgroups' model alone."""
        if "treated_events" not in arms or group.numbers[0] is None:
            return group
        if self.scale == "ratio" and min(arms["treated_events"], arms["control_events"]) == 0:
            no_ratio = _not_estimable(self._why_not(group))
            return replace(group, numbers=[None], cautions=(*group.cautions, no_ratio))
        if all(-1e-9 <= risk <= 1 + 1e-9 for risk in group.means):
            return group
        outside = EstimationWarning(
            "An adjusted risk lies outside 0 to 1, as its correction can in few rows. It was not "
            "cut, so that it stays unbiased. Merge the subgroup with another before reporting it.",
            code="risk-out-of-range",
        )
        return replace(group, cautions=(*group.cautions, outside))

    def _of_column(self, grouping: Grouping) -> _Column:
        groups = grouping.of(self.fit)
        subgroup_counts.require_constant_within_units(self.fit, grouping.column, groups)
        fewest = self._fewest_rows(groups)
        estimated = self._in_each_group(groups, fewest)
        arms = self._arm_table(groups, estimated)
        estimated = [
            self._with_risks_checked(*pair)
            for pair in zip(estimated, arms.to_dict("index").values(), strict=True)
        ]
        each = [group.numbers[k] for k in range(len(self.picks)) for group in estimated]
        cautions = [group.cautions for group in estimated]
        usable = next((number for number in each if number is not None), None)
        if usable is None:
            causes = [str(group[-1]) for group in cautions if group]
            raise DataError(
                f"No subgroup of {grouping.column!r} has an estimate. "
                + (causes[0] if causes else "None has rows in every arm or sample.")
            )
        numbers = Influence.join([_missing(usable) if n is None else n for n in each])
        # A missing number has no rows behind it, and a refitted one does not count its group's.
        is_refitted = _is_refitted(self.fit)
        sizes = np.resize(subgroup_counts.group_sizes(groups), len(each))
        counts = np.where(np.isnan(numbers.estimate) | is_refitted, sizes, numbers.counts)
        return _Column(
            grouping, replace(numbers, counts=counts), fewest.min(axis=0), cautions, arms
        )

    def _cautions(self, columns: Sequence[_Column]) -> tuple[Caution, ...]:
        """Each caution once, with the subgroups that it touches."""
        levels, axis = columns[0].grouping.labels, str(columns[0].grouping.column)
        subject = f"The subgroups {{}} of {columns[0].grouping.column!r}"
        if len(columns) > 1:
            groupings = [each.grouping for each in columns]
            levels = [f"{each.column} = {level}" for each in groupings for level in each.labels]
            axis, subject = "the subgroups", "The subgroups {}"
        of_levels = [cautions for each in columns for cautions in each.cautions]
        cautions = _shared_cautions(axis, levels, of_levels, self.everyone.cautions)
        fewest = np.concatenate([each.fewest for each in columns])
        cautions += support_cautions(subject, levels, fewest, "and so no estimate")
        if len(self.picks) > 1:
            levels = [f"{level} at {pick.label}" for pick in self.picks for level in levels]
        numbers = Influence.join([each.numbers for each in columns]).labelled(levels, axis)
        estimated = numbers.take(np.flatnonzero(~np.isnan(numbers.estimate)))
        if any(map(has_binary_outcome, self.fit.query.stages)):
            estimated = _with_one_caveat(estimated)
        cautions += interval_cautions(estimated) + _few_clusters_cautions(estimated)
        named = [each.grouping.column for each in columns]
        return (*cautions, *_unadjusted_cautions(self.fit, named))

    def of_column(self, grouping: Grouping) -> Answer:
        """Every pick in each group of one column, labelled by pick and then by level."""
        column = self._of_column(grouping)
        labels = [(pick.label, level) for pick in self.picks for level in grouping.labels]
        return Answer(column.numbers.labelled(labels), cautions=self._cautions([column]))

    def of_columns(self, groupings: Sequence[Grouping]) -> Answer:
        """The one pick in every subgroup, labelled by column and level, and in the whole table.

        The note "arms" has a row for each subgroup, and a last one for the whole table.
        """
        columns = [self._of_column(grouping) for grouping in groupings]
        labels = [(grouping.column, level) for grouping in groupings for level in grouping.labels]
        numbers = Influence.join([column.numbers for column in columns])
        everyone = columns[0].arms.sum().to_frame().T
        if self.arms is not None:
            everyone[["treated_mean", "control_mean"]] = [self.everyone.means]
        arms = pd.concat([*(column.arms for column in columns), everyone])
        (overall,) = self.everyone.numbers
        return Answer(
            numbers.labelled(labels, "column", "level"),
            parts={} if overall is None else {"overall": overall.labelled([None])},
            notes={"arms": arms.to_dict("list"), "n": int(columns[0].numbers.counts.sum())},
            cautions=self._cautions(columns),
        )


def _shared_cautions(
    axis: str,
    levels: list[Hashable],
    of_levels: list[tuple[Caution, ...]],
    told: Sequence[Caution],
) -> list[Caution]:
    """Each kind of caution once, in its first subgroup's words. `told` are the whole table's."""
    kinds: dict[str, list[tuple[Caution, Hashable]]] = {}
    for level, cautions in zip(levels, of_levels, strict=True):
        for caution in cautions:
            # Each reason for having no estimate is a kind of its own.
            kind = str(caution) if caution.code == NOT_ESTIMABLE else caution.code or str(caution)
            if str(caution) not in map(str, told):
                kinds.setdefault(kind, []).append((caution, level))
    merged = []
    for pairs in kinds.values():
        first = pairs[0][0]
        same = dict.fromkeys(level for caution, level in pairs if str(caution) == str(first))
        others = dict.fromkeys(level for _, level in pairs if level not in same)
        likewise = f" Much the same holds for {listing(others)}." if others else ""
        merged.append(reworded(first, f"For {axis} {listing(same)}: {first}{likewise}"))
    return merged


def _with_one_caveat(numbers: Influence) -> Influence:
    """Caveats about few events differ in their counts, which the table of the arms shows anyway."""
    if len(frozenset().union(*numbers.caveats)) <= 2:
        return numbers
    shared = f"An arm has under {FEW_EVENTS} rows with the event, or without it. {UNSEEN_EVENTS}"
    caveats = tuple(frozenset([shared] if each else []) for each in numbers.caveats)
    return replace(numbers, caveats=caveats)


def _few_clusters_cautions(numbers: Influence) -> list[Caution]:
    """A subgroup may have many rows in very few clusters, which can agree by chance."""
    degrees = numbers.degrees_of_freedom
    are_few = (degrees > 0) & (degrees < FEW_DEGREES)
    # If every subgroup has so few, `interval_cautions` has said so.
    if numbers.units.clusters is None or not are_few.any() or degrees.max() < FEW_DEGREES:
        return []
    return [
        EstimationWarning(
            f"For {numbers.axis[0]} {listing(compress(numbers.labels, are_few))}: Very few "
            f"clusters carry the estimate, which leaves under {FEW_DEGREES} degrees of freedom. "
            "The confidence interval is rough.",
            code="few-degrees-of-freedom",
        )
    ]


def _unadjusted_cautions(fit: Fit, columns: list[Hashable]) -> list[Caution]:
    """A subgroup that is fitted afresh is adjusted within itself, whatever the covariates are."""
    others = not_adjusted_for(fit, columns)
    if not others or _is_refitted(fit):
        return []
    is_one = len(others) == 1
    return [
        EstimationWarning(
            f"{listing(others)} {'is not a covariate' if is_one else 'are not covariates'}, so "
            "nothing was adjusted within the groups. Add any column that may affect the treatment "
            "to the covariates.",
            code="not-adjusted-for",
        )
    ]


def interaction_p_value(levels: EstimateVector) -> float:
    """Wald's test that one column's subgroups, labelled by column and level, have one effect."""
    has_level = [cast("tuple[Hashable, ...]", label)[1] != MISSING for label in levels.labels]
    tested = np.flatnonzero((levels.std_error > 0) & has_level)
    if len(tested) < 2:
        return np.nan
    # Wald's test does not depend on the reference. With few units it gives way to the largest t
    # statistic, which does, and has the most power against the most precise level.
    ordered = levels.take(tested[np.argsort(levels.std_error[tested], kind="stable")])
    each = np.eye(len(tested))
    return ordered.linear(each[1:] - each[0]).joint_p_value()


def by_group(fit: Fit, method: str, grouping: Grouping) -> Answer:
    """Every number of the answer in each group of one column."""
    whole, column = fit.answer().numbers, grouping.column
    picks = [Pick(label) for label in whole.labels]
    answer = SubgroupAnalysis(fit, method, picks).of_column(grouping)
    numbers = answer.numbers.labelled(answer.numbers.labels, ", ".join(whole.axis), str(column))
    if whole.labels == (None,):
        numbers = numbers.labelled(grouping.labels, str(column))
    return Answer(numbers, cautions=answer.cautions)
