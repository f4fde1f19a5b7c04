from dataclasses import replace

import pandas as pd

import directdml as dd
from tests.contract import Entry, mean
from tests.contract.people import CLUSTER_SIZE, treated_once


def in_target(person):
    return person // CLUSTER_SIZE % 4 == 0


def study_and_target(table, estimand):
    """Every fourth cluster, without its treatments and outcomes, is the target."""
    is_target = in_target(table.person)
    return table[~is_target], replace(estimand, target=table[is_target].drop(columns=["d", "y"]))


def difference_in_the_study(t):
    in_study = ~in_target(t.person)
    return mean(t, t.y, in_study & (t.d == 1)) - mean(t, t.y, in_study & (t.d == 0))


ENTRIES = [
    Entry(
        dd.TransportedATE("d", pd.DataFrame()),
        treated_once,
        difference_in_the_study,
        named=dd.TransportedATE("d", pd.DataFrame(), "drug", "usual"),
        split=study_and_target,
        rows=640,
    )
]
