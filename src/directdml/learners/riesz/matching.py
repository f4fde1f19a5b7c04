"""Nearest-neighbour matching as a Riesz learner."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain, combinations_with_replacement
from math import comb, isqrt

import numpy as np
from scipy.spatial import KDTree

from directdml.arrays.problem import Arm, Array
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.compute.memory import require_memory
from directdml.compute.runtime import checkpoint
from directdml.errors import DataError, require_count
from directdml.learners.riesz.base import RieszLearner
from directdml.risk.points import Points
from directdml.risk.representer import Representer
from directdml.spelling import argument, call
from directdml.study.estimand import Estimand

TIE = 1e-9
"""Standardised distances this close are equal."""
BATCH = 256
"""Balls searched at a time. Each is a Python list, and many at once slow the garbage collector."""


def _merge(points: Array, *values: Array) -> tuple[Array, ...]:
    """The distinct points with their summed values, so that heavy ties cost nothing."""
    distinct, inverse = np.unique(points, axis=0, return_inverse=True)
    return distinct, *(np.bincount(inverse.ravel(), v, len(distinct)) for v in values)


def _pairs(tree: KDTree, centres: Array, radius: Array) -> tuple[Array, Array]:
    """Every (ball, point inside it)."""
    sizes, inside = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)]
    for start in range(0, len(centres), BATCH):
        checkpoint()
        rows = slice(start, start + BATCH)
        neighbours = tree.query_ball_point(centres[rows], radius[rows] + TIE, return_sorted=False)
        sizes.append(np.fromiter(map(len, neighbours), np.intp, len(neighbours)))
        inside.append(np.fromiter(chain.from_iterable(neighbours), np.intp, sizes[-1].sum()))
    return np.repeat(np.arange(len(centres)), np.concatenate(sizes)), np.concatenate(inside)


def _monomials(offsets: Array, degree: int) -> Array:
    columns = range(offsets.shape[1])
    powers = [c for k in range(degree + 1) for c in combinations_with_replacement(columns, k)]
    return np.column_stack([offsets[:, list(power)].prod(axis=1) for power in powers])


@dataclass(frozen=True)
class _Seen:
    """An arm's distinct observed points, with their rows' summed masses and coefficients."""

    tree: KDTree
    mass: Array
    coef: Array
    counts: Array
    n_neighbors: int

    def nearest(self, z: Array) -> tuple[Array, Array, Array]:
        """The distances and indices of the nearest points, and which are needed to hold M rows."""
        distance, index = self.tree.query(z, list(range(1, min(self.n_neighbors, self.tree.n) + 1)))
        rows_before = self.counts[index].cumsum(axis=1) - self.counts[index]
        return distance, index, rows_before < self.n_neighbors

    def own_weight(self, z: Array) -> Array:
        """What a row at z counts for itself. If that varies, a new row takes its neighbours'."""
        ratio = self.coef / self.mass
        if np.ptp(ratio) <= 1e-9 * abs(ratio[0]):
            return np.full(len(z), ratio[0])
        _, index, needed = self.nearest(z)
        return (self.coef[index] * needed).sum(axis=1) / (self.mass[index] * needed).sum(axis=1)


@dataclass(frozen=True)
class _Balls:
    """α(x) = own weight + Σⱼ 1[x in ball j]·polynomialⱼ(x − centreⱼ), on one arm."""

    seen: _Seen
    centres: Array
    radius: Array
    coef: Array
    degree: int

    def terms(self, points: Array, ball: Array) -> Array:
        scale = np.where(self.radius > TIE, self.radius, 1.0)[ball, None]
        return _monomials((points - self.centres[ball]) / scale, self.degree)

    def __call__(self, z: Array) -> Array:
        distinct, inverse = np.unique(z, axis=0, return_inverse=True)
        ball, inside = _pairs(KDTree(distinct), self.centres, self.radius)
        shares = (self.terms(distinct[inside], ball) * self.coef[ball]).sum(axis=1)
        alpha = self.seen.own_weight(distinct) + np.bincount(inside, shares, len(distinct))
        return alpha[inverse.ravel()]


def _coordinates(scaler: Scaler, x: Array) -> Array:
    return scaler(x) if x.shape[1] else np.zeros((len(x), 1))


@dataclass(frozen=True)
class _Matches:
    scaler: Scaler
    balls: list[_Balls | None]

    def __call__(self, x: Array) -> Array:
        z = _coordinates(self.scaler, x)
        return np.column_stack([np.zeros(len(z)) if b is None else b(z) for b in self.balls])


class MatchingRiesz(RieszLearner):
    """Matching with replacement, as LSIF on the indicator of each neighbour ball.

    For the ATE, α = ±(1 + K/M), where K counts how often a row is used. Weighting by it is
    M-nearest-neighbour matching, and the one-step estimate is bias-corrected matching. Distance
    is Euclidean on standardised covariates. Rows tied with the M-th neighbour all join the
    ball, and every row in a ball gets an equal share.

    Parameters
    ----------
    n_neighbors : int, default 1
        M. α is consistent only if M grows with the rows. The ATO's propensity, which one
        neighbour would make 0 or 1, uses at least the root of the rows.
    degree : int, default 0
        0 for plain matching, or the degree of a polynomial fitted inside each ball.
    estimand : estimand, optional
        What α is for. It is needed only to call `fit` yourself.
    random_state : int, optional
        The seed. By default it is that of `estimate`, or 0 when the learner is fitted alone.

    References
    ----------
    Abadie, A. and Imbens, G. W. (2011). "Bias-Corrected Matching Estimators for Average Treatment
    Effects". Journal of Business & Economic Statistics 29(1).

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=500)
    >>> d = rng.random(500) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=500) / 4})
    >>> learner = dd.MatchingRiesz(n_neighbors=4)
    >>> quick = {"regressor": "linear", "folds": 2, "repeats": 1}
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz=learner, **quick)
    >>> round(result.estimate)
    2
    """

    minimises_risk = False

    def __init__(
        self,
        n_neighbors: int = 1,
        *,
        degree: int = 0,
        estimand: Estimand | None = None,
        random_state: int | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.degree = degree
        self.estimand = estimand
        self.random_state = random_state

    def _match(self, points: Points, z: Array, arm: Arm) -> _Balls:
        seen, m = points.mass > 0, self.n_neighbors
        if seen.sum() < m:
            raise DataError(
                f"The arm {arm.label!r} has {seen.sum()} rows, too few for {m} neighbours."
            )
        if np.isfinite(arm.ceiling):
            m = max(m, isqrt(seen.sum()))
        asking = (points.coef != 0) & ~seen
        centres, coef = _merge(z[asking], points.coef[asking])
        distinct, mass, own_coef, counts = _merge(
            z[seen], points.mass[seen], points.coef[seen], np.ones(seen.sum())
        )
        size = comb(z.shape[1] + self.degree, self.degree)
        require_memory(3 * len(centres) * size * (m + size), "Matching", "Use fewer neighbours.")
        tree = KDTree(distinct)
        observed = _Seen(tree, mass, own_coef, counts, m)
        distance, _, needed = observed.nearest(centres)
        balls = _Balls(observed, centres, (distance * needed).max(axis=1), coef, self.degree)

        ball, inside = _pairs(tree, centres, balls.radius)
        terms, gram = balls.terms(distinct[inside], ball), np.empty((len(centres), size, size))
        for i, j in combinations_with_replacement(range(size), 2):
            products = mass[inside] * terms[:, i] * terms[:, j]
            gram[:, i, j] = gram[:, j, i] = np.bincount(ball, products, len(centres))
        slopes = np.arange(1, size)
        gram[:, slopes, slopes] += 1e-9 * gram[:, :1, 0]
        first = np.linalg.solve(gram, np.broadcast_to(np.eye(size)[:, :1], (len(gram), size, 1)))
        return replace(balls, coef=coef[:, None] * first[..., 0])

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        require_count(self.n_neighbors, "n_neighbors")
        require_count(self.degree, "degree", 0)
        problem = rows.gather()
        if not problem.signed:
            raise DataError(
                f"{call('MatchingRiesz')} needs an estimand that fixes the sign of α, such as the "
                f"ATE, the ATT or covariate shift. Use {call('LinearRiesz')} or "
                f"{call('KernelRiesz')}."
            )
        if self.n_neighbors < (size := comb(problem.x.shape[1] + self.degree, self.degree)):
            raise DataError(
                f"A polynomial of degree {self.degree} in {problem.x.shape[1]} columns needs "
                f"{argument('n_neighbors')} of at least {size}."
            )
        points, scaler = Points.of(problem), Scaler.fit(problem.x, problem.weight)
        balls: list[_Balls | None] = [None] * len(problem.arms)
        for a in problem.learnt:
            of_arm = points.take(points.arm == a)
            balls[a] = self._match(of_arm, _coordinates(scaler, of_arm.x), problem.arms[a])
        return Representer(_Matches(scaler, balls), problem.arms, blockwise=False)
