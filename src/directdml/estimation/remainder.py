"""An allowance for the bias that the orthogonal score leaves.

The one-step estimate is off by E[(α̂ − α₀)·(γ̂ − γ₀)]. The standard error ignores this product,
which is unsafe when the outcome has little noise and both functions are hard to learn.

Write Δ for what the blend found beyond the linear fit. Then E[Δα·Δγ] is the bias that going
beyond linear removed. What is still unlearnt is taken to line up in the same way, so that bias is
scaled by ‖error‖/‖Δ‖ for each function, at most one. The distance between two splits' fits
stands in for the error.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from directdml.estimation.scores import Scored


def remaining_bias(blends: Sequence[Scored], linear: Sequence[Scored]) -> float:
    """The size of the product term, given each repeat's fits. It is zero with a single split."""
    if len(blends) < 2:
        return 0.0
    problem = blends[0].problem
    learnt, found, unlearnt = np.isin(problem.arm, problem.learnt), [], 1.0
    for name in ("weights", "residual"):
        full, plain = (learnt * [getattr(s, name) for s in fits] for fits in (blends, linear))
        found.append((full - plain).mean(axis=0))
        error, size = 2 * problem.mean(full.var(axis=0, ddof=1)), problem.mean(found[-1] ** 2)
        unlearnt *= np.sqrt(error / size) if error < size else 1.0
    return abs(problem.mean(found[0] * found[1])) * unlearnt
