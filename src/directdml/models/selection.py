"""Forward selection of a few nonlinear terms from a large dictionary.

The dictionary holds each column, its hinges and steps at quantiles, and products of these with
terms already chosen. A term enters if it lowers the least-squares deviance by more than the best
of its many rivals would by chance, 2·log(rivals). The search keeps every candidate orthogonal to
the chosen terms, so each step costs one matrix product. When it stalls, it screens for products
whose factors have no effect alone.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from directdml.arrays.absorption import Absorption
from directdml.arrays.problem import Array, take_rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import random_rows
from directdml.compute.runtime import checkpoint
from directdml.models import constants
from directdml.models.screening import leads
from directdml.models.terms import Atom, Product, Selection
from directdml.models.wide import is_wide, promising_columns

__all__ = ["Selection", "select"]


def _multiply(product: Product, u: Array) -> Array:
    values = np.ones(len(u))
    for atom in product:
        values *= atom(u[:, atom.column])
    return values


def _lines(u: Array) -> list[Atom]:
    """A line for each column that varies. One with two values is zero at the lower."""
    low, high = u.min(axis=0), u.max(axis=0)
    origins = np.where(((u == low) | (u == high)).all(axis=0), low, 0.0).tolist()
    return [Atom(j, "line", origins[j]) for j in np.flatnonzero(low < high).tolist()]


def _shapes(u: Array, residual: Array, steps: bool) -> list[Atom]:
    """The atoms that are not lines."""
    ordered, levels = np.sort(u, axis=0), np.array(constants.KNOTS)
    knots = ordered[(levels * len(u)).astype(int)]
    curved = wiggly = np.flatnonzero(np.count_nonzero(np.diff(ordered, axis=0), axis=0) > 1)
    affordable = constants.MOST_CELLS // len(u) // (3 * len(levels))  # A step and two hinges each.
    room = np.clip(affordable, constants.FEWEST_CURVED, constants.MOST_CURVED)
    if len(wiggly) > room:
        sums = np.array([residual @ (u > knot) for knot in knots])[:, wiggly]
        centred = sums - (1 - levels)[:, None] * residual.sum()
        signal = np.abs(centred) / np.sqrt(levels * (1 - levels))[:, None]
        wiggly = np.sort(wiggly[np.argsort(-signal.max(axis=0))[:room]])
    atoms = [
        Atom(j, "vee", size)
        for j, size in zip(curved.tolist(), np.abs(u[:, curved]).mean(axis=0).tolist(), strict=True)
    ]
    if steps:
        atoms += [Atom(j, "sign", float(knots[len(levels) // 2, j])) for j in curved.tolist()]
    for j in wiggly.tolist():
        for knot in dict.fromkeys(knots[:, j].tolist()):
            if knot < ordered[-1, j]:
                if steps:
                    atoms.append(Atom(j, "step", knot))
                if knot > ordered[0, j]:
                    atoms += [Atom(j, "up", knot), Atom(j, "down", knot)]
    return atoms


def _dictionary(u: Array, residual: Array, steps: bool) -> list[Atom]:
    """Every column has its line. In a wide table, only the promising ones have other shapes."""
    if not is_wide(*u.shape):
        return _lines(u) + _shapes(u, residual, steps)
    columns = promising_columns(u, residual, constants.SCREENED_COLUMNS)
    shapes = _shapes(u[:, columns], residual, steps)
    return _lines(u) + [atom._replace(column=int(columns[atom.column])) for atom in shapes]


class _Search:
    """Candidate (i, k) is parent i times atom k. Rows carry the square roots of their weights.

    `absorb` removes any fixed effects, which then stand beside the `fixed` columns.
    """

    def __init__(
        self,
        u: Array,
        y: Array,
        root: Array,
        fixed: Array,
        steps: bool,
        groups: Array | None,
        absorb: Absorption | None = None,
    ) -> None:
        self.u, self.root, self.absorb = u, root, absorb
        self.groups = None if groups is None else pd.factorize(groups)[0]
        if absorb is None:
            self.basis = np.linalg.qr(fixed * root[:, None])[0]
        else:
            self.basis = absorb.orthonormal(fixed)
        self.residual = self.orthogonal(y * root)
        self.atoms = _dictionary(u, self.residual * root, steps)
        single = np.asfortranarray(u, np.float32)
        self.values = np.array([atom(single[:, atom.column]) for atom in self.atoms]).T
        if absorb is not None:
            self.values = np.ascontiguousarray(self.values)  # Sums by level read whole rows.
        self.squares = self.values**2
        self.lines = np.array([atom.kind == "line" for atom in self.atoms])
        self.parents: list[Product] = []
        self.rivals: list[int] = []
        self.columns = np.empty((0, len(u)), np.float32)
        self.norms, self.left, self.inner = (np.empty((0, len(self.atoms))) for _ in range(3))

    def orthogonal(self, values: Array) -> Array:
        if self.absorb is not None:
            values = self.root * self.absorb(values / self.root)
        return values - self.basis @ (values @ self.basis)

    def add_parent(self, product: Product, rivals: int = 1) -> None:
        if product in self.parents:
            return
        column = (_multiply(product, self.u) * self.root).astype(np.float32)
        both = (np.vstack([self.residual, self.basis.T]).astype(np.float32) * column) @ self.values
        norms = column**2 @ self.squares
        explained = (both[1:] ** 2).sum(axis=0)
        if self.absorb is not None:
            explained += self.absorb.between_squares(column, self.values)
        self.parents.append(product)
        self.rivals.append(rivals)
        self.columns, self.norms = np.vstack([self.columns, column]), np.vstack([self.norms, norms])
        self.left = np.vstack([self.left, norms - explained])
        self.inner = np.vstack([self.inner, both[0]])

    def follow_leads(self, p: int) -> bool:
        """Add the parents of products with no main effects, if screening finds any that are new."""
        before, rows = len(self.parents), random_rows(len(self.u), constants.SCREENING_ROWS)
        weighted, screened = (self.residual * self.root)[rows], list[int]()
        for kinds, triples in ((("line", "vee"), False), (("line",), True), (("sign",), True)):
            places = [
                k for k, atom in enumerate(self.atoms) if atom.kind in kinds and atom.column < p
            ]
            places = places[: constants.MOST_SCREENED]
            if places == screened and len(places) > constants.MOST_SCREENED_FOR_TRIPLES:
                continue
            screened = places
            for lead in leads(take_rows(self.values.T[places].T, rows), weighted, triples):
                self.add_parent(tuple(self.atoms[places[k]] for k in lead.factors), lead.rivals)
        return len(self.parents) > before

    def _sharpen(self, others: Product, atom: Atom) -> Atom:
        """Move a step or a sign to the best cut near its quantile, given the other factors."""
        values, n = self.u[:, atom.column], len(self.u)
        order = np.argsort(-values)
        column = (_multiply(others, self.u) * self.root)[order]
        inner, norms = np.cumsum(column * self.residual[order]), np.cumsum(column**2)
        overlap = np.cumsum(column[:, None] * self.basis[order], axis=0)
        if atom.kind == "sign":
            inner, overlap = 2 * inner - inner[-1], 2 * overlap - overlap[-1]
            norms = np.full(n, norms[-1])
        left = norms - (overlap**2).sum(axis=1)
        values, ranks = values[order], np.arange(n - 1)
        near = np.abs(ranks - np.sum(values > atom.knot)) < constants.CUT_WINDOW * n
        near &= (ranks >= constants.ROWS_BEYOND_CUT) & (ranks < n - constants.ROWS_BEYOND_CUT)
        near &= (values[:-1] > values[1:]) & (left > constants.LEAST_NEW_SHARE * norms)[:-1]
        if not near.any():
            return atom
        best = ranks[near][np.argmax(inner[:-1][near] ** 2 / left[:-1][near])]
        return atom._replace(knot=float(values[best] + values[best + 1]) / 2)

    def _sharpened(self, product: Product) -> Product:
        """A step that is already in a parent has been moved before. A screened sign has not."""
        factors = list(product)
        for k, atom in enumerate(product):
            if atom.kind == "sign" or (atom.kind == "step" and k == len(product) - 1):
                factors[k] = self._sharpen((*factors[:k], *factors[k + 1 :]), atom)
        return tuple(factors)

    def _variance(self, column: Array, gain: float) -> float:
        by_row = float(column**2 @ self.residual**2)
        if self.groups is None:
            return by_row
        sums = np.bincount(self.groups, column * (self.residual - gain * column))
        return max(by_row, float(sums @ sums))

    def step(self, simple: int) -> Product | None:
        """Add the best candidate that clears its price. The first `simple` parents are cheap."""
        n, rss = len(self.u), float(self.residual @ self.residual)
        rivals = np.maximum(self.rivals, self.left.size)[:, None]
        price = np.broadcast_to(2 * np.log(rivals), self.left.shape).copy()
        price[:simple] = 2 * np.log(simple * len(self.atoms))
        price[:simple, self.lines] = 2 * np.log(simple * self.lines.sum())
        price[0, self.lines] = 2 * np.log(self.lines.sum())
        price += constants.EXTRA_PRICE
        usable = self.left > constants.LEAST_NEW_SHARE * self.norms + 1e-12
        share = np.where(usable, self.inner**2 / np.where(usable, self.left, 1) / rss, 0)
        dof = n - self.basis.shape[1] - (0 if self.absorb is None else self.absorb.rank)
        merit = -dof * np.log1p(-np.minimum(share, 1 - 1e-9)) - price
        for _ in range(constants.TRIES_PER_STEP):
            i, k = np.unravel_index(merit.argmax(), merit.shape)
            if merit[i, k] <= 0:
                break
            merit[i, k] = 0.0
            product = self._sharpened((*self.parents[i], self.atoms[k]))
            column = self.orthogonal(_multiply(product, self.u) * self.root)
            column /= max(np.linalg.norm(column), 1e-12)
            gain = float(column @ self.residual)
            # The sandwich form of the same test, so that a few noisy rows or clusters cannot
            # carry a term.
            if gain**2 > constants.ROBUST_PRICE_SHARE * price[i, k] * self._variance(column, gain):
                overlap = (self.columns * column.astype(np.float32)) @ self.values
                self.left, self.inner = self.left - overlap**2, self.inner - gain * overlap
                self.basis = np.column_stack([self.basis, column])
                self.residual = self.residual - gain * column
                return product
            self.left[i, k] = 0.0
        return None


def select(
    x: Array,
    y: Array,
    weight: Array,
    arm: Array | None = None,
    steps: bool = True,
    groups: Array | None = None,
    most_terms: int = constants.MOST_TERMS,
    absorb: Absorption | None = None,
    screening: bool = True,
) -> Selection:
    """Choose terms that predict y. Each arm has an intercept, and may have terms of its own."""
    scaler, (n, p) = Scaler.fit(x, weight), x.shape
    present = [] if arm is None else np.unique(arm).tolist()
    flags = [arm == a for a in present] if len(present) > 1 else []
    u = np.empty((n, p + len(flags)), order="F")
    u[:, :p] = scaler(x)
    for j, flag in enumerate(flags, p):
        u[:, j] = flag
    chosen: dict[Product, bool] = {}
    if p and np.ptp(y) > 0 and np.ptp(u[:, :p], axis=0).any():
        fixed = u[:, p:] if flags else np.ones((n, 1))
        root = np.sqrt(weight / weight.mean())
        search = _Search(u, (y - y.mean()) / y.std(), root, fixed, steps, groups, absorb)
        lines = {atom.column: atom for atom in search.atoms if atom.kind == "line"}
        simple = [(), *((lines[p + j],) for j in range(len(flags)))]
        for parent in simple:
            search.add_parent(parent)
        n_linear = 0
        for _ in range(min(most_terms, n // constants.ROWS_PER_TERM)):
            checkpoint()
            if search.residual @ search.residual < 1e-10 * n:
                break
            product = search.step(len(simple))
            if product is None and screening and search.follow_leads(p):
                product = search.step(len(simple))
            if product is None:
                break
            term = tuple(sorted(atom for atom in product if atom.column < p))
            if term:
                chosen[term] = chosen.get(term, False) or len(term) < len(product)
                is_linear = len(product) == 1 and product[0].kind == "line"
                n_linear += is_linear
                if is_linear and n_linear > constants.MOST_LINEAR_PARENTS:
                    continue
                search.add_parent((lines[term[-1].column],))
                if len(term) < constants.MOST_FACTORS:
                    search.add_parent(product)
    low, high = u[:, :p].min(axis=0), u[:, :p].max(axis=0)
    return Selection(scaler, low, high, tuple(chosen), np.array(list(chosen.values()), bool))
