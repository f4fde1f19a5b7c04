"""Call scikit-learn objects that a user hands in."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from directdml.core.problem import Array, Schema
from directdml.errors import Caution, EstimationWarning

_SMOOTH = (
    "sklearn.linear_model", "sklearn.kernel_", "sklearn.gaussian_process", "sklearn.svm",
    "sklearn.neural_network", "sklearn.pipeline", "sklearn.compose", "sklearn.decomposition",
    "sklearn.dummy", "sklearn.model_selection", "sklearn.preprocessing._polynomial",
    "sklearn.preprocessing._data", "sklearn.preprocessing._encoders",
)  # fmt: skip


def _components(estimator: Any) -> Iterator[Any]:
    yield estimator
    if hasattr(estimator, "get_params"):
        yield from (v for v in estimator.get_params(deep=True).values() if hasattr(v, "fit"))


def is_smooth(estimator: Any) -> bool:
    """Whether every step is known to be differentiable. Anything unknown counts as a tree."""
    return all(
        type(step).__module__.startswith(_SMOOTH)
        and type(step).__name__ not in ("Binarizer", "QuantileTransformer")
        and getattr(step, "degree", 1) != 0
        for step in _components(estimator)
    )


def seeded_clone(estimator: Any, seed: int) -> Any:
    """A copy whose unset seeds are set, and which stays on one core unless told otherwise."""
    copy = clone(estimator, safe=False)
    if hasattr(copy, "get_params"):
        unset = [name for name, value in copy.get_params(deep=True).items() if value is None]
        values = {name: seed for name in unset if name.split("__")[-1] == "random_state"}
        if type(copy).__module__.startswith(("lightgbm", "xgboost")) and "n_jobs" in unset:
            values["n_jobs"] = 1
        copy.set_params(**values)
    return copy


def _weight_argument(estimator: Any) -> str | None:
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{name}__{inner}"
    if hasattr(estimator, "param_grid") or hasattr(estimator, "param_distributions"):
        return _weight_argument(estimator.estimator)
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


@dataclass(frozen=True)
class Foreign:
    """A fitted copy. One with a ColumnTransformer gets frames under the user's column names."""

    estimator: Any
    schema: Schema | None
    cautions: tuple[Caution, ...] = ()

    @staticmethod
    def fit(
        estimator: Any, x: Array, y: Array | None, weight: Array, schema: Schema, seed: int
    ) -> Foreign:
        copy = seeded_clone(estimator, seed)
        named = any(isinstance(step, ColumnTransformer) for step in _components(copy))
        options, cautions = {}, []
        if y is not None and np.ptp(weight) > 1e-12 * weight.max():
            if argument := _weight_argument(copy):
                options[argument] = weight / weight.mean()
            else:
                cautions.append(
                    EstimationWarning(
                        f"{type(copy).__name__} takes no sample weights, so it was fitted "
                        "without them. Every other step still uses them."
                    )
                )
        fitted = Foreign(copy, schema if named else None, tuple(cautions))
        copy.fit(fitted.inputs(x), y, **options)
        return fitted

    def inputs(self, x: Array) -> Any:
        if self.schema is not None and self.schema.decode is not None:
            return self.schema.decode(x)
        return np.array(x) if x.shape[1] else np.zeros((len(x), 1))
