"""How far an omitted confounder could move the estimate.

Following Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short", the bias is at
most |ρ|·σ·ν·√(c_y·c_d/(1 − c_d)), with σ² = E(Y − γ)² and ν² = E[2·m(W, α) − α²].
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from directdml.arrays.problem import Array
from directdml.errors import ConvergenceError, DataError, inert
from directdml.estimation.fit import Fit
from directdml.inference.influence import Influence
from directdml.inference.intervals import quantile
from directdml.spelling import option
from directdml.study.capabilities import require
from directdml.tables.frames import find_column


@dataclass(frozen=True)
class Scale:
    """σ² and ν² under each repeat, and the `joint` influence of the estimate and σ·ν."""

    sigma2: Array
    nu2: Array
    joint: Influence

    @staticmethod
    def of(fit: Fit, method: str) -> list[Scale]:
        """One for each number of the answer."""
        declared = require(fit.query.capabilities.bias_scales, fit.estimand, "sensitivity bounds")
        scores = fit.orthogonal_scores(method)
        numbers = fit.query.answer(scores).numbers
        return [Scale.combining(numbers.take([k]), each) for k, each in enumerate(declared(scores))]

    @staticmethod
    def combining(estimate: Influence, scales: Influence) -> Scale:
        """`scales` holds σ² and then ν²."""
        sigma2, nu2 = scales.estimates.T
        if not nu2.min() > 0:
            raise ConvergenceError(
                f"The Riesz representer fits too poorly to bound the bias (ν² = {nu2.min():.3g}). "
                f"Use a penalty, or {option('riesz', 'auto')}."
            )
        product = np.sqrt(sigma2 * nu2)
        slopes = np.column_stack([nu2, sigma2]) / np.where(product > 0, 2 * product, 1.0)[:, None]
        spread = scales.moved(product[:, None], slopes[:, None])
        return Scale(sigma2, nu2, Influence.join([estimate, spread]).compressed())

    @property
    def estimates(self) -> Array:
        return self.joint.estimates[:, 0]

    def bound(self, strength: float) -> tuple[float, float]:
        """The estimate moved by strength·σ·ν, and its standard error."""
        moved = self.joint.linear(np.array([[1.0, strength]])).summarise()
        return float(moved.estimate[0]), float(moved.std_error[0])

    def robustness(self, null: float, z: float) -> float:
        """The least strength at which a bound, widened by z standard errors, reaches `null`."""
        side = np.sign(self.bound(0.0)[0] - null)

        def margin(strength: float) -> float:
            centre, error = self.bound(-side * strength)
            return float(side * (centre - null) - z * error)

        if not margin(0.0) > 0:
            return 0.0
        return float(brentq(margin, 0, 1e12, xtol=1e-14)) if margin(1e12) < 0 else np.inf


def _equal_shares(strength: float) -> float:
    """Solve c/√(1 − c) = strength."""
    return 0.0 if strength == 0 else float(2 / (1 + np.sqrt(1 + 4 / strength**2)))


@dataclass(frozen=True)
class Sensitivity:
    """Bounds on the estimand under an omitted confounder, as `Result.sensitivity` returns them.

    Attributes
    ----------
    estimate : float
        The estimate with no such confounder.
    level, null : float
        The confidence level, and the value that the robustness values ask about.
    sigma2, nu2 : float
        The outcome's residual variance, and the mean square of the Riesz representer.
    cf_y, cf_d, rho : float
        The confounder's share of the outcome's residual variance, its share of the true α's
        variance, and the correlation of the two errors that it causes.
    bounds : tuple of float
        The lowest and highest value of the estimand.
    conf_int : tuple of float
        The bounds widened for sampling error, each one-sided at `level`.
    robustness_value : float
        The least cf_y = cf_d at which a bound reaches `null`.
    robustness_value_ci : float
        The same for `conf_int`.
    benchmarks : pandas.DataFrame
        For each covariate asked about, its own strength and the bounds under a confounder as
        strong as it. A strength is kept between 0 and 1, and at a ``cf_d`` of 1 there is no bound.

    References
    ----------
    Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), "Long story short: omitted variable
    bias in causal machine learning".

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, e, u = np.random.default_rng(0).normal(size=(3, 1000))
    >>> table = pd.DataFrame({"x": x, "d": x + e, "y": 2 * x + e + u})
    >>> result = dd.estimate(table, dd.PartiallyLinear("d"), outcome="y", regressor="linear")
    >>> low, high = result.sensitivity(cf_y=0.1, cf_d=0.1).bounds
    >>> round(high - low, 1)
    0.2
    """

    estimate: float
    cf_y: float
    cf_d: float
    rho: float
    level: float
    null: float
    sigma2: float
    nu2: float
    bounds: tuple[float, float]
    conf_int: tuple[float, float]
    robustness_value: float
    robustness_value_ci: float
    benchmarks: pd.DataFrame

    def __repr__(self) -> str:
        lines = [
            f"A confounder with cf_y = {self.cf_y:g}, cf_d = {self.cf_d:g}, rho = {self.rho:g}",
            f"  Bounds            {self.bounds[0]:.5g} to {self.bounds[1]:.5g}",
            f"  With {self.level:.0%} limits   {self.conf_int[0]:.5g} to {self.conf_int[1]:.5g}",
            f"  Robustness value  {self.robustness_value:.1%} to reach {self.null:g}, "
            f"{self.robustness_value_ci:.1%} with limits",
        ]
        if len(self.benchmarks):
            lines.append(self.benchmarks.to_string(float_format="{:.4g}".format))
        return "\n".join(lines)


class SensitivityByLabel(dict[Hashable, Sensitivity]):
    """The bounds on each of several estimates. It prints them one after another."""

    def __repr__(self) -> str:
        return "\n\n".join(f"{inert(label)}: {bounds!r}" for label, bounds in self.items())


def _strength(cf_y: float, cf_d: float, rho: float) -> float:
    return abs(rho) * float(np.sqrt(cf_y * cf_d / (1 - cf_d)))


def _without(fit: Fit, names: object) -> tuple[str, Fit]:
    """The name of a benchmark, and the fit on the same folds without its covariates."""
    covariates = fit.stage.covariates
    group = names if isinstance(names, list | tuple) else [names]
    columns = [find_column(covariates, name, "benchmark", "model") for name in group]
    rest = [column for column in covariates if column not in columns]
    return ", ".join(map(str, columns)), fit.refit(fit.study.adjusting_for(rest))


def _benchmark(long: Scale, short: Scale, rho: float) -> dict[str, float]:
    """What some covariates explain, and the bounds under a confounder as strong as they are.

    Each strength is what the covariates add, relative to what is left for a confounder like them
    to add: the "gain" of Chernozhukov and others (2022). A covariate's own share of ν² would be too
    small, because a twin of it matters more once the covariate itself is known.
    """
    cf_y = float(np.clip(np.median(short.sigma2 / long.sigma2) - 1, 0, 1))
    cf_d = float(np.clip(np.median(long.nu2 / short.nu2) - 1, 0, 1))
    # A twin of a covariate that doubles ν² could fix the treatment, and then there is no bound.
    lower, upper = -np.inf, np.inf
    if cf_d < 1 or cf_y == 0:
        strength = _strength(cf_y, cf_d, rho) if cf_y else 0.0
        lower, upper = long.bound(-strength)[0], long.bound(strength)[0]
    change = float(np.median(short.estimates - long.estimates))
    return {"cf_y": cf_y, "cf_d": cf_d, "change": change, "lower": lower, "upper": upper}


def analyse(
    fit: Fit,
    method: str,
    cf_y: float,
    cf_d: float,
    rho: float,
    level: float,
    null: float,
    benchmark: object,
) -> list[Sensitivity]:
    """The bounds on each number of the answer."""
    for name, value in {"cf_y": cf_y, "cf_d": cf_d, "rho": rho, "null": null}.items():
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise DataError(f"{name} must be a finite number, not {value!r}.")
    if not (0 <= cf_y <= 1 and 0 <= cf_d < 1 and 0 < abs(rho) <= 1):
        raise DataError("cf_y must lie in [0, 1], cf_d in [0, 1), and |rho| in (0, 1].")
    scales, strength = Scale.of(fit, method), _strength(cf_y, cf_d, rho)
    asked = benchmark if isinstance(benchmark, list) else [benchmark]
    refits = (_without(fit, names) for names in asked if names is not None)
    short_scales = {name: Scale.of(refit, method) for name, refit in refits}
    analyses = []
    for k, scale in enumerate(scales):
        z = float(quantile(level, scale.joint.degrees_of_freedom[0]))
        (low, low_error), (high, high_error) = scale.bound(-strength), scale.bound(strength)
        rows = [_benchmark(scale, short[k], rho) for short in short_scales.values()]
        covariates = pd.Index(list(short_scales), name="covariate")
        analysis = Sensitivity(
            estimate=scale.bound(0.0)[0],
            cf_y=cf_y,
            cf_d=cf_d,
            rho=rho,
            level=level,
            null=null,
            sigma2=float(np.median(scale.sigma2)),
            nu2=float(np.median(scale.nu2)),
            bounds=(low, high),
            conf_int=(low - z * low_error, high + z * high_error),
            robustness_value=_equal_shares(scale.robustness(null, 0.0) / abs(rho)),
            robustness_value_ci=_equal_shares(scale.robustness(null, z) / abs(rho)),
            benchmarks=pd.DataFrame(rows, covariates) if rows else pd.DataFrame(),
        )
        analyses.append(analysis)
    return analyses
