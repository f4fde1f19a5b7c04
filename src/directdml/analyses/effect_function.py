"""Learn the effect as a function of covariates, by regressing the rows' scores on them.

Several candidate regressions are blended by their held-out error, and the blend is shrunk to the
average effect unless the held-out rows show a clear signal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
import pandas as pd

from directdml.analyses.effect_model import Combination, EffectModel, with_and_without_tails
from directdml.analyses.effect_scores import Effect
from directdml.analyses.features import Features
from directdml.analyses.level_means import fit_on_level_means, folds_for, with_level_means
from directdml.arrays.problem import Arm, Array, Predictor, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import design_effect
from directdml.default.recipe import automatic_outcome
from directdml.estimation.blends import least_squares_shares
from directdml.estimation.folds import Folds
from directdml.estimation.learners import Training
from directdml.estimation.nuisance import Fitter, Models, held_out_values
from directdml.inference.predictions import Predictions
from directdml.learners.outcome.model import Moments, Regression
from directdml.study.functional import constant

TAIL = 0.05
"""The share of a candidate's predictions, at each end, that its clipped version leaves out."""
LEAST_SIGNAL_T = 2.0
"""The held-out t below which there is taken to be no signal, and the effect is the average."""
PLUG_IN = "outcome model"
PERMUTATIONS = 20_000
"""How many permuted values of a column its importance rests on, however large the table is."""


def _plug_in_effect(predictions: Predictions) -> Array:
    """γ(treated, Z) − γ(control, Z) at each row."""
    problem = predictions.problem
    signs = problem.signs[[term.arm[0] for term in problem.terms]]
    return np.asarray(signs @ predictions.gamma[1:])


def _pseudo_outcomes(effect: Effect, every_covariate: bool) -> tuple[Array, Array]:
    """What to regress, and each row's weight. Given the covariates, its mean is the effect.

    With all the covariates any weights will do, and those of Nie and Wager's R-learner give the
    least noise. With only some, the weights must keep to the estimand's population.
    """
    predictions, arms = effect.averaged_over_repeats(), effect.rows.contrasted_arms
    if predictions is None or arms is None:
        # For a slope these are the R-learner's: the residuals' ratio, weighted by (D − m)².
        value = np.mean([scores.value for scores in effect.scores()], axis=0)
        population = np.mean([scores.population for scores in effect.scores()], axis=0)
        return value / np.where(population > 0, population, 1.0), population
    problem = predictions.problem
    point_of = {int(term.arm[0]): 1 + k for k, term in enumerate(problem.terms)}
    sizes = np.maximum(np.abs(predictions.alpha[[point_of[arm] for arm in arms]]), 1e-12)
    propensity = np.clip(sizes[1] / sizes.sum(axis=0), 1e-6, 1 - 1e-6)
    plug_in, is_treated = _plug_in_effect(predictions), problem.arm == arms[0]
    if every_covariate:
        deviation = is_treated - propensity
        return plug_in + predictions.residual / deviation, problem.observed * deviation**2
    signed_chance = np.where(is_treated, propensity, propensity - 1)
    weight = problem.observed * sizes[0] * propensity
    return plug_in + predictions.residual / signed_chance, weight


def _regression_rows(whole: Problem, features: Features, y: Array, weight: Array) -> Problem:
    """The rows as a plain regression of `y` on the features."""
    zeros, weight = constant(0, len(whole)), weight * whole.weight
    schema = features.encoder.schema(False)
    return replace(
        whole, x=features.x, arm=zeros, stratum=zeros, arms=(Arm("all"),), terms=(), y=y,
        weight=weight / weight.mean(), mass=np.ones(len(whole)), schema=schema, levels=None,
    )  # fmt: skip


def _shuffled(rows: Problem, seed: int) -> Problem:
    """The rows that count, in a random order that depends on their values and not on their order.

    The learners draw their own inner splits, which a sorted table would otherwise change.
    """
    rng, rows = np.random.default_rng(seed), rows.take(rows.weight > 0)
    direction = Scaler.fit(rows.x, rows.weight)(rows.x) @ rng.normal(size=rows.x.shape[1])
    outcome = rows.y / (rows.y.std() or 1.0)
    assert rows.fold is not None
    by_value = np.lexsort([rows.weight.round(7), outcome.round(7), direction.round(7), rows.fold])
    shuffled = rows.take(by_value[rng.permutation(len(rows))])
    return replace(shuffled, position=np.arange(len(rows)), serial=None)


def _with_plain_ridge(fit: Fitter, rows: Rows, seed: int) -> Models:
    """The tuned candidates may all be flat. This one never is, so there is a slope to test."""
    scaler = Scaler.fit(rows.tuning_sample.x, rows.tuning_sample.weight)
    moments = Moments.of(rows, np.asarray, scaler)
    gram = moments.grams[0]
    ridge = np.diag(np.r_[0.0, np.full(len(gram) - 2, 0.1 * gram[0, 0])])
    coef = np.linalg.solve(gram[:-1, :-1] + ridge, gram[:-1, -1])
    return {**fit(rows, seed), "plain ridge": Regression(moments.regression(coef[:, None]))}


def _cross_fit(rows: Problem, n_folds: int, seed: int) -> tuple[list[Models], Array]:
    """Each fold's candidates, and their held-out predictions: (candidates, rows)."""
    folds, used = Folds(n_folds, attrgetter("fold")), Rows.of(_shuffled(rows, seed))
    tuned = automatic_outcome(with_level_means(used), None, np.random.default_rng(seed))
    training = Training(tuned.rows, partial(_with_plain_ridge, tuned.fit))
    if rows.schema.code_columns:
        training = Training(used, partial(fit_on_level_means, training.fit))
    models = used.parts.run(training.jobs(folds, seed), "Learning the effect")
    return models, held_out_values(folds, models, rows)[:, 0]


def _combination(models: Models, arms: list[int], weights: Array, columns: list[int]) -> Predictor:
    used = np.asarray(weights.any(axis=1))
    kept: list[Predictor] = [m for m, keep in zip(models.values(), used, strict=True) if keep]
    return Combination(kept, arms, weights[used], columns)


def _plug_in_models(effect: Effect, rows: Problem, plug_in: Array) -> list[Predictor]:
    """For each fold, the outcome model's own contrast as a function of the features.

    A user's regressor may hold its training outcomes, as nearest neighbours do, or grow with them,
    as a forest does. It is not kept: our own regressions learn to imitate its contrast.
    """
    fit, names = effect.fit, rows.schema.names
    # A model that reads the rows' levels is no function of the features alone, so it is imitated.
    if not isinstance(fit.learners.regressor, str | None) or effect.rows.schema.factors:
        by_fold, values = _cross_fit(replace(rows, y=plug_in), fit.splits[0].count, fit.seed)
        errors = (values - plug_in) * np.sqrt(rows.weight)
        weights = least_squares_shares(errors @ errors.T)[:, None]
        return [_combination(of_fold, [0], weights, list(range(len(names)))) for of_fold in by_fold]
    gamma = fit.repeats[0].nuisance(("outcome", fit.stage.name))
    arms = list(effect.rows.contrasted_arms or ())
    shares = np.ones((2, 1)) if gamma.blend is None else gamma.blend.shares[arms]
    columns = [names.index(name) for name in effect.rows.schema.names]
    return [_combination(of_fold, arms, shares.T * [1, -1], columns) for of_fold in gamma.models]


def _centred_by_fold(values: Array, folds: Array, weight: Array) -> Array:
    """A fold's level comes from the other folds' scores, and so runs against its own."""
    totals = np.maximum(np.bincount(folds, weight), 1e-300)
    return np.array([row - (np.bincount(folds, weight * row) / totals)[folds] for row in values])


def _unshrunk_blend(candidates: Array, y: Array, weight: Array, folds: Array) -> Array:
    """Each fold's blend, with shares chosen on the other folds. It is not shrunk, nor ever flat."""
    blend = np.empty(len(y))
    for fold in np.unique(folds):
        held = folds == fold
        varies = candidates[:, held].std(axis=1) > 1e-6 * y.std()
        usable = candidates[varies] if varies.any() else candidates
        errors = (usable - y) * np.sqrt(weight * ~held)
        blend[held] = least_squares_shares(errors @ errors.T) @ usable[:, held]
    return blend


def _shrunk_shares(candidates: Array, y: Array, weight: Array, groups: Array | None) -> Array:
    """The best blend with a flat candidate, shrunk further unless its held-out signal is clear."""
    errors = np.vstack([candidates - y, -y]) * np.sqrt(weight)
    shares = least_squares_shares(errors @ errors.T)[:-1]
    products = weight * (shares @ candidates) * y
    spread = np.sqrt(products @ products * design_effect(products - products.mean(), groups))
    t = products.sum() / spread if spread > 0 else 0.0
    return shares * (1 - (LEAST_SIGNAL_T / t) ** 4 if t > LEAST_SIGNAL_T else 0.0)


@dataclass(frozen=True)
class EffectFunction:
    """A learnt effect, with the rows that can judge it.

    Attributes
    ----------
    shares
        Each candidate's share. The rest goes to the average effect.
    rows, folds
        The regression that was solved, and each row's fold.
    held_out
        Each row's held-out prediction, before shrinkage and centred within its fold.
    """

    model: EffectModel
    shares: pd.Series
    rows: Problem
    folds: Array
    held_out: Array

    @staticmethod
    def learn(effect: Effect, features: Features) -> EffectFunction:
        fit, whole, predictions = effect.fit, effect.rows, effect.averaged_over_repeats()
        split = folds_for(fit, features)
        folds, population = split.label(whole), whole.weight * whole.population
        every_covariate = set(features.columns) == set(fit.stage.covariates)
        rows = _regression_rows(whole, features, *_pseudo_outcomes(effect, every_covariate))
        rows = replace(rows, fold=folds)

        models, values = _cross_fit(rows, split.count, fit.seed)
        names = list(models[0])
        if every_covariate and predictions is not None and fit.splits[0].count > 1:
            names, values = [*names, PLUG_IN], np.vstack([values, _plug_in_effect(predictions)])
        # A few wild predictions can spoil a good candidate, so each is also tried without tails.
        tails = np.quantile(values, [TAIL, 1 - TAIL], axis=1)[:, :, None]
        candidates = with_and_without_tails(values, tails)
        centred = _centred_by_fold(candidates, folds, rows.weight)
        (y,) = _centred_by_fold(rows.y[None], folds, rows.weight)
        blend = _shrunk_shares(centred, y, rows.weight, rows.groups)
        # The function averages to the estimate under the estimate's own weights, such as a slope's.
        in_estimate = whole.weight * effect.scores()[0].population
        offset = effect.estimate - np.average(blend @ candidates, weights=in_estimate)

        shares = pd.Series(blend.reshape(2, -1).sum(axis=0), names, name="share")
        used = shares.to_numpy() > 0
        by_fold: list[list[Predictor]] = [
            [model for name, model in of_fold.items() if shares[name] > 0] for of_fold in models
        ]
        if shares.get(PLUG_IN, 0) > 0:
            plug_ins = _plug_in_models(effect, rows, values[-1])
            by_fold = [
                [*of_fold, plug_in] for of_fold, plug_in in zip(by_fold, plug_ins, strict=True)
            ]
        model = EffectModel(by_fold, tails[:, used], blend[np.tile(used, 2)], float(offset))
        unshrunk = _unshrunk_blend(centred, y, rows.weight, folds)
        (held_out,) = _centred_by_fold(unshrunk[None], folds, population)
        return EffectFunction(model, shares, rows, folds, held_out)

    def importance(self, features: Features, seed: int) -> Array:
        """The rise in the held-out loss when each column, with all its encodings, is permuted."""
        rises, rng = np.zeros(len(features.columns)), np.random.default_rng(seed)
        if not self.shares.any():
            return rises
        rows = _shuffled(self.rows, seed)
        rows = rows.take(np.arange(PERMUTATIONS) % len(rows))
        assert rows.fold is not None
        folds, donors = rows.fold, rng.permutation(len(rows))

        def loss(x: Array) -> float:
            return rows.mean((rows.y - self.model.held_out(x, folds)) ** 2)

        unpermuted, start = loss(rows.x), 0
        for j, codec in enumerate(features.encoder.codecs):
            span, x = slice(start, start + len(codec.names)), rows.x.copy()
            x[:, span] = rows.x[donors, span]
            rises[j], start = loss(x) - unpermuted, span.stop
        return rises
