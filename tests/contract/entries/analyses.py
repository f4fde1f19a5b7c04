"""The analyses of an average treatment effect."""

from functools import partial

import numpy as np
import pandas as pd

import directdml as dd
from tests.contract import Entry, difference, mean
from tests.contract.people import treated_once, treated_with_events

of_ate = partial(Entry, dd.ATE("d"), named=dd.ATE("d", treated="drug", control="usual"))
WITHIN_KINDS = {
    "covariates": ["kind"],
    "riesz": dd.LinearRiesz(penalty=0),
    "regressor": "linear",
    "folds": 1,
}
LEARNT = "It is learnt from the covariates, so there is none without them."


def means_and_ratios(result):
    return {**result.means(), "risk": result.risk_ratio(), "odds": result.odds_ratio()}


def textbook_means_and_ratios(t):
    treated, control = mean(t, t.y, t.d == 1), mean(t, t.y, t.d == 0)
    risk_ratio = treated / control
    return np.array([treated, control, risk_ratio, risk_ratio * (1 - control) / (1 - treated)])


def by_kind(t):
    """The difference in means within each kind of person."""
    own = [t.kind == kind for kind in "abc"]
    return np.array([mean(t, t.y, k & (t.d == 1)) - mean(t, t.y, k & (t.d == 0)) for k in own])


def bounds(result):
    """Each bound, with its one-sided confidence limit for an interval."""
    found = result.sensitivity()
    (low, high), (lowest, highest) = found.bounds, found.conf_int
    rows = [[low, low - lowest, lowest, low], [high, highest - high, high, highest]]
    return pd.DataFrame(rows, columns=["estimate", "std_error", "conf_low", "conf_high"])


def heterogeneity(result):
    cate = result.cate()
    return {"calibration": cate.calibration, "group": cate.groups()}


def policy_value(result):
    return result.policy(depth=1).value


ENTRIES = [
    of_ate(
        treated_with_events,
        textbook_means_and_ratios,
        name="means",
        analysis=means_and_ratios,
        covers=("means", "risk_ratio", "odds_ratio"),
        in_outcome_units=(),
    ),
    of_ate(
        treated_once,
        lambda t: np.full(3, difference(t, t.y, t.d)),
        name="compare",
        analysis=lambda result: result.compare().drop("plug-in"),
        covers=("compare",),
    ),
    of_ate(
        treated_once,
        by_kind,
        textbook_options=WITHIN_KINDS,
        name="subgroups",
        analysis=lambda result: result.subgroups("kind"),
        covers=("subgroups", "by"),
    ),
    of_ate(
        treated_once,
        by_kind,
        textbook_options=WITHIN_KINDS,
        name="projection",
        analysis=lambda result: result.projection("0 + kind"),
        covers=("projection",),
    ),
    of_ate(
        treated_once,
        None,
        no_textbook="The bounds have no counterpart in a first course.",
        name="sensitivity",
        analysis=bounds,
        covers=("sensitivity",),
    ),
    of_ate(
        treated_once,
        None,
        no_textbook=LEARNT,
        name="cate",
        analysis=heterogeneity,
        covers=("cate",),
    ),
    of_ate(
        treated_once,
        None,
        no_textbook=LEARNT,
        name="policy",
        analysis=policy_value,
        covers=("policy",),
    ),
    of_ate(
        treated_once,
        lambda t: np.array([mean(t, 1.0 * (t.kind == "a"), t.d >= 0) * by_kind(t)[0]]),
        textbook_options=WITHIN_KINDS,
        name="policy value",
        analysis=lambda result: result.policy_value(lambda table: table.kind == "a"),
        covers=("policy_value",),
    ),
]
