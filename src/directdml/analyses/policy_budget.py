"""The best tree that can be found among those that treat at most a given share of the rows.

Treating a row is charged a shadow price, which is raised until the best tree keeps to the budget.
A tree's share moves in jumps as that price does, so the trees on either side of it then have their
last splits chosen afresh, under the budget itself.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.analyses.policy_tree import PRICE, Node, TreeSearch, pruned
from directdml.arrays.problem import Array

DOUBLINGS, BISECTIONS = 8, 4


def _treated_mass(search: TreeSearch, tree: Node, rows: Array) -> float:
    return float(search.mass[rows] @ (tree.arms(search.variables, rows) > 0))


def _reward(search: TreeSearch, tree: Node, rows: Array) -> float:
    arms = tree.arms(search.variables, rows)
    return float(search.rewards[arms[arms > 0] - 1, rows[arms > 0]].sum())


def _count_splits(tree: Node) -> int:
    return 1 + sum(map(_count_splits, tree.children)) if tree.children else 0


def _refitted(
    search: TreeSearch, tree: Node, rows: Array, depth: int, room: float, lead: int
) -> Node:
    """The tree with each last split chosen to fit the room left. Child `lead` goes first."""
    if depth == 1 or not tree.children:
        return search.stump(rows, max(room, 0.0))
    sides, children = tree.sides(search.variables, rows), list(tree.children)
    for side in (lead, 1 - lead):
        left = room - _treated_mass(search, children[1 - side], sides[1 - side])
        children[side] = _refitted(search, children[side], sides[side], depth - 1, left, lead)
    return pruned(replace(tree, children=tuple(children)))


def grow_within_budget(search: TreeSearch, rows: Array, depth: int, budget: float) -> Node:
    """A tree that treats at most the share `budget` of these rows' population."""
    room = budget * search.mass[rows].sum() * (1 + 1e-9)
    over = search.grow(rows, depth)
    if (treated := _treated_mass(search, over, rows)) <= room:
        return over
    if depth == 1:
        return search.stump(rows, room)

    under, too_low, enough = Node(), 0.0, np.inf
    price, bisections = _reward(search, over, rows) / treated, 0
    for _ in range(DOUBLINGS + BISECTIONS):
        tree = replace(search, rewards=search.rewards - price * search.mass).grow(rows, depth)
        if _treated_mass(search, tree, rows) <= room:
            under, enough = tree, price
        else:
            over, too_low = tree, price
        bisections += bool(np.isfinite(enough))
        if bisections > BISECTIONS:
            break
        price = (too_low + enough) / 2 if bisections else 2 * price

    starts = [under, over, search.stump(rows, room)]
    trees = [_refitted(search, tree, rows, depth, room, lead) for tree in starts for lead in (0, 1)]
    values = [_reward(search, t, rows) - PRICE * search.noise * _count_splits(t) for t in trees]
    return trees[int(np.argmax(np.array(values) >= max(values) - 1e-9 * search.noise))]
