"""Estimates with intervals, and smooth functions of them by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr, ndtri

from directdml.core.problem import Array, Problem
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.estimation.scores import Scored, Scorer, Split, combine, solve
from directdml.estimation.tmle import fluctuate


def check_level(level: Any) -> float:
    if not (isinstance(level, int | float) and 0 < level < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


@dataclass(frozen=True)
class Draws:
    """For each repeat, an estimate and each row's weighted share of its error.

    `extra` is variance that the influence values do not hold.
    """

    estimates: Array
    errors: Array
    extra: float
    rows: pd.Index
    cluster: Array | None

    @staticmethod
    def of(fit: Fit, splits: list[Split]) -> Draws:
        problem, table = fit.problem, fit.study.table
        share = problem.weight / problem.weight.sum()
        errors = np.array([share * split.influence(split.scorer(problem)) for split in splits])
        labels = table.head.index[problem.position[problem.position < table.n_source]]
        estimates = np.array([split.estimate for split in splits])
        draws = Draws(estimates, errors, 0.0, labels, problem.cluster)
        beyond = np.median([split.variance for split in splits] - draws.variances())
        if np.isnan(beyond):
            raise DataError("A plug-in estimate has no standard error. Use method='one-step'.")
        return replace(draws, extra=max(0.0, float(beyond)) + fit.remainder)

    def variances(self) -> Array:
        errors = self.errors
        if self.cluster is not None:
            errors = pd.DataFrame(errors.T).groupby(self.cluster).sum().to_numpy().T
        return (errors**2).sum(axis=1) + self.extra

    def matches(self, other: Draws) -> bool:
        same = self.errors.shape[1] == other.errors.shape[1] and self.rows.equals(other.rows)
        return same and np.array_equal(np.asarray(self.cluster), np.asarray(other.cluster))


class Estimate:
    """A number with a standard error. For a ratio, the interval and p-value are on the log scale.

    Attributes
    ----------
    estimate, std_error
        The standard error is NaN if the method has none.
    """

    def __init__(
        self, estimate: float, std_error: float, draws: Draws | None = None, ratio: bool = False
    ) -> None:
        self.estimate, self.std_error = estimate, std_error
        self._stored_draws, self._ratio = draws, ratio

    @staticmethod
    def _of(draws: Draws) -> Estimate:
        estimate, error = combine(draws.estimates, draws.variances())
        return Estimate(float(estimate), float(error), draws)

    def _draws(self) -> Draws:
        if self._stored_draws is None:
            raise DataError("This estimate has no influence values.")
        return self._stored_draws

    def _working_scale(self) -> tuple[float, float]:
        if self._ratio:
            return float(np.log(self.estimate)), self.std_error / self.estimate
        return self.estimate, self.std_error

    @property
    def p_value(self) -> float:
        """Two-sided, against zero, or against one for a ratio."""
        centre, error = self._working_scale()
        return float(centre == 0) if error == 0 else float(2 * ndtr(-abs(centre / error)))

    def conf_int(self, level: float = 0.95) -> tuple[float, float]:
        centre, error = self._working_scale()
        ends = centre + ndtri((1 + check_level(level)) / 2) * error * np.array([-1, 1])
        low, high = np.exp(ends) if self._ratio else ends
        return float(low), float(high)

    def __repr__(self) -> str:
        low, high = self.conf_int()
        return f"{self.estimate:.5g} (95% interval {low:.5g} to {high:.5g}, p = {self.p_value:.2g})"


def delta_method(function: Callable[..., float], *estimates: Estimate) -> Estimate:
    """A smooth function of estimates that come from the same rows.

    Examples
    --------
    ``delta_method(lambda effect, base: effect / base, ate, control_mean)``
    """
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise DataError("delta_method takes a function, and then one result for each argument.")
    each = [estimate._draws() for estimate in estimates]
    if not all(each[0].matches(draws) for draws in each):
        raise DataError("The estimates must come from the same rows, with the same clusters.")
    steps = np.diag([1e-4 * (e.std_error or abs(e.estimate) or 1.0) for e in estimates])
    values, errors, slopes = [], [], []
    for r in range(max(len(draws.estimates) for draws in each)):
        point = np.array([draws.estimates[r % len(draws.estimates)] for draws in each])
        with np.errstate(all="ignore"):
            values.append(float(function(*point)))
            rises = [function(*(point + step)) - function(*(point - step)) for step in steps]
        slopes.append(np.array(rises) / (2 * steps.diagonal()))
        errors.append(slopes[-1] @ [draws.errors[r % len(draws.errors)] for draws in each])
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        at = ", ".join(f"{estimate.estimate:.4g}" for estimate in estimates)
        raise DataError(f"The function is not finite and smooth at the estimates ({at}).")
    extra = float(np.median(slopes, axis=0) ** 2 @ [draws.extra for draws in each])
    return Estimate._of(
        replace(each[0], estimates=np.array(values), errors=np.array(errors), extra=extra)
    )


def _ratio(link: Callable[[Any], Any], top: float, what: str, *means: Estimate) -> Estimate:
    if not all(isinstance(mean, Estimate) and 0 < mean.estimate < top for mean in means):
        raise DataError(f"{what}, but the means are {' and '.join(map(Estimate.__repr__, means))}.")
    logged = delta_method(lambda a, b: link(a) - link(b), *means)
    ratio, draws = float(np.exp(logged.estimate)), delta_method(np.exp, logged)._draws()
    return Estimate(ratio, ratio * logged.std_error, draws, ratio=True)


def risk_ratio(treated: Estimate, control: Estimate) -> Estimate:
    """The ratio of two means, such as two `PotentialOutcomeMean` results."""
    return _ratio(np.log, np.inf, "A risk ratio needs positive means", treated, control)


def odds_ratio(treated: Estimate, control: Estimate) -> Estimate:
    """The ratio of the odds of two probabilities."""
    return _ratio(logit, 1.0, "An odds ratio needs means between 0 and 1", treated, control)


def _one_arm(scorer: Scorer, arm: int, problem: Problem) -> Scored:
    """The part of a contrast that belongs to one arm, with its sign removed."""
    part, sign = scorer(problem), problem.arms[arm].sign
    terms = tuple(replace(t, coef=sign * t.coef * (t.arm == arm)) for t in problem.terms)
    alpha = np.where(problem.point_arms == arm, sign * part.alpha, 0.0)
    return Scored(replace(problem, terms=terms), part.gamma, alpha)


def arm_mean(fit: Fit, method: str, arm: int) -> Estimate:
    """One arm's mean outcome in the estimand's population, from the same fit."""
    splits = []
    for repeat in fit.repeats:
        scorer: Scorer = partial(_one_arm, repeat.scorer, arm)
        if method == "tmle":
            scorer = fluctuate(fit.parts, scorer, fit.setup.bounds)[0]
        splits.append(solve(fit.parts, scorer, method, two_samples=False))
    draws = Draws.of(fit, splits)
    return Estimate._of(replace(draws, extra=draws.extra - fit.remainder / 2))
