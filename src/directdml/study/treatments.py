"""The levels of a discrete treatment."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.compute.parts import Parts
from directdml.errors import DataError, count, listing
from directdml.spelling import Placeholder, call, option
from directdml.tables.chunks import Chunk
from directdml.tables.columns import factorize
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels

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


@dataclass(frozen=True)
class Treatment:
    """Arms are numbered in order of appearance, so relabelling them changes no fit."""

    column: Hashable
    levels: Levels
    shares: Array
    census: str
    role: str = "treatment"

    @staticmethod
    def read(chunks: Parts[Chunk], column: Hashable, role: str = "treatment") -> Treatment:
        tallies = chain.from_iterable(chunks.each(partial(_tally, column)))
        values, weights, rows, firsts = zip(*tallies, strict=True)
        levels = Levels.of(values)
        if len(levels) > MOST_LEVELS:
            doses = (
                f"Use {call('AME', column)} or {call('Shift', column, Placeholder('by'))}, or "
                "code it as two arms."
            )
            raise DataError(
                f"The {role} {column!r} has more than {MOST_LEVELS} distinct values, so it "
                f"looks continuous. {doses if role == 'treatment' else 'Code it as two arms.'}"
            )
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
        return Treatment(column, levels, shares, census, role)

    def codes(self, frame: pd.DataFrame) -> Array:
        codes = self.levels.codes(frame[self.column])
        if (codes < 0).any():
            raise DataError(
                f"The {self.role} {self.column!r} is not one of {listing(self.levels.labels)} "
                f"in {name_rows(frame.index, codes < 0)}."
            )
        return codes

    def yes(self) -> int:
        """The code of the level that means yes, in a column that has no name to name it."""
        code = self.levels.positive() if len(self.levels) == 2 else None
        if code is None:
            raise DataError(
                f"The {self.role} {self.column!r} has the levels {self.census}. Code it as 0 and 1."
            )
        return code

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
                f"Use {call('MultiArm', self.column)} to compare them all, or name two with "
                f"{option('treated')} and {option('control')}. If it is continuous, use "
                f"{call('AME', self.column)}."
            )
        if one is None:
            one = self.levels.positive() if zero is None else 1 - zero
        if one is None:
            raise DataError(
                f"The {self.role} {self.column!r} has the levels {self.census}. Say which label "
                f"is treated with {option('treated')}."
            )
        return one, 1 - one
