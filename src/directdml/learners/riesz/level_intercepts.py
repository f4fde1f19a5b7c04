"""Exact balance of a category with many levels, whose indicators are a sparse block.

Newton's method finds v = xβ + c(level) in each arm. Each arm's c is then one column of `x`, and
the unpenalised linear model on those columns has that same v as its optimum.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from directdml.arrays.level_columns import LevelColumns
from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.risk.divergences.base import Generator
from directdml.risk.points import Points

TOLERANCE = 1e-11
"""The largest imbalance that counts as none, as a share of the arm's whole weight."""
MOST_STEPS, MOST_HALVINGS = 100, 30


def _sizes(layout: Problem) -> list[int]:
    return [len(layout.schema.factors[factor].labels) for factor in layout.schema.unabsorbed]


def _design(scaler: Scaler, points: Points) -> sparse.csr_array:
    """The standardised columns, and then an indicator for each level."""
    problem, n = points.problem, len(points)
    assert problem.levels is not None
    blocks = [sparse.csr_array(scaler(points.x))]
    for factor, size in zip(problem.schema.unabsorbed, _sizes(problem), strict=True):
        codes = problem.levels[points.owner, factor]
        blocks.append(sparse.csr_array((np.ones(n), (np.arange(n), codes)), (n, size)))
    return sparse.hstack(blocks, "csr")


def _derivatives(
    generator: Generator, scaler: Scaler, arm: int, theta: Array, part: Problem
) -> tuple[float, Array, sparse.csr_array, Array]:
    """The risk, its gradient and its Hessian; and what the functional asks of each column."""
    points = Points.of(part)
    points, weight = points.take(points.arm == arm), part.weight.sum()
    design = _design(scaler, points)
    risk, slope, curvature = points.derivatives(generator, design @ theta)
    hessian = design.T @ (sparse.diags_array(weight * curvature) @ design)
    return weight * risk.sum(), weight * slope @ design, hessian, weight * points.coef @ design


def _solve(rows: Rows, generator: Generator, arm: int) -> Array | None:
    """The intercepts of one arm's levels, or None if no weights can balance them all."""
    sample = rows.tuning_sample
    scaler, width, sizes = Scaler.fit(sample.x, sample.weight), sample.x.shape[1], _sizes(sample)
    theta = np.zeros(width + sum(sizes))
    theta[width : width + sizes[0]] = Points.of(sample).constants(generator)[arm]
    derivatives = partial(_derivatives, generator, scaler, arm)
    risk, gradient, hessian, asked = rows.parts.total(partial(derivatives, theta))
    scale = np.abs(asked[width:]).sum() or hessian.diagonal()[width:].sum()
    if np.any((hessian.diagonal() == 0) & (np.abs(asked) > TOLERANCE * scale)):
        return None  # The population has a level that the arm lacks.
    for _ in range(MOST_STEPS):
        if np.abs(gradient).max() <= TOLERANCE * scale:
            return theta[width:]
        # Indicators are collinear with other factors' and with columns that a level fixes.
        damped = hessian + sparse.diags_array(1e-9 * hessian.diagonal() + 1e-15 * scale)
        step = spsolve(damped.tocsc(), gradient)
        for _ in range(MOST_HALVINGS):
            with np.errstate(all="ignore"):
                trial = rows.parts.total(partial(derivatives, theta - step))
            if trial[0] <= risk + 1e-13 * (abs(risk) + scale):
                break
            step /= 2
        else:
            return None
        theta, (risk, gradient, hessian, _) = theta - step, trial
    return None


def level_intercepts(rows: Rows, generator: Generator) -> LevelColumns | None:
    """Columns on which exact balance is that of every level, unless that is impossible."""
    layout = rows.layout
    columns, ends = LevelColumns(layout.schema), np.cumsum(_sizes(layout))
    for arm in layout.learnt:
        intercepts = _solve(rows, generator, arm)
        if intercepts is None:
            return None
        by_factor = zip(layout.schema.unabsorbed, np.split(intercepts, ends[:-1]), strict=True)
        for factor, table in by_factor:
            name = f"intercept in arm {layout.arms[arm].label}"
            columns = columns.adding(factor, {name: np.r_[table, np.median(table)]})
    return columns
