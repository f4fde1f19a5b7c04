"""Boosted trees for what another regression leaves unexplained."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.learners.boosting import Parameters, Trees, binned, boost, with_arm
from directdml.risk.problem import Array, Problem, Surface
from directdml.risk.splits import holdouts


@dataclass(frozen=True)
class _Sum:
    base: Surface
    trees: Trees
    unit: float

    def __call__(self, x: Array) -> Array:
        return self.base(x) + self.unit * self.trees(x)


def boost_residuals(seen: Problem, base: Surface, rng: np.random.Generator) -> Surface:
    """Fit to rows that all have an outcome, and stop early on a held-out fifth of them."""
    residual = seen.y - seen.evaluate_observed(base)
    unit, masks = float(residual.std()), holdouts(seen, 5, rng)
    if not (unit > 0 and masks):
        return base
    target, weight = residual / unit, seen.weight / seen.weight.mean()
    training, held = weight * ~masks[0], weight * masks[0]

    def loss(scores: Array) -> tuple[float, Array, Array]:
        error = scores - target
        return float(held @ error**2), training * error, training

    large = len(seen) > 20_000
    parameters: Parameters = {
        "learning_rate": 0.2 if large else 0.1,
        "num_leaves": 31 if large else 8,
        "min_data_in_leaf": 0,
        "min_sum_hessian_in_leaf": 10,
        "lambda_l2": 5,
        "max_bin": 127,
    }
    data = binned(with_arm(seen.x, seen.arm), parameters)
    booster, history = boost(data, loss, parameters, 400, 10)
    trees = Trees(booster, int(np.argmin(history)), np.zeros(len(seen.arms)), tuple(seen.active))
    return _Sum(base, trees, unit)
