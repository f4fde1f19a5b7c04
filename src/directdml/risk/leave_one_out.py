"""Choose a ridge penalty by approximate leave-one-out (Rahnama Rad and Maleki, 2020).

Leaving a row out moves the coefficients by about one Newton step, (H − Hᵢ)⁻¹·gᵢ, where gᵢ and Hᵢ
are that row's own gradient and Hessian. So one fit gives the held-out risk of every row, where
cross-validation needs a fit for each fold.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import strmm
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse import csr_array

from directdml.arrays.problem import Array
from directdml.risk.divergences.base import Generator
from directdml.risk.linear import PATH_TOLERANCE, Choice, LinearRisk
from directdml.risk.newton import Penalty, minimise
from directdml.risk.points import Points

FIRST_TRIED = 5
"""The place in the grid at which the search starts. The best penalty is seldom larger."""
FIRST_TRIED_IF_CROWDED, CROWDED_ROWS_PER_FEATURE = 3, 10
"""With so few rows for each feature it is about ten times as large, and each fit is dear."""


def _moves(points: Points, whitened: Array, slope: Array, curvature: Array) -> Array:
    """How far v moves at each point when its row is left out.

    `whitened` holds the features in coordinates in which the Hessian is the identity. Only a row's
    observed point has curvature, so Sherman and Morrison's formula removes Hᵢ.
    """
    n_rows = len(points.problem)
    if np.bincount(points.owner).max() == 1:
        leverage = np.einsum("ij,ij->i", whitened, whitened)
        return np.asarray(leverage * slope / np.maximum(1 - leverage * curvature, 1e-6))
    places, shape = (points.owner, np.arange(len(points))), (n_rows, len(points))
    gradients = csr_array((slope.astype(whitened.dtype), places), shape) @ whitened
    observed = csr_array((np.sqrt(curvature).astype(whitened.dtype), places), shape) @ whitened
    leverage = np.einsum("ij,ij->i", observed, observed)
    along = np.einsum("ij,ij->i", observed, gradients) / np.maximum(1 - leverage, 1e-6)
    steps = gradients + along[:, None] * observed
    return np.asarray(np.einsum("ij,ij->i", whitened, steps[points.owner]))


def _held_out_risk(
    points: Points, generator: Generator, matrix: Array, v: Array, hessian: Array
) -> float:
    factor, failed = dpotrf(hessian, lower=True, clean=True)
    if failed:
        return np.inf
    _, slope, curvature = points.derivatives(generator, v)
    whitener = dtrtri(factor, lower=True)[0].astype(matrix.dtype)
    whitened = strmm(1.0, whitener, matrix.T, lower=True).T
    return points.risk(generator, v + _moves(points, whitened, slope, curvature))


def leave_one_out(
    risk: LinearRisk, points: Points, matrix: Array, grid: Array, start: Array, penalised: Array
) -> Choice:
    """Walk along a falling grid with warm starts, in whichever direction lowers the risk."""
    tried: dict[int, Choice] = {}
    hessians: dict[int, Array] = {}
    # Leverages need few digits, and single precision halves the time of their product.
    rounded = np.ascontiguousarray(matrix, np.float32)

    def fit(place: int, nearby: int) -> None:
        penalty = Penalty.of(penalised, grid[place])
        theta = tried[nearby].theta if nearby in tried else start
        theta, reached = minimise(risk, theta, penalty, PATH_TOLERANCE, hessians.get(nearby))
        if not reached:
            tried[place] = Choice(float(grid[place]), np.inf, start)
            return
        risk.gradient(theta)
        hessians[place] = risk.hessian(theta)
        with_ridge = hessians[place] + np.diag(penalty.ridge)
        held_out = _held_out_risk(points, risk.generator, rounded, matrix @ theta, with_ridge)
        tried[place] = Choice(float(grid[place]), held_out, theta)

    is_crowded = len(points.problem) < CROWDED_ROWS_PER_FEATURE * len(start)
    best = FIRST_TRIED_IF_CROWDED if is_crowded and risk.costly else FIRST_TRIED
    fit(best, best)
    for direction in (1, -1):
        while 0 <= best + direction < len(grid) and best + direction not in tried:
            fit(best + direction, best)
            has_no_fit_yet = direction < 0 and np.isinf(tried[best].risk)
            if not (tried[best + direction].risk < tried[best].risk or has_no_fit_yet):
                break
            best += direction
    return tried[best]
