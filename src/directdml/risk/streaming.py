"""The risk of v = Φβ as sums over parts, with no copy of the table and no counterfactual one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from directdml.arrays.problem import Arm, Array, Problem, take_rows
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import scramble
from directdml.models.bases import Basis
from directdml.risk.divergences.base import Generator
from directdml.risk.linear import Block

Sums = tuple[float, Array, float]
HESSIAN_ROWS = 60_000
"""Rows of the smallest learnt arm that an approximate Hessian aims to use."""
RUN_BITS = 7
"""It takes them at random, in runs of 2⁷ neighbours, which memory delivers together."""


@dataclass(frozen=True)
class LinearPredictor:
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


def scaler_of(rows: Rows, basis: Basis, sampled: Scaler, phi: Array, exact: bool) -> Scaler:
    """The tuning sample's standardisation, unless it saw too little of some feature to scale it.

    A given penalty is in standard deviations of all the rows, and so needs them `exact`.
    """
    if rows.complete or basis.prescaled:
        return sampled
    squares = sampled(phi) ** 2
    if not exact and np.all(squares.sum(axis=0) > 20 * squares.max(axis=0) + 1):
        return sampled
    weight, first, second = rows.total(partial(_moments, basis, sampled.centre))
    return Scaler.from_moments(
        sampled.centre + first / weight, second / weight - (first / weight) ** 2
    )


def _arm_sums(scaler: Scaler, phi: Array, weights: Array) -> Array:
    """For each row of `weights`, the weighted sums of one and of the standardised features."""
    return np.column_stack([weights.sum(axis=1), scaler.sums(phi, weights.T).T])


def _target(basis: Basis, scaler: Scaler, part: Problem) -> tuple[float, Array]:
    """The rows' weight, and their sums of m(W, Φ)."""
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
        arms = {a: (part.arms[a], in_arm, mass[in_arm]) for a, in_arm in rows.items()}
        return _Members(part.x, part.position, arms)


def _gradient(predictor: LinearPredictor, generator: Generator, part: _Members) -> Sums:
    """The observed rows' sums of g*(v) and of α·Φ, and their largest |α|."""
    largest = 0.0
    value, sums, learnt = 0.0, np.zeros(predictor.coef.shape[::-1]), list(part.arms)
    if len(part.x):
        with np.errstate(all="ignore"):
            phi = predictor.basis.transform(part.x)
            slopes = predictor.scaler.times(phi, predictor.coef[1:, learnt])
            weights = np.zeros((len(learnt), len(phi)))
            for k, (a, (arm, rows, mass)) in enumerate(part.arms.items()):
                v = slopes[:, k].take(rows) + predictor.coef[0, a]
                conjugate = generator.conjugate(v, arm.sign, arm.floor)
                value += mass @ conjugate.value
                weights[k][rows] = mass * conjugate.alpha
                largest = max(largest, np.abs(conjugate.alpha).max(initial=0.0))
            sums[learnt] = _arm_sums(predictor.scaler, phi, weights)
    return value, sums.ravel(), largest


def _hessian(
    predictor: LinearPredictor, generator: Generator, share: float, part: _Members
) -> Array:
    size, n_arms = predictor.coef.shape
    grams, scaler = np.zeros((n_arms, size, size)), predictor.scaler
    scale = np.r_[1.0, scaler.scale]
    for a, (arm, rows, mass) in part.arms.items():
        chosen = np.flatnonzero(scramble(part.position[rows] >> RUN_BITS) < share)
        if len(chosen):
            phi = predictor.basis.transform(take_rows(part.x, rows[chosen]))
            block = scaler.centred_block(phi)
            v = (predictor.coef[:, a] / scale) @ block
            curvature = generator.conjugate(v, arm.sign, arm.floor).curvature
            block *= np.sqrt(mass[chosen] * curvature / share)
            grams[a] = block @ block.T / np.outer(scale, scale)
    return grams


def _both(
    target_of: Callable[[Problem], tuple[float, Array]],
    gradient_of: Callable[[_Members], Sums],
    pair: tuple[Problem, _Members],
) -> tuple[tuple[float, Array], Sums]:
    return target_of(pair[0]), gradient_of(pair[1])


class StreamedRisk:
    """`LinearRisk` for all blocks at once, with exact gradients and sampled Hessians.

    `largest_alpha` is the largest |α| of any observed row at the point last given to `gradient`.
    """

    costly, reach = True, 1e3

    def __init__(
        self, rows: Rows, basis: Basis, scaler: Scaler, blocks: list[Block], generator: Generator
    ) -> None:
        self.basis, self.scaler, self.generator = basis, scaler, generator
        parts = rows.blocks(max(len(basis.names), rows.tuning_sample.x.shape[1]))
        parts = parts.kept()
        self.parts = parts.map(_Members.of).kept()
        self.blocks, self.n_arms = blocks, len(rows.layout.arms)
        self.selector = _selector(blocks, self.n_arms, len(basis.names))
        self._whole_parts, self._signed = parts, rows.layout.signed
        # The first pass over the rows sets these, along with its gradient.
        self.weight, self.target, self.scale = 0.0, np.zeros(0), 1.0
        self.share = min(1.0, HESSIAN_ROWS / rows.sizes[rows.layout.learnt].clip(1).min())
        self.largest_alpha = np.nan
        self._last: tuple[Array, tuple[float, Array]] | None = None

    def _predictor(self, theta: Array) -> LinearPredictor:
        coef = unpack(self.blocks, theta, self.n_arms, len(self.basis.names))
        return LinearPredictor(self.basis, self.scaler, coef)

    def gradient(self, theta: Array) -> tuple[float, Array]:
        """Asking again at the same point costs no pass over the rows."""
        if self._last is None or not np.array_equal(theta, self._last[0]):
            self._last = theta, self._over_all_rows(theta)
        return self._last[1]

    def _first_pass(self, gradient_of: Callable[[_Members], Sums]) -> Sequence[Sums]:
        target_of = partial(_target, self.basis, self.scaler)
        pairs = self._whole_parts.zip(self.parts)
        targets, sums_by_part = zip(
            *pairs.each(partial(_both, target_of, gradient_of)), strict=True
        )
        weights, sums = zip(*targets, strict=True)
        self.weight = sum(weights)
        self.target = self.selector @ sum(sums) / self.weight
        if not self._signed:
            self.scale = float(np.abs(self.target).max()) or 1.0
        return sums_by_part

    def _over_all_rows(self, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            gradient_of = partial(_gradient, self._predictor(theta), self.generator)
            sums_by_part = (
                self.parts.each(gradient_of) if self.weight else self._first_pass(gradient_of)
            )
            values, by_part, largest = zip(*sums_by_part, strict=True)
            value, sums, self.largest_alpha = sum(values), sum(by_part), float(max(largest))
            risk = float(value / self.weight - self.target @ theta)
            gradient = self.selector @ sums / self.weight - self.target
            return (risk if np.isfinite(risk + gradient.sum()) else np.inf), gradient

    def hessian(self, theta: Array, exact: bool) -> Array:
        share = 1.0 if exact else self.share
        grams = self.parts.total(partial(_hessian, self._predictor(theta), self.generator, share))
        return self.selector @ block_diag(*grams) @ self.selector.T / self.weight
