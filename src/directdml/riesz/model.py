"""A fitted Riesz representer."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from directdml.core.problem import Arm, Array, Problem, Surface
from directdml.divergences.base import Generator
from directdml.errors import Caution, OverlapWarning

CAP_FACTOR = 10


@dataclass(frozen=True)
class Representer:
    """α as a function of the point.

    `surface` gives v = g′(α) if there is a generator, and α itself otherwise. `details` holds
    what was tuned, and becomes attributes of a fitted learner. `blockwise` is False for a model
    whose every call revisits the training rows. No |α| goes above `cap`.
    """

    surface: Surface
    arms: tuple[Arm, ...]
    generator: Generator | None = None
    details: dict[str, Any] = field(default_factory=dict)
    cautions: tuple[Caution, ...] = ()
    blockwise: bool = True
    cap: float = np.inf

    def __call__(self, x: Array) -> Array:
        values = self.surface(x)
        alpha = np.empty((len(x), len(self.arms)), order="F")
        for a, arm in enumerate(self.arms):
            if arm.known is not None:
                alpha[:, a] = arm.known
            elif self.generator is None:
                alpha[:, a] = values[:, a]
            else:
                alpha[:, a] = self.generator.conjugate(values[:, a], arm.sign, arm.floor).alpha
        return alpha if self.cap == np.inf else np.clip(alpha, -self.cap, self.cap)

    def capped(self, alpha: Array) -> list[Caution]:
        """A notice if any of these values of α met the cap."""
        if self.cap == np.inf or not np.any(np.abs(alpha) >= self.cap):
            return []
        return [
            OverlapWarning(
                "Some rows lie so far from the training rows that the linear model's weights for "
                f"them were capped, at {CAP_FACTOR} times the largest training weight."
            )
        ]


@dataclass(frozen=True)
class Constant:
    values: Array

    def __call__(self, x: Array) -> Array:
        return np.tile(self.values, (len(x), 1))


@dataclass(frozen=True)
class Confined:
    """A surface that, like a single tree, keeps to the range it took on each arm's own rows."""

    surface: Surface
    low: Array
    high: Array

    @staticmethod
    def to(surface: Surface, problem: Problem) -> Confined:
        values, (low, high) = problem.evaluate_observed(surface), np.zeros((2, len(problem.arms)))
        for a in problem.learnt:
            own = values[(problem.arm == a) & (problem.mass > 0)]
            low[a], high[a] = own.min(), own.max()
        return Confined(surface, low, high)

    def __call__(self, x: Array) -> Array:
        return np.clip(self.surface(x), self.low, self.high)
