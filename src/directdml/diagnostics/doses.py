"""Cautions about a continuous treatment: changes that the data, or the learners, cannot see."""

from __future__ import annotations

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import content_order, random_rows
from directdml.errors import Caution, EstimationWarning, OverlapWarning, listing
from directdml.models.dose import DoseModel

ALMOST_FIXED = 0.005
"""A dose is almost fixed when the covariates leave less than this share of its variance."""
OUT_OF_REACH = 0.25
"""The share of rows that may be given a dose that rows like them never have."""
DOSE_MODEL_ROWS = 2000
"""The rows from which the dose's dependence on the covariates is learnt."""


def step_cautions(rows: Problem) -> list[Caution]:
    """A tree is flat between the values of a dose, and beyond their range."""
    steps = [abs(term.offset) for term in rows.terms if term.offset]
    name, dose = rows.schema.names[0], rows.x[:, 0]
    if rows.has_tiny_step or (steps and max(steps) < np.median(np.diff(np.unique(dose))) / 2):
        advice = "Use a wider step or smooth learners."
        if not steps:
            advice += " An automatic step is this small if the covariates nearly fix the dose."
        return [
            EstimationWarning(
                f"The estimand moves {name!r} by too little for trees to notice, and a learner is "
                f"not known to be smooth. {advice}",
                code="step-too-small",
            )
        ]
    beyond = np.mean(np.minimum(dose - dose.min(), dose.max() - dose) < max(steps, default=0) / 2)
    if beyond < max(0.05, 10 / len(dose)):
        return []
    return [
        EstimationWarning(
            f"For {beyond:.0%} of rows the step takes {name!r} outside its observed range, where "
            "trees are flat, so the slope is understated. Leave the step out, and each row will "
            "look only at doses that occur.",
            code="step-beyond-range",
        )
    ]


def _outside_range(rows: Problem) -> list[Caution]:
    dose = rows.x[:, 0]
    moved = [term.dose for term in rows.terms if term.dose is not None and term.offset is None]
    beyond = max((np.mean((d < dose.min()) | (d > dose.max())) for d in moved), default=0.0)
    if beyond <= max(0.03, 12 / len(dose)):
        return []
    return [
        OverlapWarning(
            f"For {beyond:.0%} of rows the new value of {rows.schema.names[0]!r} lies outside its "
            "observed range, so that part of the estimate is extrapolation.",
            code="dose-beyond-range",
        )
    ]


def _linear_fit(rows: Problem, scaler: Scaler) -> tuple[Array, float]:
    """The dose's standardised slopes in the covariates, and the share of its variance left over."""
    blocks = (scaler.centred_block(block.x) for block in rows.blocks())
    products = np.sum([block @ block.T for block in blocks], axis=0) / len(rows)
    covariance = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])
    spread = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    correlation = covariance / np.outer(spread, spread)
    ridge = 1e-9 * np.eye(len(correlation) - 1)
    slopes = np.linalg.solve(correlation[1:, 1:] + ridge, correlation[1:, 0])
    return slopes, float(1 - slopes @ correlation[1:, 0])


def _almost_fixed(rows: Problem) -> list[Caution]:
    if len(rows) <= 3 * rows.x.shape[1]:
        return []
    slopes, left_over = _linear_fit(rows, Scaler.fit(rows.x, rows.weight))
    if left_over >= ALMOST_FIXED:
        return []
    dose, *covariates = rows.schema.names
    blamed = np.flatnonzero(np.abs(slopes) >= np.abs(slopes).max() / 3)
    return [
        OverlapWarning(
            f"The treatment {dose!r} is almost fixed by {listing(covariates[j] for j in blamed)}, "
            "so the data say little about changing it alone.",
            code="dose-determined",
        )
    ]


def _share_out_of_reach(model: DoseModel, rows: Problem) -> float:
    """The share of the doses asked about that are more surprising than any that was seen."""
    seen, asked = [], []
    for block in rows.blocks():
        seen.append(model.surprise(block.x))
        moved = [term for term in block.terms if term.moves and term.offset is None]
        asked += [model.surprise(term.locate(block.x))[term.coef != 0] for term in moved]
    seen_surprise, asked_surprise = np.concatenate(seen), np.concatenate(asked)
    is_beyond = (asked_surprise < seen_surprise.min()) | (asked_surprise > seen_surprise.max())
    return float(is_beyond.mean())


def _out_of_reach(rows: Problem) -> list[Caution]:
    """A dose can lie well inside the table's range, and far outside that of similar rows."""
    if not any(term.moves and term.offset is None and term.coef.any() for term in rows.terms):
        return []
    training = rows
    if len(rows) > DOSE_MODEL_ROWS:
        training = rows.take(np.sort(content_order(rows)[random_rows(len(rows), DOSE_MODEL_ROWS)]))
    model = DoseModel.fit(training)
    columns = [1 + atom.column for product in model.selection.products for atom in product]
    if not columns:
        return []
    beyond = _share_out_of_reach(model, rows)
    if beyond < OUT_OF_REACH:
        return []
    blamed = dict.fromkeys(rows.schema.sources[j] for j in columns)
    return [
        OverlapWarning(
            f"No overlap: {listing(blamed)} leave {rows.schema.names[0]!r} so little room that "
            f"{beyond:.0%} of the doses asked about never occur in similar rows. The estimate is "
            "extrapolation, and its confidence interval does not hold. Ask about a smaller change, "
            "or leave out covariates that only set the dose.",
            code="dose-unsupported",
        )
    ]


def dose_overlap_cautions(rows: Problem) -> list[Caution]:
    cautions = _outside_range(rows)
    if rows.x.shape[1] > 1:
        cautions += _almost_fixed(rows) or _out_of_reach(rows)
    return cautions
