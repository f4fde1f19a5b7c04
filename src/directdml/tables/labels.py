"""Columns of labels: treatments, binary outcomes, categories and folds."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import DataError, listing
from directdml.spelling import option
from directdml.tables.columns import factorize
from directdml.tables.text import Labelled, label_key, missing_words, show

_YES = {"1", "true", "t", "yes", "y", "treated", "treatment", "treat", "exposed", "+"}
_NO = {"0", "false", "f", "no", "n", "control", "untreated", "unexposed", "placebo", "-"}
_EVENTS = {"dead", "died", "death", "deceased", "event", "failed", "failure", "observed"}
_NO_EVENTS = {"alive", "living", "survived", "censored", "censor", "no event", "lost"}
_ALIASES = {"true": "1", "false": "0", "1": "true", "0": "false"}


@dataclass(frozen=True)
class Levels:
    """The distinct labels of a column, in order of appearance. `values` are the user's own."""

    keys: tuple[str, ...]
    values: tuple[Hashable, ...]

    @staticmethod
    def of(values: Iterable[Hashable]) -> Levels:
        values = list(values)
        words, found = missing_words(values), dict[str, Hashable]()
        for value in values:
            if (key := label_key(value, words)) is not None:
                found.setdefault(key, value)
        return Levels(tuple(found), tuple(found.values()))

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(map(show, self.values))

    def sorted(self) -> Levels:
        order = sorted(range(len(self)), key=self.keys.__getitem__)
        return Levels(tuple(self.keys[i] for i in order), tuple(self.values[i] for i in order))

    @cached_property
    def _value_codes(self) -> list[str | None]:
        """The Stata or SPSS code behind each label, where it has one."""
        return [show(v.code) if isinstance(v, Labelled) else None for v in self.values]

    def codes(self, series: pd.Series) -> Array:
        """Each row's level: -1 where it is missing, and -2 for a label never seen."""
        codes, values = factorize(series)
        return np.append(self.codes_of(values), -1)[codes]

    def codes_of(self, values: Iterable[Hashable]) -> Array:
        """The same for a few values that are not in a column."""
        known = {code: i for i, code in enumerate(self._value_codes)}
        known |= {_ALIASES[key]: i for i, key in enumerate(self.keys) if key in _ALIASES}
        known |= {key: i for i, key in enumerate(self.keys)}
        known[None] = -1
        words = missing_words(self.values)
        return np.array([known.get(label_key(value, words), -2) for value in values], np.intp)

    def find(self, label: Hashable, column: Hashable, name: str) -> int:
        code = int(self.codes(pd.Series([label], dtype=object))[0])
        if code < 0:
            raise DataError(
                f"Column {column!r} has no level {label!r} for {option(name)}. "
                f"Its levels are {listing(self.labels, 10)}."
            )
        return code

    def positive(self) -> int | None:
        """Which of two levels means yes, if the labels follow a convention. Words outrank codes."""
        if set(self.keys) == {"1", "2"}:
            return self.keys.index("2")
        for one, other in ((0, 1), (1, 0)):
            if self.keys[one] in _YES and self.keys[other] in _NO:
                return one
        unlabelled = [key == code for key, code in zip(self.keys, self._value_codes, strict=True)]
        for worded, other in ((0, 1), (1, 0)):
            if unlabelled[other] and not unlabelled[worded] and self.keys[worded] in _YES | _NO:
                return worded if self.keys[worded] in _YES else other
        if set(self._value_codes) == {"0", "1"}:
            one = self._value_codes.index("1")
            contradicted = self.keys[one] in _NO or self.keys[1 - one] in _YES
            return None if contradicted else one
        return None

    def happened(self) -> int | None:
        """Which of one or two levels means an event. If none does, a code that no row has."""
        events = [code for code, key in enumerate(self.keys) if key in _YES | _EVENTS]
        others = [code for code, key in enumerate(self.keys) if key in _NO | _NO_EVENTS]
        if len(events) <= 1 and len(events) + len(others) == len(self) and len(others) <= 1:
            return events[0] if events else len(self)
        if len(self) == 2 and "censored" in self.keys:
            return 1 - self.keys.index("censored")
        return self.positive() if len(self) == 2 else None
