"""Held-out γ and α under fixed effects, whose intercepts are never learnt on other folds.

The folds learn only the part of γ that depends on the covariates. Each level's intercept is then
the mean of what that part leaves, so the residual is M(Y − γ). An intercept that was shrunk, or
taken from other rows, would leave part of the level in both residuals, and so bias their product.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from directdml.arrays.absorption import absorption_of, nests_in
from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import remembered
from directdml.estimation.blends import OutcomeBlend, least_squares_shares
from directdml.estimation.folds import Folds
from directdml.estimation.nuisance import (
    Model,
    Models,
    Nuisance,
    fold_values,
    held_out_values,
    require_finite,
)
from directdml.inference.predictions import Predictions, Scorer
from directdml.learners.outcome.components import principal_loadings
from directdml.learners.outcome.model import Regression
from directdml.learners.within.design import AbsorbedDesign
from directdml.learners.within.level_summaries import with_level_summaries
from directdml.learners.within.outcome import linear_design
from directdml.learners.within.riesz import balanced_parts

FEW_SLOPES = 0.05
"""Slopes that use this share of the rows that the intercepts leave shrink residuals by 2.5%."""
FEW_LEVELS = 0.02
"""Up to this many levels a row, their intercepts change a standard error by about 1%."""
FEW_ROWS = 20_000
"""In a larger table the folds' slopes are so precise that fitting them again only costs time."""


@dataclass(frozen=True)
class AbsorbedPredictions(Predictions):
    """Predictions whose γ includes each row's intercepts.

    `arm_parts` has the α of each active arm's terms, as (arms, points, rows), where α was learnt
    within the levels. `is_least_squares` marks a linear γ that was fitted to every row.
    """

    arm_parts: Array | None = None
    is_least_squares: bool = False

    def one_arm(self, arm: int) -> Predictions:
        """An arm's mean rests on the intercepts, so it has weight on every arm's rows."""
        of_arm = super().one_arm(arm)
        if self.arm_parts is None:
            return of_arm
        part = self.arm_parts[self.problem.active.index(arm)]
        return replace(of_arm, alpha=self.problem.arms[arm].sign * part)

    @cached_property
    def design(self) -> Array | None:
        """The absorbed regressors of least squares, for its leverage. It needs every row."""
        if not self.is_least_squares:
            return None
        return linear_design(with_level_summaries(self.problem)).values


@dataclass(frozen=True)
class _FittedToAll:
    """The part of γ that is never held out: the intercepts, and perhaps a few linear `slopes`."""

    whole: Problem
    slopes: AbsorbedDesign | None

    @staticmethod
    def of(whole: Problem, folds: Folds) -> _FittedToAll:
        """A partially linear model has slopes here, since no weights balance its covariates.

        A unit with outlying covariates multiplies the other folds' error in the slopes, in both of
        its residuals at once. On North Carolina's counties that halved the estimate in some splits.
        """
        is_plain = len(whole.arms) == 1 and not whole.schema.dosed
        if folds.count == 1 or not is_plain or not whole.x.shape[1] or len(whole) > FEW_ROWS:
            return _FittedToAll(whole, None)
        slopes = linear_design(whole)
        are_few = len(slopes.design) <= FEW_SLOPES * slopes.rows_left
        return _FittedToAll(whole, slopes if are_few else None)

    def __call__(self, fitted: Array) -> Array:
        """Its fit to what some other fits leave of the outcome. The rows are on the last axis."""
        errors = (self.whole.y - fitted).reshape(-1, len(self.whole))
        explained = absorption_of(self.whole).intercepts(errors.T).T
        if self.slopes is not None:
            explained += self.slopes.solve(self.slopes.products(errors)) @ self.slopes.values.T
        return explained.reshape(fitted.shape)

    def for_each_fold(self, folds: Folds, models: Sequence[Models], held_out: Array) -> Array:
        """What each row's own fold needs added to its `held_out` values."""
        whole, labels = self.whole, folds.label(self.whole)
        factors = absorption_of(whole).codes
        if folds.count == 1 or (self.slopes is None and all(nests_in(f, labels) for f in factors)):
            return self(held_out)
        # A fold's fit is arbitrary in whatever the levels absorb, such as a trend beside period
        # effects. So a level that lies in several folds needs an intercept for each fold's fit.
        added, observed_points = np.empty(held_out.shape), replace(whole, terms=())
        for fold, candidates in enumerate(models):
            everywhere = self(fold_values(candidates, observed_points)[:, 0])
            added[..., labels == fold] = everywhere[..., labels == fold]
        return added


def _in_a_typical_level(model: Model, width: int, x: Array) -> Array:
    """The levels' summaries are standardised, so zero is their mean."""
    return model(np.pad(x, ((0, 0), (0, width - x.shape[1]))))


def absorbed_regression(whole: Problem, folds: Folds, models: Sequence[Models]) -> Nuisance:
    """γ from each fold's candidates. `whole` has every row, with the levels' summaries."""
    names, values = list(models[0]), held_out_values(folds, models, whole)
    require_finite("outcome", names, whole, values)
    fitted_to_all = _FittedToAll.of(whole, folds)
    values += fitted_to_all.for_each_fold(folds, models, values[:, 0])[:, None]
    gamma, blend, table = values[0], None, None
    if len(names) > 1:
        # The arms share one blend. With their own, the intercepts would not cancel in a contrast.
        weight = absorption_of(whole).weight
        errors = ((values[:, 0] - whole.y) * np.sqrt(weight)).reshape(len(names), -1)
        shares = least_squares_shares(errors @ errors.T)
        losses = np.mean(errors**2, axis=1) / weight.mean()
        gamma = np.tensordot(shares, values, 1)
        blend = OutcomeBlend(np.tile(shares, (len(whole.arms), 1)))
        table = pd.DataFrame({"loss": losses, "share": shares}, names)
    if folds.count > 1:
        gamma = gamma + fitted_to_all(gamma[0])
    of_covariates: list[Models] = [
        {
            name: Regression(partial(_in_a_typical_level, model, whole.x.shape[1]))
            for name, model in candidates.items()
        }
        for candidates in models
    ]
    cautions = tuple(c for each in models for model in each.values() for c in model.cautions)
    return Nuisance(remembered(whole, gamma[None]), folds, of_covariates, blend, table, cautions)


def _representer(whole: Problem, parts: Array) -> Nuisance:
    return Nuisance(remembered(whole, np.concatenate([parts.sum(axis=0)[None], parts])))


def absorbed_representer(whole: Problem, models: Models) -> Nuisance:
    """Its values are α, and then each arm's part of it."""
    (model,) = models.values()
    return _representer(whole, balanced_parts(whole, model.at(whole)))


def known_within_levels(whole: Problem, alpha: Nuisance) -> Nuisance:
    """A design's α, made to sum to zero within small levels, as the estimate's true weights do.

    The residuals have lost their levels' means, so only Mα acts on them, and the rest of the
    estimate is γ's own. Left as it was, α gave intervals that covered 70% in levels of about two
    rows. Blocks that were filled exactly keep their α.
    """
    absorb = absorption_of(whole)
    if absorb.rank <= FEW_LEVELS * np.count_nonzero(absorb.weight):
        return alpha
    parts = [alpha(whole) * (whole.point_arms == arm) for arm in whole.active]
    return _representer(whole, balanced_parts(whole, np.stack(parts, axis=1)))


def balancing_gamma(whole: Problem, gamma: Nuisance, alpha: Nuisance) -> Nuisance:
    """α, moved to balance the held-out γ too. Shrinking γ as a whole then causes no bias."""
    fitted = gamma(whole)
    if whole.y.ndim > 1:
        fitted = principal_loadings(whole.y[:, whole.observed]) @ fitted
    functions = fitted.reshape(len(fitted), -1, len(whole))
    start = np.swapaxes(alpha.values(whole)[1:], 0, 1)
    return _representer(whole, balanced_parts(with_level_summaries(whole), start, functions))


def _predictions(
    gamma: Nuisance, alpha: Callable[[Problem], Array], is_least_squares: bool, part: Problem
) -> Predictions:
    values = alpha(part)
    return AbsorbedPredictions(
        part,
        gamma(part),
        values[0],
        arm_parts=values[1:] if len(values) > 1 else None,
        is_least_squares=is_least_squares,
    )


def absorbed_scorer(gamma: Nuisance, alpha: Nuisance, is_least_squares: bool) -> Scorer:
    return partial(_predictions, gamma, alpha.values, is_least_squares)
