"""What a fit's weights look like: per-row values, balance, effective rows and overlap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from directdml.compute.parts import Parts
from directdml.compute.runtime import workers
from directdml.diagnostics.balance import balance_table, effective_sizes, weight_tally
from directdml.diagnostics.overlap import overlap_cautions
from directdml.errors import Caution, OverlapWarning, listing
from directdml.estimation.fit import Fit
from directdml.inference.scored import Scored, Scorer
from directdml.risk.problem import Array, Problem
from directdml.risk.rows import Rows
from directdml.study.admission import Admission
from directdml.study.stage import Stage
from directdml.study.study import Study
from directdml.tables.chunks import Chunk
from directdml.tables.frames import name_rows

RowValues = Callable[[Problem], Array]
MOST_STAGES_NAMED = 3


def _aligned(
    admission: Admission, name: str, values: RowValues, pair: tuple[Chunk, Problem]
) -> pd.Series:
    """Rows left out for a gap are NaN, and those with sampling weight zero are 0."""
    chunk, problem = pair
    if chunk.target or not len(chunk.frame):
        return pd.Series([], chunk.frame.index[:0], name=name, dtype=float)
    n_source = np.searchsorted(problem.position, chunk.position[-1], side="right")
    full = found = values(problem)[:n_source]
    if n_source < len(chunk.frame):
        full = np.where(admission.complete(chunk), 0.0, np.nan)
        full[problem.position[:n_source] - chunk.position[0]] = found
    return pd.Series(full, chunk.frame.index, name=name, dtype=float, copy=True)


def _source(chunks: list[Chunk]) -> list[Chunk]:
    return chunks[:1]


def _alpha(scorer: Scorer, problem: Problem) -> Array:
    scored = scorer(problem)
    return np.where(scored.problem.mass > 0, scored.alpha[0], 0.0)


@dataclass
class StageWeights:
    """One stage with α at each of its rows."""

    study: Study
    stage: Stage
    rows: Rows
    scorer: Scorer

    @property
    def scored(self) -> Parts[Scored]:
        return self.rows.blocks().map(self.scorer)

    @cached_property
    def sample(self) -> Scored:
        return self.scorer(self.rows.pilot)

    def series(self, name: str, values: RowValues) -> pd.Series:
        """One value for each input row. On Dask it stays lazy."""
        table = self.study.table
        pairs = table.chunks.regrouped(_source).zip(self.rows.parts)
        like = pd.Series([], table.head.index[:0], name=name, dtype=float)
        return pairs.map(partial(_aligned, self.study.admission, name, values)).series(like)

    def alpha(self) -> pd.Series:
        return self.series("alpha", partial(_alpha, self.scorer))

    def balance(self, shapes: bool = True) -> pd.DataFrame:
        return balance_table(self.scored, self.rows.pilot, shapes)

    @cached_property
    def _tally(self) -> tuple[Array, Array]:
        return weight_tally(self.scored)

    @property
    def sizes(self) -> pd.Series:
        return effective_sizes(self._tally[0], self.rows.pilot, self.stage.arm_names)

    @property
    def pooled_size(self) -> float:
        total, squares = self._tally[0][:, self.rows.pilot.active].sum(axis=1)
        return float(total**2 / max(squares, 1e-300))

    def cautions(self, by_arm: bool = True) -> list[Caution]:
        namer = partial(name_rows, self.study.table.row_labels)
        sizes = self.sizes if by_arm else pd.Series({"weighted rows": self.pooled_size})
        n = int(
            self.rows.sizes[0]
            if self.stage.translator.question.two_samples
            else self.rows.sizes.sum()
        )
        return overlap_cautions(self.sample.without_cap(), sizes, self._tally[1], n, namer)


@dataclass
class Weighting:
    """Every stage that has weights of its own. `main` is the one that stands for the fit."""

    main: StageWeights
    stages: list[StageWeights]

    @staticmethod
    def of(fit: Fit) -> Weighting:
        each = {
            stage.name: StageWeights(
                fit.study, stage, fit.repeats[stage.name][0].rows, fit.average(stage)
            )
            for stage in fit.query.stages
        }
        own = [w for w in each.values() if w.stage.diagnosed and w.stage.shares_alpha_with is None]
        return Weighting(each[fit.stage.name], own)

    def balance(self, shapes: bool = True) -> pd.DataFrame:
        with workers(None):
            tables = {w.stage.name: w.balance(shapes) for w in self.stages}
        if len(tables) == 1:
            return next(iter(tables.values()))
        return pd.concat(tables, names=["stage"])

    def _by_arm(self, weights: StageWeights) -> bool:
        """A policy's weights are one set, whichever arms they fall in."""
        pilot = weights.rows.pilot
        one_signed = len(set(pilot.signs[pilot.active])) == 1
        return not one_signed or (len(self.stages) == 1 and weights.stage.functional is None)

    def sizes(self) -> pd.Series:
        if len(self.stages) == 1 and self._by_arm(self.main):
            return self.stages[0].sizes
        sizes: dict[str, float] = {}
        for each in self.stages:
            if self._by_arm(each):
                sizes |= {f"{each.stage.name}: {arm}": size for arm, size in each.sizes.items()}
            else:
                sizes[each.stage.name] = each.pooled_size
        return pd.Series(sizes, name="effective_sample_size").rename_axis("arm")

    def cautions(self) -> list[Caution]:
        if len(self.stages) == 1 and self._by_arm(self.main):
            return self.stages[0].cautions()
        found = {each.stage.name: each.cautions(self._by_arm(each)) for each in self.stages}
        names = [name for name, cautions in found.items() if cautions]
        told = [
            type(c)(f"At {name}: {c}") for name in names[:MOST_STAGES_NAMED] for c in found[name]
        ]
        if rest := names[MOST_STAGES_NAMED:]:
            told.append(OverlapWarning(f"Overlap is also poor at {listing(rest)}."))
        return told
