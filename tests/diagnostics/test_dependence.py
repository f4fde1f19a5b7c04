"""Rows that were assigned together, and were not declared as clusters."""

import re

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.simulated import linear

pytestmark = pytest.mark.filterwarnings("ignore::directdml.Caution")


def visits(shared=1.0, n=2000, users=200):
    rng = np.random.default_rng(0)
    user = rng.integers(0, users, n)
    table = pd.DataFrame({"user": user, "d": rng.integers(0, 2, users)[user]})
    table["dose"], table["age"] = rng.normal(size=users)[user], rng.integers(18, 70, n)
    return table.assign(y=shared * rng.normal(size=users)[user] + rng.normal(size=n))


def notices(table, estimand=None, **options):
    result = linear(table, estimand or dd.ATE("d"), covariates=["age"], folds=1, **options)
    return [caution for caution in result.warnings if caution.code == "undeclared-clusters"]


def test_the_notice_names_the_column_and_what_it_would_change():
    table = visits()
    plain, clustered = (linear(table, covariates=[], cluster=by).std_error for by in (None, "user"))
    (notice,) = notices(table)
    assert "cluster='user'" in notice and float(
        re.search(r"([\d.]+) times", notice)[1]
    ) == pytest.approx(clustered / plain, abs=0.15)


@pytest.mark.parametrize(
    ("table", "estimand"),
    [
        (visits().assign(user=lambda t: "u" + t.user.astype(str)), None),
        (visits().set_index("user"), None),
        (visits().assign(d=lambda t: t.d ^ (t.index % 100 == 0)), None),
        (visits().drop(columns="d"), dd.PartiallyLinear("dose")),
    ],
    ids=["text", "the index", "a few crossovers", "a dose"],
)
def test_other_ways_in_which_it_shows(table, estimand):
    assert notices(table, estimand)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (visits(), {"cluster": "user"}),
        (visits(shared=0), {}),
        (visits().assign(d=lambda t: t.index % 2), {}),
        (visits().assign(user=lambda t: t.d * t.user), {}),
    ],
    ids=["declared", "nothing shared", "assigned by row", "a label of the treated"],
)
def test_no_notice_where_clustering_is_not_called_for(table, options):
    assert not notices(table, **options)


@pytest.mark.parametrize(
    ("n_years", "persists", "is_noticed"), [(20, True, True), (20, False, False), (2, False, False)]
)
def test_a_panels_errors_that_follow_one_another(n_years, persists, is_noticed):
    rng = np.random.default_rng(0)
    state, year = np.divmod(np.arange(2000), n_years)
    shocks = rng.normal(size=(2000 // n_years, n_years))
    table = pd.DataFrame({"state": state, "year": year, "age": rng.normal(size=2000)})
    table["d"] = 1 * (year >= rng.integers(1, 2 * n_years, len(shocks))[state])
    table["y"] = (shocks.cumsum(axis=1) if persists else shocks).ravel()
    said = notices(table, dd.PartiallyLinear("d"), fixed_effects=["state", "year"])
    assert ("cluster='state'" in " ".join(said)) == is_noticed
