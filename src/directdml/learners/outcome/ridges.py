"""Ridge regressions tuned by the marginal likelihood, with slopes shared by the arms."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array, Predictor, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import design_effect
from directdml.learners.outcome.evidence import PooledRidge
from directdml.learners.outcome.model import LinearRegression, Moments
from directdml.models import constants
from directdml.models.ridge import Components
from directdml.models.terms import Selection


def linear_features(seen: Problem) -> Components:
    """Standardised columns or, with more columns than rows, all their principal components.

    On these rows, a ridge on the components is the ridge on the columns, solved in the dual.
    """
    if seen.x.shape[1] > len(seen):
        return Components.principal(seen.x, seen.weight, len(seen))
    return Components(Scaler.fit(seen.x, seen.weight))


def _penalty_groups(seen: Problem, width: int) -> Array:
    """Group 0 for the linear features, and from 2 up, one for each category with many levels."""
    groups = np.zeros(width, int)
    if seen.x.shape[1] <= len(seen):
        categories = [
            c for c in seen.schema.columns_of_sources().values() if len(c) >= constants.MANY_LEVELS
        ]
        for group, columns in enumerate(categories, 2):
            groups[columns] = group
    return groups


def _curves(seen: Problem, selection: Selection) -> list[tuple[int, Array, Array]]:
    """For each column that a selected term bends, the centres and widths of its bumps."""
    bent = [atom.column for p in selection.products for atom in p if atom.kind != "line"]
    bent += [p[0].column for p in selection.products if len(p) == 2 and p[0] == p[1]]
    curves = []
    for j in list(dict.fromkeys(bent))[: constants.MOST_CURVES]:
        centres = np.unique(np.quantile(seen.x[:, j], constants.BUMP_QUANTILES))
        if len(centres) >= constants.FEWEST_BUMPS:
            curves.append((j, centres, constants.BUMP_WIDTH * np.gradient(centres)))
    return curves


@dataclass(frozen=True)
class _NonlinearTerms:
    """The selected terms, and smooth bumps along each curved column."""

    selection: Selection
    curves: list[tuple[int, Array, Array]]

    def __call__(self, x: Array) -> Array:
        columns = [self.selection(x).T]
        for j, centres, widths in self.curves:
            exponent = np.square((x[:, j] - centres[:, None]) / widths[:, None])
            exponent *= -0.5
            # Numbers near underflow would slow every later product down.
            columns.append(np.exp(np.maximum(exponent, -40.0, out=exponent), out=exponent))
        return np.concatenate(columns).T


@dataclass(frozen=True)
class _SparseFit:
    lines: LinearRegression
    nonlinear: LinearRegression

    def __call__(self, x: Array) -> Array:
        return self.lines(x) + self.nonlinear(x)


@dataclass(frozen=True)
class Ridges:
    """Ridge alone, and ridge beside the selected terms, where each of those has its own penalty.

    Both are solved from the Gram matrices of `terms`, which `scaler` standardises. `shared` and
    `by_arm` are the penalty groups that `PooledRidge` takes. `penalties` are those of the plain and
    of the sparse ridge. Without them, each fit tunes its own.
    """

    linear: Components
    nonlinear: _NonlinearTerms
    scaler: Scaler
    shared: Array
    by_arm: Array
    penalties: tuple[Array, Array] | tuple[None, None] = (None, None)

    @staticmethod
    def of(seen: Problem, selection: Selection, with_curves: bool = True) -> Ridges:
        linear = linear_features(seen)
        nonlinear = _NonlinearTerms(selection, _curves(seen, selection) if with_curves else [])
        p, k = linear.width, len(selection.products)
        lines = _penalty_groups(seen, p)
        first_free = 2 + lines.max(initial=0)
        singles = first_free + np.arange(k)
        bumps_per_curve = [len(centres) for _, centres, _ in nonlinear.curves]
        curves = np.repeat(first_free + k + np.arange(len(nonlinear.curves)), bumps_per_curve)
        spread = Scaler.fit(selection(seen.x), seen.weight)
        scaler = Scaler.identity(p + k + len(curves))
        scaler.centre[p : p + k], scaler.scale[p : p + k] = spread.centre, spread.scale
        has_room = constants.ROWS_PER_ARM_SLOPE * p <= len(seen)
        lines_by_arm = lines.copy() if has_room else np.full(p, -1)
        if linear.rotation is None:
            lines[list(seen.schema.unshrunk)] = -1
        shared = np.concatenate([lines, singles, curves])
        by_arm = np.concatenate([lines_by_arm, np.where(selection.varies, singles, 1), curves])
        return Ridges(linear, nonlinear, scaler, shared, by_arm)

    @property
    def selection(self) -> Selection:
        return self.nonlinear.selection

    def terms(self, x: Array) -> Array:
        return np.concatenate([self.linear(x).T, self.nonlinear(x).T]).T

    def moments(self, rows: Rows, seen: Problem) -> Moments:
        """The sums over `rows`. A first fit's residuals on `seen` say what a cluster is worth."""
        moments = Moments.of(rows, self.terms, self.scaler)
        if seen.groups is None:
            return moments
        residuals = seen.weight * (seen.y - seen.evaluate_observed(self.sparse(moments)))
        effects = [design_effect(residual, seen.groups) for residual in np.atleast_2d(residuals)]
        return replace(moments, design_effect=float(np.mean(effects)))

    def tuned(self, moments: Moments) -> Ridges:
        """With the penalties that suit these sums, so that later fits take a single solve."""
        plain, sparse = self._plain_ridge(moments), PooledRidge(moments, self.shared, self.by_arm)
        return replace(self, penalties=(plain.tuned_penalties(), sparse.tuned_penalties()))

    def plain(self, moments: Moments) -> Predictor:
        return self._lines(moments, _solved(self._plain_ridge(moments), self.penalties[0]))

    def sparse(self, moments: Moments) -> Predictor:
        coef = _solved(PooledRidge(moments, self.shared, self.by_arm), self.penalties[1])
        p = self.linear.width
        of_terms = coef[..., p:, :].copy()
        of_terms[..., 0, :] = 0.0  # The lines have the intercept.
        scaler = Scaler(self.scaler.centre[p:], self.scaler.scale[p:])
        nonlinear = LinearRegression(self.nonlinear, scaler, of_terms)
        return _SparseFit(self._lines(moments, coef[..., : 1 + p, :]), nonlinear)

    def _plain_ridge(self, moments: Moments) -> PooledRidge:
        p = self.linear.width
        kept = np.r_[: 1 + p, -moments.level.size : 0]
        of_lines = replace(moments, grams=moments.grams.take(kept, 1).take(kept, 2))
        return PooledRidge(of_lines, self.shared[:p], self.by_arm[:p])

    def _lines(self, moments: Moments, coef: Array) -> LinearRegression:
        intercepts = coef[..., :1, :] + moments.level[..., None, None]
        slopes = self.linear.slopes_of_columns(coef[..., 1:, :])
        return LinearRegression(
            np.asarray, self.linear.scaler, np.concatenate([intercepts, slopes], -2)
        )


def _solved(ridge: PooledRidge, penalties: Array | None) -> Array:
    """Penalties from rows that lacked an arm are for other unknowns, and are tuned again."""
    if penalties is None or len(penalties) != len(ridge.groups):
        penalties = ridge.tuned_penalties()
    return ridge.coefficients(penalties)
