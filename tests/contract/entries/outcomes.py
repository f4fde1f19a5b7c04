"""A ratio of two columns, and several outcomes at once."""

from functools import partial

import numpy as np

import directdml as dd
from tests.contract import Entry, difference, mean
from tests.contract.people import treated_once

of_ate = partial(Entry, dd.ATE("d"), named=dd.ATE("d", treated="drug", control="usual"))
SEVERAL = ["y", "bought", dd.Ratio("clicks", "visits")]


def with_visits(people):
    """The treatment raises the visits too, so a rate's denominator differs between the arms."""
    table = treated_once(people)
    visits = 1 + people.rng.poisson(2 + table.d / 2)
    clicks = people.rng.binomial(visits, 0.3 + table.d / 10)
    return table.assign(visits=visits, clicks=clicks, bought=people.chance(0.3 + table.d / 5))


def rate(t, values, arm):
    return mean(t, values, t.d == arm) / mean(t, t.visits, t.d == arm)


def effect_on_rate(t, values):
    return rate(t, values, 1) - rate(t, values, 0)


def effects(t):
    of_means = [difference(t, t.y, t.d), difference(t, t.bought, t.d)]
    return np.array([*of_means, effect_on_rate(t, t.clicks)])


def lifts(t):
    return effects(t) / [mean(t, t.y, t.d == 0), mean(t, t.bought, t.d == 0), rate(t, t.clicks, 0)]


ENTRIES = [
    of_ate(
        with_visits, lambda t: effect_on_rate(t, t.y), name="Ratio", outcome=dd.Ratio("y", "visits")
    ),
    of_ate(with_visits, effects, name="several outcomes", outcome=SEVERAL),
    of_ate(
        with_visits,
        lifts,
        name="lift",
        outcome=SEVERAL,
        analysis=lambda result: result.lift,
        covers=("adjusted_p_values",),
    ),
]
