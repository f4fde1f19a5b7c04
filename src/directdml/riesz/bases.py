"""Bases Φ for the linear model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import comb
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from directdml.core.foreign import Foreign, is_smooth
from directdml.core.problem import Array, Problem, Schema
from directdml.core.runtime import require_memory
from directdml.core.scaling import Scaler
from directdml.errors import DataError

_DEGREES = {"polynomial": 2, "quadratic": 2, "cubic": 3}
_NAMED = ("linear", "splines", "spline", *_DEGREES)


@dataclass(frozen=True)
class Basis:
    """A fitted feature map with no intercept. `prescaled` features keep their relative sizes."""

    transform: Callable[[Array], Array]
    names: tuple[str, ...]
    prescaled: bool = False


def basis_is_smooth(basis: Any) -> bool:
    if hasattr(basis, "fit"):
        return is_smooth(basis)
    return (
        isinstance(basis, str)
        and basis != "forest"
        and not {*"<>"} & {*basis}
        and "cut(" not in basis
    )


def require_room(n_features: int, n_rows: int) -> None:
    require_memory(
        5 * n_features * (n_features + n_rows),
        f"A basis of {n_features:,} features",
        "Use basis='linear' or 'splines', KernelRiesz or BoostedRiesz, or fewer covariates.",
    )


def _polynomial(scaler: Scaler, expansion: Any, x: Array) -> Array:
    return expansion.transform(scaler(x))


def _splines(wiggly: Array, expansions: list[Any], x: Array) -> Array:
    curves = [
        e.transform(x[:, [j]]) for j, e in zip(np.flatnonzero(wiggly), expansions, strict=True)
    ]
    return np.hstack([x[:, ~wiggly], *curves])


def _fit_splines(problem: Problem) -> Basis:
    """Cubic B-splines with knots at the quartiles. Columns with few values enter as they are."""
    x, names = problem.x, np.array(problem.schema.names)
    wiggly = np.array([len(np.unique(column)) > 6 for column in x.T])
    expansions, labels = [], list(names[~wiggly])
    for column, name in zip(x.T[wiggly], names[wiggly], strict=True):
        levels = np.linspace(0, 1, 5)
        knots = np.quantile(column, levels, weights=problem.weight, method="inverted_cdf")
        spline = SplineTransformer(
            knots=np.unique(knots)[:, None], extrapolation="linear", include_bias=False
        )
        expansions.append(spline.fit(column[:, None]))
        labels += [f"{name} (spline {k + 1})" for k in range(spline.n_features_out_)]
    return Basis(partial(_splines, wiggly, expansions), tuple(map(str, labels)))


def _from_formula(spec: Any, schema: Schema, x: Array) -> Array:
    assert schema.decode is not None
    return _checked(spec.get_model_matrix(schema.decode(x)), len(x))


def _fit_formula(formula: str, problem: Problem) -> Basis:
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    assert problem.schema.decode is not None
    frame = problem.schema.decode(problem.x)
    try:
        if formula.partition("~")[0].strip() and "~" in formula:
            raise FormulaicError("it must have no left-hand side")
        parsed = Formula(formula.removeprefix("~").strip() if "~" in formula else formula)
        spec = parsed.get_model_matrix(frame, na_action="ignore", output="numpy").model_spec
    except (FormulaicError, SyntaxError) as error:
        raise DataError(
            f"The basis {formula!r} is not 'linear', 'polynomial', 'cubic', 'splines' or 'forest', "
            f"nor a formula of the covariates ({', '.join(map(str, frame.columns[:12]))}): "
            f"{str(error).splitlines()[0]} Put unusual names in `backticks`."
        ) from error
    return Basis(partial(_from_formula, spec, problem.schema), tuple(spec.column_names))


def _checked(features: Any, n: int) -> Array:
    dense = np.asarray(features.toarray() if issparse(features) else features, dtype=float)
    if dense.ndim not in (1, 2) or len(dense) != n:
        raise DataError(f"The basis must give one row for each of {n} rows, not {dense.shape}.")
    if not np.isfinite(dense).all():
        raise DataError("The basis gave a missing or infinite value. Check its logs and divisions.")
    return dense.reshape(n, -1)


def _from_transformer(fitted: Foreign, x: Array) -> Array:
    return _checked(fitted.estimator.transform(fitted.inputs(x)), len(x))


def _from_callable(function: Callable[[Array], Any], x: Array) -> Array:
    return _checked(function(np.array(x)), len(x))


def _require_polynomial_room(degree: Any, problem: Problem) -> None:
    degree = degree if isinstance(degree, int) else max(degree)
    require_room(comb(problem.x.shape[1] + degree, degree), len(problem))


def fit_basis(basis: Any, problem: Problem, seed: int) -> Basis:
    """Fix a basis on the pilot rows."""
    x, names = problem.x, problem.schema.names
    if isinstance(basis, str):
        if basis == "linear" or (basis in _NAMED and not names):
            return Basis(np.asarray, names)
        if basis in _DEGREES:
            _require_polynomial_room(_DEGREES[basis], problem)
            expansion = PolynomialFeatures(_DEGREES[basis], include_bias=False).fit(x[:1])
            transform = partial(_polynomial, Scaler.fit(x, problem.weight), expansion)
            return Basis(transform, tuple(expansion.get_feature_names_out(names)))
        return _fit_splines(problem) if basis in _NAMED else _fit_formula(basis, problem)
    if hasattr(basis, "transform"):
        for step in getattr(basis, "named_steps", {"": basis}).values():
            if isinstance(step, PolynomialFeatures):
                _require_polynomial_room(step.degree, problem)
            elif not type(step).__name__.endswith("Scaler"):
                break
        fitted = Foreign.fit(basis, x, None, problem.weight, problem.schema, seed)
        transform = partial(_from_transformer, fitted)
        width = transform(x[:2]).shape[1]
        if hasattr(fitted.estimator, "get_feature_names_out") and fitted.schema is None and names:
            try:
                return Basis(transform, tuple(fitted.estimator.get_feature_names_out(names)))
            except (AttributeError, ValueError):
                pass  # Some step cannot name its output, so the features are numbered.
    elif callable(basis):
        transform = partial(_from_callable, basis)
        width = transform(x[:2]).shape[1]
    else:
        raise DataError(
            f"A basis is a name, a formula, a transformer or a function, not {basis!r}."
        )
    return Basis(transform, tuple(f"basis feature {j + 1}" for j in range(width)))
