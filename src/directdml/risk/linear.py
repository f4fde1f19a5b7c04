"""The risk of v = Φβ on rows that fit in memory, and its penalty path."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.arrays.scaling import Scaler
from directdml.models.wide import is_wide
from directdml.risk.divergences.base import Generator
from directdml.risk.newton import Objective, Penalty, minimise
from directdml.risk.points import Points

PATH_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Block:
    """Arms that share their slopes. Its coefficients are the intercepts, then the slopes.

    `intercept[a]` is the index of arm a's intercept.
    """

    arms: tuple[int, ...]
    intercept: dict[int, int]

    @property
    def n_intercepts(self) -> int:
        return max(self.intercept.values()) + 1

    def penalised(self, n_features: int) -> Array:
        return np.r_[np.zeros(self.n_intercepts), np.ones(n_features)]

    def matrix(self, phi: Array, rows: Array, arm: Array, scaler: Scaler) -> Array:
        """The intercepts and standardised features of some rows of `phi`, each in its `arm`.

        It is stored by column and filled in place, which makes its products quicker.
        """
        columns = np.empty((self.n_intercepts + phi.shape[1], len(rows)))
        intercepts, features = columns[: self.n_intercepts], columns[self.n_intercepts :]
        intercepts[:] = 0.0
        for a, j in self.intercept.items():
            intercepts[j, arm == a] = 1.0
        np.take(phi.T, rows, axis=1, out=features, mode="clip")
        features -= scaler.centre[:, None]
        features /= scaler.scale[:, None]
        return columns.T

    def start(self, constants: Array, n_features: int) -> Array:
        theta = np.zeros(self.n_intercepts + n_features)
        for a, j in self.intercept.items():
            theta[j] = constants[a]
        return theta


def layout(problem: Problem, by_arm: bool, logistic: bool) -> list[Block]:
    """One block for each arm, or one for all.

    Shared slopes keep an intercept for each arm, which normalises it. Only the logistic model
    has a single one, since its two arms are tied by π + (1 − π) = 1.
    """
    if by_arm:
        return [Block((a,), {a: 0}) for a in problem.learnt]
    arms = tuple(problem.learnt)
    opposite = sum(problem.arms[a].sign for a in arms) == 0
    inverse_propensities = len(problem.arms) == 2 and all(problem.arms[a].floor == 1 for a in arms)
    tied = logistic and opposite and inverse_propensities and not problem.missing_outcome.any()
    return [Block(arms, {a: 0 if tied else j for j, a in enumerate(arms)})]


class LinearRisk:
    """Σ mass·g*(Aθ) − bᵀθ. Counterfactual points enter only through b, the mean of m(W, Φ)."""

    reach = 1e3

    def __init__(
        self,
        matrix: Array,
        points: Points,
        generator: Generator,
        rows: Array | None = None,
        offset: Array | None = None,
    ) -> None:
        share = 1.0 if rows is None else rows / points.problem.mean(rows)
        share = np.broadcast_to(share, len(points.problem))[points.owner]
        seen = np.flatnonzero(points.mass * share > 0)
        self.generator, self.target = generator, (points.coef * share) @ matrix
        # Observed points come first, so they can usually be had without a copy.
        come_first = len(seen) > 0 and seen[-1] == len(seen) - 1
        self.matrix = matrix[: len(seen)] if come_first else matrix[seen]
        self.costly = is_wide(*self.matrix.shape)
        self.mass = (points.mass * share)[seen]
        self.sign, self.floor = points.sign[seen], points.floor[seen]
        self.scale = float(np.abs(self.target).max())
        if points.problem.signed or not self.scale:
            self.scale = float(np.abs(points.coef * share).sum()) or 1.0
        self.offset = 0.0 if offset is None else offset[seen]

    def gradient(self, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, alpha, self._curvature = self.generator.conjugate(
                self.matrix @ theta + self.offset, self.sign, self.floor
            )
            risk = float(self.mass @ value - self.target @ theta)
            gradient = (self.mass * alpha) @ self.matrix - self.target
            return (risk if np.isfinite(risk + gradient.sum()) else np.inf), gradient

    def hessian(self, theta: Array, exact: bool = True) -> Array:
        scaled = self.matrix * np.sqrt(self.mass * self._curvature)[:, None]
        return scaled.T @ scaled


class Choice(NamedTuple):
    penalty: float
    risk: float
    theta: Array


def penalty_grid(design: Objective, start: Array, penalised: Array, l1_ratio: float) -> Array:
    """From a penalty that leaves α nearly constant down to one that hardly binds."""
    gradient = design.gradient(start)[1]
    if l1_ratio > 0:
        top = max(np.abs(gradient * penalised).max() / max(l1_ratio, 1e-2), 1e-12 * design.scale)
        return top * np.geomspace(1, 1e-3, 16)
    curvature = design.hessian(start, exact=True).diagonal()[penalised > 0]
    return max(curvature.max(initial=0.0), 1e-12) * np.geomspace(100, 1e-5, 15)


def cross_validate(
    pairs: Sequence[tuple[Objective, Objective]],
    grid: Array,
    start: Array,
    penalised: Array,
    l1_ratio: float,
) -> Choice:
    """Walk down the grid with warm starts, and stop once the held-out risk has turned."""
    best, thetas, rises = Choice(float(grid[0]), np.inf, start), [start] * len(pairs), 0
    for strength in grid if pairs else []:
        penalty, risk = Penalty.of(penalised, strength, l1_ratio), 0.0
        for k, (train, held) in enumerate(pairs):
            thetas[k], reached = minimise(train, thetas[k], penalty, PATH_TOLERANCE)
            risk += held.gradient(thetas[k])[0] / len(pairs) if reached else np.inf
        rises = 0 if risk <= best.risk and np.isfinite(risk) else rises + 1
        if risk < best.risk:
            best = Choice(float(strength), risk, np.mean(thetas, axis=0))
        if rises == (3 if l1_ratio else 2):
            break
    return best
