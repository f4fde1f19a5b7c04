"""Intervals and the test of earlier periods, in panels of a few dozen states."""

import numpy as np
import pytest

import directdml as dd
from tests.estimands.panels.studies import fit, panel, told


@pytest.mark.parametrize("base_period", ["varying", "universal"])
@pytest.mark.parametrize(
    "firsts",
    [[12] * 8 + [15] * 8 + [18] * 8 + [0] * 26, [*range(10, 20)] + [0] * 20],
    ids=["cohorts of eight", "cohorts of one"],
)
def test_a_glaring_trend_is_found_when_the_leads_outnumber_the_degrees(firsts, base_period):
    table = panel(firsts, periods=20, noise=0.4)
    assert fit(table, base_period=base_period).pretrend_p_value > 0.05
    table["y"] += table.t * (table.g > 0)
    assert fit(table, base_period=base_period).pretrend_p_value < 0.001


def test_one_treated_state_seldom_fails_the_test():
    p_values = [fit(panel([7] + [0] * 40, 9, seed, noise=1)).pretrend_p_value for seed in range(20)]
    assert np.sum(np.array(p_values) < 0.05) <= 3
    assert 0.25 < np.median(p_values) < 0.75


@pytest.mark.parametrize("unit", ["id", None])
def test_one_treated_state_borrows_the_whole_covariance_of_the_controls(unit):
    table = panel([4] + [0] * 30, noise=1)
    wide = table.pivot(index="id", columns="t", values="y").loc[1:]
    changes = np.column_stack([wide[t] - wide[min(t, 4) - 1] for t in range(2, 7)])
    result = fit(table, unit, cluster="id")
    np.testing.assert_allclose(result.covariance(), np.cov(changes.T) * (1 + 1 / 30), atol=1e-9)
    assert told(result, "the treated side is a single cluster")


def test_one_control_state_borrows_from_the_treated():
    result = fit(panel([3] * 20 + [4] * 20 + [0], noise=1))
    assert result[0].std_error == pytest.approx(1, rel=0.3)
    assert told(result, "the control side is a single cluster")


def test_a_blank_outcome_in_a_cohort_of_one_costs_only_the_cells_that_need_it():
    table = panel([3] * 10 + [5] + [0] * 25)
    table.loc[(table.g == 5) & (table.t == 2), "y"] = np.nan
    result = fit(table)
    assert list(result.cells.loc[5].index) == [4, 5, 6]
    assert result.overall.estimate == pytest.approx(1, abs=0.1)


def test_no_cell_is_said_to_borrow_noise_if_none_can_lend_it():
    result = fit(panel(), None, cluster="t")
    assert np.isnan(result.overall.std_error)
    assert told(result, "no standard error") and not told(result, "as noisy as")


def test_cohorts_of_two_pool_their_degrees_of_freedom():
    """Each cohort has one, and twelve of them give twelve, beside what the controls add."""
    result = fit(panel([*range(3, 15)] * 2 + [0] * 40, periods=15, noise=1))
    assert 10 < result[0].degrees_of_freedom < 16


def test_few_controls_bound_the_degrees_of_freedom_of_many_cohorts():
    """In one calendar period every cohort meets the same three controls, and their two degrees."""
    result = fit(panel([*range(3, 11)] * 8 + [0] * 3, periods=10, noise=1))
    assert result.aggregate("calendar")[10].degrees_of_freedom < 2.5


def test_noise_between_small_cohorts_is_not_counted_twice():
    """At adoption, each of twelve states has a change of variance 2, and so has each control."""
    firsts = [*range(3, 15)] + [0] * 20
    variances = [fit(panel(firsts, 15, seed, noise=1))[0].std_error ** 2 for seed in range(6)]
    assert np.mean(variances) == pytest.approx(2 / 12 * (1 + 1 / 20), rel=0.3)


def test_one_control_state_moves_every_cohort_together():
    cells = fit(panel([3] * 20 + [4] * 20 + [0], noise=1)).aggregate("calendar")
    assert cells[6].std_error == pytest.approx(np.sqrt(1.5), rel=0.2)


def test_a_state_that_is_compared_with_one_other_borrows_from_the_rest():
    result = fit(panel([3] * 10 + [4] * 10 + [5, 6], noise=1), control="not-yet")
    assert result.cells.std_error[5, 5] == pytest.approx(2, rel=0.3)


def test_few_states_do_not_excuse_a_glaring_imbalance():
    rng = np.random.default_rng(0)
    state = np.arange(600) // 25
    x = rng.normal(size=24)[state] + 0.3 * rng.normal(size=600)
    x += (0.55 - x[state < 12].mean() + x[state >= 12].mean()) * (state < 12)
    table = panel(3 * (state < 12), periods=3, noise=1)
    table = table.assign(state=state[table.id], x=x[table.id])
    options = {"covariates": ["x"], "cluster": "state", "regressor": "linear"}
    result = fit(table, riesz=dd.LinearRiesz(penalty=1e3), **options)
    assert told(result, "leave 'x' out of balance")


def test_chance_skewness_in_few_controls_costs_no_degrees_of_freedom():
    result = fit(panel([*range(3, 13)] + [0] * 20, periods=15, noise=1))
    assert result.overall.degrees_of_freedom == pytest.approx(19, rel=0.1)
