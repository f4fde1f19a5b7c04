"""A ratio of two columns, and several outcomes at once."""

from functools import partial

import numpy as np

import directdml as dd
from tests.contract import Entry, difference, mean
from tests.contract.people import treated_once

of_ate = partial(Entry, dd.ATE("d"), named=dd.ATE("d", treated="drug", control="usual"))
RATE = dd.Ratio("y", "visits")


def with_visits(people):
    """`y` grows with the visits, which the treatment raises too."""
    table = treated_once(people)
    visits = 1 + people.rng.poisson(2 + table.d / 2)
    return table.assign(
        visits=visits, y=table.y * visits / 3, bought=people.chance(0.3 + table.d / 5)
    )


def rate(t, arm):
    return mean(t, t.y, t.d == arm) / mean(t, t.visits, t.d == arm)


def effects(t):
    return np.array(
        [difference(t, t.y, t.d), difference(t, t.bought, t.d), rate(t, 1) - rate(t, 0)]
    )


def lifts(t):
    return effects(t) / [mean(t, t.y, t.d == 0), mean(t, t.bought, t.d == 0), rate(t, 0)]


ENTRIES = [
    of_ate(with_visits, lambda t: rate(t, 1) - rate(t, 0), name="Ratio", outcome=RATE),
    of_ate(with_visits, effects, name="several outcomes", outcome=["y", "bought", RATE]),
    of_ate(
        with_visits,
        lifts,
        name="lift",
        outcome=["y", "bought", RATE],
        analysis=lambda result: result.lift,
        covers=("adjusted_p_values",),
    ),
]
