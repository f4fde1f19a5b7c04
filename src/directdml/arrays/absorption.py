"""The projection M, which removes fixed effects from columns without expanding them.

Let A be the indicators of the factor with the most levels, and B those of the others. A's means
are removed directly. By Frisch, Waugh and Lovell, B's intercepts then solve a system whose matrix
is the Schur complement S = B'WB − B'WA·(A'WA)⁻¹·A'WB. It has one row for each of B's levels, so it
is small for units and periods, and is inverted. A large one is solved by conjugate gradients.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import orth
from scipy.linalg.lapack import dpotri, dpstrf
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, cg

from directdml.arrays.problem import Array, Problem
from directdml.errors import ConvergenceError

MOST_INVERTED_LEVELS = 1500
"""Up to this many levels beside those of the largest factor, inverting takes under 0.1 s."""
DENSE_CELLS = 4_000_000
"""The largest table of one factor's levels by the others' that is held as a dense array."""
TOLERANCE = 1e-11
"""The relative residual at which conjugate gradients stop, and under which a pivot is zero."""
LEAST_WITHIN_SHARE = 1e-12
"""A column that keeps less of its variance than this does not vary within the levels."""


def renumbered(codes: Array) -> Array:
    """Codes from zero with no gaps, since some rows may have only some of the table's levels."""
    codes = np.subtract(codes, codes.min(initial=0), dtype=np.intp)
    occurs = np.bincount(codes) > 0
    return codes if occurs.all() else (np.cumsum(occurs) - 1)[codes]


def nests_in(codes: Array, groups: Array) -> bool:
    """Whether all the rows of each level are in one group. `codes` count from zero."""
    group_of_level = np.empty(codes.max(initial=0) + 1, groups.dtype)
    group_of_level[codes] = groups
    return bool(np.array_equal(group_of_level[codes], groups))


def _finest_first(levels: Array) -> list[Array]:
    """Each factor's codes, less the factors whose levels are only unions of another's."""
    kept: list[Array] = []
    for codes in sorted(map(renumbered, levels.T), key=lambda codes: -codes.max(initial=0)):
        if not any(nests_in(finer, codes) for finer in kept):
            kept.append(codes)
    return kept


def _reciprocal(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > 0)


def _indicators(codes: list[Array], n_levels: int) -> csr_array:
    """(rows, levels), with a one for each factor's code."""
    columns = np.column_stack(codes).ravel()
    starts = np.arange(0, len(columns) + 1, len(codes))
    return csr_array((np.ones(len(columns)), columns, starts), (len(codes[0]), n_levels))


def _sums(factors: list[Array], n_levels: int, columns: Array) -> Array:
    """The total of each of (columns, rows) in each level: (levels, columns)."""
    sums = np.zeros((len(columns), n_levels))
    for total, column in zip(sums, columns, strict=True):
        for codes in factors:
            total += np.bincount(codes, column, n_levels)
    return sums.T


def _generalised_inverse(matrix: Array, totals: Array) -> tuple[Array, int]:
    """An inverse and the rank. Pivoting sets aside the levels that the others make redundant."""
    scale = np.sqrt(_reciprocal(totals))
    scaled, inverse = matrix * np.outer(scale, scale), np.zeros(matrix.shape)
    if scaled.diagonal().max() <= 100 * TOLERANCE:
        return inverse, 0
    factor, pivots, rank, _ = dpstrf(scaled, tol=100 * TOLERANCE)
    upper, kept = np.triu(dpotri(factor[:rank, :rank])[0]), pivots[:rank] - 1
    inverse[np.ix_(kept, kept)] = upper + np.triu(upper, 1).T
    return inverse * np.outer(scale, scale), int(rank)


@dataclass(frozen=True)
class _OtherFactors:
    """B in the notation above. `crossed` is A'WB, and `shares` is (A'WA)⁻¹·A'WB."""

    codes: list[Array]
    gram: csr_array
    crossed: Array | csr_array
    shares: Array | csr_array

    @staticmethod
    def of(factors: list[Array], first: Array, weight: Array, totals: Array) -> _OtherFactors:
        starts = np.cumsum([0, *(codes.max() + 1 for codes in factors)])
        codes = [factor + start for factor, start in zip(factors, starts, strict=False)]
        size = int(starts[-1])
        if len(codes) == 1:
            gram = csr_array(diags_array(np.bincount(codes[0], weight, size)))
        else:
            indicators = _indicators(codes, size)
            gram = csr_array(indicators.T @ (diags_array(weight) @ indicators))
        if len(totals) * size <= DENSE_CELLS:
            cells = [np.bincount(first * size + each, weight, len(totals) * size) for each in codes]
            crossed = sum(cells[1:], cells[0]).reshape(len(totals), size)
        else:
            weighted = diags_array(weight) @ _indicators(codes, size)
            crossed = csr_array(_indicators([first], len(totals)).T @ weighted)
        shares = diags_array(_reciprocal(totals)) @ crossed
        return _OtherFactors(codes, gram, crossed, shares)

    @property
    def size(self) -> int:
        return int(self.gram.shape[0])

    @cached_property
    def inverse_and_rank(self) -> tuple[Array, int] | None:
        """Those of the Schur complement, if it is small enough."""
        if self.size > MOST_INVERTED_LEVELS:
            return None
        complement = self.gram.toarray() - self.crossed.T @ self.shares
        return _generalised_inverse(np.asarray(complement), self.gram.diagonal())

    def solve(self, sums: Array, sizes: Array) -> Array:
        """The intercepts for each column of `sums`. `sizes` says what is negligible in each."""
        if self.inverse_and_rank is not None:
            return np.asarray(self.inverse_and_rank[0] @ sums)
        complement = LinearOperator(
            self.gram.shape, lambda v: self.gram @ v - self.crossed.T @ (self.shares @ v)
        )
        jacobi, intercepts = diags_array(_reciprocal(self.gram.diagonal())), np.empty(sums.shape)
        for j, size in enumerate(sizes):
            intercepts[:, j], failed = cg(
                complement, sums[:, j], rtol=TOLERANCE, atol=TOLERANCE * size, M=jacobi
            )
            if failed:
                raise ConvergenceError(
                    "The fixed effects could not be absorbed, because their levels are too weakly "
                    "connected. Use fewer factors."
                )
        return intercepts

    def leverage(self, first: Array) -> Array:
        """Each row's b'·S⁻¹·b, where b is its indicators less their means in its level of A."""
        assert self.inverse_and_rank is not None
        inverse, leverage = self.inverse_and_rank[0], np.zeros(len(first))
        n_first, step = self.shares.shape[0], max(1, DENSE_CELLS // self.size)
        for start in range(0, n_first, step):
            shares = self.shares[start : start + step]
            shares = shares if isinstance(shares, np.ndarray) else shares.toarray()
            solved = shares @ inverse
            rows = slice(None) if step >= n_first else (first >= start) & (first < start + step)
            level = first[rows] - start
            leverage[rows] = np.einsum("ij,ij->i", solved, shares)[level]
            for codes in self.codes:
                leverage[rows] -= 2 * solved[level, codes[rows]]
        return leverage + sum(inverse[one, other] for one in self.codes for other in self.codes)


class Absorption:
    """Weighted least squares on the indicators of some factors. Calling it applies M.

    `levels` is (rows, factors). Values are (rows,) or (rows, columns). A row of weight zero is
    given its levels' intercepts, and has no say in them. If one of its levels has no weight at
    all, it is given the mean intercept. `codes` has the factor with the most levels first. In
    `kept`, a caller may leave absorbed columns that it will need again.
    """

    def __init__(self, levels: Array, weight: Array) -> None:
        self.codes = _finest_first(levels)
        self.weight = np.array(weight, float)
        first, *others = self.codes
        totals = np.bincount(first, self.weight)
        self._per_weight = _reciprocal(totals)
        self.kept: dict[str, Any] = {}
        self._is_weighted = bool(np.any(self.weight != 1))
        self._others = _OtherFactors.of(others, first, self.weight, totals) if others else None

    def __call__(self, values: Array) -> Array:
        return np.asarray(values - self.intercepts(values))

    def intercepts(self, values: Array) -> Array:
        """What the levels explain of the values, (I − M)·values, at each row."""
        return self.with_sums_of(self.weighted(values))

    def weighted(self, values: Array) -> Array:
        return np.asarray((self.weight * values.T).T) if self._is_weighted else values

    @cached_property
    def in_empty_level(self) -> Array:
        """Which rows have a level that has no weight, and so no intercept."""
        if self.weight.all():
            return np.zeros(len(self.weight), bool)
        return np.any([(np.bincount(codes, self.weight) == 0)[codes] for codes in self.codes], 0)

    def with_sums_of(self, amounts: Array) -> Array:
        """The sum of intercepts whose weighted total in every level is that of the `amounts`.

        What falls in an empty level is shared among all the others.
        """
        empty, total = self.in_empty_level, self.weight.sum()
        if not empty.any():
            return self._with_sums_of(amounts)
        fitted = self._with_sums_of((~empty * amounts.T).T) + amounts[empty].sum(axis=0) / total
        fitted[empty] = amounts.sum(axis=0) / total
        return np.asarray(fitted)

    def _with_sums_of(self, amounts: Array) -> Array:
        """Each column is summed and looked up on its own, which reads memory in its order."""
        columns = np.ascontiguousarray(
            amounts.reshape(len(amounts), amounts.size // len(amounts)).T
        )
        first, others = self.codes[0], self._others
        means = _sums([first], len(self._per_weight), columns) * self._per_weight[:, None]
        tables = [(first, means)]
        if others is not None:
            other_sums = _sums(others.codes, others.size, columns)
            sizes = np.linalg.norm(other_sums, axis=0)
            intercepts = others.solve(other_sums - others.crossed.T @ means, sizes)
            tables = [(first, means - others.shares @ intercepts)]
            tables += [(codes, intercepts) for codes in others.codes]
        fitted = np.zeros(columns.shape)
        for codes, table in tables:
            for column, of_levels in zip(fitted, table.T, strict=True):
                column += of_levels[codes]
        return fitted.T.reshape(amounts.shape)

    def orthonormal(self, columns: Array) -> Array:
        """A basis of the absorbed columns, whose rows carry the square roots of their weights."""
        varying = columns[:, self.varies(columns)]
        if not varying.size:
            return varying
        return np.asarray(orth(self(varying) * np.sqrt(self.weight)[:, None], rcond=1e-7))

    def between_squares(self, scale: Array, columns: Array) -> Array:
        """The sum of squares that the first factor explains in each column, times `scale`.

        As in `orthonormal`, the product carries the square roots of the rows' weights.
        """
        shares = scale * np.sqrt(self.weight * self._per_weight[self.codes[0]])
        starts = np.arange(len(shares) + 1)
        shape = len(self._per_weight), len(shares)
        by_level = csc_array((shares.astype(columns.dtype), self.codes[0], starts), shape)
        sums = by_level @ columns
        return np.asarray(np.einsum("ij,ij->j", sums, sums))

    def varies(self, values: Array) -> Array:
        """Whether each column varies once the levels are known."""
        centred = values - self.weight @ values / self.weight.sum()
        least = LEAST_WITHIN_SHARE * (self.weight @ centred**2)
        # Stata keeps seven digits, and their rounding is no variation.
        some = values[:: 1 + len(values) // 1000]
        with np.errstate(over="ignore"):
            is_single = np.all(some == some.astype(np.float32), axis=0)
        if is_single.any():
            rounding = (self.weight @ values**2) * float(np.finfo(np.float32).eps) ** 2
            least = np.where(is_single, np.maximum(least, rounding), least)
        return np.asarray(self.weight @ self(centred) ** 2 > least)

    @cached_property
    def rank(self) -> int:
        """The number of free intercepts. Large factors are taken to be connected."""
        rank, others = int(np.count_nonzero(self._per_weight)), self._others
        if others is None:
            return rank
        if others.inverse_and_rank is not None:
            return rank + others.inverse_and_rank[1]
        return rank + int(np.count_nonzero(others.gram.diagonal())) - len(others.codes)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of I − M, which is 1/n in one factor's level of n rows of equal weight.

        With two very large factors, each is taken to remove its share of what the others leave,
        as it does in a balanced table.
        """
        first, others = self.codes[0], self._others
        leverage = self.weight * self._per_weight[first]
        if others is not None and others.inverse_and_rank is not None:
            leverage += self.weight * others.leverage(first)
        elif others is not None:
            for codes in others.codes:
                share = self.weight * _reciprocal(others.gram.diagonal())[codes]
                leverage += (1 - leverage) * share
        return np.asarray(np.clip(leverage, 0.0, 1.0))

    @cached_property
    def singletons(self) -> Array:
        """Which rows are alone in a level, or are so once such rows are set aside (Correia, 2015).

        An intercept fits each of them exactly, so they carry no information.
        """
        counted = self.weight > 0
        while True:
            alone = np.zeros(len(counted), bool)
            for codes in self.codes:
                if (is_single := np.bincount(codes, counted) == 1).any():
                    alone |= counted & is_single[codes]
            if not alone.any():
                return np.asarray((self.weight > 0) & ~counted)
            counted = counted & ~alone


_made: dict[int, Absorption] = {}
"""The latest absorption of each array of levels that is still in use, by that array's id."""


def absorbed_levels(problem: Problem) -> Array | None:
    """The codes of the fixed effects, (rows, factors), or None if there are none."""
    places = [k for k, factor in enumerate(problem.schema.factors) if factor.absorbed]
    if problem.levels is None or not places:
        return None
    return problem.levels if len(places) == problem.levels.shape[1] else problem.levels[:, places]


def finest_codes(problem: Problem) -> Array:
    """The codes of the fixed effect with the most levels in these rows."""
    levels = absorbed_levels(problem)
    assert levels is not None
    return max(map(renumbered, levels.T), key=lambda codes: codes.max(initial=0))


def has_fixed_effects(problem: Problem) -> bool:
    return any(factor.absorbed for factor in problem.schema.factors)


def absorption_of(problem: Problem) -> Absorption:
    """M for these rows, fitted to those that have an outcome. It is made only once."""
    levels, weight = absorbed_levels(problem), problem.weight * problem.observed
    assert levels is not None
    key = id(problem.levels)
    absorption = _made.get(key)
    if absorption is None:
        weakref.finalize(problem.levels, _made.pop, key, None)
    if absorption is None or not np.array_equal(absorption.weight, weight):
        absorption = _made[key] = Absorption(levels, weight)
    return absorption
