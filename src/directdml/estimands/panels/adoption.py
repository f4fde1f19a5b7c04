"""What a panel and repeated cross-sections have in common under staggered adoption."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem, Term
from directdml.estimands.panels.timing import Comparisons, Timing
from directdml.inference.influence import Influence
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.study.functional import constant
from directdml.study.sources import ABSENT
from directdml.study.stage import Stage

TINY = 5
"""With fewer clusters than this on a side, a comparison uses linear models and no splitting."""


@dataclass(frozen=True)
class RareOutcome:
    """The outcome without an event and with one, if it is binary or else mostly zero."""

    low: float
    high: float
    is_binary: bool

    def counted_in(self, scores: RowScores, happened: Array, caveat: str) -> RowScores:
        """The many groups that may each have few events share one `caveat`."""
        return replace(
            scores,
            trials=1.0 * (scores.noise != 0),
            events=happened,
            event_size=self.high - self.low,
            is_binary=self.is_binary,
            events_caveat=caveat,
        )


@dataclass(frozen=True)
class Adoption(ABC):
    """A table under staggered adoption.

    Attributes
    ----------
    table
        A stage with all the table's rows, from which the others are made.
    members, cohort
        The units of a panel, or the rows of cross-sections; and the cohort of each.
    """

    timing: Timing
    table: Stage
    members: Problem
    cohort: Array

    @abstractmethod
    def with_rows(self, cells: Comparisons) -> Comparisons:
        """Those of the cells that have treated rows and controls in both their periods."""

    @abstractmethod
    def sides(self, cells: Comparisons) -> tuple[Array, Array]:
        """Which members are treated, and which are controls, in each cell: (cells, members)."""

    @abstractmethod
    def sharing(self, cells: Comparisons) -> list[Array]:
        """The cells in groups, each of which can be one stage."""

    @abstractmethod
    def stage_rows(self, cells: Comparisons) -> Problem:
        """The rows of the stage of one such group."""

    @abstractmethod
    def adjusted(self, scores: Scores, stage: str, cells: Comparisons) -> Influence:
        """The effects in one stage's cells."""

    @abstractmethod
    def unadjusted(self, scores: Scores, cells: Comparisons) -> list[Influence]:
        """The differences of means in one cohort's cells, all at once or a few at a time."""

    @abstractmethod
    def weighted_as(self, cells: Comparisons) -> Array:
        """The members whose number weights each cell: (cells, members), or one row for all."""

    @abstractmethod
    def rows_used(self, cells: list[Comparisons]) -> Array:
        """Which of the table's rows take part in some cell."""

    @abstractmethod
    def control_rows(self, rows: Problem) -> Array:
        """Which of a stage's rows are controls."""

    @cached_property
    def events(self) -> RareOutcome | None:
        values = self.table.event_values
        return None if values is None else RareOutcome(*values, self.table.bounds is not None)

    def shares(self, scores: Scores, groups: Array) -> Influence:
        """The share of the members in each of these groups: (groups, members)."""
        return scores.average([RowScores.plain(self.members, 1.0 * groups)])

    def joined(self, parts: list[Influence]) -> Influence:
        """Effects and shares side by side."""
        return Influence.join(parts)

    def count_clusters(self, among: Array) -> int:
        clusters = self.members.cluster
        return int(among.sum()) if clusters is None else len(pd.unique(clusters[among]))

    def stage(self, name: str, cells: Comparisons) -> Stage:
        rows = self.stage_rows(cells)
        keys = rows.position if rows.cluster is None else rows.cluster
        fewest = min(len(pd.unique(keys[rows.stratum == s])) for s in np.unique(rows.stratum))
        stage = self.table.on(rows)
        return replace(stage, name=name, bounds=None, counts_events=False, simple=fewest < TINY)

    def plain_stage(self, cell: Comparisons) -> Stage:
        """With no covariates nothing is fitted. This stage only says who one cell compares."""
        treated, controls = (side[0] for side in self.sides(cell))
        rows = carried_over(self.members.take(treated | controls), treated[treated | controls])
        return replace(
            self.table.on(rows),
            bounds=None,
            counts_events=False,
            simple=True,
            gamma=ABSENT,
            alpha=ABSENT,
        )

    def effective_clusters(self, cohort: int) -> float:
        """Kish's count of the clusters in a cohort."""
        assert self.members.cluster is not None
        members = self.cohort == cohort
        cluster = pd.factorize(self.members.cluster[members])[0]
        return effective_size(np.bincount(cluster, self.members.weight[members]))

    def within_cohorts(self, values: Array, members: Array) -> Array:
        """Some members' distances from their cohort's mean, scaled to show a cluster's variance.

        Cohorts that are one cluster each share a mean. If there is only one such, it is NaN.
        """
        cohorts, group = np.unique(self.cohort[members], return_inverse=True)
        keys = members if self.members.cluster is None else self.members.cluster[members]
        n_clusters = pd.Series(keys).groupby(group).nunique().to_numpy()
        group = np.where(n_clusters[group] > 1, group, len(cohorts))
        n = np.r_[n_clusters, np.sum(n_clusters == 1)][group]
        weight = self.members.weight[members]
        with np.errstate(divide="ignore", invalid="ignore"):
            means = np.bincount(group, weight * values) / np.bincount(group, weight)
            return np.where(n > 1, (values - means[group]) * np.sqrt(n / (n - 1)), np.nan)


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def difference_of_means(rows: Problem, y: Array, seen: Array) -> RowScores:
    """The sum of each arm's mean times its sign, among the last arm's rows.

    `y` and `seen` are (rows,) or (cells, rows).
    """
    noise, residual, effect = np.zeros(y.shape), np.zeros(y.shape), 0.0
    for arm, sign in enumerate(rows.signs):
        in_arm = seen & (rows.arm == arm)
        share = in_arm / (in_arm @ rows.weight)[..., None]
        mean = np.sum(share * rows.weight * y, axis=-1, keepdims=True)
        noise += sign * share
        residual += in_arm * (y - mean)
        effect = effect + sign * mean
    scores = RowScores.plain(rows, noise * residual + effect * share, share)
    return replace(scores, counted=in_arm, noise=noise, residual=residual, in_sample=True)


def carried_over(rows: Problem, is_treated: Array) -> Problem:
    """The problem of carrying the controls' mean over to the treated, as under covariate shift."""
    share = rows.mean(is_treated)
    return replace(
        rows,
        terms=(Term(is_treated / share, constant(0, len(rows))),),
        population=is_treated / share,
        mass=~is_treated / (1 - share),
        stratum=is_treated.astype(np.intp),
    )
