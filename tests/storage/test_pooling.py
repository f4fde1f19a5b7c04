"""Pooling of contrasts, ratios and analyses, against Rubin's rules worked by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import directdml as dd
from directdml.inference.imputations import rubins_rules
from directdml.inference.intervals import EstimateVector
from directdml.storage.notes import Note, pointwise_steps
from directdml.storage.pooling import each_once

PLAIN = {"outcome": "y", "riesz": "linear", "regressor": "linear", "folds": 1}


def by_hand(estimates, errors):
    """The pooled estimate, its standard error and Rubin's (1987) degrees of freedom."""
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, ddof=1)
    total = np.mean(np.square(errors)) + between
    return np.mean(estimates), np.sqrt(total), (m - 1) * (total / between) ** 2


def numbers(answer):
    return answer.estimate, answer.std_error, answer.degrees_of_freedom


@pytest.fixture(scope="module")
def arms():
    """Only one arm's outcomes move, and the covariate swamps that in each arm's own mean."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=900), "arm": np.arange(900) % 3})
    table["y"] = 50 + 10 * table.x + rng.normal(size=900)
    tables = [table.assign(y=table.y + shift * (table.arm == 1)) for shift in (-0.2, 0, 0.2)]
    return [dd.estimate(each, dd.MultiArm("arm"), **PLAIN) for each in tables]


@pytest.fixture(scope="module")
def binary():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"x": rng.integers(2, size=600), "d": rng.integers(2, size=600)})
    y, blank = rng.random(600) < 0.2 + 0.2 * table.d, rng.random(600) < 0.4
    tables = [table.assign(y=1 * np.where(blank, rng.random(600) < 0.3, y)) for _ in range(3)]
    return [dd.estimate(each, dd.ATE("d"), **PLAIN) for each in tables]


def test_bare_estimates_follow_rubins_rules():
    estimates, errors = [1.0, 1.4, 0.9], [0.3, 0.2, 0.25]
    pooled = dd.pool(map(dd.Estimate, estimates, errors))
    assert numbers(pooled) == pytest.approx(by_hand(estimates, errors))
    within = np.mean(np.square(errors))
    assert pooled.variance_components.to_dict() == pytest.approx(
        {"sampling": within, "imputations": pooled.std_error**2 - within}
    )
    assert pooled.fraction_missing == pytest.approx(1 - within / pooled.std_error**2)


def test_the_summary_gives_rubins_fraction_of_missing_information(binary):
    pooled = dd.pool(binary)
    *_, degrees = by_hand([f.estimate for f in binary], [f.std_error for f in binary])
    increase = pooled.fraction_missing / (1 - pooled.fraction_missing)
    fraction = (increase + 2 / (degrees + 3)) / (1 + increase)
    assert fraction > pooled.fraction_missing + 0.01
    assert f"{fraction:.0%} of the information" in str(pooled)


@pytest.mark.parametrize("stored", ["never", "before pooling", "after pooling"])
def test_a_contrast_has_its_own_degrees_of_freedom(arms, stored):
    fits = [dd.ResultSet.from_json(f.to_json()) for f in arms] if stored[0] == "b" else arms
    pooled = dd.pool(fits)
    if stored[0] == "a":
        pooled = dd.ResultSet.from_json(pooled.to_json())
    contrast = pooled.means.contrast({1: 1, 0: -1})
    expected = by_hand([f[1].estimate for f in arms], [f[1].std_error for f in arms])
    assert numbers(contrast) == pytest.approx(expected, rel=0.02)
    assert contrast.degrees_of_freedom < 3 and pooled.means[1].degrees_of_freedom > 10
    assert pooled.means.fraction_missing[1] > 0 == pytest.approx(pooled.means.fraction_missing[0])


@pytest.mark.parametrize("ratio", ["risk_ratio", "odds_ratio"])
def test_a_ratio_is_pooled_on_the_log_scale(binary, ratio):
    each = [getattr(fit, ratio)() for fit in binary]
    logs, errors = [np.log(r.estimate) for r in each], [r.std_error / r.estimate for r in each]
    centre, error, _ = by_hand(logs, errors)
    means = dd.pool(fit.means() for fit in binary)
    for pooled in (dd.pool(each), getattr(dd, ratio)(**means), getattr(dd.pool(binary), ratio)()):
        ends = stats.t.interval(0.95, pooled.degrees_of_freedom, centre, error)
        assert pooled.estimate == pytest.approx(np.exp(centre))
        assert pooled.conf_int() == pytest.approx(np.exp(ends))
        assert pooled.variance_components.sum() == pytest.approx(pooled.std_error**2)


def test_a_function_of_pooled_estimates_is_taken_in_each_table(arms):
    means = dd.pool(arms).means
    difference = dd.delta_method(np.subtract, means[1], means[0])
    assert numbers(difference) == pytest.approx(numbers(dd.pool(arms)[1]), rel=0.02)
    loaded = dd.ResultSet.from_json(dd.pool(arms).to_json()).means
    with pytest.raises(dd.DataError, match="pooled estimate has no influence values"):
        dd.risk_ratio(loaded[1], loaded[0])


@pytest.mark.parametrize("analysis", ["projection", "subgroups"])
def test_a_pooled_result_answers_as_its_tables_answers_pool(binary, analysis):
    pooled = pickle.loads(pickle.dumps(dd.pool(binary)))
    asked = getattr(pooled, analysis)("x")
    expected = dd.pool(getattr(fit, analysis)("x") for fit in binary)
    assert type(asked) is type(expected) and (asked.fraction_missing > 0).all()
    pd.testing.assert_frame_equal(asked.table(), expected.table())
    assert pooled.to_dict()["analyses"]


def test_an_event_study_is_aggregated_and_tested_after_pooling():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(750), 5)
    table = pd.DataFrame({"unit": unit, "year": year, "first": np.array([3, 4, np.inf])[unit % 3]})
    y, question = (year >= table["first"]) + rng.normal(size=750), dd.StaggeredDiD(*table)
    tables = [table.assign(y=y + rng.normal(size=750) / 2) for _ in range(3)]
    fits = [dd.estimate(each, question, outcome="y") for each in tables]
    overall = [fit.aggregate("cohort").overall for fit in fits]
    expected = by_hand([each.estimate for each in overall], [each.std_error for each in overall])
    for tables in (fits, [dd.ResultSet.from_json(fit.to_json()) for fit in fits]):
        pooled = dd.pool(tables)
        assert numbers(pooled.aggregate("cohort").overall)[:2] == pytest.approx(expected[:2])
    assert pooled.pretrend_p_value == pooled.joint_test([e for e in pooled if e < 0])
    assert str(pooled).count("Earlier periods") == 1


def test_the_pooled_joint_test_keeps_its_size_with_three_tables():
    """Three tables cannot estimate the covariance of six numbers, and Wald's test then fails."""
    rng, ones, pooled_p, wald_p = np.random.default_rng(0), np.ones(6), [], []
    for _ in range(600):
        # Half of the information is missing, and each table is a draw from the posterior.
        estimates = np.sqrt(2) * rng.normal(size=6) + rng.normal(size=(3, 6))
        pooled = rubins_rules(
            [EstimateVector((*"abcdef",), (), e, ones, ones, np.inf * ones, ones, np.eye(6))
             for e in estimates]
        )  # fmt: skip
        pooled_p.append(pooled.joint_p_value())
        wald = pooled.estimate @ np.linalg.solve(pooled.covariance, pooled.estimate)
        wald_p.append(stats.chi2.sf(wald, 6))
    assert 0.03 < np.mean(np.less(pooled_p, 0.05)) < 0.08 < np.mean(np.less(wald_p, 0.05))


def test_a_pooled_survival_plot_draws_the_pooled_band():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"d": np.arange(400) % 2, "y": rng.exponential(size=400), "died": 1})
    question = dd.Survival("d", "died", at=[0.5, 1])
    tables = [table.assign(y=table.y * scale) for scale in (0.8, 1, 1.25)]
    pooled = dd.pool(dd.estimate(each, question, outcome="y") for each in tables)
    band = pooled.plot().collections[0].get_paths()[0].vertices
    last = pooled.curves["treated"].iloc[-1]
    drawn = band[band[:, 0] == band[:, 0].max(), 1]
    assert np.ptp(drawn) == pytest.approx(last.conf_high - last.conf_low, rel=0.1)


def test_the_ends_of_intervals_are_never_averaged():
    curve = {"time": [0, 1], "estimate": [1, 0.5], "conf_low": [1, 0.4], "conf_high": [1, 0.6]}
    notes = [{"treated": curve}, {"treated": curve | {"estimate": [1, 0.55]}}]
    assert Note().pool(notes) is None and pointwise_steps(notes) is None


def test_a_caution_is_given_once_whatever_its_figures():
    tables = [["Arm 1 has 9 rows.", "Arm 2 has 8 rows."], ["Arm 1 has 7 rows.", "No events."]]
    assert each_once(tables) == ["Arm 1 has 9 rows.", "Arm 2 has 8 rows.", "No events."]


def test_what_cannot_be_pooled_is_refused_for_its_reason(binary):
    pooled = dd.pool(binary)
    loaded = [dd.Result.from_json(fit.to_json()) for fit in binary]
    for attempt, reason in [
        (lambda: dd.pool([binary[0].risk_ratio(), dd.Estimate(1, 1)]), "some are not"),
        (lambda: dd.pool([fit.by("x") for fit in binary]), "frame lacks the covariance"),
        (lambda: dd.pool([pooled, pooled]), "pooled already"),
        (lambda: dd.pool(loaded).projection("x"), "pooled from fits that were loaded"),
        (pooled.cate, "each imputed table alone"),
    ]:
        with pytest.raises(dd.DataError, match=reason):
            attempt()
