"""One arm's Aalen–Johansen risk, which with one cause is Kaplan and Meier's, and its influence.

At each time u with an event, write y for the share of the arm at risk, h₁ and h for the hazards of
the event and of any cause, and S for the chance of having had none. A person's influence on the
risk F(t) is the sum over u ≤ t of

    [ S(u−)·(dN₁ − Y·h₁)  −  (F(t) − F(u))·(dN − Y·h) / (1 − h) ] / y,

where Y says whether they were at risk, and dN₁ and dN whether they had the event or any cause.
With one cause and independent people, the variance that follows is Greenwood's.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from directdml.arrays.problem import Array
from directdml.estimands.events.follow_up import CENSORED, EVENT, FollowUp


def risks_with_influence(arm: FollowUp, times: Sequence[float]) -> Iterator[tuple[float, Array]]:
    """The risk by each time, and each person's influence on it."""
    distinct, place = np.unique(arm.time, return_inverse=True)
    shares = arm.weight / arm.weight.sum()
    had_event, had_any = arm.ending == EVENT, arm.ending != CENSORED
    at_risk = np.cumsum(np.bincount(place, shares)[::-1])[::-1]
    event_hazard, hazard = (np.bincount(place, shares * n) / at_risk for n in (had_event, had_any))
    free_before = np.r_[1.0, np.cumprod(1 - hazard)[:-1]]
    risk = np.cumsum(free_before * event_hazard)
    for time in times:
        is_past = distinct <= time
        risk_by_then = float(risk[is_past][-1]) if is_past.any() else 0.0
        # Where everyone left has an event, no risk can follow, so the second term is zero.
        still_to_come = (risk_by_then - risk) / np.maximum(1 - hazard, 1e-9)
        of_event, of_any = (is_past * each / at_risk for each in (free_before, still_to_come))
        observed = had_event * of_event[place] - had_any * of_any[place]
        expected = np.cumsum(of_event * event_hazard - of_any * hazard)[place]
        yield risk_by_then, observed - expected
