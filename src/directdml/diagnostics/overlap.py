"""Overlap, or positivity: whether each arm has rows like all those of the target population.

Each check asks whether a fault is large enough to matter, and larger than chance would give.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import gammaln

from directdml.arrays.absorption import has_fixed_effects
from directdml.arrays.problem import Array
from directdml.arrays.splits import design_effect, random_rows
from directdml.diagnostics.balance import GroupWeights
from directdml.diagnostics.levels import without_empty_levels
from directdml.diagnostics.sizes import RowNamer
from directdml.errors import Caution, OverlapWarning, listing
from directdml.inference.predictions import Predictions
from directdml.risk.points import Points
from directdml.spelling import option

MATERIAL_SHARE = 0.06
"""The share of the population that may lie beyond an arm's range, or in levels that lack it."""
MATERIAL_CATEGORY = 0.01
"""The same for a category that the arm lacks altogether."""
RARE = 8
"""Chance explains a fault unless its probability, over all the covariates, is under exp(−RARE)."""
MANY_LEVELS = 5
THIN_SHARE = 0.12
"""Overlap is thin when this share of the population rests on `FEW_HEAVY` heavy rows or fewer."""
FEW_HEAVY = 5
HEAVY = 5
"""A row is heavy at this many times its arm's mean weight."""
MOST_COLUMNS_A_ROW = 0.5
"""Beyond this, penalties keep the noise in the weights from growing with the columns."""
LARGE_DIFFERENCE = 0.25
"""The standardised difference that may remain after weighting, beyond what chance gives."""
RANGE_ROWS = 400
"""So many rows of an arm usually show that its range covers the population."""
GLARING_DIFFERENCE = 0.4
"""Beyond this, the whole difference is set against chance, and not only its excess."""


@dataclass(frozen=True)
class Fault:
    """What is wrong, the columns of `x` that show it, and any advice in place of the usual."""

    columns: list[int]
    message: str
    advice: str | None = None


@dataclass(frozen=True)
class Coverage:
    """One arm's rows, beside the points of the population that they must stand for.

    `alpha` is at each point. Only the `columns` are examined, and `where` names the arm.
    """

    points: Points
    alpha: Array
    columns: Array
    where: str
    name_rows: RowNamer

    @cached_property
    def x(self) -> Array:
        problem = self.points.problem
        if len(self.columns) == problem.x.shape[1]:
            return self.points.x
        if any(term.moves for term in problem.terms):
            return self.points.x[:, self.columns]
        return problem.x[:, self.columns][self.points.owner]

    @cached_property
    def in_arm(self) -> Array:
        return self.points.mass > 0

    @cached_property
    def some_rows(self) -> Array:
        """A few of the arm's rows. What they have, the arm has, so they can only clear a column."""
        rows = self.points.owner[self.in_arm]
        return np.asarray(rows[random_rows(len(rows), RANGE_ROWS)])

    @cached_property
    def population(self) -> Array:
        """Each point's share of the population."""
        return np.abs(self.points.coef) / np.abs(self.points.coef).sum()

    def names(self, places: Array) -> str:
        return listing(self.points.problem.schema.names[j] for j in self.columns[places])

    def rows_for_each_draw(self, marked: Array) -> float:
        """The design effect. It is over 1 only if both the arm and the mark go by cluster."""
        cluster = self.points.problem.cluster
        groups = None if cluster is None else cluster[self.points.owner]
        return min(design_effect(flag - flag.mean(), groups) for flag in (self.in_arm, marked))


def _surprise(n_outside: float, n_others: float, n_all: float) -> float:
    """Minus the log of the chance that the most extreme `n_outside` of all are among the others."""

    def log_ways(n: float) -> float:
        return float(gammaln(n + 1) - gammaln(n - n_outside + 1))

    return log_ways(n_all) - log_ways(n_others)


def _may_be_outside(arm: Coverage) -> Array:
    """The columns that a quick bound cannot clear: a few rows have a narrower range than all."""
    problem = arm.points.problem
    if len(arm.columns) < problem.x.shape[1] or any(term.moves for term in problem.terms):
        return arm.columns
    few = problem.x[arm.some_rows]
    lowest, highest = few.min(axis=0), few.max(axis=0)
    columns = zip(problem.x.T, lowest, highest, strict=True)
    n_outside = np.array([np.count_nonzero((x < low) | (x > high)) for x, low, high in columns])
    largest_share = np.bincount(arm.points.owner, arm.population).max()
    material = np.where(lowest == highest, MATERIAL_CATEGORY, MATERIAL_SHARE)
    return np.flatnonzero(n_outside * largest_share > material)


def _outside_range(arm: Coverage) -> Fault | None:
    """Covariates whose values in the population go beyond anything seen in the arm."""
    arm = replace(arm, columns=_may_be_outside(arm))
    if not len(arm.columns):
        return None
    of_arm = arm.x[arm.in_arm]
    lowest, highest = of_arm.min(axis=0), of_arm.max(axis=0)
    outside = (arm.x < lowest) | (arm.x > highest)
    shares = arm.population @ outside
    material = np.where(lowest == highest, MATERIAL_CATEGORY, MATERIAL_SHARE)
    unlikely = RARE + np.log(1 + arm.points.problem.x.shape[1])
    blamed = []
    for j in np.flatnonzero(shares > material):
        counts = np.array([outside[:, j].sum(), len(arm.x) - len(of_arm), len(arm.x)])
        if _surprise(*counts / arm.rows_for_each_draw(outside[:, j])) > unlikely:
            blamed.append(j)
    if not blamed:
        return None
    places = np.array(sorted(blamed, key=lambda j: -shares[j]))
    owners = arm.points.owner[outside[:, places].any(axis=1)]
    if arm.points.problem.missing_outcome[owners].all():
        return Fault(
            list(arm.columns[places]),
            f"No overlap on {arm.names(places)}: {shares[places[0]]:.0%} of the target population "
            "has values that occur only where the outcome is missing, so that part of the estimate "
            "is extrapolation.",
            f"Unless they were lost during a regime's follow-up, {option('missing', 'drop')} asks "
            "only about the rows that have an outcome.",
        )
    return Fault(
        list(arm.columns[places]),
        f"No overlap on {arm.names(places)}: {shares[places[0]]:.0%} of the target population has "
        f"values never seen {arm.where}, so that part of the estimate is extrapolation. Leave the "
        "covariate out if it is no confounder.",
    )


def _empty_levels(arm: Coverage) -> Fault | None:
    """A category whose many small levels lack the arm, more often than chance would have it.

    No single level of it is large enough for `_outside_range` to notice.
    """
    for source, columns in arm.points.problem.schema.columns_of_sources().items():
        if len(columns) < MANY_LEVELS:
            continue
        if arm.points.problem.x[arm.some_rows][:, columns].any(axis=0).all():
            continue
        levels = replace(arm, columns=np.array(columns)).x > 0
        shares, empty = arm.population @ levels, ~levels[arm.in_arm].any(axis=0)
        if shares @ empty <= MATERIAL_SHARE:
            continue
        draws = np.array([level.sum() / arm.rows_for_each_draw(level) for level in levels.T])
        chances = (1 - arm.in_arm.mean()) ** draws
        by_chance = shares @ chances + 3 * np.sqrt(shares**2 @ (chances * (1 - chances)))
        if shares @ empty > min(by_chance, 0.5):
            return Fault(
                columns,
                f"No overlap on {source!r}: {np.count_nonzero(empty & (shares > 0)):,} of its "
                f"levels, with {shares @ empty:.0%} of the target population, have no rows "
                f"{arm.where}, so that part of the estimate is extrapolation. Merge the levels, or "
                "leave the covariate out if it is no confounder.",
            )
    return None


def _thin(arm: Coverage, at_stake: str) -> Fault | None:
    """A large share of the population that only a few heavy rows of the arm resemble."""
    points, of_arm = arm.points, np.flatnonzero(arm.in_arm)
    if has_fixed_effects(points.problem):
        # Within levels, α in the arm that a row did not have is not the weight it would get there.
        return None
    size = np.abs(arm.alpha) * points.mass.sum() / np.abs(points.coef).sum()
    # Weights that were balanced on these very rows exaggerate how unlike the arm the others are.
    # Their logarithm's noise has a variance of about twice the columns over the arm's rows.
    heavy = HEAVY * np.exp(2 * min(points.problem.x.shape[1] / len(of_arm), MOST_COLUMNS_A_ROW))
    if arm.population @ (size > heavy) < THIN_SHARE:
        return None
    heaviest = of_arm[np.argsort(-size[of_arm])]
    is_rare = size > max(heavy, size[heaviest[min(FEW_HEAVY, len(of_arm) - 1)]])
    if arm.population @ is_rare < THIN_SHARE:
        return None
    spread = arm.x.std(axis=0)
    differences = np.abs(arm.x[is_rare].mean(axis=0) - arm.x[of_arm].mean(axis=0))
    differences /= np.where(spread > 0, spread, 1.0)
    places = np.argsort(-differences)[:3]
    places = places[differences[places] >= differences.max() / 2]
    rows = arm.name_rows(pd.unique(points.problem.position[points.owner[heaviest[:FEW_HEAVY]]]))
    return Fault(
        list(arm.columns[places]),
        f"Overlap is poor, so the {at_stake} may mislead: {arm.population @ is_rare:.0%} "
        f"of the target population resembles at most {FEW_HEAVY} rows {arm.where} (the heaviest "
        f"are {rows}). They stand out on {arm.names(places)}.",
    )


def _arms(predictions: Predictions, name_rows: RowNamer, of_what: str) -> dict[int, Coverage]:
    """The arms whose weights are learnt, and stand for a population."""
    predictions = without_empty_levels(predictions)
    problem, coverages = predictions.problem, {}
    points, columns = Points.of(problem), np.arange(problem.x.shape[1])
    for a in problem.learnt:
        arm, of_arm = problem.arms[a], points.take(points.arm == a)
        where = f"among {arm.label} rows" if len(problem.arms) == 1 else f"in the arm {arm.label!r}"
        if arm.sign and of_arm.coef.any() and of_arm.mass.any():
            alpha = of_arm.pick(predictions.alpha)
            coverages[a] = Coverage(of_arm, alpha, columns, where + of_what, name_rows)
    return coverages


def arm_cautions(
    predictions: Predictions, name_rows: RowNamer, advice: str, at_stake: str, is_sample: bool
) -> list[Caution]:
    """For a stage that has covariates. `advice` says what to do about poor overlap."""
    faults: list[Fault | None] = []
    for arm in _arms(predictions, name_rows, " of a random sample" if is_sample else "").values():
        faults += [_empty_levels(arm) or _outside_range(arm), _thin(arm, at_stake)]
    return [
        OverlapWarning(f"{f.message} {f.advice or advice}", code="poor-overlap")
        for f in faults
        if f is not None
    ]


def imbalance_cautions(
    predictions: Predictions, differences: Array, groups: GroupWeights, may_be_randomised: bool
) -> list[Caution]:
    """Standardised `differences` that are large, and more than chance would leave.

    Where the groups cannot have been drawn by lot, few clusters are no excuse for a glaring one.
    """
    problem, differences = predictions.problem, np.abs(differences)
    # The largest of many normal draws lies about this many standard deviations out.
    reach, blamed = np.sqrt(2 * np.log(1 + len(differences))), []
    for j in np.argsort(-differences):
        excess = differences[j] - LARGE_DIFFERENCE
        if j < int(problem.schema.dosed) or not excess > 0:
            continue
        of_rows, of_clusters = _chance_differences(predictions, groups, j)
        chance = of_clusters if may_be_randomised else of_rows
        is_glaring = differences[j] > max(GLARING_DIFFERENCE, (reach + 1) * chance)
        if is_glaring or excess > reach * of_clusters:
            blamed.append(j)
    if not blamed:
        return []
    return [
        OverlapWarning(
            f"The weights leave {listing(problem.schema.names[j] for j in blamed)} out of "
            f"balance, by up to {differences[blamed[0]]:.2f} standard deviations, so the "
            "estimate leans on the outcome model.",
            code="imbalance",
        )
    ]


def _chance_differences(
    predictions: Predictions, groups: GroupWeights, column: int
) -> tuple[float, float]:
    """The sd of a standardised difference if rows were assigned by lot, and if clusters were."""
    problem, sets = predictions.problem, groups(predictions)
    first, second = np.sum([weights[2:] for _, weights in sets], axis=0)
    shares = first / first.sum() - second / second.sum()
    values = problem.x[:, column] - problem.mean(problem.x[:, column])
    clustering = design_effect(shares * values, problem.cluster)
    of_rows = float(np.linalg.norm(shares))
    return of_rows, float(np.sqrt(clustering) * of_rows)
