"""Least squares within each arm."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from directdml.errors import Caution, EstimationWarning
from directdml.learners.outcome.evidence import evidence_ridge
from directdml.learners.outcome.model import Moments, Regression
from directdml.risk.problem import Array, Problem
from directdml.risk.rows import Rows
from directdml.risk.scaling import Scaler


def least_squares(rows: Rows) -> Regression:
    pilot = rows.pilot
    return _solve(pilot, Moments.of(rows, np.asarray, Scaler.fit(pilot.x, pilot.weight)))


def least_squares_without_each(
    rows: Rows, label: Callable[[Problem], Array], n_folds: int
) -> list[Regression]:
    """One regression for each fold, fitted to all the others."""
    pilot = rows.pilot
    each = Moments.without_each(rows, label, n_folds, np.asarray, Scaler.fit(pilot.x, pilot.weight))
    return [_solve(pilot, moments) for moments in each]


def _solve(pilot: Problem, moments: Moments) -> Regression:
    """Collinear columns share their coefficient. An arm short of rows gets a ridge penalty."""
    cautions: list[Caution] = []
    p = pilot.x.shape[1]
    coef = np.zeros((1 + p, len(pilot.arms)))
    for a in pilot.active:
        gram = moments.grams[a]
        if p and moments.counts[a] < 1.5 * (p + 1):
            coef[:, a] = evidence_ridge(gram, np.r_[-1, np.zeros(p, int)], moments.counts[a])
            cautions.append(
                EstimationWarning(
                    f"The arm {pilot.arms[a].label!r} has too few rows for least squares on "
                    f"{p} columns, so its outcome regression has a ridge penalty."
                )
            )
            continue
        means = gram[0, 1:] / gram[0, 0]
        covariance = gram[1:, 1:] / gram[0, 0] - np.outer(means, means)
        values, vectors = np.linalg.eigh(covariance[:-1, :-1])
        real = values > 1e-12 * values.max(initial=1.0)
        coef[1:, a] = vectors[:, real] @ (covariance[-1, :-1] @ vectors[:, real] / values[real])
        coef[0, a] = means[-1] - means[:-1] @ coef[1:, a]
    return Regression(moments.regression(coef), tuple(cautions))
