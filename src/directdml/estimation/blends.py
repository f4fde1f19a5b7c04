"""Combine the candidates' held-out predictions into one γ and one α."""

from __future__ import annotations

import numpy as np
import pandas as pd

from directdml.core.problem import Array, Problem
from directdml.core.simplex import best_shares
from directdml.divergences.generators import resolve
from directdml.errors import ConvergenceError
from directdml.riesz.blending import risks_and_shares
from directdml.riesz.risk import Stack

OWN_BLEND_ROWS = 100
"""An arm with this many rows trusts its own errors as much as those of all arms together."""


def outcome_shares(problem: Problem, fitted: Array) -> tuple[Array, Array]:
    """Each candidate's held-out squared error, and its share in each arm: (arms, candidates)."""
    errors = (fitted - problem.y) * np.sqrt(problem.weight) * problem.observed
    grams = {a: (own := errors[:, problem.arm == a]) @ own.T for a in problem.active}
    pooled, shares = (
        np.sum(list(grams.values()), axis=0),
        np.zeros((len(problem.arms), len(fitted))),
    )
    for a, gram in grams.items():
        mixed = gram + pooled * OWN_BLEND_ROWS / problem.observed.sum()
        shares[a] = best_shares(lambda w, g=mixed: (w @ g @ w, 2 * g @ w), len(fitted))  # type: ignore[misc]
    return pooled.diagonal() / (problem.weight @ problem.observed), shares


def blend_outcomes(problem: Problem, values: dict[str, Array]) -> tuple[Array, pd.DataFrame]:
    """γ, and each candidate's held-out mean squared error and average share."""
    losses, shares = outcome_shares(problem, np.array([value[0] for value in values.values()]))
    arms = problem.point_arms
    gamma = sum(shares[:, j][arms] * value for j, value in enumerate(values.values()))
    table = pd.DataFrame(
        {"loss": losses, "share": shares[problem.active].mean(axis=0)}, list(values)
    )
    return np.asarray(gamma), table


def blend_representers(problem: Problem, values: dict[str, Array]) -> tuple[Array, pd.DataFrame]:
    """α, and each candidate's held-out risk and share."""
    alphas, stack = np.array(list(values.values())), Stack.of(problem)
    generator = resolve("auto", problem.signed)
    risks, shares = risks_and_shares(stack, generator, stack.pick(alphas))
    if not shares.any():
        raise ConvergenceError("No candidate for the Riesz representer has a finite held-out risk.")
    arms = problem.point_arms
    learnt, alpha = np.isin(arms, problem.learnt), alphas[0].copy()
    sign, floor = problem.signs[arms[learnt]], problem.floors[arms[learnt]]
    duals = generator.dual(alphas[shares > 0][:, learnt], sign, floor)
    alpha[learnt] = generator.conjugate(shares[shares > 0] @ duals, sign, floor).alpha
    return alpha, pd.DataFrame({"loss": risks, "share": shares}, list(values))
