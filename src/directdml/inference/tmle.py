"""Targeted maximum likelihood: move γ along α until Σ α·(Y − γ*) = 0."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from directdml.compute.parts import Parts
from directdml.errors import Caution, ConvergenceError, EstimationWarning
from directdml.inference.scored import Scored, Scorer, means
from directdml.risk.problem import Array, Problem

EDGE = 1e-6
"""How far inside its range γ is put, as a share of the range, so that its logit is finite."""


@dataclass(frozen=True)
class Fluctuation:
    """γ + ε·α, or the same on the logit scale for an outcome with `bounds`."""

    base: Scorer
    bounds: tuple[float, float] | None
    epsilon: float = 0.0

    def __call__(self, problem: Problem) -> Scored:
        part = self.base(problem)
        with np.errstate(invalid="ignore"):
            step = self.epsilon * part.alpha if self.epsilon else 0.0
        if self.bounds is None:
            return replace(part, gamma=part.gamma + step)
        low, width = self.bounds[0], self.bounds[1] - self.bounds[0]
        share = np.clip((part.gamma - low) / width, EDGE, 1 - EDGE)
        return replace(part, gamma=low + width * expit(logit(share) + step))


def _equation(part: Scored) -> list[Array]:
    return [part.weights * part.residual, part.weights * part.alpha[0]]


def _outside(bounds: tuple[float, float], part: Scored) -> list[Array]:
    slack = 1e-9 * (bounds[1] - bounds[0])
    beyond = (part.gamma[0] < bounds[0] - slack) | (part.gamma[0] > bounds[1] + slack)
    return [beyond & part.problem.observed]


def fluctuate(
    parts: Parts[Problem], base: Scorer, bounds: tuple[float, float] | None
) -> tuple[Scorer, list[Caution]]:
    start = Fluctuation(base, bounds)
    score, size = means(parts.map(start), _equation)
    if not size > 0 or score == 0:
        return start, []
    if bounds is None:
        return replace(start, epsilon=score / size), []

    def remaining(epsilon: float) -> float:
        return float(means(parts.map(replace(start, epsilon=epsilon)), _equation)[0])

    width = bounds[1] - bounds[0]
    epsilon = 4 * score / size / width
    for _ in range(80):
        left = remaining(epsilon)
        if left * score <= 0:
            epsilon = brentq(remaining, 0.0, epsilon, xtol=1e-15 * abs(epsilon), rtol=1e-14)
            break
        if abs(left) < 1e-13 * width:  # The outcome never varies within an arm.
            break
        epsilon *= 2
    else:
        raise ConvergenceError("TMLE's score equation has no solution. Use method='one-step'.")
    cautions: list[Caution] = []
    if means(parts.map(base), partial(_outside, bounds))[0] > 0:
        cautions.append(
            EstimationWarning(
                f"The outcome regression predicted values outside [{bounds[0]:g}, {bounds[1]:g}]. "
                "TMLE clipped them into that range before its update."
            )
        )
    return replace(start, epsilon=epsilon), cautions
