"""How strong an unmeasured confounder must be to explain a risk ratio away."""

from __future__ import annotations

from math import isnan, sqrt
from typing import NamedTuple

import numpy as np

from directdml.arrays.problem import Problem
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.inference.estimate import ODDS_HAVE_NO_E_VALUE, Estimate
from directdml.spelling import call
from directdml.study.capabilities import RELIES_ON_INSTRUMENT, Arms


class EValues(NamedTuple):
    """The E-value of an `estimate`, and that of its confidence `limit` nearer to 1."""

    estimate: float
    limit: float


def _e_value(ratio: float) -> float:
    """A protective ratio is as hard to explain away as its inverse."""
    ratio = max(ratio, 1 / ratio)
    return ratio + sqrt(ratio * (ratio - 1))


def _negative_outcomes(rows: Problem) -> int:
    y = rows.y if rows.baseline is None else rows.y + rows.baseline
    return int(np.count_nonzero((y < 0) & (rows.mass > 0)))


def why_no_e_value(fit: Fit, kind: str) -> str:
    """The bound is for a ratio of means of an outcome that is never negative, under confounding."""
    if kind == "odds":
        return ODDS_HAVE_NO_E_VALUE
    capabilities = fit.query.capabilities
    if capabilities.bias_scales == RELIES_ON_INSTRUMENT:
        return "It relies on an instrument, and already allows for confounders of the treatment."
    if isinstance(capabilities.arms, Arms) and not capabilities.arms.are_means:
        return "The bound is for a ratio of means, and these are not means."
    stages = [stage for stage in fit.query.stages if stage.counts_events]
    if any(stage.rows.total(_negative_outcomes) for stage in stages):
        return "The bound needs an outcome that is never negative."
    return ""


def e_value(ratio: Estimate) -> EValues:
    """Measure how strong an unmeasured confounder must be to explain a risk ratio away.

    The E-value is the least risk ratio that the confounder must have with both the treatment and
    the outcome, beyond the measured covariates. For a ratio r ≥ 1 it is r + √(r·(r − 1)).

    Parameters
    ----------
    ratio : Estimate
        A risk ratio, such as ``result.risk_ratio()``, or one label of a set of them.

    Returns
    -------
    tuple of float
        The E-value of the estimate, and that of the 95% confidence limit nearer to 1. The second is
        1 if the interval holds 1.

    References
    ----------
    VanderWeele and Ding (2017), "Sensitivity analysis in observational research: introducing the
    E-value", Annals of Internal Medicine 167.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1] * 100 + [0] * 100, "y": [1, 0] * 50 + [1, 0, 0, 0] * 25})
    >>> ratio = dd.estimate(table, dd.ATE("d"), outcome="y").risk_ratio()
    >>> [round(value, 1) for value in dd.e_value(ratio)]
    [3.4, 2.0]
    """
    if not isinstance(ratio, Estimate) or not ratio._ratio or not ratio.estimate > 0:
        raise DataError(
            f"An E-value is of one risk ratio, as {call('risk_ratio')} gives. Of a set of ratios, "
            "choose one by its label."
        )
    if reason := ODDS_HAVE_NO_E_VALUE if ratio._of_odds else ratio._no_e_value:
        raise DataError(f"This ratio has no E-value. {reason}")
    low, high = ratio.conf_int()
    nearer = min(max(low, 1.0), high)
    return EValues(_e_value(ratio.estimate), nearer if isnan(low) else _e_value(nearer))
