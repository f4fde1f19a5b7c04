"""Notice whole numbers that behave like labels: their levels matter, and their order does not.

If the outcome is any smooth function of a quantity, neighbouring values have much the same mean.
The levels of a label differ as much from their neighbours as from any others. That is von Neumann's
(1941) ratio of successive differences to the variance, taken here over the levels' means.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import chi2, rankdata

from directdml.arrays.problem import Array, Problem
from directdml.arrays.scaling import Scaler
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
NUMBERS_LIKE_LABELS = "numbers-like-labels"


def _is_rough(values: Array, residuals: Array, cluster: Array | None) -> bool:
    codes, counts = np.unique(values, return_inverse=True, return_counts=True)[1:]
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


def _ranked_residuals(rows: Problem, x: Array, y: Array) -> Array:
    """What the arms and a line in each column leave, as ranks, so that no outlier counts."""
    arms = rows.arm[:, None] == np.arange(len(rows.arms))
    design = np.column_stack([arms, Scaler.fit(x, np.ones(len(x)))(x)])
    slopes = np.linalg.lstsq(design.T @ design, design.T @ y)[0]
    residuals = y - design @ slopes
    # Ranks would turn the order within a tie of outcomes into a signal.
    is_discrete = len(np.unique(y)) < FEWEST_LEVELS
    if residuals.std() <= 1e-9 * y.std():
        return np.zeros(len(y))
    return np.asarray(residuals / residuals.std() if is_discrete else rankdata(residuals) / len(y))


def numbered_label_notices(sample: Problem, encoder: Encoder) -> list[Caution]:
    """By the outcome or, in a stage that has none, by the arm."""
    columns_of, suspects = sample.schema.columns_of_sources(), {}
    if sample.x.shape[1] > min(MOST_COLUMNS, len(sample) / FEWEST_LEVELS) or sample.schema.absorbed:
        return []
    for codec in encoder.codecs[int(sample.schema.dosed) :]:
        if isinstance(codec, Quantity) and not codec.holds_dates:
            places = columns_of[str(codec.column)]
            present = sample.x[:, places[-1]] == 0 if codec.missing else np.ones(len(sample), bool)
            start = sample.x[:200, places[0]][present[:200]]
            if (start == np.round(start)).all() and len(np.unique(start)) >= FEWEST_LEVELS / 2:
                suspects[codec.column] = places[0], present
    if not suspects:
        return []
    if np.ptp(sample.y) > 0:
        seen, what = sample.observed, "outcome"
        rows = sample.take(seen)
        y = rows.y
        residuals = _ranked_residuals(rows, rows.x, y)
    elif np.ptp(sample.stratum) > 0:
        seen, what, rows = np.ones(len(sample), bool), "mix of the groups", sample
        y = 1.0 * (rows.stratum == rows.stratum.min())
        residuals = _ranked_residuals(replace(rows, arm=0 * rows.arm), rows.x, y)
    else:
        return []
    notices: list[Caution] = []
    for column, (place, present) in suspects.items():
        used = present[seen]
        cluster = None if rows.cluster is None else rows.cluster[used]
        values = rows.x[used, place]
        if _is_rough(values, residuals[used], cluster) and not _has_trend(values, y[used]):
            message = (
                f"The whole numbers in {column!r} behave like labels: the {what} differs from one "
                "to the next, but not by their order. The column was adjusted for as a quantity. "
                f"If it holds codes, give {option('categorical', [column])}."
            )
            notices.append(DataWarning(message, code=NUMBERS_LIKE_LABELS))
    return notices
