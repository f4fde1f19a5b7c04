"""The normal equations of a ridge with shared slopes and a deviation from them in each arm.

No row is in two arms, so the arms' deviations meet only through the shared unknowns. Each arm's
block is eliminated in turn, which leaves a system in the shared unknowns alone, their Schur
complement. The cost so grows as the number of arms, and not as its cube.

Let B hold the products of an arm's varying features with the shared features and the outcomes,
G those among themselves, Λ their penalties, and P = (G + Λ)⁻¹. The deviations respond to the
shared unknowns by T = P·B, and the shared system loses Bᵀ·T. The varying features are themselves
among the shared ones, where B is G. There T = I − P·Λ and Bᵀ·T = B − Λ·T, which need no product
of matrices.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dlauum, dpotrf, dpotrs, dtrtri

from directdml.arrays.problem import Array
from directdml.errors import ConvergenceError


class ArmBlock(NamedTuple):
    """B, and the places of the arm's varying features among the shared ones."""

    products: Array
    places: Array


class Solution(NamedTuple):
    """A row of coefficients for each outcome, and its residual sum of squares plus the penalty.

    `variances` is the diagonal of the whole system's inverse, but only if it was asked for.
    """

    coef: Array
    penalised_squares: Array
    variances: Array


class _Eliminated(NamedTuple):
    """Which unknowns were eliminated, their response T, and the diagonal of P."""

    unknowns: Array
    response: Array
    variances: Array


def _cholesky(gram: Array, penalties: Array) -> Array:
    """The lower factor of the penalised matrix. It overwrites `gram`."""
    gram.flat[:: len(gram) + 1] += penalties
    factor, failed = dpotrf(gram.T, lower=True, overwrite_a=True)
    if failed:
        raise ConvergenceError("The outcome regression's equations could not be solved.")
    return np.asarray(factor)


def _eliminate(system: Array, block: ArmBlock, penalties: Array) -> tuple[Array, Array]:
    """Subtract Bᵀ·T from `system`, in place. Returns T and the diagonal of P."""
    products, places = block
    is_other = np.ones(len(system), bool)
    is_other[places] = False
    others, diagonal = np.flatnonzero(is_other), np.arange(len(places))
    factor = _cholesky(products.take(places, axis=1), penalties)
    whitener = dtrtri(factor, lower=True, overwrite_c=True)[0]
    whitened, response = whitener @ products[:, others], np.empty_like(products)
    response[:, others] = whitener.T @ whitened
    lower = dlauum(whitener, lower=True, overwrite_c=True)[0]
    variances = lower.diagonal().copy()
    response[:, places] = (lower + lower.T) * -penalties
    response[diagonal, places] = 1 - variances * penalties
    system[places] -= products - penalties[:, None] * response
    system[others[:, None], places] = system[places[:, None], others].T
    system[others[:, None], others] -= whitened.T @ whitened
    return response, variances


@dataclass(frozen=True)
class Equations:
    """`gram` is that of the `n_shared` shared features and then the outcomes, over all the arms.

    The unknowns are the shared ones, and then those of each block.
    """

    gram: Array
    n_shared: int
    blocks: tuple[ArmBlock, ...] = ()

    def diagonal(self) -> Array:
        """The sum of squares of each unknown's feature."""
        in_arms = [products[np.arange(len(places)), places] for products, places in self.blocks]
        return np.concatenate([self.gram.diagonal()[: self.n_shared], *in_arms])

    def outcome_squares(self) -> Array:
        return self.gram.diagonal()[self.n_shared :]

    def _shared_system(self, penalties: Array) -> tuple[Array, list[_Eliminated]]:
        system, eliminated, start = self.gram.copy(), [], self.n_shared
        for block in self.blocks:
            live = np.flatnonzero(np.isfinite(penalties[start : start + len(block.places)]))
            if len(live):
                kept = ArmBlock(block.products[live], block.places[live])
                response, variances = _eliminate(system, kept, penalties[start + live])
                eliminated.append(_Eliminated(start + live, response, variances))
            start += len(block.places)
        return system, eliminated

    def solve(self, penalties: Array, with_variances: bool = False) -> Solution:
        """There is a penalty for each unknown. An infinite one holds it at zero."""
        k, (system, eliminated) = self.n_shared, self._shared_system(penalties)
        live = np.flatnonzero(np.isfinite(penalties[:k]))
        coef, variances = np.zeros((len(system) - k, len(penalties))), np.zeros(len(penalties))
        right, squares = system[k:, live], system.diagonal()[k:]
        if len(live):
            factor = _cholesky(system.take(live, axis=0).take(live, axis=1), penalties[live])
            coef[:, live] = dpotrs(factor, right.T, lower=True)[0].T
        for arm in eliminated:
            coef[:, arm.unknowns] = arm.response[:, k:].T - coef[:, :k] @ arm.response[:, :k].T
            variances[arm.unknowns] = arm.variances
        if with_variances and len(live):
            whitener = dtrtri(factor, lower=True, overwrite_c=True)[0]
            variances[live] = np.einsum("ij,ij->j", whitener, whitener)
            for arm in eliminated:
                # A deviation also inherits the uncertainty of the shared unknowns.
                inherited = dtrmm(1.0, whitener, arm.response.take(live, axis=1).T, lower=True)
                variances[arm.unknowns] += np.einsum("ij,ij->j", inherited, inherited)
        return Solution(coef, squares - (coef[:, live] * right).sum(axis=1), variances)
