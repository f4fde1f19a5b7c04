"""The automatic recipe, from top to bottom.

1. `repeats`: a small table is split several times.
2. `automatic_riesz` and `automatic_outcome`: each fold fits a few candidates for α and for γ. Their
   shares are chosen on the pooled held-out predictions.
3. `balancing`: α is tilted to balance the covariates and the held-out γ̂.
4. `capping`: the largest weights are capped, if that lowers a bound on the error.
5. `fold_covariance` and `remainder`: the confidence interval allows for the covariance between
   folds, and for the bias that the score leaves. A last look at the residuals cautions about
   confounding that neither function caught.

Steps 4 and 5 lean on γ, so they run only if γ is automatic too. `switches` has a switch for
each part, and `models/wide.py` says how a table with very many columns is treated.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.problem import Array, Bounds, Problem
from directdml.arrays.rows import Rows
from directdml.default import capping, fold_covariance, remainder
from directdml.default.balancing import Covariates, Tilt
from directdml.default.outcome import outcome_training, widening_of
from directdml.default.riesz import riesz_candidates
from directdml.default.switches import EVERY_PART, Recipe, current_recipe
from directdml.default.within import within_outcome, within_riesz
from directdml.estimation.learners import LINEAR, Finished, Learners, Training
from directdml.estimation.nuisance import Nuisance
from directdml.inference.components import CAPPED_WEIGHTS, SHARED_FOLDS
from directdml.inference.predictions import Predictions
from directdml.learners.outcome.components import principal_loadings
from directdml.learners.riesz.base import RieszLearner
from directdml.models import constants
from directdml.models.user_estimator import Estimator
from directdml.models.wide import is_wide, require_few_enough_columns
from directdml.risk.limits import Limits

Values = Callable[[Problem], Array]


def repeats(n_rows: int, n_stages: int, n_columns: int = 0) -> int:
    """A small table's estimate moves with the split, so it is the median of three."""
    is_small = n_rows * ((n_stages + 1) // 2) <= constants.REPEAT_BUDGET
    return constants.REPEATS if is_small and not is_wide(n_rows, n_columns) else 1


def _training_sample(rows: Rows) -> Rows:
    require_few_enough_columns(int(rows.sizes.sum()), rows.layout.x.shape[1])
    return rows.sampled(constants.TRAINING_ROWS)


def automatic_riesz(
    rows: Rows, bounds: Bounds, rng: np.random.Generator, recipe: Recipe = EVERY_PART
) -> Training:
    sample = _training_sample(rows)
    if not (involved := sample.gather().involved).all():
        sample = Rows.of(sample.gather().take(involved))
    return Training(sample, riesz_candidates(sample, rng, recipe))


def automatic_outcome(
    rows: Rows, bounds: Bounds, rng: np.random.Generator, recipe: Recipe = EVERY_PART
) -> Training:
    return outcome_training(_training_sample(rows), bounds, rng, recipe)


def learners(
    riesz: RieszLearner | None, riesz_name: str, regressor: Estimator | None, splitting: bool
) -> Learners:
    """Fill in what was left to "auto". Flexible models overfit unless the rows are split."""
    chosen = LINEAR
    if splitting:
        recipe = current_recipe()
        chosen = Learners(
            partial(automatic_riesz, recipe=recipe),
            partial(automatic_outcome, recipe=recipe),
            finish=partial(finish, recipe, regressor is None),
            automatic_within={"riesz": within_riesz, "outcome": within_outcome},
        )
    if riesz is not None:
        chosen = chosen.with_riesz(riesz, riesz_name)
    if regressor is not None:
        chosen = chosen.with_regressor(regressor)
    return chosen


def finish(
    recipe: Recipe, trusts_gamma: bool, rows: Rows, gamma: Nuisance, alpha: Nuisance
) -> Finished:
    """Steps 3 to 5. They are settled on the training sample, and then applied to every row.

    A stage's many outcomes share one α, which is adjusted for their first principal component.
    """
    sample = rows.sampled(constants.TRAINING_ROWS).gather()
    leading = None if sample.y.ndim == 1 else principal_loadings(sample.y[:, sample.observed])[0]
    each, each_simplest = _blended_and_simplest(gamma.values, alpha.values, sample)
    blended, simplest = _as_one(leading, each), _as_one(leading, each_simplest)
    covariates = Covariates.of(blended, recipe)
    if not trusts_gamma:
        tilt = Tilt.fit(blended, covariates, recipe)
        steps = _LastSteps(gamma.values, alpha.values, leading, tilt, tilt)
        return Finished(partial(_predictions, gamma.values, rows.remember(steps)))
    free_tilt = Tilt.fit(blended, covariates, replace(recipe, balance_tolerance=False))
    free = replace(blended, alpha=free_tilt(blended))
    limits = capping.choose_limits(free) if recipe.weight_cap else None
    final_tilt = Tilt.fit(blended, covariates, recipe, limits)
    final = replace(blended, alpha=final_tilt(blended))
    shared_folds = unlearnt = 0.0
    if recipe.fold_covariance:
        shared_folds = fold_covariance.added_share(final, gamma.folds, widening_of(gamma))
    if recipe.remaining_bias:
        unlearnt = remainder.unlearnt_share(free, simplest, gamma, alpha, leading)
    steps = _LastSteps(
        gamma.values,
        alpha.values,
        leading,
        free_tilt,
        final_tilt,
        limits=limits,
        fold_covariance=shared_folds,
        noise=capping.forgone_noise(replace(each, alpha=free.alpha), limits),
        unlearnt=unlearnt,
    )
    scorer = partial(_predictions, gamma.values, rows.remember(steps))
    cautions = remainder.leftover_cautions(_as_one(leading, scorer(sample)))
    cautions += remainder.diffuse_confounding_cautions(final, simplest)
    return Finished(scorer, capping.moved_share(free, limits), tuple(cautions))


def _as_one(leading: Array | None, predictions: Predictions) -> Predictions:
    return predictions if leading is None else predictions.combination(leading)


def _blended_and_simplest(
    gamma: Values, alpha: Values, part: Problem
) -> tuple[Predictions, Predictions]:
    gammas, alphas = gamma(part), alpha(part)
    return Predictions(part, gammas[0], alphas[0]), Predictions(part, gammas[-1], alphas[-1])


@dataclass(frozen=True)
class _LastSteps:
    """Gives α, α with no cap, and then each outcome's bias and its two added noises."""

    gamma: Values
    alpha: Values
    leading: Array | None
    free_tilt: Tilt
    final_tilt: Tilt
    limits: Limits | None = None
    fold_covariance: float = 0.0
    noise: Array | float = 0.0
    unlearnt: float = 0.0

    def __call__(self, part: Problem) -> Array:
        each, simplest = _blended_and_simplest(self.gamma, self.alpha, part)
        blended = _as_one(self.leading, each)
        free = replace(each, alpha=self.free_tilt(blended))
        bias = self.unlearnt * remainder.removed_bias(free, simplest)
        final = replace(each, alpha=self.final_tilt(blended))
        capped = np.multiply.outer(self.noise, capping.excess(free, self.limits))
        shared = np.sqrt(self.fold_covariance) * final.weights * final.residual
        capped = np.broadcast_to(capped, shared.shape)
        return np.vstack([final.alpha, free.alpha, bias, capped, shared])


def _predictions(gamma: Values, last_steps: Values, part: Problem) -> Predictions:
    values, n_outcomes = last_steps(part), len(np.atleast_2d(part.y))
    final, free = np.split(values[: -3 * n_outcomes], 2)
    bias, capped, shared = values[-3 * n_outcomes :].reshape(3, *part.y.shape)
    noises = {CAPPED_WEIGHTS: capped, SHARED_FOLDS: shared}
    added = {name: sd for name, sd in noises.items() if sd.any()}
    return Predictions(part, gamma(part)[0], final, bias, added_noise=added, unlimited_alpha=free)
