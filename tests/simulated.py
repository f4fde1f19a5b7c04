"""Tables whose θ and α are known in closed form."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import directdml as dd

NODES = norm.ppf((np.arange(20_000) + 0.5) / 20_000)


class Truth(NamedTuple):
    data: pd.DataFrame
    estimand: Any
    theta: float
    alpha: np.ndarray

    @property
    def regressors(self):
        return self.data.drop(columns="y")


def confounded(n, name="ate", seed=0, logit=lambda a: 0.8 * a, noise=(1.0, 1.0)):
    """P(D = 1) = expit(logit(a)), and the effect is 1 + a."""
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, n))
    pi, grid = expit(logit(a)), expit(logit(NODES))
    d = (rng.random(n) < pi).astype(int)
    y = 2 * a - b + d * (1 + a) + np.array(noise)[d] * rng.normal(size=n)
    p = grid.mean()
    estimand, theta, alpha = {
        "ate": (dd.ATE("d"), 1.0, d / pi - (1 - d) / (1 - pi)),
        "att": (dd.ATT("d"), grid @ (1 + NODES) / grid.sum(), (d - (1 - d) * pi / (1 - pi)) / p),
        "atc": (
            dd.ATC("d"),
            (1 - grid) @ (1 + NODES) / (1 - grid).sum(),
            (d * (1 - pi) / pi - (1 - d)) / (1 - p),
        ),
        "mean": (dd.PotentialOutcomeMean("d", 1), 1.0, d / pi),
    }[name]
    return Truth(pd.DataFrame({"y": y, "d": d, "a": a, "b": b}), estimand, theta, alpha)


def dosed(n, name="ame", seed=0):
    """D = a/2 + N(0, 1), and γ = 2D + D²/4 + a − b."""
    rng = np.random.default_rng(seed)
    a, b, e = rng.normal(size=(3, n))
    d = a / 2 + e
    data = pd.DataFrame(
        {"y": 2 * d + d**2 / 4 + a - b + rng.normal(size=n), "d": d, "a": a, "b": b}
    )
    if name == "ame":
        return Truth(data, dd.AME("d"), 2.0, e)
    return Truth(data, dd.Shift("d", 0.5), 1 + 0.25 / 4, np.exp(0.5 * e - 0.125) - 1)


def shifted(n, seed=0):
    """The target's first covariate is moved by 0.6."""
    rng = np.random.default_rng(seed)
    source, target = (pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]) for _ in range(2))
    data = source.assign(y=2 * source.a - source.b + rng.normal(size=n))
    estimand = dd.CovariateShift(target.assign(a=target.a + 0.6))
    return Truth(data, estimand, 1.2, np.exp(0.6 * source.a.to_numpy() - 0.18))


def simulate(name, n, seed=0):
    if name == "covariate-shift":
        return shifted(n, seed)
    return dosed(n, name, seed) if name in ("ame", "shift") else confounded(n, name, seed)


def linear(data, estimand=None, **options):
    """A quick estimate with linear models."""
    defaults = {"riesz": dd.LinearRiesz(penalty=0.01), "regressor": "linear", "repeats": 1}
    return dd.estimate(data, estimand or dd.ATE("d"), **{"outcome": "y", **defaults, **options})
