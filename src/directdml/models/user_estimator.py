"""Call scikit-learn objects that a user hands in."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMModel
from sklearn import config_context, preprocessing
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RandomizedSearchCV,
    StratifiedKFold,
)
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.validation import has_fit_parameter

from directdml.arrays.problem import Array, Problem, Schema
from directdml.errors import Caution, EstimationWarning

Estimator = Any
"""Anything with scikit-learn's `fit`."""

_SMOOTH_MODULES = (
    "cross_decomposition", "compose", "decomposition", "gaussian_process", "linear_model",
    "neural_network", "svm",
)  # fmt: skip
"""The modules of scikit-learn in which every estimator is differentiable."""
_SMOOTH_OTHERS = (
    DummyClassifier, DummyRegressor, FeatureUnion, Pipeline, KernelRidge, Nystroem, RBFSampler,
    GridSearchCV, RandomizedSearchCV, preprocessing.MaxAbsScaler, preprocessing.MinMaxScaler,
    preprocessing.Normalizer, preprocessing.OneHotEncoder, preprocessing.OrdinalEncoder,
    preprocessing.PolynomialFeatures, preprocessing.PowerTransformer, preprocessing.RobustScaler,
    preprocessing.SplineTransformer, preprocessing.StandardScaler,
)  # fmt: skip


def _searched_values(estimator: Estimator) -> Iterator[object]:
    """Every value that a grid or a random search may put into its estimator."""
    grids = getattr(estimator, "param_grid", None) or getattr(estimator, "param_distributions", [])
    for grid in [grids] if isinstance(grids, Mapping) else grids:
        for values in grid.values():
            if isinstance(values, list | tuple):
                yield from values


def _components(estimator: Estimator) -> Iterator[Estimator]:
    """The estimator, and all that it holds or may choose."""
    held = estimator.get_params(deep=True).values() if hasattr(estimator, "get_params") else []
    for part in (estimator, *(value for value in held if hasattr(value, "fit"))):
        yield part
        for value in _searched_values(part):
            if hasattr(value, "fit"):
                yield from _components(value)


@cache
def _smooth_classes() -> tuple[type, ...]:
    modules = [import_module(f"sklearn.{name}") for name in _SMOOTH_MODULES]
    members = [getattr(module, name) for module in modules for name in module.__all__]
    classes = [member for member in members if isinstance(member, type)]
    return (*_SMOOTH_OTHERS, *(each for each in classes if issubclass(each, BaseEstimator)))


def is_smooth(estimator: Estimator) -> bool:
    """Whether every step is known to be differentiable. Anything unknown counts as a tree."""
    return all(
        isinstance(step, _smooth_classes()) and getattr(step, "degree", 1) != 0
        for step in _components(estimator)
    )


def _takes_every_core(estimator: Estimator) -> bool:
    """LightGBM and XGBoost do unless they are told otherwise. The user may not have XGBoost."""
    xgboost = sys.modules.get("xgboost")
    return isinstance(estimator, LGBMModel if xgboost is None else (LGBMModel, xgboost.XGBModel))


def classifies(estimator: Estimator) -> bool:
    """Some libraries' classifiers are known only by their `predict_proba`."""
    if hasattr(estimator, "predict_proba"):
        return True
    return isinstance(estimator, BaseEstimator) and is_classifier(estimator)


def seeded_clone(estimator: Estimator, seed: int) -> Estimator:
    """A copy whose unset seeds are set, and which stays on one core unless told otherwise."""
    copy = clone(estimator, safe=False)
    for part in _components(copy):
        own = part.get_params(deep=False) if hasattr(part, "get_params") else {}
        if own.get("random_state", 0) is None:
            part.set_params(random_state=seed)
        if _takes_every_core(part) and not own.get("n_jobs"):
            part.set_params(n_jobs=1)
        splitter: Estimator = own.get("cv")
        if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
            splitter.random_state = seed
    return copy


def _keep_clusters_whole(estimator: Estimator, groups: Array, seed: int) -> None:
    """Give a plain inner cross-validation folds that do not split a cluster.

    Only the steps that see every row can take them: the estimator, or a pipeline's last step.
    """
    while isinstance(estimator, Pipeline):
        estimator = estimator.steps[-1][1]
    own = estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}
    asked = own.get("cv", "none")
    plain = asked is None or isinstance(asked, int) or type(asked) in (KFold, StratifiedKFold)
    if not plain or own.get("store_cv_results"):
        return
    n_splits = min(getattr(asked, "n_splits", asked or 5), len(np.unique(groups)))
    if n_splits > 1:
        splitter = GroupKFold(n_splits, shuffle=True, random_state=seed)
        estimator.set_params(cv=list(splitter.split(groups, groups=groups)))


def _weight_argument(estimator: Estimator) -> str | None:
    """The keyword under which `fit` passes sample weights on to the model itself."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{name}__{inner}"
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return _weight_argument(estimator.estimator)
    if isinstance(estimator, TransformedTargetRegressor):
        return (
            "sample_weight"
            if estimator.regressor is None
            else _weight_argument(estimator.regressor)
        )
    members = getattr(estimator, "estimators", None)
    if isinstance(members, list):
        models = [model for _, model in members if model != "drop"]
        takes = all(_weight_argument(model) == "sample_weight" for model in models)
        return "sample_weight" if takes else None
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def takes_weights(estimator: Estimator) -> bool:
    return _weight_argument(estimator) is not None


@dataclass(frozen=True)
class UserEstimator:
    """A fitted copy. One with a ColumnTransformer gets frames under the user's column names."""

    estimator: Estimator
    schema: Schema | None
    cautions: tuple[Caution, ...] = ()

    @staticmethod
    def fit(
        estimator: Estimator, rows: Problem, y: Array | None, seed: int, mean_weight: float = 1.0
    ) -> UserEstimator:
        copy, weight = seeded_clone(estimator, seed), rows.weight
        named = any(isinstance(step, ColumnTransformer) for step in _components(copy))
        if rows.groups is not None:
            _keep_clusters_whole(copy, rows.groups, seed)
        options, cautions = {}, []
        if y is not None and (mean_weight != 1 or np.ptp(weight) > 1e-12 * weight.max()):
            if argument := _weight_argument(copy):
                options[argument] = weight * (mean_weight / weight.mean())
            else:
                cautions.append(
                    EstimationWarning(
                        f"{type(copy).__name__} takes no sample weights, so it was fitted "
                        "without them. Every other step still uses them.",
                        code="weights-not-taken",
                    )
                )
        fitted = UserEstimator(copy, rows.schema if named else None, tuple(cautions))
        # The weights are addressed to one step by name, which metadata routing would refuse.
        with config_context(enable_metadata_routing=False if options else None):
            copy.fit(fitted.inputs(rows.x), y, **options)
        return fitted

    def inputs(self, x: Array) -> Array | pd.DataFrame:
        if self.schema is not None and self.schema.restore is not None:
            return self.schema.restore(x)
        return np.array(x) if x.shape[1] else np.zeros((len(x), 1))
