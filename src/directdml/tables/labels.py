"""Columns of labels: treatments, binary outcomes, categories and folds."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import DataError, listing
from directdml.spelling import option
from directdml.tables.columns import factorize
from directdml.tables.text import (
    MISSING,
    MISSING_NUMBER,
    Labelled,
    canonical,
    label_key,
    missing_words,
    show,
)

YES = {"1", "true", "t", "yes", "y", "treated", "treatment", "treat", "exposed", "+"}
NO = {"0", "false", "f", "no", "n", "control", "untreated", "unexposed", "placebo", "-"}
_ALIASES = {"true": "1", "false": "0", "1": "true", "0": "false"}
_MINUS_SIGNS = ("\N{MINUS SIGN}", "\N{EN DASH}")


def as_typed(numbers: Array) -> Array:
    """Numbers that were stored in single precision, as they were typed: 2.1 for 2.0999999046.

    Stata stores them so by default, and its readers widen them. A number that was worked out in
    double precision fits a single by chance only once in 500 million.
    """
    numbers = np.array(numbers, float)
    with np.errstate(over="ignore"):
        singles = numbers.astype(np.float32)
    was_single = (singles == numbers) & (numbers != np.round(numbers))
    distinct, places = np.unique(singles[was_single], return_inverse=True)
    numbers[was_single] = distinct.astype(str).astype(float)[places]
    return numbers


def _as_written(value: object) -> object:
    """A label without the marks of how it was stored."""
    if isinstance(value, tuple):
        return tuple(map(_as_written, value))
    if isinstance(value, np.datetime64 | np.timedelta64):
        return pd.Series([value]).iloc[0]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not value.is_integer() and value == float(np.float32(value)):
        return as_typed(np.array([value])).item()
    return value


def matching_key(value: object, missing: frozenset[str] = frozenset()) -> str | None:
    """What a label and its text have in common, or None if it is one of the `missing` words.

    A date is the same with or without its midnight, and a pair with or without its space.
    """
    key = label_key(value if isinstance(value, str) else _as_written(value), missing)
    if key is None:
        return None
    if key in _MINUS_SIGNS:
        return "-"
    if key.startswith(("(", "[")):
        return re.sub(r"\.0\b|(?<=,) |'", "", key)
    return key.removesuffix(" 00:00:00")


def missing_spellings(
    columns: Sequence[pd.Series], named: Iterable[Hashable] = ()
) -> frozenset[str]:
    """The spellings of a missing value in columns that share a coding.

    Beside numbers "none" is a missing value; beside other words it is a label. So is anything
    that the user has `named`.
    """
    if not any(series.dtype.kind == "O" for series in columns):
        return MISSING
    counts = pd.concat([series.dropna().astype(str).value_counts() for series in columns])
    texts = counts.index.to_numpy(object)
    n_numbers = counts.to_numpy()[pd.notna(pd.to_numeric(texts, errors="coerce"))].sum()
    words = MISSING_NUMBER if 2 * n_numbers > counts.sum() else missing_words(texts)
    labels = {canonical(label) for label in named if isinstance(label, str)} & words
    return words - labels if labels else words


@dataclass(frozen=True)
class Levels:
    """The distinct labels of a column, in order of appearance.

    Attributes
    ----------
    keys, values
        What each label is matched by, and the label in the user's own type.
    missing
        The spellings of a missing value beside these labels.
    """

    keys: tuple[str, ...]
    values: tuple[Hashable, ...]
    missing: frozenset[str] = MISSING

    @staticmethod
    def of(values: Iterable[Hashable], missing: frozenset[str] | None = None) -> Levels:
        """Unless their role has settled what is `missing`, the values themselves decide."""
        values = list(values)
        missing = missing_words(values) if missing is None else missing
        first_of_key: dict[str, Hashable] = {}
        for value in values:
            if (key := matching_key(value, missing)) is not None:
                first_of_key.setdefault(key, value)
        return Levels(tuple(first_of_key), tuple(first_of_key.values()), missing)

    @staticmethod
    def of_columns(columns: Iterable[pd.Series], missing: frozenset[str]) -> Levels:
        return Levels.of((value for series in columns for value in factorize(series)[1]), missing)

    @staticmethod
    def of_arms(labels: Iterable[Hashable]) -> Levels:
        """Labels that are known to be labels, however much one looks like a missing value."""
        return Levels.of(labels, frozenset())

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(show(_as_written(value)) for value in self.values)

    def sorted(self) -> Levels:
        order = sorted(range(len(self)), key=self.keys.__getitem__)
        keys = tuple(self.keys[i] for i in order)
        values = tuple(self.values[i] for i in order)
        return Levels(keys, values, self.missing)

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
        return np.array([known.get(matching_key(v, self.missing), -2) for v in values], np.intp)

    def find(self, label: Hashable, column: Hashable, name: str) -> int:
        code = int(self.codes_of([label])[0])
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
            if self.keys[one] in YES and self.keys[other] in NO:
                return one
        unlabelled = [key == code for key, code in zip(self.keys, self._value_codes, strict=True)]
        for worded, other in ((0, 1), (1, 0)):
            if unlabelled[other] and not unlabelled[worded] and self.keys[worded] in YES | NO:
                return worded if self.keys[worded] in YES else other
        if set(self._value_codes) == {"0", "1"}:
            one = self._value_codes.index("1")
            contradicted = self.keys[one] in NO or self.keys[1 - one] in YES
            return None if contradicted else one
        return None
