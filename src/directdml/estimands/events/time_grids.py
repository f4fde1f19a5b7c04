"""The two grids of time: a few intervals on which to fit, and many steps on which to score.

Neither costs more when more times are reported. Both follow the risk set, which shrinks through
censoring as well as through events.
"""

from __future__ import annotations

import numpy as np

from directdml.arrays.problem import Array
from directdml.estimands.events.follow_up import CENSORED, EVENT, FollowUp

KEPT_BY_AN_INTERVAL = 0.5
"""The risk set about halves in an interval, so the learners see about two rows for each person."""
MOST_INTERVALS = 6
EVENTS_FOR_TWO_INTERVALS = 100
"""With this many events, the covariates may act differently early and late."""
KEPT_BY_A_STEP = 0.96
"""A step loses so little of the risk set that the standard error is Greenwood's to within 1%."""
EVENT_STEPS = 50
"""No step holds much more than one part in this many of the events."""
MOST_EXACT_STEPS = 120
"""An arm with no more distinct times than this has a step at each."""
LATER_STEPS = 20
"""Within a step the curve follows the unadjusted one, so few are needed to place a median."""


def _quantiles(time: Array, weight: Array, shares: Array) -> Array:
    """The first of these sorted times by which each share of the weight has left."""
    if len(time) == 0:
        return time
    left = np.cumsum(weight) / weight.sum()
    return np.asarray(time[np.searchsorted(left, shares - 1e-9)])


def _share_at_risk(people: FollowUp, time: float) -> float:
    """Never less than one person's share, so that it has a logarithm."""
    share = people.weight[people.time >= time].sum() / people.weight.sum()
    return max(float(share), 1 / len(people.time))


def interval_ends(people: FollowUp, horizon: float) -> Array:
    """The ends of the intervals in which the hazards and the censoring weights are learnt."""
    remaining = _share_at_risk(people, horizon)
    n_events = np.count_nonzero((people.ending != CENSORED) & (people.time <= horizon))
    fewest = 2 if n_events >= EVENTS_FOR_TWO_INTERVALS else 1
    halvings = round(np.log(remaining) / np.log(KEPT_BY_AN_INTERVAL))
    n_intervals = min(max(halvings, fewest), MOST_INTERVALS)
    left = 1 - remaining ** (np.arange(1, n_intervals) / n_intervals)
    cuts = _quantiles(people.time, people.weight, left[left > 0])
    return np.unique(np.r_[cuts[cuts < horizon], horizon])


def step_ends(arm: FollowUp, required: Array) -> Array:
    """The ends of the steps in which one arm's curve is built. They include the `required`."""
    horizon = float(required.max())
    cuts = np.unique(arm.time[arm.time < horizon])
    if len(cuts) > MOST_EXACT_STEPS:
        n_steps = int(np.log(_share_at_risk(arm, horizon)) / np.log(KEPT_BY_A_STEP))
        by_exits = _quantiles(arm.time, arm.weight, 1 - KEPT_BY_A_STEP ** np.arange(1, n_steps + 1))
        events = (arm.ending == EVENT) & (arm.time <= horizon)
        shares = np.linspace(0, 1, EVENT_STEPS + 1)
        cuts = np.r_[by_exits, _quantiles(arm.time[events], arm.weight[events], shares)]
    return np.unique(np.r_[cuts[cuts < horizon], required])


def later_step_ends(arm: FollowUp, horizon: float) -> Array:
    """Steps from the horizon to the arm's last event, in which only the median is looked for."""
    is_later = (arm.ending == EVENT) & (arm.time > horizon)
    times = np.unique(arm.time[arm.time > horizon])
    if len(times) <= MOST_EXACT_STEPS:
        return np.asarray(times[times <= arm.time[is_later].max(initial=0)])
    shares = np.arange(1, LATER_STEPS + 1) / LATER_STEPS
    return np.unique(_quantiles(arm.time[is_later], arm.weight[is_later], shares))


def evenly_among(n: int, most: int) -> Array:
    """Up to `most` places among `n`, with the first and the last."""
    return np.unique(np.linspace(0, n - 1, min(n, most)).astype(int))
