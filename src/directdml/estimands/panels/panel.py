"""Staggered adoption in a panel: each cell compares the same units' changes over two periods."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from directdml.arrays.problem import Arm, Array, Problem, take_rows
from directdml.errors import DataError, DataWarning, count
from directdml.estimands.panels.adoption import Adoption, carried_over, difference_of_means
from directdml.estimands.panels.timing import Comparisons, Timing
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.spelling import option
from directdml.study.stage import Stage
from directdml.study.study import Study
from directdml.tables.columns import factorize

SIDES = (Arm("controls", -1.0), Arm("cohort", 1.0))
"""A cell is the cohort's change less the controls'."""
FEW_CHANGES_CAVEAT = (
    "The outcome changes in very few of the units compared, or in nearly all. The confidence "
    "interval allows for what was not seen, but may not hold."
)


class IndependentUnits(Problem):
    """Units that are each a cluster of their own, which learners can treat as independent rows."""

    @property
    def groups(self) -> None:
        return None


@dataclass(frozen=True)
class Panel(Adoption):
    """`row[t, u]` is the place in `rows` of a period and a unit, or −1."""

    rows: Problem
    row: Array

    @staticmethod
    def read(study: Study, timing: Timing, table: Stage) -> Panel:
        rows, periods = table.rows.gather("StaggeredDiD"), timing.periods
        frame, is_survey = study.chunk("StaggeredDiD").frame, "stratum" in study.columns
        column = frame[study.columns["unit"]]
        unit, names = factorize(column)
        row = np.full((len(periods), len(names)), -1)
        row[periods.codes, unit] = np.arange(len(rows))
        if (repeated := np.flatnonzero(row[periods.codes, unit] != np.arange(len(rows)))).size:
            raise DataError(
                f"The unit {names[unit[repeated[0]]]!r} of {column.name!r} has more than one row "
                f"for the period {periods.labels[periods.codes[repeated[0]]]}. Keep one row for "
                f"each unit and period, or give {option('unit', None)} and name it in "
                f"{option('cluster')}."
            )
        earliest = row[np.argmax(row >= 0, axis=0), np.arange(len(names))]
        # A cluster's key includes its stratum, so the stratum is looked at first.
        fixed = {
            "first treated period": timing.cohort,
            "stratum": factorize(frame[study.columns["stratum"]])[0] if is_survey else None,
            "cluster": rows.cluster,
            "second cluster": rows.second_cluster,
            "fold": rows.fold,
        }
        for role, values in fixed.items():
            if values is not None and (changed := unit[values != values[earliest][unit]]).size:
                raise DataError(
                    f"The {role} {study.columns[role]!r} changes within the unit "
                    f"{names[changed[0]]!r} of {column.name!r}. It must be the same in all of a "
                    "unit's rows, before treatment and after."
                )
        if not np.allclose(rows.weight, rows.weight[earliest][unit], rtol=1e-6, atol=0):
            study.notices.append(_changing_weights(study.columns["sampling weight"]))
        if ragged := int(np.any(row < 0, axis=0).sum()):
            study.notices.append(
                DataWarning(
                    f"The panel is unbalanced: {count(ragged, 'unit')} of {len(names):,} "
                    f"{'lacks' if ragged == 1 else 'lack'} some period. Each comparison uses, and "
                    "is weighted by, the units seen in both of its periods.",
                    code="unbalanced-panel",
                )
            )
        cohort = timing.cohort[earliest]
        units = replace(
            rows.take(earliest),
            position=rows.position[np.unique(unit, return_index=True)[1]],
            stratum=np.minimum(cohort, len(periods)),
            mass=np.ones(len(names)),
        )
        return Panel(timing, table, units, cohort, rows, row)

    @cached_property
    def _seen(self) -> Array:
        return self.row >= 0

    @cached_property
    def _units_are_clusters(self) -> bool:
        return self.count_clusters(np.ones(len(self.members), bool)) == len(self.members)

    @cached_property
    def _outcomes(self) -> Array:
        """(periods, units), with zero where there is no row."""
        return np.where(self._seen, self.rows.y[self.row], 0.0)

    def _changes(self, cells: Comparisons) -> Array:
        return np.asarray(self._outcomes[cells.period] - self._outcomes[cells.base])

    def sides(self, cells: Comparisons) -> tuple[Array, Array]:
        both = self._seen[cells.period] & self._seen[cells.base]
        return both & (self.cohort == cells.cohort), both & cells.are_controls(self.cohort)

    def with_rows(self, cells: Comparisons) -> Comparisons:
        treated, controls = self.sides(cells)
        return cells.take(np.flatnonzero(treated.any(axis=1) & controls.any(axis=1)))

    def weighted_as(self, cells: Comparisons) -> Array:
        treated = self.sides(cells)[0]
        return treated[:1] if np.all(treated == treated[0]) else treated

    @cached_property
    def _covariate_version(self) -> Array:
        """A number for each period, which rises whenever some unit's covariates change."""
        last_row, changed = np.full(len(self.members), -1), []
        for row in self.row:
            again = (row >= 0) & (last_row >= 0)
            changed.append(
                not np.array_equal(self.rows.x[row[again]], self.rows.x[last_row[again]])
            )
            last_row = np.where(row >= 0, row, last_row)
        return np.cumsum(changed)

    def sharing(self, cells: Comparisons) -> list[Array]:
        groups: dict[tuple[int, bytes], list[int]] = {}
        for k, used in enumerate(np.logical_or(*self.sides(cells))):
            covariates_and_units = self._covariate_version[cells.base[k]], used.tobytes()
            groups.setdefault(covariates_and_units, []).append(k)
        return [np.array(group) for group in groups.values()]

    def stage_rows(self, cells: Comparisons) -> Problem:
        """The covariates are those of the base period, and each cell's change is an outcome."""
        treated, controls = (side[0] for side in self.sides(cells))
        units = np.flatnonzero(treated | controls)
        changes = self._changes(cells)[:, units]
        rows = replace(
            self.members.take(units),
            x=take_rows(self.rows.x, self.row[cells.base[0], units]),
            y=changes[0] if len(cells) == 1 else changes,
        )
        if self._units_are_clusters:
            rows = IndependentUnits(**vars(rows))
        return carried_over(rows, treated[units])

    def control_rows(self, rows: Problem) -> Array:
        return rows.mass > 0

    def rows_used(self, cells: list[Comparisons]) -> Array:
        used = np.zeros(self.row.shape, bool)
        for of_cohort in cells:
            units = np.logical_or(*self.sides(of_cohort))
            for period, base, compared in zip(of_cohort.period, of_cohort.base, units, strict=True):
                used[[period, base]] |= compared
        return np.isin(np.arange(len(self.rows)), self.row[used])

    def adjusted(self, scores: Scores, stage: str, cells: Comparisons) -> Influence:
        repeats = [parts.gather("StaggeredDiD")[0] for parts in scores.stages[stage]]
        return scores.average([self._adjusted_scores(each, cells) for each in repeats])

    def _adjusted_scores(self, predictions: Predictions, cells: Comparisons) -> RowScores:
        """The cohort's mean change, less that predicted for controls like them, and corrected."""
        rows, scores = predictions.problem, RowScores.of(predictions)
        is_treated, gap = rows.population > 0, rows.y - predictions.gamma[0]
        mean_gap = np.average(gap, -1, rows.weight * is_treated, keepdims=True)
        noise = rows.population - predictions.weights
        scores = replace(
            scores.times(np.array(-1.0)),
            rows=replace(scores.rows, arm=1 * is_treated, arms=SIDES),
            counted=is_treated,
            value=noise * gap,
            noise=noise,
            residual=gap - is_treated * mean_gap,
        )
        return self._finished(scores, rows.y, cells)

    def unadjusted(self, scores: Scores, cells: Comparisons) -> list[Influence]:
        seen = np.logical_or(*self.sides(cells))
        units = np.flatnonzero(seen.any(axis=0))
        arm = 1 * (self.cohort[units] == cells.cohort)
        rows, changes = self.members.take(units), self._changes(cells)[:, units]
        differences = difference_of_means(
            replace(rows, arm=arm, arms=SIDES), changes, seen[:, units]
        )
        return [scores.average([self._finished(differences, changes, cells)])]

    def _finished(self, scores: RowScores, changes: Array, cells: Comparisons) -> RowScores:
        """In a panel, the event that may be rare is a change."""
        scores = replace(scores, lenders=partial(self._lenders, cells), pools_tails=False)
        if self.events is None:
            return scores
        return self.events.counted_in(scores, changes != 0, FEW_CHANGES_CAVEAT)

    def _lenders(self, cells: Comparisons) -> RowScores:
        """The controls' changes. Treated units lend theirs only where the controls are too few."""
        changes, controls = self._changes(cells), self.sides(cells)[1]
        residuals = np.full(changes.shape, np.nan)
        for k, (period, base) in enumerate(zip(cells.period, cells.base, strict=True)):
            if self.count_clusters(controls[k]) > 1:
                x = self.rows.x[self.row[base, controls[k]]]
                residuals[k, controls[k]] = _net_of(x, changes[k, controls[k]])
            else:
                units = np.flatnonzero(self._seen[period] & self._seen[base])
                residuals[k, units] = self.within_cohorts(changes[k, units], units)
        lends, residuals = 1.0 * np.isfinite(residuals), np.nan_to_num(residuals)
        return replace(RowScores.plain(self.members, residuals), noise=lends, residual=residuals)


def _changing_weights(column: Hashable) -> DataWarning:
    return DataWarning(
        f"The sampling weight {column!r} changes within units. Each unit keeps the weight of its "
        "first period, which the treatment cannot have affected. For another choice, give a "
        "column that is constant within units.",
        code="weight-changes-within-unit",
    )


def _net_of(x: Array, change: Array) -> Array:
    """Changes less what the covariates predict of them, if there are units enough to tell."""
    if not x.shape[1] or len(x) < 2 * (x.shape[1] + 1):
        return change
    spread = x.std(axis=0)
    centred = (x - x.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
    slopes, _, rank, _ = np.linalg.lstsq(centred, change - change.mean())
    residual = change - change.mean() - centred @ slopes
    return np.asarray(change.mean() + residual * np.sqrt((len(x) - 1) / (len(x) - 1 - rank)))
