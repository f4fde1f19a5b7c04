"""What stands in for a category with many levels: a few summaries of each level's rows.

A level's hidden traits reach the treatment only through the level's chance of it. Given the share
of its rows that were treated, and its means of the covariates, which of its rows were treated no
longer depends on those traits. So adjusting for these summaries adjusts for the level, however few
rows it has (Mundlak, 1978; Arkhangelsky and Imbens, 2024). The share must count the row itself: one
taken from other rows is only a noisy measure, and leaves part of the confounding. No outcome is
used, so the summaries need no cross-fitting.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import logit
from scipy.stats import chi2
from scipy.stats import f as f_distribution

from directdml.arrays.level_columns import LevelColumns
from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.errors import Caution, EstimationWarning

LEAST_WITHIN = 0.03
"""With less than this share of its variance within the levels, a variable is fixed by them."""
MOST_MEANS = 20
"""Only this many covariates get their level means: those that differ most between the levels."""
MEANS_LEVEL = 0.01
"""A covariate's level means are left out unless they differ at this level of significance."""
PEOPLE_FOR_CENSORING = 30
"""A level's rate of censoring serves as a summary only if a typical level has this many people.

The rate holds each person's own ending. In levels of ten, that doubled a survival curve's error.
"""
CENSORING_LEVEL = 1e-3
"""In smaller levels, censoring that differs between them at this significance earns a caution."""


def _kinds(by_arm: bool, by_outcome: bool, part: Problem) -> Array:
    """Twice the row's arm or sample, plus one if its outcome is seen."""
    seen = part.mass > 0 if by_outcome else np.ones(len(part), bool)
    return np.asarray(2 * part.stratum * by_arm + seen)


def _first_rows(part: Problem) -> Array:
    """Of the several rows that one person gives, the first. Their number is an outcome."""
    if part.serial is None:
        return np.ones(len(part), bool)
    return np.diff(part.position, prepend=-1) != 0


def _sums(
    factor: int, scaler: Scaler, n_kinds: int, by_arm: bool, by_outcome: bool, part: Problem
) -> tuple[Array, ...]:
    assert part.levels is not None
    size, codes = len(part.schema.factors[factor].labels), part.levels[:, factor]
    weight = part.weight * _first_rows(part)
    cells = _kinds(by_arm, by_outcome, part) * size + codes
    of_kinds = np.bincount(cells, part.weight if by_outcome else weight, n_kinds * size)
    sums, squares = np.empty((part.x.shape[1], size)), np.empty(part.x.shape[1])
    for j, column in enumerate(part.x.T):
        standardised = (column - scaler.centre[j]) / scaler.scale[j]
        sums[j] = np.bincount(codes, weight * standardised, size)
        squares[j] = weight @ standardised**2
    counts, weights = np.bincount(codes, weight > 0, size), np.bincount(codes, weight, size)
    return of_kinds.reshape(n_kinds, size), counts, weights, sums, squares


@dataclass(frozen=True)
class LevelSums:
    """One factor's sums over every row, with the levels on the last axis.

    Attributes
    ----------
    of_kinds
        The weight of each kind of row: of each arm or sample, without its outcome and with it.
    counts, weights
        The number of people, and their weight.
    sums, squares
        The weighted sums of each standardised column of `x`, and of its square over all levels.
    """

    of_kinds: Array
    counts: Array
    weights: Array
    sums: Array
    squares: Array

    @staticmethod
    def of(rows: Rows, factor: int, by_arm: bool = True, by_outcome: bool = True) -> LevelSums:
        scaler = Scaler.fit(rows.tuning_sample.x, rows.tuning_sample.weight)
        n_kinds = 2 * max(len(rows.sizes), len(rows.layout.arms))
        add_up = partial(_sums, factor, scaler, n_kinds, by_arm, by_outcome)
        return LevelSums(*rows.parts.total(add_up))

    def _within_share(self, sums: Array, squares: Array, weights: Array) -> Array:
        """The share of each variable's variance that is within the levels; 1 if it has none."""
        within = squares - (sums**2 / np.where(weights > 0, weights, 1.0)).sum(axis=-1)
        whole = squares - sums.sum(axis=-1) ** 2 / weights.sum()
        varies = whole > 1e-9 * weights.sum()
        return np.divide(np.maximum(within, 0), whole, out=np.ones(len(whole)), where=varies)

    @property
    def kinds_within(self) -> Array:
        of_kinds = self.of_kinds
        return self._within_share(of_kinds, of_kinds.sum(axis=1), of_kinds.sum(axis=0))

    @property
    def columns_within(self) -> Array:
        return self._within_share(self.sums, self.squares, self.weights)

    @property
    def typical_size(self) -> float:
        """The number of people in the average person's level."""
        return float(self.counts @ self.counts / self.counts.sum())

    def fixes_treatment(self, dosed: bool) -> bool:
        """Whether the level all but decides the arm, the sample or the dose."""
        by_stratum = self.of_kinds[::2] + self.of_kinds[1::2]
        within = self._within_share(by_stratum, by_stratum.sum(axis=1), by_stratum.sum(axis=0))
        return bool(
            within.min() < LEAST_WITHIN or (dosed and self.columns_within[0] < LEAST_WITHIN)
        )

    def shares(self, kind_names: list[str]) -> dict[str, Array]:
        """Each kind's share, in which γ may be linear, and its log odds, in which log α may be."""
        overall = self.of_kinds.sum(axis=1) / self.of_kinds.sum()
        present = np.flatnonzero(overall > 0)
        if len(present) <= 2:
            present = present[1:]
        # One row of the table's average kind keeps the log odds of a pure level finite.
        one_row, weights = self.weights.sum() / self.counts.sum(), self.of_kinds.sum(axis=0)
        columns = {}
        for kind in present[self.kinds_within[present] >= LEAST_WITHIN]:
            of_kind, usual = (
                np.r_[self.of_kinds[kind], 0.0],
                np.full(len(weights) + 1, overall[kind]),
            )
            of_level = np.r_[weights, 0.0]
            smoothed = (of_kind + one_row * usual) / (of_level + one_row)
            columns[f"log odds of {kind_names[kind]}"] = logit(smoothed)
            share = np.divide(of_kind, of_level, out=usual, where=of_level > 0)
            columns[f"share of {kind_names[kind]}"] = share
        return columns

    def means(
        self, names: Sequence[str], dosed: bool, least_within: float = LEAST_WITHIN
    ) -> dict[str, Array]:
        """The level means of any dose, and of the covariates that differ between the levels.

        A covariate that is constant within them is its own mean, and needs no second column.
        """
        within, n_levels = self.columns_within, np.count_nonzero(self.counts)
        spare_rows = self.counts.sum() - n_levels
        if n_levels < 2 or spare_rows < 1:
            return {}
        f_statistic = (1 - within) / (n_levels - 1) / (np.maximum(within, 1e-12) / spare_rows)
        if dosed:
            f_statistic[0] = np.inf
        differs = f_statistic > f_distribution.isf(MEANS_LEVEL, n_levels - 1, spare_rows)
        order = np.argsort(-f_statistic, kind="stable")
        chosen = np.sort(order[(differs & (within >= least_within))[order]][:MOST_MEANS])
        means = self.sums[chosen] / np.where(self.weights > 0, self.weights, 1.0)
        pairs = zip(chosen, means, strict=True)
        return {f"mean of {names[j]}": np.r_[mean, 0.0] for j, mean in pairs}


def _kind_names(layout: Problem, n_kinds: int, by_arm: bool) -> list[str]:
    strata = [f"rows of group {k + 1}" for k in range(n_kinds // 2)]
    if len(layout.arms) > 1:
        strata[: len(layout.arms)] = [f"arm {arm.label}" for arm in layout.arms]
    if not by_arm:
        strata[0] = "rows"
    return [f"{stratum}{seen}" for stratum in strata for seen in (" with no outcome", "")]


def _censoring_cautions(rows: Rows, factor: int) -> list[Caution]:
    """Pearson's test that the levels lose their people at the same rate, given their arms."""
    unweighted = replace(rows, parts=rows.parts.map(_unweighted))
    of_kinds = LevelSums.of(unweighted, factor).of_kinds
    lost, at_risk = of_kinds[::2], of_kinds[::2] + of_kinds[1::2]
    rates = lost.sum(axis=1, keepdims=True) / np.maximum(at_risk.sum(axis=1, keepdims=True), 1)
    expected = (rates * at_risk).sum(axis=0)
    surplus, used = lost.sum(axis=0) - expected, expected >= 1
    statistic = np.sum(surplus[used] ** 2 / expected[used])
    if used.sum() < 2 or statistic <= chi2.isf(CENSORING_LEVEL, used.sum()):
        return []
    message = (
        f"Censoring differs between the levels of {rows.layout.schema.factors[factor].name!r}, "
        "which have too few people to be weighted for it. If their risks differ too, that column "
        "is not adjusted for in full. Merge its levels."
    )
    return [EstimationWarning(message, code="levels-partly-adjusted")]


def _unweighted(part: Problem) -> Problem:
    return replace(part, weight=np.ones(len(part)))


def _coefficients_as_columns(terms: list[int], part: Problem) -> Problem:
    return replace(part, x=np.column_stack([part.terms[k].coef for k in terms]), terms=())


def _coefficient_means(rows: Rows, factor: int) -> dict[str, Array]:
    """A functional may count some levels for more than others, and α then follows its weights."""
    sample = rows.tuning_sample
    strata = [sample.stratum == stratum for stratum in np.unique(sample.stratum)]
    terms = [
        k
        for k, term in enumerate(sample.terms)
        if any(np.ptp(term.coef[members]) > 0 for members in strata)
    ]
    if not terms or sample.serial is not None:
        return {}
    as_columns = partial(_coefficients_as_columns, terms)
    coefficients = replace(rows, parts=rows.parts.map(as_columns), tuning_sample=as_columns(sample))
    names = [f"coefficient {k + 1}" for k in terms]
    return LevelSums.of(coefficients, factor).means(names, dosed=False, least_within=0.0)


def level_summaries(rows: Rows, by_arm: bool = True, by_outcome: bool = True) -> LevelColumns:
    """The summaries of every factor that is not absorbed.

    `by_arm` gives each arm's share of a level, and `by_outcome` the share whose outcome is seen.
    """
    schema = rows.layout.schema
    columns, cautions = LevelColumns(schema), list[Caution]()
    for factor in schema.unabsorbed:
        sums = LevelSums.of(rows, factor, by_arm, by_outcome)
        if (
            by_outcome
            and rows.layout.serial is not None
            and sums.typical_size < PEOPLE_FOR_CENSORING
        ):
            cautions += _censoring_cautions(rows, factor)
            sums = LevelSums.of(rows, factor, by_arm, by_outcome=False)
        shares = sums.shares(_kind_names(rows.layout, len(sums.of_kinds), by_arm))
        means = sums.means(schema.names, schema.dosed) | _coefficient_means(rows, factor)
        columns = columns.adding(factor, shares | means)
    return replace(columns, cautions=tuple(cautions))
