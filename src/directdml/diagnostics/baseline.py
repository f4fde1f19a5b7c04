"""Table 1: who was studied, in each group, before and after weighting.

Every figure comes from sums over all the rows, in the user's own columns. A value that is missing
is counted on a line of its own, and is never filled in. Standardised differences have the unit of
the balance table, which is the groups' pooled standard deviation before weighting (Austin, 2009).
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.compute.parts import Parts
from directdml.diagnostics.compared_groups import ComparedGroups, Memberships
from directdml.errors import count
from directdml.tables.chunks import Chunk
from directdml.tables.columns import NumberReader, Summary, is_quantity
from directdml.tables.labels import Levels

MOST_LISTED_LEVELS = 20
"""A category with more levels would fill the page, so only its commonest has a line."""
INDEX = ["variable", "level", "kind"]
"""The kind of a line is "size", "number", "date", "duration", "indicator", "level" or "missing"."""


@dataclass(frozen=True)
class _Number:
    """Sums are taken about the `centre`, so that a large mean costs the variance no digits."""

    column: Hashable
    reader: NumberReader
    centre: float
    kind: str

    def lines(self) -> list[tuple[str, str]]:
        return [("", self.kind)]

    def values(self, series: pd.Series) -> tuple[Array, Array]:
        """Where a value is present, and the values of each line: (lines, rows)."""
        numbers = self.reader(series)
        is_present = ~np.isnan(numbers)
        return is_present, np.where(is_present, numbers - self.centre, 0.0)[None]


@dataclass(frozen=True)
class _Category:
    """`listed` has the codes of the levels that get a line. Any others share the last line."""

    column: Hashable
    levels: Levels
    listed: tuple[int, ...]
    centre: float = 0.0

    def lines(self) -> list[tuple[str, str]]:
        labels = [self.levels.labels[code] for code in self.listed]
        if n_others := len(self.levels) - len(self.listed):
            labels.append(count(n_others, "other level"))
        return [(label, "level") for label in labels]

    def values(self, series: pd.Series) -> tuple[Array, Array]:
        codes = self.levels.codes(series)
        indicators = [codes == code for code in self.listed]
        if len(self.listed) < len(self.levels):
            indicators.append((codes >= 0) & ~np.isin(codes, self.listed))
        return codes >= 0, np.array(indicators, float).reshape(len(indicators), len(codes))


Variable = _Number | _Category


def _column(chunk: Chunk, name: Hashable) -> pd.Series | None:
    """A target may lack the column, or spell it otherwise. Only then are all its names searched."""
    return chunk.frame[name] if name in chunk.frame else chunk.column(name)


def _summaries(
    columns: Sequence[Hashable], categories: Collection[Hashable], pair: tuple[Chunk, Memberships]
) -> tuple[Summary, ...]:
    summaries = []
    for column in columns:
        series = _column(pair[0], column)
        if series is None:
            summaries.append(Summary(0, 0))
        else:
            summaries.append(
                Summary.of(series.astype("category") if column in categories else series)
            )
    return tuple(summaries)


def _in_natural_order(values: list[Hashable], dtype: object) -> list[Hashable]:
    """The order of a category's own levels, of numbers, or else of the alphabet."""
    if isinstance(dtype, pd.CategoricalDtype):
        place = {level: k for k, level in enumerate(dtype.categories)}
        return sorted(values, key=lambda value: place.get(value, len(place)))
    if is_quantity(pd.Series(values)):
        return pd.Series(values).sort_values().tolist()
    return sorted(values, key=lambda value: str(value).casefold())


def _variable(column: Hashable, summary: Summary) -> Variable:
    reader = None if summary.holds_padded_codes else summary.reader(column)
    if reader is None:
        assert summary.counts is not None
        levels = Levels.of(_in_natural_order(list(summary.counts.index), summary.dtype))
        if len(levels) <= MOST_LISTED_LEVELS:
            return _Category(column, levels, tuple(range(len(levels))))
        codes = levels.codes_of(summary.counts.index)
        rows = np.bincount(codes[codes >= 0], summary.counts.to_numpy()[codes >= 0])
        return _Category(column, levels, (int(rows.argmax()),))
    numbers = summary.as_numbers(reader)
    if numbers.few == (1, 2) and summary.counts is None:
        # Ones and twos are nearly always the codes of two labels, such as a sex.
        return _Category(column, Levels.of([1, 2]), (0, 1))
    if numbers.few and set(numbers.few) <= {0, 1}:
        return _Number(column, reader, 0.0, "indicator")
    is_date = reader.day_first is not None or getattr(summary.dtype, "kind", "") == "M"
    is_date |= isinstance(summary.dtype, pd.PeriodDtype)
    centre = numbers.total / max(1, numbers.rows - numbers.missing)
    kind = "duration" if getattr(summary.dtype, "kind", "") == "m" else "number"
    return _Number(column, reader, centre, "date" if is_date else kind)


def _sums(variables: Sequence[Variable], pair: tuple[Chunk, Memberships]) -> tuple[Array, ...]:
    """For the sizes and then each variable: (sums, lines, three weightings × groups).

    The weightings are the plain count, and the weights before and after. The sums are of the
    weights, their squares, the values and the squared values. A variable's last line is the
    indicator of a missing value.
    """
    chunk, memberships = pair
    weights = np.vstack([memberships.before > 0, memberships.before, memberships.after]).T
    squares = weights**2
    everyone = np.array([weights.sum(axis=0), squares.sum(axis=0)])
    sums = [everyone]
    for variable in variables:
        of_variable = np.zeros((4, len(variable.lines()) + 1, weights.shape[1]))
        if (series := _column(chunk, variable.column)) is not None:
            is_present, values = variable.values(series)
            of_variable[0, :-1], of_variable[1, :-1] = is_present @ weights, is_present @ squares
            of_variable[2, :-1], of_variable[3, :-1] = values @ weights, values**2 @ weights
            of_variable[:2, -1], of_variable[2:, -1] = everyone, ~is_present @ weights
        sums.append(of_variable)
    return tuple(sums)


def _largest_difference(means: Array, variances: Array) -> float:
    """The first group's mean less the second's. With more groups, the largest of any pair's."""
    differences = []
    for first, second in combinations(np.flatnonzero(np.isfinite(means)), 2):
        gap, unit = means[first] - means[second], np.sqrt(variances[[first, second]].mean())
        if unit > 0 or abs(gap) < 1e-12:
            differences.append(gap / unit if unit > 0 else 0.0)
    if len(means) == 2:
        return float(differences[0]) if differences else np.nan
    return float(max(map(abs, differences), default=np.nan))


def _line(names: Sequence[str], sums: Array, centre: float, kind: str) -> dict[str, float]:
    """The figures of one line, from its sums: (four sums, three weightings × groups)."""
    total, squared_weights, first, second = sums.reshape(4, 3, len(names))
    is_quantity = kind in ("number", "date", "duration")
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = first / total
        variance = second / total - mean**2
        variance = np.where(np.abs(variance) <= 1e-12 * second / total, 0.0, variance)
        # With equal weights this is the usual divisor n − 1. Negative weights may leave no sd.
        sd = np.sqrt(variance / (1 - squared_weights / total**2))
    figures = {}
    for k, weighted, when in ((1, "", "before"), (2, "weighted ", "after")):
        for group, name in enumerate(names):
            if not weighted:
                figures[f"{name} count"] = (total if is_quantity else first)[0, group]
            figures[f"{name} {weighted}mean"] = centre + mean[k, group]
            figures[f"{name} {weighted}sd"] = sd[k, group] if is_quantity else np.nan
        figures[f"smd_{when}"] = _largest_difference(mean[k], variance[1])
    return figures


def _sizes(names: Sequence[str], sums: Array) -> dict[tuple[str, str, str], dict[str, float]]:
    total, squares = sums.reshape(2, 3, len(names))
    effective = total[2] ** 2 / np.maximum(squares[2], 1e-300)
    columns = [f"{name} count" for name in names]
    return {
        ("N", "", "size"): dict(zip(columns, total[0], strict=True)),
        ("Effective N", "", "size"): dict(zip(columns, effective, strict=True)),
    }


def _lines(
    names: Sequence[str], variable: Variable, sums: Array
) -> Iterator[tuple[tuple[str, str, str], dict[str, float]]]:
    for k, (level, kind) in enumerate(variable.lines()):
        yield (str(variable.column), level, kind), _line(names, sums[:, k], variable.centre, kind)
    if sums[2, -1].any():
        yield (str(variable.column), "", "missing"), _line(names, sums[:, -1], 0.0, "missing")


def headings(names: Sequence[str]) -> list[str]:
    """The columns of the table, for groups with these names."""
    before = [f"{name} {figure}" for name in names for figure in ("count", "mean", "sd")]
    after = [f"{name} weighted {figure}" for name in names for figure in ("mean", "sd")]
    return [*before, "smd_before", *after, "smd_after"]


def baseline_figures(
    groups: ComparedGroups, columns: Sequence[Hashable], categories: Collection[Hashable]
) -> pd.DataFrame:
    """One row for each line of Table 1. A level's mean is its share of those with a value."""
    rows: Parts[tuple[Chunk, Memberships]] = groups.rows.kept()
    summaries = rows.total(partial(_summaries, columns, categories))
    variables = [_variable(*each) for each in zip(columns, summaries, strict=True)]
    of_sizes, *of_variables = rows.total(partial(_sums, variables))
    lines = _sizes(groups.names, of_sizes)
    for variable, sums in zip(variables, of_variables, strict=True):
        lines.update(_lines(groups.names, variable, sums))
    index = pd.MultiIndex.from_tuples(list(lines), names=INDEX)
    return pd.DataFrame(list(lines.values()), index, headings(groups.names), dtype=float)
