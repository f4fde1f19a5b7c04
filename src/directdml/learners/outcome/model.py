"""A fitted outcome regression, and the sums from which linear ones are solved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from directdml.errors import Caution
from directdml.risk.problem import Array, Problem, Surface, take_rows
from directdml.risk.rows import Rows
from directdml.risk.scaling import Scaler

Features = Callable[[Array], Array]


@dataclass(frozen=True)
class Regression:
    """γ as a function of the point."""

    surface: Surface
    cautions: tuple[Caution, ...] = ()

    def __call__(self, x: Array) -> Array:
        return self.surface(x)

    def at(self, problem: Problem) -> Array:
        """γ at every point of these rows, laid out as by `Problem.evaluate`."""
        return problem.evaluate(self.surface)


@dataclass(frozen=True)
class LinearRegression:
    """`coef` has one column for each arm: the intercept, then the standardised slopes."""

    features: Features
    scaler: Scaler
    coef: Array

    def __call__(self, x: Array) -> Array:
        return self.scaler.times(self.features(x), self.coef[1:]) + self.coef[0]


def _grams(
    features: Features, scaler: Scaler, level: float, part: Problem, among: Array | None = None
) -> tuple[Array, Array]:
    size = len(scaler.scale) + 2
    grams, counts = np.zeros((len(part.arms), size, size)), np.zeros(len(part.arms))
    used = part.weight * part.mass > 0
    if among is not None:
        used &= among
    for a in part.active:
        rows = np.flatnonzero(used & (part.arm == a))
        if len(rows):
            block = scaler.centred_block(features(take_rows(part.x, rows)), spare=1)
            block[-1] = part.y[rows] - level
            if np.any(part.weight[rows] != 1):
                block *= np.sqrt(part.weight[rows])
            grams[a], counts[a] = block @ block.T, len(rows)
    scale = np.r_[1.0, scaler.scale, 1.0]
    return grams / np.outer(scale, scale), counts


def _grams_by_fold(
    label: Callable[[Problem], Array],
    n_folds: int,
    of_rows: Callable[..., tuple[Array, Array]],
    part: Problem,
) -> tuple[Array, Array]:
    labels = label(part)
    grams, counts = zip(*(of_rows(part, labels == fold) for fold in range(n_folds)), strict=True)
    return np.array(grams), np.array(counts)


def _level(pilot: Problem) -> float:
    return float(np.average(pilot.y, weights=pilot.weight * pilot.observed))


@dataclass(frozen=True)
class Moments:
    """For each arm, the Gram matrix of (1, standardised features, y − level), and its rows.

    `design_effect` is the number of clustered rows that are worth one independent row.
    """

    features: Features
    scaler: Scaler
    level: float
    grams: Array
    counts: Array
    design_effect: float = 1.0

    @staticmethod
    def of(rows: Rows, features: Features, scaler: Scaler) -> Moments:
        level = _level(rows.pilot)
        sums = rows.total(partial(_grams, features, scaler, level))
        return Moments._from_sums(features, scaler, level, *sums)

    @staticmethod
    def without_each(
        rows: Rows,
        label: Callable[[Problem], Array],
        n_folds: int,
        features: Features,
        scaler: Scaler,
    ) -> list[Moments]:
        """The sums that leave out each fold in turn, from one pass over the rows."""
        level = _level(rows.pilot)
        of_rows = partial(_grams, features, scaler, level)
        grams, counts = rows.total(partial(_grams_by_fold, label, n_folds, of_rows))
        pairs = zip(grams.sum(axis=0) - grams, counts.sum(axis=0) - counts, strict=True)
        return [Moments._from_sums(features, scaler, level, *pair) for pair in pairs]

    @staticmethod
    def _from_sums(
        features: Features, scaler: Scaler, level: float, grams: Array, counts: Array
    ) -> Moments:
        return Moments(features, scaler, level, grams * counts.sum() / grams[:, 0, 0].sum(), counts)

    def regression(self, coef: Array) -> LinearRegression:
        coef[0] += self.level
        return LinearRegression(self.features, self.scaler, coef)
