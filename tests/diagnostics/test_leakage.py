import numpy as np
import pandas as pd
import pytest

import directdml as dd
from benchmarks.designs.questions import QUESTIONS
from tests.contract.invariance import lowered_thresholds
from tests.simulated import linear


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(later=np.minimum(t.y, 0), y=t.y < 0),
        lambda t: t.assign(later=np.exp(t.y)),
        lambda t: t.assign(later=t.a + t.y),
    ],
)
def test_a_column_that_reveals_the_outcome(table, change):
    with pytest.warns(dd.EstimationWarning, match="can be read off .*'later'"):
        linear(change(table))


def test_a_strong_baseline_is_no_leakage(table):
    baseline = 30 * np.random.default_rng(1).normal(size=600)
    assert linear(table.assign(baseline=baseline, y=table.y + baseline)).warnings == []


def test_a_cut_of_the_outcome_is_named_but_a_large_effect_is_not(table):
    with pytest.warns(dd.EstimationWarning, match="read off 'high'"):
        linear(table.assign(high=table.y > table.y.quantile(0.7)))
    odd = np.arange(len(table)) % 2
    assert not linear(table.assign(odd=odd, y=table.y + 50 * odd)).warnings


@pytest.mark.parametrize(
    ("name", "column", "role"),
    [
        ("survival", "y", "outcome"),
        ("survival", "event", "event"),
        ("LATE", "d", "treatment"),
        ("mediation", "m", "mediator 1"),
    ],
)
def test_a_copy_of_anything_that_the_treatment_causes_is_refused(name, column, role):
    data, _ = QUESTIONS[name].simulate(np.random.default_rng(0), 300, False)
    with pytest.raises(dd.DataError, match=f"'again' is a copy of the {role} '{column}'"):
        linear(data.assign(again=12 * data[column]), QUESTIONS[name].estimand)


@pytest.mark.parametrize("order", ["y", "age", "d"])
def test_a_tied_outcome_is_not_read_off_an_unrelated_covariate(order):
    rng, n = np.random.default_rng(0), 2000
    data = pd.DataFrame({"age": rng.integers(20, 60, n), "d": rng.integers(0, 2, n)})
    assert not linear(data.assign(y=rng.integers(0, 53, n)).sort_values(order)).warnings


@pytest.mark.parametrize("levels", [5, 53])
def test_a_transform_of_a_tied_outcome_is_named(table, levels):
    data = table.assign(y=pd.qcut(table.y, levels, labels=False))
    with pytest.warns(dd.EstimationWarning, match="read off 'later'"):
        linear(data.assign(later=np.log1p(data.y)))


@pytest.fixture(scope="module")
def rare():
    """Twelve events in 60,000 rows, all in odd rows, where a stride of two would miss them."""
    rng, n = np.random.default_rng(1), 60_000
    data = pd.DataFrame({"a": rng.normal(size=n), "d": rng.integers(2, size=n), "y": 0})
    data.loc[2 * rng.choice(n // 2, 12, replace=False) + 1, "y"] = 1
    return data


def test_a_rare_outcome_in_a_large_table_is_not_constant(rare):
    with lowered_thresholds():
        assert abs(linear(rare, folds=1).estimate) < 1e-3
    with pytest.raises(dd.DataError, match="'y' is constant"):
        linear(rare.assign(y=0))


def test_leakage_of_a_rare_outcome_is_found_in_a_large_table(rare):
    with pytest.raises(dd.DataError, match="'billed' is a copy"):
        linear(rare.assign(billed=3 * rare.y))
    with pytest.warns(dd.EstimationWarning, match="read off 'bill'"):
        linear(rare.assign(bill=rare.y * 50 + rare.a.abs() ** 0.5), folds=1)


def test_follow_up_times_may_all_be_equal(table):
    data = table.assign(died=1 * (table.y > 1), y=5.0)
    result = linear(data, dd.Survival("d", "died", at=5), covariates=[])
    assert result[5].estimate == pytest.approx(-data.groupby("d").died.mean().diff().iloc[1])
