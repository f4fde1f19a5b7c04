"""The one way in which α is limited: a lowest and a highest value on each arm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.arrays.problem import Array, Problem, Values
from directdml.errors import Caution, OverlapWarning
from directdml.risk.divergences.base import Conjugate, Generator


@dataclass(frozen=True)
class Limits:
    """`notice` is said when a row meets a limit, unless that is the learner's ordinary way."""

    low: Array
    high: Array
    notice: str | None = None

    @staticmethod
    def up_to(sizes: Array, notice: str | None = None) -> Limits:
        return Limits(-sizes, sizes, notice)

    @staticmethod
    def seen_in(problem: Problem, alpha: Array) -> Limits:
        """The range of α over each learnt arm's observed rows."""
        limits = Limits.up_to(np.full(len(problem.arms), np.inf))
        for a in problem.learnt:
            in_arm = alpha[(problem.arm == a) & (problem.mass > 0)]
            limits.low[a], limits.high[a] = in_arm.min(), in_arm.max()
        return limits

    def apply(self, alpha: Array, arm: Array | int) -> Array:
        return np.clip(alpha, self.low[arm], self.high[arm])

    def cautions(self, alpha: Array, arm: Array) -> list[Caution]:
        if self.notice is None or np.all((self.low[arm] < alpha) & (alpha < self.high[arm])):
            return []
        return [OverlapWarning(self.notice, code="weights-limited")]

    def imposed_on(self, generator: Generator, arm: int) -> Generator:
        """The generator whose fits keep to one arm's limits on their own."""
        if np.isinf(self.low[arm]) and np.isinf(self.high[arm]):
            return generator
        return _Limited(generator, float(self.low[arm]), float(self.high[arm]))


@dataclass(frozen=True)
class _Limited(Generator):
    """A generator that is infinite outside the limits, so that its conjugate turns linear."""

    inner: Generator
    low: float
    high: float

    def g(self, alpha: Array, sign: Values = 1.0, floor: Values = 0.0) -> Array:
        outside = (alpha < self.low) | (alpha > self.high)
        return np.where(outside, np.inf, self.inner.g(alpha, sign, floor))

    def dual(self, alpha: Array, sign: Values = 1.0, floor: Values = 0.0) -> Array:
        return self.inner.dual(alpha, sign, floor)

    def conjugate(self, v: Array, sign: Values = 1.0, floor: Values = 0.0) -> Conjugate:
        # A limit outside the generator's own range has no dual, and `fmax` and `fmin` skip it.
        lowest = self.inner.dual(np.asarray(self.low), sign, floor)
        highest = self.inner.dual(np.asarray(self.high), sign, floor)
        inside = np.fmin(np.fmax(v, lowest), highest)
        value, alpha, curvature = self.inner.conjugate(inside, sign, floor)
        return Conjugate(value + alpha * (v - inside), alpha, curvature * (v == inside))
