"""One number with its interval, and smooth functions of such numbers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import logit

from directdml.errors import DataError
from directdml.inference.components import OTHER, SAMPLING
from directdml.inference.influence import Influence, combine
from directdml.inference.intervals import (
    EstimateVector,
    check_level,
    confidence_interval,
    quantile,
    two_sided_p,
)
from directdml.spelling import option

if TYPE_CHECKING:
    from directdml.inference.pooled_estimate import Imputations

ODDS_HAVE_NO_E_VALUE = (
    "An odds ratio overstates the risk ratio unless the outcome is rare, and so would its E-value. "
    "Use the risk ratio."
)
NEGLIGIBLE = 0.1
"""A mean within this many standard errors of a limit cannot be told from it on the log scale."""


class Estimate:
    """One number with its standard error and confidence interval.

    For a ratio, the interval and the p-value are worked out on the log scale.

    Parameters
    ----------
    estimate, std_error : float
        The number and its standard error, which is NaN if there is none.
    influence : Influence, optional
        Its influence values, which `delta_method` needs. A fit supplies them.
    ratio : bool, default False
        Whether the number is a ratio.
    sampling_error : float, optional
        The standard error before any variance is added, such as that for remaining bias.
    degrees_of_freedom : float, default infinity
        Those of the interval's t distribution. They are infinite where the normal law serves.

    Examples
    --------
    >>> import directdml as dd
    >>> [round(end, 2) for end in dd.Estimate(1.0, 0.5).conf_int()]
    [0.02, 1.98]
    """

    def __init__(
        self,
        estimate: float,
        std_error: float,
        influence: Influence | None = None,
        ratio: bool = False,
        *,
        sampling_error: float | None = None,
        degrees_of_freedom: float = np.inf,
    ) -> None:
        self.estimate, self.std_error = estimate, std_error
        self.sampling_error = std_error if sampling_error is None else sampling_error
        self.degrees_of_freedom = degrees_of_freedom
        self._influence, self._ratio, self._of_odds = influence, ratio, False
        self._no_e_value = ""
        self._imputations: Imputations | None = None
        self._components: dict[str, float] = {}
        self._limits = (-np.inf, np.inf)

    @property
    def variance_components(self) -> pd.Series:
        """The parts of the variance, such as sampling and any allowance for remaining bias.

        Returns
        -------
        pandas.Series
            Variances by name, which sum to the square of `std_error`. Only those that apply appear.
        """
        components = self._components or {
            SAMPLING: self.sampling_error**2,
            OTHER: max(self.std_error**2 - self.sampling_error**2, 0.0),
        }
        variances = pd.Series(components, name="variance", dtype=float).rename_axis("component")
        return variances[(variances.index == SAMPLING) | (variances.abs() > 0)]

    def _working_scale(self) -> tuple[float, float]:
        if self._ratio:
            return float(np.log(self.estimate)), self.std_error / self.estimate
        return self.estimate, self.std_error

    @property
    def p_value(self) -> float:
        """The two-sided p-value against zero, or against one for a ratio."""
        centre, error = self._working_scale()
        return float(two_sided_p(centre, error, self.degrees_of_freedom))

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give the confidence interval.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        tuple of float
            The lower and the upper end. They stay within what the quantity can be, so those of a
            difference of risks lie between −1 and 1.
        """
        centre, error = self._working_scale()
        ends = confidence_interval(centre, error, self.degrees_of_freedom, level)
        low, high = np.clip(np.exp(ends) if self._ratio else ends, *self._limits)
        return float(low), float(high)

    def __repr__(self) -> str:
        low, high = self.conf_int()
        interval = f"95% confidence interval {low:.5g} to {high:.5g}"
        return f"{self.estimate:.5g} ({interval}, p = {self.p_value:.2g})"


def estimate_from(
    figures: EstimateVector | Influence, place: int = 0, influence: Influence | None = None
) -> Estimate:
    """One of several figures. With their influence, the delta method takes it."""
    estimate = Estimate(
        float(figures.estimate[place]),
        float(figures.std_error[place]),
        None if influence is None else influence.take([place]),
        sampling_error=float(figures.sampling_error[place]),
        degrees_of_freedom=float(figures.degrees_of_freedom[place]),
    )
    components = figures.variance_components
    estimate._components = {name: float(variances[place]) for name, variances in components.items()}
    if figures.limits is not None:
        estimate._limits = (float(figures.limits[place, 0]), float(figures.limits[place, 1]))
    return estimate


def ratio_from_log(logged: Estimate) -> Estimate:
    """A ratio, whose confidence interval and p-value stay on the log scale."""
    ratio = float(np.exp(logged.estimate))
    estimate = Estimate(
        ratio,
        ratio * logged.std_error,
        None if logged._influence is None else combine(np.exp, logged._influence),
        ratio=True,
        sampling_error=ratio * logged.sampling_error,
        degrees_of_freedom=logged.degrees_of_freedom,
    )
    estimate._components = {name: ratio**2 * part for name, part in logged._components.items()}
    return estimate


def estimate_of(influence: Influence) -> Estimate:
    return estimate_from(influence, 0, influence)


def _imputations_of(estimates: tuple[Estimate, ...]) -> Imputations | None:
    """Those of the first estimate that was pooled, if any was."""
    return next((each._imputations for each in estimates if each._imputations is not None), None)


def _influence_of(estimate: Estimate) -> Influence:
    if estimate._influence is None:
        raise DataError(
            "This estimate has no influence values, as one loaded from JSON holds no rows. "
            "Refit for this."
        )
    if np.isnan(estimate.std_error):
        raise DataError(
            "An estimate with no standard error, such as a plug-in one, cannot be combined. Use "
            f"{option('method', 'one-step')}."
        )
    return estimate._influence


def delta_method(function: Callable[..., float], *estimates: Estimate) -> Estimate:
    """Estimate a smooth function of several estimates.

    They must come from the same rows, in the same order, so that their covariance is known. Of
    pooled estimates, the function is taken in each imputed table, and then pooled.

    Parameters
    ----------
    function : callable
        It takes one number for each estimate, and gives one number.
    *estimates : Estimate
        Results, or their members.

    Returns
    -------
    Estimate
        The function's value, with its standard error.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1] * 100 + [0] * 100, "y": [1, 0] * 50 + [1, 0, 0, 0] * 25})
    >>> means = dd.estimate(table, dd.ATE("d"), outcome="y").means()
    >>> rise = dd.delta_method(lambda a, b: a / b - 1, means["treated"], means["control"])
    >>> round(rise.estimate, 3)
    1.0
    """
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise DataError("delta_method takes a function, and then one result for each argument.")
    if (imputations := _imputations_of(estimates)) is not None:
        return imputations.pool_each(partial(delta_method, function), estimates)
    value = combine(function, *map(_influence_of, estimates))
    if not (np.isfinite(value.estimates).all() and np.isfinite(value.errors).all()):
        at = ", ".join(f"{estimate.estimate:.4g}" for estimate in estimates)
        raise DataError(f"The function is not finite and smooth at the estimates ({at}).")
    return estimate_of(value)


def _ratio(link: Callable[[float], float], top: float, what: str, *means: Estimate) -> Estimate:
    if not all(isinstance(mean, Estimate) for mean in means):
        raise DataError(f"{what}, each a result or an Estimate.")
    if (imputations := _imputations_of(means)) is not None:
        return imputations.pool_each(partial(_ratio, link, top, what), means)
    rooms = [min(mean.estimate, top - mean.estimate) for mean in means]
    if any(
        room <= 0 or room < NEGLIGIBLE * mean.std_error
        for room, mean in zip(rooms, means, strict=True)
    ):
        raise DataError(
            f"{what}, but the means are {' and '.join(map(Estimate.__repr__, means))}. "
            "If an arm has no events, report the difference."
        )
    return ratio_from_log(delta_method(lambda a, b: link(a) - link(b), *means))


def risk_ratio(treated: Estimate, control: Estimate) -> Estimate:
    """Estimate the ratio of two means.

    Parameters
    ----------
    treated, control : Estimate
        Means from the same rows, such as two `PotentialOutcomeMean` results.

    Returns
    -------
    Estimate
        The ratio, whose confidence interval is worked out on the log scale.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1] * 100 + [0] * 100, "y": [1, 0] * 50 + [1, 0, 0, 0] * 25})
    >>> means = dd.estimate(table, dd.ATE("d"), outcome="y").means()
    >>> round(dd.risk_ratio(means["treated"], means["control"]).estimate, 3)
    2.0
    """
    return _ratio(np.log, np.inf, "A risk ratio needs positive means", treated, control)


def odds_ratio(treated: Estimate, control: Estimate) -> Estimate:
    """Estimate the ratio of the odds of two probabilities.

    Parameters
    ----------
    treated, control : Estimate
        Means from the same rows, such as two `PotentialOutcomeMean` results.

    Returns
    -------
    Estimate
        The ratio, whose confidence interval is worked out on the log scale.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1] * 100 + [0] * 100, "y": [1, 0] * 50 + [1, 0, 0, 0] * 25})
    >>> means = dd.estimate(table, dd.ATE("d"), outcome="y").means()
    >>> round(dd.odds_ratio(means["treated"], means["control"]).estimate, 3)
    3.0
    """
    ratio = _ratio(logit, 1.0, "An odds ratio needs means between 0 and 1", treated, control)
    ratio._of_odds, ratio._no_e_value = True, ODDS_HAVE_NO_E_VALUE
    return ratio


def fieller_interval(figures: EstimateVector, level: float) -> tuple[float, float]:
    """The θ at which numerator − θ·denominator is not significant, or an interval round them.

    If the denominator is not itself significant they are unbounded, and may have a hole.
    """
    (top, bottom), (top_error, bottom_error) = figures.estimate, figures.std_error
    critical = float(quantile((1 + check_level(level)) / 2, figures.degrees_of_freedom.min())) ** 2
    covariance = figures.correlation[0, 1] * top_error * bottom_error
    a = bottom**2 - critical * bottom_error**2
    b = top * bottom - critical * covariance
    c = top**2 - critical * top_error**2
    if a <= 0:
        return -np.inf, np.inf
    root = np.sqrt(max(b**2 - a * c, 0.0))
    return float((b - root) / a), float((b + root) / a)
