"""The regressions whose leverage a stage's residuals, or a slope's, must allow for.

With no splitting, any learner is taken to be least squares on the covariates in each arm. Held-out
residuals need no such correction, except for the fixed effects, which are fitted to every row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from directdml.arrays.absorption import absorption_of, has_fixed_effects
from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows, remembered
from directdml.inference.leverage import Leverage, Regression, leverage_of
from directdml.inference.predictions import Predictions, Scorer


def _with_constant(x: Array, centre: Array) -> Array:
    return np.column_stack([np.ones(len(x)), x - centre])


def _covariates_of_arm(problem: Problem, arm: int, rows: Array) -> tuple[Array, Array]:
    centre = problem.x[rows].mean(axis=0)
    wanted = np.zeros(1 + len(centre))
    for term in problem.terms:
        coef = problem.weight * term.coef * (term.arm == arm)
        if coef.any():
            wanted += np.r_[coef.sum(), coef @ term.locate(problem.x) - coef.sum() * centre]
    return _with_constant(problem.x[rows], centre), wanted


def _of_arm(problem: Problem, arm: int) -> Regression:
    rows = np.flatnonzero(problem.observed & (problem.arm == arm))
    return Regression(rows, 1 + problem.x.shape[1], partial(_covariates_of_arm, problem, arm, rows))


def _covariates_and_weights(predictions: Predictions, weights: Array) -> tuple[Array, None]:
    problem, columns = predictions.problem, weights[:, None]
    if has_fixed_effects(problem):
        columns = absorption_of(problem)(columns)
        # Predictions under fixed effects hold their absorbed regressors, if these fit every row.
        design = getattr(predictions, "design", None)
        return columns if design is None else np.vstack([design.T, columns.T]).T, None
    if predictions.in_sample:
        columns = np.column_stack([problem.x, columns])
    return _with_constant(columns, columns.mean(axis=0)), None


def _of_all_rows(predictions: Predictions, weights: Array) -> Regression:
    """One regression on any covariates that were fitted in sample, and on the weights."""
    problem = predictions.problem
    width = 2 + predictions.in_sample * len(problem.active) * problem.x.shape[1]
    build = partial(_covariates_and_weights, predictions, weights)
    return Regression(np.arange(len(problem)), width, build)


def leverage_of_slope(residuals: Predictions, regressor: Array) -> Leverage | None:
    """For the slope of a stage's residuals on a regressor that has been partialled out too."""
    return leverage_of(residuals.problem, regressor, [_of_all_rows(residuals, regressor)])


def sides_of_slope(treatment: Problem) -> Array:
    """A slope has one side, unless a single cluster holds all that differs in the treatment."""
    ways = [keys for keys in (treatment.cluster, treatment.second_cluster) if keys is not None]
    sides = []
    for keys in ways:
        for usual in (treatment.y.min(), treatment.y.max(), 0.0):
            clusters = keys[treatment.y != usual]
            if len(clusters) and np.all(clusters == clusters[0]):
                sides.append(1 * (keys == clusters[0]))
    return min(sides, key=np.count_nonzero, default=np.zeros(len(treatment), np.int8))


def _leverage_of_stage(predictions: Predictions) -> Leverage | None:
    problem, weights = predictions.problem, predictions.weights
    if len(problem.arms) == 1 and np.ptp(weights[problem.observed]) == 0:
        # A plain mean gains nothing from its regression, which is there only for its residuals.
        return None
    if has_fixed_effects(problem):
        return leverage_of(problem, weights, [_of_all_rows(predictions, weights)])
    has_only_means = not problem.has_regressors
    if has_only_means and (problem.schema.stratified or problem.cluster is not None):
        # The sampling design sees to the leverage of each arm's mean.
        return None
    return leverage_of(problem, weights, [_of_arm(problem, arm) for arm in problem.learnt])


def _marked(scorer: Scorer, in_sample: bool, part: Problem) -> Predictions:
    return replace(scorer(part), in_sample=in_sample)


def _with_leverage(
    scorer: Scorer, arrays: Callable[[Problem], Array], part: Problem
) -> Predictions:
    return replace(scorer(part), leverage=Leverage(*arrays(part)))


def with_leverage(rows: Rows, scorer: Scorer, in_sample: bool) -> Scorer:
    """The same predictions, with their leverage. In a table too large to hold, it is left out."""
    if not (in_sample or has_fixed_effects(rows.layout)):
        return scorer
    marked: Scorer = partial(_marked, scorer, in_sample)

    def corrected(parts: list[Problem]) -> Scorer:
        whole = Problem.concatenate(parts)
        if (leverage := _leverage_of_stage(marked(whole))) is None:
            return marked
        arrays = remembered(whole, np.array([leverage.factors, leverage.spreads]))
        return partial(_with_leverage, marked, arrays)

    return rows.parts.precompute(corrected, otherwise=lambda: marked)
