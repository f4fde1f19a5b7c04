"""Call scikit-learn objects that a user hands in."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMModel
from sklearn import config_context, preprocessing
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import VotingClassifier, VotingRegressor
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import RANSACRegressor
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    RandomizedSearchCV,
    StratifiedKFold,
)
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from directdml.arrays.problem import Array, Problem, Schema
from directdml.errors import Caution, DataError, EstimationWarning, count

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
_TABLE_LIBRARIES = ("skrub.", "category_encoders.", "feature_engine.")
"""Libraries whose transformers find a table's categories by their names or types."""
_CATEGORY_SETTINGS = ("categorical_features", "cat_features")
"""Where scikit-learn's boosting and CatBoost are told which columns are categories."""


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
        settings = _settings(part)
        if settings.get("random_state", 0) is None:
            part.set_params(random_state=seed)
        if _takes_every_core(part) and not settings.get("n_jobs"):
            part.set_params(n_jobs=1)
        splitter: Estimator = settings.get("cv")
        if getattr(splitter, "random_state", 0) is None and getattr(splitter, "shuffle", True):
            splitter.random_state = seed
    return copy


def _wants_groups(splitter: object) -> bool:
    return hasattr(splitter, "get_metadata_routing") and bool(
        get_routing_for_object(splitter).consumes("split", ["groups"])
    )


def _steps_on_every_row(estimator: Estimator, last_only: bool) -> Iterator[Estimator]:
    """The parts that are fitted to all the rows, and not to a fold or a resample of them."""
    if isinstance(estimator, Pipeline):
        inner = [step for _, step in estimator.steps][-1 if last_only else 0 :]
    elif isinstance(estimator, TransformedTargetRegressor):
        inner = [estimator.regressor]
    elif isinstance(estimator, VotingRegressor | VotingClassifier):
        inner = [member for _, member in estimator.estimators]
    else:
        inner = []
        yield estimator
    for step in inner:
        yield from _steps_on_every_row(step, last_only)


def _settings(estimator: Estimator) -> dict[str, Any]:
    return estimator.get_params(deep=False) if hasattr(estimator, "get_params") else {}


def _keep_clusters_whole(estimator: Estimator, groups: Array, seed: int) -> None:
    """Give a plain inner cross-validation folds that do not split a cluster."""
    for step in _steps_on_every_row(estimator, last_only=True):
        asked = _settings(step).get("cv", "none")
        plain = asked is None or isinstance(asked, int) or type(asked) in (KFold, StratifiedKFold)
        if not plain or _settings(step).get("store_cv_results"):
            continue
        n_splits = min(getattr(asked, "n_splits", asked or 5), len(np.unique(groups)))
        if n_splits > 1:
            splitter = GroupKFold(n_splits, shuffle=True, random_state=seed)
            step.set_params(cv=list(splitter.split(groups, groups=groups)))


def _give_groups(estimator: Estimator, rows: Problem, y: Array | None, seed: int) -> list[Caution]:
    """Run each grouped inner splitter on the clusters. With none, each person is a group."""
    groups = rows.position if rows.cluster is None else rows.cluster
    for step in _steps_on_every_row(estimator, last_only=False):
        if _wants_groups(splitter := _settings(step).get("cv")):
            assert splitter is not None
            try:
                step.set_params(cv=list(splitter.split(groups, y, groups)))
            except ValueError as error:
                raise DataError(
                    f"The splitter {splitter!r} of {type(step).__name__} could not split the "
                    f"{count(len(np.unique(groups)), 'cluster')} of an arm's training rows: "
                    f"{error}"
                ) from error
    cautions: list[Caution] = []
    for step in _components(estimator):
        if _wants_groups(splitter := _settings(step).get("cv")):
            step.set_params(
                cv=KFold(getattr(splitter, "n_splits", 5), shuffle=True, random_state=seed)
            )
            message = (
                f"The {type(splitter).__name__} of {type(step).__name__} lies inside a step that "
                "resamples the rows, so it cannot be given the clusters. It split the rows instead."
            )
            if rows.cluster is not None:
                cautions.append(EstimationWarning(message, code="inner-splitter-ungrouped"))
    return cautions


def _weight_argument(estimator: Estimator) -> str | None:
    """The keyword under which `fit` passes sample weights on to every model that it holds."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{name}__{inner}"
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        # A search may swap the model itself for one that takes no weights.
        swapped = [value for value in _searched_values(estimator) if hasattr(value, "predict")]
        return _weight_argument(estimator.estimator) if all(map(takes_weights, swapped)) else None
    if isinstance(estimator, TransformedTargetRegressor):
        inner = estimator.regressor
        return "sample_weight" if inner is None else _weight_argument(inner)
    if isinstance(getattr(estimator, "estimators", None), list):
        held = [model for _, model in estimator.estimators if model != "drop"]
        held.append(getattr(estimator, "final_estimator", None))
    elif isinstance(estimator, RANSACRegressor | CalibratedClassifierCV):
        held = [estimator.estimator]
    else:
        takes = hasattr(estimator, "fit") and has_fit_parameter(estimator, "sample_weight")
        return "sample_weight" if takes else None
    takes = all(model is None or _weight_argument(model) == "sample_weight" for model in held)
    return "sample_weight" if takes else None


def takes_weights(estimator: Estimator) -> bool:
    return _weight_argument(estimator) is not None


def _selects_by_name(estimator: Estimator) -> bool:
    """Whether some step was written for the user's own table, with its names and types."""
    return any(
        isinstance(step, ColumnTransformer) or type(step).__module__.startswith(_TABLE_LIBRARIES)
        for step in _components(estimator)
    )


def _first_step(estimator: Estimator) -> Estimator:
    """What is handed the columns, inside any search or pipeline."""
    if isinstance(estimator, Pipeline):
        return _first_step(estimator.steps[0][1])
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return _first_step(estimator.estimator)
    return estimator


def _names_its_categories(estimator: Estimator) -> bool:
    settings = _settings(_first_step(estimator))
    listed = [settings.get(name) for name in _CATEGORY_SETTINGS]
    return any(isinstance(n, list | tuple) and n and isinstance(n[0], str) for n in listed)


def _most_native_levels(estimator: Estimator) -> float:
    """How many levels a learner takes in a column of pandas' category type. Most take none."""
    step = _first_step(estimator)
    settings = _settings(step)
    if isinstance(step, LGBMModel) or settings.get("enable_categorical"):
        return np.inf
    by_type = settings.get("categorical_features")
    return settings["max_bins"] if isinstance(by_type, str) and by_type == "from_dtype" else 0


def reads_labels(estimator: Estimator, schema: Schema) -> bool:
    """Whether it handles, by itself, the categories that rows of this schema hold as codes."""
    if _selects_by_name(estimator) or _names_its_categories(estimator):
        return True
    sizes = [len(factor.labels) for factor in schema.factors if factor.covariate]
    return bool(sizes) and max(sizes) <= _most_native_levels(estimator)


def _with_category_types(schema: Schema, x: Array) -> pd.DataFrame:
    """Labels as pandas' categories, and all else as numbers, under names that LightGBM accepts."""
    assert schema.decode is not None
    frame = schema.decode(x).rename(columns=str)
    for source, columns in schema.columns_of_sources().items():
        if source in frame and frame[source].dtype.kind == "f":
            # These are a quantity's further columns, such as the indicator of a missing value.
            frame = frame.assign(**{schema.names[j]: x[:, j] for j in columns[1:]})
    names = pd.Series([re.sub(r'[\[\]{}":,<]', "_", name) for name in frame])
    # LightGBM turns spaces into underscores, and refuses two columns that then share a name.
    is_repeated = names.str.replace(" ", "_").duplicated()
    return frame.set_axis(names.mask(is_repeated, names + "_" + names.index.astype(str)), axis=1)


def _frames_for(estimator: Estimator, schema: Schema) -> Callable[[Array], pd.DataFrame] | None:
    """What turns `x` into the frame that the estimator needs, if an array will not do."""
    if schema.restore is None:
        return None
    if _selects_by_name(estimator):
        return schema.restore
    if _names_its_categories(estimator) or (
        schema.code_columns and reads_labels(estimator, schema)
    ):
        return partial(_with_category_types, schema)
    return None


@dataclass(frozen=True)
class UserEstimator:
    """A fitted copy. One that reads columns by name or by type gets frames, from `to_frame`."""

    estimator: Estimator
    to_frame: Callable[[Array], pd.DataFrame] | None
    cautions: tuple[Caution, ...] = ()

    @staticmethod
    def fit(
        estimator: Estimator, rows: Problem, y: Array | None, seed: int, mean_weight: float = 1.0
    ) -> UserEstimator:
        copy, weight = seeded_clone(estimator, seed), rows.weight
        options, cautions = {}, _give_groups(copy, rows, y, seed)
        if rows.groups is not None:
            _keep_clusters_whole(copy, rows.groups, seed)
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
        fitted = UserEstimator(copy, _frames_for(copy, rows.schema), tuple(cautions))
        # The weights are addressed to one step by name, which metadata routing would refuse.
        with config_context(enable_metadata_routing=False if options else None):
            copy.fit(fitted.inputs(rows.x), y, **options)
        return fitted

    def inputs(self, x: Array) -> Array | pd.DataFrame:
        if self.to_frame is not None:
            return self.to_frame(x)
        return np.array(x) if x.shape[1] else np.zeros((len(x), 1))
