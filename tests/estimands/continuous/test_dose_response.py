"""Dose-response curves."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import directdml as dd
from benchmarks.designs.questions import doses
from tests.simulated import linear


def test_a_dose_response_curve_marks_what_the_data_do_not_support():
    data, _ = doses(np.random.default_rng(0), 1000, False)
    with pytest.warns(dd.OverlapWarning, match="do not support the dose 6 of"):
        result = linear(data, dd.DoseResponse("d", [0, 1, 6]))
    rise = dd.delta_method(np.subtract, result[1], result[0])
    assert abs(rise.estimate - 1) < 3 * rise.std_error < 0.3
    assert result.unsupported == [6]
    ax = result.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("d", "Mean of y")
    assert "Extrapolated" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_precise_curve_is_right_where_it_bends_in_the_tails():
    rng, n = np.random.default_rng(0), 10_000
    x = rng.normal(size=n)
    d, at = 0.4 * x + rng.normal(size=n), np.array([-1.5, 0, 1.5])
    data = pd.DataFrame({"x": x, "d": d, "y": np.sin(1.5 * d) + 0.3 * d**2})
    data["y"] += 0.2 * rng.normal(size=n)
    curve = dd.estimate(data, dd.DoseResponse("d", at), outcome="y").table()
    assert curve.estimate.to_numpy() == pytest.approx(np.sin(1.5 * at) + 0.3 * at**2, abs=0.03)


def test_linear_weights_take_the_dose_out_of_step_with_the_covariates():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 2000))
    data = pd.DataFrame({"x": x, "d": 0.4 * x + noise, "y": x + rng.normal(size=2000)})
    balance = linear(data, dd.DoseResponse("d"), riesz="linear").balance().loc["x"]
    assert abs(balance.smd_after) < 0.1 < 0.3 < abs(balance.smd_before)


@pytest.mark.parametrize("dose", [lambda s: 300 + s, lambda s: np.exp(2 + 1.2 * s)])
def test_the_default_weights_balance_a_dose_that_lies_far_from_zero(dose):
    x, shock, noise = np.random.default_rng(1).normal(size=(3, 2000))
    data = pd.DataFrame({"x": x, "d": dose(0.4 * x + shock), "y": x + noise})
    result = dd.estimate(data, dd.DoseResponse("d"), outcome="y", repeats=1)
    balance = result.balance().loc["x"]
    assert abs(balance.smd_after) < balance.smd_before / 3


def test_a_curve_may_jump_at_a_point_mass_of_zeros():
    rng = np.random.default_rng(0)
    x, noise, error = rng.normal(size=(3, 3000))
    d = np.maximum(0, 0.5 * x + noise)
    data = pd.DataFrame({"x": x, "d": d, "y": (d > 0) + d + x + 0.5 * error})
    result = dd.estimate(data, dd.DoseResponse("d", [0, 0.1, 1]), outcome="y", repeats=1)
    assert result.table().estimate.to_numpy() == pytest.approx([0, 1.1, 2], abs=0.1)
    assert "free to jump at 0" in result.summary()


@pytest.mark.parametrize(
    ("skewed", "curve", "at"),
    [(True, lambda d: 0.1 * np.log(d), 0.1), (False, lambda d: 0.06 * d**2, 0.0)],
    ids=["a logarithm of a skewed dose", "a mild bend"],
)
def test_a_bend_that_no_test_would_see_is_still_covered(skewed, curve, at):
    """A straight line misses these most of the time."""
    held = 0
    for seed in range(40):
        index, noise = np.random.default_rng(seed).normal(size=(2, 1000))
        d = np.exp(1.2 * index) if skewed else index
        result = linear(pd.DataFrame({"d": d, "y": curve(d) + noise}), dd.DoseResponse("d", at))
        low, high = result[at].conf_int()
        held += low <= curve(at) <= high
    assert held >= 36


def test_a_probability_is_held_at_zero_and_says_so():
    rng = np.random.default_rng(0)
    d = rng.uniform(0, 10, 1500)
    data = pd.DataFrame({"d": d, "y": 1 * (rng.random(1500) < expit(4 - 3 * d))})
    with pytest.warns(dd.EstimationWarning, match="held at that limit"):
        table = linear(data, dd.DoseResponse("d")).table()
    assert table.estimate.min() == 0
    assert (table.std_error > 0).all()


def test_a_dose_with_few_values_and_no_covariates_gives_their_means():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": rng.choice([0, 1, 5, 20, 100], 500), "y": rng.normal(size=500)})
    table = dd.estimate(data, dd.DoseResponse("d"), outcome="y").table()
    assert table.estimate.to_numpy() == pytest.approx(data.groupby("d").y.mean())
    assert table.std_error.to_numpy() == pytest.approx(data.groupby("d").y.sem(), rel=0.01)


def test_row_order_and_units_do_not_move_a_skewed_curve():
    rng = np.random.default_rng(0)
    x, noise, error = rng.normal(size=(3, 600))
    d = np.exp(0.3 * x + noise)
    data = pd.DataFrame({"x": x, "d": d, "y": np.log(d) + x + error, "fold": np.arange(600) % 3})
    options = {"folds": "fold", "riesz": dd.LinearRiesz(penalty=0.1)}
    one = linear(data, dd.DoseResponse("d", [0.5, 2]), **options).table()
    changed = data.sort_values("y").assign(d=lambda t: 1000 * t.d + 32)
    other = linear(changed, dd.DoseResponse("d", [532, 2032]), **options).table()
    assert other.to_numpy() == pytest.approx(one.to_numpy(), rel=1e-5)


def test_a_dose_has_the_same_interval_however_many_others_are_asked_for():
    data, _ = doses(np.random.default_rng(0), 500, True)
    many = linear(data, dd.DoseResponse("d", (k / 100 for k in range(-100, 101)))).table()
    few = linear(data, dd.DoseResponse("d", {-1, 0, 1})).table()
    columns = ["estimate", "conf_low", "conf_high"]
    assert many.loc[few.index, columns].to_numpy() == pytest.approx(few[columns].to_numpy())


def test_too_many_doses_are_refused_before_any_table_is_seen():
    with pytest.raises(dd.DataError, match="limit is 1,000"):
        dd.DoseResponse("d", np.arange(1001))
