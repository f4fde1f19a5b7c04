"""An effect as a share of the control mean."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.inference.influence import Influence


def lifts(treated: Influence, control: Influence) -> Influence:
    """Each treated mean over its control mean, less one, by the delta method.

    The slopes are taken at the means as they are reported. A control mean of zero gives NaN.
    """
    both, top, bottom = Influence.join([treated, control]), treated.estimate, control.estimate
    # Rounding leaves a trace in the mean of an arm that has no events.
    has_lift = np.abs(bottom) > 1e-9 * np.abs(top)
    bottom = np.where(has_lift, bottom, 1.0)
    slopes = np.hstack([np.diag(has_lift / bottom), np.diag(has_lift * -top / bottom**2)])
    values = top / bottom - 1 + (both.estimates - both.estimate) @ slopes.T
    relative = both.moved(np.where(has_lift, values, np.nan), slopes)
    degrees = np.where(has_lift, relative.degrees_of_freedom, 0.0)
    return replace(relative, degrees_of_freedom=degrees).labelled(control.labels, *control.axis)
