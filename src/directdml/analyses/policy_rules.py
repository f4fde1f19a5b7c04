"""A policy's rules in the user's own terms. They read any table, and hold no rows."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from directdml.analyses.features import numbers_like_the_fits
from directdml.arrays.problem import Array
from directdml.errors import DataWarning, issue
from directdml.tables.codecs import codes_of_new_rows
from directdml.tables.columns import PLAIN_NUMBERS, NumberReader
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels
from directdml.tables.text import Labelled

Holds = Literal["numbers", "dates", "days", "booleans"]


@dataclass(frozen=True, kw_only=True)
class _Question:
    """`missing_is_yes` answers for a missing value, and `missing_seen` says if the fit had any."""

    column: Hashable
    missing_is_yes: bool
    missing_seen: bool

    def _with_missing(self, answers: Array, missing: Array, series: pd.Series) -> Array:
        if missing.any() and not self.missing_seen:
            rows = name_rows(series.index, missing)
            message = (
                f"Column {self.column!r} has a missing value in {rows}, "
                "which the fit never saw. It was given the rule of a typical value."
            )
            issue([DataWarning(message, code="policy-input")])
        return np.where(missing, self.missing_is_yes, answers)

    def _with_missing_words(self, yes: str, no: str) -> tuple[str, str]:
        if not self.missing_seen:
            return yes, no
        if self.missing_is_yes:
            return f"{yes} or is missing", no
        return yes, f"{no} or is missing"


@dataclass(frozen=True, kw_only=True)
class AtMost(_Question):
    """Is a quantity at most some value? With no value, the question is whether it is missing.

    A date is held as text. `decimal` and `day_first` say how the fit read the column's text.
    """

    at_most: float | str | None
    holds: Holds
    decimal: str
    day_first: bool | None

    def limit(self) -> float:
        if self.at_most is None:
            return -np.inf
        if self.holds == "dates":
            return float(PLAIN_NUMBERS(pd.Series([pd.Timestamp(self.at_most)]))[0])
        return float(self.at_most)

    def __call__(self, series: pd.Series) -> Array:
        reader = NumberReader(self.decimal, self.day_first)
        values = numbers_like_the_fits(series, reader, self.holds == "dates")
        return self._with_missing(values <= self.limit(), np.isnan(values), series)

    def words(self) -> tuple[str, str]:
        name = self.column
        if self.at_most is None:
            return f"{name} is missing", f"{name} is not missing"
        if self.holds == "booleans":
            return self._with_missing_words(f"{name} is False", f"{name} is True")
        shown = self.at_most if self.holds == "dates" else f"{self.at_most:.15g}"
        unit = " days" if self.holds == "days" else ""
        return self._with_missing_words(f"{name} <= {shown}{unit}", f"{name} > {shown}{unit}")


@dataclass(frozen=True, kw_only=True)
class OneOf(_Question):
    """Is a label in a set? `others` are the rest, and `codes` any Stata or SPSS codes of both."""

    one_of: list[str]
    others: list[str]
    codes: dict[str, float]

    def levels(self) -> Levels:
        labels = [*self.one_of, *self.others]
        return Levels.of(Labelled(k, self.codes[k]) if k in self.codes else k for k in labels)

    def __call__(self, series: pd.Series) -> Array:
        levels = self.levels()
        codes = codes_of_new_rows(levels, series)
        # A label that the fit never saw goes the way of a missing one.
        answers = np.where(codes < 0, self.missing_is_yes, codes < len(self.one_of))
        return self._with_missing(answers, levels.codes(series) == -1, series)

    def words(self) -> tuple[str, str]:
        name = self.column
        if not self.one_of:
            return f"{name} is missing", f"{name} is not missing"
        if not self.others:
            return f"{name} is not missing", f"{name} is missing"
        named = self.one_of[0] if len(self.one_of) == 1 else f"one of {', '.join(self.one_of)}"
        rest = self.others[0] if len(self.others) == 1 else f"not {named}"
        return self._with_missing_words(f"{name} is {named}", f"{name} is {rest}")


@dataclass(frozen=True)
class Rule:
    """A question with a rule for each answer, or else an arm's number. `rows` counts the fit's."""

    rows: int
    arm: int = 0
    question: AtMost | OneOf | None = None
    answers: tuple[Rule, ...] = ()

    @property
    def columns(self) -> list[Hashable]:
        """The columns that the rules read."""
        if self.question is None:
            return []
        below = [column for rule in self.answers for column in rule.columns]
        return list(dict.fromkeys([self.question.column, *below]))

    @property
    def label_columns(self) -> list[Hashable]:
        """Those of the `columns` that hold labels, which a file must be read as text to keep."""
        asked = [self.question.column] if isinstance(self.question, OneOf) else []
        below = [column for rule in self.answers for column in rule.label_columns]
        return list(dict.fromkeys([*asked, *below]))

    def __call__(self, frame: pd.DataFrame) -> Array:
        """The number of each row's arm."""
        if self.question is None:
            return np.full(len(frame), self.arm)
        if_yes, if_no = (rule(frame) for rule in self.answers)
        return np.where(self.question(frame[self.question.column]), if_yes, if_no)

    def lines(self, actions: Sequence[str], indent: str = "") -> Iterator[str]:
        """The rules as text, given the words for each arm."""
        if self.question is None:
            yield f"{indent}{actions[self.arm]} ({self.rows:,} rows)"
            return
        for condition, rule in zip(self.question.words(), self.answers, strict=True):
            yield f"{indent}if {condition}:"
            yield from rule.lines(actions, indent + "    ")

    def to_dict(self, arms: Sequence[object]) -> dict[str, Any]:
        """The rules as plain values, given the label of each arm."""
        if self.question is None:
            return {"rows": self.rows, "give": arms[self.arm]}
        yes, no = (rule.to_dict(arms) for rule in self.answers)
        return {"rows": self.rows, "if": asdict(self.question), "yes": yes, "no": no}

    @staticmethod
    def from_dict(stored: Mapping[str, Any], arms: Sequence[object]) -> Rule:
        """The inverse of `to_dict`. What is malformed raises here, and not when it is applied."""
        if "if" not in stored:
            return Rule(int(stored["rows"]), arms.index(stored["give"]))
        question: AtMost | OneOf
        if "one_of" in stored["if"]:
            question = OneOf(**stored["if"])
            question.levels()
        else:
            question = AtMost(**stored["if"])
            question.limit()
        question.words()
        answers = tuple(Rule.from_dict(stored[answer], arms) for answer in ("yes", "no"))
        return Rule(int(stored["rows"]), 0, question, answers)
