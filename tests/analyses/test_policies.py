import json
import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from directdml.analyses.policy_tree import TreeSearch, Variable
from directdml.models.trees import Bins
from tests.analyses.trials import dates, fit, trial

STORED = Path(__file__).parent / "policy_format_1.json"
REGIONS = np.array(list("abcdefghijkl"))


def test_the_policy_is_printed_in_the_users_terms_and_is_valued_honestly(data, result, tmp_path):
    policy, gain = result.policy(cost=0.5), 0.5 + data.a - 2 * (data.region == "south")
    assert "region is south" in str(policy) and "a <=" in str(policy)
    achieved = np.mean(policy.predict(data) * gain)
    assert achieved > 0.95 * np.maximum(gain, 0).mean()
    assert abs(policy.value.estimate - achieved) < 3 * policy.value.std_error
    assert policy.share_treated == pytest.approx(policy.predict(data).mean())
    over_all = policy.value.estimate - (result.estimate - 0.5)
    assert policy.gain_over_treating_all.estimate == pytest.approx(over_all)
    result.cate(["a"]), result.projection("a")
    page = result.report(tmp_path / "a.html").read_text()
    assert all(title in page for title in ("Whom to treat", "Who is affected", "Projection"))


def test_two_levels_of_cuts_are_searched_exactly():
    rng = np.random.default_rng(0)
    x, rewards = rng.integers(0, 4, (3, 400)), rng.normal(size=(2, 400))
    search = TreeSearch([Variable(own, 4, True) for own in x], rewards, np.ones(400), 1e-6, 1)
    arms = search.grow(np.arange(400), 2).arms(search.variables, np.arange(400))

    def leaf(rows):
        return max(0, *rewards[:, rows].sum(axis=1))

    cuts = [own <= cut for own, cut in product(x, range(3))]
    best = max(
        sum(max(leaf(side & cut) + leaf(side & ~cut) for cut in cuts) for side in (root, ~root))
        for root in cuts
    )
    assert np.vstack([np.zeros(400), rewards])[arms, np.arange(400)].sum() == pytest.approx(best)


def test_the_goal_is_printed_and_min_lowers_the_outcome():
    old = np.random.default_rng(0).integers(0, 2, 1000)
    table = trial({"old": old}, 2 * old - 1)
    result = fit(table)
    highest, lowest = result.policy(), result.policy(goal="min", cost=0.2)
    assert "raise y" in str(highest) and "lower y" in str(lowest)
    assert np.array_equal(highest.predict(table), old)
    assert np.array_equal(lowest.predict(table), 1 - old)
    mirrored = fit(table.assign(y=-table.y)).policy(cost=0.2)
    assert lowest.value.estimate == pytest.approx(mirrored.value.estimate)
    assert lowest.value.estimate == pytest.approx(0.4, abs=0.12)


def test_a_large_clustered_panel_whose_rows_alternate_earns_its_reported_value():
    person, evening = np.divmod(np.arange(44_000), 2)
    table = trial({"person": person, "evening": evening}, 2 * evening - 1)
    policy = fit(table, cluster="person").policy()
    assert np.array_equal(policy.predict(table), evening)
    assert policy.value.estimate == pytest.approx(0.5, abs=0.03)
    assert Bins.fit(table[["evening"]].to_numpy(float)).edges[0].tolist() == [0, 1]


def test_rules_that_fit_the_shocks_of_clusters_have_no_value():
    rng, group = np.random.default_rng(0), np.arange(6000) // 100
    columns = {"g": group, **{name: rng.normal(size=60)[group] for name in "abc"}}
    table = trial(columns, (shocks := rng.normal(size=60))[group] - shocks.mean())
    value = fit(table, cluster="g").policy().value
    assert abs(value.estimate) < 2 * value.std_error


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("many_values", [False, True])
def test_a_rare_value_at_either_end_can_be_cut_off(sign, many_values):
    rng = np.random.default_rng(0)
    x = (np.arange(6000) >= 75) * (rng.uniform(1, 2, 6000) if many_values else 1)
    table = trial({"x": sign * x}, np.where(x > 0, 0.5, -10))
    assert np.array_equal(fit(table).policy().predict(table), x > 0)


def test_a_split_takes_a_set_of_categories():
    region = np.random.default_rng(0).integers(0, 12, 3000)
    table = trial({"region": REGIONS[region]}, np.where(region % 2, 1, -1))
    policy = fit(table).policy(depth=1)
    assert np.array_equal(policy.predict(table), region % 2)
    assert "region is one of" in str(policy)
    assert policy.value.estimate == pytest.approx(0.5, abs=0.08)


def test_sets_are_found_though_no_category_gains_on_average():
    rng = np.random.default_rng(0)
    region, x = rng.integers(0, 12, 4000), rng.integers(0, 10, 4000)
    gains = (region % 2 == 1) == (x > 4)
    table = trial({"region": REGIONS[region], "x": x}, np.where(gains, 1, -1))
    assert np.array_equal(fit(table).policy().predict(table), gains)


def test_each_row_may_have_its_own_cost():
    price = np.random.default_rng(0).choice([0.2, 0.4, 1.6, 3.0], 2000)
    table = trial({"price": price}, 1.0)
    policy = fit(table).policy(cost="price")
    assert np.array_equal(policy.predict(table), price < 1)
    assert policy.value.estimate == pytest.approx(0.35, abs=0.08)
    with pytest.raises(dd.DataError, match="'fee' is missing or infinite in row 0"):
        fit(table.assign(fee=table.price.shift()), covariates=["price"]).policy(cost="fee")


@pytest.mark.parametrize("budget", [0.05, 0.1, 0.3])
@pytest.mark.parametrize("shape", ["slope", "corner", "constant"])
def test_a_budget_is_kept_and_spent_on_those_who_gain_most(shape, budget):
    a, b = np.random.default_rng(0).uniform(size=(2, 3000))
    effect = {"slope": 8 * a, "corner": 1 + 5 * (a > 0.5) * (b > 0.5), "constant": 3 + 0 * a}[shape]
    table = trial({"a": a, "b": b}, effect)
    policy = fit(table).policy(budget=budget)
    chosen = policy.predict(table)
    assert chosen.mean() == pytest.approx(policy.share_treated) and chosen.mean() <= budget
    assert chosen @ effect > 0.8 * np.sort(effect)[::-1][: int(3000 * budget)].sum()
    assert abs(policy.value.estimate - np.mean(chosen * effect)) < 3.5 * policy.value.std_error


def test_a_budget_counts_sampling_weights_and_zero_treats_nobody():
    x = np.random.default_rng(0).uniform(size=1000)
    table = trial({"x": x, "w": 1 + 9 * x}, 4 * x)
    result = fit(table, sample_weight="w")
    assert 0.15 < np.average(result.policy(budget=0.2).predict(table), weights=table.w) <= 0.2
    with pytest.warns(dd.EstimationWarning, match="treat nobody"):
        assert not result.policy(budget=0).predict(table).any()


@pytest.mark.parametrize("missing_gains", [True, False])
def test_missing_values_go_to_the_side_that_suits_them(missing_gains):
    age = np.random.default_rng(0).integers(20, 40, 1500).astype(float)
    age[:200] = np.nan
    gains = np.where(np.isnan(age), missing_gains, age > 35)
    table = trial({"age": age}, np.where(gains, 3, -3))
    with pytest.warns(dd.DataWarning, match="Imputed"):
        policy = fit(table).policy(depth=1)
    assert np.array_equal(policy.predict(table), gains)
    assert f"if age {'>' if missing_gains else '<='} 35 or is missing:" in str(policy)


@pytest.mark.parametrize("as_text", [True, False])
def test_dates_are_printed_as_dates_and_read_from_text(as_text):
    days = np.random.default_rng(0).integers(0, 30, 1000)
    typed = trial({"signup": dates(days)}, np.where(days > 13, 2, -2))
    text = typed.assign(signup=typed.signup.dt.strftime("%Y-%m-%d"))
    policy = dd.Policy.from_json(fit(text if as_text else typed).policy(depth=1).to_json())
    assert "signup <= 2021-01-14:" in str(policy)
    assert all(np.array_equal(policy.predict(table), days > 13) for table in (typed, text))


def test_a_rule_for_rows_that_were_never_treated_is_named():
    kind = np.random.default_rng(0).choice(["a", "b", "c"], 900)
    table = trial({"kind": kind}, -2.0)
    table.loc[kind == "c", ["d", "y"]] = 0, -9.0
    with pytest.warns(dd.Caution):
        policy = fit(table).policy(depth=1)
    assert any("rules 'kind is c' have no rows in some arm" in text for text in policy.warnings)


def test_a_stored_or_pickled_policy_prints_and_predicts_without_the_rows(data, result, tmp_path):
    policy = result.policy(cost=0.5)
    policy.to_json(tmp_path / "policy.json")
    for loaded in (
        dd.Policy.from_json(tmp_path / "policy.json"),
        pickle.loads(pickle.dumps(policy)),
    ):
        assert str(loaded) == str(policy)
        assert np.array_equal(loaded.predict(data[loaded.columns]), policy.predict(data))
        assert loaded.value.conf_int() == policy.value.conf_int()
    assert len(pickle.dumps(policy)) < 2000


def test_the_first_stored_format_opens():
    policy = dd.Policy.from_json(STORED)
    table = pd.DataFrame({"region": ["South", "south", "north", "west"], "a": [1, 2, -1, 0]})
    assert policy.predict(table).tolist() == [0, 1, 0, 1]
    with pytest.warns(dd.DataWarning, match="'region' has 'east'"):
        policy.predict(table.assign(region="east"))
    with pytest.warns(dd.DataWarning, match="'a' has a missing value"):
        policy.predict(table.assign(a=[1, 2, -1, np.nan]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"kind": "Result"}, "not a stored policy"),
        ({"rules": {"rows": 3, "give": 7}}, "damaged"),
        ({"rules": {"rows": 3, "if": {"column": "a"}}}, "damaged"),
        ({"value": None}, "damaged"),
    ],
)
def test_a_damaged_policy_is_refused(change, message):
    with pytest.raises(dd.DataError, match=message):
        dd.Policy.from_json(json.loads(STORED.read_text()) | change)


@pytest.mark.parametrize(
    "options",
    [{"goal": "lowest"}, {"budget": 20}, {"budget": np.nan}, {"cost": np.inf}, {"cost": "y"},
     {"cost": {1: 2}}, {"depth": 0}],
)  # fmt: skip
def test_a_bad_option_is_named(result, options):
    with pytest.raises(dd.DataError, match=next(iter(options))):
        result.policy(**options)
