"""A shallow tree that gives each row the arm with the most reward (Athey and Wager, 2021).

Arm 0 is the control, whose reward is zero. The search works on tallies: arrays whose first axis
holds the summed reward of each other arm, and last of all the number of rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, permutations

import numpy as np

from directdml.arrays.problem import Array
from directdml.compute.runtime import checkpoint

PRICE = 0.3
"""What a split must gain, in standard deviations of the sum of all the rewards."""
CATEGORY_PRICE = 0.7
"""What each further category in a set must gain, in standard deviations of a category's sum."""


def smallest_leaf(n_rows: int) -> int:
    """A leaf holds 2% of the rows, but 10 are always needed and 50 are always enough."""
    return int(np.clip(0.02 * n_rows, 10, 50))


@dataclass(frozen=True)
class Variable:
    """Each row's bin or category, from 0 to `size` − 1. Bins are `ordered`."""

    codes: Array
    size: int
    ordered: bool


@dataclass(frozen=True)
class Node:
    """A leaf gives its `arm`. A split sends the codes marked in `first` to its first child."""

    arm: int = 0
    variable: int = 0
    first: Array | None = None
    children: tuple[Node, ...] = ()

    def sides(self, variables: list[Variable], rows: Array) -> tuple[Array, Array]:
        assert self.first is not None
        goes_first = self.first[variables[self.variable].codes[rows]]
        return rows[goes_first], rows[~goes_first]

    def arms(self, variables: list[Variable], rows: Array) -> Array:
        """The arm that the tree gives each of these rows."""
        if self.first is None:
            return np.full(len(rows), self.arm)
        goes_first = self.first[variables[self.variable].codes[rows]]
        arms = np.empty(len(rows), np.intp)
        for child, side in zip(self.children, (goes_first, ~goes_first), strict=True):
            arms[side] = child.arms(variables, rows[side])
        return arms


def _best_reward(tally: Array) -> Array:
    """The reward of a leaf that gives its rows their best arm."""
    return np.asarray(np.maximum(tally[:-1].max(axis=0), 0))


def _with_control(tally: Array) -> Array:
    """The rewards of every arm."""
    return np.concatenate([np.zeros_like(tally[:1]), tally[:-1]])


def _category_sets(tally: Array, profiles: Array | None) -> Array:
    """Sets of categories worth trying, as (sets, categories): there are too many to try them all.

    They are each category alone, and those that gain most from one arm over another. `profiles`
    says how each one's rewards vary with the other columns, so that those alike can be set apart.
    """
    counts = tally[-1]
    present = np.flatnonzero(counts)
    gains = [(b - a)[present] for a, b in combinations(_with_control(tally), 2)]
    keys = [*gains, *(gain / counts[present] for gain in gains)]
    if profiles is not None:
        root = np.sqrt(counts[present])
        centred = (profiles - np.outer(counts / counts.sum(), profiles.sum(axis=0)))[present]
        scaled = centred / root[:, None]
        keys.append(np.linalg.eigh(scaled @ scaled.T)[1][:, -1] / root)
    leading = [key >= key[:, None] for key in keys]
    sets = np.zeros((len(present) * (1 + len(keys)), len(counts)), bool)
    sets[:, present] = np.vstack([np.eye(len(present), dtype=bool), *leading])
    # The set is the side with fewer rows, so that a category with none here joins the majority.
    larger = sets @ counts > counts.sum() / 2
    sets[larger] = ~sets[larger] & (counts > 0)
    return np.unique(sets, axis=0)


@dataclass(frozen=True)
class TreeSearch:
    """The search among the trees on some variables.

    Attributes
    ----------
    rewards, mass
        Each row's reward from each arm but the control, and its weight in the population.
    noise
        The standard deviation of the sum of the rewards, in which splits are priced.
    """

    variables: list[Variable]
    rewards: Array
    mass: Array
    noise: float
    least_rows: int

    def _tally(self, rows: Array, keys: Array, shape: tuple[int, ...]) -> Array:
        """The tally of each key. `keys` has the rows on its last axis."""
        size, flat = int(np.prod(shape)), keys.ravel()
        rewards = [np.broadcast_to(arm[rows], keys.shape).ravel() for arm in self.rewards]
        return np.array([np.bincount(flat, w, size) for w in (*rewards, None)]).reshape(-1, *shape)

    def _category_price(self, size: int | Array) -> Array:
        return np.asarray(CATEGORY_PRICE * self.noise / np.sqrt(size))

    def _splits(
        self, variable: Variable, tally: Array, profiles: Array | None = None
    ) -> tuple[Array, Array]:
        """The ways to split a variable, as (splits, codes), and their prices.

        A split that leaves too few rows on a side has an infinite price.
        """
        counts, price = tally[-1], np.asarray(PRICE * self.noise)
        if variable.ordered:
            first = np.tri(variable.size, dtype=bool)
        else:
            first = _category_sets(tally, profiles)
            named = np.minimum(first.sum(axis=1), np.count_nonzero(counts) - first.sum(axis=1))
            price = price + (named - 1) * self._category_price(variable.size)
        return first, np.where(self._roomy(first @ counts, counts.sum()), price, np.inf)

    def _roomy(self, rows: Array, total: Array) -> Array:
        return np.asarray((rows >= self.least_rows) & (total - rows >= self.least_rows))

    def _exceeds(self, value: float, best: float) -> bool:
        """Equal values differ by rounding, which depends on the order of the rows."""
        return value > best + 1e-9 * self.noise

    def _first_best(self, values: Array) -> int:
        return int(np.argmax(values >= values.max() - 1e-9 * self.noise))

    def stump(self, rows: Array, room: float = np.inf) -> Node:
        """The best tree with at most one split, among those that treat a mass of at most `room`."""
        totals = np.r_[0.0, self.rewards[:, rows].sum(axis=1)]
        best = Node(int(totals.argmax()) if self.mass[rows].sum() <= room else 0)
        best_value = totals[best.arm]
        for j, variable in enumerate(self.variables if len(rows) else []):
            tally = self._tally(rows, variable.codes[rows], (variable.size,))
            first, prices = self._splits(variable, tally)
            sides = np.array([first, ~first], float)
            tallies = np.einsum("tc,skc->tsk", tally, sides)
            masses = sides @ np.bincount(variable.codes[rows], self.mass[rows], variable.size)
            arms, gains = _with_control(tallies).argmax(axis=0), _best_reward(tallies)
            for allowed in np.array([[1, 1], [1, 0], [0, 1]]):  # Which sides may be treated.
                fits = allowed @ (masses * (arms > 0)) <= room
                values = np.where(fits, allowed @ gains - prices, -np.inf)
                if self._exceeds(values[k := self._first_best(values)], best_value):
                    leaves = tuple(Node(int(arm)) for arm in allowed * arms[:, k])
                    best, best_value = Node(0, j, first[k], leaves), values[k]
        return best

    @cached_property
    def _kinds(self) -> list[tuple[bool, Array, Array]]:
        """The ordered variables and the others: their sizes, and their codes as one set of keys."""
        kinds = []
        for ordered in (True, False):
            if of_kind := [variable for variable in self.variables if variable.ordered == ordered]:
                sizes = np.array([variable.size for variable in of_kind])
                keys = [variable.codes + j * sizes.max() for j, variable in enumerate(of_kind)]
                kinds.append((ordered, sizes, np.array(keys)))
        return kinds

    def _best_cut(self, cumulative: Array) -> Array:
        """The reward of the best cut, from tallies of (tallies, nodes, variables, bins)."""
        total = cumulative[..., -1:]
        values = _best_reward(cumulative) + _best_reward(total - cumulative) - PRICE * self.noise
        values = np.where(self._roomy(cumulative[-1], total[-1]), values, -np.inf)
        return np.asarray(values.max(axis=(1, 2)))

    def _best_set(self, tally: Array, sizes: Array) -> Array:
        """The same for categories. Those that gain enough from another arm are moved to it."""
        price, best = self._category_price(sizes)[:, None], np.full(tally.shape[1], -np.inf)
        for usual, other in permutations(_with_control(tally), 2):
            gains = other - usual
            moved = (gains > price) | (gains == gains.max(axis=2, keepdims=True))
            values = np.sum(usual + moved * (gains - price), axis=2) + price.T - PRICE * self.noise
            roomy = self._roomy(np.sum(moved * tally[-1], axis=2), tally[-1].sum(axis=2))
            best = np.maximum(best, np.where(roomy, values, -np.inf).max(axis=1))
        return best

    def _two_levels(
        self, variable: Variable, rows: Array, keys: list[Array]
    ) -> tuple[Array, Array]:
        """The ways to split a variable, and the reward of each once both sides split at best."""
        codes, pairs = variable.codes[rows], []
        for (ordered, sizes, _), key in zip(self._kinds, keys, strict=True):
            shape = variable.size, len(sizes), sizes.max()
            pair = self._tally(rows, key + codes * (shape[1] * shape[2]), shape)
            pairs.append(pair.cumsum(axis=3) if ordered else pair)
        tally, profiles = self._tally(rows, codes, (variable.size,)), None
        if not variable.ordered:
            profiles = np.hstack([each.reshape(len(each), -1) for p in pairs for each in p[:-1]])
        first, prices = self._splits(variable, tally, profiles)
        sides = np.vstack([first, ~first]).astype(float)
        best = _best_reward(tally @ sides.T)
        for (ordered, sizes, _), pair in zip(self._kinds, pairs, strict=True):
            flat = sides @ pair.reshape(*pair.shape[:2], -1)
            within = flat.reshape(len(pair), len(sides), *pair.shape[2:])
            split = self._best_cut(within) if ordered else self._best_set(within, sizes)
            best = np.maximum(best, split)
        return first, best.reshape(2, -1).sum(axis=0) - prices

    def grow(self, rows: Array, depth: int) -> Node:
        """Two levels are searched together. Beyond that, each split looks two levels ahead."""
        if depth == 1 or len(rows) < 2 * self.least_rows:
            return self.stump(rows)
        totals = np.r_[0.0, self.rewards[:, rows].sum(axis=1)]
        best, best_value = Node(int(totals.argmax())), totals.max()
        keys = [key[:, rows] for _, _, key in self._kinds]
        for j, variable in enumerate(self.variables):
            checkpoint()
            first, values = self._two_levels(variable, rows, keys)
            if self._exceeds(values[k := self._first_best(values)], best_value):
                best, best_value = Node(0, j, first[k]), values[k]
        if best.first is None:
            return best
        sides = best.sides(self.variables, rows)
        return pruned(replace(best, children=tuple(self.grow(side, depth - 1) for side in sides)))


def pruned(node: Node) -> Node:
    """A split into two leaves with the same arm is just a leaf."""
    one, other = node.children
    same = one.first is None and other.first is None and one.arm == other.arm
    return one if same else node
