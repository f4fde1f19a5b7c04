"""What a difference in differences makes of the columns that the user has not named."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from directdml.arrays.problem import Array
from directdml.errors import Caution, DataWarning, count, listing
from directdml.estimands.panels.timing import Timing
from directdml.spelling import option
from directdml.study.study import Study
from directdml.tables.columns import Summary, factorize

SAME_ORDER = 0.999
"""The rank correlation from which a column is taken for the outcome on another scale."""
SAME_CHANGES = 0.95
"""The same for the correlation of their movements within units, net of each period's mean."""
ENOUGH_TO_TELL = 20
"""With fewer values than this, such a correlation could be chance."""

ONE_VALUE = (
    ", which only marks who is treated or when: the controls all have the same value in any one "
    "period, so they cannot show what it does."
)
OTHER_LABELS = (
    ": each of its labels lies on one side, so no treated unit has a control like it. A unit's own "
    "level cancels in its changes."
)
HOLDS_OUTCOME = (
    ", which moves like the outcome on another scale. Adjusting for it would mistake regression to "
    "the mean for an effect."
)


def with_default_covariates(
    study: Study, frame: pd.DataFrame, is_control: Array, period: Array, unit: Array | None = None
) -> Study:
    """The study with its covariates listed. The arrays describe the rows of `frame`.

    A column is left out if the controls cannot show what it does, or if it holds the outcome.
    """
    if study.listed is not None:
        return study
    roles = [role for role in ("outcome", "earlier outcome") if role in study.columns]
    outcomes = [y for role in roles if (y := _numbers(frame[study.columns[role]])) is not None]
    kept: list[Hashable] = []
    left_out: dict[str, list[Hashable]] = {}
    for column in study.covariates():
        values = _numbers(frame[column])
        reason = _why_controls_cannot_show(frame[column], values is None, is_control, period)
        if (
            not reason
            and values is not None
            and any(_holds(values, y, period, unit) for y in outcomes)
        ):
            reason = HOLDS_OUTCOME
        if reason:
            left_out.setdefault(reason, []).append(column)
        else:
            kept.append(column)
    for reason, columns in left_out.items():
        advice = f"To adjust for such a column, list it in {option('covariates')}."
        study.notices.append(
            DataWarning(
                f"Left out {listing(columns, 12)}{reason} {advice}", code="columns-left-out"
            )
        )
    return replace(study, listed=kept)


def treated_controls_notices(study: Study, frame: pd.DataFrame, timing: Timing) -> list[Caution]:
    """A blank first period often stands for one so early that nobody recorded it.

    The table shows this if one of its columns turns from 0 to 1 at every recorded adoption, and is
    1 in some rows of those that seem never to be treated.
    """
    dated = timing.cohort < len(timing.periods)
    is_treated = (timing.periods.codes >= timing.cohort)[dated]
    if len(is_treated) < ENOUGH_TO_TELL or np.ptp(timing.cohort[dated]) == 0:
        return []
    for column, series in frame.items():
        if column in study.columns.values() or series.dtype.kind not in "biuf":
            continue
        values = series.to_numpy(float, na_value=np.nan)
        if np.array_equal(values[dated], is_treated) and (n := np.sum(values[~dated] == 1)):
            first = timing.firsts.name
            return [
                DataWarning(
                    f"The column {column!r} is 1 exactly where {first!r} says that treatment has "
                    f"begun, and also in {count(int(n), 'row')} that serve as never treated. If "
                    "those were treated at an unknown time, leave them out: they are not controls.",
                    code="treatment-timing-conflict",
                )
            ]
    return []


def _numbers(series: pd.Series) -> Array | None:
    """The column as numbers, unless it holds categories."""
    reader = Summary.of(series).reader(series.name)
    return None if reader is None else reader(series)


def _why_controls_cannot_show(
    series: pd.Series, has_labels: bool, is_control: Array, period: Array
) -> str:
    """A column that is constant throughout is left to the encoder, which has its own notice."""
    codes = factorize(series)[0]
    if np.ptp(codes) == 0 or is_control.all() or not is_control.any():
        return ""
    if pd.Series(codes[is_control]).groupby(period[is_control]).nunique().max() == 1:
        return ONE_VALUE
    if has_labels and not np.isin(codes[~is_control], codes[is_control]).any():
        return OTHER_LABELS
    return ""


def _holds(values: Array, outcome: Array, period: Array, unit: Array | None) -> bool:
    """Whether the column is the outcome on another scale: its logarithm, say, or a rate's count."""
    seen = np.isfinite(values) & np.isfinite(outcome)
    if _correlation(rankdata(values[seen]), rankdata(outcome[seen])) >= SAME_ORDER:
        return True
    if unit is None:
        return False
    with np.errstate(divide="ignore", invalid="ignore"):
        scales = [(each, np.log(each)) for each in (values, outcome)]
    for x in scales[0]:
        for y in scales[1]:
            both = np.isfinite(x) & np.isfinite(y)
            if both.sum() > 0.8 * seen.sum():
                moves = (_movements(each[both], period[both], unit[both]) for each in (x, y))
                if _correlation(*moves) >= SAME_CHANGES:
                    return True
    return False


def _movements(values: Array, period: Array, unit: Array) -> Array:
    """Each unit's changes from one period to the next, less the mean change in that period."""
    order = np.lexsort((period, unit))
    follows = (np.diff(unit[order]) == 0) & (np.diff(period[order]) == 1)
    changes, when = np.diff(values[order])[follows], period[order][1:][follows]
    means = np.bincount(when, changes) / np.maximum(np.bincount(when), 1)
    return np.asarray(changes - means[when])


def _correlation(one: Array, other: Array) -> float:
    """Its absolute value, or zero if there is too little to tell."""
    if len(one) < ENOUGH_TO_TELL or np.ptp(one) == 0 or np.ptp(other) == 0:
        return 0.0
    return float(abs(np.corrcoef(one / np.abs(one).max(), other / np.abs(other).max())[0, 1]))
