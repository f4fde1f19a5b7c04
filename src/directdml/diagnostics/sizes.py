"""How many people and clusters stand behind each group, and the cautions when they are few."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from directdml.arrays.absorption import has_fixed_effects
from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.errors import Caution, EstimationWarning, OverlapWarning, count
from directdml.inference.predictions import Predictions

RowNamer = Callable[[Array], str]
"""Says which rows of the user's table lie at these positions."""
Groups = Mapping[str, list[int]]
"""The arms that make up each group of people, by the group's name."""

FEW_CLUSTERS = 10
"""With no covariates this also bounds rows, each of which is then a cluster of its own."""
FEW_EFFECTIVE_ROWS = 20
FEW_TARGET_ROWS = 30


class Tally(NamedTuple):
    """Sums over one part of the table. The last three are of the squared weights before any cap."""

    weights_by_arm: Array
    squares_by_arm: Array
    squares: float = 0.0
    largest_square: float = 0.0
    heaviest_position: int = 0


def tally(part: Predictions) -> Tally:
    problem = part.problem
    weights = problem.weight * np.where(problem.mass > 0, part.magnitude, 0.0)
    if has_fixed_effects(problem):
        # Within levels an arm has weights of both signs, which would cancel in their sum.
        weights = np.abs(weights)
    sums, squares = (np.bincount(problem.arm, w, len(problem.arms)) for w in (weights, weights**2))
    if not len(problem):
        return Tally(sums, squares)
    uncapped = (part.without_cap().weights * problem.weight) ** 2
    return Tally(sums, squares, uncapped.sum(), uncapped.max(), problem.position[uncapped.argmax()])


def effective_size(tallies: list[Tally], arms: list[int]) -> float:
    """Kish's (Σw)²/Σw² for the rows of these arms together."""
    total = sum(each.weights_by_arm[arms].sum() for each in tallies)
    squares = sum(each.squares_by_arm[arms].sum() for each in tallies)
    return float(total**2 / max(squares, 1e-300))


def _kind_of_caution(layout: Problem) -> type[Caution]:
    """With no covariates, there is nothing on which groups could fail to overlap."""
    return OverlapWarning if layout.x.shape[1] else EstimationWarning


def _clusters_in(arms: list[int], way: int, part: Problem) -> Array:
    """Enough of a part's clusters to tell whether the table has few."""
    keys = part.second_cluster if way else part.cluster
    assert keys is not None
    return np.asarray(pd.unique(keys[part.observed & np.isin(part.arm, arms)])[:FEW_CLUSTERS])


def _count_clusters(rows: Rows, arms: list[int]) -> float:
    """The count is exact if it is small. Of two ways of clustering, it is the smaller."""
    if rows.layout.cluster is None:
        return np.inf
    ways = range(1 if rows.layout.second_cluster is None else 2)
    by_way = (rows.blocks().each(partial(_clusters_in, arms, way)) for way in ways)
    return min(len(pd.unique(np.concatenate(keys))) for keys in by_way)


def _rows_outside(arms: list[int], part: Problem) -> int:
    is_member = np.isin(part.arm, arms) & (part.observed | part.missing_outcome)
    return int(np.count_nonzero(~is_member))


def few_clusters_cautions(rows: Rows, groups: Groups) -> list[Caution]:
    counts = {name: _count_clusters(rows, arms) for name, arms in groups.items()}
    name = min(counts, key=counts.__getitem__)
    if counts[name] >= FEW_CLUSTERS:
        return []
    has_others = rows.total(partial(_rows_outside, groups[name])) > 0
    where = f" in the group {name!r}" if has_others else ""
    reason = "The confidence interval holds only if the clusters' errors are close to normal."
    if counts[name] == 1:
        reason = "Its own rows cannot show how much such clusters vary."
    clusters = count(int(counts[name]), "cluster")
    return [
        EstimationWarning(
            f"There is data from only {clusters}{where}. {reason}", code="few-clusters"
        )
    ]


def few_rows_cautions(
    rows: Rows, groups: Groups, tallies: list[Tally], at_stake: str
) -> list[Caution]:
    """A group with few clusters has had its caution."""
    fewest = FEW_EFFECTIVE_ROWS if rows.layout.x.shape[1] else FEW_CLUSTERS
    sizes = {name: effective_size(tallies, arms) for name, arms in groups.items()}
    return [
        _kind_of_caution(rows.layout)(
            f"The group {name!r} amounts to only {size:.1f} effective rows, too few for the "
            f"{at_stake} to be trusted."
        )
        for name, size in sizes.items()
        if size < fewest - 1e-6 and _count_clusters(rows, groups[name]) >= FEW_CLUSTERS
    ]


def few_target_rows_cautions(n_target: int, at_stake: str) -> list[Caution]:
    if n_target >= FEW_TARGET_ROWS:
        return []
    rows = count(n_target, "target row")
    return [EstimationWarning(f"With only {rows}, the {at_stake} may mislead.", code="few-rows")]


def dominant_row_cautions(
    rows: Rows, tallies: list[Tally], name_rows: RowNamer, at_stake: str
) -> list[Caution]:
    heaviest = max(tallies, key=lambda each: each.largest_square)
    share = heaviest.largest_square / max(sum(each.squares for each in tallies), 1e-300)
    if rows.sizes.sum() < 100 or share <= 0.5:
        return []
    row = name_rows(np.array([heaviest.heaviest_position]))
    return [
        _kind_of_caution(rows.layout)(
            f"The weight of {row} outweighs all others together ({share:.0%} of "
            f"the sum of squares), so the {at_stake} may not hold."
        )
    ]
