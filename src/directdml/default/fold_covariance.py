"""The covariance between folds, which the usual standard error of cross-fitting leaves out.

A row's outcome enters the estimate twice. It has the weight α in its own fold's score. It also
moves the other folds' γ̂, and so their scores, wherever α leaves those folds out of balance. With
few covariates the second route is negligible. With many it is not, and it runs the same way as the
first: α is balanced over the whole table, so what one fold has too much of the others lack.

If the second weight is on average ρ times the first, the variance of α·(Y − γ) counts 1 + 2ρ times.
A ridge regression with γ̂'s own strength stands in for γ̂, since its weights have a closed form.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.arrays.problem import Array, Predictor
from directdml.arrays.scaling import Scaler
from directdml.default.balancing import prior_rows
from directdml.estimation.folds import Folds
from directdml.inference.predictions import Predictions
from directdml.models import constants
from directdml.models.ridge import ridge_coefficients

UNPENALISED = 1e-6


def added_share(predictions: Predictions, folds: Folds, widen: Predictor | None) -> float:
    """2ρ. `widen` adds the propensity features, which γ̂ fits with no penalty."""
    problem = predictions.problem
    n_rows, n_columns = problem.x.shape
    if folds.count == 1 or n_rows > constants.AMPLE_ROWS_PER_COLUMN * n_columns:
        return 0.0
    features = widen or np.asarray
    scaler = Scaler.fit(features(problem.x), problem.weight)
    u, n_arms = scaler(features(problem.x)), len(problem.arms)
    design = np.column_stack([np.eye(n_arms)[problem.arm], u])
    ridge = np.full(design.shape[1], UNPENALISED)
    ridge[n_arms : n_arms + n_columns] = 1 / np.mean(1 / prior_rows(predictions, u[:, :n_columns]))

    # ρ is the estimate's response, through γ̂ alone, to outcomes that equal the weights.
    weights, labels = problem.weight * predictions.weights, folds.label(problem)
    response = 0.0
    for fold in range(folds.count):
        training = problem.weight * problem.observed * (labels != fold)
        coef = ridge_coefficients(design, weights, training, ridge)

        def fit(x: Array, coef: Array = coef) -> Array:
            return np.asarray(coef[:n_arms] + (scaler(features(x)) @ coef[n_arms:])[:, None])

        held_out = labels == fold
        rows = replace(problem.take(held_out), y=np.zeros(held_out.sum()))
        scores = Predictions(rows, rows.evaluate(fit), predictions.alpha[:, held_out]).score
        response += rows.weight @ scores
    return max(0.0, 2 * response / (weights @ weights))
