"""A fitted outcome regression, and the sums from which linear ones are solved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from directdml.core.parts import add
from directdml.core.problem import Array, Problem, Surface, take_rows
from directdml.core.rows import Mask, Rows
from directdml.core.scaling import Scaler
from directdml.errors import Caution

Features = Callable[[Array], Array]


@dataclass(frozen=True)
class Regression:
    """γ as a function of the point."""

    surface: Surface
    cautions: tuple[Caution, ...] = ()

    def __call__(self, x: Array) -> Array:
        return self.surface(x)


@dataclass(frozen=True)
class LinearRegression:
    """`coef` has one column for each arm: the intercept, then the standardised slopes."""

    features: Features
    scaler: Scaler
    coef: Array

    def __call__(self, x: Array) -> Array:
        return self.scaler.times(self.features(x), self.coef[1:]) + self.coef[0]


def _grams(features: Features, scaler: Scaler, level: float, part: Problem) -> tuple[Array, Array]:
    size = len(scaler.scale) + 2
    grams, counts = np.zeros((len(part.arms), size, size)), np.zeros(len(part.arms))
    for a in part.active:
        rows = np.flatnonzero((part.arm == a) & (part.weight * part.mass > 0))
        if len(rows):
            block = np.empty((size, len(rows)))
            block[0], block[-1] = 1.0, part.y[rows] - level
            phi = features(take_rows(part.x, rows))
            np.subtract(phi.T, scaler.centre[:, None], out=block[1:-1])
            if np.any(part.weight[rows] != 1):
                block *= np.sqrt(part.weight[rows])
            grams[a], counts[a] = block @ block.T, len(rows)
    scale = np.r_[1.0, scaler.scale, 1.0]
    return grams / np.outer(scale, scale), counts


def _level(pilot: Problem) -> float:
    return float(np.average(pilot.y, weights=pilot.weight * pilot.observed))


@dataclass(frozen=True)
class Moments:
    """For each arm, the Gram matrix of (1, standardised features, y − level), and its rows."""

    features: Features
    scaler: Scaler
    level: float
    grams: Array
    counts: Array

    @staticmethod
    def of(rows: Rows, features: Features, scaler: Scaler) -> Moments:
        level = _level(rows.pilot)
        sums = rows.total(partial(_grams, features, scaler, level))
        return Moments._from_sums(features, scaler, level, *sums)

    @staticmethod
    def without_each(
        rows: Rows, folds: Sequence[Mask], features: Features, scaler: Scaler
    ) -> list[Moments]:
        """The sums that leave out each fold in turn. Every row's products are formed just once."""
        level = _level(rows.pilot)
        sums = [rows.where(f).total(partial(_grams, features, scaler, level)) for f in folds]
        others = (reduce(add, sums[:k] + sums[k + 1 :]) for k in range(len(sums)))
        return [Moments._from_sums(features, scaler, level, *total) for total in others]

    @staticmethod
    def _from_sums(
        features: Features, scaler: Scaler, level: float, grams: Array, counts: Array
    ) -> Moments:
        return Moments(features, scaler, level, grams * counts.sum() / grams[:, 0, 0].sum(), counts)

    def regression(self, coef: Array) -> LinearRegression:
        coef[0] += self.level
        return LinearRegression(self.features, self.scaler, coef)
