"""Read the outcome and the sampling weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.problem import Array
from directdml.errors import DataError, listing
from directdml.tables.columns import NumberReader, Summary, require_finite
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels


@dataclass(frozen=True)
class Outcome:
    """`event` is the label read as 1 when a binary outcome is recoded. `bounds` is its range."""

    reader: NumberReader | None
    levels: Levels | None = None
    event: str | None = None
    bounds: tuple[float, float] | None = None

    @staticmethod
    def fit(column: Any, summary: Summary, event: Any = None) -> Outcome:
        reader = replace(summary, declared=False).reader(column)
        if reader is not None:
            few = summary.as_numbers(reader).few
            if event is None and few != (1, 2):
                return Outcome(reader, bounds=(few[0], few[1]) if len(few) == 2 else None)
        levels = Levels.of(summary.few if summary.counts is None else summary.counts.index)
        if len(levels) != 2:
            raise DataError(
                f"The outcome {column!r} must hold {'numbers or ' if event is None else ''}"
                f"exactly two labels, but it has {listing(levels.labels)}."
            )
        code = levels.positive() if event is None else levels.find(event, column, "event")
        if code is None:
            raise DataError(
                f"The outcome {column!r} has the labels {listing(levels.labels)}. "
                "Say which one counts as 1 with event= (--event)."
            )
        return Outcome(None, levels, levels.labels[code], (0.0, 1.0))

    def __call__(self, series: pd.Series) -> Array:
        if self.levels is not None:
            return (self.levels.codes(series) == self.levels.labels.index(self.event)).astype(float)
        assert self.reader is not None
        values = self.reader(series)
        require_finite(values, series)
        return values.copy()


def read_weights(series: pd.Series) -> Array:
    """Sampling weights, which must all be present, finite and not negative."""
    weights = NumberReader()(series)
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
