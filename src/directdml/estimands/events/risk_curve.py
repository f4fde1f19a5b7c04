"""One arm's risk of the event, built step by step through time for every person.

In a step, write h for a person's hazard of a cause, N for whether they had it, and w for their
censoring weight, which is zero once they have left. With F the risk of that cause so far, and S
the chance of having had none, there are two recursions:

    predicted    F ← F + S·h
    corrected    F ← F + S·h + w·(N − h)

The second has the arm's true risk as its mean if either the hazards or the weights are right. It
stands in for the outcome that censoring hides, so the score is that of an average treatment effect,
predicted + α·(corrected − predicted). With no covariates its mean is Aalen and Johansen's estimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from directdml.arrays.problem import Array
from directdml.estimands.events.follow_up import CENSORED, FollowUp
from directdml.estimands.events.life_table import Censoring, LifeTable

NOBODY = 1e-12
"""Stands in for a total weight of zero in a denominator."""


@dataclass(frozen=True)
class Step:
    """Where things stand at the `end` of a step. Arrays of the arm are in order of time.

    Attributes
    ----------
    predicted, corrected
        The risk of the event so far: for everyone, and for the arm.
    weights
        The arm's censoring weights: at the end for those still at risk, as they were at the time
        for those who have had an event, and zero for the censored.
    predicted_area, corrected_area
        The area under each risk up to the horizon, if it were to rise no further.
    """

    end: float
    predicted: Array
    corrected: Array
    weights: Array
    predicted_area: Array
    corrected_area: Array


def _censoring_weights(
    arm: FollowUp, intervals: Array, growth: Array, ends: Array
) -> Iterator[tuple[slice, Array]]:
    """For each step, the people who begin it, and their weights. Those censored in it have none.

    The weights always add up to that of the arm, less that of the events so far.
    """
    censoring = Censoring.of(arm, intervals)
    person_progress, step_progress = censoring.progress(arm.time), censoring.progress(ends)
    grown = 1 + person_progress * (growth - 1)
    earlier = np.cumprod(np.vstack([np.ones(len(arm.time)), grown[:-1]]), axis=0)
    first, remaining = 0, arm.weight.sum()
    for step, end in enumerate(ends):
        k, rows = np.searchsorted(intervals, end), slice(first, None)
        progress = np.minimum(person_progress[k, rows], step_progress[k, step])
        weights = earlier[k, rows] * (1 + progress * (growth[k, rows] - 1))
        was_censored = arm.ending[rows] == CENSORED
        weights[was_censored & (arm.time[rows] < end)] = 0.0
        if total := arm.weight[rows] @ weights:
            weights *= remaining / total
        yield rows, weights
        remaining -= arm.weight[rows] @ (weights * (~was_censored & (arm.time[rows] <= end)))
        first = int(np.searchsorted(arm.time, end, side="right"))


def _baseline_odds(rates: Array, happened: Array, weights: Array) -> Array:
    """For each cause, the odds of it in this step for a person whose relative rate is one.

    It is the Mantel–Haenszel estimate. In short steps that is Breslow's, and with equal rates it
    gives the share of the risk set that had the cause.
    """
    survivors = weights * ~happened.any(axis=0)
    return np.asarray(happened @ weights / np.maximum(rates @ survivors, NOBODY * rates.mean()))


def risk_steps(
    table: LifeTable, arm: FollowUp, rates: Array, growth: Array, ends: Array
) -> Iterator[Step]:
    """Go through the steps that have these `ends`, which must include those of the intervals.

    `rates` and `growth` are as the `LifeTable` gives them. The first cause is the event.

    Steps may go on past the last interval, whose end is the horizon, to find a median. There each
    person keeps their last relative rates, and all weights for censoring grow alike.
    """
    intervals, horizon = table.ends, table.ends[-1]
    if ends[-1] > horizon:
        intervals = np.r_[intervals, ends[-1]]
        growth = np.vstack(
            [growth, np.full(len(arm.time), Censoring.of(arm, intervals).growth[-1])]
        )
    causes, arm_rates = np.array(table.causes)[:, None], rates[:, :, arm.rows]
    predicted, corrected = np.zeros(rates.shape[1:]), np.zeros(arm_rates.shape[1:])
    predicted_area, corrected_area = np.zeros(len(table.people)), np.zeros(len(arm.time))
    all_weights = np.zeros(len(arm.time))
    for end, (rows, weights) in zip(
        ends, _censoring_weights(arm, intervals, growth, ends), strict=True
    ):
        has_left = arm.time < end
        all_weights = np.where(has_left & (arm.ending == CENSORED), 0.0, all_weights)
        all_weights[rows] = weights
        happened = (arm.ending[rows] == causes) & (arm.time[rows] <= end)
        if happened.any():
            k, sampled = np.searchsorted(table.ends, min(end, horizon)), arm.weight[rows] * weights
            odds = rates[k] * _baseline_odds(arm_rates[k][:, rows], happened, sampled)[:, None]
            hazards = odds / (1 + odds.sum(axis=0))
            arm_hazards = hazards[:, arm.rows]
            rise = (1 - predicted.sum(axis=0)) * hazards
            arm_rise = (1 - corrected.sum(axis=0)) * arm_hazards
            arm_rise[:, rows] += weights * (happened - arm_hazards[:, rows])
            predicted, corrected = predicted + rise, corrected + arm_rise
            # Within the step, the risk rises at the times at which the events happened.
            times, events = arm.time[rows], happened[0] * sampled
            mean_time = events @ times / events.sum() if events.any() else end
            predicted_area = predicted_area + rise[0] * (horizon - mean_time)
            corrected_area = corrected_area + arm_rise[0] * (horizon - mean_time)
            corrected_area[rows] += weights * happened[0] * (mean_time - times)
        yield Step(end, predicted[0], corrected[0], all_weights, predicted_area, corrected_area)
