"""A role's labels are read from all its columns, and from what the user said."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import directdml as dd
from directdml.tables.labels import Levels
from directdml.tables.periods import Periods

LINEAR = {"riesz": "linear", "regressor": "linear", "folds": 1, "n_jobs": 1, "covariates": []}
ARM = np.arange(120) % 3
NOISE = np.tile([-1.0, 1.0], 60)


def fit(table, question, outcome="y", **options):
    return dd.estimate(pd.DataFrame(table), question, outcome=outcome, **LINEAR, **options)


@pytest.mark.parametrize("control", ["none", "-", "NA", "unknown", "?"])
def test_a_named_label_is_no_missing_value(control):
    table = {"d": np.array([control, "10", "20"])[ARM], "y": ARM + NOISE}
    arms = fit(table, dd.MultiArm("d", control=control))
    assert (arms.n, arms.table().estimate.tolist()) == (120, pytest.approx([1, 2]))
    assert fit(table, dd.ATE("d", "20", control)).estimate == pytest.approx(2)
    assert fit(table, dd.PotentialOutcomeMean("d", control)).estimate == pytest.approx(0, abs=1e-9)


def test_a_named_event_is_no_missing_value():
    table = {"d": NOISE > 0, "y": np.where((ARM == 0) & (NOISE > 0), "missing", "present")}
    assert fit(table, dd.ATE("d"), event="missing").estimate == pytest.approx(1 / 3)


@pytest.mark.parametrize("minus", ["-", "\N{MINUS SIGN}"])
@pytest.mark.parametrize("kind", [pa.string(), pa.large_string(), pa.string_view()])
def test_plus_and_minus_in_an_arrow_column(minus, kind):
    signs = pd.arrays.ArrowExtensionArray(pa.array(np.where(ARM == 0, "+", minus).tolist(), kind))
    result = fit({"d": signs, "y": (ARM == 0) + NOISE}, dd.ATE("d"))
    assert (result.n, result.estimate) == (120, pytest.approx(1))


@pytest.mark.parametrize(("no", "yes"), [(1, 2), ("-", "+"), ("alive", "dead")])
def test_a_period_with_one_label_takes_the_coding_of_the_others(no, yes):
    """A third die in the second period, and nobody in the first or the last."""
    died = ARM == 0
    table = pd.DataFrame({"a1": 1, "a2": 1, "a3": 1, "e1": no, "e2": np.where(died, yes, no)})
    table["e3"] = pd.Series(no, table.index).mask(died)
    result = fit(table, dd.Regime(["a1", "a2", "a3"], 1, events=["e1", "e2", "e3"]), "e3")
    assert result.risks.table().estimate.tolist() == pytest.approx([0, 1 / 3, 1 / 3], abs=1e-6)


def test_treatments_and_follow_up_share_their_codings():
    table = pd.DataFrame({"a1": np.where(NOISE > 0, "+", "-"), "a2": "-", "seen1": 2, "y": ARM})
    table["seen2"] = np.where(ARM == 2, 1, 2)
    table["y"] = table.y.mask(ARM == 2)
    result = fit(table, dd.Regime(["a1", "a2"], ["+", "-"], observed=["seen1", "seen2"]))
    assert result.estimate == pytest.approx(0.5)


def test_an_earlier_outcome_with_one_label_is_not_missing():
    table = {"d": NOISE > 0, "before": "-", "y": np.where((ARM == 0) & (NOISE > 0), "+", "-")}
    assert fit(table, dd.DiD("d", "before")).estimate == pytest.approx(1 / 3)


@pytest.mark.parametrize("name", ["alive", "is_alive", "stillAlive", "survived"])
@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("no", "yes")])
def test_a_column_named_alive_is_not_read_as_death(name, labels):
    table = {"d": NOISE > 0, "y": 1 + ARM, name: np.array(labels)[1 * (ARM > 0)]}
    with pytest.warns(
        dd.DataWarning, match=f"label {labels[0]} of '{name}' was taken as the event"
    ):
        result = fit(table, dd.Survival("d", name, 2.5))
    assert result.curves["treated"].estimate[2.5] == pytest.approx(2 / 3)


@pytest.mark.parametrize("widened", [False, True])
def test_a_time_in_single_precision_equals_the_time_as_typed(widened):
    times = np.array([0.1, 0.3, 2.1], np.float32)[ARM].astype(float if widened else np.float32)
    result = fit(
        {"d": NOISE > 0, "y": times, "e": 1 * (ARM < 2)}, dd.Survival("d", "e", [0.1, 2.1])
    )
    assert result.curves["treated"].estimate.tolist() == pytest.approx([2 / 3, 1 / 3])
    periods = Periods.read(pd.Series(times, name="t"), "time")
    places, notices = periods.locate(pd.Series([0.1, 0.3, 2.1]), "first period")
    assert (places.tolist(), notices) == ([0, 1, 2], [])


@pytest.mark.parametrize(
    ("label", "spellings"),
    [
        (pd.Timestamp("2020-03-01"), ["2020-03-01", "2020-03-01 00:00:00", dt.date(2020, 3, 1)]),
        (pd.Interval(0.0, 10.0), ["(0.0, 10.0]", "(0,10]"]),
        ((np.int64(0), "a"), [(0, "a"), "(0, 'a')", "(0, a)"]),
        (float(np.float32(0.1)), [0.1, "0.1"]),
    ],
)
def test_a_label_keeps_its_type_and_is_found_by_its_text(label, spellings):
    levels = Levels.of(["other", label])
    assert levels.values[1] is label
    assert [levels.find(text, "d", "treated") for text in spellings] == [1] * len(spellings)


@pytest.mark.parametrize(
    ("question", "arms", "advised"),
    [
        (dd.ATE("d"), ARM, {"MultiArm", "AME"}),
        (dd.ATE("d"), np.array(list("abc"))[ARM], {"MultiArm"}),
        (dd.Survival("d", "e"), ARM, set()),
        (dd.Survival("d", "e"), np.arange(120) / 7, set()),
        (dd.QuantileEffect("d"), ARM, set()),
        (dd.MultiArm("d"), [f"drug {k % 25}" for k in range(120)], set()),
    ],
)
def test_advice_suits_the_question_and_the_labels(question, arms, advised):
    with pytest.raises(dd.DataError, match="The treatment 'd' has") as refusal:
        fit({"d": arms, "y": 2 + NOISE, "e": 1}, question)
    assert {name for name in ("MultiArm", "AME") if name in str(refusal.value)} == advised


def test_a_follow_up_column_that_marks_the_lost_gets_a_notice():
    table = {"a": 1 * (NOISE > 0), "censored": 1 * (ARM == 0), "y": ARM + NOISE}
    with pytest.warns(dd.DataWarning, match="If it marks the lost instead"):
        fit(table, dd.Regime("a", 1, observed="censored"))
