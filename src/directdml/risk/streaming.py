"""The risk of v = Φβ as sums over parts, with no copy of the table and no counterfactual one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from directdml.risk.bases import Basis
from directdml.risk.design import Block
from directdml.risk.divergences.base import Generator
from directdml.risk.problem import Arm, Array, Problem, take_rows
from directdml.risk.rows import Rows
from directdml.risk.scaling import Scaler

HESSIAN_ROWS = 60_000
"""Rows of the smallest learnt arm that an approximate Hessian aims to use."""
RUN_BITS = 7
"""It takes them in runs of 2⁷ neighbours, which memory delivers together."""


@dataclass(frozen=True)
class LinearSurface:
    """`coef` has one column for each arm: the intercept, then the standardised slopes."""

    basis: Basis
    scaler: Scaler
    coef: Array

    def __call__(self, x: Array) -> Array:
        return self.scaler.times(self.basis.transform(x), self.coef[1:]) + self.coef[0]


def unpack(blocks: Sequence[Block], theta: Array, n_arms: int, width: int) -> Array:
    """The blocks' coefficients, laid end to end in θ, as one column for each arm."""
    coef, offset = np.zeros((1 + width, n_arms)), 0
    for block in blocks:
        slopes = offset + block.n_intercepts
        for a, j in block.intercept.items():
            coef[0, a], coef[1:, a] = theta[offset + j], theta[slopes : slopes + width]
        offset = slopes + width
    return coef


def _selector(blocks: Sequence[Block], n_arms: int, width: int) -> Array:
    """The matrix that adds the arms' sums up into the blocks' coefficients."""
    rows = []
    for block in blocks:
        selector = np.zeros((block.n_intercepts + width, n_arms, 1 + width))
        for a, j in block.intercept.items():
            selector[j, a, 0] = 1.0
            selector[block.n_intercepts :, a, 1:] = np.eye(width)
        rows.append(selector.reshape(len(selector), -1))
    return np.vstack(rows)


def _moments(basis: Basis, centre: Array, part: Problem) -> tuple[float, Array, Array]:
    deviation = basis.transform(part.x) - centre
    first = part.weight @ deviation
    return part.weight.sum(), first, part.weight @ np.square(deviation, out=deviation)


def scaler_of(rows: Rows, basis: Basis, pilot: Scaler, phi: Array) -> Scaler:
    """The pilot's standardisation, unless it saw too little of some feature to scale it."""
    if rows.complete or basis.prescaled:
        return pilot
    squares = pilot(phi) ** 2
    if np.all(squares.sum(axis=0) > 20 * squares.max(axis=0) + 1):
        return pilot
    weight, first, second = rows.total(partial(_moments, basis, pilot.centre))
    return Scaler.from_moments(
        pilot.centre + first / weight, second / weight - (first / weight) ** 2
    )


def _arm_sums(scaler: Scaler, phi: Array, weights: Array) -> Array:
    """For each row of `weights`, the weighted sums of one and of the standardised features."""
    return np.column_stack([weights.sum(axis=1), scaler.sums(phi, weights.T).T])


def _target(basis: Basis, scaler: Scaler, part: Problem) -> tuple[float, Array]:
    learnt = part.learnt
    total, staying = np.zeros((len(part.arms), 1 + len(scaler.scale))), 0.0
    for term in part.terms if len(part) else ():
        weights = (term.arm == np.array(learnt)[:, None]) * (part.weight * term.coef)
        if term.moves:
            total[learnt] += _arm_sums(scaler, basis.transform(term.locate(part.x)), weights)
        else:
            staying = staying + weights
    if np.any(staying):
        total[learnt] += _arm_sums(scaler, basis.transform(part.x), np.asarray(staying))
    return part.weight.sum(), total.ravel()


@dataclass(frozen=True)
class _Members:
    """What every pass needs of a part: for each learnt arm, its observed rows and their masses."""

    x: Array
    position: Array
    arms: dict[int, tuple[Arm, Array, Array]]

    @staticmethod
    def of(part: Problem) -> _Members:
        mass = part.weight * part.mass
        rows = {a: np.flatnonzero((part.arm == a) & (mass > 0)) for a in part.learnt}
        arms = {a: (part.arms[a], own, mass[own]) for a, own in rows.items()}
        return _Members(part.x, part.position, arms)


def _gradient(surface: LinearSurface, generator: Generator, part: _Members) -> tuple[float, Array]:
    value, sums, learnt = 0.0, np.zeros(surface.coef.shape[::-1]), list(part.arms)
    if len(part.x):
        with np.errstate(all="ignore"):
            phi = surface.basis.transform(part.x)
            slopes = surface.scaler.times(phi, surface.coef[1:, learnt])
            weights = np.zeros((len(learnt), len(phi)))
            for k, (a, (arm, rows, mass)) in enumerate(part.arms.items()):
                v = slopes[:, k].take(rows) + surface.coef[0, a]
                conjugate = generator.conjugate(v, arm.sign, arm.floor)
                value += mass @ conjugate.value
                weights[k][rows] = mass * conjugate.alpha
            sums[learnt] = _arm_sums(surface.scaler, phi, weights)
    return value, sums.ravel()


def _hessian(surface: LinearSurface, generator: Generator, stride: int, part: _Members) -> Array:
    size, n_arms = surface.coef.shape
    grams, scaler = np.zeros((n_arms, size, size)), surface.scaler
    scale = np.r_[1.0, scaler.scale]
    for a, (arm, rows, mass) in part.arms.items():
        chosen = np.flatnonzero((part.position[rows] >> RUN_BITS) % stride == 0)
        if len(chosen):
            phi = surface.basis.transform(take_rows(part.x, rows[chosen]))
            block = scaler.centred_block(phi)
            v = (surface.coef[:, a] / scale) @ block
            curvature = generator.conjugate(v, arm.sign, arm.floor).curvature
            block *= np.sqrt(stride * mass[chosen] * curvature)
            grams[a] = block @ block.T / np.outer(scale, scale)
    return grams


class StreamedDesign:
    """`Design` for all blocks at once: exact gradients, and Hessians from a share of the rows."""

    costly, reach = True, 1e3

    def __init__(
        self, rows: Rows, basis: Basis, scaler: Scaler, blocks: list[Block], generator: Generator
    ) -> None:
        self.basis, self.scaler, self.generator = basis, scaler, generator
        parts = rows.blocks(max(len(basis.names), rows.pilot.x.shape[1]))
        self.parts = parts.map(_Members.of).kept()
        self.blocks, self.n_arms = blocks, len(rows.pilot.arms)
        self.selector = _selector(blocks, self.n_arms, len(basis.names))
        self.weight, target = parts.total(partial(_target, basis, scaler))
        self.target = self.selector @ target / self.weight
        self.scale = 1.0 if rows.pilot.signed else float(np.abs(self.target).max()) or 1.0
        self.stride = max(1, int(rows.sizes[rows.pilot.learnt].min()) // HESSIAN_ROWS)
        self._last: tuple[Array, tuple[float, Array]] | None = None

    def _surface(self, theta: Array) -> LinearSurface:
        coef = unpack(self.blocks, theta, self.n_arms, len(self.basis.names))
        return LinearSurface(self.basis, self.scaler, coef)

    def gradient(self, theta: Array) -> tuple[float, Array]:
        """Asking again at the same point costs no pass over the rows."""
        if self._last is None or not np.array_equal(theta, self._last[0]):
            self._last = theta, self._over_all_rows(theta)
        return self._last[1]

    def _over_all_rows(self, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, sums = self.parts.total(partial(_gradient, self._surface(theta), self.generator))
            risk = float(value / self.weight - self.target @ theta)
            gradient = self.selector @ sums / self.weight - self.target
            return (risk if np.isfinite(risk + gradient.sum()) else np.inf), gradient

    def hessian(self, theta: Array, exact: bool) -> Array:
        stride = 1 if exact else self.stride
        grams = self.parts.total(partial(_hessian, self._surface(theta), self.generator, stride))
        return self.selector @ block_diag(*grams) @ self.selector.T / self.weight
