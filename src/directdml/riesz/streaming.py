"""The risk of v = Φβ as sums over parts, with no copy of the table and no counterfactual one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from directdml.core.problem import Array, Problem, by_arm, take_rows
from directdml.core.rows import Rows
from directdml.core.scaling import Scaler
from directdml.divergences.base import Conjugate, Generator
from directdml.riesz.bases import Basis
from directdml.riesz.design import Block

HESSIAN_ROWS = 60_000
"""Rows of the smallest learnt arm that an approximate Hessian aims to use."""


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
    return np.vstack([weights.sum(axis=0), scaler.sums(phi, weights)]).T.ravel()


def _target(basis: Basis, scaler: Scaler, part: Problem) -> tuple[float, Array]:
    n_arms = len(part.arms)
    total, staying = np.zeros(n_arms * (1 + len(scaler.scale))), np.zeros((n_arms, len(part))).T
    for term in part.terms if len(part) else ():
        weights = by_arm(part.weight * term.coef, term.arm, n_arms)
        weights[:, [a for a in range(n_arms) if a not in part.learnt]] = 0.0
        if term.moves:
            total += _arm_sums(scaler, basis.transform(term.locate(part.x)), weights)
        else:
            staying += weights
    if staying.any():
        total += _arm_sums(scaler, basis.transform(part.x), staying)
    return part.weight.sum(), total


def _at_rows(
    surface: LinearSurface, generator: Generator, part: Problem
) -> tuple[Array, list[tuple[int, Array, Array, Conjugate]]]:
    """Φ, and for each learnt arm its observed rows, their masses and g* at them."""
    phi, found = surface.basis.transform(part.x), []
    mass = part.weight * part.mass
    duals = surface.scaler.times(phi, surface.coef[1:, part.learnt]) + surface.coef[0, part.learnt]
    for v, a in zip(duals.T, part.learnt, strict=True):
        rows, arm = np.flatnonzero((part.arm == a) & (mass > 0)), part.arms[a]
        found.append((a, rows, mass[rows], generator.conjugate(v[rows], arm.sign, arm.floor)))
    return phi, found


def _gradient(surface: LinearSurface, generator: Generator, part: Problem) -> tuple[float, Array]:
    value, sums = 0.0, np.zeros(surface.coef.shape[::-1])
    if len(part):
        with np.errstate(all="ignore"):
            phi, found = _at_rows(surface, generator, part)
            weights = np.zeros((len(found), len(part)))
            for k, (_, rows, mass, conjugate) in enumerate(found):
                value += mass @ conjugate.value
                weights[k, rows] = mass * conjugate.alpha
            sums[part.learnt] = _arm_sums(surface.scaler, phi, weights.T).reshape(len(found), -1)
    return value, sums.ravel()


def _hessian(surface: LinearSurface, generator: Generator, stride: int, part: Problem) -> Array:
    size = len(surface.coef)
    grams = np.zeros((len(part.arms), size, size))
    if stride > 1:
        rows = np.flatnonzero(part.position // 64 % stride == 0)
        part = replace(part, terms=()).take(rows)
    if len(part):
        phi, found = _at_rows(surface, generator, part)
        for a, rows, mass, conjugate in found:
            scaled = np.column_stack([np.ones(len(rows)), surface.scaler(take_rows(phi, rows))])
            scaled *= np.sqrt(stride * mass * conjugate.curvature)[:, None]
            grams[a] = scaled.T @ scaled
    return grams


class StreamedDesign:
    """`Design` for all blocks at once: exact gradients, and Hessians from a share of the rows."""

    costly, reach = True, 1e3

    def __init__(
        self, rows: Rows, basis: Basis, scaler: Scaler, blocks: list[Block], generator: Generator
    ) -> None:
        self.rows, self.basis, self.scaler, self.generator = rows, basis, scaler, generator
        self.blocks, self.n_arms = blocks, len(rows.pilot.arms)
        self.selector = _selector(blocks, self.n_arms, len(basis.names))
        self.weight, target = rows.total(partial(_target, basis, scaler))
        self.target = self.selector @ target / self.weight
        self.scale = 1.0 if rows.pilot.signed else float(np.abs(self.target).max()) or 1.0
        self.stride = max(1, int(rows.sizes[rows.pilot.learnt].min()) // HESSIAN_ROWS)

    def _surface(self, theta: Array) -> LinearSurface:
        coef = unpack(self.blocks, theta, self.n_arms, len(self.basis.names))
        return LinearSurface(self.basis, self.scaler, coef)

    def gradient(self, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, sums = self.rows.total(partial(_gradient, self._surface(theta), self.generator))
            risk = float(value / self.weight - self.target @ theta)
            gradient = self.selector @ sums / self.weight - self.target
            return (risk if np.isfinite(risk + gradient.sum()) else np.inf), gradient

    def hessian(self, theta: Array, exact: bool) -> Array:
        stride = 1 if exact else self.stride
        grams = self.rows.total(partial(_hessian, self._surface(theta), self.generator, stride))
        return self.selector @ block_diag(*grams) @ self.selector.T / self.weight
