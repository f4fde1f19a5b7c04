"""Judges as instruments, and how strong several instruments must be."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from benchmarks.designs.grouped import cases
from directdml.estimands.instruments.ratio import Strength

BY_JUDGE = dd.PartiallyLinear("d", "judge")


def fit(table, **options):
    usual = {"outcome": "y", "covariates": [], "regressor": "linear", "repeats": 1, "n_jobs": 1}
    return dd.estimate(table, BY_JUDGE, categorical="judge", **(usual | options))


def centred(table, column, by):
    return table[column] - table.groupby(by)[column].transform("mean")


def mean_of_others(table, by):
    grouped = table.groupby(by).d
    return (grouped.transform("sum") - table.d) / (grouped.transform("size") - 1)


def test_judges_that_are_the_clusters_give_kolesars_estimator():
    table = cases(np.random.default_rng(0), 1500, judges_a_court=3)
    n_in_court = table.groupby("court").d.transform("size")
    leniency = mean_of_others(table, "judge") - mean_of_others(table, "court")
    leniency *= 1 - 1 / n_in_court
    result = fit(table, fixed_effects="court", cluster="judge")
    assert result.estimate == pytest.approx(leniency @ table.y / (leniency @ table.d))
    assert result.warnings == []
    two_ways = fit(
        table.assign(day=table.index % 300), fixed_effects="court", cluster=["day", "judge"]
    )
    assert two_ways.estimate == pytest.approx(result.estimate)
    listed = fit(table.astype({"court": "category"}), covariates=["court"], cluster="judge")
    assert listed.estimate == pytest.approx(result.estimate)


def test_with_no_splitting_many_judges_give_two_stage_least_squares_and_its_caution():
    table = cases(np.random.default_rng(0), 1500, judges_a_court=3)
    predicted = centred(table, "d", "court") - centred(table, "d", "judge")
    with pytest.warns(dd.EstimationWarning, match="where 40 columns need 109.5"):
        result = fit(table, fixed_effects="court", cluster="judge", folds=1)
    assert result.estimate == pytest.approx(predicted @ table.y / (predicted @ table.d))


def test_judges_with_a_few_cases_each_bring_no_bias():
    table = cases(np.random.default_rng(0), 12_000, judges_a_court=3, n_judges=2400)
    options = {"covariates": ["x0"], "fixed_effects": "court"}
    result = fit(table, **options)
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.15
    with pytest.warns(dd.EstimationWarning, match="weak"):
        assert fit(table, folds=1, **options).estimate > 1.25


def test_a_defendants_own_cases_do_not_make_the_judge_look_strict():
    rng, person = np.random.default_rng(0), np.arange(9000) // 3
    usual_judge, hidden = rng.integers(600, size=3000)[person], rng.normal(size=3000)[person]
    judge = np.where(rng.random(9000) < 0.8, usual_judge, rng.integers(600, size=9000))
    d = 0.6 * rng.normal(size=600)[judge] + hidden
    table = pd.DataFrame({"person": person, "judge": judge, "d": d, "y": d + hidden})
    with dd.Caution.ignoring("weak-instrument"):
        result = fit(table, cluster="person")
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.2
    assert fit(table).estimate > 1.15


@pytest.mark.parametrize(("width", "least"), [(1, 16.38), (4, 24.58), (20, 62.3), (30, 86.17)])
def test_the_threshold_with_no_splitting_follows_stock_and_yogos_table(width, least):
    assert Strength.of_judges(50.0, width, is_split=False).least == pytest.approx(least, rel=0.005)
