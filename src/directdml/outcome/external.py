"""A user's scikit-learn regressor or classifier, fitted to each arm."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier

from directdml.core.foreign import Foreign
from directdml.core.problem import Array
from directdml.core.rows import Rows
from directdml.errors import DataError
from directdml.outcome.model import Regression


@dataclass(frozen=True)
class _PerArm:
    """A float stands for an arm whose outcome never varies. Classifiers have `bounds`."""

    models: list[Foreign | float]
    bounds: tuple[float, float] | None

    def _predict(self, model: Foreign | float, x: Array) -> Array:
        if isinstance(model, float):
            return np.full(len(x), model)
        if self.bounds is None:
            return np.asarray(model.estimator.predict(model.inputs(x)), float).reshape(len(x))
        return np.asarray(model.estimator.predict_proba(model.inputs(x)) @ np.array(self.bounds))

    def __call__(self, x: Array) -> Array:
        return np.column_stack([self._predict(model, x) for model in self.models])


def fit_external(
    estimator: Any, bounds: tuple[float, float] | None, rows: Rows, seed: int
) -> Regression:
    classifies = isinstance(estimator, BaseEstimator) and is_classifier(estimator)
    if classifies and bounds is None:
        raise DataError(
            f"{type(estimator).__name__} is a classifier, but the outcome is not binary. "
            "Use a regressor."
        )
    if classifies and not hasattr(estimator, "predict_proba"):
        raise DataError(f"{type(estimator).__name__} has no predict_proba, so it gives no means.")
    problem = rows.gather()
    models: list[Foreign | float] = [0.0] * len(problem.arms)
    for a in problem.active:
        own = problem.take(problem.observed & (problem.arm == a))
        y = (own.y == bounds[1]).astype(int) if classifies and bounds else own.y
        models[a] = float(own.y[0])
        if np.ptp(y) > 0:
            models[a] = Foreign.fit(estimator, own.x, y, own.weight, problem.schema, seed)
    cautions = tuple(c for model in models if isinstance(model, Foreign) for c in model.cautions)
    return Regression(_PerArm(models, bounds if classifies else None), cautions)
