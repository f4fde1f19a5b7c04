"""What γ gains from a category with many levels: each level's mean residual in the other folds.

The summaries in `arrays/level_summaries.py` remove the confounding. A level's own effect is then
noise, which would widen the confidence interval. It is predicted as a random effect is, by the
mean residual shrunk towards zero (Robinson, 1991). No row's own outcome enters its prediction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.level_summaries import LevelSums
from directdml.arrays.problem import Array, Bounds, Problem
from directdml.arrays.rows import Rows
from directdml.estimation.folds import Folds
from directdml.estimation.nuisance import Nuisance

Values = Callable[[Problem], Array]


def _residuals(gamma: Values, part: Problem) -> tuple[Array, Array]:
    """Each outcome's residuals, and each row's weight, which is zero where it has no outcome."""
    residuals = np.atleast_2d(part.y - gamma(part)[0, 0])
    return np.where(part.observed, residuals, 0.0), part.weight * part.observed


def _sums(factor: int, folds: Folds, gamma: Values, part: Problem) -> tuple[Array, ...]:
    assert part.levels is not None
    shape = folds.count, len(part.schema.factors[factor].labels)
    residuals, weight = _residuals(gamma, part)
    cells = folds.label(part) * shape[1] + part.levels[:, factor]

    def by_cell(values: Array) -> Array:
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape)

    sums = np.array([by_cell(weight * residual) for residual in residuals])
    return sums, by_cell(weight), by_cell(weight**2).sum(axis=0), residuals**2 @ weight


def prior_weights(sums: Array, weights: Array, squared_weights: Array, squares: Array) -> Array:
    """σ²/τ² for each outcome, in units of weight, by the one-way analysis of variance.

    It is infinite where the levels differ no more than their rows do.
    """
    used, total = weights > 0, weights.sum()
    between = (sums[:, used] ** 2 / weights[used]).sum(axis=1)
    # The weight that the level means take from the noise. With equal weights it counts the levels.
    fitted = (squared_weights[used] / weights[used]).sum()
    if total - fitted <= 1e-9 * total:
        return np.full(len(sums), np.inf)
    noise = np.maximum(squares - between, 1e-9 * squares) / (total - fitted)
    signal = (between - fitted * noise) / total
    one_row = squared_weights.sum() / total
    return np.divide(one_row * noise, signal, out=np.full(len(sums), np.inf), where=signal > 0)


@dataclass(frozen=True)
class _LevelEffects:
    """`sums` of the residuals are (outcomes, folds, levels), and `weights` (folds, levels)."""

    factor: int
    folds: Folds
    gamma: Values
    sums: Array
    weights: Array
    prior: Array

    def __call__(self, part: Problem) -> Array:
        assert part.levels is not None
        codes = part.levels[:, self.factor]
        if self.folds.count > 1:
            fold = self.folds.label(part)
            held_sums, held_weights = self.sums[:, fold, codes], self.weights[fold, codes]
        else:
            residuals, held_weights = _residuals(self.gamma, part)
            held_sums = held_weights * residuals
        sums = self.sums.sum(axis=1)[:, codes] - held_sums
        weights = self.weights.sum(axis=0)[codes] - held_weights
        return np.asarray(sums / (weights + self.prior[:, None])).reshape(part.y.shape)


def _shifted(gamma: Values, effects: Values, bounds: Bounds, part: Problem) -> Array:
    values = gamma(part) + effects(part)
    return values if bounds is None else np.clip(values, *bounds)


def with_level_effects(gamma: Nuisance, rows: Rows, bounds: Bounds) -> Nuisance:
    """γ with the effect of each factor that is not absorbed, taken one after another."""
    layout, folds = rows.layout, gamma.folds
    if folds.count == 1 and (layout.cluster is not None or layout.serial is not None):
        # With no folds a row can be kept from its own outcome, but not from its cluster's.
        return gamma
    for factor in layout.schema.unabsorbed:
        if LevelSums.of(rows, factor, by_outcome=False).fixes_treatment(layout.schema.dosed):
            # The level's effect cannot be told from the treatment's, which it would soak up.
            continue
        sums, weights, *squares = rows.parts.total(partial(_sums, factor, folds, gamma.values))
        prior = prior_weights(sums.sum(axis=1), weights.sum(axis=0), *squares)
        if np.isfinite(prior).any():
            effects = rows.remember(
                _LevelEffects(factor, folds, gamma.values, sums, weights, prior)
            )
            gamma = replace(gamma, values=partial(_shifted, gamma.values, effects, bounds))
    return gamma
