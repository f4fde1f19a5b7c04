"""Simulated designs with a known population truth.

Every draw is a table with the outcome `y`, the treatment `d` and covariates `x0, x1, ...`.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit

Surface = Callable[[np.ndarray], np.ndarray]
TRUTH_ROWS = 4_000_000
ACTIVE = 10  # No propensity of an ATT, and no effect, depends on more covariates than this.


@dataclass(frozen=True)
class Draw:
    """One data set, the question put to it, and the right answer.

    `oracle` is the one-step estimate with the true γ and α, whose error no method removes.
    """

    data: pd.DataFrame
    estimand: str
    truth: float
    target: pd.DataFrame | None = None
    oracle: float = np.nan
    effects: np.ndarray | None = None


def gaussian(rng: np.random.Generator, n: int, p: int, rho: float = 0.3) -> np.ndarray:
    """Standard normal columns whose correlation decays as rho^|i-j|."""
    x = rng.normal(size=(n, p))
    for j in range(1, p):
        x[:, j] = rho * x[:, j - 1] + np.sqrt(1 - rho**2) * x[:, j]
    return x


def table(x: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({**columns, **{f"x{j}": x[:, j] for j in range(x.shape[1])}})


def generator(name: str, draw: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(name.encode()), draw])


@dataclass(frozen=True)
class Binary:
    """A binary treatment, with logit P(D=1|x) = `logit` and E[Y|d,x] = `base` + d·`effect`."""

    name: str
    estimand: str
    n: int
    p: int
    logit: Surface
    base: Surface
    effect: Surface
    noise: str = "normal"
    rho: float = 0.3
    observed: Surface = np.asarray
    overlap: bool = True

    def mean(self, d: np.ndarray | float, x: np.ndarray) -> np.ndarray:
        index = self.base(x) + d * self.effect(x)
        return expit(index) if self.noise == "binary" else index

    @cached_property
    def truth(self) -> float:
        x = gaussian(np.random.default_rng(0), TRUTH_ROWS, min(self.p, ACTIVE), self.rho)
        weights = expit(self.logit(x)) if self.estimand == "att" else None
        return float(np.average(self.mean(1.0, x) - self.mean(0.0, x), weights=weights))

    def draw(self, index: int) -> Draw:
        rng = generator(self.name, index)
        x = gaussian(rng, self.n, self.p, self.rho)
        d = (rng.random(self.n) < expit(self.logit(x))).astype(float)
        mean = self.mean(d, x)
        if self.noise == "binary":
            y = (rng.random(self.n) < mean).astype(float)
        elif self.noise == "heavy":
            y = mean + rng.standard_t(3, self.n)
        elif self.noise == "unequal":
            y = mean + (0.5 + 2 * d) * np.exp(0.3 * x[:, 0]) * rng.normal(size=self.n)
        else:
            y = mean + rng.normal(size=self.n)
        chance = expit(self.logit(x))
        effect, treated = self.mean(1.0, x) - self.mean(0.0, x), d / d.mean()
        oracle = effect + (d / chance - (1 - d) / (1 - chance)) * (y - mean)
        if self.estimand == "att":
            oracle = treated * effect + (treated - (1 - d) * chance / (1 - chance) / d.mean()) * (
                y - mean
            )
        data = table(self.observed(x), y=y, d=d)
        return Draw(data, self.estimand, self.truth, oracle=float(oracle.mean()))


@dataclass(frozen=True)
class Continuous:
    """A continuous treatment, D = `dose`(x) + N(0, 1), and E[Y|d,x] = `response`(d, x)."""

    name: str
    n: int
    p: int
    dose: Surface
    response: Callable[[np.ndarray, np.ndarray], np.ndarray]
    estimand: str = "ame"
    overlap: bool = True

    def _sample(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        x = gaussian(rng, n, self.p)
        return self.dose(x) + rng.normal(size=n), x

    @cached_property
    def truth(self) -> float:
        d, x = self._sample(np.random.default_rng(0), TRUTH_ROWS)
        return float(np.mean(self.response(d + 1e-4, x) - self.response(d - 1e-4, x)) / 2e-4)

    def draw(self, index: int) -> Draw:
        rng = generator(self.name, index)
        d, x = self._sample(rng, self.n)
        y = self.response(d, x) + rng.normal(size=self.n)
        slope = (self.response(d + 1e-4, x) - self.response(d - 1e-4, x)) / 2e-4
        oracle = slope + (d - self.dose(x)) * (y - self.response(d, x))
        return Draw(table(x, y=y, d=d), "ame", self.truth, oracle=float(oracle.mean()))


@dataclass(frozen=True)
class Shifted:
    """A source sample, and a target whose first three covariates are moved and narrowed."""

    name: str
    n: int
    p: int
    response: Surface
    estimand: str = "covariate-shift"
    overlap: bool = True

    def _target(self, rng: np.random.Generator, n: int) -> np.ndarray:
        x = gaussian(rng, n, self.p)
        x[:, :3] = 0.9 * x[:, :3] + 0.5
        return x

    @cached_property
    def truth(self) -> float:
        return float(self.response(self._target(np.random.default_rng(0), TRUTH_ROWS)).mean())

    def draw(self, index: int) -> Draw:
        rng = generator(self.name, index)
        x = gaussian(rng, self.n, self.p)
        source = table(x, y=self.response(x) + rng.normal(size=self.n))
        return Draw(source, self.estimand, self.truth, table(self._target(rng, self.n)))


def linear_logit(x: np.ndarray) -> np.ndarray:
    return 0.5 * x[:, 0] - 0.4 * x[:, 1] + 0.3 * x[:, 2] + 0.2 * x[:, 3]


def linear_base(x: np.ndarray) -> np.ndarray:
    return x[:, 0] - 0.5 * x[:, 1] + x[:, 2] + 0.5 * x[:, 3] + 0.5 * x[:, 4]


def linear_effect(x: np.ndarray) -> np.ndarray:
    return 1 + 0.5 * x[:, 0]


def smooth_logit(x: np.ndarray) -> np.ndarray:
    return 1.2 * np.cos(1.5 * x[:, 0]) + 0.6 * np.tanh(x[:, 1] * x[:, 2]) - 0.5


def smooth_base(x: np.ndarray) -> np.ndarray:
    return 2 * np.cos(1.5 * x[:, 0]) + x[:, 1] * x[:, 2] + np.abs(x[:, 3])


def smooth_effect(x: np.ndarray) -> np.ndarray:
    return 1 + np.sin(x[:, 1])


def step_logit(x: np.ndarray) -> np.ndarray:
    return 1.2 * (x[:, 0] > 0.5) - 1.0 * (x[:, 1] > 0) * (x[:, 2] > -0.5) - 0.4


def step_base(x: np.ndarray) -> np.ndarray:
    return 3.0 * (x[:, 0] > 0.5) - 2.0 * (x[:, 1] > 0) * (x[:, 2] > -0.5) + (abs(x[:, 3]) > 1)


def step_effect(x: np.ndarray) -> np.ndarray:
    return 1.0 + (x[:, 1] > 0)


def kang_schafer_covariates(z: np.ndarray) -> np.ndarray:
    """The transformed covariates of Kang and Schafer (2007), which the analyst sees."""
    a, b, c, d = z.T
    return np.column_stack(
        [np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3, (b + d + 20) ** 2]
    )


_LINEAR = (linear_logit, linear_base, linear_effect)
_STEPS = (step_logit, step_base, step_effect)

Design = Binary | Continuous | Shifted
_ALL: list[Design] = [
    Binary("linear", "ate", 1000, 10, *_LINEAR),
    Binary("small", "ate", 200, 5, *_LINEAR),
    Binary("smooth", "ate", 2000, 6, smooth_logit, smooth_base, smooth_effect),
    Binary("stepwise", "att", 2000, 6, *_STEPS),
    Binary(
        "large",
        "ate",
        10_000,
        5,
        lambda x: 0.6 * (smooth_logit(x) + step_logit(x)),
        lambda x: smooth_base(x) + step_base(x),
        smooth_effect,
    ),
    Binary("wide", "ate", 250, 300, *_LINEAR),
    Binary("rare-treatment", "att", 2000, 6, lambda x: linear_logit(x) - 3.2, *_LINEAR[1:]),
    Binary(
        "rare-outcome",
        "ate",
        2000,
        6,
        linear_logit,
        lambda x: 0.5 * linear_base(x) - 3.6,
        lambda x: np.full(len(x), 0.5),
        noise="binary",
    ),
    Binary("heavy-tails", "ate", 1000, 6, *_LINEAR, noise="heavy"),
    Binary("unequal-noise", "att", 1000, 6, *_LINEAR, noise="unequal"),
    Binary("randomised", "ate", 500, 6, lambda x: np.zeros(len(x)), smooth_base, smooth_effect),
    Binary(
        "weak-overlap", "ate", 1000, 6, lambda x: 5 * linear_logit(x), *_LINEAR[1:], overlap=False
    ),
    Binary(
        "kang-schafer",
        "ate",
        1000,
        4,
        lambda z: z @ np.array([-1, 0.5, -0.25, -0.1]),
        lambda z: 210 + z @ np.array([27.4, 13.7, 13.7, 13.7]),
        lambda z: np.zeros(len(z)),
        rho=0.0,
        observed=kang_schafer_covariates,
    ),
    Continuous(
        "marginal-effect",
        1000,
        5,
        lambda x: 0.6 * x[:, 0] + np.sin(x[:, 1]),
        lambda d, x: d + np.sin(d) + 0.5 * d * x[:, 2] + x[:, 0] + 2 * np.sin(x[:, 1]),
    ),
    Shifted("covariate-shift", 1000, 5, lambda x: x[:, 0] + 0.5 * x[:, 1] ** 2 + np.sin(x[:, 2])),
]


def _one(x: np.ndarray) -> np.ndarray:
    return np.ones(len(x))


def _many(x: np.ndarray) -> np.ndarray:
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def _pairs(x: np.ndarray) -> np.ndarray:
    return x[:, 0] * x[:, 1] + x[:, 2] * x[:, 3]


def _fading(x: np.ndarray) -> np.ndarray:
    weights = np.arange(1, 1 + x.shape[1]) ** -0.5
    return x @ weights / np.linalg.norm(weights)


def _signs(x: np.ndarray) -> np.ndarray:
    return np.sign(x[:, 0] * x[:, 1] * x[:, 2])


_HARD: list[Design] = [
    Binary("pairs", "ate", 2000, 20, lambda x: np.tanh(_pairs(x)), _pairs, _one, rho=0.0),
    Binary("three-way", "ate", 2000, 8, lambda x: 0.8 * _signs(x), _signs, _one, rho=0.0),
    Binary("many-weak", "ate", 1000, 100, lambda x: 0.8 * _many(x), _many, _one, rho=0.0),
    Binary(
        "fading",
        "ate",
        400,
        150,
        lambda x: 0.8 * _fading(x),
        lambda x: 0.7 * _fading(x),
        _one,
        rho=0.5,
    ),
    Binary(
        "thin-overlap",
        "ate",
        2000,
        5,
        lambda x: 1.6 * x[:, 0],
        linear_base,
        lambda x: 1 + 2 * np.maximum(-x[:, 0] - 1, 0),
    ),
]
"""Confounding with no main effects or spread widely, and an effect where overlap is thin."""
DESIGNS: dict[str, Design] = {design.name: design for design in _ALL + _HARD}
HARD = [design.name for design in _HARD]
