import numpy as np
import pytest
from scipy.stats import ks_2samp

import directdml as dd
from tests.simulated import confounded, dosed, linear, simulate


def test_the_balance_table_matches_direct_formulas(table):
    data = table.drop(columns="y").assign(b=table.b**3)
    fitted = dd.balancing_weights(data, dd.ATT("d"), covariates=["a", "b"], riesz="boosting")
    row, (one, zero) = fitted.balance().loc["a"], (data.a[data.d == arm] for arm in (1, 0))
    w, pooled = fitted.weights[data.d == 0], np.sqrt((one.var(ddof=0) + zero.var(ddof=0)) / 2)
    mean = np.average(zero, weights=w)
    assert row.smd_before == pytest.approx((one.mean() - zero.mean()) / pooled)
    assert row.smd_after == pytest.approx((one.mean() - mean) / pooled)
    assert row.variance_ratio_after == pytest.approx(
        one.var(ddof=0) / np.average((zero - mean) ** 2, weights=w)
    )
    assert row.ks_before == pytest.approx(ks_2samp(one, zero).statistic)
    gaps = [(one <= t).mean() - w[zero <= t].sum() / w.sum() for t in data.a]
    assert row.ks_after == pytest.approx(np.abs(gaps).max())
    assert fitted.effective_sample_size["control"] == pytest.approx(w.sum() ** 2 / (w**2).sum())


def test_balance_for_a_continuous_treatment():
    balance = dd.balancing_weights(dosed(800).regressors, dd.AME("d")).balance()
    assert list(balance.index) == ["a", "b"]
    assert balance.smd_before["a"] > 1
    assert balance.smd_after.abs().max() < 1e-8


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (confounded(1000, logit=lambda a: 4 * a).data, "'a'"),
        (confounded(600).data.assign(gate=lambda t: t.d + np.sin(t.b) / 3), "No overlap on 'gate'"),
        (confounded(600).data.assign(d=lambda t: t.a + t.b > 0), "'a'|'b'"),
        (
            confounded(600).data.assign(g=lambda t: np.where(t.d * (t.b > 1), "new", "old")),
            "No overlap on 'g: old'",
        ),
    ],
)
def test_poor_overlap_names_the_covariate(data, message):
    with pytest.warns(dd.OverlapWarning, match=message):
        result = dd.estimate(data, dd.ATE("d"), outcome="y", repeats=1)
    assert "Cautions" in str(result)


def test_cautions_for_a_continuous_treatment():
    data = dosed(800).data
    with pytest.warns(dd.OverlapWarning, match="outside its observed range"):
        linear(data, dd.Shift("d", 4))
    with pytest.warns(dd.OverlapWarning, match="almost fixed by 'a'"):
        linear(data.assign(d=data.a + data.d / 1000), dd.AME("d"))


def test_warnings_point_at_the_callers_line(table):
    with pytest.warns(dd.DataWarning) as caught:
        dd.balancing_weights(table.assign(c=1), dd.ATE("d"), covariates=["a", "c"])
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", ["ate", "att", "mean", "ame", "shift", "covariate-shift"])
def test_sensitivity_for_every_estimand(name):
    truth = simulate(name, 4000)
    result = linear(truth.data, truth.estimand)
    found = result.sensitivity(0.1, 0.2)
    assert found.nu2 == pytest.approx(np.mean(truth.alpha**2), rel=0.2)
    assert (
        found.conf_int[0] < found.bounds[0] < result.estimate < found.bounds[1] < found.conf_int[1]
    )
    value = found.robustness_value
    assert result.sensitivity(value, value).bounds[0] == pytest.approx(0, abs=1e-8)


def test_a_benchmark_bounds_the_bias_of_omitting_that_covariate():
    data = confounded(5000).data
    data["y"] -= 1.7 * data.a
    result = linear(data)
    marks = result.sensitivity(benchmark=["a", "b"]).benchmarks
    assert marks.change["a"] == pytest.approx(
        linear(data, covariates=["b"]).estimate - result.estimate
    )
    assert marks.upper["a"] - result.estimate > abs(marks.change["a"]) > 0.3
    assert marks.cf_d["b"] < 0.01 < marks.cf_d["a"]
