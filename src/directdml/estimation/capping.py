"""Cap the automatic α where a few rows would add more variance than they remove bias.

Write s for each row's share of an arm's weight, and e for the share that a cap moves. If γ̂ is
off by at most ρ residual standard deviations on those rows, the arm's mean squared error is at
most σ²·(Σs² + ρ²·e²). The cap minimises that bound. It rises with the number of rows, so that
e vanishes, and with good overlap it hardly binds.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from directdml.core.problem import Array
from directdml.divergences.base import Conjugate, Generator
from directdml.errors import Caution, EstimationWarning
from directdml.estimation.scores import Scored

TRUST = 1 / 3
"""ρ. Anything from 1/5 to 1/2 does about as well."""
MATERIAL = 0.1
"""The share of the weight that a cap must move to earn a caution, beyond the summary's note."""


@dataclass(frozen=True)
class Capped(Generator):
    """A generator that is infinite beyond |α| = `cap`, so that its conjugate turns linear."""

    inner: Generator
    cap: float

    def g(self, alpha: Array, sign: Any = 1.0, floor: Any = 0.0) -> Array:
        return np.where(np.abs(alpha) > self.cap, np.inf, self.inner.g(alpha, sign, floor))

    def dual(self, alpha: Array, sign: Any = 1.0, floor: Any = 0.0) -> Array:
        return self.inner.dual(alpha, sign, floor)

    def conjugate(self, v: Array, sign: Any = 1.0, floor: Any = 0.0) -> Conjugate:
        edge = self.inner.dual(np.asarray(sign * self.cap), sign, floor)
        beyond = sign * (v - edge) > 0
        value, alpha, curvature = self.inner.conjugate(np.where(beyond, edge, v), sign, floor)
        return Conjugate(value + alpha * np.where(beyond, v - edge, 0), alpha, curvature * ~beyond)


def choose_caps(scored: Scored) -> dict[int, float]:
    """The cap on |α| for each learnt arm that gains from one."""
    problem, caps = scored.problem, {}
    for a in problem.learnt if problem.signed else ():
        own = np.flatnonzero((problem.arm == a) & (problem.mass > 0))
        own = own[np.argsort(np.abs(scored.alpha[0, own]))]
        size, mass = np.abs(scored.alpha[0, own]), (problem.weight * problem.mass)[own]
        mass = mass / (mass @ size)
        lowest = 1.5 / mass.sum()  # Above the mean, so that other rows can take the excess.
        if size[-1] <= lowest:
            continue
        levels = np.geomspace(lowest, size[-1], 200)
        below = np.searchsorted(size, levels, side="right") - 1
        kept, squares = (
            np.cumsum((mass * size) ** k)[below]
            + levels**k * (np.sum(mass**k) - np.cumsum(mass**k)[below])
            for k in (1, 2)
        )
        best = np.argmin(squares / kept**2 + (TRUST * (1 - kept)) ** 2)
        if best < len(levels) - 1:
            caps[a] = float(levels[best] / kept[best])
    return caps


def moved_share(free: Scored, capped: Scored) -> float:
    """The largest share of an arm's weight that the caps handed to other rows."""
    problem = free.problem
    lost = np.maximum(np.abs(free.weights) - np.abs(capped.weights), 0)
    own = [problem.arm == a for a in problem.learnt]
    shares = (problem.mean(lost * o) / problem.mean(np.abs(free.weights) * o) for o in own)
    return max(shares, default=0.0)


def forgone_variance(free: Scored, capped: Scored) -> float:
    """What the capped score no longer shows: the noise in the part of the correction left out.

    If the cap moved the estimate by more than that noise, the move itself is counted.
    """
    problem = free.problem
    change, learnt = free.weights - capped.weights, np.isin(problem.arm, problem.learnt)
    seen = learnt & problem.observed
    if not change.any():
        return 0.0
    noise = problem.mean(seen * free.residual**2) / problem.mean(seen)
    spread = noise * np.sum((problem.weight * change) ** 2) / problem.weight.sum() ** 2
    return max(float(spread), problem.mean(change * free.residual) ** 2)


def cap_cautions(share: float) -> list[Caution]:
    if share < MATERIAL:
        return []
    return [
        EstimationWarning(
            f"The largest weights were capped, which moved {share:.0%} of an arm's weight to "
            "other rows. There the estimate leans on the outcome model, and the standard error "
            "allows for it."
        )
    ]
