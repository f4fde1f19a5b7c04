"""Learn a policy from the rows' scores, and value it on rows that its rules have not seen."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from directdml.analyses.effect_scores import Effect
from directdml.analyses.features import Features, baseline_column, own_rows
from directdml.analyses.level_means import folds_for
from directdml.analyses.policy_budget import grow_within_budget
from directdml.analyses.policy_columns import PolicyColumns
from directdml.analyses.policy_rules import Rule
from directdml.analyses.policy_tree import Node, TreeSearch, Variable, smallest_leaf
from directdml.analyses.support import rows_by_arm, support_cautions
from directdml.arrays.problem import Array, Problem
from directdml.arrays.splits import design_effect
from directdml.diagnostics.checks import interval_cautions
from directdml.errors import Caution, DataError, EstimationWarning, listing
from directdml.estimation.fit import Fit
from directdml.inference.components import LEARNT_RULE
from directdml.inference.influence import Influence
from directdml.inference.row_scores import RowScores
from directdml.spelling import argument, call
from directdml.tables.columns import read_numbers
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels

Cost = float | Hashable | Mapping[Hashable, float | Hashable]
NEGLIGIBLE_WIDENING = 1.05
"""Few events draw no caution unless they multiply a gain's standard error by at least this."""


def _cost_of_each_row(fit: Fit, cost: object) -> Array | float:
    if isinstance(cost, Real) and not isinstance(cost, bool) and np.isfinite(float(cost)):
        return float(cost)
    if not isinstance(cost, str):
        raise DataError(
            f"{argument('cost')} must be a finite number in the outcome's units, or a column; not "
            f"{cost!r}."
        )
    column = baseline_column(fit, cost, "costs")
    series = own_rows(fit, [column])[column]
    costs = read_numbers(series, "cost")
    if (unknown := ~np.isfinite(costs)).any():
        raise DataError(
            f"The cost {column!r} is missing or infinite in {name_rows(series.index, unknown)}."
        )
    return costs


def _costs_by_arm(effects: list[Effect], cost: Cost) -> list[object]:
    """The cost of each arm but the control."""
    if not isinstance(cost, Mapping):
        return [cost] * len(effects)
    if effects[0].arm is None:
        raise DataError(
            f"A cost for each arm needs {call('MultiArm')}. Give one number or one column."
        )
    arms = Levels.of_arms(effect.arm for effect in effects)
    places = arms.codes(pd.Series(list(cost), dtype=object)).tolist()
    if sorted(places) != list(range(len(effects))):
        raise DataError(
            f"{argument('cost')} must name each arm but the control, {listing(arms.labels, 20)}; "
            f"not {listing(cost, 20)}. Costs are measured from the control's."
        )
    by_place = dict(zip(places, cost.values(), strict=True))
    return [by_place[place] for place in range(len(effects))]


def _net_scores(effect: Effect, sign: float, cost: object) -> list[RowScores]:
    """What each row gains from an arm, net of its cost, under each repeat."""
    spent = _cost_of_each_row(effect.fit, cost)
    gains = [scores.times(np.asarray(sign)) for scores in effect.scores()]
    return [replace(scores, value=scores.value - spent * scores.population) for scores in gains]


def net_scores(effects: list[Effect], cost: Cost, sign: float) -> list[list[RowScores]]:
    """The same for each arm but the control."""
    costs = zip(effects, _costs_by_arm(effects, cost), strict=True)
    return [_net_scores(effect, sign, arm_cost) for effect, arm_cost in costs]


def _search(variables: list[Variable], rewards: Array, whole: Problem, rows: Array) -> TreeSearch:
    """The search on some of the rows. Clustered rewards are noisier, so their splits cost more."""
    centred = rewards[:, rows] - rewards[:, rows].mean(axis=1, keepdims=True)
    groups = None if whole.groups is None else whole.groups[rows]
    noise = np.sqrt(
        np.mean([reward @ reward * design_effect(reward, groups) for reward in centred])
    )
    noise = max(noise, 1e-6 * np.abs(rewards[:, rows]).sum())
    mass = whole.weight * whole.population
    return TreeSearch(variables, rewards, mass, float(noise), smallest_leaf(len(rows)))


def _grow(search: TreeSearch, rows: Array, depth: int, budget: float | None) -> Node:
    if budget is None:
        return search.grow(rows, depth)
    return grow_within_budget(search, rows, depth, budget)


def summed_over_arms(by_arm: list[RowScores]) -> RowScores:
    """The sum of several arms' scores against the control."""
    first = by_arm[0]
    names = ("value", "noise", "bias")
    present = [name for name in names if getattr(first, name) is not None]
    sums: dict[str, Any] = {
        name: sum(getattr(scores, name) for scores in by_arm) for name in present
    }
    noises: dict[str, Any] = {
        name: sum(arm.added_noise[name] for arm in by_arm) for name in first.added_noise
    }
    total = replace(first, **sums, added_noise=noises)
    residual = first.residual
    for scores in by_arm[1:]:
        residual = np.where(residual == 0, scores.residual, residual)
    trials = None if first.trials is None else 1.0 * (total.noise != 0)
    return replace(total, residual=residual, trials=trials)


def _held_out_gain(
    effect: Effect, net: list[list[RowScores]], chosen: Array, instead_of: Array, folds: Array
) -> Influence:
    """The gain when each row gets the arm that was `chosen` without its fold.

    `chosen` and `instead_of` are (folds, rows). Where the folds' choices disagree, the rule is
    noise that the other folds' scores share, and the variance allows for that.
    """
    rows, repeats = np.arange(len(folds)), []
    given, other = chosen[folds, rows], instead_of[folds, rows]
    changes = [1.0 * (given == arm) - (other == arm) for arm in range(1, len(net) + 1)]
    for by_arm in zip(*net, strict=True):
        pairs = zip(by_arm, changes, strict=True)
        gain = summed_over_arms([scores.times(change) for scores, change in pairs])
        values = np.array([np.zeros(len(rows)), *(scores.value for scores in by_arm)])
        noise = np.std(values[chosen, rows] - values[instead_of, rows], axis=0)
        repeats.append(gain.with_noise(LEARNT_RULE, noise))
    widened = effect.mean(repeats)
    # A rule that gives an arm to a few rows has few events in it, and that seldom matters.
    seen = effect.mean([replace(scores, trials=None) for scores in repeats])
    if widened.std_error[0] < NEGLIGIBLE_WIDENING * seen.std_error[0]:
        return replace(widened, caveats=seen.caveats)
    return widened


def _leaves(rule: Rule, frame: pd.DataFrame, rows: Array) -> Iterator[tuple[list[str], int, Array]]:
    """Each leaf's conditions, its arm and its rows."""
    if rule.question is None:
        yield [], rule.arm, rows
        return
    yes = rule.question(frame[rule.question.column].iloc[rows])
    for words, below, side in zip(rule.question.words(), rule.answers, (yes, ~yes), strict=True):
        for conditions, arm, members in _leaves(below, frame, rows[side]):
            yield [words, *conditions], arm, members


def _leaf_cautions(rules: Rule, frame: pd.DataFrame, effects: list[Effect]) -> list[Caution]:
    """Name the leaves in which no row had the arm that they give, or none the control."""
    names, fewest = [], []
    for conditions, arm, members in _leaves(rules, frame, np.arange(len(frame))):
        if arm > 0 or len(effects) == 1:
            inside = np.bincount(members, minlength=len(frame))
            counts = rows_by_arm(effects[max(arm - 1, 0)].rows, inside, 2)[:, 1]
            names.append(" and ".join(conditions))
            fewest.append(0 if counts[0] and not counts.all() else np.inf)
    return support_cautions("The rules {}", names, np.array(fewest))


@dataclass(frozen=True)
class LearntPolicy:
    """The rules from all the rows, and what rules learnt in that way earn on held-out rows.

    `shares` gives the share of the population that each arm gets, with the control first.
    """

    rules: Rule
    shares: Array
    value: Influence
    gain_over_treating_all: Influence
    cautions: list[Caution]


def learn_policy(
    effects: list[Effect],
    features: Features,
    depth: int,
    cost: Cost,
    sign: float,
    budget: float | None,
) -> LearntPolicy:
    """Maximise `sign` times the outcome, less the cost, over the control and the effects' arms."""
    fit, whole = effects[0].fit, effects[0].rows
    net = net_scores(effects, cost, sign)
    rewards = whole.weight * np.mean([[scores.value for scores in each] for each in net], axis=1)
    columns, split = PolicyColumns.of(features, budget), folds_for(fit, features)
    folds, everyone = split.label(whole), np.arange(len(whole))

    trainings = [everyone[folds != fold] for fold in range(split.count)]
    jobs = [
        partial(_grow, _search(columns.variables, rewards, whole, rows), rows, depth, budget)
        for rows in (everyone, *trainings)
    ]
    tree, *fold_trees = fit.stage.rows.parts.run(jobs, "Learning the policy")
    chosen = np.array([each.arms(columns.variables, everyone) for each in fold_trees])
    best_single = np.array([[1 + rewards[:, rows].sum(axis=1).argmax()] for rows in trainings])
    value, over_all = (
        _held_out_gain(effects[0], net, chosen, np.broadcast_to(arms, chosen.shape), folds)
        for arms in (0, best_single)
    )

    rules, mass = columns.rules(tree, everyone), whole.weight * whole.population
    shares = np.bincount(tree.arms(columns.variables, everyone), mass, 1 + len(effects))
    baselines = ["nobody", "everybody"] if len(effects) == 1 else ["the control", "the best arm"]
    gains = Influence.join([value, over_all]).labelled(baselines, "the gain over")
    # A gain over doing just the same is zero by definition, and its interval needs no caution.
    differs = [np.any(chosen != 0), np.any(chosen != best_single)]
    cautions = [*features.cautions, *interval_cautions(gains.take(np.flatnonzero(differs)))]
    if not chosen.any():
        cautions.append(
            EstimationWarning(
                "The held-out rules treat nobody, so their value is 0.", code="policy-treats-nobody"
            )
        )
    cautions += _leaf_cautions(rules, features.frame, effects)
    return LearntPolicy(rules, shares / mass.sum(), value, over_all, cautions)
