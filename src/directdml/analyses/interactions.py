"""How a slope varies under fixed effects: the regression on the treatment times each column.

The intercepts were fitted under one slope, and they mix the rows of a level. A row's score then
holds some of the other rows' slopes, and its mean in a subgroup is pulled towards the average. So
each product of the treatment and a column has its own levels removed, and all are solved together.
With linear learners and no splitting, that is least squares on the products.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.arrays.absorption import absorption_of
from directdml.arrays.problem import Array, Problem
from directdml.inference.predictions import Predictions

IDENTIFIED = 1e-10
"""The share of a product's mean square that the levels and the other columns must leave."""


def _explained(gram: Array, products: Array) -> Array:
    """Least-squares coefficients from sums of products. Columns may be redundant, or zero."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
    inverse = np.linalg.pinv(gram / scale / scale.T, 1e-11, hermitian=True)
    return np.asarray(inverse @ (products / scale) / scale)


def _absorbed(rows: Problem, weight: Array, columns: Array) -> Array:
    """The columns less their levels' intercepts. What is left only by rounding becomes zero."""
    centred = columns - np.average(columns, axis=0, weights=weight)
    within = absorption_of(rows)(centred)
    return np.asarray(within * (weight @ within**2 > IDENTIFIED * (weight @ centred**2)))


def _net_of_others(columns: Array, gram: Array, k: int, target: int) -> Array:
    """One column less its regression on all but the kth product. The last is the outcome."""
    others = np.delete(np.arange(len(gram) - 1), k)
    if not len(others):
        return columns[:, target]
    slopes = _explained(gram[np.ix_(others, others)], gram[others][:, [target]])[:, 0]
    return np.asarray(columns[:, target] - columns[:, others] @ slopes)


def _with_residual(predictions: Predictions, residual: Array) -> Predictions:
    return replace(predictions, gamma=predictions.gamma + (predictions.residual - residual))


def partialled_products(
    outcome: Predictions, treatment: Predictions, basis: Array
) -> list[tuple[Predictions, Predictions] | None]:
    """For each column of the basis, the two regressions whose residuals have its slope.

    By Frisch, Waugh and Lovell, both are net of the other products. A column in which the treatment
    does not vary within the levels has None.
    """
    rows, dose = outcome.problem, treatment.problem.y
    weight = rows.weight * rows.observed
    # Covariates that are nearly as many as the rows would explain everything by chance.
    covariates = rows.x if rows.x.shape[1] < len(rows) / 4 else rows.x[:, :0]
    controls = _absorbed(rows, weight, np.column_stack([basis, covariates]))
    weighted = controls.T * weight

    def net(columns: Array) -> Array:
        within = _absorbed(rows, weight, columns)
        return np.asarray(within - controls @ _explained(weighted @ controls, weighted @ within))

    products = basis * (dose - np.average(dose, weights=weight))[:, None]
    linear = np.column_stack([net(products), np.zeros(len(rows))])
    of_linear, sizes = (linear.T * weight) @ linear, weight @ products**2
    varies = of_linear.diagonal()[:-1] > IDENTIFIED * sizes
    # What a flexible learner explained of the treatment, beyond a line, leaves each product too.
    beyond_line = treatment.residual[:, None] - net(dose[:, None])
    regressors = (linear[:, :-1] + net(basis * beyond_line)) * varies
    columns = np.column_stack([regressors, net(outcome.residual[:, None])])
    gram, pairs = (columns.T * weight) @ columns, list[tuple[Predictions, Predictions] | None]()
    for k in range(basis.shape[1]):
        distinct = _net_of_others(linear, of_linear, k, k)
        if not varies[k] or weight @ distinct**2 < IDENTIFIED * sizes[k]:
            pairs.append(None)
            continue
        of_outcome, of_product = (_net_of_others(columns, gram, k, target) for target in (-1, k))
        pairs.append((_with_residual(outcome, of_outcome), _with_residual(treatment, of_product)))
    return pairs
