"""The last step of the automatic α: balance the held-out γ̂, and normalise each arm."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from directdml.divergences.generators import resolve
from directdml.errors import ConvergenceError
from directdml.estimation.capping import Capped
from directdml.estimation.scores import Scored
from directdml.riesz.design import Design
from directdml.riesz.newton import Penalty, minimise
from directdml.riesz.risk import Stack

PRIOR_ROWS = 5
"""The ridge on the tilt towards γ̂ is worth this many rows, so a small arm is hardly tilted."""


def calibrate(scored: Scored, caps: Mapping[int, float] | None = None) -> Scored:
    """Minimise the risk over v + a + b·γ̂ in each arm, or under the caps in those that have one."""
    problem, alpha = scored.problem, scored.alpha.copy()
    plain, stack = resolve("auto", problem.signed), Stack.of(problem)
    spread = problem.y[problem.observed].std() or 1.0
    for a in problem.learnt if caps is None else caps:
        generator = plain if caps is None else Capped(plain, caps[a])
        own, arm, here = stack.take(stack.arm == a), problem.arms[a], problem.point_arms == a
        level = np.average(own.pick(scored.gamma), weights=own.mass)
        matrix = np.column_stack([np.ones(len(own)), (own.pick(scored.gamma) - level) / spread])
        offset = generator.dual(own.pick(alpha), arm.sign, arm.floor)
        design, start = Design(matrix, own, generator, offset=offset), np.zeros(2)
        curvature = own.derivatives(plain, offset)[2].sum()
        penalty = Penalty.of(np.array([0, 1]), PRIOR_ROWS * curvature / np.count_nonzero(own.mass))
        theta, reached = minimise(design, start, penalty, 1e-10)
        if not reached:
            raise ConvergenceError(f"The weights of the arm {arm.label!r} could not be normalised.")
        v = generator.dual(alpha[here], arm.sign, arm.floor)
        v += theta[0] + theta[1] * (scored.gamma[here] - level) / spread
        alpha[here] = generator.conjugate(v, arm.sign, arm.floor).alpha
    return replace(scored, alpha=alpha)
