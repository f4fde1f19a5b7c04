"""Row scores, summed into their sampling units and their groups. The rows may be on Dask."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from directdml.arrays.problem import Array
from directdml.inference.row_scores import RowScores
from directdml.inference.units import Units, indicators

Sums = dict[str, Array]
"""Named sums. Their first axis runs over the numbers, and within each over the groups."""
RowValues = Callable[[RowScores], Sums]
"""Gives named values for each row, (rows,) or (numbers, rows)."""


def no_values(scores: RowScores) -> Sums:
    return {}


def _sum_by(index: Array, size: int, values: Array) -> Array:
    """Sums over the last axis, for each of `size` labels: (numbers or 1, size)."""
    if size == 1:
        return np.atleast_2d(values).sum(axis=1, keepdims=True, dtype=float)
    if values.ndim == 1 or len(values) == 1:
        return np.bincount(index, values.ravel(), size)[None]
    return np.asarray(values @ indicators(index, size))


def _add(sums: Sums, name: str, values: Array) -> None:
    sums[name] = sums[name] + values if name in sums else values


def by_side(sums: Sums, name: str) -> Array:
    """The sums named `name` and a side's number, stacked: (sides, numbers, ...)."""
    sides: list[Array] = []
    while f"{name} {len(sides)}" in sums:
        sides.append(sums[f"{name} {len(sides)}"])
    return np.array(sides)


@dataclass(frozen=True)
class Summed:
    """Sums for each unit, (numbers, units), and in total, (numbers,).

    `example` is one of the parts that were summed, for what all the parts have in common.
    """

    by_unit: Sums
    totals: Sums
    example: RowScores


@dataclass(frozen=True)
class ScoredRows:
    """One repeat's row scores. `parts` gives them afresh, part by part, each time it is called."""

    parts: Callable[[], Iterable[RowScores]]
    units: Units
    n_groups: int = 1

    def summed(
        self, by_unit: RowValues, totals: RowValues = no_values, pooled: RowValues = no_values
    ) -> Summed:
        """One pass over the rows. What is `pooled` is totalled over all the groups."""
        unit_sums: Sums = {}
        total_sums: Sums = {}
        example, n_units = None, self.units.count
        for scores in self.parts():
            if not len(scores.rows):
                continue
            example = scores
            group = np.zeros(len(scores.rows), np.intp) if scores.group is None else scores.group
            unit = group * n_units + self.units.locate(scores.rows)
            for name, values in by_unit(scores).items():
                _add(unit_sums, name, _sum_by(unit, self.n_groups * n_units, values))
            for name, values in totals(scores).items():
                _add(total_sums, name, _sum_by(group, self.n_groups, values))
            for name, values in pooled(scores).items():
                _add(total_sums, name, _sum_by(group, 1, values))
        assert example is not None
        n_numbers = len(np.atleast_2d(example.value))
        for name, sums in unit_sums.items():
            for_each_number = np.broadcast_to(sums, (n_numbers, self.n_groups * n_units))
            unit_sums[name] = for_each_number.reshape(-1, n_units)
        for name, sums in total_sums.items():
            total_sums[name] = np.broadcast_to(sums, (n_numbers, self.n_groups)).ravel()
        return Summed(unit_sums, total_sums, example)
