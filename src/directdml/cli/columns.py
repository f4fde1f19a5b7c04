"""Flags that may name several columns. Text that is itself a column's name always means it."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import directdml as dd
from directdml.cli.values import names
from directdml.errors import DataError
from directdml.tables.text import canonical

Columns = Collection[Hashable]


def is_column(text: str, columns: Columns) -> bool:
    return canonical(text) in {canonical(column) for column in columns}


def listed(text: str, columns: Columns) -> list[str]:
    return [text] if is_column(text, columns) else names(text) or [text]


def one_or_several(text: str, columns: Columns) -> str | list[str]:
    several = listed(text, columns)
    return several if len(several) > 1 else several[0]


def groupings(text: str, columns: Columns) -> list[str | tuple[str, ...]]:
    """`state*year,firm` is the combinations of state and year, and the firm."""
    return [
        cell if "*" not in cell or is_column(cell, columns) else _combination(cell)
        for cell in listed(text, columns)
    ]


def fixed_effects(texts: list[str], columns: Columns) -> list[str | tuple[str, ...]]:
    factors = [factor for text in texts for factor in groupings(text, columns)]
    for factor in factors:
        has_operator = isinstance(factor, str) and any(mark in factor for mark in "+#^:")
        if has_operator and not is_column(str(factor), columns):
            raise DataError(
                f"The table has no column {factor!r}. Write --fixed-effects state,year for two "
                "sets of intercepts, or 'state*year' for one set for their combinations."
            )
    return factors


def _combination(cell: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in cell.split("*"))


def strata(text: str, columns: Columns) -> tuple[str, ...]:
    """There is only one set of strata, so `region,urban` and `region*urban` mean the same."""
    combined: list[str] = []
    for grouping in groupings(text, columns):
        combined += [grouping] if isinstance(grouping, str) else grouping
    return tuple(combined)


def outcomes(text: str, columns: Columns) -> object:
    """One outcome or a list of them, in which `clicks/visits` is a ratio."""
    several = [_outcome(cell, columns) for cell in listed(text, columns)]
    return several if len(several) > 1 else several[0]


def _outcome(cell: str, columns: Columns) -> object:
    if "/" not in cell or is_column(cell, columns):
        return cell
    # A column's own name may hold a slash, so every slash is tried.
    splits = [(cell[:k].strip(), cell[k + 1 :].strip()) for k, c in enumerate(cell) if c == "/"]
    matched = [sum(is_column(name, columns) for name in split) for split in splits]
    if max(matched) == 0:
        return cell
    return dd.Ratio(*splits[matched.index(max(matched))])
