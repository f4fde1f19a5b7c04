"""The estimand with no covariates, in closed form from sums over the rows that were fitted.

Without covariates, γ and α are constant within each arm, or linear in a continuous treatment.
With φ for that basis and G = E[φφᵀ], γ has the coefficients G⁻¹E[φY] and α has G⁻¹E[m(W, φ)].
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.arrays.scaling import Scaler
from directdml.compute.parts import Parts
from directdml.estimation.fit import Fit
from directdml.inference.fitted_leverage import with_leverage
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions, Scorer
from directdml.study.sources import Learnt, Shared
from directdml.study.stage import Stage


def _is_plain(stage: Stage) -> bool:
    layout = stage.rows.layout
    has_plain_alpha = stage.alpha_problem is None and isinstance(stage.alpha, Learnt | Shared)
    moves_covariates = stage.functional.varied or any(term.x is not None for term in layout.terms)
    return (
        stage.learns_gamma_alone and has_plain_alpha and layout.y.ndim == 1 and not moves_covariates
    )


def has_closed_form(fit: Fit) -> bool:
    """Whether no stage depends on another's fit, or changes a covariate."""
    return bool(fit.query.unadjusted_from) or all(map(_is_plain, fit.query.stages))


def _without_covariates(part: Problem) -> Problem:
    schema = replace(part.schema, factors=())
    return replace(part, x=part.x[:, : int(part.schema.dosed)], levels=None, schema=schema)


def _basis(scaler: Scaler, x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), scaler(x)])


def _sums(scaler: Scaler, part: Problem) -> Array:
    """For each arm, the columns of G, then E[φY] and E[m(W, φ)], all times the total weight."""
    basis, mass = _basis(scaler, part.x), part.weight * part.mass * part.observed
    columns = np.column_stack([basis, np.where(part.observed, part.y, 0.0)])
    sums = np.zeros((len(part.arms), basis.shape[1], basis.shape[1] + 2))
    for arm in part.active:
        sums[arm, :, :-1] = (basis.T * (mass * (part.arm == arm))) @ columns
        for term in part.terms:
            weight = part.weight * term.coef * (term.arm == arm)
            sums[arm, :, -1] += weight @ _basis(scaler, term.locate(part.x))
    return sums


def _linear(scaler: Scaler, coefficients: Array, x: Array) -> Array:
    return np.asarray(_basis(scaler, x) @ coefficients.T)


def _predictions(
    scaler: Scaler, solved: Array, event_values: tuple[float, float] | None, part: Problem
) -> Predictions:
    gamma, alpha = (part.evaluate(partial(_linear, scaler, solved[..., k])) for k in (0, 1))
    return Predictions(part, gamma, alpha, event_values=event_values)


def _scored(stage: Stage) -> Parts[Predictions]:
    rows = replace(
        stage.rows,
        parts=stage.rows.parts.map(_without_covariates),
        tuning_sample=_without_covariates(stage.rows.tuning_sample),
    )
    scaler = Scaler.fit(rows.tuning_sample.x, rows.tuning_sample.weight)
    sums = rows.total(partial(_sums, scaler))
    solved = np.linalg.pinv(sums[..., :-2], hermitian=True) @ sums[..., -2:]
    scorer: Scorer = partial(_predictions, scaler, solved, stage.event_values)
    return rows.parts.map(with_leverage(rows, scorer, in_sample=True))


def unadjusted_numbers(fit: Fit) -> Influence:
    """The estimate with no covariates. Only an estimand with no closed form is fitted again."""
    if not has_closed_form(fit):
        return fit.unadjusted().answer().numbers
    needed = fit.query.unadjusted_from or [stage.name for stage in fit.query.stages]
    stages = {stage.name: [_scored(stage)] for stage in fit.query.stages if stage.name in needed}
    return fit.query.answer(replace(fit.scores(), stages=stages)).numbers
