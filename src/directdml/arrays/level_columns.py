"""Further columns of `x` that follow from each row's level, for learners that read only `x`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Factor, Problem, Schema
from directdml.arrays.rows import Rows
from directdml.compute.memory import require_memory
from directdml.errors import Caution

ToFrame = Callable[[Array], pd.DataFrame]


@dataclass(frozen=True)
class LevelColumns:
    """Each of the `tables` pairs a column of `Problem.levels` with one value for each code.

    A table's last value serves the code -1, which is an unknown label's. `schema` describes `x`
    with the new columns at its end. `cautions` say where they fall short of what was asked.
    """

    schema: Schema
    tables: tuple[tuple[int, Array], ...] = ()
    cautions: tuple[Caution, ...] = ()

    def adding(self, factor: int, columns: dict[str, Array]) -> LevelColumns:
        if not columns:
            return self
        name = self.schema.factors[factor].name
        schema = self.schema.extended(tuple(f"{name} ({what})" for what in columns))
        schema = replace(schema, sources=self.schema.sources + (name,) * len(columns))
        return LevelColumns(schema, self.tables + tuple((factor, t) for t in columns.values()))

    def with_codes(self) -> LevelColumns:
        """With the codes themselves, which the schema can turn back into the user's labels."""
        old = self.schema
        factors = {k: factor for k, factor in enumerate(old.factors) if factor.covariate}
        if not factors or old.decode is None or old.restore is None:
            return self
        names, listed = tuple(f.name for f in factors.values()), list(factors.values())
        schema = replace(
            old,
            names=old.names + names,
            sources=old.sources + names,
            code_columns=tuple(range(len(old.names), len(old.names) + len(names))),
            decode=partial(_with_labels, old.decode, _as_category, listed),
            restore=partial(_with_labels, old.restore, _as_given, listed),
            expand=partial(_with_indicators, len(old.names) - len(self.tables), listed),
        )
        codes = tuple((k, np.r_[: len(f.labels), -1.0]) for k, f in factors.items())
        return replace(self, schema=schema, tables=self.tables + codes)

    def beside(self, x: Array, levels: Array) -> Array:
        wide = np.empty((len(x), x.shape[1] + len(self.tables)), order="F")
        wide[:, : x.shape[1]] = x
        for j, (factor, table) in enumerate(self.tables, x.shape[1]):
            wide[:, j] = table[levels[:, factor]]
        return wide

    def __call__(self, part: Problem) -> Problem:
        """The rows with the columns, unless they have them. A functional never moves them."""
        if part.levels is None or part.x.shape[1] == len(self.schema.names):
            return part
        terms = tuple(
            term if term.x is None else replace(term, x=self.beside(term.x, part.levels))
            for term in part.terms
        )
        return replace(part, x=self.beside(part.x, part.levels), terms=terms, schema=self.schema)

    def added_to(self, rows: Rows) -> Rows:
        if rows.layout.x.shape[1] == len(self.schema.names):
            return rows
        sample = self(rows.tuning_sample)
        return Rows(rows.parts.map(self), sample, rows.sizes, rows.complete, rows.mask)


def _as_category(factor: Factor, codes: Array) -> pd.Series:
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(factor.labels)))


def _as_given(factor: Factor, codes: Array) -> pd.Series:
    assert factor.restore is not None
    return factor.restore(codes)


def _codes(factors: Sequence[Factor], x: Array) -> list[tuple[Factor, Array]]:
    return list(zip(factors, x[:, -len(factors) :].T.astype(np.intp), strict=True))


def _with_labels(
    to_frame: ToFrame,
    labelled: Callable[[Factor, Array], pd.Series],
    factors: Sequence[Factor],
    x: Array,
) -> pd.DataFrame:
    frame = to_frame(x[:, : -len(factors)])
    for factor, codes in _codes(factors, x):
        frame.insert(factor.place, factor.column, labelled(factor, codes))
    return frame


def _with_indicators(width: int, factors: Sequence[Factor], x: Array) -> Array:
    """The first `width` columns, with each category's indicators at its place among them."""
    widest = max(factors, key=lambda factor: len(factor.labels))
    require_memory(
        2 * len(x) * (width + sum(len(factor.labels) for factor in factors)),
        f"Giving this basis an indicator for each level of {widest.name!r}",
        "Use a named basis or a formula, or select the columns with a ColumnTransformer.",
    )
    pieces, start = [], 0
    for factor, codes in _codes(factors, x):
        pieces += [x[:, start : factor.start], codes[:, None] == np.arange(len(factor.labels))]
        start = factor.start
    return np.hstack([*pieces, x[:, start:width]], dtype=float)
