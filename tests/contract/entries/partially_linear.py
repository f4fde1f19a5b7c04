import numpy as np

import directdml as dd
from tests.contract import Entry
from tests.contract.people import dosed
from tests.contract.textbook import slope


def priced(people):
    z, taste = people.dose(), people.noise()
    d = z + taste + people.noise()
    return people.table.assign(z=z, d=d, y=people.x + d + taste)


def two_doses(people):
    d = people.dose()
    e = d / 2 + people.dose()
    return people.table.assign(d=d, e=e, y=people.x + d - e + people.noise())


def two_slopes(t):
    design = np.column_stack([t.d, t.e, np.ones(len(t.y))])
    return np.linalg.solve((design.T * t.w) @ design, (design.T * t.w) @ t.y)[:2]


ENTRIES = [
    Entry(dd.PartiallyLinear("d"), dosed, lambda t: slope(t, t.y, t.d)),
    Entry(
        dd.PartiallyLinear("d", "z"),
        priced,
        lambda t: slope(t, t.y, t.z) / slope(t, t.d, t.z),
        name="PartiallyLinear with an instrument",
        treatments=("z",),
    ),
    Entry(
        dd.PartiallyLinear(["d", "e"]),
        two_doses,
        two_slopes,
        name="PartiallyLinear with two treatments",
        treatments=("d", "e"),
    ),
]
