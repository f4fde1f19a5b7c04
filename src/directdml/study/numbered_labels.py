"""Notice whole numbers that behave like labels: their levels matter, and their order does not.

If the outcome is any smooth function of a quantity, neighbouring values have much the same mean.
The levels of a label differ as much from their neighbours as from any others. That is von Neumann's
(1941) ratio of successive differences to the variance, taken here over the levels' means.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.stats import chi2, rankdata

from directdml.arrays.problem import Array, Problem
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import random_rows
from directdml.errors import Caution, DataWarning
from directdml.spelling import option
from directdml.tables.codecs import Quantity
from directdml.tables.encoding import Encoder

FEWEST_LEVELS, FEWEST_ROWS = 10, 3
"""So many levels, of so many rows each, are needed to tell a rough function from a smooth one."""
FALSE_ALARMS = 1e-5
"""The level of the test that neighbours differ by more than their rows' noise."""
TRIMMED = 0.1
"""The largest differences are left out, since a quantity may have a few jumps, such as at zero."""
LEAST_RATIO = 0.3
"""The trimmed ratio is about 0.6 for a label, and near 0 for a smooth function."""
MOST_TREND = 0.1
"""The share of the levels' differences that their order may explain, beyond what chance gives.

A route's distance names the route too, but fares rise with it, and so it is left a quantity.
"""
MOST_COLUMNS = 200
"""With more columns, the regression that this check needs would slow the fit."""
SLOPE_ROWS = 10_000
NUMBERS_LIKE_LABELS = "numbers-like-labels"


def _is_rough(values: Array, residuals: Array, cluster: Array | None) -> bool:
    codes = pd.factorize(values, sort=True)[0]
    counts = np.bincount(codes)
    used = counts >= FEWEST_ROWS
    if cluster is not None:
        # A cluster's own effect would pass for that of a value which only it has.
        pairs = pd.DataFrame({"code": codes, "cluster": cluster}).drop_duplicates()
        used = np.bincount(pairs["code"]) >= FEWEST_ROWS
    if used.sum() < FEWEST_LEVELS or counts[used].sum() < len(values) / 2:
        return False
    means = np.bincount(codes, residuals) / counts
    deviations = residuals - means[codes]
    squares = np.bincount(codes, deviations**2)[used]
    means, counts = means[used], counts[used]
    variances = np.maximum(squares / (counts - 1), squares.sum() / (counts - 1).sum())
    noise, steps = np.maximum(variances / counts, 1e-12), np.diff(means) ** 2
    if cluster is not None:
        pieces = pd.Series(deviations).groupby([codes, cluster]).sum() ** 2
        noise = np.maximum(noise, pieces.groupby(level=0).sum().to_numpy()[used] / counts**2)
    surprises = steps / (noise[1:] + noise[:-1])
    kept = np.argsort(surprises)[: -max(2, int(TRIMMED * len(steps)))]
    is_real = surprises[kept].sum() > chi2.isf(FALSE_ALARMS, len(kept))
    return bool(is_real and steps[kept].mean() / 2 > LEAST_RATIO * means.var())


def _has_trend(values: Array, y: Array) -> bool:
    means = pd.Series(rankdata(y)).groupby(values).agg(["mean", "size"])
    means = means.loc[means["size"] >= FEWEST_ROWS, "mean"].to_numpy()
    if np.ptp(means) == 0:
        return False
    # A correlation of unrelated values has a variance of one over their number.
    return bool(np.corrcoef(np.arange(len(means)), means)[0, 1] ** 2 > MOST_TREND + 6 / len(means))


def _bounded_residuals(x: Array, arm: Array, y: Array, fitted_on: Array) -> Array:
    """What the arms and a line in each column leave, drawn in so that no outlier counts."""
    scaler, n_arms = Scaler.fit(x[fitted_on], np.ones(len(fitted_on))), arm.max() + 1
    design = np.column_stack([arm[fitted_on, None] == np.arange(n_arms), scaler(x[fitted_on])])
    slopes = np.linalg.lstsq(design.T @ design, design.T @ y[fitted_on])[0]
    residuals = y - slopes[arm] - scaler.times(x, slopes[n_arms:, None])[:, 0]
    spread = residuals[fitted_on].std()
    if spread <= 1e-9 * y[fitted_on].std():
        return np.zeros(len(y))
    return np.asarray(np.tanh(residuals / (2 * spread)))


def _whole_numbered(rows: Problem, encoder: Encoder) -> dict[Hashable, tuple[int, Array]]:
    """The covariates that hold many whole numbers: their place in `x`, and the rows with one."""
    columns_of, candidates = rows.schema.columns_of_sources(), {}
    for codec in encoder.codecs[int(rows.schema.dosed) :]:
        if not isinstance(codec, Quantity) or codec.holds_dates:
            continue
        places = columns_of[str(codec.column)]
        present = rows.x[:, places[-1]] == 0 if codec.missing else np.ones(len(rows), bool)
        first = rows.x[present.argmax(), places[0]]
        if first != np.round(first):
            continue
        values = rows.x[present, places[0]]
        if (
            len(values)
            and np.ptp(values) >= FEWEST_LEVELS - 1
            and (values == np.round(values)).all()
        ):
            candidates[codec.column] = places[0], present
    return candidates


def numbered_label_notices(rows: Problem, encoder: Encoder) -> list[Caution]:
    """By the outcome or, in a stage that has none, by the arm."""
    if rows.x.shape[1] > min(MOST_COLUMNS, len(rows) / FEWEST_LEVELS):
        return []
    candidates = _whole_numbered(rows, encoder)
    if not candidates:
        return []
    seen, y, arm, what = rows.observed, rows.y, rows.arm, "outcome"
    if np.ptp(y) == 0:
        seen, y = np.ones(len(rows), bool), 1.0 * (rows.stratum == rows.stratum.min())
        arm, what = np.zeros_like(arm), "mix of the groups"
    if not seen.any() or np.ptp(y[seen]) == 0:
        return []
    # The slopes need only some of the rows. Every row then has its residual.
    fitted_on = np.flatnonzero(seen)[random_rows(int(seen.sum()), SLOPE_ROWS)]
    residuals = _bounded_residuals(rows.x, arm, y, fitted_on)
    for codes in [] if rows.levels is None else rows.levels[seen].T:
        # A category's effects would otherwise pass for those of any trait that its levels have.
        means = np.bincount(codes, residuals[seen]) / np.maximum(np.bincount(codes), 1)
        residuals[seen] -= means[codes]
    notices: list[Caution] = []
    for column, (place, present) in candidates.items():
        used = present & seen
        values = rows.x[used, place]
        cluster = None if rows.cluster is None else rows.cluster[used]
        if _is_rough(values, residuals[used], cluster) and not _has_trend(values, y[used]):
            message = (
                f"The whole numbers in {column!r} behave like labels: the {what} differs from one "
                "to the next, but not by their order. The column was adjusted for as a quantity. "
                f"If it holds codes, give {option('categorical', [column])}."
            )
            notices.append(DataWarning(message, code=NUMBERS_LIKE_LABELS))
    return notices
