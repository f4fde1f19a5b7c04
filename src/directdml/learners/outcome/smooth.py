"""Kernel ridge regression that learns which directions matter.

The metric comes from the average outer product of a first fit's own gradients, as in
the recursive feature machines of Radhakrishnan, Beaglehole, Pandit and Belkin.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array, Predictor, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.learners.outcome.components import main_outcomes
from directdml.learners.outcome.evidence import pooled_ridge
from directdml.learners.outcome.model import LinearRegression, Moments
from directdml.models import constants
from directdml.models.kernels import Nystroem, gaussian
from directdml.models.terms import Selection


@dataclass(frozen=True)
class Symmetrised:
    """Standardised columns, with skewed ones pulled in by an inverse hyperbolic sine."""

    columns: Array
    first: Scaler
    shift: Array
    second: Scaler

    @staticmethod
    def fit(x: Array, weight: Array, columns: Array) -> Symmetrised:
        first = Scaler.fit(x[:, columns], weight)
        u = first(x[:, columns])
        low, middle, high = np.quantile(u, constants.SKEW_QUANTILES, axis=0)
        # log(u − a) makes the three quantiles symmetric when a is as below.
        lean = low + high - 2 * middle
        skewed = (np.abs(lean) > constants.SKEWED * (high - low)) & (low < middle) & (middle < high)
        shift = np.where(skewed, (low * high - middle**2) / np.where(skewed, lean, 1), np.nan)
        bent = Symmetrised(columns, first, shift, Scaler.identity(len(low)))
        return Symmetrised(columns, first, shift, Scaler.fit(bent(x), weight))

    def __call__(self, x: Array) -> Array:
        u, skewed = self.first(x[:, self.columns]), ~np.isnan(self.shift)
        u[:, skewed] = np.arcsinh(
            (u[:, skewed] - self.shift[skewed])
            / (constants.LINEAR_ZONE * np.abs(self.shift[skewed]))
        )
        return self.second(u)


@dataclass(frozen=True)
class _Features:
    """The columns themselves, then the kernel's features, or its plain values at the centres."""

    symmetrised: Symmetrised
    metric: Array
    kernel: Nystroem
    whitened: bool = True

    def __call__(self, x: Array) -> Array:
        u = self.symmetrised(x)
        values = gaussian(u @ self.metric, self.kernel.centres)
        return np.hstack([u, values @ self.kernel.whitener if self.whitened else values])


def _metric(outer: Array, u: Array) -> Array:
    """The map after which the root mean square distance between rows is one."""
    values, vectors = np.linalg.eigh(outer)
    metric = vectors * np.maximum(values, 0) ** constants.METRIC_POWER
    return metric / (np.sqrt(2 * (u @ metric).var(axis=0).sum()) + 1e-100)


def importance(
    seen: Problem, predictor: Predictor, chosen: Selection, rng: np.random.Generator
) -> Array:
    """How far the fit moves when each of the likeliest columns in turn is shuffled."""
    p, sample = seen.x.shape[1], seen.x[rng.permutation(len(seen))[: constants.SHUFFLED_ROWS]]
    y = main_outcomes(seen)[0].y
    promise = np.abs((y - y.mean()) @ chosen.scaler(seen.x))
    promise[chosen.columns] = np.inf
    columns = np.argsort(-promise, kind="stable")[: constants.SHUFFLED_COLUMNS]
    x = np.tile(sample, (len(columns) + 1, 1, 1))
    x[np.arange(len(columns)), :, columns] = np.roll(sample, 1, axis=0).T[columns]
    values = predictor(x.reshape(-1, p))[..., seen.active]
    values = values.reshape(-1, len(x), len(sample) * len(seen.active))
    by_outcome = np.mean((values[:, :-1] - values[:, -1:]) ** 2, axis=2)
    shares = by_outcome / np.maximum(by_outcome.sum(axis=1, keepdims=True), 1e-300)
    return np.bincount(columns, shares.mean(axis=0), p) + constants.LEAST_IMPORTANCE / p


def _fit(
    seen: Problem, symmetrised: Symmetrised, outer: Array, rounds: int, rng: np.random.Generator
) -> tuple[_Features, LinearRegression]:
    """One fit, in the metric that an outer product of gradients gives."""
    u = symmetrised(seen.x)
    growth = max(1, len(seen) / constants.KERNEL_CENTRES_AT) ** constants.KERNEL_GROWTH
    centres = rng.permutation(len(seen))[: round(constants.KERNEL_CENTRES * growth)]
    metric, p = _metric(outer, u), u.shape[1]
    features = _Features(symmetrised, metric, Nystroem.at(u[centres] @ metric))
    groups = np.repeat([0, 1], [p, len(centres)])
    moments = Moments.of(Rows.unsampled(seen), features, Scaler.identity(len(groups)))
    fit = moments.regression(pooled_ridge(moments, groups, groups, rounds))
    # Whitening the coefficients once spares every prediction from whitening its features.
    fit.coef[..., 1 + p :, :] = features.kernel.whitener @ fit.coef[..., 1 + p :, :]
    return features, replace(fit, features=replace(features, whitened=False))


def kernel_ridge(seen: Problem, importance: Array, rng: np.random.Generator) -> LinearRegression:
    """Fit to rows that all have an outcome, starting from one importance for each column.

    Many outcomes share the metric of their first principal component.
    """
    columns = np.sort(np.argsort(-importance, kind="stable")[: constants.KERNEL_COLUMNS])
    symmetrised, p = Symmetrised.fit(seen.x, seen.weight, columns), len(columns)
    some = main_outcomes(seen)[0].take(rng.permutation(len(seen))[: constants.METRIC_ROWS])
    features, first = _fit(
        some, symmetrised, np.diag(importance[columns]), constants.METRIC_ROUNDS, rng
    )
    t, centres = symmetrised(some.x) @ features.metric, features.kernel.centres
    bumps = gaussian(t, centres) * first.coef[1 + p :].T[some.arm]
    slopes = (bumps @ centres - bumps.sum(axis=1)[:, None] * t) @ features.metric.T
    slopes += first.coef[1 : 1 + p].T[some.arm]
    return _fit(seen, symmetrised, slopes.T @ slopes, constants.KERNEL_ROUNDS, rng)[1]
