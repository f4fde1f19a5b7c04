"""Targeted maximum likelihood: move γ along α until Σ α·(Y − γ*) = 0."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit

from directdml.arrays.problem import Array, Bounds
from directdml.compute.parts import Parts
from directdml.errors import Caution, ConvergenceError, EstimationWarning
from directdml.inference.predictions import Predictions, means
from directdml.spelling import option

EDGE = 1e-6
"""How far inside its range γ is put, as a share of the range, so that its logit is finite."""


def fluctuated(epsilon: float, bounds: Bounds, part: Predictions) -> Predictions:
    """γ + ε·α, or the same on the logit scale for an outcome with `bounds`."""
    with np.errstate(invalid="ignore"):
        step = epsilon * part.alpha if epsilon else 0.0
    if bounds is None:
        return replace(part, gamma=part.gamma + step)
    low, width = bounds[0], bounds[1] - bounds[0]
    share = np.clip((part.gamma - low) / width, EDGE, 1 - EDGE)
    return replace(part, gamma=low + width * expit(logit(share) + step))


def _equation(part: Predictions) -> list[Array]:
    return [part.weights * part.residual, part.weights * part.alpha[0]]


def _outside(bounds: tuple[float, float], part: Predictions) -> list[Array]:
    slack = 1e-9 * (bounds[1] - bounds[0])
    beyond = (part.gamma[0] < bounds[0] - slack) | (part.gamma[0] > bounds[1] + slack)
    return [beyond & part.problem.observed]


def solve_fluctuation(parts: Parts[Predictions], bounds: Bounds) -> tuple[float, list[Caution]]:
    """The ε that solves the score equation."""

    def equation(epsilon: float) -> Array:
        return means(parts.map(partial(fluctuated, epsilon, bounds)), _equation)

    def remaining(epsilon: float) -> float:
        return float(equation(epsilon)[0])

    score, size = equation(0.0)
    if not size > 0 or score == 0:
        return 0.0, []
    if bounds is None:
        return score / size, []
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
        raise ConvergenceError(
            f"TMLE's score equation has no solution. Use {option('method', 'one-step')}."
        )
    cautions: list[Caution] = []
    if means(parts, partial(_outside, bounds))[0] > 0:
        cautions.append(
            EstimationWarning(
                f"The outcome regression predicted values outside [{bounds[0]:g}, {bounds[1]:g}]. "
                "TMLE clipped them into that range before its update.",
                code="predictions-clipped",
            )
        )
    return epsilon, cautions
