"""The best linear approximation to the effect in a basis (Semenova and Chernozhukov, 2021)."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from directdml.analyses.effect_scores import Effect, effects_of, interactions, needs_interactions
from directdml.analyses.features import Features, baseline_column, own_rows, unadjusted_cautions
from directdml.analyses.support import fewest_by_level, support_cautions
from directdml.arrays.problem import Array, Problem
from directdml.diagnostics.checks import interval_cautions
from directdml.errors import Caution, DataError, EstimationWarning, listing
from directdml.estimation.fit import Fit
from directdml.inference.influence import Influence
from directdml.inference.row_scores import RowScores
from directdml.models.formulas import design_matrix
from directdml.study.capabilities import require
from directdml.study.estimand import Answer, Description
from directdml.study.roles import as_names
from directdml.tables.encoding import Category
from directdml.tables.frames import name_rows
from directdml.tables.text import canonical

CURVE_POINTS = 25
DEPENDENT = 1e-7
"""The length, once the others are projected out, below which a unit column adds nothing."""


@dataclass(frozen=True)
class Basis:
    """`values` has a row for each of the fit's rows, and a column for each label.

    If there is one numeric column, `curve` has the basis at some of its values, which index it.
    """

    labels: list[Hashable]
    values: Array
    columns: list[Hashable]
    cautions: tuple[Caution, ...]
    facts: tuple[tuple[str, str], ...] = ()
    curve: pd.DataFrame | None = None


def _of_columns(fit: Fit, names: Iterable[object]) -> Basis:
    """An intercept and the columns. A category is measured against its first level."""
    features = Features.of(fit, names, plain=True)
    labels: list[Hashable] = ["Intercept"]
    kept, against, start = list[int](), list[str](), 0
    for codec in features.encoder.codecs:
        skip = int(isinstance(codec, Category) and len(codec.levels) != 2)
        kept += range(start + skip, start + len(codec.names))
        encoded = codec.names[skip:]
        labels += encoded if skip else [codec.column, *encoded[1:]]
        start += len(codec.names)
        if isinstance(codec, Category):
            against.append(f"{codec.column} = {codec.levels.labels[0]}")
    facts = (("Against", ", ".join(against)),) if against else ()
    values = np.column_stack([np.ones(len(features.x)), features.x[:, kept]])
    return Basis(labels, values, features.columns, features.cautions, facts)


def _of_formula(fits: Sequence[Fit], formula: str) -> list[Basis]:
    """It is evaluated on all the tables together, so that they share its knots and centres."""
    fit, frames = fits[0], [own_rows(fit, list(fit.study.head.index.names)) for fit in fits]
    frame = frames[0] if len(frames) == 1 else pd.concat(frames)
    named = [c for c in frame if re.search(rf"(?<![\w.]){re.escape(str(c))}(?![\w(])", formula)]
    columns = [baseline_column(fit, column, "effect's columns") for column in named]
    for column in columns:
        if (missing := frame[column].isna().to_numpy()).any():
            raise DataError(
                f"Column {column!r} is missing in {name_rows(frame.index, missing)}. Fill it in, "
                "or give a list of columns, which adds an indicator."
            )
    what = f"The projection's {formula!r} is neither a column nor"
    labels, values = design_matrix(formula, frame, what)
    cautions, ends = tuple(unadjusted_cautions(fit, columns)), np.cumsum(list(map(len, frames)))
    return [Basis(list(labels), each, columns, cautions) for each in np.split(values, ends[:-1])]


def _with_curve(fits: Sequence[Fit], bases: list[Basis]) -> list[Basis]:
    """With the basis at quantiles of its one numeric column, if that is all that it depends on.

    The basis is read off rows that have those values. Evaluated afresh on the quantiles alone, a
    formula that uses a statistic of the column, such as its maximum, would be another function.
    """
    column, *others = bases[0].columns or [None, None]
    if others or any(basis.labels != bases[0].labels for basis in bases):
        return bases
    series = pd.concat([own_rows(fit, [column])[column] for fit in fits])
    if series.dtype.kind not in "iuf":
        return bases
    values = series.to_numpy(float, na_value=np.nan)
    levels = np.linspace(0.02, 0.98, CURVE_POINTS)
    grid = np.unique(np.nanquantile(values, levels, method="nearest"))
    rows = [int(np.argmax(values == point)) for point in grid]
    at_points = np.vstack([basis.values for basis in bases])[rows]
    curve = pd.DataFrame(at_points, pd.Index(series.iloc[rows], name=column))
    return [replace(basis, curve=curve) for basis in bases]


def read_bases(fits: Sequence[Fit], on: str | Iterable[object]) -> list[Basis]:
    """For each imputed table, the same functions of a list of columns, or of a formula."""
    require(fits[0].query.capabilities.row_effects, fits[0].estimand, "projection")
    if isinstance(on, str) and canonical(on) not in map(canonical, fits[0].study.head.columns):
        return _with_curve(fits, _of_formula(fits, on))
    names = as_names(on, "columns")
    return _with_curve(fits, [_of_columns(fit, names) for fit in fits])


def _coefficient_scores(basis: Array, rows: RowScores) -> RowScores:
    """The influence values are (E BBᵀ)⁻¹·B·(φ − Bᵀβ), with B weighted to the population."""
    share = rows.weight / rows.weight.sum()
    hat = np.linalg.solve((basis.T * share * rows.population) @ basis, basis.T)
    coef = hat @ (share * rows.value)
    value = hat * (rows.value - rows.population * (basis @ coef)) + coef[:, None] * rows.population
    return replace(rows.times(hat), value=value)


def _dependent_columns(matrix: Array) -> Array:
    """Which columns follow from those before them."""
    dependent, spanned = np.zeros(matrix.shape[1], bool), np.empty((len(matrix), 0))
    for j, column in enumerate(matrix.T):
        rest = column / (np.linalg.norm(column) or 1.0)
        for _ in range(2):  # A second pass removes what rounding left of the first.
            rest = rest - spanned @ (rest @ spanned)
        dependent[j] = np.linalg.norm(rest) < DEPENDENT
        if not dependent[j]:
            spanned = np.column_stack([spanned, rest / np.linalg.norm(rest)])
    return dependent


def _dependent_terms(basis: Basis, rows: Array) -> Array:
    """Which terms these rows cannot tell apart from the earlier ones."""
    if not rows.any():
        return np.ones(len(basis.labels), bool)
    return _dependent_columns(np.asarray(np.linalg.qr(basis.values[rows], mode="r")))


def _within(basis: Basis, population: Array) -> Basis:
    """Leave out the terms that only other rows have, such as a level that the ATT's rows lack."""
    outside = np.asarray(basis.values.any(axis=0) & ~basis.values[population > 0].any(axis=0))
    if not outside.any():
        return basis
    caution = EstimationWarning(
        f"The projection leaves out the terms {listing(compress(basis.labels, outside))}, which "
        "are zero in every row that the effect is averaged over.",
        code="projection-terms-left-out",
    )
    return replace(
        basis,
        labels=list(compress(basis.labels, ~outside)),
        values=basis.values[:, ~outside],
        curve=None if basis.curve is None else basis.curve.loc[:, ~outside],
        cautions=(*basis.cautions, caution),
    )


def _require_independent(basis: Basis, population: Array) -> None:
    if not basis.labels:
        raise DataError("The projection's formula has no terms.")
    if not np.isfinite(basis.values).all():
        raise DataError(
            "The projection's basis has a missing or infinite value. Check its logs and divisions."
        )
    if (redundant := _dependent_terms(basis, population > 0)).any():
        raise DataError(
            f"The projection's terms {listing(compress(basis.labels, redundant))} follow from the "
            "others, in the rows that the effect is averaged over. Leave them out."
        )


def _support_cautions(basis: Basis, frame: pd.DataFrame, problem: Problem) -> list[Caution]:
    """Name the levels in which an arm has few rows, or else the terms that an arm cannot inform."""
    cautions: list[Caution] = []
    any_empty = False
    for column in basis.columns:
        fewest = fewest_by_level(frame[column], problem)
        if len(fewest) <= len(basis.labels):  # The basis can give each level an effect of its own.
            subject = f"The levels {{}} of {column!r}"
            cautions += support_cautions(subject, fewest.index.tolist(), fewest.to_numpy())
            any_empty |= not fewest.all()
    if any_empty:
        return cautions
    arms = [problem.observed & (problem.arm == arm) for arm in problem.active]
    informed = ~np.any([_dependent_terms(basis, rows) for rows in arms], axis=0)
    rows = np.where(informed, np.inf, 0)
    return cautions + support_cautions("The projection's terms {}", basis.labels, rows)


def _coefficients(effect: Effect, basis: Basis) -> Influence:
    if not needs_interactions(effect.fit):
        repeats = [_coefficient_scores(basis.values, rows) for rows in effect.scores()]
        return effect.mean([replace(rows, pools_tails=False) for rows in repeats])
    slopes = interactions(effect.fit, basis.values)
    if unknown := list(compress(basis.labels, [slope is None for slope in slopes])):
        raise DataError(
            f"The fixed effects leave no variation in the treatment for the terms "
            f"{listing(unknown)}. Leave them out, or merge their levels with others."
        )
    return Influence.join([slope for slope in slopes if slope is not None])


def _by_arm(effects: list[Effect], each: list[Influence], treatment: Hashable) -> Influence:
    """Several arms' numbers side by side, each labelled by its arm first."""
    if effects[0].arm is None:
        return each[0]
    labels = [(effect.arm, label) for effect in effects for label in each[0].labels]
    return Influence.join(each).labelled(labels, str(treatment), *each[0].axis)


def project(fit: Fit, method: str, basis: Basis) -> tuple[Answer, Description]:
    """Regress the rows' scores on the basis."""
    effects, treatment = effects_of(fit, "A projection", method), fit.stage.functional.treatment
    basis = _within(basis, effects[0].rows.population)
    _require_independent(basis, effects[0].rows.population)
    of_arms = [_coefficients(effect, basis).labelled(basis.labels, "term") for effect in effects]
    coef = _by_arm(effects, of_arms, treatment)

    frame, parts = own_rows(fit, basis.columns), {}
    if basis.curve is not None:
        points, name = basis.curve.index.tolist(), str(basis.curve.index.name)
        curves = [each.linear(basis.curve.to_numpy()).labelled(points, name) for each in of_arms]
        parts["curve"] = _by_arm(effects, curves, treatment)
    cautions = [*basis.cautions, *interval_cautions(coef)]
    for effect in effects:
        cautions += _support_cautions(basis, frame, effect.rows)
    described = fit.query.description
    subject = f"projection, on {', '.join(map(str, basis.columns))}, of the {described.subject}"
    method_text = (
        f"{described.method} The effect was projected on a basis by regressing the rows' doubly "
        "robust scores on it (Semenova and Chernozhukov, 2021)."
    )
    answer = Answer(coef, parts, facts=basis.facts, cautions=tuple(cautions))
    return answer, replace(described, subject=subject, method=method_text.strip())
