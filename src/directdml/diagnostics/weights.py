"""What a fit's weights look like: per-row values, balance, effective rows and overlap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.compute.parts import Parts
from directdml.diagnostics import sizes
from directdml.diagnostics.balance import (
    GroupWeights,
    arm_weights,
    balance_table,
    group_weights,
    is_compared_by_arm,
    remaining_differences,
    stands_alone,
)
from directdml.diagnostics.doses import dose_overlap_cautions
from directdml.diagnostics.levels import level_cautions
from directdml.diagnostics.overlap import arm_cautions, imbalance_cautions
from directdml.errors import Caution, listing, reworded
from directdml.estimation.fit import Fit
from directdml.inference.predictions import Predictions, Scorer
from directdml.spelling import call
from directdml.study.admission import complete_rows
from directdml.study.estimand import PARALLEL_TRENDS
from directdml.study.sources import Given
from directdml.study.stage import Stage
from directdml.study.study import Study
from directdml.tables.chunks import Chunk
from directdml.tables.frames import name_rows

RowValues = Callable[[Problem], Array]
MOST_CAUTIONS_OF_A_KIND = 2
GRID_POINTS = 10_000
"""The quantiles at which two distributions are compared. A KS statistic is then right to 0.0001."""


def _evenly_spaced(rows: Problem, in_order: bool) -> Problem:
    """A few values of each column, at evenly spaced ranks if they are put `in_order` first."""
    step = max(1, len(rows) // GRID_POINTS)
    spaced = rows.take(slice(None, None, step))
    if step == 1 or not in_order or not rows.x.shape[1]:
        return spaced
    return replace(spaced, x=np.column_stack([np.sort(column)[::step] for column in rows.x.T]))


def _aligned(
    is_complete: Callable[[Chunk], Array], name: str, values: RowValues, pair: tuple[Chunk, Problem]
) -> pd.Series:
    """Rows left out for a missing value are NaN, and those with sampling weight zero are 0."""
    chunk, problem = pair
    if chunk.target or not len(chunk.frame):
        return pd.Series([], chunk.frame.index[:0], name=name, dtype=float)
    n_source = np.searchsorted(problem.position, chunk.position[-1], side="right")
    full = of_rows = values(problem)[:n_source]
    if n_source < len(chunk.frame):
        full = np.where(is_complete(chunk), 0.0, np.nan)
        full[problem.position[:n_source] - chunk.position[0]] = of_rows
    return pd.Series(full, chunk.frame.index, name=name, dtype=float, copy=True)


def _source(chunks: list[Chunk]) -> list[Chunk]:
    return chunks[:1]


def _alpha(scorer: Scorer, problem: Problem) -> Array:
    predictions = scorer(problem)
    return np.where(predictions.problem.mass > 0, predictions.alpha[0], 0.0)


@dataclass
class StageWeights:
    """One stage with α at each of its rows. The main stage is the one that stands for the fit.

    `is_average_effect` says that the ATO would answer the same question where the arms overlap.
    `may_be_randomised` is False for a difference in differences.
    """

    study: Study
    stage: Stage
    rows: Rows
    scorer: Scorer
    is_main: bool = True
    is_average_effect: bool = False
    may_be_randomised: bool = True
    at_stake: str = "confidence interval"
    """What a caution says may mislead. Weights with no outcome have no confidence interval."""

    @property
    def predictions(self) -> Parts[Predictions]:
        return self.rows.blocks().map(self.scorer)

    @property
    def shown_arms(self) -> list[int]:
        """The arms that bear on the estimand, in the order in which tables list them."""
        layout = self.rows.layout
        by_sign = sorted(layout.active, key=lambda a: -layout.arms[a].sign)
        return list(self.stage.functional.shown_order or by_sign)

    @cached_property
    def checked(self) -> Problem:
        """Every row. Only a table too large to gather from Dask gives a random sample."""
        return self.rows.for_checks()

    @property
    def sample(self) -> Predictions:
        """The predictions of those same rows."""
        return self.scorer(self.checked)

    def series(self, name: str, values: RowValues) -> pd.Series:
        """One value for each input row. On Dask it stays lazy."""
        study = self.study
        is_complete = partial(complete_rows, study.columns, study.required)
        pairs = study.given.regrouped(_source).zip(self.rows.parts)
        like = pd.Series([], study.head.index[:0], name=name, dtype=float)
        return pairs.map(partial(_aligned, is_complete, name, values)).series(like)

    def alpha(self) -> pd.Series:
        return self.series("alpha", partial(_alpha, self.scorer))

    @cached_property
    def _comparisons(self) -> dict[str | None, GroupWeights]:
        """The pairs of groups that should be alike. If there are several, each is one arm's."""
        names = self.stage.arm_names
        if is_compared_by_arm(self.checked):
            return {names[a]: partial(arm_weights, a) for a in self.shown_arms}
        return {None: group_weights(self.checked)}

    def balance(self, shapes: bool = True) -> dict[str | None, pd.DataFrame]:
        """One table, or else one for each arm."""
        grid = _evenly_spaced(self.checked, in_order=shapes)
        return {
            arm: balance_table(self.predictions, grid, groups, shapes)
            for arm, groups in self._comparisons.items()
        }

    @cached_property
    def _tallies(self) -> list[sizes.Tally]:
        return self.predictions.each(sizes.tally)

    def effective_size(self, arms: list[int]) -> float:
        return sizes.effective_size(self._tallies, arms)

    def is_one_group(self, n_stages: int) -> bool:
        """A policy's weights are one set, whichever arms they fall in."""
        layout = self.rows.layout
        if stands_alone(layout) or len(set(layout.signs[layout.active])) > 1:
            return False
        return n_stages > 1 or self.stage.alpha_problem is not None

    def groups(self, n_stages: int) -> sizes.Groups:
        """The groups of people that bear on the estimand, the treated first."""
        layout, names = self.rows.layout, self.stage.arm_names
        if self.is_one_group(n_stages) and len(layout.active) > 1:
            return {"weighted rows": layout.active}
        return {names[a]: [a] for a in self.shown_arms}

    def _overlap_cautions(self) -> list[Caution]:
        """The plainest sign of poor overlap, since the others follow from it."""
        layout, namer = self.rows.layout, partial(name_rows, self.study.row_labels)
        cautions = dose_overlap_cautions(self.checked) if layout.schema.dosed else []
        dominant = sizes.dominant_row_cautions(self.rows, self._tallies, namer, self.at_stake)
        if layout.x.shape[1] <= layout.schema.dosed:
            return cautions or dominant
        advice = "Consider keeping only the rows where the groups overlap."
        if self.is_average_effect:
            advice = f"{call('ATO')} asks only about the rows where both arms occur."
        predictions = self.sample.without_cap()
        is_sample = len(self.checked) < self.rows.sizes.sum()
        cautions += arm_cautions(predictions, namer, advice, self.at_stake, is_sample)
        return cautions or dominant or self._imbalance_cautions(predictions)

    def _imbalance_cautions(self, checked: Predictions) -> list[Caution]:
        """The differences are summed over every row, on Dask too."""
        grid, cautions = _evenly_spaced(self.checked, in_order=False), list[Caution]()
        scaler = Scaler.fit(grid.x, grid.weight)
        uncapped = self.predictions.map(Predictions.without_cap)
        for groups in self._comparisons.values():
            differences = remaining_differences(uncapped, groups, scaler)
            cautions += imbalance_cautions(checked, differences, groups, self.may_be_randomised)
        return cautions

    def cautions(self, n_stages: int) -> dict[str, list[Caution]]:
        """By their kind. Every stage that compares people gets these same checks."""
        groups, few_targets = self.groups(n_stages), []
        of_levels = level_cautions(self.rows, is_of_residuals=isinstance(self.stage.alpha, Given))
        if self.stage.functional.two_samples:
            few_targets = sizes.few_target_rows_cautions(int(self.rows.sizes[-1]), self.at_stake)
        few_rows = sizes.few_rows_cautions(self.rows, groups, self._tallies, self.at_stake)
        return {
            "Overlap is also poor": of_levels + self._overlap_cautions(),
            "There are also few rows": few_rows,
            "There are also few target rows": few_targets,
            "There are also few clusters": sizes.few_clusters_cautions(self.rows, groups),
        }


def _is_average_effect(fit: Fit) -> bool:
    """Whether the answer is a difference between the mean outcomes of a table's only two arms."""
    layout = fit.stage.rows.layout
    has_two_arms = len(layout.arms) == 2 and layout.contrasted_arms is not None
    return fit.query.is_one_functional and has_two_arms and layout.baseline is None


def stage_weights(fit: Fit) -> list[StageWeights]:
    """Every stage that has weights of its own."""
    average_effect = _is_average_effect(fit)
    return [
        StageWeights(
            fit.study,
            stage,
            fit.rows(stage),
            fit.average(stage),
            stage is fit.stage,
            average_effect,
            PARALLEL_TRENDS[0] not in fit.query.description.assumptions,
        )
        for stage in fit.query.compared
    ]


def main_weights(stages: list[StageWeights]) -> StageWeights:
    return next(each for each in stages if each.is_main)


def balance_of(stages: list[StageWeights], shapes: bool = True) -> pd.DataFrame:
    """By covariate. If there are several comparisons, the index first names the stage or arm."""
    if len(stages) == 1:
        tables = stages[0].balance(shapes)
        return tables[None] if None in tables else pd.concat(tables, names=["arm"])
    named = {
        each.stage.name if arm is None else f"{each.stage.name}: {arm}": table
        for each in stages
        for arm, table in each.balance(shapes).items()
    }
    return pd.concat(named, names=["stage"])


def effective_sizes_of(stages: list[StageWeights]) -> pd.Series:
    """Kish's effective sample size of each group, named by its stage too if there are several."""
    by_group: dict[str, float] = {}
    for each in stages:
        for name, arms in each.groups(len(stages)).items():
            if each.is_one_group(len(stages)):
                name = each.stage.name
            elif len(stages) > 1:
                name = f"{each.stage.name}: {name}"
            by_group[name] = each.effective_size(arms)
    index = pd.Index(list(by_group), name="arm", dtype=object)
    return pd.Series(list(by_group.values()), index, name="effective_sample_size")


def _of_one_kind(kind: str, by_stage: dict[str, list[Caution]]) -> list[Caution]:
    """Stages with the same cautions share them. After the first few, stages are only named."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for name, cautions in by_stage.items():
        if cautions:
            alike.setdefault(tuple(map(str, cautions)), []).append(name)
    sets, told = list(alike.values()), list[Caution]()
    for names in sets[:MOST_CAUTIONS_OF_A_KIND]:
        where = names[0] if len(names) == 1 else listing(names)
        told += [reworded(caution, f"At {where}: {caution}") for caution in by_stage[names[0]]]
    if rest := [name for names in sets[MOST_CAUTIONS_OF_A_KIND:] for name in names]:
        told.append(reworded(by_stage[rest[0]][0], f"{kind} at {listing(rest)}."))
    return told


def weight_cautions(stages: list[StageWeights]) -> list[Caution]:
    """Poor overlap and small groups, in every stage."""
    by_stage = {each.stage.name: each.cautions(len(stages)) for each in stages}
    first = by_stage[stages[0].stage.name]
    if len(stages) == 1:
        return [caution for cautions in first.values() for caution in cautions]
    return [
        caution
        for kind in first
        for caution in _of_one_kind(kind, {name: kinds[kind] for name, kinds in by_stage.items()})
    ]
