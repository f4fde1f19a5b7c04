import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import directdml as dd
from tests.simulated import confounded, linear, simulate

EXACT = {"folds": 1, "riesz": dd.LinearRiesz("kl", penalty=0)}


def test_squared_weighting_is_least_squares_imputation(table):
    z, arms = table[["a", "b"]], (table.d == 1, table.d == 0)
    one, zero = (LinearRegression().fit(z[arm], table.y[arm]).predict(z) for arm in arms)
    result = linear(table, riesz=dd.LinearRiesz("squared", penalty=0), folds=1, method="weighting")
    assert result.estimate == pytest.approx((one - zero).mean(), abs=1e-10)


@pytest.mark.parametrize("name", ["ate", "att", "ame", "covariate-shift", "shift"])
@pytest.mark.parametrize("divergence", ["squared", dd.Hyperbolic(1)])
def test_methods_agree_under_exact_balance(name, divergence):
    """TMLE adds a multiple of α to γ, which stays in the span of Φ under "squared" alone."""
    truth = simulate(name, 500)
    learner = dd.LinearRiesz(divergence, penalty=0)
    table = linear(truth.data, truth.estimand, riesz=learner, folds=1).compare()
    assert np.ptp(table.estimate[["one-step", "weighting"]]) < 1e-8
    slack = 1e-8 if divergence == "squared" else 1e-3
    assert table.estimate["tmle"] == pytest.approx(table.estimate["one-step"], abs=slack)
    assert table.std_error["weighting"] == pytest.approx(table.std_error["one-step"])


def test_kl_for_the_att_is_covariate_shift(table):
    treated, controls = table[table.d == 1], table[table.d == 0].drop(columns="d")
    shift = linear(controls, dd.CovariateShift(treated), **EXACT)
    att = linear(table, dd.ATT("d"), **EXACT)
    assert att.estimate == pytest.approx(treated.y.mean() - shift.estimate, abs=1e-10)


@settings(max_examples=8)
@given(scale=st.floats(-1e4, -1e-3), offset=st.floats(-1e3, 1e3), unit=st.floats(1e-6, 1e6))
def test_units_do_not_matter(scale, offset, unit):
    table = confounded(300).data
    changed = table.assign(y=scale * table.y + offset, a=unit * table.a)
    before, after = (linear(data, riesz="linear") for data in (table, changed))
    assert after.estimate == pytest.approx(scale * before.estimate, rel=1e-6)
    assert after.std_error == pytest.approx(-scale * before.std_error, rel=1e-6)


def test_the_default_respects_units_labels_and_cores(table):
    def default(data, **options):
        return dd.estimate(data, dd.ATE("d"), outcome="y", repeats=2, **options).estimate

    base = default(table, n_jobs=1)
    assert default(table, n_jobs=2) == base
    assert default(table.assign(d=1 - table.d)) == pytest.approx(-base, abs=1e-6)
    changed = table.assign(y=1e3 * table.y + 50, a=1e6 * table.a, b=1e-6 * table.b)
    assert default(changed) == pytest.approx(1e3 * base, rel=1e-4)
    assert default(table, random_state=1) != base


@pytest.mark.parametrize("weighting", [None, "residual", "variance"])
def test_an_outcome_never_reaches_its_own_fold(table, weighting):
    folds = np.arange(len(table)) % 3
    options = {"folds": folds, "regressor": RandomForestRegressor(5), "weighting": weighting}
    options["iterations"] = int(weighting is not None)
    before = linear(table, **options)
    after = linear(table.assign(y=table.y + 100 * (table.index == 0)), **options)
    for name in ("fitted", "alpha"):
        pd.testing.assert_series_equal(*(getattr(r, name)[folds == 0] for r in (before, after)))
    assert not np.allclose(before.fitted[folds != 0], after.fitted[folds != 0])


@pytest.mark.parametrize("name", ["ate", "att", "ame", "covariate-shift"])
@pytest.mark.parametrize("method", ["one-step", "tmle"])
def test_integer_weights_equal_repeated_rows(name, method):
    truth = simulate(name, 300)
    data = truth.data.assign(k=np.arange(300) % 3, w=np.random.default_rng(1).integers(0, 4, 300))
    repeated = data.loc[data.index.repeat(data.w)].drop(columns="w")
    options = {"folds": "k", "method": method}
    if name == "covariate-shift":
        truth = truth._replace(estimand=dd.CovariateShift(truth.estimand.target.assign(k=data.k)))
        options["riesz"] = dd.LinearRiesz(penalty=0)
    weighted = linear(data, truth.estimand, sample_weight="w", **options)
    assert weighted.estimate == pytest.approx(linear(repeated, truth.estimand, **options).estimate)
    tiny = linear(data.assign(w=data.w * 1e-200), truth.estimand, sample_weight="w", **options)
    assert (tiny.estimate, tiny.std_error) == pytest.approx((weighted.estimate, weighted.std_error))
