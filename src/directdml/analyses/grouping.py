"""Cut a column into the groups of rows whose effects are compared."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.analyses.features import baseline_column, read_quantity
from directdml.arrays.problem import Array
from directdml.arrays.splits import scramble
from directdml.compute.parts import Parts
from directdml.errors import DataError, require_count
from directdml.estimation.fit import Fit
from directdml.inference.scores import Subgroups
from directdml.spelling import argument
from directdml.tables.chunks import Chunk
from directdml.tables.columns import NumberReader, Summary, is_quantity
from directdml.tables.frames import find_column, with_index_levels
from directdml.tables.labels import Levels

BinsOption = int | Sequence[float] | None
MOST_GROUPS = 50
MOST_EDGES = 1000
"""Bins that hold no row make no group, so there may be more edges than groups."""
MOST_UNCUT_VALUES = 20
QUARTILES = 4
MISSING = "(missing)"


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


def _reader_if_needed(summary: Summary, column: Hashable, bins: BinsOption) -> NumberReader | None:
    """Text that spells dates or numbers is read as such, unless its few values serve as labels."""
    if summary.counts is None or (bins is None and len(summary.counts) <= MOST_UNCUT_VALUES):
        return None
    reader = summary.reader(column)
    if reader is None:
        return None
    could_be_codes = reader.day_first is None and len(summary.counts) <= MOST_GROUPS
    return None if could_be_codes and bins is None else reader


def _values(fit: Fit, column: Hashable, reader: NumberReader | None) -> Parts[pd.DataFrame]:
    values = fit.study.chunks.map(partial(_column_with_weights, column)).regrouped(_joined)
    return values if reader is None else values.map(partial(_read_as_quantity, reader, column))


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
class Grouping:
    """Gives rows their group numbers. Missing values are a last group of their own."""

    column: Hashable
    reader: NumberReader | None
    edges: object
    levels: Levels
    has_missing: bool

    @property
    def labels(self) -> list[Hashable]:
        return [*self.levels.values, MISSING] if self.has_missing else list(self.levels.values)

    def of(self, fit: Fit) -> Subgroups:
        return Subgroups(_values(fit, self.column, self.reader).map(self).kept(), len(self.labels))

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
            outside = series[cut.isna() & series.notna()].iloc[0]
            raise DataError(
                f"The bins do not cover every value of {self.column!r}, such as {outside}."
            )
        return cut

    def __call__(self, part: pd.DataFrame) -> tuple[Array, Array]:
        codes = self.levels.codes(self.cut(part["value"]))
        return part.index.to_numpy(), np.where(codes < 0, len(self.levels), codes)


def _with_lowest_edge_closed(bins: Any, distinct: pd.Series) -> object:
    """A bin lacks its lower edge. But whoever starts the edges at the least value means it too."""
    if np.ndim(bins) != 1 or not len(bins):
        return bins
    values = _cuttable(distinct)
    try:
        edges = list(pd.to_datetime(bins) if values.dtype.kind == "M" else bins)
    except (TypeError, ValueError):
        return bins  # `Grouping.cut` says what is wrong with them.
    return [_just_below(edges[0]), *edges[1:]] if edges[0] == values.min() else bins


def _bin_count(bins: object) -> int:
    count = QUARTILES if bins is None else require_count(bins, "bins")
    if count > MOST_GROUPS:
        raise DataError(f"{argument('bins')} may be at most {MOST_GROUPS}, not {count:,}.")
    return count


def read_grouping(fits: Sequence[Fit], name: object, bins: BinsOption) -> Grouping:
    """The groups of a column. Imputed tables share them, so that their estimates can be pooled.

    The quantiles are those of every row, unless the rows cannot be brought to one place.
    """
    if isinstance(bins, Sized) and len(bins) > MOST_EDGES:
        raise DataError(f"{argument('bins')} has {len(bins):,} edges. Give at most {MOST_EDGES:,}.")
    column, n_rows = baseline_column(fits[0], name, "subgroups"), fits[0].study.n_positions
    summary = _values(fits[0], column, None).total(_summary)
    # Numbers that the fit read as names, such as those of sites, are cut only if the user asks.
    are_names = bins is None and (
        column in fits[0].study.label_columns or summary.holds_padded_codes
    )
    reader = None if are_names else _reader_if_needed(summary, column, bins)
    tables = [_values(fit, column, reader) for fit in fits]
    survey = partial(_distinct_and_sample, (tables[0].most_units or n_rows) / n_rows)
    some_values, samples = zip(*(each for t in tables for each in t.each(survey)), strict=True)
    distinct, sample = pd.concat(some_values).drop_duplicates(), pd.concat(samples)
    grouping = Grouping(column, reader, None, Levels.of([]), has_missing=True)
    has_many_values = is_quantity(distinct) and len(distinct) > MOST_UNCUT_VALUES
    if bins is not None or (has_many_values and not are_names):
        if not is_quantity(distinct):
            raise DataError(f"Column {column!r} holds labels, so it cannot be cut into bins.")
        grouping = replace(grouping, edges=_with_lowest_edge_closed(bins, distinct))
        if bins is None or np.ndim(bins) == 0:
            count = _bin_count(bins)
            if len(distinct) < 2:
                raise DataError(f"Column {column!r} is constant, so it cannot be cut into bins.")
            grouping = replace(grouping, edges=_quantile_edges(sample, distinct, count))
        distinct = grouping.cut(pd.concat([distinct, sample["value"]])).drop_duplicates()
    if distinct.dtype.kind != "O" or isinstance(distinct.dtype, pd.CategoricalDtype):
        levels = Levels.of(distinct.sort_values())
    else:
        levels = Levels.of(distinct.sort_values(key=lambda labels: labels.astype(str)))
    if len(levels) > MOST_GROUPS:
        raise DataError(
            f"Column {column!r} has more than {MOST_GROUPS} levels, which is the limit for "
            "subgroups. Merge them into fewer."
        )
    grouping = replace(grouping, levels=levels)
    n_missing = sum(table.map(grouping).total(partial(_count, len(levels))) for table in tables)
    return replace(grouping, has_missing=n_missing > 0)


def read_groupings(
    fits: Sequence[Fit], names: Sequence[object], bins: BinsOption | Mapping[Any, BinsOption]
) -> list[Grouping]:
    """Of several columns, plain `bins` are for those that would be cut in any case."""
    columns = list(dict.fromkeys(baseline_column(fits[0], name, "subgroups") for name in names))
    if not columns:
        raise DataError("There is no column to make subgroups of. Name some.")
    if isinstance(bins, Mapping):
        named = {find_column(columns, name, "bins", "list"): bins[name] for name in bins}
        return [read_grouping(fits, column, named.get(column)) for column in columns]
    if bins is None or len(columns) == 1:
        return [read_grouping(fits, column, bins) for column in columns]
    usual = [read_grouping(fits, column, None) for column in columns]
    if all(grouping.edges is None for grouping in usual):
        return [read_grouping(fits, column, bins) for column in columns]
    return [
        each if each.edges is None else read_grouping(fits, each.column, bins) for each in usual
    ]


def _count(group: int, part: tuple[Array, Array]) -> int:
    return int(np.count_nonzero(part[1] == group))
