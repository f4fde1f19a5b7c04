"""The estimand within subgroups, with pointwise and simultaneous intervals."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.analyses.effect_scores import SeveralArms
from directdml.analyses.features import baseline_column, read_quantity
from directdml.analyses.support import rows_by_arm, support_cautions
from directdml.arrays.problem import Array, Problem
from directdml.arrays.splits import scramble
from directdml.compute.parts import Parts
from directdml.diagnostics.checks import interval_cautions
from directdml.errors import Caution, DataError, EstimationWarning, require_count
from directdml.estimation.fit import Fit
from directdml.inference.scores import Subgroups
from directdml.tables.chunks import Chunk
from directdml.tables.columns import NumberReader, Summary, is_quantity
from directdml.tables.frames import find_column, with_index_levels
from directdml.tables.labels import Levels

BinsOption = int | Sequence[float] | None
MOST_GROUPS = 50
MOST_UNCUT_VALUES = 20
QUARTILES = 4


def _column_with_weights(column: Hashable, chunk: Chunk) -> pd.DataFrame:
    """Each row's "value" and sampling "weight", by its position in the table."""
    frame = with_index_levels([column], chunk.frame)
    series = frame[find_column(frame.columns, column, "subgroups", "target sample")]
    return series.set_axis(chunk.position).to_frame("value").assign(weight=chunk.weights)


def _joined(parts: list[pd.DataFrame]) -> list[pd.DataFrame]:
    return [pd.concat(parts)]


def _summary(part: pd.DataFrame) -> Summary:
    return Summary.of(part["value"])


def _read_as_quantity(reader: NumberReader, column: Hashable, part: pd.DataFrame) -> pd.DataFrame:
    return part.assign(value=read_quantity(reader, part["value"].rename(column)))


def _quantities_if_needed(
    values: Parts[pd.DataFrame], column: Hashable, bins: BinsOption
) -> Parts[pd.DataFrame]:
    """Text that spells dates or numbers is read as such, unless its few values serve as labels."""
    summary = values.total(_summary)
    if summary.counts is None or (bins is None and len(summary.counts) <= MOST_UNCUT_VALUES):
        return values
    reader = summary.reader(column)
    if reader is None:
        return values
    could_be_codes = reader.day_first is None and len(summary.counts) <= MOST_GROUPS
    if could_be_codes and bins is None:
        return values
    return values.map(partial(_read_as_quantity, reader, column))


def _distinct_and_sample(share: float, part: pd.DataFrame) -> tuple[pd.Series, pd.DataFrame]:
    """Some distinct values with the two extremes, and a random `share` of the rows."""
    distinct = part["value"].dropna().drop_duplicates()
    if is_quantity(distinct) and len(distinct) > 1000:
        distinct = distinct.sort_values().iloc[[*range(100), -2, -1]]
    return distinct[:1000], part[scramble(part.index.to_numpy()) < share].dropna()


def _cuttable(series: pd.Series) -> pd.Series:
    """Periods, such as months, are cut by the dates on which they start."""
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    return series.astype(float) if series.dtype.kind == "b" else series


def _just_below(lowest: Any) -> Any:
    """A first edge that is easy to read. A bin holds its upper edge, and not its lower one."""
    if isinstance(lowest, pd.Timestamp | pd.Timedelta):
        return lowest - pd.Timedelta(days=1)
    return min(round(float(lowest) - 0.001, 3), np.nextafter(float(lowest), -np.inf))


def _quantile_edges(sample: pd.DataFrame, distinct: pd.Series, count: int) -> pd.Index:
    """The edges of `count` groups that each hold the same sampling weight, ties permitting."""
    sample, levels = sample.sort_values("value"), np.arange(1, count) / count
    values, weights = _cuttable(sample["value"]), sample["weight"].to_numpy()
    if np.ptp(weights) == 0:
        quantiles = values.quantile(levels)
    else:
        shares = np.round(np.cumsum(weights) / weights.sum(), 9)
        quantiles = values.iloc[np.searchsorted(shares, np.round(levels, 9))]
    distinct = _cuttable(distinct).sort_values()
    lowest, highest = distinct.iloc[[0, -1]]
    inner = [edge for edge in quantiles.unique() if lowest < edge < highest]
    if count > 1 and not inner:
        # A point mass at one end holds every quantile, so it is set against all the other rows.
        low, high = distinct.iloc[:2] if quantiles.iloc[0] == lowest else distinct.iloc[-2:]
        inner = [low + (high - low) / 2]
    return pd.Index([_just_below(lowest), *inner, highest])


@dataclass(frozen=True)
class _Grouping:
    """Gives rows their group numbers. Missing values are a last group of their own."""

    column: Hashable
    edges: object
    levels: Levels

    def cut(self, series: pd.Series) -> pd.Series:
        if self.edges is None:
            return series
        series = _cuttable(series)
        try:
            edges = pd.to_datetime(self.edges) if series.dtype.kind == "M" else self.edges
            cut = pd.cut(series, edges)
        except (TypeError, ValueError) as error:
            raise DataError(f"The bins cannot cut {self.column!r}: {error}") from error
        if (cut.isna() & series.notna()).any():
            raise DataError(f"The bins do not cover every value of {self.column!r}.")
        return cut

    def __call__(self, part: pd.DataFrame) -> tuple[Array, Array]:
        codes = self.levels.codes(self.cut(part["value"]))
        return part.index.to_numpy(), np.where(codes < 0, len(self.levels), codes)


def _grouping(
    values: Parts[pd.DataFrame], column: Hashable, bins: BinsOption, n_rows: int
) -> _Grouping:
    """The quantiles are those of every row, unless the rows cannot be brought to one place."""
    share = (values.most_units or n_rows) / n_rows
    found, samples = zip(*values.each(partial(_distinct_and_sample, share)), strict=True)
    distinct, sample = pd.concat(found).drop_duplicates(), pd.concat(samples)
    grouping = _Grouping(column, None, Levels.of([]))
    if bins is not None or (is_quantity(distinct) and len(distinct) > MOST_UNCUT_VALUES):
        if not is_quantity(distinct):
            raise DataError(f"Column {column!r} holds labels, so it cannot be cut into bins.")
        grouping = replace(grouping, edges=bins)
        if bins is None or np.ndim(bins) == 0:
            count = QUARTILES if bins is None else require_count(bins, "bins")
            if len(distinct) < 2:
                raise DataError(f"Column {column!r} is constant, so it cannot be cut into bins.")
            grouping = replace(grouping, edges=_quantile_edges(sample, distinct, count))
        distinct = grouping.cut(pd.concat([distinct, sample["value"]])).drop_duplicates()
    if distinct.dtype.kind != "O" or isinstance(distinct.dtype, pd.CategoricalDtype):
        levels = Levels.of(distinct.sort_values())
    else:
        levels = Levels.of(distinct.sort_values(key=lambda labels: labels.astype(str)))
    if len(levels) > MOST_GROUPS:
        raise DataError(f"Column {column!r} has {len(levels)} levels. Merge them into fewer.")
    return replace(grouping, levels=levels)


def _census(n_groups: int, pair: tuple[Problem, tuple[Array, Array]]) -> tuple[Array, Array]:
    """Each group's rows: all of them, and as `rows_by_arm` counts them."""
    problem, (position, codes) = pair
    group = codes[np.searchsorted(position, problem.position)]
    return np.bincount(group, minlength=n_groups), rows_by_arm(problem, group, n_groups)


def _each_estimate(
    fit: Fit, column: Hashable, labels: list[Hashable], by_arm: Array
) -> tuple[pd.Index, Array]:
    """The label of each estimate in each group, and the rows of its scarcest arm."""
    functional = fit.stage.functional
    if not isinstance(functional, SeveralArms):
        return pd.Index(labels, name=column, tupleize_cols=False), by_arm.min(axis=0)
    (_, control), *others = functional.arm_codes.items()
    fewest = [np.minimum(by_arm[1 + arm], by_arm[1 + control]) for _, arm in others]
    pairs = [(arm, label) for arm, _ in others for label in labels]
    index = pd.MultiIndex.from_tuples(pairs, names=[functional.treatment, column])
    return index, np.concatenate(fewest)


def by_group(
    fit: Fit, method: str, name: object, bins: BinsOption, level: float
) -> tuple[pd.DataFrame, list[Caution]]:
    """The table of the estimand within each group of a column, and the cautions about it."""
    study, column = fit.study, baseline_column(fit, name, "subgroups")
    values = study.chunks.map(partial(_column_with_weights, column)).regrouped(_joined)
    values = _quantities_if_needed(values, column, bins)
    grouping = _grouping(values, column, bins, study.n_positions)
    labels = [*grouping.levels.values, "(missing)"]
    groups = Subgroups(values.map(grouping).kept(), len(labels))
    first = fit.rows(fit.query.stages[0])
    rows, by_arm = first.parts.zip(groups.codes).total(partial(_census, len(labels)))
    present = np.flatnonzero(rows)
    index, fewest = _each_estimate(fit, column, [labels[k] for k in present], by_arm[:, present])
    if not fewest.any():
        raise DataError(f"No subgroup of {column!r} has rows in every arm or sample.")

    numbers = fit.query.answer(replace(fit.orthogonal_scores(method), groups=groups)).numbers
    numbers = numbers.take(np.flatnonzero(np.resize(rows, len(numbers))))
    numbers = numbers.labelled(range(len(index)), str(column))
    usable = np.flatnonzero(fewest)
    table = numbers.take(usable).summarise().table(level).reindex(range(len(index)))
    table = table.assign(n=numbers.counts).set_axis(index)

    cautions: list[Caution] = []
    if column not in fit.query.stages[0].covariates:
        cautions.append(
            EstimationWarning(
                f"{column!r} is not a covariate, so nothing was adjusted within its groups. "
                "Add it to the covariates if it may affect the treatment.",
                code="not-adjusted-for",
            )
        )
    names = list(index)
    if index.nlevels > 1:
        names = [f"{group} under {arm}" for arm, group in index]
    cautions += interval_cautions(numbers.labelled(names, str(column)).take(usable))
    subject = f"The subgroups {{}} of {column!r}"
    return table, cautions + support_cautions(subject, names, fewest, "and so no estimate")
