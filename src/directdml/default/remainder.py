"""The bias that the orthogonal score leaves: a variance for it, and a check on the residuals.

The one-step estimate is off by E[(α̂ − α₀)·(γ̂ − γ₀)]. The standard error ignores this product,
which is unsafe when the outcome has little noise and both functions are hard to learn. So the
square of an estimate of that bias, called the allowance, is added to the variance.

Write Δ for what a blend found beyond its linear candidate. Then E[Δα·Δγ] is the bias that going
beyond linear removed. What is still unlearnt is taken to line up in the same way, so that bias is
scaled by ‖error‖/‖Δ‖ for each function, at most one. The distance between two folds' fits stands
in for the error, so the allowance needs no repeats and exists at every size.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.arrays.splits import content_order, design_effect, random_rows
from directdml.errors import Caution, EstimationWarning, listing
from directdml.estimation.nuisance import Nuisance
from directdml.inference.predictions import Predictions
from directdml.models import constants
from directdml.models.selection import select
from directdml.models.wide import is_wide


def _learnt(problem: Problem) -> Array:
    return np.isin(problem.arm, problem.learnt) & problem.observed


def removed_bias(blend: Predictions, simplest: Predictions) -> Array:
    """Each row's Δα·Δγ."""
    alpha_change, gamma_change = (
        blend.weights - simplest.weights,
        simplest.residual - blend.residual,
    )
    return np.asarray(_learnt(blend.problem) * alpha_change * gamma_change)


def _learnt_rows(problem: Problem, most: int) -> Array:
    """A sample of the rows that have a residual and a learnt weight, whatever their order."""
    rows = np.flatnonzero(_learnt(problem))
    if len(rows) <= most:
        return rows
    order = content_order(problem)
    return np.sort(order[_learnt(problem)[order]][random_rows(len(rows), most)])


def _unlearnt(
    nuisance: Nuisance,
    problem: Problem,
    probe: Problem,
    beyond_linear: Array,
    leading: Array | None,
) -> float:
    """‖error‖/‖Δ‖, at most one. Each row's held-out value is compared with the next fold's."""
    if not nuisance.models or not beyond_linear.any():
        return 0.0
    folds = nuisance.folds
    held_out, labels = nuisance(probe)[0], folds.label(probe)
    other = np.empty_like(held_out)
    for fold in range(folds.count):
        here = np.flatnonzero(labels == fold)
        if len(here):
            points = replace(probe.take(here), terms=())
            other[..., here] = nuisance.of_fold((fold + 1) % folds.count, points)[0]
    difference = held_out - other if leading is None else leading @ (held_out - other)
    error = probe.mean(difference**2)
    size = problem.mean(beyond_linear**2) / problem.mean(_learnt(problem))
    return float(np.sqrt(min(1.0, error / size)))


def unlearnt_share(
    blend: Predictions,
    simplest: Predictions,
    gamma: Nuisance,
    alpha: Nuisance,
    leading: Array | None,
) -> float:
    """The factor that turns the removed bias into the allowance.

    `leading` combines γ's many outcomes into the one that `blend` has.
    """
    problem = blend.problem
    # The part of the removed bias that is sampling noise is in the standard error already.
    terms = problem.weight * removed_bias(blend, simplest)
    centred = terms - terms.mean()
    noise = centred @ centred * design_effect(centred, problem.groups)
    if terms.sum() ** 2 <= noise:
        return 0.0
    learnt, probe = _learnt(problem), problem.take(_learnt_rows(problem, constants.PROBE_ROWS))
    alpha_change = learnt * (blend.alpha[0] - simplest.alpha[0])
    gamma_change = learnt * (blend.residual - simplest.residual)
    of_alpha = _unlearnt(alpha, problem, probe, alpha_change, None)
    of_gamma = _unlearnt(gamma, problem, probe, gamma_change, leading)
    return of_alpha * of_gamma * float(np.sqrt(1 - noise / terms.sum() ** 2))


def _standard_error(problem: Problem, values: Array) -> float:
    """That of the mean of row values, allowing for clusters."""
    centred = values - problem.mean(values) * problem.population
    clustering = design_effect(problem.weight * centred, problem.groups)
    return float(np.sqrt(clustering * problem.mean(centred**2) / len(problem)))


def leftover_cautions(predictions: Predictions) -> list[Caution]:
    """Look for terms that still predict the residuals, and that the weights do not balance."""
    problem = predictions.problem
    wide = is_wide(*problem.x.shape)
    rows = _learnt_rows(problem, constants.SCREENING_ROWS if wide else constants.CHECKED_ROWS)
    if len(rows) < constants.FEWEST_CHECKED_ROWS or not problem.x.shape[1] or problem.has_tiny_step:
        return []
    seen, residual = problem.take(rows), predictions.residual[rows]
    terms = select(
        seen.x, residual, seen.weight, groups=seen.groups, most_terms=constants.LEFTOVER_TERMS
    )
    if not terms.products:
        return []
    design = np.column_stack([np.ones(len(seen)), terms(seen.x)])
    slopes = np.linalg.lstsq(design, residual)[0][1:]
    missed = problem.evaluate(lambda x: np.tile((terms(x) @ slopes)[:, None], len(problem.arms)))
    imbalance = predictions.weights * missed[0] - problem.functional(missed)
    bias = abs(problem.mean(imbalance))
    chance = _standard_error(problem, imbalance)
    std_error = _standard_error(problem, predictions.score)
    if bias < max(constants.LEFTOVER_EVIDENCE * chance, std_error):
        return []
    names = listing(problem.schema.names[j] for j in terms.columns)
    return [
        EstimationWarning(
            f"The residuals still depend on {names}, "
            "in a way that the weights do not balance. That may bias the estimate by about "
            f"{bias:.2g}. Add the interaction or transformation that you suspect as a covariate.",
            code="residual-bias",
        )
    ]


def diffuse_confounding_cautions(blend: Predictions, simplest: Predictions) -> list[Caution]:
    """With more columns than rows, a few strong confounders can be found, and many weak cannot.

    A ridge then learns only a part of their effect, so the adjustment that it makes is only a part
    of what is due. The signs are a clear adjustment, and a blend not far ahead of the ridge.
    """
    problem, seen = blend.problem, blend.problem.observed
    n_rows, n_columns = int(seen.sum()), problem.x.shape[1]
    if n_columns <= n_rows or not problem.learnt or problem.schema.dosed:
        return []
    squares, of_ridge = (problem.mean(each.residual**2) for each in (blend, simplest))
    if squares < constants.SPARSE_ERROR_SHARE * of_ridge:
        return []
    sums, totals = (
        np.bincount(problem.arm[seen], values[seen], len(problem.arms))
        for values in (problem.weight * problem.y, problem.weight)
    )
    arm_means = sums / np.where(totals > 0, totals, 1)
    adjustment = blend.score - problem.functional(arm_means[problem.point_arms])
    size = abs(problem.mean(adjustment))
    if size <= constants.CLEAR_ADJUSTMENT * _standard_error(problem, blend.score):
        return []
    return [
        EstimationWarning(
            f"The covariates make {n_columns:,} columns for {n_rows:,} rows, and no few of them "
            f"explain the outcome. Adjusting for them moved the estimate by {size:.2g}. If many "
            "weak confounders are at work, as much bias again may remain, which the confidence "
            "interval does not allow for. Keep the covariates that you have reason to suspect.",
            code="diffuse-confounding",
        )
    ]
