"""The candidates that `regressor="auto"` blends."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from directdml.estimation.nuisance import Fitter
from directdml.learners.outcome.boosted import boost_residuals
from directdml.learners.outcome.evidence import pooled_ridge
from directdml.learners.outcome.model import Features, LinearRegression, Moments, Regression
from directdml.learners.outcome.smooth import kernel_ridge
from directdml.risk.problem import Array, Problem, Surface
from directdml.risk.rows import Rows
from directdml.risk.scaling import Scaler
from directdml.risk.selection import Selection, select

CANDIDATES = ("ridge", "sparse", "kernel", "boosting", "logistic")
MOST_CURVES = 8
BUMPS = np.array([0.005, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 0.995])
"""The quantiles at which a curved column gets a Gaussian bump."""


def _components(scaler: Scaler, rotation: Array | None, x: Array) -> Array:
    return scaler(x) if rotation is None else scaler(x) @ rotation


def _linear_features(seen: Problem) -> Features:
    """Standardised columns or, with more columns than rows, their principal components."""
    scaler, rotation = Scaler.fit(seen.x, seen.weight), None
    if seen.x.shape[1] > len(seen):
        u = scaler(seen.x)
        values, vectors = np.linalg.eigh(u @ u.T)
        real = values > 1e-9 * values.max()
        rotation = u.T @ vectors[:, real] / np.sqrt(values[real])
    return partial(_components, scaler, rotation)


@dataclass(frozen=True)
class _Terms:
    """The linear features, the selected terms, and smooth bumps along each curved column."""

    linear: Features
    selection: Selection
    curved: list[tuple[int, Array, Array]]

    @staticmethod
    def fit(seen: Problem, selection: Selection) -> _Terms:
        atoms = [atom for product in selection.products for atom in product]
        bent = [a.column for a in atoms if a.kind != "line"]
        bent += [p[0].column for p in selection.products if len(p) == 2 and p[0] == p[1]]
        curved = []
        for j in list(dict.fromkeys(bent))[:MOST_CURVES]:
            knots = np.unique(np.quantile(seen.x[:, j], BUMPS))
            if len(knots) > 3:
                curved.append((j, knots, 1.5 * np.gradient(knots)))
        return _Terms(_linear_features(seen), selection, curved)

    def __call__(self, x: Array) -> Array:
        bumps = [
            np.exp(-0.5 * np.minimum(((x[:, [j]] - k) / w) ** 2, 80)) for j, k, w in self.curved
        ]
        return np.hstack([self.linear(x), self.selection(x), *bumps])


def _ridges(rows: Rows, seen: Problem, selection: Selection) -> dict[str, LinearRegression]:
    """Ridge alone, and ridge beside the other terms, where each of those has its own penalty."""
    terms = _Terms.fit(seen, selection)
    p, k = terms.linear(seen.x[:1]).shape[1], len(selection.products)
    lines, singles = np.zeros(p, int), 2 + np.arange(k)
    curves = np.repeat(2 + k + np.arange(len(terms.curved)), [len(c[1]) for c in terms.curved])
    spread = Scaler.fit(selection(seen.x), seen.weight)
    scaler = Scaler(np.zeros(p + k + len(curves)), np.ones(p + k + len(curves)))
    scaler.centre[p : p + k], scaler.scale[p : p + k] = spread.centre, spread.scale
    moments = Moments.of(rows, terms, scaler)
    own = lines - (2 * p > len(seen))
    deviations = np.r_[own, np.where(selection.varies, singles, 1), curves]
    sparse = pooled_ridge(moments, np.r_[lines, singles, curves], deviations)
    first = np.r_[: 1 + p, -1]
    plain = replace(
        moments,
        features=terms.linear,
        scaler=Scaler(np.zeros(p), np.ones(p)),
        grams=moments.grams[:, first][:, :, first],
    )
    ridge = plain.regression(pooled_ridge(plain, lines, own))
    return {"ridge": ridge, "sparse": moments.regression(sparse)}


def _importance(
    seen: Problem, surface: Surface, chosen: Selection, rng: np.random.Generator
) -> Array:
    """How far the fit moves when each of the likeliest columns in turn is shuffled."""
    p, sample = seen.x.shape[1], seen.x[rng.permutation(len(seen))[:64]]
    promise = np.abs((seen.y - seen.y.mean()) @ chosen.scaler(seen.x))
    promise[[atom.column for product in chosen.products for atom in product]] = np.inf
    columns = np.argsort(-promise, kind="stable")[:40]
    x = np.tile(sample, (len(columns) + 1, 1, 1))
    x[np.arange(len(columns)), :, columns] = np.roll(sample, 1, axis=0).T[columns]
    values = surface(x.reshape(-1, p))[:, seen.active].reshape(len(x), -1)
    moves = np.bincount(columns, np.mean((values[:-1] - values[-1]) ** 2, axis=1), p)
    return moves / (moves.sum() or 1.0) + 0.01 / p


@dataclass(frozen=True)
class _Logistic:
    index: LinearRegression
    bounds: tuple[float, float]

    def __call__(self, x: Array) -> Array:
        return self.bounds[0] + np.ptp(self.bounds) * expit(self.index(x))


def _logistic(seen: Problem, bounds: tuple[float, float]) -> Surface:
    """Logistic regression with an intercept for each arm, and a weak prior on its slopes."""
    linear, n_arms = _linear_features(seen), len(seen.arms)
    u = linear(seen.x)
    p, events = u.shape[1], seen.y == bounds[1]
    coef = np.zeros((1 + p, n_arms))
    coef[0] = np.inf if events.all() else -np.inf
    if events.any() and not events.all():
        model = LogisticRegression(C=min(1.0, 5 / max(p, 1)), solver="newton-cholesky")
        inputs = np.hstack([5 * np.eye(n_arms)[seen.arm], u])
        slopes = model.fit(inputs, events, seen.weight / seen.weight.mean()).coef_[0]
        coef[0], coef[1:] = model.intercept_ + 5 * slopes[:n_arms], slopes[n_arms:, None]
    return _Logistic(LinearRegression(linear, Scaler(np.zeros(p), np.ones(p)), coef), bounds)


def _within(bounds: tuple[float, float], surface: Surface, x: Array) -> Array:
    return np.clip(surface(x), *bounds)


def fit_candidates(
    bounds: tuple[float, float] | None, names: tuple[str, ...], rows: Rows, seed: int
) -> dict[str, Regression]:
    """Fit the named candidates. Those for a binary outcome stay inside its range."""
    streams = dict(zip(CANDIDATES, np.random.default_rng(seed).spawn(5), strict=True))
    seen = rows.pilot.take(rows.pilot.observed)
    selection = select(
        seen.x, seen.y, seen.weight, seen.arm, steps=not seen.fine, groups=seen.groups
    )
    fits: dict[str, Surface] = dict(_ridges(rows, seen, selection))
    if "kernel" in names:
        importance = _importance(seen, fits["sparse"], selection, streams["kernel"])
        fits["kernel"] = kernel_ridge(seen, importance, streams["kernel"])
    if "boosting" in names:
        whole = rows.gather()
        everyone = whole if whole.observed.all() else whole.take(whole.observed)
        fits["boosting"] = boost_residuals(everyone, fits["sparse"], streams["boosting"])
    if bounds is None:
        return {name: Regression(fits[name]) for name in names}
    if "logistic" in names:
        fits["logistic"] = _logistic(seen, bounds)
    return {name: Regression(partial(_within, bounds, fits[name])) for name in names}


def outcome_candidates(
    rows: Rows, bounds: tuple[float, float] | None, rng: np.random.Generator
) -> Fitter:
    problem = rows.pilot
    if not problem.x.shape[1]:
        return partial(fit_candidates, bounds, ("ridge",))
    unfit = {"boosting": not problem.suits_trees, "logistic": bounds is None}
    return partial(
        fit_candidates, bounds, tuple(name for name in CANDIDATES if not unfit.get(name))
    )
