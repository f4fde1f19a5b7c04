"""Neyman-targeted estimation: learn α where the outcome is noisy, and γ where α is large.

Everything here sees one training set only, and its residuals come from a split within it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Arm, Array, Predictor, Problem, Term
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import holdouts
from directdml.errors import Caution, DataError, EstimationWarning
from directdml.estimation.blends import outcome_shares
from directdml.estimation.nuisance import Fitter, Models
from directdml.inference.predictions import Predictions
from directdml.learners.riesz.base import RieszLearner
from directdml.models.bases import Basis
from directdml.risk.divergences.generators import KL, generator_for
from directdml.risk.fitting import LinearFit
from directdml.risk.points import Points
from directdml.risk.representer import Representer
from directdml.spelling import option

WEIGHTINGS = ("residual", "variance")
INNER_FOLDS = 3
FLOOR = 0.05
"""The least variance or row weight, as a share of its mean."""

LEAST_EFFECTIVE_SHARE = 0.1
"""Of the rows, once weighted by their squared residuals. Normal noise leaves a third."""
Round = tuple[Models, Models]
"""The candidates for α, and those for γ."""


def _squared_residuals(outcome: Fitter, problem: Problem, masks: list[Array], seed: int) -> Array:
    """Out-of-sample, and scaled to mean one. Rows that could not be held out get the mean."""
    fitted: Array | None = None
    for mask in masks:
        models = outcome(Rows.of(problem.take(~mask)), seed)
        if fitted is None:
            fitted = np.tile(problem.y, (len(models), 1))
        held = problem.take(mask)
        fitted[:, mask] = [model.at(held)[0] for model in models.values()]
    if fitted is None:
        raise DataError("Targeting needs enough rows in each arm to hold some out.")
    shares = outcome_shares(problem, fitted)[1][problem.arm]
    squares = (problem.y - np.einsum("ji,ij->i", fitted, shares)) ** 2
    known = problem.observed & np.any(masks, axis=0)
    mean = np.average(squares, weights=problem.weight * known)
    return np.where(known, squares / mean, 1.0) if mean > 0 else np.ones(len(problem))


def _curves(scaler: Scaler, x: Array) -> Array:
    u = scaler(x)
    return np.hstack([u, np.hypot(1, u)])


@dataclass(frozen=True)
class _Variance:
    model: Representer

    def __call__(self, x: Array) -> Array:
        return FLOOR + (1 - FLOOR) * self.model(x)


def fit_variance(problem: Problem, squares: Array, rng: np.random.Generator) -> Predictor:
    """w(x) ≈ Var(Y | x), log-linear in each arm. Poisson regression is the "kl" risk itself."""
    seen = problem.take(problem.observed)
    arms = tuple(Arm(arm.label, 1.0, known=1.0 if arm.known == 0 else None) for arm in problem.arms)
    terms = (Term(squares[problem.observed] + 1e-9, seen.arm),)
    rows = Rows.of(replace(seen, arms=arms, terms=terms, mass=np.ones(len(seen))))
    names = tuple(f"variance feature {j}" for j in range(2 * seen.x.shape[1]))
    fit = LinearFit(rows, Basis(partial(_curves, Scaler.fit(seen.x, seen.weight)), names), KL())
    return _Variance(fit.solve(fit.choose("cv", rng), 1e-6).confined(rows.tuning_sample))


def _is_concentrated(squares: Array) -> bool:
    return bool(squares.sum() ** 2 < LEAST_EFFECTIVE_SHARE * len(squares) * (squares @ squares))


def _tempered(squares: Array) -> Array:
    """If a few rows hold the noise, α would fit those alone, so the squares are evened out."""
    if not _is_concentrated(squares):
        return np.maximum(squares, 1e-12)
    middle = np.quantile(squares, [0.5, 0.9])
    return np.clip(squares, *np.maximum(middle, FLOOR * squares.mean()))


def _weighted(
    problem: Problem, squares: Array, weighting: str, rng: np.random.Generator
) -> Problem:
    """Rows with no residual of their own, such as a target sample's, take the fitted variance."""
    if weighting == "variance":
        return problem.tilt(problem.evaluate(fit_variance(problem, squares, rng)))
    if not problem.observed.all():
        fitted = problem.evaluate_observed(fit_variance(problem, squares, rng))
        squares = np.where(problem.observed, squares, fitted)
    return replace(problem, weight=problem.weight * _tempered(squares))


def _row_weights(problem: Problem, representers: Models) -> Array:
    """|α|·(|α| − 1) for the ATE, and α² otherwise."""
    size = np.abs(np.mean([r.at(problem)[0] for r in representers.values()], axis=0))
    floor = problem.floors[problem.arm] if len(problem.active) > 1 else 0.0
    weights = np.maximum(size * (size - floor), 0.0)
    mean = np.average(weights, weights=problem.weight * problem.observed)
    return np.maximum(weights / mean, FLOOR) if mean > 0 else np.ones(len(problem))


def target(
    riesz: Fitter, outcome: Fitter, weighting: str, iterations: int, rows: Rows, seed: int
) -> list[Round]:
    """The two-step fit, followed by the fit after each round of the iterative procedure."""
    problem, rng = rows.gather("weighting="), np.random.default_rng(seed)
    masks = holdouts(problem, INNER_FOLDS, rng)
    rounds: list[Round] = []
    for_outcome = problem
    for step in range(max(1, iterations)):
        squares = _squared_residuals(outcome, for_outcome, masks, seed)
        representers = riesz(Rows.of(_weighted(problem, squares, weighting, rng)), seed)
        if step == 0:
            rounds.append((representers, outcome(rows, seed)))
        if iterations:
            for_outcome = replace(
                problem, weight=problem.weight * _row_weights(problem, representers)
            )
            rounds.append((representers, outcome(Rows.of(for_outcome), seed)))
    return rounds


def round_risks(history: list[Predictions], learner: RieszLearner | None) -> pd.DataFrame:
    """Each round's held-out losses, plain and weighted by the other nuisance's first round."""
    problem, first = history[0].problem, history[0]
    generator = (
        generator_for("auto", problem) if learner is None else learner.generator_for(problem)
    )
    points, seen = Points.of(problem), problem.mean(problem.observed)
    rows = [
        {
            "riesz_risk": points.risk_of(generator, points.pick(predictions.alpha)),
            "outcome_risk": problem.mean(predictions.residual**2) / seen,
            "weighted_outcome_risk": problem.mean((first.weights * predictions.residual) ** 2),
        }
        for predictions in history
    ]
    return pd.DataFrame(rows).rename_axis("round")


def concentrated_noise(predictions: Predictions) -> list[Caution]:
    if not _is_concentrated(predictions.residual[predictions.problem.observed] ** 2):
        return []
    return [
        EstimationWarning(
            f"A few rows hold most of the noise, so {option('weighting', 'residual')} kept the "
            "squared residuals between their median and their 90th percentile. Prefer "
            f"{option('weighting', 'variance')}.",
            code="residuals-clipped",
        )
    ]


def unequal_noise(predictions: Predictions) -> list[Caution]:
    """Residual weighting recovers α₀ only if the noise does not depend on the treatment."""
    problem, seen = predictions.problem, predictions.problem.observed
    groups = problem.x[:, 0] > np.median(problem.x[:, 0]) if problem.schema.dosed else problem.arm
    frames = [predictions.residual[seen & (groups == g)] ** 2 for g in np.unique(groups[seen])]
    quiet, loud = min(frames, key=np.mean), max(frames, key=np.mean)
    error = np.sqrt(quiet.var() / len(quiet) + loud.var() / len(loud))
    if loud.mean() <= max(1.5 * quiet.mean(), quiet.mean() + 3 * error):
        return []
    return [
        EstimationWarning(
            "The outcome's noise differs with the treatment (residual sd "
            f"{loud.mean() ** 0.5:.3g} against {quiet.mean() ** 0.5:.3g}), so "
            f"{option('weighting', 'residual')} distorts the Riesz representer. Use "
            f"{option('weighting', 'variance')}.",
            code="noise-differs-by-arm",
        )
    ]
