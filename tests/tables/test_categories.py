"""Codes that are labels, labels that are new, and the cycles of a date."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import directdml as dd
from directdml.tables.columns import NumberReader
from directdml.tables.timestamps import Calendar

LINEAR = {"riesz": "linear", "regressor": "linear", "repeats": 1, "folds": 2, "n_jobs": 1}


def fit(table, estimand=None, **options):
    return dd.estimate(table, estimand or dd.ATE("d"), outcome="y", **LINEAR | options)


def codes(result):
    return [caution.code for caution in result.warnings]


def counties(n_levels, n=3000):
    """The county confounds an effect of zero, and its number says nothing."""
    rng = np.random.default_rng(0)
    county, wealth = rng.integers(0, n_levels, n), rng.normal(size=n_levels)
    d = 1 * (rng.random(n) < expit(wealth[county]))
    return pd.DataFrame({"county": county, "d": d, "y": wealth[county] + rng.normal(size=n)})


@pytest.mark.parametrize("n_levels", [20, 150])
def test_a_numbered_county_is_noticed_until_it_is_declared(n_levels):
    table = counties(n_levels)
    as_quantity, declared = fit(table), fit(table, categorical=["county"])
    assert "numbers-like-labels" in codes(as_quantity)
    assert as_quantity.estimate > 5 * as_quantity.std_error
    assert "numbers-like-labels" not in codes(declared)
    within = table[["d", "y"]] - table.groupby("county")[["d", "y"]].transform("mean")
    slope = (within.d @ within.y) / (within.d @ within.d)
    assert declared.estimate == pytest.approx(slope, abs=declared.std_error)
    padded = fit(table.assign(county=table.county.map("{:05d}".format)))
    assert padded.estimate == pytest.approx(declared.estimate, abs=0.02)


@pytest.mark.parametrize(
    "shape", [np.zeros_like, np.sqrt, lambda a: np.sin(a / 4), lambda a: 3 * (a == 0) + (a > 40)]
)
def test_a_quantity_in_whole_numbers_draws_no_notice(shape):
    table = counties(60).rename(columns={"county": "age"})
    noise = np.random.default_rng(1).standard_t(3, len(table)) * (0.2 + table.age / 30)
    assert "numbers-like-labels" not in codes(fit(table.assign(y=shape(table.age) + noise)))


def test_a_trait_of_the_clusters_is_not_taken_for_their_label():
    table = counties(60)
    assert "numbers-like-labels" not in codes(fit(table, cluster=table.county.to_numpy()))


def test_weights_take_declared_categories():
    table = counties(8).drop(columns="y")
    assert "numbers-like-labels" not in codes(dd.balancing_weights(table, dd.ATT("d")))
    balance = dd.balancing_weights(table, dd.ATT("d"), categorical=["county"]).balance()
    assert len(balance) == 8
    assert balance.smd_after.abs().max() < 1e-8


def test_a_padded_dose_is_still_a_number():
    table = counties(30).assign(d=lambda t: t.county).drop(columns="county")
    padded = fit(table.assign(d=table.d.map("{:02d}".format)), dd.AME("d"))
    assert padded.estimate == pytest.approx(fit(table, dd.AME("d")).estimate)


def areas(labels, n=1200):
    """The treatment adds 2 in every second area, and takes 2 away in the others."""
    rng = np.random.default_rng(0)
    area, d = rng.integers(0, len(labels), n), rng.integers(0, 2, n)
    y = d * np.where(area % 2, -2, 2) + rng.normal(size=n) / 2
    return pd.DataFrame({"area": np.array(labels)[area], "d": d, "y": y})


@pytest.mark.parametrize("n_levels", [2, 60])
def test_a_cate_gives_a_new_label_the_average_effect(n_levels):
    cate = fit(areas([f"a{k}" for k in range(n_levels)])).cate()
    with pytest.warns(dd.DataWarning, match="'area' has 'new' .* 2 rows with an unknown"):
        effects = cate.predict(pd.DataFrame({"area": ["a0", "a1", "new", "new"]}))
    assert effects == pytest.approx([2, -2, 0, 0], abs=0.7)


def test_a_policy_tells_the_levels_of_an_absorbed_category_apart():
    policy = fit(areas([f"a{k}" for k in range(60)])).policy(depth=1)
    assert policy.value.estimate == pytest.approx(1, abs=0.2)


def test_a_saved_policy_reads_labels_as_its_fit_did():
    policy = fit(areas(["0012", "0450", "0700", "7"])).policy(depth=1)
    loaded = dd.Policy.from_json(policy.to_json())
    assert loaded._label_columns == ["area"]
    with warnings.catch_warnings(action="error"):
        assert loaded.predict(pd.DataFrame({"area": [12, 450, 700, 7]})).tolist() == [1, 0, 1, 0]
    with pytest.warns(dd.DataWarning, match="1 row with an unknown"):
        new, missing = loaded.predict(pd.DataFrame({"area": ["9999", None]}))
    assert new == missing


@pytest.mark.parametrize(
    "arms",
    [
        list(pd.date_range("2024-01-01", periods=3)),
        list(pd.interval_range(0, 3)),
        [(0, 0), (0, 1), (1, 1)],
    ],
)
def test_a_policy_gives_arms_in_their_own_type(arms):
    rng = np.random.default_rng(0)
    arm, x = rng.integers(0, 3, 600), rng.integers(0, 2, 600)
    table = pd.DataFrame({"x": x, "arm": [arms[k] for k in arm]})
    table["y"] = 3 * (arm == 1 + x) + rng.normal(size=600)
    policy = fit(table, dd.MultiArm("arm", control=arms[0])).policy(depth=1)
    for each in (policy, pickle.loads(pickle.dumps(policy))):
        assert (each.predict(table) == table.arm).tolist() == (arm == 1 + x).tolist()


def visits(confounder, n=3000):
    rng = np.random.default_rng(0)
    elapsed = pd.to_timedelta(1100 * rng.random(n), unit="D")
    when = (pd.Timestamp("2022-01-01", tz="UTC") + elapsed).tz_convert("Asia/Tokyo")
    busy = 1 * confounder(when)
    d = 1 * (rng.random(n) < 0.25 + 0.5 * busy)
    return pd.DataFrame({"when": when, "d": d, "y": busy + rng.normal(size=n) / 2})


@pytest.mark.parametrize(
    "confounder",
    [lambda t: t.day_of_week >= 5, lambda t: t.hour < 7, lambda t: t.month.isin([6, 7, 8])],
)
def test_the_default_adjusts_for_a_cycle_and_a_named_learner_says_that_it_does_not(confounder):
    table = visits(confounder)
    named, default = fit(table), fit(table, riesz="auto", regressor="auto")
    assert named.estimate > 0.3
    assert codes(named) == ["trend-only"]
    assert abs(default.estimate) < 3 * default.std_error
    assert not default.warnings


@pytest.mark.parametrize(
    ("frequency", "periods", "cycles"),
    [
        ("YS", 30, []),
        ("MS", 40, ["season"]),
        ("W", 30, []),
        ("D", 60, ["weekday"]),
        ("h", 72, ["hour"]),
        ("7h", 2000, ["weekday", "hour", "season"]),
    ],
)
def test_only_the_cycles_that_the_dates_go_round_count(frequency, periods, cycles):
    dates = pd.Series(pd.date_range("2020-01-01", periods=periods, freq=frequency))
    assert Calendar.of(NumberReader()(dates), None).cycles == cycles
