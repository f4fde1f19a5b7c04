"""An effect as a share of the control mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.estimation.fit import Fit
from directdml.inference.estimate import NEGLIGIBLE
from directdml.inference.influence import Influence
from directdml.study.capabilities import Arms


def lifts(treated: Influence, control: Influence, effects: Influence) -> Influence:
    """Each treated mean over its control mean, less one, by the delta method.

    The slopes are taken at the means as they are reported. A control mean of zero gives NaN.
    """
    both, top, bottom = Influence.join([treated, control]), treated.estimate, control.estimate
    # Rounding and adjustment leave a trace in the mean of an arm that has no events. It is tiny
    # beside both the other arm's mean and its own standard error.
    trace = np.minimum(np.abs(top) / 100, NEGLIGIBLE * np.nan_to_num(control.std_error))
    has_lift = np.abs(bottom) > np.maximum(trace, 1e-9 * np.abs(top))
    bottom = np.where(has_lift, bottom, 1.0)
    slopes = np.hstack([np.diag(has_lift / bottom), np.diag(has_lift * -top / bottom**2)])
    values = top / bottom - 1 + (both.estimates - both.estimate) @ slopes.T
    relative = both.moved(np.where(has_lift, values, np.nan), slopes)
    # A skewed outcome lowers each mean's degrees of freedom. The two skews largely cancel in a
    # comparison, so a lift takes those of the effect.
    degrees = np.where(has_lift, effects.degrees_of_freedom, 0.0)
    return replace(relative, degrees_of_freedom=degrees).labelled(control.labels, *control.axis)


def control_means_and_lifts(fit: Fit, method: str) -> dict[str, Influence]:
    """Both by their names as parts of a result, or neither if the question compares no arms."""
    arms = fit.query.capabilities.arms
    if not isinstance(arms, Arms):
        return {}
    treated, control = arms.means(fit.scores(method))
    return {"control_means": control, "lift": lifts(treated, control, fit.answer(method).numbers)}
