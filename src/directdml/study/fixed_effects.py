"""Which of a stage's factors are absorbed, beside those that the user named as fixed effects."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from directdml.arrays.absorption import has_fixed_effects, nests_in, renumbered
from directdml.arrays.problem import Array, Factor, Problem
from directdml.arrays.rows import Rows, remembered
from directdml.compute.parts import InMemory
from directdml.errors import count
from directdml.study.factors import FactorReader
from directdml.study.stage import Stage
from directdml.tables.codecs import Category
from directdml.tables.encoding import Encoder

Step = Callable[[Problem], Problem]

LEAST_COMPARABLE = 0.1
"""The share of rows that must lie in levels within which the treatment varies.

With fewer, the treatment was in effect given to whole levels, as in a trial of villages. Absorbing
them would leave the estimate to a few rows, so the category stays an ordinary covariate.
"""


def varies_in_level(codes: Array, values: Array) -> Array:
    """For each row, whether the rows of its level differ in these values."""
    one_value = np.empty(codes.max() + 1, values.dtype)
    one_value[codes] = values
    return np.asarray(np.bincount(codes, values != one_value[codes]) > 0)[codes]


def treatment_of(rows: Problem) -> Array:
    return rows.x[:, 0] if rows.schema.dosed else rows.arm


def _then(
    to_problem: Callable[..., Problem], step: Step, chunk: object, **given: object
) -> Problem:
    return step(to_problem(chunk, **given))


def _followed_by(stage: Stage, step: Step) -> Stage:
    """The stage with one more step in the making of its rows, and of any new ones."""
    rows = stage.rows
    rows = replace(rows, parts=rows.parts.map(step).kept(), tuning_sample=step(rows.tuning_sample))
    return replace(stage, rows=rows, to_problem=partial(_then, stage.to_problem, step))


def _indicators_of_one_cluster(rows: Problem) -> dict[int, Array]:
    """The columns that mark some rows of a single cluster, each with those rows."""
    assert rows.cluster is not None
    marked = {}
    for j in range(int(rows.schema.dosed), rows.x.shape[1]):
        members = np.flatnonzero(rows.x[:, j])
        if len(members) and np.ptp(rows.x[members, j]) == 0 == np.ptp(rows.cluster[members]):
            marked[j] = members
    return marked


def _nested_indicators(rows: Rows, treatment: Array | None) -> list[int]:
    """Those columns, the largest level first, if the treatment varies within enough of them.

    A fold holds whole clusters, so no training row has such a level, and a slope for it would be
    of no use.
    """
    sample = rows.tuning_sample
    if sample.cluster is None:
        return []
    values = treatment_of(sample)
    if treatment is not None:
        values = treatment[np.searchsorted(rows.gather().keys, sample.keys)]
    is_compared = np.zeros(len(sample), bool)
    for members in _indicators_of_one_cluster(sample).values():
        is_compared[members] |= np.ptp(values[members]) > 0
    if is_compared.mean() < LEAST_COMPARABLE:
        return []
    marked = _indicators_of_one_cluster(rows.for_checks())
    return sorted(marked, key=lambda j: -len(marked[j]))


def nested_categories(rows: Rows, encoder: Encoder, treatment: Array | None) -> list[Hashable]:
    """The small categories whose levels nest in the clusters, and so must be held as codes."""
    sources = [rows.layout.schema.sources[j] for j in _nested_indicators(rows, treatment)]
    categories = [codec.column for codec in encoder.codecs if isinstance(codec, Category)]
    return [column for column in categories if str(column) in sources]


def _with_factor_of(columns: list[int], factor: Factor, rows: Problem) -> Problem:
    """A row's level is the last of these indicators that marks it, or else one for all the rest."""
    codes = np.full(len(rows), len(factor.labels) - 1)
    for code, j in enumerate(columns):
        codes[rows.x[:, j] != 0] = code
    levels = codes[:, None] if rows.levels is None else np.column_stack([rows.levels, codes])
    schema = replace(rows.schema, factors=(*rows.schema.factors, factor))
    return replace(rows, levels=levels, schema=schema)


def with_nested_indicators(stage: Stage, treatment: Array | None) -> Stage:
    """The stage with a factor for the user's own indicators, if they nest in the clusters."""
    columns = _nested_indicators(stage.rows, treatment)
    return _with_indicators(stage, columns) if columns else stage


def _with_indicators(stage: Stage, columns: list[int]) -> Stage:
    """The stage with one more factor, whose levels these columns of `x` mark."""
    whole = stage.rows.for_checks()
    labels = [whole.schema.names[j] for j in columns]
    if not whole.x[:, columns].any(axis=1).all():
        labels.append("(the rest)")
    first, *others = dict.fromkeys(whole.schema.sources[j] for j in sorted(columns))
    name = f"{first} and {count(len(others), 'other column')}" if others else first
    return _followed_by(stage, partial(_with_factor_of, columns, Factor(name, tuple(labels))))


def _with_codes(codes: Callable[[Problem], Array], factor: Factor, rows: Problem) -> Problem:
    assert rows.levels is not None
    schema = replace(rows.schema, factors=(*rows.schema.factors, factor))
    return replace(rows, levels=np.column_stack([rows.levels, codes(rows)]), schema=schema)


def _with_exact_labels(stage: Stage) -> Stage:
    """A covariate's labels are matched whatever their letter case, but identifiers differ by it.

    So such a column is absorbed as a fixed effect would be too. Finer levels can do no harm.
    """
    (chunk,) = stage.chunks.gather("Absorbing a category")
    for factor in stage.rows.layout.schema.factors:
        if factor.covariate and chunk.frame[factor.column].dtype.kind == "O":
            reader = FactorReader.fit(stage.chunks, factor.column)
            if len(reader.keys) > len(factor.labels):
                codes = remembered(stage.rows.gather(), reader.codes(chunk))
                stage = _followed_by(stage, partial(_with_codes, codes, reader.factor))
    return stage


def _with_factors(factors: tuple[Factor, ...], rows: Problem) -> Problem:
    return replace(rows, schema=replace(rows.schema, factors=factors))


def absorbing_covariates(stage: Stage, treatment: Array | None) -> Stage:
    """The stage with its coded covariates absorbed, since nothing less adjusts for them in full.

    They are absorbed together or not at all. Unless it is given, the treatment is the dose or arm.
    """
    rows, factors = stage.rows, stage.rows.layout.schema.factors
    if all(factor.absorbed for factor in factors) or not isinstance(rows.parts, InMemory):
        return stage
    whole = rows.gather()
    assert whole.levels is not None
    if not has_fixed_effects(whole):
        values = treatment_of(whole) if treatment is None else treatment
        for codes in whole.levels.T:
            if varies_in_level(renumbered(codes), values).mean() < LEAST_COMPARABLE:
                return stage
    absorbed = tuple(replace(factor, absorbed=True) for factor in factors)
    return _with_exact_labels(_followed_by(stage, partial(_with_factors, absorbed)))


def absorbing_groups_of(stage: Stage, codes: Array, treatment: Array) -> Stage:
    """The stage with any small category absorbed that groups these codes, as courts do judges.

    A court's effect would otherwise be learnt from its few other judges. Their errors would then
    be in the residuals of both the instrument and the outcome.
    """
    whole, grouped = stage.rows.gather(), stage
    columns_of = whole.schema.columns_of_sources()
    for codec in stage.encoder.codecs:
        columns = columns_of.get(str(codec.column), []) if isinstance(codec, Category) else []
        if columns and all(nests_in(codes, whole.x[:, j]) for j in columns):
            grouped = _with_indicators(grouped, columns)
    if grouped is stage:
        return stage
    absorbed = absorbing_covariates(grouped, treatment)
    return absorbed if has_fixed_effects(absorbed.rows.layout) else stage
