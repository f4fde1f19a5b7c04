import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures

import directdml as dd
from tests.simulated import confounded, dosed, linear, simulate


@pytest.mark.parametrize("name", ["ate", "att", "atc", "mean", "ame", "shift", "covariate-shift"])
def test_each_estimand_recovers_theta_and_alpha(name):
    truth = simulate(name, 5500)
    result = dd.estimate(truth.data, truth.estimand, outcome="y")
    assert abs(result.estimate - truth.theta) < 3 * result.std_error < 0.2
    assert np.mean((result.alpha - truth.alpha) ** 2) < 0.06 * np.var(truth.alpha)
    assert not result.warnings


def test_confounding_with_no_linear_trend_is_found():
    data = confounded(2000, logit=lambda a: np.cos(2 * a)).data
    data["y"] += 3 * np.cos(2 * data.a)
    assert linear(data).estimate > 2
    result = dd.estimate(data, dd.ATE("d"), outcome="y")
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.25
    assert result.learners.loc[("outcome", "ridge"), "share"] < 0.25
    assert result.learners.groupby("nuisance").share.sum().tolist() == pytest.approx([1, 1])
    assert result.to_dict()["remainder"] > 0


def test_more_covariates_than_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 200))
    d = rng.random(120) < expit(x[:, 0])
    data = pd.DataFrame(x).assign(d=d, y=d + 3 * x[:, 0] + rng.normal(size=120))
    result = dd.estimate(data, dd.ATE("d"), outcome="y", repeats=1)
    assert abs(result.estimate - 1) < 3 * result.std_error < 1


def test_a_table_larger_than_the_pilot():
    truth = confounded(40_000)
    result = dd.estimate(truth.data, truth.estimand, outcome="y")
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.05


def test_the_step_suits_the_learners():
    data = dosed(1500).data
    quadratic = make_pipeline(PolynomialFeatures(2), LinearRegression())
    for regressor, low, high in ((quadratic, 0, 1e-3), (HistGradientBoostingRegressor(), 0.1, 0.5)):
        result = linear(data, dd.AME("d"), regressor=regressor, folds=2)
        assert low < result.to_dict()["question"]["step"] < high
        assert result.estimate == pytest.approx(2, abs=0.15)
    with pytest.warns(dd.EstimationWarning, match="too little for trees"):
        linear(data, dd.AME("d", step=1e-5), regressor=RandomForestRegressor(2))


def test_an_unseeded_regressor_repeats_and_is_left_untouched(table):
    forest = make_pipeline(RandomForestRegressor(3))
    assert linear(table, regressor=forest).estimate == linear(table, regressor=forest).estimate
    assert forest[0].random_state is None


def test_a_regressor_that_takes_no_weights(table):
    with pytest.warns(dd.EstimationWarning, match="takes no sample weights"):
        result = linear(table, regressor=KNeighborsRegressor(), sample_weight=1 + table.index % 2)
    assert abs(result.estimate - 1) < 3 * result.std_error


def test_weights_reach_a_pipeline(table):
    weights = 1.0 + table.index % 5
    piped = linear(table, regressor=make_pipeline(LinearRegression()), sample_weight=weights)
    assert piped.estimate == pytest.approx(linear(table, sample_weight=weights).estimate)


def test_a_column_transformer_sees_the_original_columns(table):
    data = table.assign(g=np.resize(["p", "q", "r"], len(table)))
    columns = make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough")
    piped = linear(data, regressor=make_pipeline(columns, LinearRegression()))
    assert piped.estimate == pytest.approx(linear(data).estimate)


def test_a_classifier_needs_a_binary_outcome(table):
    with pytest.raises(dd.DataError, match="not binary"):
        linear(table, regressor=LogisticRegression())


@pytest.mark.parametrize("riesz", ["auto", "linear", "kernel"])
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_units_of_a_continuous_treatment_do_not_matter(riesz, unit):
    data = dosed(400).data
    plain, scaled = (
        linear(data.assign(d=data.d * u), dd.AME("d"), riesz=riesz, folds=2) for u in (1, unit)
    )
    assert scaled.estimate * unit == pytest.approx(plain.estimate, rel=1e-3)
    assert scaled.std_error * unit == pytest.approx(plain.std_error, rel=1e-2)


def test_trees_step_across_the_grid_of_a_rounded_treatment():
    data = dosed(400).data.round({"d": 0})
    assert linear(data, dd.AME("d"), riesz="boosting").to_dict()["question"]["step"] == 1


def test_a_single_lost_outcome_hardly_moves_the_estimate():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=500), "d": rng.integers(2, size=500)})
    table["y"] = table.d + table.x + rng.normal(size=500)
    whole = dd.estimate(table, dd.ATE("d"), outcome="y", repeats=1)
    table.loc[0, "y"] = np.nan
    lacking = dd.estimate(table, dd.ATE("d"), outcome="y", repeats=1)
    assert lacking.n == 500
    assert lacking.estimate == pytest.approx(whole.estimate, abs=whole.std_error / 2)
