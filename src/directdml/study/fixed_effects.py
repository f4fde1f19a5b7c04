"""Which of a stage's factors are absorbed, beside those that the user named as fixed effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from directdml.arrays.absorption import has_fixed_effects, renumbered
from directdml.arrays.problem import Array, Factor, Problem
from directdml.compute.parts import InMemory
from directdml.study.stage import Stage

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


def _with_factors(factors: tuple[Factor, ...], rows: Problem) -> Problem:
    return replace(rows, schema=replace(rows.schema, factors=factors))


def _translated(
    to_problem: Callable[..., Problem], factors: tuple[Factor, ...], chunk: object, **given: object
) -> Problem:
    return _with_factors(factors, to_problem(chunk, **given))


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
    rows = replace(
        rows,
        parts=InMemory([_with_factors(absorbed, whole)]),
        tuning_sample=_with_factors(absorbed, rows.tuning_sample),
    )
    return replace(stage, rows=rows, to_problem=partial(_translated, stage.to_problem, absorbed))
