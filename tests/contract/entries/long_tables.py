"""The checks work on a row for each person, which is split just before the question is asked."""

from dataclasses import replace

import pandas as pd

import directdml as dd
from tests.contract.entries import regime_events, survival


def in_stretches(table, estimand):
    """Each follow-up is cut at a third. The later rows come first."""
    first = table.assign(start=0.0, y=table.y / 3, e=0)
    return pd.concat([table.assign(start=first.y), first], ignore_index=True), estimand


def in_periods(table, estimand):
    """Those who die in the first period have no second row."""
    first = table.assign(period=1, y=table.early)
    second = table.assign(period=2, d=table.d2)[table.early == 0]
    return pd.concat([second, first], ignore_index=True).drop(columns=["early", "d2"]), estimand


def long_survival(wide):
    long = {"id": "person", "start": "start"}
    questions = {n: replace(getattr(wide, n), **long) for n in ("estimand", "named", "rescaled")}
    return replace(wide, name="Survival on a long table", split=in_stretches, **questions)


def long_regime(wide):
    regime = dd.Regime("d", 1, events="y", id="person", time="period")
    questions = {"estimand": regime, "named": replace(regime, policy="drug")}
    return replace(wide, name="Regime on a long table", split=in_periods, **questions)


ENTRIES = [long_survival(survival.ENTRIES[0]), long_regime(regime_events.ENTRIES[0])]
