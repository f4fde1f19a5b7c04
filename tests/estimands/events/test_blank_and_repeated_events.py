"""Ways of recording an event that would give a wrong curve if they were taken as they stand."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd

LINEAR = {"riesz": "linear", "regressor": "linear", "folds": 1, "covariates": []}


def people(n=300):
    rng = np.random.default_rng(0)
    columns = {"arm": rng.integers(0, 2, n), "days": rng.exponential(5, n)}
    return pd.DataFrame(columns).assign(died=1.0 * (rng.random(n) < 0.3))


@pytest.mark.parametrize(
    "estimand", [dd.Survival("arm", "died", 2), dd.CumulativeIncidence("arm", "died", 1, 2)]
)
def test_an_event_that_is_blank_for_the_living_is_refused(estimand):
    table = people().replace({"died": {0.0: np.nan}})
    with pytest.raises(dd.DataError, match=r"'died' is blank in \d+ rows with a time"):
        dd.estimate(table, estimand, outcome="days", **LINEAR)
    dead = dd.estimate(table, estimand, outcome="days", missing="drop", **LINEAR)
    assert dead.exclusions.to_dict() == {"a blank 'died'": table.died.isna().sum()}


def test_a_final_status_on_every_row_of_a_long_regime_is_refused():
    table = pd.concat([people().assign(id=lambda t: t.index, t=t) for t in (1, 2)])
    regime = dd.Regime("arm", 1, events="died", id="id", time="t")
    with pytest.raises(dd.DataError, match="records the event on every row"):
        dd.estimate(table, regime, outcome="died", **LINEAR)


def test_the_summary_counts_those_in_neither_arm():
    table = people().assign(arm=np.arange(300) % 3)
    curves = dd.Survival("arm", "died", 2, treated=1, control=0)
    assert "100 are in neither arm" in str(dd.estimate(table, curves, outcome="days", **LINEAR))
