"""An arm's curve at every event time, from which it is drawn and its median is found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.estimands.events.arm_risks import ArmRisk
from directdml.estimands.events.follow_up import EVENT, FollowUp
from directdml.estimands.events.time_grids import evenly_among
from directdml.inference.influence import Influence
from directdml.inference.medians import StepCurve

DRAWN_STEPS = 300
"""A curve with this many steps looks the same as one with a step at every event."""
NEAR_THE_MEDIAN = 4
"""Within this many standard errors of one half, more steps are kept, for the median's limits."""


def at_every_event(risk: ArmRisk, arm: FollowUp, as_survival: bool) -> StepCurve:
    """Within a step, the risk rises when, and as, the arm's unadjusted risk does."""
    times = np.union1d(arm.time[(arm.ending == EVENT) & (arm.time <= risk.ends[-1])], risk.ends)
    at_ends, at_times = np.r_[0.0, arm.incidence(risk.ends)], np.r_[0.0, arm.incidence(times)]
    curve = np.asarray(np.interp(at_times, at_ends, np.r_[0.0, risk.curve]))
    known = risk.at_some_ends
    variance = np.interp(curve, np.r_[0.0, known.estimate], np.r_[0.0, known.std_error**2])
    # Degrees of freedom may be infinite, so it is their reciprocals that are interpolated.
    reciprocals = 1 / np.maximum(known.degrees_of_freedom, 1)
    with np.errstate(divide="ignore"):
        degrees = 1 / np.interp(curve, known.estimate, reciprocals)
    estimate = 1 - curve if as_survival else curve
    return StepCurve(np.r_[0.0, times], estimate, np.sqrt(variance), degrees)


def thinned(curve: StepCurve, risk: ArmRisk, horizon: float) -> StepCurve:
    """The steps worth storing: enough to draw, and exactly those of a median and its limits."""
    drawn = evenly_among(int(np.searchsorted(curve.time, horizon, side="right")), DRAWN_STEPS)
    near = np.flatnonzero(np.abs(curve.estimate - 0.5) <= NEAR_THE_MEDIAN * curve.std_error)
    exact = np.isin(curve.time, [*risk.ends, curve.median, *curve.median_conf_int(0.95)])
    kept = np.r_[drawn, near[evenly_among(len(near), DRAWN_STEPS)], np.flatnonzero(exact)]
    return curve.take(np.unique(kept))


def median_of(curve: StepCurve, risk: ArmRisk) -> Influence:
    """The median errs as the risk near it does, over the curve's slope. It may be NaN."""
    known, std_error = risk.at_some_ends, curve.median_std_error
    distance = np.where(known.std_error > 0, np.abs(known.estimate - 0.5), np.inf)
    nearest = known.take([int(distance.argmin())])
    slope = 0.0 if np.isnan(std_error) else -std_error / nearest.std_error[0]
    estimates = curve.median + slope * (nearest.estimates - nearest.estimate)
    median = nearest.moved(estimates, np.array([[slope]])).within(0, np.inf)
    # No degrees of freedom mark a number that has no standard error.
    return replace(median, degrees_of_freedom=np.zeros(1)) if np.isnan(std_error) else median
