"""Least squares within each arm."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpocon, dposv

from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.errors import Caution, EstimationWarning
from directdml.learners.outcome.evidence import evidence_ridge
from directdml.learners.outcome.model import Moments, Regression
from directdml.models import constants

WELL_CONDITIONED = 1e-8
"""The reciprocal condition number above which no column is collinear with others."""


def least_squares(rows: Rows) -> Regression:
    tuning_sample = rows.tuning_sample
    return _solve(
        tuning_sample,
        Moments.of(rows, np.asarray, Scaler.fit(tuning_sample.x, tuning_sample.weight)),
    )


def least_squares_without_each(
    rows: Rows, label: Callable[[Problem], Array], n_folds: int
) -> list[Regression]:
    """One regression for each fold, fitted to all the others."""
    tuning_sample = rows.tuning_sample
    each = Moments.without_each(
        rows, label, n_folds, np.asarray, Scaler.fit(tuning_sample.x, tuning_sample.weight)
    )
    return [_solve(tuning_sample, moments) for moments in each]


def _slopes(covariance: Array, with_outcomes: Array) -> Array:
    """Cholesky's factor is quick. Columns that are nearly collinear need the eigenvalues."""
    if len(covariance):
        factor, solution, failed = dposv(covariance, with_outcomes.T)
        size = max(1.0, np.abs(covariance).sum(axis=0).max())
        if not failed and dpocon(factor, size)[0] > WELL_CONDITIONED:
            return np.asarray(solution.T)
    values, vectors = np.linalg.eigh(covariance)
    real = values > 1e-12 * values.max(initial=1.0)
    return np.asarray((with_outcomes @ vectors[:, real] / values[real]) @ vectors[:, real].T)


def _solve(layout: Problem, moments: Moments) -> Regression:
    """Collinear columns share their coefficient. An arm short of rows gets a ridge penalty.

    One factorisation of an arm's design serves all the outcomes.
    """
    cautions: list[Caution] = []
    p, n_outcomes = layout.x.shape[1], moments.level.size
    coef = np.zeros((n_outcomes, 1 + p, len(layout.arms)))
    for a in layout.active:
        gram, n_rows = moments.grams[a], moments.counts[a]
        if p and n_rows < constants.LEAST_SQUARES_ROWS * (p + 1):
            for k in range(n_outcomes):
                kept = np.r_[: 1 + p, 1 + p + k]
                groups = np.r_[-1, np.zeros(p, int)]
                coef[k, :, a] = evidence_ridge(gram[np.ix_(kept, kept)], groups, n_rows)[0]
            cautions.append(
                EstimationWarning(
                    f"The arm {layout.arms[a].label!r} has too few rows for least squares on "
                    f"{p} columns, so its outcome regression has a ridge penalty.",
                    code="ridge-added",
                )
            )
            continue
        means = gram[0, 1:] / gram[0, 0]
        covariance = gram[1:, 1 : 1 + p] / gram[0, 0] - np.outer(means, means[:p])
        slopes = _slopes(covariance[:p], covariance[p:])
        coef[:, 1:, a], coef[:, 0, a] = slopes, means[p:] - slopes @ means[:p]
    many = moments.level.ndim > 0
    return Regression(moments.regression(coef if many else coef[0]), tuple(cautions))
