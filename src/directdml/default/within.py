"""The automatic learners under fixed effects.

γ blends three ridges and boosted trees, each of which is fitted by the loss ‖M(Y − γ)‖². α is
linear in the terms that predict the treatment or the outcome within the levels. Taking both sets is
double selection (Belloni, Chernozhukov and Hansen, 2014): a confounder has to be missed twice.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.absorption import absorption_of
from directdml.arrays.problem import Array, Bounds, Predictor, Problem
from directdml.arrays.rows import TUNING_ROWS, Rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import holdouts, sample_of_levels
from directdml.estimation.blends import least_squares_shares
from directdml.estimation.learners import Training
from directdml.estimation.nuisance import Models
from directdml.estimation.within_learners import FittedOnce, summarised
from directdml.learners.outcome.boosted import boost_residuals
from directdml.learners.outcome.model import Regression
from directdml.learners.outcome.ridges import Ridges
from directdml.learners.within.design import Design, Features
from directdml.learners.within.outcome import standardised, within_ridges, within_selection
from directdml.learners.within.riesz import fitted_parts
from directdml.models import constants
from directdml.models.terms import Selection
from directdml.models.wide import require_few_enough_columns


def _and_interactions(interactions: Selection, x: Array) -> Array:
    """Trees also see the interactions found so far, which they could not find one cut at a time."""
    return np.hstack([x, interactions(x)])


@dataclass(frozen=True)
class _Candidates:
    """With no `selection`, each fit searches for its own terms."""

    steps: bool
    boosts: bool
    selection: Selection | None = None

    def __call__(self, rows: Rows, seed: int) -> Models:
        return self.fit(rows.gather(), seed)[0]

    def fit(self, rows: Problem, seed: int) -> tuple[Models, Selection]:
        training = sample_of_levels(_with_outcomes(rows), constants.TRAINING_ROWS)
        seen = sample_of_levels(training, TUNING_ROWS)
        selection = self.selection or within_selection(seen, self.steps)
        fits = within_ridges(training, seen, selection)
        if self.boosts:
            features = partial(_and_interactions, selection.interactions())
            rng = np.random.default_rng(seed)
            fits["boosting"] = boost_residuals(training, fits["sparse"], features, rng)
        return {name: Regression(fit) for name, fit in fits.items()}, selection


def _with_outcomes(rows: Problem) -> Problem:
    return replace(rows, terms=()).take(rows.observed)


def _trees_help(models: Models, held_out: Problem) -> bool:
    """Whether they improve the blend, on the evidence asked of any costly candidate."""
    errors = np.array([model.at(held_out)[0] - held_out.y for model in models.values()])
    absorbed = absorption_of(held_out)(errors.reshape(-1, len(held_out)).T).T
    errors = (absorbed * np.sqrt(held_out.weight)).reshape(len(models), -1)
    without, blended = (
        least_squares_shares(each @ each.T) @ each for each in (errors[:-1], errors)
    )
    gains = (without**2 - blended**2).reshape(-1, len(held_out)).sum(axis=0)
    chance = constants.TRIAL_EVIDENCE * np.sqrt(len(gains)) * gains.std()
    return bool(gains.sum() > max(chance, constants.LEAST_GAIN * without @ without))


def within_outcome(rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
    """One trial decides whether the folds grow trees. A large table's folds reuse its terms."""
    whole = rows.gather()
    require_few_enough_columns(*whole.x.shape)
    candidates = _Candidates(not whole.has_tiny_step, bool(whole.x.shape[1]) and whole.suits_trees)
    sample = sample_of_levels(_with_outcomes(whole), constants.TRAINING_ROWS)
    masks = holdouts(sample, constants.TRIAL_FOLDS, rng)
    if not masks:
        return Training(rows, candidates)
    models, selection = candidates.fit(sample.take(~masks[0]), int(rng.integers(2**31)))
    boosts = candidates.boosts and _trees_help(models, sample.take(masks[0]))
    settled = selection if len(sample) > 2 * TUNING_ROWS else None
    return Training(rows, replace(candidates, boosts=boosts, selection=settled))


def _as_regression(rows: Problem, y: Array, first_column: int = 0) -> Problem:
    """One arm, in which `y` is to be predicted from the columns from `first_column` on."""
    schema = rows.schema
    names, sources = schema.names[first_column:], schema.sources[first_column:]
    return replace(
        rows,
        x=rows.x[:, first_column:],
        y=y,
        arm=np.zeros(len(rows), np.intp),
        arms=(replace(rows.arms[0], known=None),),
        schema=replace(schema, names=names, sources=sources, dosed=False),
    )


@dataclass(frozen=True)
class _RieszFeatures:
    """The terms found for γ, those found for the treatment, and what bends α beyond them.

    An inverse propensity is steep where the treatment's prediction is extreme, so it gets hinges
    there. A dose's α is its residual over its variance, so it gets that residual's products.
    """

    of_outcome: Features
    of_treatment: Selection
    prediction: Predictor
    knots: Array
    scaler: Scaler
    dosed: bool

    def __call__(self, x: Array) -> Array:
        covariates = x[:, int(self.dosed) :]
        predicted = self.prediction(covariates).reshape(-1, len(x)).T
        if self.dosed:
            bends = self.scaler(x) * (x[:, :1] - predicted - self.scaler.centre[0])
        else:
            low, high = self.knots
            bends = np.hstack([np.maximum(low - predicted, 0), np.maximum(predicted - high, 0)])
        return np.hstack([self.of_outcome(x), self.of_treatment(covariates), predicted, bends])


def _riesz_features(seen: Problem, steps: bool) -> Features:
    dosed = seen.schema.dosed
    if len(seen.active) == 1 and not dosed:
        return Ridges.of(seen, within_selection(seen, steps)).terms
    treatment = seen.x[:, 0] if dosed else np.array([1.0 * (seen.arm == a) for a in seen.active])
    if not dosed and len(treatment) == 2:
        treatment = treatment[1]
    regression = _as_regression(seen, treatment, int(dosed))
    of_treatment = within_selection(regression, steps=True)
    prediction = within_ridges(regression, regression, of_treatment)["sparse"]
    predicted = prediction(regression.x).reshape(-1, len(seen)).T
    knots = np.quantile(predicted, constants.KNOTS[1::4], axis=0)
    of_outcome = Ridges.of(seen, within_selection(seen, steps)).terms
    scaler = Scaler.fit(seen.x, seen.weight)
    return _RieszFeatures(of_outcome, of_treatment, prediction, knots, scaler, dosed)


def _fit_riesz(rows: Rows, seed: int) -> Models:
    # A sample of whole levels is enough, since α is balanced on every row afterwards.
    sample = sample_of_levels(rows.gather(), constants.TRAINING_ROWS)
    seen = sample_of_levels(_with_outcomes(sample), TUNING_ROWS)
    # Weights balance a term at every point, and a step in the dose has no derivative to balance.
    features = _riesz_features(seen, steps=not sample.schema.dosed)
    scaler = Scaler.fit(features(seen.x), seen.weight)
    design = Design.of(partial(standardised, features, scaler), sample, range(len(scaler.scale)))
    return {"within": Regression(fitted_parts(design, sample, None))}


def within_riesz(rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
    return FittedOnce(summarised(rows), _fit_riesz)
