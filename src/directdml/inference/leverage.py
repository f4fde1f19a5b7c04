"""Leverage: a fit runs close to the rows that it has seen, so their residuals are too small.

An estimate's error is a'ε, for weights a on the rows. Its variance is estimated by Σ(a_g'r_g)² over
the clusters g, with the residuals r = (I − H)ε. Bell and McCaffrey (2002) put
p_g = (I − H_gg)^(−1/2)·a_g in the place of a_g, which makes that sum unbiased if the rows are
independent with equal variance. This is CR2, and with one row in each cluster it is HC2.

Fixed effects that nest in the clusters cost nothing (Pustejovsky and Tipton, 2018). Others with few
levels join the regressors. With many, each factor is taken to act alone, which is exact for one
factor or a balanced panel. Sampling weights enter as they do in weighted least squares, through
their roots.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse

from directdml.arrays.absorption import Absorption, absorption_of, has_fixed_effects, nests_in
from directdml.arrays.problem import Array, Problem
from directdml.inference.units import cluster_keys_by_way, indicators
from directdml.tables.columns import LARGEST

FEW_COEFFICIENTS_A_ROW = 0.02
"""Up to here the textbook sandwich is within 1% of HC2, and is kept as it is."""
FEW_COEFFICIENTS_A_CLUSTER = 0.005
"""Up to here CR2 would move a standard error by a quarter of a percent, so it is not worked out."""
SMALL_LEVERAGE = 0.05
"""Below this, (1 − h)^(−1/2) is 1 + h/2 + 3h²/8 to four decimals."""
MOST_LEVERAGE = 0.99
"""A learner other than least squares leaves a residual even here, which must not be blown up."""
MOST_INDICATORS, MOST_INDICATOR_CELLS = 200, 2_000_000
"""Up to so many levels, and rows times levels, fixed effects are treated exactly, as columns."""
HEAVIEST_CLUSTERS = 300
"""Only pairs with one of so many clusters bear on degrees of freedom that are few."""


@dataclass(frozen=True)
class Leverage:
    """Both arrays are (ways of clustering, rows). They hold for any multiple of a row's weight.

    Attributes
    ----------
    factors
        p/a, by which each row's weighted residual is multiplied in the variance.
    spreads
        With clusters, the spread of the row's cluster over its part. See `satterthwaite`.
    """

    factors: Array
    spreads: Array


@dataclass(frozen=True)
class Regression:
    """Some rows that were fitted together, and their regressors, net of any fixed effects.

    The regressors are built only if their number, `width`, can matter. With them comes the sum of
    each that the weights should reproduce, if that is known.
    """

    rows: Array
    width: int
    build: Callable[[], tuple[Array, Array | None]]

    @cached_property
    def regressors_and_sums(self) -> tuple[Array, Array | None]:
        return self.build()


def inflation(leverage: Array) -> Array:
    """(1 − h)^(−1/2). What is fitted exactly has no residual to scale, and is left alone."""
    scale = 1 / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE))
    return np.where(leverage > 1 - 1e-8, 1.0, scale)


def _orthonormal(columns: Array) -> tuple[Array, Array]:
    """A basis of the columns, and the matrix that turns them into it."""
    gram = columns.T @ columns
    scale = 1 / np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    kept = values > 1e-10 * values.max(initial=0)
    rotation = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return columns @ rotation, rotation


def _basis_and_weights(fit: Regression, root: Array, weights: Array) -> tuple[Array, Array]:
    """The regressors' basis and the weights a, both times the roots of the sampling weights.

    Least squares passes on to the rows whatever imbalance α leaves. So a row's true weight is α
    plus the projection of that imbalance.
    """
    regressors, wanted = fit.regressors_and_sums
    basis, rotation = _orthonormal(root[fit.rows, None] * regressors)
    a = (root * weights)[fit.rows]
    if wanted is not None:
        a = a + basis @ (wanted @ rotation - a @ basis)
    return basis, a


def _ratio(top: Array, bottom: Array) -> Array:
    # A weight that has underflowed is zero in all but name, and dividing by it would overflow.
    return np.divide(top, bottom, out=np.ones(len(top)), where=np.abs(bottom) > 1 / LARGEST)


def _of_rows(problem: Problem, weights: Array, fits: Sequence[Regression]) -> Leverage | None:
    """HC2. It fades in with the number of coefficients, but fixed effects always count."""
    root, factors = np.sqrt(problem.weight), np.ones(len(problem))
    of_levels = np.zeros(len(problem))
    if has_fixed_effects(problem) and problem.cluster is None:
        of_levels = absorption_of(problem).leverage
        factors = inflation(of_levels)
    for fit in fits:
        per_row = fit.width / len(fit.rows)
        if (strength := np.clip(per_row / FEW_COEFFICIENTS_A_ROW - 1, 0, 1)) > 0:
            basis, a = _basis_and_weights(fit, root, weights)
            leverage = of_levels[fit.rows] + np.einsum("ij,ij->i", basis, basis)
            in_full = _ratio(a * inflation(leverage), (root * weights)[fit.rows])
            factors[fit.rows] += strength * (in_full - factors[fit.rows])
    return None if np.all(factors == 1) else Leverage(factors[None], np.ones((1, len(problem))))


def _sums(codes: Array, n: int, columns: Array) -> Array:
    return np.asarray(indicators(codes, n).T @ columns)


def _adjusted_for_regressors(a: Array, basis: Array, cluster: Array, n: int) -> Array:
    """(I − Q_g·Q_g')^(−1/2)·a_g in each cluster. The work grows only in proportion to its rows."""

    def projected(values: Array) -> Array:
        sums = _sums(cluster, n, basis * values[:, None])
        return np.asarray(np.einsum("ij,ij->i", basis, sums[cluster]))

    once = projected(a)
    adjusted = a + once / 2 + 3 / 8 * projected(once)
    leverage = np.bincount(cluster, np.einsum("ij,ij->i", basis, basis), n)
    heavy = np.flatnonzero(leverage[cluster] > SMALL_LEVERAGE)
    heavy = heavy[np.argsort(cluster[heavy], kind="stable")]
    for rows in np.split(heavy, np.flatnonzero(np.diff(cluster[heavy])) + 1) if len(heavy) else ():
        block = basis[rows]
        if len(rows) <= basis.shape[1]:
            values, vectors = np.linalg.eigh(block @ block.T)
            adjusted[rows] = vectors @ (inflation(values) * (a[rows] @ vectors))
        else:
            values, vectors = np.linalg.eigh(block.T @ block)
            gains = (inflation(values) - 1) / np.maximum(values, 1e-12)
            adjusted[rows] = a[rows] + block @ (vectors @ (gains * (a[rows] @ block @ vectors)))
    return np.asarray(adjusted)


@dataclass(frozen=True)
class _CrossingFactor:
    """A fixed effect whose levels run across clusters. A cell is a level's rows in a cluster."""

    root: Array
    level: Array
    cell: Array

    @staticmethod
    def of(level: Array, cluster: Array, root: Array) -> _CrossingFactor:
        return _CrossingFactor(root, level, pd.factorize(cluster * (level.max() + 1) + level)[0])

    def _totals(self, codes: Array) -> Array:
        return np.maximum(np.bincount(codes, self.root**2), 1e-300)[codes]

    def adjusted(self, columns: Array) -> Array:
        """A level's intercept is pulled towards a cell's mean by that cell's share of the level."""
        in_cell = self._totals(self.cell)
        gain = (inflation(in_cell / self._totals(self.level)) - 1) * self.root / in_cell
        sums = _sums(self.cell, self.cell.max() + 1, self.root[:, None] * columns)
        return np.asarray(columns + gain[:, None] * sums[self.cell])

    def projections(self, p: Array, cluster: Array) -> sparse.csr_array:
        """Each cluster's p on each level's normalised indicator: (clusters, levels)."""
        values = self.root * p / np.sqrt(self._totals(self.level))
        return sparse.csr_array((values, (cluster, self.level)))


def _spreads(parts: Array, projections: Sequence[Array | sparse.csr_array]) -> Array:
    """The length of each row of Ω, whose entry for two clusters is −(Q_g'p_g)'(Q_h'p_h)."""
    heaviest = np.argsort(-parts)[: min(HEAVIEST_CLUSTERS, max(10, 3_000_000 // len(parts)))]
    rows = np.zeros((len(heaviest), len(parts)))
    for each in projections:
        products = each[heaviest] @ each.T
        rows += products if isinstance(products, np.ndarray) else products.toarray()
    rows[np.arange(len(heaviest)), heaviest] = 0.0
    squares = np.sum(rows**2, axis=0)
    squares[heaviest] = np.sum(rows**2, axis=1)
    return np.sqrt(parts**2 + squares)


def _with_indicators(
    fit: Regression, levels: list[Array], nested: list[Array], weight: Array
) -> Regression:
    """The regression with a column for each of these `levels`, net of the `nested` factors."""
    columns = np.hstack([np.eye(codes.max() + 1)[codes] for codes in levels])
    if nested:
        absorption = Absorption(np.column_stack(nested), weight)
        columns = absorption(columns[:, absorption.varies(columns)])
    regressors = np.column_stack([fit.regressors_and_sums[0], columns])
    return replace(fit, build=lambda: (regressors, None))


def _of_clusters(
    problem: Problem, keys: Array, weights: Array, fits: Sequence[Regression]
) -> tuple[Array, Array] | None:
    cluster, labels = pd.factorize(keys)
    n, root = len(labels), np.sqrt(problem.weight * problem.observed)
    levels = absorption_of(problem).codes if has_fixed_effects(problem) else []
    are_nested = [nests_in(codes, cluster) for codes in levels]
    nested = list(compress(levels, are_nested))
    levels = [codes for codes, is_nested in zip(levels, are_nested, strict=True) if not is_nested]
    n_levels = sum(int(codes.max()) + 1 for codes in levels)
    given = root * weights
    given_parts = np.bincount(cluster, given**2, n)
    effective_clusters = given_parts.sum() ** 2 / max(given_parts @ given_parts, 1e-300)
    width = sum(fit.width for fit in fits) + n_levels
    if width < FEW_COEFFICIENTS_A_CLUSTER * effective_clusters:
        return None
    if levels and n_levels <= min(MOST_INDICATORS, MOST_INDICATOR_CELLS / len(problem)):
        fits, levels = [_with_indicators(fit, levels, nested, root**2) for fit in fits], []
    crossing = [_CrossingFactor.of(codes, cluster, root) for codes in levels]
    a, p, projections = given.copy(), given.copy(), list[Array | sparse.csr_array]()
    for fit in fits:
        # With fixed effects there is one regression, which has every row.
        basis, a[fit.rows] = _basis_and_weights(fit, root, weights)
        scaled = basis
        for factor in crossing:
            scaled = factor.adjusted(scaled)
        adjusted = _adjusted_for_regressors(a[fit.rows], scaled, cluster[fit.rows], n)[:, None]
        for factor in crossing[::-1]:
            adjusted = factor.adjusted(adjusted)
        p[fit.rows] = adjusted[:, 0]
        projections.append(_sums(cluster[fit.rows], n, basis * adjusted))
    projections += [factor.projections(p, cluster) for factor in crossing]
    parts = np.bincount(cluster, a**2, n)
    spreads = _spreads(parts, projections) * given_parts.sum() / max(parts.sum(), 1e-300)
    return _ratio(p, given), _ratio(spreads, given_parts)[cluster]


def leverage_of(problem: Problem, weights: Array, fits: Sequence[Regression]) -> Leverage | None:
    """For the mean of weights·residual over all of a stage's rows. It is None if negligible."""
    if problem.cluster is None or problem.schema.stratified:
        # A survey keeps its linearisation, which has its own factor for the units in a stratum.
        return _of_rows(problem, weights, fits)
    by_way = [_of_clusters(problem, keys, weights, fits) for keys in cluster_keys_by_way(problem)]
    if all(each is None for each in by_way):
        return None
    ones = np.ones(len(problem))
    factors, spreads = zip(*(each or (ones, ones) for each in by_way), strict=True)
    return Leverage(np.array(factors), np.array(spreads))
