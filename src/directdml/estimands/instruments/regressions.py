"""Stages that only regress a column on the covariates, and the columns that they regress."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.absorption import has_fixed_effects
from directdml.arrays.problem import Arm, Array, Bounds, Problem, Schema, Term
from directdml.arrays.rows import Rows
from directdml.compute.parts import InMemory
from directdml.errors import DataError, listing
from directdml.spelling import call
from directdml.study.functional import LinearFunctional, constant
from directdml.study.sources import ABSENT
from directdml.study.stage import Stage
from directdml.study.study import Study
from directdml.tables.columns import Summary, factorize
from directdml.tables.labels import Levels
from directdml.tables.outcomes import Outcome


@dataclass(frozen=True)
class Treatment:
    """A treatment as numbers. Its `name` has the label that counts as 1, if it has labels.

    `stage` is the name of its regression on the covariates.
    """

    column: Hashable
    name: str
    stage: str
    values: Array


def read_treatment(study: Study, role: str) -> Treatment:
    """The role is also the name of its stage."""
    column, frame = study.columns[role], study.chunk("PartiallyLinear").frame
    summary = Summary.of(frame[column])
    numbers = summary.as_quantity().reader(column)
    if numbers is not None:
        values, name = Outcome(column, numbers)(frame)[0], str(column)
    elif (n_labels := len(Levels.of(factorize(frame[column])[1]))) > 2:
        raise DataError(
            f"The treatment {column!r} holds {n_labels:,} labels, and a slope needs numbers. To "
            f"compare its arms, use {call('MultiArm', column)}."
        )
    else:
        reader = Outcome.fit(column, summary, role="treatment")
        values, name = reader(frame)[0], f"{column} = {reader.event}"
    if np.ptp(values) == 0:
        raise DataError(f"The treatment {column!r} is constant, so it has no slope.")
    return Treatment(column, name, role, values)


def _constant_instruments(columns: Sequence[Hashable]) -> DataError:
    return DataError(f"The instrument {listing(columns)} is constant, so it moves nobody.")


def read_instruments(study: Study, columns: Sequence[Hashable]) -> tuple[Array, Schema]:
    """The instruments, encoded as covariates are, and the names and sources of their columns.

    Of two labels, the one that means yes counts as 1, or else the later in the alphabet.
    """
    frame = study.chunk("PartiallyLinear").frame
    levels = {
        column: Levels.of(factorize(frame[column])[1]).sorted()
        for column in columns
        if frame[column].nunique() <= 2
    }
    if constants := [column for column, own in levels.items() if len(own) < 2]:
        raise _constant_instruments(constants)
    stage = replace(study.adjusting_for(list(columns)), absorbs=False).stage(
        "instruments", LinearFunctional(), outcome=None, dense=True
    )
    rows, first = stage.rows.gather(), columns[0]
    holds_labels = Summary.of(frame[first]).reader(first) is None
    if len(columns) == 1 and first in levels and holds_labels:
        yes = levels[first].positive()
        yes = 1 if yes is None else yes
        indicator = 1.0 * (levels[first].codes(frame[first]) == yes)
        return indicator[:, None], Schema(
            (f"{first} = {levels[first].labels[yes]}",), (str(first),)
        )
    if len(set(rows.schema.sources)) < len(columns):
        constants = [column for column in columns if str(column) not in rows.schema.sources]
        raise _constant_instruments(constants)
    return rows.x, rows.schema


def two_values(values: Array) -> Bounds:
    """The range of a binary column, which its regression keeps to."""
    low, high = float(values.min()), float(values.max())
    return (low, high) if np.isin(values, (low, high)).all() else None


def with_regressors(whole: Problem, more: Array, names: Sequence[str]) -> Problem:
    return replace(
        whole, x=np.column_stack([whole.x, more]), schema=whole.schema.extended((*names,))
    )


def with_dose(whole: Problem, dose: Array, name: str) -> Problem:
    """The rows with a first regressor that the diagnostics take for a continuous treatment."""
    old = whole.schema
    schema = replace(
        old,
        names=(name, *old.names),
        sources=(name, *old.sources),
        dosed=True,
        factors=tuple(replace(factor, start=factor.start + 1) for factor in old.factors),
        decode=None,
        restore=None,
        imputed=tuple((filled + 1, indicator + 1) for filled, indicator in old.imputed),
    )
    return replace(whole, x=np.vstack([dose, whole.x.T]).T, schema=schema)


def averaging(whole: Problem) -> Problem:
    """The rows with the functional that takes the plain mean of their regression."""
    return replace(
        whole, terms=(Term(constant(1.0, len(whole)), whole.arm),), arms=(Arm("all", 1.0, 1.0),)
    )


def of_column(whole: Problem, y: Array) -> Problem:
    """The rows with an outcome that they all have.

    Under fixed effects every regression keeps to the rows with the study's outcome, so that all
    the residuals sum to zero over the same rows of each level.
    """
    mass = whole.mass if has_fixed_effects(whole) else constant(1.0, len(whole))
    return replace(averaging(whole), y=y, mass=mass)


def on_same_rows(base: Stage, whole: Problem) -> Stage:
    """As `Stage.on`, for other columns of the same rows. Their sample need not be drawn again."""
    if base.rows.complete:
        return base.on(whole)
    drawn = base.rows.tuning_sample
    sample = replace(whole.take(np.searchsorted(whole.keys, drawn.keys)), weight=drawn.weight)
    return replace(base, rows=Rows(InMemory([whole]), sample, base.rows.sizes, complete=False))


def regression(base: Stage, name: str, whole: Problem, y: Array, bounds: Bounds = None) -> Stage:
    """A stage for the regression of `y`. It needs no α."""
    return replace(
        on_same_rows(base, of_column(whole, y)),
        name=name,
        bounds=bounds,
        alpha=ABSENT,
        counts_events=False,
    )
