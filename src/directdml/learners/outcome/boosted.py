"""Boosted trees for what another regression leaves unexplained."""

from __future__ import annotations

import numpy as np

from directdml.arrays.absorption import absorption_of, has_fixed_effects
from directdml.arrays.problem import Array, Predictor, Problem
from directdml.arrays.splits import holdouts
from directdml.learners.boosting import Parameters, Sum, Trees, binned, boost, with_arm
from directdml.learners.outcome.components import principal_loadings
from directdml.models import constants
from directdml.models.wide import Composed


def boost_residuals(
    seen: Problem, base: Predictor, features: Predictor, rng: np.random.Generator
) -> Predictor:
    """Fit to rows that all have an outcome, and stop early on a held-out fifth of them.

    The trees split on `features` of the regressors. Many outcomes share the trees of their
    residuals' first principal component.
    """
    # Under fixed effects the loss is ‖M(Y − γ)‖², whose gradient is the absorbed error.
    absorb: Predictor = absorption_of(seen) if has_fixed_effects(seen) else np.asarray
    residuals = absorb((seen.y - seen.evaluate_observed(base)).T).T
    target = principal_loadings(np.atleast_2d(residuals))[0] @ np.atleast_2d(residuals)
    masks = holdouts(seen, constants.TREE_FOLDS, rng)
    if not (target.std() > 0 and masks):
        return base
    target, weight = target / target.std(), seen.weight / seen.weight.mean()
    unit = (residuals @ target / (target @ target))[..., None, None]
    training, held = weight * ~masks[0], weight * masks[0]

    def loss(scores: Array) -> tuple[float, Array, Array]:
        error = absorb(scores) - target
        return float(held @ error**2), training * error, training

    size = constants.LARGE_TREES if len(seen) > constants.TREE_ROWS else constants.SMALL_TREES
    parameters: Parameters = {**size, **constants.TREE_LEAVES}
    data = binned(with_arm(features(seen.x), seen.arm), parameters)
    booster, history = boost(data, loss, parameters, constants.TREE_ROUNDS, constants.TREE_PATIENCE)
    trees = Trees(booster, int(np.argmin(history)), np.zeros(len(seen.arms)), tuple(seen.active))
    return Sum(base, Composed(trees, features), unit)
