"""Several instruments, combined into one held-out prediction of the treatment.

Instruments often explain under 1% of a treatment. A flexible fit of the treatment to them and the
covariates then differs from its fit to the covariates alone mostly by noise. So the prediction is
linear in the instruments, as in two-stage least squares, unless the flexible fit is plainly better.
"""

from __future__ import annotations

import numpy as np

from directdml.arrays.absorption import absorption_of, has_fixed_effects
from directdml.arrays.problem import Array, Problem
from directdml.estimation.folds import Folds

LEAST_VARIATION = 1e-10
"""The share of a column's variance that the covariates must leave unexplained."""
PLAINLY_BETTER = 3.0
"""The t statistic by which the flexible fit's held-out loss must beat the linear one's."""


def _standardised(columns: Array) -> Array:
    centred = columns - columns.mean(axis=0)
    spread = centred.std(axis=0)
    return np.asarray(centred / np.where(spread > 0, spread, 1.0))


def unexplained(whole: Problem, columns: Array) -> Array:
    """What the covariates and fixed effects leave of some standardised columns, linearly.

    Covariates that are more than half as many as the rows would explain it all by chance, so
    then the columns are only centred.
    """
    design, columns, weight = np.ones((len(whole), 1)), _standardised(columns), whole.weight
    if whole.x.shape[1] <= len(whole) / 2:
        design = np.column_stack([design, _standardised(whole.x)])
    if has_fixed_effects(whole):
        absorb = absorption_of(whole)
        design, columns = absorb(design)[:, absorb.varies(design)], absorb(columns)
        weight = absorb.weight
        columns *= (weight > 0)[:, None]
        design *= (weight > 0)[:, None]
    root = np.sqrt(weight)[:, None]
    return np.asarray(columns - design @ np.linalg.lstsq(design * root, columns * root)[0])


def added_variation(whole: Problem, instruments: Array) -> Array:
    """Uncorrelated columns that span what is `unexplained` of the instruments: (rows, width)."""
    residuals = unexplained(whole, instruments)
    root = np.sqrt(whole.weight / whole.weight.sum())[:, None]
    variances, directions = np.linalg.eigh((residuals * root).T @ (residuals * root))
    kept = variances > LEAST_VARIATION
    return np.asarray(residuals @ directions[:, kept] / np.sqrt(variances[kept]))


def _linear_prediction(whole: Problem, basis: Array, residual: Array, folds: Folds) -> Array:
    root, prediction = np.sqrt(whole.weight), np.empty(len(whole))
    for fold in range(folds.count):
        held_out = folds.inside(fold, whole)
        training = ~held_out if folds.count > 1 else held_out
        design, target = basis[training] * root[training, None], (residual * root)[training]
        prediction[held_out] = basis[held_out] @ np.linalg.lstsq(design, target, rcond=1e-8)[0]
    return prediction


def combined_instrument(
    whole: Problem, basis: Array, residual: Array, flexible: Array, folds: Folds
) -> Array:
    """The treatment's held-out prediction, up to a function of the covariates.

    `whole.y` is the treatment, and `residual` is what the covariates leave of it. `basis` is the
    instruments' `added_variation`, and `flexible` is the regressor's fit to them and to `x`.
    """
    linear = _linear_prediction(whole, basis, residual, folds)
    if folds.count == 1:
        return linear
    # An instrument's scale does not matter, so the linear one is judged at its best scale.
    slope = whole.mean(residual * linear) / max(whole.mean(linear**2), 1e-300)
    gains = whole.weight * (
        (residual - slope * linear) ** 2 - (whole.observed * (whole.y - flexible)) ** 2
    )
    if gains.mean() > PLAINLY_BETTER * gains.std() / np.sqrt(len(gains)):
        return flexible
    return linear
