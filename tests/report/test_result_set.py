import numpy as np
import pandas as pd
import pytest
from scipy import stats

import directdml as dd
from tests.simulated import linear


@pytest.fixture(scope="module")
def coefficients(people):
    return linear(people, covariates=["a", "b"]).projection(["a", "b"])


def test_covariance_agrees_with_the_delta_method(coefficients):
    covariance, a, b = coefficients.covariance(), coefficients["a"], coefficients["b"]
    assert np.diag(covariance) == pytest.approx(coefficients.table().std_error.to_numpy() ** 2)
    total = dd.delta_method(lambda first, second: first + second, a, b)
    assert covariance.loc[["a", "b"], ["a", "b"]].to_numpy().sum() == pytest.approx(
        total.std_error**2
    )


def test_a_contrast_is_the_weighted_sum_live_and_from_json(mediation):
    weights = pd.Series({"direct": 2.0, "indirect": -1.0})
    variance = weights @ mediation.covariance().loc[weights.index, weights.index] @ weights
    for results in (mediation, dd.ResultSet.from_json(mediation.to_json())):
        found = results.contrast(dict(weights))
        assert found.estimate == pytest.approx(weights @ mediation.table().estimate[weights.index])
        assert found.std_error == pytest.approx(np.sqrt(variance))
    doubled = dd.delta_method(lambda value: 2 * value, mediation.contrast({"total": 1}))
    assert doubled.estimate == pytest.approx(2 * mediation["total"].estimate)


def test_the_joint_test_is_walds(coefficients):
    labels = ["a", "b"]
    estimates = coefficients.table().estimate[labels]
    wald = estimates @ np.linalg.solve(coefficients.covariance().loc[labels, labels], estimates)
    loaded = dd.ResultSet.from_json(coefficients.to_json())
    assert loaded.joint_test(labels) == coefficients.joint_test(labels)
    assert np.log(loaded.joint_test(labels)) == pytest.approx(stats.chi2.logsf(wald, 2), rel=0.15)
    assert loaded.joint_test("b") == pytest.approx(coefficients["b"].p_value, rel=1e-3)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"whole": 1}, "no estimate for 'whole'"),
        ({"total": "1"}, "finite number"),
        ({"total": np.nan}, "finite number"),
        ({"total": 0}, "is zero"),
        ([1, -1, 0], "dict from label"),
    ],
)
def test_bad_weights_are_refused(mediation, weights, message):
    with pytest.raises(dd.DataError, match=message):
        mediation.contrast(weights)


def test_a_set_with_no_overall_estimate_says_so(mediation):
    assert not hasattr(mediation, "overall")
    with pytest.raises(dd.DataError, match="no overall"):
        mediation.overall  # noqa: B018


def test_a_set_of_ratios_has_its_intervals_on_the_log_scale(people):
    result = linear(people, outcome="died", covariates=["a"])
    ratio = result.risk_ratio()
    logged = ratio._influence.apply(np.log).labelled(["all"], "group")
    ratios = result._derived(logged, subject="risk ratio", log_scale=True)
    for found in (ratios, dd.ResultSet.from_json(ratios.to_json())):
        row = found.table().loc["all"]
        assert (row.conf_low, row.conf_high) == pytest.approx(ratio.conf_int())
        assert found["all"].conf_int() == pytest.approx(ratio.conf_int())
        assert found.joint_test() == pytest.approx(ratio.p_value, rel=0.01)
        assert found.contrast({"all": 2}).estimate == pytest.approx(2 * ratio.estimate)


def test_tidy_frames(table, mediation):
    result = linear(table)
    row = result.to_frame().iloc[0]
    assert (row.estimand, row.estimate) == ("ATE", result.estimate)
    assert row.conf_high == result.conf_int()[1]
    assert mediation.to_frame().label.tolist() == list(mediation)
