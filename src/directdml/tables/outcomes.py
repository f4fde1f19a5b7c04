"""Read the outcome and the sampling weights."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import DataError, listing
from directdml.spelling import option
from directdml.tables.columns import PLAIN_NUMBERS, NumberReader, Summary, require_finite
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels
from directdml.tables.text import Labelled


@dataclass(frozen=True)
class Outcome:
    """What a stage regresses: a `column`, less an `earlier` one if there is one.

    `event` is the label read as 1 when a binary outcome is recoded, and `bounds` is its range.
    """

    column: Hashable
    reader: NumberReader | None
    levels: Levels | None = None
    event: str | None = None
    bounds: tuple[float, float] | None = None
    earlier: Hashable = None

    @staticmethod
    def fit(
        column: Hashable,
        summary: Summary,
        event: Hashable = None,
        role: str = "outcome",
        missing: frozenset[str] | None = None,
    ) -> Outcome:
        reader = summary.as_quantity().reader(column)
        values = () if summary.counts is None else summary.counts.index
        two_labels = len(values) == 2 and any(isinstance(value, Labelled) for value in values)
        if reader is not None and not two_labels:
            few = summary.as_numbers(reader).few
            if event is None and few != (1, 2):
                return Outcome(column, reader, bounds=(few[0], few[1]) if len(few) == 2 else None)
        levels = Levels.of(summary.few if summary.counts is None else summary.counts.index, missing)
        if len(levels) != 2:
            raise DataError(
                f"The {role} {column!r} must hold {'numbers or ' if event is None else ''}"
                f"exactly two labels, but it has {listing(levels.labels)}."
            )
        code = levels.positive() if event is None else levels.find(event, column, "event")
        if code is None:
            raise DataError(
                f"The {role} {column!r} has the labels {listing(levels.labels)}. "
                + (
                    f"Say which one counts as 1 with {option('event')}."
                    if role == "outcome"
                    else "Code it as 0 and 1."
                )
            )
        return Outcome(column, None, levels, levels.labels[code], (0.0, 1.0))

    def since(self, earlier: Hashable) -> Outcome:
        """The change from an earlier column, which is read in the same way."""
        return replace(self, earlier=earlier, bounds=None)

    def __call__(self, frame: pd.DataFrame) -> tuple[Array, Array | None]:
        """The values, with NaN where one is missing, and the earlier outcome."""
        y = self._numbers(frame[self.column])
        if self.earlier is None:
            return y, None
        baseline = self._numbers(frame[self.earlier])
        return y - baseline, np.nan_to_num(baseline)

    def _numbers(self, series: pd.Series) -> Array:
        if self.levels is not None:
            codes = self.levels.codes(series)
            return np.where(codes < 0, np.nan, codes == self.levels.labels.index(self.event))
        assert self.reader is not None
        values = self.reader(series)
        require_finite(values, series)
        return values.copy()


def read_weights(series: pd.Series) -> Array:
    """Sampling weights, which must all be present, finite and not negative."""
    weights = PLAIN_NUMBERS(series)
    for bad, cause in (
        (np.isnan(weights), "missing"),
        (np.isinf(weights), "infinite"),
        (weights < 0, "negative"),
    ):
        if bad.any():
            raise DataError(
                f"The sampling weight {series.name!r} is {cause} in {name_rows(series.index, bad)}."
            )
    return weights
