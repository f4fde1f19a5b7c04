"""Each flag for a design or an analysis gives what the same call gives in Python."""

import json

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from directdml.report.words import estimate_rows
from tests.cli.studies import study

FLAGS = "--covariates age,skill --regressor linear --repeats 1 --n-jobs 1 --json"
OPTIONS = {"covariates": ["age", "skill"], "regressor": "linear", "repeats": 1, "n_jobs": 1}
TABLE = study().assign(pain=lambda t: t.pain + 2 * t.age * (t.trained + (t.drug == "high")))


@pytest.fixture
def ask(run):
    def command(flags, table=TABLE, files="s.csv"):
        table.to_csv("s.csv", index=False)
        learner = "" if "--propensity" in flags else "--riesz linear"
        status, out, err = run(f"estimate {files} {flags} {learner} {FLAGS}")
        assert status == 0, err
        return json.loads(out)

    return command


def fit(estimand, outcome, table=TABLE, **options):
    return dd.estimate(table, estimand, outcome=outcome, **{"riesz": "linear"} | OPTIONS | options)


def assert_same_table(rows, expected):
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(pd.DataFrame(rows)[columns], expected.table()[columns], atol=1e-8)


@pytest.mark.parametrize(
    ("flags", "unit", "aggregation"),
    [
        ("--unit state --window -2,1", "state", {"by": "event", "window": (-2, 1)}),
        ("--unit state --balanced 0", "state", {"by": "event", "balanced": 0}),
        ("--aggregate calendar", None, {"by": "calendar"}),
    ],
)
def test_an_event_study_is_aggregated(ask, flags, unit, aggregation):
    table = TABLE.assign(adopted=TABLE.adopted + (TABLE.adopted > 0))
    record = ask(
        "--estimand staggered-did --time year --first-treated adopted --outcome earnings "
        f"--base-period universal --anticipation 1 {flags}",
        table,
    )
    design = dd.StaggeredDiD(unit, "year", "adopted", base_period="universal", anticipation=1)
    expected = fit(design, "earnings", table).aggregate(**aggregation)
    assert_same_table(record["aggregate"], expected)
    assert record["aggregate_overall"]["estimate"] == pytest.approx(expected.overall.estimate)


def test_a_policy_is_saved_and_applied(ask, run):
    table = TABLE.assign(price=0.2 + TABLE.died)
    record = ask(
        "--estimand ate --treatment trained --outcome pain --goal min --cost price --budget 0.3 "
        "--save-policy p.json --importance --rate qini",
        table,
    )
    result = fit(dd.ATE("trained"), "pain", table)
    expected = result.policy(goal="min", cost="price", budget=0.3)
    assert record["policy"]["value"]["estimate"] == pytest.approx(expected.value.estimate)
    assert next(iter(record["importance"])) == "age"
    assert record["qini"]["estimate"] == pytest.approx(result.cate().rate("qini").estimate)
    assert run("apply p.json s.csv -o choices.csv")[0] == 0
    chosen = pd.read_csv("choices.csv").treatment
    assert chosen.tolist() == expected.predict(table).tolist()
    assert 0.1 < chosen.mean() <= 0.3
    assert table.age[chosen == 1].mean() < 0
    assert "overwrite" in run("apply p.json s.csv -o p.json")[2]


def test_several_arms_with_known_chances(ask):
    record = ask(
        "--estimand multi-arm --treatment drug --control placebo --outcome pain --pairwise "
        "--propensity placebo=0.3,low=0.3,high=0.4 --rate autoc --policy --cost low=9,high=0"
    )
    chances = dd.KnownPropensity({"placebo": 0.3, "low": 0.3, "high": 0.4})
    expected = fit(dd.MultiArm("drug", "placebo"), "pain", riesz=chances)
    assert_same_table(record["pairwise"], expected.pairwise)
    assert set(record["cate"]) == {"low", "high"}
    assert record["autoc"]["high"]["p_value"] < 0.001
    rules = expected.policy(cost={"low": 9, "high": 0})
    assert record["policy"]["value"]["estimate"] == pytest.approx(rules.value.estimate)


def test_strata(ask):
    record = ask("--estimand ate --treatment trained --outcome pain --strata year --cluster state")
    expected = fit(dd.ATE("trained"), "pain", strata="year", cluster="state")
    assert record["std_error"] == pytest.approx(expected.std_error)


def test_imputed_files_are_pooled(ask):
    other = TABLE.assign(age=TABLE.age.where(TABLE.index % 4 > 0, TABLE.bp1))
    other.to_csv("other.csv", index=False)
    record = ask(
        "--estimand ate --treatment trained --outcome pain --pool", files="s.csv other.csv"
    )
    expected = dd.pool([fit(dd.ATE("trained"), "pain", table) for table in (TABLE, other)])
    assert record["std_error"] == pytest.approx(expected.std_error)


@pytest.mark.parametrize(
    ("flags", "estimand", "name", "argument"),
    [
        ("ate --treatment trained --projection age", dd.ATE("trained"), "projection", "age"),
        (
            "staggered-did --unit state --time year --first-treated adopted --aggregate cohort",
            dd.StaggeredDiD("state", "year", "adopted"),
            "aggregate",
            "cohort",
        ),
    ],
)
def test_a_further_set_is_pooled_too_and_reported(ask, tmp_path, flags, estimand, name, argument):
    other = TABLE.assign(pain=TABLE.pain.where(TABLE.index % 4 > 0, TABLE.bp1))
    other.to_csv("other.csv", index=False)
    record = ask(f"--estimand {flags} --outcome pain --pool", files="s.csv other.csv")
    fits = [fit(estimand, "pain", table) for table in (TABLE, other)]
    expected = dd.pool([getattr(each, name)(argument) for each in fits])
    assert_same_table(record[name], expected)
    report = type(fits[0]).from_json(record).report(tmp_path / "r.html").read_text("utf-8")
    assert all(f"<td>{row[3]}</td>" in report for row in estimate_rows(expected.table())[1:])


def test_what_cannot_be_pooled_is_refused_before_the_fit(run, table):
    table.to_csv("u.csv", index=False)
    line = "estimate t.csv u.csv --pool --estimand ate --treatment absent --outcome y --cate"
    status, _, err = run(line)
    assert status == 2 and "--cate cannot be pooled" in err


def test_analyses_print_as_the_summary_does_and_advise_flags(run):
    line = "estimate t.csv --estimand ate --treatment d --outcome y --riesz linear --repeats 1"
    _, out, _ = run(f"{line} --regressor linear --subgroups a --compare --policy a --depth 1")
    assert "Standard error  95% confidence interval" in out and "P for interaction" in out
    assert "--goal min" in out and "goal=" not in out and "std_error" not in out


def test_several_instruments(ask):
    record = ask(
        "--estimand partially-linear --treatment schooling --instrument distance,tuition "
        "--outcome earnings"
    )
    expected = fit(dd.PartiallyLinear("schooling", ["distance", "tuition"]), "earnings")
    assert record["estimate"] == pytest.approx(expected.estimate)


def test_risk_ratios_of_a_competing_cause(ask):
    record = ask(
        "--estimand cumulative-incidence --treatment surgery --event-column status --cause relapse "
        "--censored alive --at 50,100 --outcome days --ratio risk"
    )
    question = dd.CumulativeIncidence("surgery", "status", "relapse", [50, 100], censored="alive")
    assert_same_table(record["risk_ratio"], fit(question, "days").risk_ratio())


def test_a_regime_with_events(ask):
    early = TABLE.bp1 > 1
    table = TABLE.assign(d1=1 * early, d2=TABLE.died | early, pill2=TABLE.pill2.mask(early))
    record = ask(
        "--estimand regime --treatments pill1,pill2 --regime 1 --events d1,d2 --outcome d2", table
    )
    expected = fit(dd.Regime(["pill1", "pill2"], 1, events=["d1", "d2"]), "d2", table)
    assert record["estimate"] == pytest.approx(expected.estimate)
