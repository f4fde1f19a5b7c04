"""A user's scikit-learn regressor or classifier, fitted to each arm."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.level_columns import LevelColumns
from directdml.arrays.problem import Array, Bounds, Problem
from directdml.arrays.rows import Rows
from directdml.errors import Caution, DataError
from directdml.learners.outcome.model import Regression
from directdml.models.user_estimator import (
    Estimator,
    UserEstimator,
    classifies,
    reads_labels,
    takes_weights,
)


@dataclass(frozen=True, kw_only=True)
class _OnLabels(Regression):
    """A regression that also reads the categories which the rows hold as codes."""

    columns: LevelColumns

    def at(self, problem: Problem) -> Array:
        return super().at(self.columns(problem))


def _predict_arm(model: UserEstimator | float, bounds: Bounds, x: Array) -> Array:
    """A float stands for an arm whose outcome never varies. Classifiers have `bounds`."""
    if isinstance(model, float):
        return np.full(len(x), model)
    if bounds is None:
        return np.asarray(model.estimator.predict(model.inputs(x)), float).reshape(len(x))
    return np.asarray(model.estimator.predict_proba(model.inputs(x)) @ np.array(bounds))


def _predict(models: list[UserEstimator | float], bounds: Bounds, x: Array) -> Array:
    return np.column_stack([_predict_arm(model, bounds, x) for model in models])


def _require_probabilities(estimator: Estimator, bounds: Bounds, y: Array) -> None:
    """A classifier needs a binary outcome, or one that is a probability of such an outcome."""
    name = type(estimator).__name__
    if bounds is None or np.abs(y - np.clip(y, *bounds)).max() > 1e-9 * np.ptp(bounds):
        raise DataError(
            f"{name} is a classifier, but what it must fit is not binary. That is the outcome, its "
            "change in a panel, or a partially linear model's treatment. Use a regressor."
        )
    if not hasattr(estimator, "predict_proba"):
        raise DataError(f"{name} has no predict_proba, so it gives no means.")
    if not (np.isin(y, bounds).all() or takes_weights(estimator)):
        raise DataError(
            f"{name} takes no sample weights, so it cannot be fitted to values that are not "
            "binary, such as the predicted probabilities that some estimands regress. Use a "
            "regressor."
        )


def _fit_classifier(estimator: Estimator, rows: Problem, chance: Array, seed: int) -> UserEstimator:
    """A row whose outcome is a probability p is an event of weight p, and a non-event of 1 − p."""
    shares = np.column_stack([1 - chance, chance])
    owner, event = np.nonzero(shares)
    both = replace(rows.take(owner), weight=rows.weight[owner] * shares[owner, event])
    if len(both) > len(rows) and both.groups is None:
        # An inner cross-validation must keep a row's two copies together.
        both = replace(both, cluster=owner)
    return UserEstimator.fit(estimator, both, event, seed, mean_weight=len(rows) / len(both))


def fit_external(estimator: Estimator, bounds: Bounds, rows: Rows, seed: int) -> Regression:
    problem = rows.gather(type(estimator).__name__)
    columns = LevelColumns(problem.schema)
    if reads_labels(estimator, problem.schema):
        columns = columns.with_codes()
        problem = columns(problem)
    if classifies(estimator):
        _require_probabilities(estimator, bounds, problem.y[problem.observed])
    else:
        bounds = None
    models: list[UserEstimator | float] = [0.0] * len(problem.arms)
    cautions: list[Caution] = []
    for a in problem.active:
        of_arm = problem.take(problem.observed & (problem.arm == a))
        if np.ptp(of_arm.y) == 0:
            models[a] = float(of_arm.y[0])
            continue
        if bounds is None:
            fitted = UserEstimator.fit(estimator, of_arm, of_arm.y, seed)
        else:
            chance = np.clip((of_arm.y - bounds[0]) / np.ptp(bounds), 0, 1)
            fitted = _fit_classifier(estimator, of_arm, chance, seed)
        models[a] = fitted
        cautions += fitted.cautions
    predictor = partial(_predict, models, bounds)
    if columns.tables:
        return _OnLabels(predictor, tuple(cautions), columns=columns)
    return Regression(predictor, tuple(cautions))
