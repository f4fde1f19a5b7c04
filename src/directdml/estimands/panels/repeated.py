"""Staggered adoption in repeated cross-sections: each cell compares four groups of rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.estimands.panels.adoption import Adoption, difference_of_means
from directdml.estimands.panels.compression import compressed, on_own_rows
from directdml.estimands.panels.cross_sections import TREATED_AFTER, four_arms, with_four_terms
from directdml.estimands.panels.timing import Comparisons, Timing
from directdml.inference.few_events import UNSEEN_EVENTS
from directdml.inference.influence import Influence
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.study.stage import Stage

FEW_EVENTS_CAVEAT = (
    "In some period, nearly all the rows of a cohort or of its controls have the same outcome. "
    f"{UNSEEN_EVENTS}"
)


@dataclass(frozen=True)
class CrossSections(Adoption):
    """Each row is a different person, so the members are the rows."""

    @staticmethod
    def read(timing: Timing, table: Stage) -> CrossSections:
        n_periods = len(timing.periods)
        stratum = np.minimum(timing.cohort, n_periods) * n_periods + timing.periods.codes
        rows = table.rows.gather("StaggeredDiD")
        return CrossSections(timing, table, replace(rows, stratum=stratum), timing.cohort)

    @property
    def _period(self) -> Array:
        return self.timing.periods.codes

    @cached_property
    def _by_period(self) -> list[Array]:
        """The places of each period's rows."""
        ends = np.cumsum(np.bincount(self._period))
        return np.split(np.argsort(self._period, kind="stable"), ends[:-1])

    @cached_property
    def _census(self) -> tuple[Array, Array]:
        """The distinct cohorts, and whether each has rows in each period: (periods, cohorts)."""
        cohorts, number = np.unique(self.cohort, return_inverse=True)
        seen = np.zeros((len(self.timing.periods), len(cohorts)), bool)
        seen[self._period, number] = True
        return cohorts, seen

    def with_rows(self, cells: Comparisons) -> Comparisons:
        cohorts, seen = self._census
        has_rows = [
            np.any(seen[period] & side, axis=1)
            for period in (cells.period, cells.base)
            for side in (cohorts == cells.cohort, cells.are_controls(cohorts))
        ]
        return cells.take(np.all(has_rows, axis=0))

    def sides(self, cells: Comparisons) -> tuple[Array, Array]:
        either = (self._period == cells.period[:, None]) | (self._period == cells.base[:, None])
        return either & (self.cohort == cells.cohort), either & cells.are_controls(self.cohort)

    def weighted_as(self, cells: Comparisons) -> Array:
        return (self.cohort == cells.cohort)[None]

    def sharing(self, cells: Comparisons) -> list[Array]:
        return list(np.arange(len(cells))[:, None])

    def stage_rows(self, cells: Comparisons) -> Problem:
        either = np.sort(
            np.concatenate([self._by_period[t[0]] for t in (cells.period, cells.base)])
        )
        cohort = self.cohort[either]
        used = either[(cohort == cells.cohort) | cells.are_controls(cohort)[0]]
        rows = self.members.take(used)
        arm = 2 * (self.cohort[used] == cells.cohort) + (self._period[used] == cells.period[0])
        share = rows.mean(arm == TREATED_AFTER)
        return with_four_terms(replace(rows, arm=arm, stratum=arm, arms=four_arms(share)), share)

    def control_rows(self, rows: Problem) -> Array:
        return rows.arm < 2

    def rows_used(self, cells: list[Comparisons]) -> Array:
        cohorts, seen = self._census
        used = np.zeros(seen.shape, bool)
        for of_cohort in cells:
            compared = of_cohort.are_controls(cohorts) | (cohorts == of_cohort.cohort)
            for periods in (of_cohort.period, of_cohort.base):
                np.logical_or.at(used, periods, compared)
        return np.asarray(used[self._period, np.searchsorted(cohorts, self.cohort)])

    def adjusted(self, scores: Scores, stage: str, cells: Comparisons) -> Influence:
        repeats = [parts.gather("StaggeredDiD")[0] for parts in scores.stages[stage]]
        return self._mean(scores, [RowScores.of(each) for each in repeats], cells)

    def unadjusted(self, scores: Scores, cells: Comparisons) -> list[Influence]:
        effects = []
        for cell in map(cells.take, self.sharing(cells)):
            rows = self.stage_rows(cell)
            difference = difference_of_means(rows, rows.y, np.ones(len(rows), bool))
            effects.append(self._mean(scores, [difference], cell))
        return effects

    def _mean(self, scores: Scores, repeats: list[RowScores], cell: Comparisons) -> Influence:
        rows, lenders = repeats[0].rows, partial(self._lenders, cell)
        counted = rows.arm == TREATED_AFTER
        repeats = [
            replace(each, counted=counted, lenders=lenders, pools_tails=False) for each in repeats
        ]
        if (events := self.events) is not None:
            happened = rows.y != events.low
            repeats = [events.counted_in(each, happened, FEW_EVENTS_CAVEAT) for each in repeats]
        return scores.average(repeats)

    def _lenders(self, cell: Comparisons) -> RowScores:
        """The controls' changes. Treated clusters lend theirs only if the controls are too few."""
        periods = [self._by_period[cell.base[0]], self._by_period[cell.period[0]]]
        is_control = cell.are_controls(self.cohort)[0]
        residuals = np.full(len(self.members), np.nan)
        has_controls = all(
            self.count_clusters(is_control & (self._period == t[0])) > 1
            for t in (cell.base, cell.period)
        )
        for rows in periods:
            if has_controls:
                residuals[rows[is_control[rows]]] = self.members.y[rows[is_control[rows]]]
            else:
                residuals[rows] = self.within_cohorts(self.members.y[rows], rows)
        lends = np.flatnonzero(np.isfinite(residuals))
        if not len(lends):
            lends, residuals = periods[0], np.zeros(len(residuals))
        is_later = 1 * (self._period[lends] == cell.period[0])
        scores = RowScores.plain(self.members.take(lends), residuals[lends])
        return replace(scores, noise=2.0 * is_later - 1, residual=residuals[lends], sides=is_later)


class ManyCrossSections(CrossSections):
    """Rows with no clusters, too many for each to have a column in every cell."""

    def _mean(self, scores: Scores, repeats: list[RowScores], cell: Comparisons) -> Influence:
        return super()._mean(on_own_rows(scores, repeats[0].rows), repeats, cell)

    def shares(self, scores: Scores, groups: Array) -> Influence:
        return super().shares(on_own_rows(scores, self.members), groups)

    def joined(self, parts: list[Influence]) -> Influence:
        return compressed(parts, self.members.position, self._by_period)
