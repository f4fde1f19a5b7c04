"""Features of a point, and their sums of products once the fixed effects are absorbed.

It is the features that are absorbed, and not the raw covariates: a hinge of a demeaned column is
not the demeaned hinge. The functional sees the plain features, since the intercepts cancel in it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.absorption import Absorption
from directdml.arrays.problem import Array, Problem

Features = Callable[[Array], Array]
SHARED = -1
"""In place of an arm, this marks a feature that has one slope in every arm."""
ROUNDING = 1e-18
"""A feature that keeps less than this share of its sum of squares was absorbed whole."""
ABSORBED_AT_ONCE = 32
"""Features are absorbed in place, this many at a time, so that no second design is held."""
COLLINEAR = 1e-10
"""A feature is redundant if the earlier ones leave less than this share of it."""


def independent_columns(gram: Array) -> Array:
    """The places of the columns that add something to those before them, by Cholesky's steps.

    The order matters. Where the rows cannot tell two features apart, the earlier and simpler one
    takes the whole effect, and so decides what the model says of points that were not seen.
    """
    factor, kept = np.zeros(gram.shape), list[int]()
    for j in range(len(gram)):
        left = gram[j:, j] - factor[j:, : len(kept)] @ factor[j, : len(kept)]
        if left[0] > COLLINEAR * gram[j, j]:
            factor[j:, len(kept)] = left / np.sqrt(left[0])
            kept.append(j)
    return np.array(kept, np.intp)


@dataclass(frozen=True)
class Design:
    """Feature j is column `columns[j]` of (1, basis(x)) in the arm `arms[j]`, and otherwise 0."""

    basis: Features
    columns: Array
    arms: Array
    n_arms: int

    @staticmethod
    def of(basis: Features, rows: Problem, own_slopes: Sequence[int] | Array) -> Design:
        """The arms' intercepts, a shared slope for each column, and then the arms' own slopes.

        `own_slopes` lists the columns of the basis whose slope differs by arm. The first arm has
        no intercept, since the levels' intercepts stand for it.
        """
        width = basis(rows.x[:1]).shape[1]
        arms = rows.active if len(rows.active) > 1 else []
        pairs = [(0, arm) for arm in arms[1:]]
        pairs += [(1 + column, SHARED) for column in range(width)]
        pairs += [(1 + column, arm) for column in own_slopes for arm in arms]
        columns, of_arm = np.array(pairs, np.intp).reshape(-1, 2).T
        return Design(basis, columns, of_arm, len(rows.arms))

    def __len__(self) -> int:
        return len(self.columns)

    def take(self, features: Array) -> Design:
        return replace(self, columns=self.columns[features], arms=self.arms[features])

    def at(self, x: Array, arm: Array) -> Array:
        """The features of some points: (points, features)."""
        values, basis = np.empty((len(x), len(self)), order="F"), self.basis(x)
        for feature, column, of_arm in zip(values.T, self.columns, self.arms, strict=True):
            feature[:] = basis[:, column - 1] if column else 1.0
            if of_arm != SHARED:
                feature *= arm == of_arm
        return values

    def predictor(self, coef: Array) -> LinearInArms:
        """The function with these coefficients: (features,), or (outcomes, features)."""
        by_arm = np.zeros((*coef.shape[:-1], self.columns.max(initial=0) + 1, self.n_arms))
        for j, (column, arm) in enumerate(zip(self.columns, self.arms, strict=True)):
            by_arm[..., column, slice(None) if arm == SHARED else slice(arm, arm + 1)] += coef[
                ..., j, None
            ]
        return LinearInArms(self.basis, by_arm)


@dataclass(frozen=True)
class LinearInArms:
    """`coef` has a column for each arm, as in `LinearRegression`. Later slopes may be left out."""

    basis: Features
    coef: Array

    def __call__(self, x: Array) -> Array:
        slopes = self.coef[..., 1:, :]
        return np.asarray(self.basis(x)[:, : slopes.shape[-2]] @ slopes + self.coef[..., :1, :])


@dataclass(frozen=True)
class AbsorbedDesign:
    """MΦ at the observed points, and Φ'MWMΦ. Features that the levels fix are left out.

    `kept` has the places of the others in the design that was given.
    """

    design: Design
    kept: Array
    values: Array
    gram: Array
    absorb: Absorption

    @staticmethod
    def of(design: Design, rows: Problem, absorb: Absorption) -> AbsorbedDesign:
        values = design.at(rows.x, rows.arm)
        squares = np.einsum("ij,ij->j", values, values) * absorb.weight.mean()
        for start in range(0, len(design), ABSORBED_AT_ONCE):
            block = values[:, start : start + ABSORBED_AT_ONCE]
            block -= absorb.intercepts(block)
        gram = absorb.weighted(values).T @ values
        every = AbsorbedDesign(design, np.arange(len(design)), values, gram, absorb)
        return every.take(np.flatnonzero(gram.diagonal() > ROUNDING * squares))

    def take(self, features: Array) -> AbsorbedDesign:
        if len(features) == len(self.design):
            return self
        return AbsorbedDesign(
            self.design.take(features),
            self.kept[features],
            self.values[:, features],
            self.gram[np.ix_(features, features)],
            self.absorb,
        )

    def independent(self) -> AbsorbedDesign:
        return self.take(independent_columns(self.gram))

    @property
    def rows_left(self) -> int:
        """The rows less the intercepts, which is all that the slopes can be learnt from."""
        return int(np.count_nonzero(self.absorb.weight)) - self.absorb.rank

    def products(self, y: Array) -> Array:
        """Φ'MW·y for each outcome: (outcomes, features)."""
        return np.asarray((np.atleast_2d(y) * self.absorb.weight) @ self.values)

    def gram_with(self, y: Array) -> Array:
        """The Gram matrix with the absorbed outcomes last, as `evidence_ridge` takes it."""
        absorbed = self.absorb(np.atleast_2d(y).T).T
        products = self.products(absorbed)
        squares = (absorbed * self.absorb.weight) @ absorbed.T
        return np.block([[self.gram, products.T], [products, squares]])

    def solve(self, products: Array) -> Array:
        """The inverse of the Gram matrix of independent features, applied to each row."""
        norms = np.sqrt(self.gram.diagonal())
        scaled = np.linalg.solve(self.gram / np.outer(norms, norms), (products / norms).T)
        return np.asarray(scaled.T / norms)
