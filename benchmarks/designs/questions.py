"""A linear and a nonlinear design, with a known truth, for each further estimand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd

N = 2000
HUGE = 1_000_000
X = ["x0", "x1", "x2", "x3"]
LEVELS = (0.25, 0.5, 0.75)
TIMES = (0.3, 0.6, 0.9, 1.2)
DOSES = (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5)
Generator = np.random.Generator


@dataclass(frozen=True)
class Question:
    """`simulate(rng, n, curved)` gives a table, and for a huge n, that table's own truth."""

    simulate: Callable[[Generator, int, bool], tuple[pd.DataFrame, Any]]
    estimand: Any
    options: dict[str, Any] = field(default_factory=dict)
    n: int = N

    def truth(self, curved: bool) -> np.ndarray:
        return _truth(self.simulate, curved)


@cache
def _truth(simulate: Callable[..., Any], curved: bool) -> np.ndarray:
    return np.atleast_1d(simulate(np.random.default_rng(0), HUGE, curved)[1])


def confounders(
    rng: Generator, n: int, curved: bool
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Covariates, the index that drives treatment, and the one that drives the outcome."""
    x = pd.DataFrame(rng.normal(size=(n, 4)), columns=X)
    if curved:
        index = 0.8 * np.cos(1.5 * x.x0) + 0.5 * np.tanh(x.x1 * x.x2) - 0.3
        return (
            x,
            index.to_numpy(),
            (1.5 * np.cos(1.5 * x.x0) + 0.7 * x.x1 * x.x2 + x.x3.abs()).to_numpy(),
        )
    return x, (0.5 * x.x0 - 0.4 * x.x1).to_numpy(), (x.x0 - 0.5 * x.x1 + 0.5 * x.x2).to_numpy()


def coin(rng: Generator, index: np.ndarray) -> np.ndarray:
    return 1 * (rng.random(len(index)) < expit(index))


def overlap(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    d, effect, e = coin(rng, 3 * index), 1 + index**2, expit(3 * index)
    return x.assign(d=d, y=base + d * effect + rng.normal(size=n)), np.average(
        effect, weights=e * (1 - e)
    )


def experiment(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    d = coin(rng, index)
    return x.assign(d=d, p=expit(index), y=base + d * (1 + 0.5 * x.x0) + rng.normal(size=n)), 1.0


def projection(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    return experiment(rng, n, curved)[0].drop(columns="p"), [1.0, 0.5, 0.0]


def _instrument(rng: Generator, n: int, curved: bool, compliers: float) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    z, kind = coin(rng, index), rng.random(n)
    always, complies = kind < 0.2, kind > 1 - compliers
    d = 1 * (always | (complies & (z == 1)))
    return x.assign(z=z, d=d, y=base + d * (1 + 0.5 * x.x0) + 2 * always + rng.normal(size=n)), 1.0


def instrument(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    return _instrument(rng, n, curved, 0.5)


def weak_instrument(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    return _instrument(rng, n, curved, 0.02)


def panel(
    rng: Generator, n: int, curved: bool, periods: int = 4, cohorts: tuple[int, ...] = (3, 4)
) -> tuple[pd.DataFrame, Any]:
    n = n if n != HUGE else 10
    x, index, base = confounders(rng, n, curved)
    first = coin(rng, index) * rng.choice(cohorts, n)
    rows = x.assign(
        unit=np.arange(n), first=first, level=first + rng.normal(size=n), trend=0.5 * base
    )
    rows = rows.loc[rows.index.repeat(periods)].assign(time=np.tile(np.arange(1, periods + 1), n))
    effect = np.where(
        (rows["first"] > 0) & (rows.time >= rows["first"]), 1 + 0.5 * (rows.time - rows["first"]), 0
    )
    y = rows.level + rows.trend * rows.time + effect + rng.normal(size=len(rows))
    return rows.drop(columns=["level", "trend"]).assign(y=y).reset_index(drop=True), [
        0.0,
        0.0,
        1.0,
        1.5,
    ]


def cross_sections(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    d, t = coin(rng, index), coin(rng, np.zeros(n))
    return x.assign(d=d, t=t, y=base * (1 + t) + d + d * t + rng.normal(size=n)), 1.0


def quantiles(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    d, noise = coin(rng, index), rng.normal(size=n)
    one, zero = base + 1 + 1.5 * noise, base + noise
    return x.assign(d=d, y=np.where(d, one, zero)), np.quantile(one, LEVELS) - np.quantile(
        zero, LEVELS
    )


def log_ratio(data: pd.DataFrame, gamma: Callable[[pd.DataFrame], np.ndarray]) -> np.ndarray:
    return np.log(gamma(data.assign(d=1)) / gamma(data.assign(d=0)))


def positive_means(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    d, zero = coin(rng, index), 12 + base
    return x.assign(d=d, y=zero + 2 * d + rng.normal(size=n)), np.log1p(2 / zero).mean()


def _doses(
    rng: Generator, n: int, curved: bool, response: Callable[[Any], Any]
) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    d = 0.7 * index + rng.normal(size=n)
    return x.assign(d=d, y=base + response(d) + rng.normal(size=n)), base.mean() + response(
        np.array(DOSES)
    )


def doses(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    return _doses(
        rng, n, curved, (lambda d: np.sin(1.5 * d) + 0.3 * d**2) if curved else (lambda d: d)
    )


def mediation(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    d, untreated = coin(rng, index), 0.5 * index + rng.normal(size=n)

    def mean(arm: Any, mediator: np.ndarray) -> np.ndarray:
        return base + 0.5 * arm + (1 + 0.5 * arm) * (np.tanh(mediator) if curved else mediator)

    one, cross, zero = (mean(a, untreated + 0.6 * m).mean() for a, m in ((1, 1), (1, 0), (0, 0)))
    m = untreated + 0.6 * d
    return x.assign(d=d, m=m, y=mean(d, m) + rng.normal(size=n)), [
        one - zero,
        cross - zero,
        one - cross,
    ]


def survival(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    x, index, base = confounders(rng, n, curved)
    d, rate = coin(rng, index), np.exp(0.6 * (base - 1.3 * curved))
    event, leaves = rng.exponential(size=(2, n)) / [rate * 0.6**d, 0.4 * np.exp(0.6 * index)]
    truth = [np.mean(np.exp(-0.6 * rate * t) - np.exp(-rate * t)) for t in TIMES]
    return x.assign(d=d, y=np.minimum(event, leaves), event=1 * (event <= leaves)), truth


@dataclass(frozen=True)
class OverTime:
    """A confounder that each treatment moves, and that drives the next one and drop-out."""

    periods: int

    def __call__(self, rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
        table, followed = pd.DataFrame({"x0": rng.normal(size=n)}), np.ones(n, bool)
        state, last, total = table.x0.to_numpy(), np.zeros(n), np.zeros(n)
        for t in range(1, self.periods + 1):
            state = 0.5 * state - 0.3 * last + 0.8 * rng.normal(size=n)
            signal = np.abs(state) + 0.5 * state - 0.7 if curved else state
            last = np.ones(n) if n == HUGE else coin(rng, 0.3 + 0.9 * signal + 0.6 * last)
            total += 0.5 * signal + 0.2 * last
            table[f"l{t}"], table[f"a{t}"] = (np.where(followed, v, np.nan) for v in (state, last))
            stays = coin(rng, 3.5 - 0.5 * state) == 1
            table[f"c{t}"] = np.where(followed, stays, np.nan)
            followed &= stays
        return table.assign(y=np.where(followed, total + rng.normal(size=n), np.nan)), total.mean()

    def question(self) -> Question:
        names = [[f"{letter}{t}" for t in range(1, self.periods + 1)] for letter in "alc"]
        return Question(self, dd.Regime(names[0], 1, time_varying=names[1], observed=names[2]))


QUESTIONS = {
    "projection": Question(projection, dd.ATE("d")),
    "ATO": Question(overlap, dd.ATO("d")),
    "known propensity": Question(experiment, dd.ATE("d"), {"riesz": dd.KnownPropensity("p")}, 500),
    "dose-response": Question(doses, dd.DoseResponse("d", DOSES)),
    "LATE": Question(instrument, dd.LATE("d", "z")),
    "LATE, weak": Question(weak_instrument, dd.LATE("d", "z")),
    "staggered": Question(panel, dd.StaggeredDiD("unit", "time", "first"), n=1000),
    "cross-sections": Question(cross_sections, dd.CrossSectionDiD("d", "t")),
    "quantiles": Question(quantiles, dd.QuantileEffect("d", LEVELS)),
    "nonlinear functional": Question(positive_means, dd.NonlinearFunctional(log_ratio)),
    "regime, 2 periods": OverTime(2).question(),
    "regime, 5 periods": OverTime(5).question(),
    "regime, 10 periods": OverTime(10).question(),
    "mediation": Question(mediation, dd.Mediation("d", "m")),
    "survival": Question(survival, dd.Survival("d", "event", TIMES), n=1000),
}
