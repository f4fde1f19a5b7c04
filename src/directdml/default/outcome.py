"""The candidates that `regressor="auto"` blends.

One trial fit decides which of the costly candidates the folds fit. On a large or a very wide table
it also settles the ridges' terms and penalties, and one pass over the rows then serves every fold.
A stage's many outcomes share every candidate's features, Gram matrix and factorisation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.problem import Array, Bounds, Predictor, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.splits import holdouts, in_content_order
from directdml.default.propensity_features import propensity_features
from directdml.default.switches import Recipe
from directdml.estimation.blends import least_squares_shares
from directdml.estimation.folds import Folds
from directdml.estimation.learners import Training
from directdml.estimation.nuisance import Models, Nuisance
from directdml.learners.outcome.boosted import boost_residuals
from directdml.learners.outcome.components import main_outcomes
from directdml.learners.outcome.links import exponential, logistic
from directdml.learners.outcome.model import Moments, Regression
from directdml.learners.outcome.ridges import Ridges
from directdml.learners.outcome.smooth import importance, kernel_ridge
from directdml.models import constants
from directdml.models.selection import select
from directdml.models.terms import union
from directdml.models.wide import Composed, is_very_wide, is_wide, promising_columns

PLAIN = ("ridge", "sparse")
COSTLY = ("kernel", "boosting", "exponential")


@dataclass(frozen=True)
class _Widened:
    """A fit to the regressors with their propensity features, kept within the outcome's range."""

    widen: Predictor | None
    bounds: Bounds
    fit: Predictor

    def __call__(self, x: Array) -> Array:
        values = self.fit(x if self.widen is None else self.widen(x))
        return values if self.bounds is None else np.clip(values, *self.bounds)


def widening_of(gamma: Nuisance) -> Predictor | None:
    """What adds the propensity features that this γ was given, if it was given any."""
    fitted = next(iter(gamma.models[0].values())) if gamma.models else None
    if isinstance(fitted, Regression) and isinstance(fitted.predictor, _Widened):
        return fitted.predictor.widen
    return None


@dataclass(frozen=True)
class _Screened:
    """A wide table's most promising columns, and the ridge's fit, which stands for the others."""

    columns: list[int]
    fit: Predictor
    arms: list[int]

    @staticmethod
    def of(seen: Problem, ridges: Ridges, fit: Predictor) -> _Screened:
        u, y = ridges.linear.scaler(seen.x), main_outcomes(seen)[0].y
        promising = promising_columns(u, y, constants.SCREENED_COLUMNS).tolist()
        ranked = dict.fromkeys([*seen.schema.unshrunk, *ridges.selection.columns, *promising])
        return _Screened(list(ranked)[: constants.SCREENED_COLUMNS], fit, seen.active)

    def __call__(self, x: Array) -> Array:
        return np.column_stack([x[:, self.columns], self.fit(x)[..., self.arms].mean(axis=-1).T])


def _side_by_side(left: Predictor, right: Predictor, x: Array) -> Array:
    return np.hstack([left(x), right(x)])


@dataclass(frozen=True)
class Candidates:
    """Those for a bounded outcome stay inside its range. With no `ridges`, each fit searches.

    `widen` adds the propensity features to the regressors. `steps` allows terms that jump.
    """

    names: tuple[str, ...]
    bounds: Bounds
    widen: Predictor | None
    steps: bool
    recipe: Recipe
    wide: bool
    ridges: Ridges | None = None

    def __call__(self, rows: Rows, seed: int) -> Models:
        rows = Rows.of(in_content_order(self.widened(rows.gather())))
        seen = rows.tuning_sample
        ridges = self.ridges or self.searched(seen, seen)
        return self.fit(ridges, ridges.moments(rows, seen), rows, seed)

    def widened(self, everyone: Problem) -> Problem:
        """The rows that have an outcome, with the propensity features, which are never shrunk."""
        everyone = replace(everyone, terms=())
        if not everyone.observed.all():
            everyone = everyone.take(everyone.observed)
        if self.widen is None:
            return everyone
        x = np.vstack([self.widen(block.x) for block in everyone.blocks()])
        added = tuple(range(everyone.x.shape[1], x.shape[1]))
        schema = everyone.schema.extended(tuple(f"(propensity feature {j})" for j in added))
        return replace(everyone, x=x, schema=replace(schema, unshrunk=added))

    def searched(self, training: Problem, layout: Problem) -> Ridges:
        """Ridges with terms that predict the outcomes of `training`, scaled to span `layout`."""
        search = partial(
            select,
            weight=training.weight,
            arm=training.arm,
            steps=self.steps,
            groups=training.groups,
            most_terms=constants.MOST_TERMS if self.recipe.selected_terms else 0,
            screening=self.recipe.screening,
        )
        searched = main_outcomes(training) if self.recipe.shared_search else training.each_outcome()
        selection = union([search(training.x, each.y) for each in searched])
        return Ridges.of(layout, selection, self.recipe.curves)

    def fit(self, ridges: Ridges, moments: Moments, rows: Rows | None, seed: int) -> Models:
        """`rows` are the widened rows of those sums. The two ridges can do without them."""
        fits = {"ridge": ridges.plain(moments), "sparse": ridges.sparse(moments)}
        if rows is not None:
            fits |= self._beyond_ridges(ridges, fits["sparse"], rows, seed)
        return {
            name: Regression(_Widened(self.widen, self.bounds, fits[name])) for name in self.names
        }

    def _beyond_ridges(
        self, ridges: Ridges, sparse: Predictor, rows: Rows, seed: int
    ) -> dict[str, Predictor]:
        kernel_rng, boosting_rng = np.random.default_rng(seed).spawn(2)
        seen, fits = rows.tuning_sample, dict[str, Predictor]()
        columns: Predictor = _Screened.of(seen, ridges, sparse) if self.wide else np.asarray
        screened = replace(seen, x=columns(seen.x))
        if "kernel" in self.names:
            start = importance(seen, sparse, ridges.selection, kernel_rng)
            fits["kernel"] = kernel_ridge(seen, start, kernel_rng)
        if "boosting" in self.names:
            # Trees could not find the selected interactions one cut at a time.
            features = partial(_side_by_side, columns, ridges.selection.interactions())
            fits["boosting"] = boost_residuals(rows.gather(), sparse, features, boosting_rng)
        if "exponential" in self.names:
            fits["exponential"] = Composed(exponential(screened), columns)
        if "logistic" in self.names and self.bounds is not None:
            fits["logistic"] = Composed(logistic(screened, self.bounds), columns)
        return fits


class _AfterTrial(Training):
    fit: Candidates

    def on(self, rows: Rows) -> Training:
        """Other outcomes need terms of their own, and may not suit every candidate."""
        suited = suitable(rows.tuning_sample, self.fit.bounds, self.fit.recipe)
        names = tuple(name for name in self.fit.names if name in suited)
        return Training(rows, replace(self.fit, names=names, ridges=None))

    def jobs(self, folds: Folds, seed: int) -> list[Callable[[], Models]]:
        ridges = self.fit.ridges
        if folds.count == 1 or ridges is None:
            return super().jobs(folds, seed)
        rows = Rows.of(self.fit.widened(self.rows.gather()))
        each = Moments.without_each(rows, folds.label, folds.count, ridges.terms, ridges.scaler)

        def fit_fold(fold: int) -> Models:
            training = None
            if set(self.fit.names) - set(PLAIN):
                training = Rows.of(in_content_order(folds.training(rows, fold).gather()))
            return self.fit.fit(ridges, each[fold], training, seed)

        return [partial(fit_fold, fold) for fold in range(folds.count)]


def suitable(sample: Problem, bounds: Bounds, recipe: Recipe) -> tuple[str, ...]:
    """The candidates that make sense for these rows and this kind of outcome."""
    if not sample.x.shape[1]:
        return ("ridge",)
    y = sample.y[..., sample.observed]
    binary = bounds is not None and np.isin(y, bounds).all()
    positive = y.ndim == 1 and not binary and np.mean(y >= 0) > constants.MOSTLY_POSITIVE
    has_room = constants.ROWS_PER_LOG_SLOPE * sample.x.shape[1] < y.size
    suits = {
        "ridge": recipe.ridge,
        "sparse": True,
        "kernel": recipe.kernel,
        "boosting": recipe.boosting and sample.suits_trees,
        "exponential": recipe.exponential and positive and has_room,
        "logistic": recipe.logistic and binary,
    }
    return tuple(name for name, suited in suits.items() if suited)


def _worth_fitting(models: Models, held: Problem) -> tuple[str, ...]:
    """The cheap candidates, and the costly ones if they improve the blend on held-out rows."""
    errors = np.array([model.at(held)[0] - held.y for model in models.values()])
    errors = (errors * np.sqrt(held.weight)).reshape(len(models), -1)
    cheap = np.array([name not in COSTLY for name in models])
    without = least_squares_shares(errors[cheap] @ errors[cheap].T) @ errors[cheap]
    shares = least_squares_shares(errors @ errors.T)
    gains = (without**2 - (shares @ errors) ** 2).reshape(-1, len(held)).sum(axis=0)
    chance = constants.TRIAL_EVIDENCE * np.sqrt(len(gains)) * gains.std()
    helps = gains.sum() > max(chance, constants.LEAST_GAIN * without @ without)
    kept = cheap | (helps & (shares > constants.LEAST_SHARE))
    return tuple(name for name, keep in zip(models, kept, strict=True) if keep)


def after_trial(candidates: Candidates, rows: Rows, rng: np.random.Generator) -> Candidates:
    """One trial fit decides which of the costly candidates stay.

    If none does, the trial's terms were enough, and a large table's folds reuse them with their
    penalties. A very wide one's always do. Those of a small table search again, since a term there
    may have been chosen for a few rows' noise.
    """
    whole = in_content_order(candidates.widened(rows.gather()))
    masks = holdouts(whole, constants.TRIAL_FOLDS, rng)
    if len(candidates.names) == 1 or not masks:
        return candidates
    training = Rows.of(whole.take(~masks[0]))
    seen = training.tuning_sample
    very_wide = is_very_wide(*rows.tuning_sample.x.shape)
    # With more columns than rows, the components must span the rows of every fold.
    ridges = candidates.searched(seen, whole if very_wide else seen)
    moments = ridges.moments(training, seen)
    ridges = ridges.tuned(moments)
    already_widened = replace(candidates, widen=None)
    models = already_widened.fit(ridges, moments, training, int(rng.integers(2**31)))
    names = _worth_fitting(models, whole.take(masks[0]))
    is_settled = very_wide or not (rows.complete or set(names) & set(COSTLY))
    return replace(candidates, names=names, ridges=ridges if is_settled else None)


def outcome_training(
    rows: Rows, bounds: Bounds, rng: np.random.Generator, recipe: Recipe
) -> Training:
    """What each fold fits to its share of these rows."""
    sample = in_content_order(rows.tuning_sample)
    are_many = len(np.atleast_2d(sample.y)) > constants.MOST_COMPONENTS
    if are_many and not (recipe.shared_search or rows.complete):
        # The trees and the kernel's metric follow one principal component, which says little of
        # many unrelated outcomes. On a large table they would take most of the time.
        recipe = replace(recipe, kernel=False, boosting=False)
    candidates = Candidates(
        names=suitable(sample, bounds, recipe),
        bounds=bounds,
        widen=propensity_features(sample) if recipe.propensity_feature else None,
        steps=not sample.has_tiny_step,
        recipe=recipe,
        wide=is_wide(*sample.x.shape),
    )
    return _AfterTrial(rows, after_trial(candidates, rows, rng) if recipe.trial_fit else candidates)
