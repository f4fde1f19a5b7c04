import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn.ensemble
import sklearn.model_selection

import directdml as dd
from directdml.report import page
from directdml.report.arguments import as_code, repeating_call, stored_argument
from tests.simulated import linear

STORED = sorted(Path(__file__).parent.glob("format_*.json"))


def rounded(record):
    """The newest format's intervals are worked out afresh, so their last digits may differ."""
    return json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.9g}"))


def test_json_round_trip(hostile, tmp_path):
    hostile.to_json(tmp_path / "r.json")
    for source in (tmp_path / "r.json", hostile.to_json(), hostile.to_dict()):
        loaded = dd.Result.from_json(source)
        assert loaded.to_dict() == hostile.to_dict()
        assert str(loaded) == str(hostile)
    pd.testing.assert_frame_equal(loaded.balance(), hostile.balance())
    with pytest.raises(dd.DataError, match="holds no rows"):
        loaded.sensitivity()


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_every_stored_format_opens_whole_and_prints_and_reports(path, tmp_path, monkeypatch):
    monkeypatch.setattr(page.Plot, "address", lambda plot, width: "")
    stored = json.loads(path.read_text())
    is_set = stored.get("kind") == "ResultSet"
    loaded = (dd.ResultSet if is_set else dd.Result).from_json(path)
    if is_set:
        assert loaded.table().std_error.tolist() == stored["numbers"]["std_error"]
    else:
        assert f"{stored['estimate']:.3f}" in str(loaded)
    assert "We estimated the" in loaded.report(tmp_path / "r.html").read_text()
    assert stored["estimand"] in str(loaded) and stored["estimand"] in str(
        dd.results_table([loaded])
    )
    assert rounded(loaded.to_dict()) == rounded(stored)


def test_the_record_keeps_the_keys_that_it_had(table):
    before = json.loads(Path(__file__).with_name("format_2.json").read_text())
    now = linear(table, getattr(dd, before["estimand"])("d")).to_dict()
    for part in (lambda r: r, lambda r: r["question"], lambda r: r["settings"]):
        assert set(part(before)) <= set(part(now))


@pytest.mark.parametrize(
    ("source", "message"),
    [({"format_version": 99}, "Upgrade"), ({"format_version": 1}, "incomplete"), ("{oops", "read")],
)
def test_other_json_is_refused(source, message):
    with pytest.raises(dd.DataError, match=message):
        dd.Result.from_json(source)


def test_from_json_returns_the_class_that_was_stored(people):
    result = linear(people, covariates=["a"])
    assert type(dd.ResultSet.from_json(result.projection(["a"]).to_json())) is dd.ProjectionResult
    late = linear(people, dd.LATE("died", "d"), covariates=["a"])
    assert type(dd.Result.from_json(late.to_json())) is dd.LATEResult
    with pytest.raises(dd.DataError, match=r"Result\.from_json"):
        dd.LATEResult.from_json(result.to_json())


def treat_the_old(data, column):
    return data["old"]


RUNS = {
    "learners": (
        dd.ATT("d"),
        {
            "riesz": dd.StackedRiesz([dd.LinearRiesz(dd.Power(0.5), penalty=0.1)], cv=2),
            "regressor": sklearn.ensemble.RandomForestRegressor(3, max_depth=2),
            "folds": 2,
            "random_state": None,
        },
    ),
    "options": (
        dd.ATE("d", treated=0),
        {"outcome": "died", "event": 0, "method": "tmle", "cluster": "school", "repeats": 2},
    ),
    "combined strata": (dd.ATE("d"), {"strata": ("d2", "died")}),
    "splitter": (dd.ATE("d"), {"folds": sklearn.model_selection.KFold(3)}),
    "fold column": (dd.Shift("m", 0.5), {"folds": "d2"}),
    "regime": (dd.Regime(["d", "d2"], treat_the_old, time_varying=[[], ["m"]]), {}),
    "quantiles": (dd.QuantileEffect("d", np.array([0.3, 0.6])), {}),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_call_in_the_report_repeats_the_run(people, name):
    estimand, options = RUNS[name]
    first = linear(people, estimand, covariates=["a", "old"], **options)
    loaded = type(first).from_json(first.to_json())
    *definitions, call = repeating_call(loaded._contents).rsplit("\n\n", 1)
    names = {"dd": dd, "sklearn": sklearn, "data": people}
    exec("".join(definitions), names)
    pd.testing.assert_frame_equal(eval(call, names).to_frame(), first.to_frame())


def test_time_varying_columns_are_not_recorded_as_baseline_covariates(people):
    estimand = dd.Regime(["d", "d2"], 1, time_varying=[[], ["m"]])
    result = linear(people[["y", "a", "d", "d2", "m"]], estimand)
    assert result.settings["covariates"] == ["a"] and result.covariates == ["a", "m"]


@pytest.mark.parametrize("value", [{0: 0.25, 1: "p"}, [1.5, float("inf")], {"a": [None, True]}])
def test_arguments_survive_strict_json(value):
    stored = json.loads(json.dumps(stored_argument(value), allow_nan=False))
    assert eval(as_code(stored)) == value


def test_a_table_among_the_arguments_is_not_stored(table):
    target = table[["a", "b"]].assign(a=table.a + 0.123456789)
    record = linear(table[["y", "a", "b"]], dd.CovariateShift(target)).to_json()
    assert str(target.a[0])[:10] not in record and "a table" in record


def test_only_a_pooled_result_has_a_fraction_missing(hostile, mediation):
    for result in (hostile, mediation):
        with pytest.raises(dd.DataError, match="not pooled"):
            result.fraction_missing  # noqa: B018
    pooled = dd.Result.from_json(hostile.to_dict() | {"fraction_missing": 0.25})
    assert pooled.fraction_missing == 0.25 and "25% of the information" in str(pooled)
