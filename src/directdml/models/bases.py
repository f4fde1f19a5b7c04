"""Bases Φ for the linear model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import comb
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse
from sklearn.base import OneToOneFeatureMixin
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from directdml.arrays.problem import Array, Problem, Schema
from directdml.arrays.scaling import Scaler
from directdml.compute.memory import require_memory
from directdml.errors import DataError
from directdml.models import formulas
from directdml.models.user_estimator import UserEstimator, is_smooth, reads_labels
from directdml.spelling import call, option

if TYPE_CHECKING:
    from formulaic import ModelSpec

BasisOption = Any
"""A name, a formula, a scikit-learn transformer or a function."""

_DEGREES = {"polynomial": 2, "quadratic": 2, "cubic": 3}
_NAMED = ("linear", "splines", "spline", *_DEGREES)


@dataclass(frozen=True)
class Basis:
    """A fitted feature map with no intercept. `prescaled` features keep their relative sizes."""

    transform: Callable[[Array], Array]
    names: tuple[str, ...]
    prescaled: bool = False


def basis_is_named(basis: BasisOption) -> bool:
    return isinstance(basis, str) and basis in (*_NAMED, "forest")


def basis_is_smooth(basis: BasisOption) -> bool:
    if hasattr(basis, "fit"):
        return is_smooth(basis)
    if not isinstance(basis, str) or basis == "forest":
        return False
    return not any(step in basis for step in ("<", ">", "cut("))


def require_room(n_features: int, n_rows: int) -> None:
    require_memory(
        5 * n_features * (n_features + n_rows),
        f"A basis of {n_features:,} features",
        f"Use {option('basis', 'linear')} or 'splines', {call('KernelRiesz')} or "
        f"{call('BoostedRiesz')}, or fewer covariates.",
    )


def _polynomial(scaler: Scaler, expansion: PolynomialFeatures, x: Array) -> Array:
    return np.asarray(expansion.transform(scaler(x)))


def _splines(wiggly: Array, expansions: list[SplineTransformer], x: Array) -> Array:
    curves = [
        np.asarray(spline.transform(x[:, [j]]))
        for j, spline in zip(np.flatnonzero(wiggly), expansions, strict=True)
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


def _and_dose_products(transform: Callable[[Array], Array], scaler: Scaler, x: Array) -> Array:
    u = scaler(x)
    return np.hstack([transform(x), u[:, :1] * u])


def _with_dose_products(additive: Basis, problem: Problem) -> Basis:
    """Permuting the doses changes no column's own law, so only products can tell the two apart."""
    if not any(term.permuted for term in problem.terms):
        return additive
    names, scaler = problem.schema.names, Scaler.fit(problem.x, problem.weight)
    products = tuple(f"{names[0]} × {name}" for name in names)
    transform = partial(_and_dose_products, additive.transform, scaler)
    return Basis(transform, additive.names + products)


def _from_formula(spec: ModelSpec, schema: Schema, x: Array) -> Array:
    assert schema.decode is not None
    return _checked(formulas.evaluate(spec, schema.decode(x)), len(x))


def _fit_formula(formula: str, problem: Problem) -> Basis:
    assert problem.schema.decode is not None
    what = (
        f"The basis {formula!r} is not 'linear', 'polynomial', 'cubic', 'splines' or 'forest', nor"
    )
    spec = formulas.fit(formula, problem.schema.decode(problem.x), what)
    return Basis(partial(_from_formula, spec, problem.schema), tuple(spec.column_names))


def _checked(features: ArrayLike, n: int) -> Array:
    dense = np.asarray(
        csr_array(features).toarray() if issparse(features) else features, dtype=float
    )
    if dense.ndim not in (1, 2) or len(dense) != n:
        raise DataError(f"The basis must give one row for each of {n} rows, not {dense.shape}.")
    if not np.isfinite(dense).all():
        raise DataError("The basis gave a missing or infinite value. Check its logs and divisions.")
    return dense.reshape(n, -1)


def _from_transformer(fitted: UserEstimator, x: Array) -> Array:
    return _checked(fitted.estimator.transform(fitted.inputs(x)), len(x))


def _from_callable(function: Callable[[Array], ArrayLike], x: Array) -> Array:
    return _checked(function(np.array(x)), len(x))


def _after(
    expand: Callable[[Array], Array], transform: Callable[[Array], Array], x: Array
) -> Array:
    return transform(expand(x))


def _on_indicators(basis: BasisOption, problem: Problem, seed: int) -> Basis:
    """A basis that finds its columns by position needs every category's indicators in place."""
    expand = problem.schema.expand
    assert expand is not None
    dense = replace(problem, x=expand(problem.x), terms=(), schema=Schema((), ()))
    fitted = fit_basis(basis, dense, seed)
    return replace(fitted, transform=partial(_after, expand, fitted.transform))


def _require_polynomial_room(degree: int | tuple[int, int], problem: Problem) -> None:
    degree = degree if isinstance(degree, int) else max(degree)
    require_room(comb(problem.x.shape[1] + degree, degree), len(problem))


def fit_basis(basis: BasisOption, problem: Problem, seed: int) -> Basis:
    """Fix a basis on the tuning sample."""
    x, names = problem.x, problem.schema.names
    if isinstance(basis, str):
        if basis == "linear" or (basis in _NAMED and not names):
            return _with_dose_products(Basis(np.asarray, names), problem)
        if basis in _DEGREES:
            _require_polynomial_room(_DEGREES[basis], problem)
            expansion = PolynomialFeatures(_DEGREES[basis], include_bias=False).fit(x[:1])
            transform = partial(_polynomial, Scaler.fit(x, problem.weight), expansion)
            return Basis(transform, tuple(expansion.get_feature_names_out(names)))
        if basis in _NAMED:
            return _with_dose_products(_fit_splines(problem), problem)
        return _fit_formula(basis, problem)
    if problem.schema.expand is not None and not reads_labels(basis, problem.schema):
        return _on_indicators(basis, problem, seed)
    if hasattr(basis, "transform"):
        for step in getattr(basis, "named_steps", {"": basis}).values():
            if isinstance(step, PolynomialFeatures):
                _require_polynomial_room(step.degree, problem)
            elif not isinstance(step, OneToOneFeatureMixin):
                break
        fitted = UserEstimator.fit(basis, problem, None, seed)
        transform = partial(_from_transformer, fitted)
        width = transform(x[:2]).shape[1]
        if hasattr(fitted.estimator, "get_feature_names_out") and fitted.to_frame is None and names:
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
