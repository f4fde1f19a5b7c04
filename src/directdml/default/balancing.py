"""The last fit of the automatic α: a penalised Bregman fit, with the blend as its offset.

It balances a constant, the held-out γ̂ and the covariates in each arm. If γ has a slope of size τ
on a covariate, and the noise has sd σ, the weights with the least squared error put a ridge worth
σ²/τ² rows on that covariate's tilt. So strong predictors are balanced almost exactly, and idle
ones are left alone until their imbalance would show in a balance table.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array, Problem, take_rows
from directdml.arrays.scaling import Scaler
from directdml.default.switches import Recipe
from directdml.errors import ConvergenceError
from directdml.inference.predictions import Predictions
from directdml.models import constants
from directdml.models.ridge import ridge_coefficients
from directdml.models.wide import is_wide
from directdml.risk.divergences.base import Generator
from directdml.risk.divergences.generators import generator_for
from directdml.risk.limits import Limits
from directdml.risk.linear import LinearRisk
from directdml.risk.newton import Penalty, minimise
from directdml.risk.points import Points


def prior_rows(predictions: Predictions, u: Array) -> Array:
    """σ²/τ² for each covariate. The levels of a category share one τ."""
    problem, seen = predictions.problem, predictions.problem.observed
    noise = problem.mean(predictions.residual**2) / problem.mean(seen)
    rows_in_arm = np.maximum(np.bincount(problem.arm, seen), 1)
    fitted = np.where(seen, predictions.gamma[0], 0.0)
    fitted -= (np.bincount(problem.arm, fitted) / rows_in_arm)[problem.arm]
    penalties = np.full(u.shape[1], float(constants.PRIOR_ROWS))
    squares = ridge_coefficients(u, fitted, 1.0 * seen, penalties) ** 2
    for columns in problem.schema.columns_of_sources().values():
        squares[columns] = squares[columns].mean()
    return np.clip(
        noise / np.maximum(squares, 1e-300),
        constants.PRIOR_ROWS,
        constants.IDLE_PRIOR * len(problem),
    )


def _within_group_spread(problem: Problem, u: Array) -> Array:
    """The unit of a balance table: the sd of each covariate, pooled over the arms or samples."""
    groups = [u[problem.stratum == s] for s in np.unique(problem.stratum)]
    spread = np.sqrt(np.mean([group.var(axis=0) for group in groups], axis=0))
    return np.where(spread > 0, spread, 1.0)


@dataclass(frozen=True)
class Covariates:
    """The standardised covariates `u`, each one's ridge in rows, and the imbalance it may keep."""

    scaler: Scaler
    u: Array
    prior: Array
    tolerance: Array

    @staticmethod
    def of(predictions: Predictions, recipe: Recipe) -> Covariates:
        problem = predictions.problem
        scaler = Scaler.fit(problem.x, problem.weight)
        u = scaler(problem.x)
        prior = np.full(u.shape[1], float(constants.IDLE_PRIOR * len(problem)))
        if recipe.covariate_tilt:
            prior = prior_rows(predictions, u)
        tolerance = constants.BALANCE_TOLERANCE * _within_group_spread(problem, u)
        return Covariates(scaler, u, prior, tolerance)

    def at(self, points: Points) -> Array:
        moves = any(term.moves for term in points.problem.terms)
        return self.scaler(points.x) if moves else take_rows(self.u, points.owner)

    def allowed_imbalance(self, problem: Problem, arm: int) -> Array | None:
        """One arm's share of the tolerance, or None if meeting it would cost too much variance."""
        rows = np.maximum(np.bincount(problem.arm, problem.observed, len(problem.arms)), 1)
        if not problem.signed or rows[arm] < constants.ROWS_PER_BALANCED_COLUMN * len(self.prior):
            return None
        # The fewer an arm's rows, the more of the tolerance it gets.
        return np.asarray(self.tolerance / rows[arm] / np.sum(1 / rows[problem.learnt]))

    def worth_tilting(self, points: Points, u: Array, alpha: Array, allowed: Array | None) -> Array:
        """All of them or, in a wide table, the strongest and those near the allowed imbalance."""
        if not is_wide(*self.u.shape):
            return np.arange(len(self.prior))
        strongest = np.argsort(self.prior, kind="stable")[: constants.SCREENED_COLUMNS]
        if allowed is None:
            return strongest
        shares = points.mass * alpha / (points.mass @ alpha)
        imbalance = np.abs((shares - points.coef / points.coef.sum()) @ u)
        return np.union1d(strongest, np.flatnonzero(imbalance > allowed / 2))


@dataclass(frozen=True)
class _ArmTilt:
    generator: Generator
    level: float
    theta: Array


@dataclass(frozen=True)
class Tilt:
    """On each learnt arm, v gains θ₀ + θ₁·(γ̂ − level)/spread + the covariates' slopes.

    Points unlike any row of their arm are kept to the range that its rows have.
    """

    scaler: Scaler
    spread: float
    arms: dict[int, _ArmTilt]
    limits: Limits | None = None

    @staticmethod
    def fit(
        predictions: Predictions,
        covariates: Covariates,
        recipe: Recipe,
        limits: Limits | None = None,
    ) -> Tilt:
        problem = predictions.problem
        points, plain, arms = Points.of(problem), generator_for("auto", problem), {}
        spread = float(problem.y[problem.observed].std()) or 1.0
        for a in problem.learnt:
            in_arm = points.take(points.arm == a)
            gamma, alpha = in_arm.pick(predictions.gamma), in_arm.pick(predictions.alpha)
            level, u = float(np.average(gamma, weights=in_arm.mass)), covariates.at(in_arm)
            allowed = covariates.allowed_imbalance(problem, a) if recipe.balance_tolerance else None
            columns = covariates.worth_tilting(in_arm, u, alpha, allowed)
            along_gamma = recipe.outcome_tilt * (gamma - level) / spread
            generator = plain if limits is None else limits.imposed_on(plain, a)
            theta = np.zeros(2 + u.shape[1])
            theta[np.r_[0, 1, 2 + columns]] = _solve(
                in_arm,
                np.column_stack([np.ones(len(in_arm)), along_gamma, u[:, columns]]),
                alpha,
                generator,
                covariates.prior[columns],
                None if allowed is None else allowed[columns],
            )
            arms[a] = _ArmTilt(generator, level, theta)
        tilt = Tilt(covariates.scaler, spread, arms)
        return replace(tilt, limits=Limits.seen_in(problem, tilt(predictions)[0]))

    def __call__(self, predictions: Predictions) -> Array:
        problem, alpha = predictions.problem, predictions.alpha.copy()
        if not self.arms:
            return alpha
        slopes = np.zeros((len(self.scaler.scale), len(problem.arms)))
        for a, tilt in self.arms.items():
            slopes[:, a] = tilt.theta[2:]
        linear = problem.evaluate(lambda x: self.scaler.times(x, slopes))
        gamma, point_arms = predictions.gamma[: len(alpha)], problem.point_arms
        for a, tilt in self.arms.items():
            arm, here = problem.arms[a], point_arms == a
            v = tilt.generator.dual(alpha[here], arm.sign, arm.floor) + linear[here]
            v += tilt.theta[0] + tilt.theta[1] * (gamma[here] - tilt.level) / self.spread
            alpha[here] = tilt.generator.conjugate(v, arm.sign, arm.floor).alpha
        return alpha if self.limits is None else self.limits.apply(alpha, point_arms)


def _solve(
    points: Points,
    matrix: Array,
    alpha: Array,
    generator: Generator,
    prior: Array,
    allowed: Array | None,
) -> Array:
    """One arm's tilt, first on the covariates and then on γ̂, tightened to the `allowed` imbalance.

    Fitted together, the two would cancel on the part of γ̂ that is linear, and what is left of a
    held-out fit then runs against its own fold's noise, which biases the estimate.
    """
    arm, rows = points.problem.arms[points.arm[0]], np.count_nonzero(points.mass)
    offset, plain = (
        generator.dual(alpha, arm.sign, arm.floor),
        generator_for("auto", points.problem),
    )
    frozen, theta = 1e6 * rows, np.zeros(matrix.shape[1])
    # A row's worth is its curvature once the arm is normalised. Before that, it can be near zero.
    constant = LinearRisk(matrix[:, :1], points, plain, offset=offset)
    theta[:1] = minimise(constant, np.zeros(1), Penalty.of(np.zeros(1), 0.0), 1e-3)[0]
    one_row = points.derivatives(plain, offset + theta[0])[2].sum() / rows
    for in_rows in (
        np.r_[0.0, frozen, prior],
        np.r_[0.0, constants.OUTCOME_PRIOR_ROWS, np.full(len(prior), frozen)],
    ):
        design = LinearRisk(matrix, points, generator, offset=offset + matrix @ theta)
        step, reached = minimise(design, np.zeros(len(theta)), Penalty.of(in_rows, one_row), 1e-8)
        if not reached:
            raise ConvergenceError(f"The weights of the arm {arm.label!r} could not be normalised.")
        theta = theta + step
    if allowed is None:
        return theta
    tighter = step
    for _ in range(constants.TIGHTENINGS):
        # At the optimum the imbalance is the ridge times the slope.
        excess = np.abs(in_rows * one_row * tighter)[2:] / abs(points.coef.sum()) / allowed
        if excess.max(initial=0.0) <= 1:
            return theta - step + tighter
        eased = (
            constants.TIGHTENING_FACTOR
            * np.minimum(in_rows[2:], constants.LOOSEST_RIDGE * rows)
            / np.maximum(excess, 1) ** 2
        )
        in_rows[2:] = np.where(excess > 1, np.maximum(eased, constants.TIGHTEST_RIDGE), in_rows[2:])
        tighter, reached = minimise(design, tighter, Penalty.of(in_rows, one_row), 1e-8)
        if not reached:
            break
    # The data cannot meet the tolerance, so no variance is spent on nearing it.
    return theta
