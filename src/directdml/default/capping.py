"""Cap the automatic α where a few rows would add more variance than they remove bias.

Write s for each row's share of an arm's weight, and e for the share that a cap moves. If γ̂ is
off by at most ρ residual standard deviations on those rows, the arm's mean squared error is at
most σ²·(Σs² + ρ²·e²). The cap minimises that bound. It rises with the number of rows, so that
e vanishes, and with good overlap it hardly binds.

ρ is small unless the held-out residuals rise or fall with the size of the weights. Then γ̂ is wrong
just where a cap would lean on it, and ρ is large.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.arrays.problem import Array
from directdml.arrays.splits import design_effect
from directdml.inference.predictions import Predictions
from directdml.models import constants
from directdml.risk.limits import Limits


def misfit(predictions: Predictions, arm: int) -> float:
    """ρ for one arm, from a test of whether its heavy rows have residuals of one sign."""
    problem = predictions.problem
    in_arm = np.flatnonzero((problem.arm == arm) & (problem.mass > 0))
    size, residual = np.abs(predictions.alpha[0, in_arm]), predictions.residual[in_arm]
    heaviness = np.log(np.maximum(size / size.mean(), 1)) ** 2
    heaviness -= heaviness.mean()
    terms = heaviness * residual
    # A few heavy rows cannot show their own noise, so the arm's noise is a floor.
    variance = max(terms @ terms, heaviness @ heaviness * residual.var())
    variance *= design_effect(terms, None if problem.groups is None else problem.groups[in_arm])
    leans = terms.sum() ** 2 > constants.MISFIT_EVIDENCE**2 * variance
    return constants.LARGE_MISFIT if leans else constants.SMALL_MISFIT


def choose_limits(predictions: Predictions) -> Limits | None:
    """A cap on |α| for each learnt arm that gains from one."""
    problem, caps = predictions.problem, np.full(len(predictions.problem.arms), np.inf)
    for a in problem.learnt if problem.signed else ():
        in_arm = np.flatnonzero((problem.arm == a) & (problem.mass > 0))
        in_arm = in_arm[np.argsort(np.abs(predictions.alpha[0, in_arm]))]
        size, mass = np.abs(predictions.alpha[0, in_arm]), (problem.weight * problem.mass)[in_arm]
        mass = mass / (mass @ size)
        lowest = constants.LOWEST_CAP / mass.sum()
        if size[-1] <= lowest:
            continue
        levels = np.geomspace(lowest, size[-1], constants.CAP_LEVELS)
        below = np.searchsorted(size, levels, side="right") - 1
        kept, squares = (
            np.cumsum((mass * size) ** k)[below]
            + levels**k * (np.sum(mass**k) - np.cumsum(mass**k)[below])
            for k in (1, 2)
        )
        best = np.argmin(squares / kept**2 + (misfit(predictions, a) * (1 - kept)) ** 2)
        if best < len(levels) - 1:
            caps[a] = float(levels[best] / kept[best])
    return Limits.up_to(caps) if np.isfinite(caps).any() else None


def excess(free: Predictions, limits: Limits | None) -> Array:
    """The part of each row's weight that the cap hands to other rows."""
    if limits is None:
        return np.zeros(len(free.problem))
    return (
        free.weights
        - replace(free, alpha=limits.apply(free.alpha, free.problem.point_arms)).weights
    )


def moved_share(free: Predictions, limits: Limits | None) -> float:
    """The largest share of an arm's weight that moves."""
    problem, moved = free.problem, np.abs(excess(free, limits))
    arms = [problem.arm == a for a in problem.learnt]
    return max(
        (
            problem.mean(moved * in_arm) / problem.mean(np.abs(free.weights) * in_arm)
            for in_arm in arms
        ),
        default=0.0,
    )


def forgone_noise(free: Predictions, limits: Limits | None) -> Array | float:
    """The sd of each outcome's residuals in the part of the correction that the cap leaves out.

    If the cap moves the estimate by more than such noise would, the move itself is counted.
    """
    problem, weighted = free.problem, free.problem.weight * excess(free, limits)
    if not weighted.any():
        return 0.0
    seen = problem.weight * np.isin(problem.arm, problem.learnt) * problem.observed
    noise = np.sqrt(free.residual**2 @ seen / seen.sum())
    return np.maximum(noise, np.abs(free.residual @ weighted) / np.linalg.norm(weighted))
