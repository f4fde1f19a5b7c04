"""The levels of a discrete treatment."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from itertools import chain, islice

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.compute.parts import Parts
from directdml.errors import DataError, count, listing
from directdml.spelling import Placeholder, call, option
from directdml.study.role_labels import RoleLabels
from directdml.tables.chunks import Chunk
from directdml.tables.columns import factorize
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels
from directdml.tables.text import to_number

MOST_LEVELS = 20


def _tally(column: Hashable, chunk: Chunk) -> list[tuple[Hashable, float, int, Hashable]]:
    """Each label, with its weight, its number of rows and the first of them."""
    if chunk.target:
        return []
    codes, values = factorize(chunk.frame[column])
    first = np.empty(len(values), np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    weights, rows = np.bincount(codes, chunk.weights), np.bincount(codes)
    return list(islice(zip(values, weights, rows, chunk.frame.index[first], strict=True), 1000))


def _are_numbers(levels: Levels) -> bool:
    return all(
        isinstance(value, timedelta) or to_number(key) is not None
        for key, value in zip(levels.keys, levels.values, strict=True)
    )


def _too_many_levels(levels: Levels, column: Hashable, role: str, is_for_mean_effects: bool) -> str:
    if not _are_numbers(levels):
        return (
            f"The {role} {column!r} has more than {MOST_LEVELS} labels, such as "
            f"{listing(levels.labels[:3])}, and that is the limit. Group them into fewer arms, or "
            "keep only the rows of those to compare."
        )
    advice = "Code it as two arms."
    if is_for_mean_effects:
        shift = call("Shift", column, Placeholder("by"))
        advice = f"Use {call('AME', column)} or {shift}, or code it as two arms."
    return (
        f"The {role} {column!r} has more than {MOST_LEVELS} distinct values, so it looks "
        f"continuous. {advice}"
    )


@dataclass(frozen=True)
class Treatment:
    """Arms are numbered in order of appearance, so relabelling them changes no fit."""

    column: Hashable
    levels: Levels
    shares: Array
    census: str
    role: str = "treatment"
    is_for_mean_effects: bool = False

    @staticmethod
    def read(
        chunks: Parts[Chunk],
        column: Hashable,
        role: str = "treatment",
        labels: RoleLabels | None = None,
    ) -> Treatment:
        tallies = chain.from_iterable(chunks.each(partial(_tally, column)))
        values, weights, rows, firsts = zip(*tallies, strict=True)
        levels = Levels.of(values, None if labels is None else labels.missing)
        is_for_mean_effects = role == "treatment" and (labels is None or labels.is_for_mean_effects)
        if len(levels) > MOST_LEVELS:
            raise DataError(_too_many_levels(levels, column, role, is_for_mean_effects))
        if len(levels) < 2:
            raise DataError(
                f"The {role} {column!r} has only one arm, {listing(levels.labels)}, "
                "so there is nothing to compare it with."
            )
        codes = levels.codes_of(values)
        sizes, first = np.bincount(codes, rows).astype(int), np.unique(codes, return_index=True)[1]
        census = ", ".join(
            f"{label!r} ({count(n, 'row')}{f', first in row {firsts[k]}' if n < 4 else ''})"
            for label, n, k in zip(levels.labels, sizes, first, strict=True)
        )
        shares = np.bincount(codes, weights) / sum(weights)
        return Treatment(column, levels, shares, census, role, is_for_mean_effects)

    def codes(self, frame: pd.DataFrame) -> Array:
        codes = self.levels.codes(frame[self.column])
        if (codes < 0).any():
            raise DataError(
                f"The {self.role} {self.column!r} is not one of {listing(self.levels.labels)} "
                f"in {name_rows(frame.index, codes < 0)}."
            )
        return codes

    def yes(self) -> int:
        """The code of the level that means yes, in a column that has no option to name it."""
        code = self.levels.positive() if len(self.levels) == 2 else None
        if code is None:
            raise DataError(
                f"The {self.role} {self.column!r} has the levels {self.census}. Code it as 0 and 1."
            )
        return code

    def _advice_for_several_arms(self) -> str:
        """Another estimand is advised only if it answers the question that was asked."""
        options = f"{option('treated')} and {option('control')}"
        if not self.is_for_mean_effects:
            return f"Name two with {options}, in one call for each comparison."
        advice = f"Use {call('MultiArm', self.column)} to compare them all, or name two with"
        if not _are_numbers(self.levels):
            return f"{advice} {options}."
        return f"{advice} {options}. If it is continuous, use {call('AME', self.column)}."

    def pair(self, treated: Hashable, control: Hashable) -> tuple[int, int]:
        """The codes of the treated and the control arm."""
        named = [
            None if label is None else self.levels.find(label, self.column, name)
            for label, name in ((treated, "treated"), (control, "control"))
        ]
        one, zero = named
        if one is not None and zero is not None:
            if one == zero:
                raise DataError(
                    f"{option('treated')} and {option('control')} both name the level {treated!r}."
                )
            return one, zero
        if len(self.levels) > 2:
            raise DataError(
                f"The {self.role} {self.column!r} has {len(self.levels)} levels: {self.census}. "
                f"{self._advice_for_several_arms()}"
            )
        if one is None:
            one = self.levels.positive() if zero is None else 1 - zero
        if one is None:
            raise DataError(
                f"The {self.role} {self.column!r} has the levels {self.census}. Say which label "
                f"is treated with {option('treated')}."
            )
        return one, 1 - one
