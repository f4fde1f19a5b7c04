"""A row for each person and period gives the answer of a row for each person."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd

QUICK = {"riesz": "linear", "regressor": "linear", "repeats": 1, "folds": 2, "n_jobs": 1}
YEARS = [2019, 2020, 2021]
LONG = {"id": "id", "time": "year"}


def follow(n=600, hazard=0.1, seed=0):
    """Some die, and some others are lost after each year."""
    rng = np.random.default_rng(seed)
    people, years = pd.DataFrame({"id": np.arange(n), "age": rng.normal(size=n), "a": 0}), []
    for year in YEARS:
        bp = people.age - people.a + rng.normal(size=len(people))
        a = 1 * (rng.random(len(people)) < 0.6 + 0.2 * np.tanh(bp))
        dead = 1 * (rng.random(len(people)) < hazard * (1.5 - a + 0.4 * np.tanh(bp)))
        years.append(people.assign(year=year, bp=bp, a=a, dead=dead, y=bp + a))
        people = years[-1][(dead == 0) & (rng.random(len(people)) < 0.9)]
    return pd.concat(years, ignore_index=True).sample(frac=1, random_state=0)


def pivoted(rows):
    wide = rows.pivot(index="id", columns="year", values=["a", "bp", "dead", "y"])
    wide.columns = [f"{name}{year}" for name, year in wide.columns]
    return wide.assign(age=rows.groupby("id").age.first())


def each_year(name):
    return [f"{name}{year}" for year in YEARS]


ROWS = follow()


def risk(rows, policy=1, **options):
    regime = dd.Regime("a", policy, time_varying=["bp"], events="dead", **LONG)
    return dd.estimate(rows, regime, outcome="dead", covariates=["age"], **QUICK, **options)


def wide_fit(rows, policy, outcome, **options):
    regime = dd.Regime(each_year("a"), policy, time_varying=each_year("bp"), **options)
    return dd.estimate(pivoted(rows), regime, outcome=outcome, covariates=["age"], **QUICK)


def test_risks_are_those_of_the_wide_form_and_are_labelled_by_the_time():
    long = risk(ROWS, {2019: 1, 2020: 1, 2021: 0})
    wide = wide_fit(ROWS, [1, 1, 0], "dead2021", events=each_year("dead"))
    assert (long.n, list(long.risks)) == (600, YEARS)
    np.testing.assert_allclose(long.risks.table(), wide.risks.table())


def test_a_policy_reads_each_periods_own_values():
    rows = follow(hazard=0).drop(columns="dead").assign(dead=0)
    regime = dd.Regime(
        "a",
        lambda data, column: data[column] * (data.bp > 2018 - data.year),
        time_varying="bp",
        **LONG,
    )
    long = dd.estimate(rows, regime, outcome="y", covariates=["age"], **QUICK)
    wide = wide_fit(
        rows, lambda data, a: data[a] * (data[f"bp{a[1:]}"] > 2018 - int(a[1:])), "y2021"
    )
    assert (long.estimate, long.std_error) == pytest.approx((wide.estimate, wide.std_error))


def test_a_policy_may_not_read_its_periods_event():
    with pytest.raises(dd.DataError, match="measured after that treatment"):
        risk(ROWS, lambda data, column: 1 - data.dead)


def test_two_regimes_compare_whatever_the_order_of_their_rows():
    difference = dd.delta_method(np.subtract, risk(ROWS), risk(ROWS.sort_index()))
    assert (difference.estimate, difference.std_error) == pytest.approx((0, 0), abs=1e-9)


@pytest.mark.parametrize(
    ("year", "copies", "fault"),
    [(2019, 0, "Late entry"), (2020, 0, "no row for year = 2020"), (2020, 2, "two rows")],
)
def test_broken_follow_up_is_refused_with_the_person_named(year, copies, fault):
    person = ROWS.id[ROWS.year == 2021].min()
    is_chosen = (ROWS.id == person) & (ROWS.year == year)
    with pytest.raises(dd.DataError, match=f"id = {person} .*{fault}"):
        risk(ROWS.loc[ROWS.index.repeat(np.where(is_chosen, copies, 1))])


def test_deaths_that_are_not_named_as_events_get_a_notice():
    with pytest.warns(dd.DataWarning, match="give events="):
        dd.estimate(ROWS, dd.Regime("a", 1, **LONG), outcome="dead", covariates=[], **QUICK)


def test_a_table_that_looks_long_gets_a_notice():
    with pytest.warns(dd.DataWarning, match="id='id' and time='year'"):
        dd.estimate(ROWS, dd.Regime("a", 1), outcome="y", covariates=["age"], **QUICK)


@pytest.mark.parametrize(("seed", "falls"), [(5, False), (12, True)])
def test_a_risk_that_falls_gets_a_caution_however_rare_the_events(seed, falls):
    result = risk(follow(hazard=0.004, seed=seed))
    assert (-0.005 < np.diff(result.risks.table().estimate).min() < -1e-6) == falls
    assert any("falls from period 2019 to 2020" in text for text in result.warnings) == falls


def test_a_level_that_the_policy_names_is_no_missing_value():
    worded = risk(ROWS.assign(a=ROWS.a.map({1: "none", 0: "10"})), "none")
    assert (worded.estimate, worded.warnings) == (pytest.approx(risk(ROWS).estimate, rel=1e-3), [])
