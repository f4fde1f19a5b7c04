"""Turn any chunk of a table into the arrays of one stage."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.compute.parts import Parts
from directdml.errors import DataError
from directdml.study.admission import Columns
from directdml.study.factors import FactorReader
from directdml.study.functional import LinearFunctional, constant
from directdml.study.roles import PROPENSITIES
from directdml.study.sampling_units import cluster_keys, second_cluster_keys
from directdml.tables.chunks import Chunk
from directdml.tables.columns import PLAIN_NUMBERS
from directdml.tables.encoding import Encoder
from directdml.tables.frames import find_column, name_rows, with_index_levels
from directdml.tables.labels import Levels
from directdml.tables.outcomes import Outcome


def read_propensities(series: pd.Series) -> Array:
    chances = PLAIN_NUMBERS(series)
    if (bad := ~((chances > 0) & (chances < 1))).any():
        raise DataError(
            f"The propensity {series.name!r} must lie strictly between 0 and 1, but is "
            f"{chances[bad][0]:g} in {name_rows(series.index, bad)}."
        )
    return chances.copy()


def _known_propensities(columns: Columns, chunk: Chunk) -> Array | None:
    """One value for each row, or (rows, columns) if several arms have a column."""
    given = [chunk.column(columns[role]) for role in PROPENSITIES if role in columns]
    chances = [read_propensities(series) for series in given if series is not None]
    if len(chances) > 1:
        return np.column_stack(chances)
    return chances[0] if chances else None


def _given_folds(folds: Levels, labels: pd.Series | None, keys: Array) -> Array:
    """Target rows with no fold of their own are dealt one by their `keys`."""
    dealt = (keys % len(folds)).astype(np.intp)
    if labels is None:
        return dealt
    codes = folds.codes(labels)
    return np.where(codes < 0, dealt, codes)


def translate(
    chunk: Chunk,
    *,
    columns: Columns,
    functional: LinearFunctional,
    encoder: Encoder,
    outcome: Outcome | None,
    folds: Levels | None,
    fixed_effects: Sequence[FactorReader] = (),
) -> Problem:
    """A chunk as arrays. The other arguments were fixed from the whole table."""
    n, arm = len(chunk.frame), functional.arm_in(chunk)
    cluster, fold = cluster_keys(columns, chunk), None
    if folds is not None:
        keys = chunk.position if cluster is None else cluster
        fold = _given_folds(folds, chunk.column(columns["fold"]), keys)
    levels = [reader.codes(chunk) for reader in fixed_effects] + encoder.levels(chunk.frame)
    rows = Problem(
        x=encoder(chunk.frame),
        arm=arm,
        terms=(),
        arms=functional.arms,
        schema=replace(
            encoder.schema(functional.dosed),
            stratified="stratum" in columns,
            factors=(*(reader.factor for reader in fixed_effects), *encoder.factors()),
        ),
        weight=np.ascontiguousarray(chunk.weights),
        mass=constant(1.0, n),
        population=constant(1.0, n),
        stratum=functional.stratum_of(chunk, arm),
        position=chunk.position,
        y=constant(0.0, n),
        cluster=cluster,
        fold=fold,
        propensity=_known_propensities(columns, chunk),
        levels=np.array(levels).T if levels else None,
        second_cluster=second_cluster_keys(columns, chunk),
    )
    rows = functional.with_terms(rows, chunk, encoder)
    if outcome is None or chunk.target:
        return rows
    y, baseline = outcome(chunk.frame)
    if (missing := np.isnan(y)).any():
        return replace(
            rows, y=np.where(missing, 0.0, y), baseline=baseline, mass=rows.mass * ~missing
        )
    return replace(rows, y=y, baseline=baseline)


def _joined(parts: list[Problem]) -> list[Problem]:
    return [Problem.concatenate(parts)]


def translated_rows(
    chunks: Parts[Chunk], to_problem: Callable[[Chunk], Problem], sizes: Array
) -> Rows:
    """`sizes` counts the rows of each stratum."""
    return Rows.spread(chunks.map(to_problem).regrouped(_joined), sizes)


def renamed(needed: list[Hashable], where: str, frame: pd.DataFrame) -> pd.DataFrame:
    frame = with_index_levels(needed, frame)
    names = {find_column(frame.columns, name, "covariate", where): name for name in needed}
    return frame.set_axis([names.get(column, column) for column in frame], axis=1)


def align_target(needed: list[Hashable], source: list[Hashable], chunk: Chunk) -> Chunk:
    """A target with unnamed columns holds either the covariates, or all that the source does."""
    if not chunk.target:
        return chunk
    if isinstance(chunk.frame.columns, pd.RangeIndex):
        for names in (source, needed):
            if chunk.frame.shape[1] == len(names):
                return replace(chunk, frame=chunk.frame.set_axis(names, axis=1))
    return replace(chunk, frame=renamed(needed, "target sample", chunk.frame))
