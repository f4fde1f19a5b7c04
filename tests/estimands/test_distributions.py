"""Quantiles, nonlinear functionals, the overlap population, experiments and dose-response."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.linear_model import LogisticRegression

import directdml as dd
from benchmarks.questions import doses, experiment
from tests.simulated import confounded, linear


def test_quantile_effects_with_no_covariates_are_sample_quantiles():
    rng = np.random.default_rng(0)
    d = rng.integers(0, 2, 20_001)
    data = pd.DataFrame({"d": d, "y": (1 + d) * rng.normal(size=20_001)})
    table = linear(data, dd.QuantileEffect("d", [0.3, 0.5]), folds=1).table()
    arms = data.groupby("d").y.quantile([0.3, 0.5])
    assert table.estimate.to_numpy() == pytest.approx(arms[1] - arms[0], abs=2e-3)
    assert table.std_error[0.5] == pytest.approx(
        0.5 / stats.norm.pdf(0) * np.sqrt(5 / 10_000), rel=0.15
    )


def test_quantiles_inside_and_beyond_a_heap_of_zeros():
    data = confounded(4000).data
    latent = data.b + data.d + np.random.default_rng(1).normal(size=4000) - 0.5
    result = linear(data.assign(y=np.maximum(latent, 0)), dd.QuantileEffect("d", [0.2, 0.5, 0.8]))
    assert (result[0.2].estimate, result[0.2].std_error) == (0, 0)
    for q, truth in ((0.5, 0.5), (0.8, 1.0)):
        assert abs(result[q].estimate - truth) < 3 * result[q].std_error < 0.3


def test_a_nonlinear_functional_agrees_with_a_linear_one_and_refuses_the_rest(table):
    def effect(data, gamma):
        return gamma(data.assign(d=1)) - gamma(data.assign(d=0))

    expected = linear(table, dd.Functional(effect))
    assert linear(table, dd.NonlinearFunctional(effect)).estimate == expected.estimate
    shifted = linear(table, dd.NonlinearFunctional(lambda data, gamma: effect(data, gamma) + 5))
    assert shifted.estimate == pytest.approx(expected.estimate + 5, abs=0.2 * expected.std_error)
    with pytest.raises(dd.DataError, match="depend only on"):
        linear(table, dd.NonlinearFunctional(lambda data, gamma: gamma(data) / gamma(data).mean()))
    with pytest.raises(dd.ConvergenceError, match="not finite at the fitted means"):
        linear(table, dd.NonlinearFunctional(lambda data, gamma: np.log(gamma(data))))


def test_overlap_weights_are_those_of_a_logistic_fit(table):
    x = table[["a", "b"]]
    e = LogisticRegression(C=1e12, tol=1e-12).fit(x, table.d).predict_proba(x)[:, 1]
    fitted = dd.balancing_weights(table.drop(columns="y"), dd.ATO("d"))
    np.testing.assert_allclose(fitted.weights, np.abs(table.d - e), atol=1e-5)
    assert fitted.balance().smd_after.abs().max() < 1e-8


def test_the_overlap_warning_points_to_the_ato_which_describes_its_population():
    data = confounded(3000, logit=lambda a: 4 * (a - 0.5)).data
    with pytest.warns(dd.OverlapWarning, match="ATO"):
        linear(data)
    for rows in (data, data.assign(y=data.y.where(data.index % 5 > 0))):
        result = dd.estimate(rows, dd.ATO("d"), outcome="y", repeats=1)
        assert result.population.loc["a", "overlap"] == pytest.approx(0.42, abs=0.06)
        assert abs(result.estimate - 1.42) < 3 * result.std_error < 0.25


def test_known_propensities_are_used_as_they_are():
    data, _ = experiment(np.random.default_rng(0), 600, True)
    result = dd.estimate(data, dd.ATE("d"), outcome="y", riesz=dd.KnownPropensity("p"))
    np.testing.assert_allclose(result.alpha, data.d / data.p - (1 - data.d) / (1 - data.p))
    assert (result.std_error, result.warnings) == (result.sampling_error, [])
    with pytest.warns(dd.EstimationWarning, match="plainly disagree"):
        linear(data, riesz=dd.KnownPropensity(0.2))
    with pytest.raises(
        dd.DataError, match="'p' must lie strictly between 0 and 1, but is 1 in row 4"
    ):
        linear(data.assign(p=data.p.where(data.index != 4, 1)), riesz=dd.KnownPropensity("p"))
    with pytest.raises(dd.DataError, match="strictly between"):
        dd.KnownPropensity(1.0)


def test_a_dose_response_curve_marks_what_the_data_do_not_support():
    data, _ = doses(np.random.default_rng(0), 1000, False)
    with pytest.warns(dd.OverlapWarning, match="do not support the doses 6.0"):
        result = linear(data, dd.DoseResponse("d", [0, 1, 6]))
    rise = dd.delta_method(np.subtract, result[1], result[0])
    assert abs(rise.estimate - 1) < 3 * rise.std_error < 0.3
    assert result.unsupported == [6]
    assert len(result.plot().patches) == 60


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


def test_a_curve_may_jump_at_a_heap_of_zeros():
    rng = np.random.default_rng(0)
    x, noise, error = rng.normal(size=(3, 3000))
    d = np.maximum(0, 0.5 * x + noise)
    data = pd.DataFrame({"x": x, "d": d, "y": (d > 0) + d + x + 0.5 * error})
    result = dd.estimate(data, dd.DoseResponse("d", [0, 0.1, 1]), outcome="y", repeats=1)
    assert result.table().estimate.to_numpy() == pytest.approx([0, 1.1, 2], abs=0.1)
    assert "free to jump at 0" in result.summary()
