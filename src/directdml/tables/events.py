"""Read the columns that say whether an event happened."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import Caution, DataError, DataWarning, listing
from directdml.spelling import option
from directdml.tables.labels import NO, YES, Levels

EVENTS = {"dead", "died", "death", "deceased", "event", "failed", "failure", "observed"}
NO_EVENTS = {"alive", "living", "survived", "censored", "censor", "no event", "lost"}
_NAMES_OF_SURVIVING = re.compile(
    r"((is|was|still|patient) )*(alive|living|survived|survivor|(event|disease|relapse) free)\b.*"
)
"""A column so named is 1 for those who had no event."""
_NAMES_IN_DOUBT = re.compile(
    r"survival|.*\b(alive|survived|survivor|free|censor|censored|cnsr|no event|not dead)\b.*"
)
"""A column so named is often 1 for those who had no event, but not always."""


def words_of(name: Hashable) -> str:
    """The words of isAlive, alive_2 or ALIVE2, in lower case with spaces between."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))


def events_by_convention(levels: Levels) -> list[int] | None:
    """The levels that mean an event, which may be none; or None if the labels do not say."""
    events = [code for code, key in enumerate(levels.keys) if key in YES | EVENTS]
    others = [code for code, key in enumerate(levels.keys) if key in NO | NO_EVENTS]
    if len(events) + len(others) == len(levels) and not (len(events) > 1 and not others):
        return events
    if len(levels) != 2:
        return None
    if "censored" in levels.keys:
        return [1 - levels.keys.index("censored")]
    code = levels.positive()
    return None if code is None else [code]


@dataclass(frozen=True)
class EventCoding:
    """The labels of one event column, or of several that share them, and which mean the event."""

    levels: Levels
    events: tuple[int, ...]
    notices: tuple[Caution, ...] = ()

    @staticmethod
    def read(columns: Sequence[pd.Series], named: Hashable, missing: frozenset[str]) -> EventCoding:
        """`named` is the label of the event, if the user gave it."""
        levels, name = Levels.of_columns(columns, missing), columns[-1].name
        events = events_by_convention(levels)
        of_each = (Levels.of_columns([column], missing) for column in columns)
        if events is None and len(levels) > 2 and (named is None or max(map(len, of_each)) > 2):
            names = listing(column.name for column in columns)
            raise DataError(
                f"The event column must have two values, but there are {listing(levels.labels)} "
                f"in {names}."
            )
        if named is not None:
            code = levels.find(named, name, "event")
            if len(levels) <= 2 or events is None:
                return EventCoding(levels, (code,))
            # Synonyms go together, such as True in one column and 1 in another.
            alike = [k for k in range(len(levels)) if (k in events) == (code in events)]
            return EventCoding(levels, tuple(alike))
        words = words_of(name)
        answers_the_name = not (EVENTS | NO_EVENTS).intersection(levels.keys)
        is_reversed = answers_the_name and bool(_NAMES_OF_SURVIVING.fullmatch(words))
        if events is None or (is_reversed and not (YES | NO).issuperset(levels.keys)):
            raise DataError(
                f"The event column {name!r} has the labels {listing(levels.labels)}. Say which is "
                f"the event with {option('event')}."
            )
        if is_reversed:
            events = [code for code in range(len(levels)) if code not in events]
        if not (events and answers_the_name and (is_reversed or _NAMES_IN_DOUBT.fullmatch(words))):
            return EventCoding(levels, tuple(events))
        notice = DataWarning(
            f"The label {levels.labels[events[0]]} of {name!r} was taken as the event. If it marks "
            f"the censored instead, name the other label with {option('event')}.",
            code="label-assumed",
        )
        return EventCoding(levels, tuple(events), (notice,))

    @property
    def label(self) -> str:
        return self.levels.labels[self.events[-1]]

    def __call__(self, series: pd.Series) -> Array:
        """1 where the event happened, 0 where it did not, and NaN where the cell is blank."""
        codes = self.levels.codes(series)
        return np.where(codes < 0, np.nan, np.isin(codes, self.events))
