"""The variance of events that an arm could have had, and did not.

An arm with no events has no spread, yet its risk may be 3/n. As in Agresti and Coull's interval,
it gets the variance of two more events, and that fades out as real ones appear. Every estimate
is averaged from row scores, so this reaches subgroups, projections and curves alike. In an
outcome that is mostly zero, as spending is, every other value is an event.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from enum import Enum, auto

import numpy as np

from directdml.arrays.problem import Array
from directdml.errors import count

FEW_EVENTS = 5
IMAGINED_EVENTS = 2
UNSEEN_EVENTS = "The confidence interval allows for events that were not seen, but may not hold."
"""The sentence that ends a caveat about few events."""


class EventKind(Enum):
    """What counts as an event."""

    RARER_VALUE = auto()
    NOT_ZERO = auto()
    CHANGE = auto()


def in_squares(one: Array, other: Array) -> Array:
    """The size of two independent noises together. The sign is kept for covariances."""
    return np.asarray(np.copysign(np.hypot(one, other), one + other))


def _caveat(n_events: int, group: str | None, kind: EventKind) -> str:
    where = "" if group is None else f" of the group {group!r}"
    rows = f"only {count(n_events, 'row')}" if n_events else "no row"
    if kind is EventKind.CHANGE:
        fact = f"The outcome changes in {rows}{where}"
    elif kind is EventKind.NOT_ZERO:
        fact = f"The outcome differs from zero in {rows}{where}"
    else:
        events = f"only {count(n_events, 'event')}" if n_events else "no events"
        subject = "The outcome" if group is None else f"The group {group!r}"
        fact = f"{subject} has {events}, counting the outcome's rarer value as the event"
    return f"{fact}. {UNSEEN_EVENTS}"


def noise_of_few_events(
    by_unit: Mapping[str, Array],
    totals: Mapping[str, Array],
    labels: Sequence[str],
    kind: EventKind,
) -> tuple[Array | None, list[frozenset[str]]]:
    """Each unit's share of that noise, and each number's caveats.

    Rows that count unequally are turned into an effective number of trials, by Kish's formula.
    """
    noise, caveats = None, [frozenset[str]()] * len(totals["value"])
    for arm, label in enumerate(labels):
        if f"trials {arm}" not in totals:
            continue
        size = totals[f"trials {arm}"]
        trials = np.where(size > 0, size**2 / totals[f"trial squares {arm}"], 0.0)
        events = np.where(size > 0, trials * totals[f"events {arm}"] / size, 0.0)
        if kind is EventKind.RARER_VALUE:
            events = np.minimum(events, trials - events)
        rarer = np.round(events, 9)
        few = (size > 0) & (rarer < FEW_EVENTS)
        if not few.any():
            continue
        imagined = few * IMAGINED_EVENTS * (1 - rarer / FEW_EVENTS)
        of_arm = by_unit[f"event noise {arm}"] * np.sqrt(imagined / (trials + 4))[:, None]
        noise = of_arm if noise is None else in_squares(noise, of_arm)
        for k in np.flatnonzero(few):
            group = label if len(labels) > 1 else None
            caveats[k] |= {_caveat(math.ceil(rarer[k]), group, kind)}
    return noise, caveats
