import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import directdml as dd
from tests.simulated import confounded, linear


@pytest.mark.parametrize("repeats", [1, 4, 5])
@pytest.mark.parametrize("estimand", [dd.ATE("d"), dd.ATT("d"), dd.DiD("d", before="b")])
def test_the_means_differ_by_the_estimate(estimand, repeats):
    data = confounded(120).data.assign(y=lambda table: table.y + 10)
    result = linear(data, estimand, covariates=["a"], repeats=repeats, folds=3)
    treated, control = result.means().values()
    assert treated.estimate - control.estimate == pytest.approx(result.estimate, abs=1e-12)
    assert result.risk_ratio().estimate == pytest.approx(treated.estimate / control.estimate)
    difference = dd.delta_method(lambda one, zero: one - zero, treated, control)
    assert difference.std_error == pytest.approx(result.std_error, rel=1e-6)


LINEAR = {"outcome": "y", "riesz": "linear", "regressor": "linear", "repeats": 1, "n_jobs": 1}


@pytest.mark.parametrize("lost", [0.0, 0.4])
def test_a_lates_means_are_the_compliers(lost):
    """Those who always take it are far better off, and it is takers whose outcomes are lost."""
    rng, n = np.random.default_rng(0), 20_000
    x, kind = rng.normal(size=n), rng.choice(["never", "complier", "always"], n)
    z = 1 * (rng.random(n) < expit(x))
    d = np.where(kind == "complier", z, kind == "always")
    y = 1000 + x + 2 * d + 3 * (kind == "always") - 3 * (kind == "never") + rng.normal(size=n)
    y[rng.random(n) < lost * d * expit(x)] = np.nan
    result = dd.estimate(
        pd.DataFrame({"x": x, "z": z, "d": d, "y": y}), dd.LATE("d", "z"), **LINEAR
    )
    for mean, truth in zip(result.means().values(), (1002, 1000), strict=True):
        assert abs(mean.estimate - truth) < 3 * mean.std_error < 0.4


def test_an_atos_means_are_the_overlap_populations():
    rng, n = np.random.default_rng(0), 20_000
    x = rng.normal(size=n)
    e = expit(x - 1.5)
    d = 1 * (rng.random(n) < e)
    table = pd.DataFrame({"x": x, "d": d, "y": 5 + x + d * (1 + x) + rng.normal(size=n)})
    centre = np.average(x, weights=e * (1 - e))
    means = dd.estimate(table, dd.ATO("d"), **LINEAR).means()
    for mean, truth in zip(means.values(), (6 + 2 * centre, 5 + centre), strict=True):
        assert abs(mean.estimate - truth) < 3 * mean.std_error < 0.15


def test_each_arms_ratio_and_one_with_no_events():
    table = pd.DataFrame({"d": np.repeat([0, 1, 2], 100), "y": 0})
    table.loc[[*range(20), *range(100, 140)], "y"] = 1
    with pytest.warns(dd.Caution):
        result = dd.estimate(table, dd.MultiArm("d"), **LINEAR)
    with pytest.warns(dd.DataWarning, match="none for 2"):
        risks, odds = result.risk_ratio(), result.odds_ratio()
    assert (risks[1].estimate, odds[1].estimate) == pytest.approx((2, 8 / 3))
    assert risks[1].std_error / 2 == pytest.approx((1 / 20 + 1 / 40 - 2 / 100) ** 0.5, rel=0.02)
    with pytest.raises(dd.DataError, match="odds ratio overstates"):
        dd.e_value(odds[1])


@pytest.mark.parametrize("values", [[0, 0, 0, 1, 2], [0.2, 0.3, 0.4, 0.5, 0.6]])
def test_an_odds_ratio_of_a_count_or_a_measurement_is_refused(values):
    table = pd.DataFrame({"d": [0, 1] * 50, "y": values * 20})
    result = dd.estimate(table, dd.ATE("d"), **LINEAR)
    assert result.risk_ratio().estimate == pytest.approx(1)
    with pytest.raises(dd.DataError, match="binary outcome"):
        result.odds_ratio()


def test_a_ratio_that_the_bound_does_not_cover_has_no_e_value():
    z, noise = np.arange(400) % 2, np.random.default_rng(0).normal(size=400)
    table = pd.DataFrame({"z": z, "d": z * (np.arange(400) % 5 > 0)})
    refused = [
        (dd.ATE("d"), 1, "never negative"),
        (dd.LATE("d", "z"), 10, "instrument"),
        (dd.QuantileEffect("d", 0.5), 10, "not means"),
    ]
    for question, level, cause in refused:
        signed = table.assign(y=level + table.d + noise)
        ratio = dd.estimate(signed, question, covariates=[], **LINEAR).risk_ratio()
        with pytest.raises(dd.DataError, match=cause):
            dd.e_value(ratio if isinstance(ratio, dd.Estimate) else ratio[0.5])


def test_e_values_are_vanderweele_and_dings():
    """Their example of breastfeeding has a ratio of 3.9, with a lower limit of 1.8."""
    error = np.log(3.9 / 1.8) / 1.959964
    for ratio in (3.9, 1 / 3.9):
        values = dd.e_value(dd.Estimate(ratio, ratio * error, ratio=True))
        assert values == pytest.approx((7.26, 3.0), abs=0.005)
    assert dd.e_value(dd.Estimate(1.2, 0.5, ratio=True))[1] == 1
    with pytest.raises(dd.DataError, match="risk ratio"):
        dd.e_value(dd.Estimate(1.2, 0.5))
