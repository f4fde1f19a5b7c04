"""The learners that a user can name, as they are trained under fixed effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from directdml.arrays.absorption import absorption_of
from directdml.arrays.problem import Array, Bounds, Predictor, Problem
from directdml.arrays.rows import TUNING_ROWS, Rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import sample_of_levels
from directdml.estimation.folds import Folds
from directdml.estimation.learners import Learner, Learners, Training, describe, for_each_outcome
from directdml.estimation.nuisance import Models
from directdml.learners.outcome.external import fit_external
from directdml.learners.outcome.model import Regression
from directdml.learners.riesz.known import KnownPropensity
from directdml.learners.riesz.linear import LinearRiesz
from directdml.learners.within.design import AbsorbedDesign, Design, Features
from directdml.learners.within.level_summaries import with_level_summaries
from directdml.learners.within.outcome import (
    alternated,
    is_too_wide,
    within_least_squares,
    within_ridges,
    within_selection,
)
from directdml.learners.within.riesz import fitted_parts
from directdml.models.bases import fit_basis
from directdml.models.user_estimator import Estimator, is_smooth
from directdml.risk.fitting import check_penalty


def summarised(rows: Rows) -> Rows:
    """Every row, with the summaries of its levels. A sample of rows would break the levels up."""
    return Rows.unsampled(with_level_summaries(rows.gather()))


def _fit_least_squares(rows: Rows, seed: int) -> Models:
    return {"linear": within_least_squares(rows.gather())}


def _fit_to(regressor: Estimator, seed: int, rows: Problem) -> Regression:
    return fit_external(regressor, None, Rows.unsampled(rows), seed)


def _fit_regressor(regressor: Estimator, layout: Problem, rows: Rows, seed: int) -> Models:
    """The first intercepts are those of a ridge regression on selected nonlinear terms."""
    training = rows.gather()
    training = replace(training, terms=()).take(training.observed)
    seen = sample_of_levels(training, TUNING_ROWS)
    selection = within_selection(seen, steps=not is_smooth(regressor))
    start = training.evaluate_observed(within_ridges(training, seen, selection)["sparse"])
    narrow = replace(training, x=training.x[:, : layout.x.shape[1]], schema=layout.schema)
    fitted = alternated(partial(_fit_to, regressor, seed), start, training, narrow)
    if len(layout.arms) > 1 or layout.schema.dosed:
        return {describe(regressor): fitted}
    # On levels that it has not seen, a learner can predict worse than a line, and noise in the
    # treatment's fit shrinks a slope. So it is stacked with least squares (Ahrens, Hansen, Schaffer
    # and Wiemann, 2025). On American states, a forest alone lost a third of the slope.
    return {"linear": within_least_squares(training), describe(regressor): fitted}


def _train_outcome(
    learners: Learners, rows: Rows, bounds: Bounds, rng: np.random.Generator
) -> Training:
    # Where the design gives the chance of treatment, a level's share treated is mere chance. A
    # slope on it would be noise that no weight balances.
    is_known = isinstance(learners.named_riesz, KnownPropensity)
    whole = Rows.unsampled(rows.gather()) if is_known else summarised(rows)
    if learners.regressor is None:
        return learners.automatic_within["outcome"](whole, bounds, rng)
    if isinstance(learners.regressor, str):
        return Training(whole, _fit_least_squares)
    fit = partial(_fit_regressor, learners.regressor, rows.layout)
    return Training(whole, partial(for_each_outcome, fit))


@dataclass(frozen=True)
class FittedOnce(Training):
    """α within the levels is fitted to the rows that it weights, so every fold has the same one."""

    @cached_property
    def models(self) -> Models:
        return self.fit(self.rows, 0)

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        return [partial(dict, self.models)] * folds.count


def _and_summaries(basis: Features, scaler: Scaler, width: int, x: Array) -> Array:
    return np.hstack([scaler(basis(x[:, :width])), x[:, width:]])


def _fit_linear_riesz(
    learner: LinearRiesz, narrow: Problem, is_split: bool, rows: Rows, seed: int
) -> Models:
    whole, width = rows.gather(), narrow.x.shape[1]
    basis = fit_basis(learner.basis, narrow, learner.random_state or seed).transform
    scaler = Scaler.fit(basis(narrow.x), narrow.weight)
    features: Predictor = partial(_and_summaries, basis, scaler, width)
    own_slopes = range(len(scaler.scale) + whole.x.shape[1] - width) if learner.by_arm else ()
    design, penalty = Design.of(features, whole, own_slopes), check_penalty(learner.penalty)
    if penalty is None and not is_split:
        # With no splitting these are the weights that least squares implies, if it has room.
        absorbed = AbsorbedDesign.of(design, whole, absorption_of(whole)).independent()
        penalty = None if is_too_wide(absorbed) else 0.0
    in_rows = None if penalty is None else penalty * whole.weight.sum()
    return {"linear": Regression(fitted_parts(design, whole, in_rows))}


@dataclass(frozen=True)
class _LinearRieszTraining(FittedOnce):
    unsplit: FittedOnce

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        return self.unsplit.jobs(folds, seed) if folds.count == 1 else super().jobs(folds, seed)


def _train_linear_riesz(
    learner: LinearRiesz, rows: Rows, bounds: Bounds, rng: np.random.Generator
) -> Training:
    fit, whole = partial(_fit_linear_riesz, learner, rows.tuning_sample), summarised(rows)
    return _LinearRieszTraining(whole, partial(fit, True), FittedOnce(whole, partial(fit, False)))


def learner_within(learners: Learners, kind: str) -> Learner | None:
    """What learns γ ("outcome") or α ("riesz") within the levels. A known α needs no such thing."""
    if kind == "outcome":
        return partial(_train_outcome, learners)
    if isinstance(learners.named_riesz, LinearRiesz):
        return partial(_train_linear_riesz, learners.named_riesz)
    return learners.automatic_within[kind] if learners.named_riesz is None else None
