"""Flags for groups, several outcomes, long tables and a paper's tables do as Python does."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.cli.studies import study

FLAGS = "--covariates age --riesz linear --regressor linear --folds 1 --n-jobs 1"
OPTIONS = {"covariates": ["age"], "riesz": "linear", "regressor": "linear", "folds": 1, "n_jobs": 1}
ATE = "--estimand ate --treatment trained"
TABLE = study().assign(half=lambda t: t.index % 2, visits=lambda t: 1 + t.index % 3)


@pytest.fixture
def ask(run):
    def command(flags, table=TABLE):
        table.to_csv("s.csv", index=False)
        status, out, err = run(f"estimate s.csv {FLAGS} {flags} --json")
        assert status == 0, err
        Path("result.json").write_text(out)
        return json.loads(out)

    return command


def fit(estimand=None, table=TABLE, **options):
    return dd.estimate(
        table, estimand or dd.ATE("trained"), **{"outcome": "pain"} | OPTIONS | options
    )


def stored_table():
    return dd.ResultSet.from_json("result.json").table()[["estimate", "std_error"]]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--fixed-effects state,year", {"fixed_effects": ["state", "year"]}),
        ("--fixed-effects state --fixed-effects year", {"fixed_effects": ["state", "year"]}),
        ("--fixed-effects half*year", {"fixed_effects": [("half", "year")]}),
        ("--cluster state,year", {"cluster": ["state", "year"]}),
        ("--strata half,year", {"strata": ("half", "year")}),
        ("--covariates year --categorical year", {"covariates": "year", "categorical": "year"}),
    ],
)
def test_a_grouping_changes_the_answer_as_in_python(ask, flags, options):
    record, expected = ask(f"{ATE} --outcome pain {flags}"), fit(**options)
    assert record["estimate"] == pytest.approx(expected.estimate)
    assert record["std_error"] == pytest.approx(expected.std_error)
    assert expected.std_error != fit().std_error


def test_a_column_whose_name_looks_like_a_list_or_a_ratio_is_that_column(ask):
    table = TABLE.rename(columns={"pain": "age/visits", "state": "half,year"})
    record = ask(f"{ATE} --outcome age/visits --cluster half,year", table)
    assert record["std_error"] == pytest.approx(fit(cluster="state").std_error)


def test_several_outcomes_with_a_ratio_and_an_analysis_of_each(ask):
    record = ask(f"{ATE} --outcome pain,died/visits --adjust holm --means")
    expected = fit(outcome=["pain", dd.Ratio("died", "visits")])
    np.testing.assert_allclose(stored_table(), expected.table()[["estimate", "std_error"]])
    assert record["adjusted_p_values"] == pytest.approx(dict(expected.adjusted_p_values("holm")))
    rate = expected.fits["died/visits"].means()["control"].estimate
    assert record["arm_means"]["died/visits"]["control"]["estimate"] == pytest.approx(rate)


def test_several_treatments(ask):
    ask("--estimand partially-linear --treatment schooling,skill --outcome earnings")
    expected = fit(dd.PartiallyLinear(["schooling", "skill"]), outcome="earnings")
    np.testing.assert_allclose(stored_table(), expected.table()[["estimate", "std_error"]])


def test_stacked_imputations_have_subgroups_and_an_e_value(ask):
    other = TABLE.assign(age=TABLE.age.where(TABLE.index % 4 > 0, TABLE.bp1))
    stacked = pd.concat([TABLE.assign(m=1), other.assign(m=2)])
    record = ask(f"{ATE} --outcome died --imputation m --subgroups half --e-value", stacked)
    expected = dd.pool([fit(table=table, outcome="died") for table in (TABLE, other)])
    assert record["e_value"]["estimate"] == pytest.approx(dd.e_value(expected.risk_ratio())[0])
    assert [row["half"] for row in record["subgroups"]] == [0, 1]
    p_value = expected.subgroups("half").interaction_p_values["half"]
    assert record["subgroups"][0]["interaction_p_value"] == pytest.approx(p_value)


def test_a_long_table_of_follow_up_has_the_answer_of_the_wide_one(ask):
    people = TABLE.assign(person=TABLE.index, start=0.0)
    first = people.assign(days=people.days / 2, status="moved")
    long = pd.concat([first, people.assign(start=first.days)])
    question = "--estimand cumulative-incidence --treatment surgery --event-column status"
    question += " --cause relapse --at 50,100 --outcome days"
    ask(f"{question} --censored alive")
    wide = stored_table()
    ask(f"{question} --censored alive,moved --id person --start start", long)
    np.testing.assert_allclose(stored_table(), wide)


def test_a_long_regime_has_the_answer_of_the_wide_one(ask):
    wide = ask("--estimand regime --treatments pill1,pill2 --regime 1 --outcome pain")
    periods = [TABLE.assign(person=TABLE.index, t=t, pill=TABLE[f"pill{t}"]) for t in (1, 2)]
    flags = "--estimand regime --treatments pill --regime 1 --outcome pain --id person --time t"
    assert ask(flags, pd.concat(periods))["estimate"] == pytest.approx(wide["estimate"])


@pytest.mark.parametrize("flag", ["--cost 3", "--depth 1"])
def test_an_option_of_a_policy_asks_for_one(ask, flag):
    assert "policy" in ask(f"{ATE} --outcome pain {flag} --folds 2 --repeats 1")


def test_a_cost_goes_to_the_users_own_rule(ask):
    record = ask(f"{ATE} --outcome pain --policy-value half --cost 3")
    assert "policy" not in record
    expected = fit().policy_value("half", cost=3).estimate
    assert record["policy_value"]["estimate"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--bins 3", "--bins needs --subgroups"),
        ("--subgroup-scale ratio", "--subgroup-scale needs --subgroups"),
        ("--adjust", "--adjust does not apply"),
        ("--id a", "--id does not apply"),
        ("--report out --save-policy ./out", "one would overwrite the other"),
    ],
)
def test_a_flag_that_can_have_no_effect_is_refused_before_the_fit(run, flags, cause):
    status, _, err = run(f"estimate t.csv --estimand ate --treatment absent --outcome y {flags}")
    assert status == 2 and cause in err


def test_a_flag_that_changes_nothing_draws_a_warning(run):
    TABLE.to_csv("s.csv", index=False)
    flags = "--outcome pain --cluster year --cluster state --categorical year --json"
    _, _, err = run(f"estimate s.csv {FLAGS} {ATE} {flags}")
    assert "--cluster was given more than once" in err
    assert "--categorical names 'year'" in err


def test_an_empty_row_keeps_its_place_when_a_policy_is_applied(ask, run):
    table = TABLE.assign(pain=TABLE.pain + 3 * TABLE.trained * np.sign(TABLE.age))
    ask(f"{ATE} --outcome pain --policy age --depth 1 --save-policy p.json --folds 2", table)
    Path("new.csv").write_text("age,sex\n-2,f\n,\n2,m\n")
    status, _, err = run("apply p.json new.csv -o chosen.csv")
    assert status == 0 and "missing value in row 2" in err
    assert pd.read_csv("chosen.csv", index_col="row").treatment[[1, 3]].tolist() == [0, 1]


def test_stored_results_make_a_papers_tables(ask, run):
    record = ask(f"{ATE} --outcome pain --cluster state --baseline-table --exclusions")
    assert record["exclusions"] == {} and record["baseline_table"]
    assert run("table result.json --stars --digits 4 --labels pain=Pain -o t.tex")[0] == 0
    expected = fit(cluster="state")
    table = dd.results_table(expected, stars=True, digits=4, labels={"pain": "Pain"})
    assert Path("t.tex").read_text("utf-8") == table.to_latex()
    assert run("table result.json --baseline")[1].strip() == str(expected.baseline_table()).strip()
    assert "cannot be 't.pdf'" in run("table result.json -o t.pdf")[2]
    assert "overwrite" in run("table result.json -o result.json")[2]
