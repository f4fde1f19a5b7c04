"""Ridge regression that tunes one penalty for each group of features, from Gram matrices.

Each arm's slopes are a shared part plus a deviation of its own. The penalties maximise the
marginal likelihood by MacKay's (1992) fixed point, λ = (degrees of freedom)·σ²/‖β‖², so the data
decide how far the arms are pooled, with no inner cross-validation. Many outcomes share their
penalties, relative to the noise of each, and so one factorisation serves them all.
"""

from __future__ import annotations

import numpy as np

from directdml.arrays.problem import Array
from directdml.learners.outcome.equations import ArmBlock, Equations
from directdml.learners.outcome.model import Moments
from directdml.models import constants


def _tuned(
    equations: Equations, groups: Array, n: float, rounds: int, design_effect: float
) -> Array:
    """The penalty of each unknown in the last of `rounds` fits. An infinite one drops it."""
    squares, total = equations.diagonal(), equations.outcome_squares()
    labels = np.unique(groups, return_inverse=True)[1]
    size = np.bincount(labels, squares) + 1e-12

    def of_unknowns(of_groups: Array) -> Array:
        of_groups = np.where(of_groups < constants.DROPPING_PENALTY * size, of_groups, np.inf)
        return np.where(groups < 0, 1e-10 * squares, of_groups[labels])

    penalties = of_unknowns(size * min(1.0, constants.STARTING_PENALTY_ROWS / n))
    for _ in range(rounds - 1):
        fit, live = equations.solve(penalties, with_variances=True), np.isfinite(penalties)
        ridge, beta = penalties[live], fit.coef[:, live]
        used = 1 - ridge * fit.variances[live]
        rss = np.maximum(fit.penalised_squares - beta**2 @ ridge, 1e-12 * total)
        noise = design_effect * rss / max(n - used.sum(), 1.0)
        varies = noise > 0
        signal = (1 / noise[varies]) @ beta[varies] ** 2 / max(varies.sum(), 1)
        dof, norm = (np.bincount(labels[live], w, len(size)) for w in (used, signal))
        update = np.where(norm > 0, dof / np.maximum(norm, 1e-200), np.inf)
        penalties = of_unknowns(np.maximum(update, 1e-9 * size))
    return penalties


def evidence_ridge(
    gram: Array,
    groups: Array,
    n: float,
    rounds: int = constants.EVIDENCE_ROUNDS,
    design_effect: float = 1.0,
) -> Array:
    """A row of coefficients for each outcome. These come last in `gram`. Group −1 is not shrunk."""
    equations = Equations(gram, len(groups))
    return equations.solve(_tuned(equations, groups, n, rounds, design_effect)).coef


class PooledRidge:
    """The ridge regression of all the arms that have rows.

    `shared` and `by_arm` give each feature's group, for its shared slope and for the arms'
    deviations. A feature with `by_arm` −1 has no deviations. The unknowns are each arm's intercept,
    the shared slopes, and then each arm's deviations.
    """

    def __init__(self, moments: Moments, shared: Array, by_arm: Array) -> None:
        self.moments, self.arms = moments, np.flatnonzero(moments.counts)
        n_arms, self.width = len(self.arms), len(shared)
        self.varying = np.flatnonzero(by_arm >= 0) if n_arms > 1 else np.zeros(0, int)
        size = n_arms + self.width + moments.level.size
        gram, blocks, groups = np.zeros((size, size)), [], [np.full(n_arms, -1), shared]
        for i, a in enumerate(self.arms):
            sums = moments.grams[a]
            gram[n_arms:, n_arms:] += sums[1:, 1:]
            gram[i, i], gram[i, n_arms:], gram[n_arms:, i] = sums[0, 0], sums[0, 1:], sums[0, 1:]
            products = np.zeros((len(self.varying), size))
            products[:, i] = sums[1 + self.varying, 0]
            products[:, n_arms:] = sums[1 + self.varying, 1:]
            blocks.append(ArmBlock(products, n_arms + self.varying))
            groups.append(by_arm[self.varying] + (i + 1) * (self.width + 2))
        self.equations = Equations(gram, n_arms + self.width, tuple(blocks))
        self.groups = np.concatenate(groups)

    def tuned_penalties(self, rounds: int = constants.EVIDENCE_ROUNDS) -> Array:
        """One for each unknown. They are noise over prior variance, so they suit other rows too."""
        n_rows = self.moments.counts.sum()
        return _tuned(self.equations, self.groups, n_rows, rounds, self.moments.design_effect)

    def coefficients(self, penalties: Array) -> Array:
        """One column for each arm, as `LinearRegression` holds them."""
        solution, n_arms = self.equations.solve(penalties).coef, len(self.arms)
        intercepts, slopes, deviations = np.split(solution, [n_arms, n_arms + self.width], axis=1)
        coef = np.zeros((len(solution), 1 + self.width, len(self.moments.counts)))
        for i, deviation in enumerate(np.split(deviations, n_arms, axis=1)):
            coef[:, 0, self.arms[i]], coef[:, 1:, self.arms[i]] = intercepts[:, i], slopes
            coef[:, 1 + self.varying, self.arms[i]] += deviation
        return coef if self.moments.level.ndim else coef[0]


def pooled_ridge(
    moments: Moments, shared: Array, by_arm: Array, rounds: int = constants.EVIDENCE_ROUNDS
) -> Array:
    """The coefficients of a `PooledRidge` that is tuned on its own rows."""
    ridge = PooledRidge(moments, shared, by_arm)
    return ridge.coefficients(ridge.tuned_penalties(rounds))
