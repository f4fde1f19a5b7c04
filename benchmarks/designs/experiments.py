"""A product experiment with five metrics, and a study whose effect is carried to a target."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd

DESIGNS = ("linear", "nonlinear")
RATE = dd.Ratio("clicks", "visits")
OUTCOMES = ["spend", "minutes", "pages", "bought", RATE]
NULL_OUTCOMES = ["minutes", "pages", "bought"]
EFFECTS = np.array([0.5, 0.0, 0.0, 0.0, 0.05])
LIFTS = np.array([0.05, 0.0, 0.0, 0.0, 0.05 / 0.3])
EARLIER = {name: f"earlier_{name}" for name in ("spend", "minutes", "pages", "bought")}
"""CUPED adjusts each metric for one covariate, which is its value before the experiment."""
COVARIATES = [*EARLIER.values(), "earlier_visits", "earlier_clicks"]


def experiment(rng: np.random.Generator, n: int, design: str) -> pd.DataFrame:
    """Half of the users get the variant, which moves spending and clicks per visit, and no more.

    In the linear design each metric depends only on its own earlier value, so CUPED's model is
    exactly right, and every other covariate is idle.
    """
    spend, minutes, pages, bought = rng.normal(size=(4, n))
    variant, shared = rng.integers(2, size=n), rng.normal(size=n)
    noise = 0.8 * rng.normal(size=(3, n)) + 0.6 * shared
    means = [spend, minutes, pages]
    if design == "nonlinear":
        means = [
            spend + (spend**2 - 1) / 2,
            minutes + minutes * spend,
            pages + np.sin(2.5 * pages),
        ]
    activity, keenness = rng.gamma(4, 1, n), rng.beta(3, 7, n)
    earlier_visits, visits = 1 + rng.poisson(activity, (2, n))
    columns = {
        "variant": variant,
        "spend": 10 + 0.5 * variant + means[0] + noise[0],
        "minutes": 100 * (10 + means[1] + noise[1]),
        "pages": 10 + means[2] + noise[2],
        "bought": 1 * (rng.random(n) < expit(bought - 1)),
        "visits": visits,
        "clicks": rng.binomial(visits, np.minimum(keenness + 0.05 * variant, 1)),
        "earlier_visits": earlier_visits,
        "earlier_clicks": rng.binomial(earlier_visits, keenness),
    }
    return pd.DataFrame(
        columns | dict(zip(EARLIER.values(), (spend, minutes, pages, bought), strict=True))
    )


def study_and_target(
    rng: np.random.Generator, n: int, design: str
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """A confounded study, a target with higher x1 and lower x2, and the effect in the target."""
    names, shift = ["x1", "x2", "x3", "x4"], np.array([0.5, -0.3, 0, 0])
    x = pd.DataFrame(rng.normal(size=(n, 4)), columns=names)
    target = pd.DataFrame(rng.normal(size=(n, 4)) + shift, columns=names)
    d = 1 * (rng.random(n) < expit(0.5 * x.x1 + 0.3 * x.x3))
    base, effect, truth = x.x1 + x.x2 + x.x3, 1 + x.x1, 1.5
    if design == "nonlinear":
        # For a normal with mean 0.5, E sin(x) is sin(0.5)·exp(−1/2).
        base, effect = x.x1**2 / 2 + x.x2 * x.x3 + x.x3, 1 + 2 * np.sin(x.x1)
        truth = 1 + 2 * np.sin(0.5) * np.exp(-0.5)
    return x.assign(d=d, y=base + d * effect + rng.normal(size=n)), target, float(truth)
