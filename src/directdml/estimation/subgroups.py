"""The estimand within subgroups, with pointwise and simultaneous intervals."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from directdml.core.problem import Array
from directdml.errors import Caution, DataError, EstimationWarning, listing
from directdml.estimation.fit import Fit
from directdml.estimation.scores import Scored, combine, covariance
from directdml.tables.columns import is_quantity
from directdml.tables.frames import find_column
from directdml.tables.labels import Levels

MOST_GROUPS = 50
FEW_ROWS = 10


def _groups(fit: Fit, name: Any, bins: Any) -> tuple[Any, Array, list[Any]]:
    study = fit.study
    column = find_column(study.table.head.columns, name, "subgroups")
    if column in (study.question.treatment, study.columns["outcome"]):
        raise DataError(f"Subgroups need a column that is fixed before treatment, not {column!r}.")
    frames = study.chunks.each(lambda chunk: chunk.frame)
    series = pd.concat(
        [f[find_column(f.columns, column, "subgroups", "target sample")] for f in frames]
    )
    if bins is not None or (is_quantity(series) and series.nunique() > 20):
        if not is_quantity(series):
            raise DataError(f"Column {column!r} holds labels, so it cannot be cut into bins.")
        bins = 4 if bins is None else bins
        cut = (
            pd.qcut(series, bins, duplicates="drop") if np.isscalar(bins) else pd.cut(series, bins)
        )
        if (cut.isna() & series.notna()).any():
            raise DataError(f"The bins do not cover every value of {column!r}.")
        series = cut
    values = series.dropna().drop_duplicates()
    ordered = series.dtype.kind != "O" or isinstance(series.dtype, pd.CategoricalDtype)
    values = values.sort_values() if ordered else values.sort_values(key=lambda v: v.astype(str))
    levels = Levels.of(values)
    if len(levels) > MOST_GROUPS:
        raise DataError(f"Column {column!r} has {len(levels)} levels. Merge them into fewer.")
    first = pd.Series(values.to_numpy(object)).groupby(levels.codes(values)).first()
    labels, codes = list(first[first.index >= 0]), levels.codes(series)
    if (codes < 0).any():
        codes, labels = np.where(codes < 0, len(labels), codes), [*labels, "(missing)"]
    return column, codes, labels


def _influences(members: Array, estimates: Array, shares: Array, part: Scored) -> Array:
    return members * (part.score - estimates[:, None] * part.problem.population) / shares[:, None]


def _critical_value(matrix: Array, level: float) -> float:
    """The quantile of the largest |t|. Groups are independent unless clusters span them."""
    errors = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    correlation = matrix / np.outer(errors, errors)
    if np.abs(correlation - np.diag(correlation.diagonal())).max() < 1e-9:
        return float(ndtri((1 + level ** (1 / len(matrix))) / 2))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(len(matrix)), correlation, 50_000)
    return float(np.quantile(np.abs(draws).max(axis=1), level))


def by_group(
    fit: Fit, method: str, name: Any, bins: Any, level: float
) -> tuple[pd.DataFrame, list[Caution]]:
    problem = fit.problem
    column, codes, labels = _groups(fit, name, bins)
    members, cautions = codes == np.arange(len(labels))[:, None], list[Caution]()
    needed = [problem.observed & (problem.arm == a) for a in problem.active]
    fewest = np.min([members @ (1 * rows) for rows in (*needed, problem.population > 0)], axis=0)
    if column not in fit.study.covariates:
        cautions.append(
            EstimationWarning(
                f"{column!r} is not a covariate, so nothing was adjusted within its groups. "
                "Add it to the covariates if it may affect the treatment."
            )
        )
    for few, words in (
        (fewest == 0, "have no rows in some arm or sample, and so no estimate"),
        ((fewest > 0) & (fewest < FEW_ROWS), f"have under {FEW_ROWS} rows in some arm or sample"),
    ):
        if few.any():
            which = listing(label for label, flag in zip(labels, few, strict=True) if flag)
            cautions.append(EstimationWarning(f"The subgroups {which} of {column!r} {words}."))
    usable = members[fewest > 0]
    if not len(usable):
        raise DataError(f"No subgroup of {column!r} has rows in every arm or sample.")
    shares = usable @ (problem.weight * problem.population) / problem.weight.sum()
    estimates, matrices = [], []
    for split in fit.splits("tmle" if method == "tmle" else "one-step"):
        score = split.scorer(problem).score
        estimates.append(usable @ (problem.weight * score) / problem.weight.sum() / shares)
        columns = partial(_influences, usable, estimates[-1], shares)
        matrices.append(covariance(fit.parts.map(split.scorer), columns))
    estimate, error = np.full((2, len(labels)), np.nan)
    variances = np.array([matrix.diagonal() for matrix in matrices]) + fit.remainder
    estimate[fewest > 0], error[fewest > 0] = combine(np.array(estimates), variances)
    z, joint = ndtri((1 + level) / 2), _critical_value(np.mean(matrices, axis=0), level)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * ndtr(-np.abs(estimate / error))
    table = {
        "estimate": estimate,
        "std_error": error,
        "p_value": p_value,
        "conf_low": estimate - z * error,
        "conf_high": estimate + z * error,
        "simultaneous_low": estimate - joint * error,
        "simultaneous_high": estimate + joint * error,
        "n": members @ (1 * (problem.mass > 0)),
    }
    return pd.DataFrame(table, pd.Index(labels, name=column, tupleize_cols=False)), cautions
