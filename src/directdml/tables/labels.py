"""Columns of labels: treatments, binary outcomes, categories and folds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.problem import Array
from directdml.errors import DataError, listing
from directdml.tables.columns import factorize
from directdml.tables.text import label_key, show

_YES = {"1", "true", "t", "yes", "y", "treated", "treatment", "treat", "exposed"}
_NO = {"0", "false", "f", "no", "n", "control", "untreated", "unexposed", "placebo"}
_ALIASES = {"true": "1", "false": "0", "1": "true", "0": "false"}


@dataclass(frozen=True)
class Levels:
    """The distinct labels of a column, in order of appearance."""

    keys: tuple[str, ...]
    labels: tuple[str, ...]

    @staticmethod
    def of(values: Iterable[Any]) -> Levels:
        found: dict[str, str] = {}
        for value in values:
            if (key := label_key(value)) is not None:
                found.setdefault(key, show(value))
        return Levels(tuple(found), tuple(found.values()))

    def __len__(self) -> int:
        return len(self.keys)

    def sorted(self) -> Levels:
        order = sorted(range(len(self)), key=self.keys.__getitem__)
        return Levels(tuple(self.keys[i] for i in order), tuple(self.labels[i] for i in order))

    def codes(self, series: pd.Series) -> Array:
        """Each row's level: -1 where it is missing, and -2 for a label never seen."""
        codes, values = factorize(series)
        known: dict[str | None, int] = {
            _ALIASES[k]: i for i, k in enumerate(self.keys) if k in _ALIASES
        }
        known |= {key: i for i, key in enumerate(self.keys)}
        known[None] = -1
        return np.array([*(known.get(label_key(value), -2) for value in values), -1])[codes]

    def find(self, label: Any, column: Any, option: str) -> int:
        code = int(self.codes(pd.Series([label], dtype=object))[0])
        if code < 0:
            raise DataError(
                f"Column {column!r} has no level {label!r} for {option}=. "
                f"Its levels are {listing(self.labels, 10)}."
            )
        return code

    def positive(self) -> int | None:
        """Which of two levels means yes, if the labels follow a convention."""
        if set(self.keys) == {"1", "2"}:
            return self.keys.index("2")
        for code in (0, 1):
            if self.keys[code] in _YES and self.keys[1 - code] in _NO:
                return code
        return None
