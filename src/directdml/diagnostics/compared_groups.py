"""The groups of people that a fit compares, with each row's weight in each of them.

Table 1 describes these groups in the user's own columns, so this module also pairs the weights with
the rows of the table.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.compute.parts import InMemory, Parts
from directdml.diagnostics.weights import StageWeights, main_weights
from directdml.errors import count
from directdml.inference.predictions import Predictions
from directdml.tables.chunks import Chunk
from directdml.tables.columns import factorize
from directdml.tables.periods import Periods


class Memberships(NamedTuple):
    """Each row's weight in each group, before and after α is applied: (groups, rows).

    Both include any sampling weights. `position` is each row's place in the input.
    """

    position: Array
    before: Array
    after: Array

    def take(self, rows: Array) -> Memberships:
        return Memberships(self.position[rows], self.before[:, rows], self.after[:, rows])

    @staticmethod
    def concatenate(parts: Sequence[Memberships]) -> Memberships:
        arrays = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return Memberships(*arrays)


@dataclass(frozen=True)
class ComparedGroups:
    """`note` says how the groups were formed, where their names do not."""

    names: tuple[str, ...]
    rows: Parts[tuple[Chunk, Memberships]]
    note: str = ""


def _memberships(problem: Problem, before: Sequence[Array], after: Sequence[Array]) -> Memberships:
    return Memberships(
        problem.position, np.array(before) * problem.weight, np.array(after) * problem.weight
    )


def by_arm(arms: list[int], with_target: bool, part: Predictions) -> Memberships:
    """A row with no outcome belongs to its arm, and has no weight once α is applied."""
    problem = part.problem
    before = [problem.arm == arm for arm in arms]
    signs = np.where(problem.signs == 0, 1.0, problem.signs)[problem.arm]
    after = [is_member * signs * part.weights for is_member in before]
    if with_target:
        before.append(problem.population > 0)
        after.append(problem.population)
    return _memberships(problem, before, after)


def _beside_population(part: Predictions) -> Memberships:
    """The rows that are weighted, and those that they stand for."""
    problem = part.problem
    before = [problem.observed, problem.population > 0]
    return _memberships(problem, before, [part.weights, problem.population])


def _by_dose(centre: float, part: Predictions) -> Memberships:
    """A slope's α sums to zero, and it balances the rows on either side of zero."""
    problem, weights = part.problem, part.weights
    is_high = problem.x[:, 0] > centre
    if problem.signed:
        after = [is_high * weights, ~is_high * weights]
    else:
        after = [np.maximum(weights, 0), np.maximum(-weights, 0)]
    return _memberships(problem, [is_high, ~is_high], after)


def _of_cohort(part: Predictions) -> Memberships:
    """A cohort and its controls, whose weights are scaled to sum to the cohort's."""
    problem = part.problem
    # Repeated cross-sections have four arms: the controls' two periods, and then the cohort's.
    is_treated = problem.population > 0 if len(problem.arms) == 1 else problem.arm >= 2
    controls = ~is_treated * np.abs(part.weights)
    controls *= (problem.weight @ is_treated) / (problem.weight @ controls)
    return _memberships(problem, [is_treated, ~is_treated], [is_treated, controls])


def _in_chunk(whole: Memberships, chunk: Chunk) -> tuple[Chunk, Memberships]:
    """The rows that both have, in the chunk's order."""
    memberships = whole.take(np.flatnonzero(np.isin(whole.position, chunk.position)))
    if not np.array_equal(memberships.position, chunk.position):
        memberships = memberships.take(np.argsort(memberships.position))
        chunk = chunk.keep(np.isin(chunk.position, memberships.position))
    return chunk, memberships


def with_their_rows(
    weights: StageWeights, rule: Callable[[Predictions], Memberships]
) -> Parts[tuple[Chunk, Memberships]]:
    """Each chunk of the user's table, with what the rule gives for its rows."""
    chunks, parts = weights.stage.chunks, weights.rows.parts.map(weights.scorer).map(rule)
    if not isinstance(parts, InMemory):
        return chunks.zip(parts)
    return chunks.map(partial(_in_chunk, Memberships.concatenate(parts.gather("A table"))))


def _cohorts_and_controls(stages: list[StageWeights], row_groups: Array) -> ComparedGroups:
    """A unit that is a control for several cohorts has the sum of its weights."""
    main = main_weights(stages)
    (chunk,), columns = main.stage.chunks.gather("An event study"), main.study.columns
    member = np.arange(len(row_groups))
    note = "The treated cohorts are taken together."
    if "unit" in columns:
        member = factorize(chunk.frame[columns["unit"]])[0]
        note += " Each unit counts once, with its values in the first period in which it is seen."
    used = np.flatnonzero(row_groups >= 0)
    period = Periods.read(chunk.frame[columns["time"]], "time").codes
    used = used[np.argsort(period[used], kind="stable")]
    first = np.sort(used[np.unique(member[used], return_index=True)[1]])
    before = np.array([row_groups[first] == group for group in (0, 1)]) * chunk.weights[first]
    after = before
    if main.stage.covariates:
        cohorts = [_of_cohort(each.scorer(each.rows.gather())) for each in stages]
        stacked = Memberships.concatenate(cohorts)
        owner = member[np.searchsorted(chunk.position, stacked.position)]
        after = np.array([np.bincount(owner, w, len(member))[member[first]] for w in stacked.after])
        note += " The weights are those of each cohort's first treated period."
    rows = InMemory[tuple[Chunk, Memberships]](
        [_in_chunk(Memberships(chunk.position[first], before, after), chunk)]
    )
    return ComparedGroups(("treated", "control"), rows, note)


def _dose_sums(part: Problem) -> Array:
    """The total weight, the weighted sum of the doses, and how many are neither 0 nor 1."""
    doses = part.x[:, 0]
    return np.array([part.weight.sum(), part.weight @ doses, np.sum((doses != 0) & (doses != 1))])


def _high_and_low(weights: StageWeights) -> ComparedGroups:
    total, doses, n_other_values = weights.rows.total(_dose_sums)
    layout, centre = weights.rows.layout, float(doses / total)
    dose = layout.schema.names[0]
    note = f"High and low are above and below the mean of {dose}, which is {centre:.4g}."
    if not layout.signed:
        note += " After weighting, they are the rows with positive and with negative weights."
    rows = with_their_rows(weights, partial(_by_dose, centre))
    if n_other_values:
        return ComparedGroups((f"high {dose}", f"low {dose}"), rows, note)
    is_own_column = dose in map(str, weights.study.columns.values())
    names = (f"{dose} = 1", f"{dose} = 0") if is_own_column else (dose, "others")
    return ComparedGroups(names, rows)


def _beside_everyone(followers: Memberships, chunk: Chunk) -> tuple[Chunk, Memberships]:
    before, after = np.tile(np.asarray(chunk.weights), (2, 2, 1))
    is_follower = np.isin(chunk.position, followers.position)
    _, followers = _in_chunk(followers, chunk)
    before[0] = after[0] = 0.0
    before[0, is_follower], after[0, is_follower] = followers.before[0], followers.after[0]
    return chunk, Memberships(chunk.position, before, after)


def _followers_and_everyone(weights: StageWeights) -> ComparedGroups:
    """The last stage of a sequence has only some of the rows, and they stand for all."""
    followers = _beside_population(weights.scorer(weights.rows.gather()))
    rows = weights.study.chunks.map(partial(_beside_everyone, followers))
    note = f"The followers are those who kept to the policy up to {weights.stage.name}."
    return ComparedGroups(("followers", "everyone"), rows, note)


def _arm_name(weights: StageWeights, arm: int) -> str:
    """The user's own label. Its column is named too, if the label alone would be unclear."""
    label, column = weights.rows.layout.arms[arm].label, weights.stage.functional.treatment
    is_number = not label.strip("-.0123456789")
    is_unclear = is_number or label.lower() in ("true", "false", "yes", "no", "target", "everyone")
    return f"{column} = {label}" if is_unclear and column is not None else label


def compared_groups(stages: list[StageWeights], row_groups: Array | None = None) -> ComparedGroups:
    """The groups of the stage whose weights stand for the fit, or else a `Query`'s `row_groups`."""
    main = main_weights(stages)
    layout, has_target = main.rows.layout, main.stage.functional.two_samples
    if row_groups is not None:
        return _cohorts_and_controls(stages, row_groups)
    if "treatment 1" in main.study.columns and main.stage.alpha_problem is not None:
        return _followers_and_everyone(main)
    if layout.schema.dosed:
        return _high_and_low(main)
    arms = main.shown_arms
    if len(arms) > 2 and not main.stage.functional.shown_order:
        arms = sorted(arms, reverse=True)  # Of two groups in two periods, the treated come first.
    names = [_arm_name(main, arm) for arm in arms]
    if len(arms) > 1:
        rows = with_their_rows(main, partial(by_arm, arms, has_target))
        others = [a for a, arm in enumerate(layout.arms) if a not in arms and not arm.is_target]
        note = ""
        if others:
            n_others = count(int(main.rows.sizes[others].sum()), "row")
            note = f"The study also has {n_others} in other arms, which are not shown."
        return ComparedGroups((*names, *(["target"] if has_target else [])), rows, note)
    rows = with_their_rows(main, _beside_population)
    return ComparedGroups((names[0], "target" if has_target else "everyone"), rows)
