"""Overlap, or positivity: whether each arm has rows like all those of the target population.

Each check asks whether a fault is large enough to matter, and larger than chance would give. On a
large table the tuning sample picks out the covariates under suspicion, and every row then decides.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import gammaln

from directdml.arrays.absorption import has_fixed_effects
from directdml.arrays.problem import Array
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import design_effect, random_rows
from directdml.compute.parts import InMemory
from directdml.diagnostics.balance import GroupWeights, remaining_differences
from directdml.diagnostics.levels import without_empty_levels
from directdml.diagnostics.sizes import RowNamer
from directdml.errors import Caution, OverlapWarning, listing
from directdml.inference.predictions import Predictions
from directdml.risk.points import Points
from directdml.spelling import option

EveryRow = Callable[[], Predictions]
"""Gives the whole table's predictions, with any cap off. None stands for "the sample is all"."""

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
LARGE_DIFFERENCE = 0.25
"""The standardised difference that may remain after weighting, beyond what chance gives."""
RANGE_ROWS = 400
"""So many rows of an arm usually show that its range covers the population."""
SUSPICION = 0.75
"""A sample puts a covariate under suspicion at this share of each threshold."""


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


def _may_be_outside(arm: Coverage, strictness: float) -> Array:
    """The columns that a quick bound cannot clear: a few rows have a narrower range than all."""
    problem = arm.points.problem
    if len(arm.columns) < problem.x.shape[1] or any(term.moves for term in problem.terms):
        return arm.columns
    own = arm.points.owner[arm.in_arm]
    few = problem.x[own[random_rows(len(own), RANGE_ROWS)]]
    lowest, highest = few.min(axis=0), few.max(axis=0)
    n_outside = np.count_nonzero((problem.x < lowest) | (problem.x > highest), axis=0)
    largest_share = np.bincount(arm.points.owner, arm.population).max()
    material = np.where(lowest == highest, MATERIAL_CATEGORY, MATERIAL_SHARE)
    return np.flatnonzero(n_outside * largest_share > strictness * material)


def _outside_range(arm: Coverage, strictness: float) -> Fault | None:
    """Covariates whose values in the population go beyond anything seen in the arm."""
    arm = replace(arm, columns=_may_be_outside(arm, strictness))
    if not len(arm.columns):
        return None
    own = arm.x[arm.in_arm]
    lowest, highest = own.min(axis=0), own.max(axis=0)
    outside = (arm.x < lowest) | (arm.x > highest)
    shares = arm.population @ outside
    material = np.where(lowest == highest, MATERIAL_CATEGORY, MATERIAL_SHARE)
    unlikely = RARE + np.log(1 + arm.points.problem.x.shape[1])
    blamed = []
    for j in np.flatnonzero(shares > strictness * material):
        counts = np.array([outside[:, j].sum(), len(arm.x) - len(own), len(arm.x)])
        # A sample has less evidence than the table, so there the share alone raises suspicion.
        if strictness < 1 or _surprise(*counts / arm.rows_for_each_draw(outside[:, j])) > unlikely:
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
            f"{option('missing', 'drop')} asks only about the rows that have an outcome.",
        )
    return Fault(
        list(arm.columns[places]),
        f"No overlap on {arm.names(places)}: {shares[places[0]]:.0%} of the target population has "
        f"values never seen {arm.where}, so that part of the estimate is extrapolation. Leave the "
        "covariate out if it is no confounder.",
    )


def _empty_levels(arm: Coverage, strictness: float) -> Fault | None:
    """A category whose many small levels lack the arm, more often than chance would have it.

    No single level of it is large enough for `_outside_range` to notice.
    """
    for source, columns in arm.points.problem.schema.columns_of_sources().items():
        if len(columns) < MANY_LEVELS or not np.isin(columns, arm.columns).all():
            continue
        levels = arm.x[:, np.searchsorted(arm.columns, columns)] > 0
        shares, empty = arm.population @ levels, ~levels[arm.in_arm].any(axis=0)
        if shares @ empty <= strictness * MATERIAL_SHARE:
            continue
        draws = np.array([level.sum() / arm.rows_for_each_draw(level) for level in levels.T])
        chances = (1 - arm.in_arm.mean()) ** draws
        by_chance = shares @ chances + 3 * np.sqrt(shares**2 @ (chances * (1 - chances)))
        if shares @ empty > strictness * min(by_chance, 0.5):
            return Fault(
                columns,
                f"No overlap on {source!r}: {np.count_nonzero(empty & (shares > 0)):,} of its "
                f"levels, with {shares @ empty:.0%} of the target population, have no rows "
                f"{arm.where}, so that part of the estimate is extrapolation. Merge the levels, or "
                "leave the covariate out if it is no confounder.",
            )
    return None


def _thin(at_stake: str, arm: Coverage, strictness: float) -> Fault | None:
    """A large share of the population that only a few heavy rows of the arm resemble."""
    points, own = arm.points, np.flatnonzero(arm.in_arm)
    if has_fixed_effects(points.problem):
        # Within levels, α in the arm that a row did not have is not the weight it would get there.
        return None
    size = np.abs(arm.alpha) * points.mass.sum() / np.abs(points.coef).sum()
    if arm.population @ (size > HEAVY) < strictness * THIN_SHARE:
        return None
    heaviest = own[np.argsort(-size[own])]
    is_rare = size > max(HEAVY, size[heaviest[min(FEW_HEAVY, len(own) - 1)]])
    if arm.population @ is_rare < strictness * THIN_SHARE:
        return None
    spread = arm.x.std(axis=0)
    differences = np.abs(arm.x[is_rare].mean(axis=0) - arm.x[own].mean(axis=0))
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


def _arms(predictions: Predictions, name_rows: RowNamer, of_what: str = "") -> dict[int, Coverage]:
    """The arms whose weights are learnt, and stand for a population."""
    predictions = without_empty_levels(predictions)
    problem, found = predictions.problem, {}
    points, columns = Points.of(problem), np.arange(problem.x.shape[1])
    for a in problem.learnt:
        arm, own = problem.arms[a], points.take(points.arm == a)
        where = f"among {arm.label} rows" if len(problem.arms) == 1 else f"in the arm {arm.label!r}"
        if arm.sign and own.coef.any() and own.mass.any():
            alpha = own.pick(predictions.alpha)
            found[a] = Coverage(own, alpha, columns, where + of_what, name_rows)
    return found


def arm_cautions(
    sample: Predictions, every_row: EveryRow | None, name_rows: RowNamer, advice: str, at_stake: str
) -> list[Caution]:
    """For a stage that has covariates. `advice` says what to do about poor overlap."""

    @cache
    def whole_arms(of_table: EveryRow) -> dict[int, Coverage]:
        table = of_table()
        is_sample = len(table.problem) == len(sample.problem)
        return _arms(table, name_rows, " of a random sample" if is_sample else "")

    def confirmed(check: Callable[[Coverage, float], Fault | None], a: int) -> Fault | None:
        if every_row is None:
            return check(sampled_arms[a], 1.0)
        if (suspected := check(sampled_arms[a], SUSPICION)) is None:
            return None
        return check(replace(whole_arms(every_row)[a], columns=np.sort(suspected.columns)), 1.0)

    sampled_arms, faults = _arms(sample, name_rows), []
    for a in sampled_arms:
        faults.append(confirmed(_empty_levels, a) or confirmed(_outside_range, a))
        faults.append(confirmed(partial(_thin, at_stake), a))
    return [
        OverlapWarning(f"{f.message} {f.advice or advice}", code="poor-overlap")
        for f in faults
        if f is not None
    ]


def imbalance_cautions(
    sample: Predictions, every_row: EveryRow | None, groups: GroupWeights
) -> list[Caution]:
    """Imbalance that is both large, and more than the weighted rows would show by chance."""
    problem, predictions = sample.problem, sample
    scaler, first = Scaler.fit(problem.x, problem.weight), int(problem.schema.dosed)
    differences = np.abs(remaining_differences(InMemory([predictions]), groups, scaler))
    if every_row is not None and np.any(differences[first:] > SUSPICION * LARGE_DIFFERENCE):
        predictions = every_row()
        differences = np.abs(remaining_differences(InMemory([predictions]), groups, scaler))
    excess = differences - LARGE_DIFFERENCE
    large = [j for j in np.argsort(-excess) if j >= first and excess[j] > 0]
    # The largest of many normal draws lies about this many standard deviations out.
    reach = np.sqrt(2 * np.log(1 + len(differences)))
    blamed = [j for j in large if excess[j] > reach * _chance_difference(predictions, groups, j)]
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


def _chance_difference(predictions: Predictions, groups: GroupWeights, column: int) -> float:
    """The standard deviation of a standardised difference between groups that are in fact alike."""
    problem, sets = predictions.problem, groups(predictions)
    first, second = np.sum([weights[2:] for _, weights in sets], axis=0)
    shares = first / first.sum() - second / second.sum()
    values = problem.x[:, column] - problem.mean(problem.x[:, column])
    clustering = design_effect(shares * values, problem.cluster)
    return float(np.sqrt(clustering * np.sum(shares**2)))
