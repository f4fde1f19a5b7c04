import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.linear_model import LassoCV

import directdml as dd
from directdml.models.user_estimator import UserEstimator
from tests.simulated import confounded, linear


def assigned_by_cluster(n_treated, n_clusters=40, size=25):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(n_clusters), size)
    y = rng.normal(size=n_clusters)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "d": 1 * (g < n_treated), "y": y})


@pytest.mark.parametrize("estimand", [dd.ATE("d"), dd.ATT("d")])
def test_few_treated_clusters_give_welchs_test_on_the_cluster_means(estimand):
    data = assigned_by_cluster(3)
    means = data.groupby("g").y.mean()
    welch = stats.ttest_ind(means[:3], means[3:], equal_var=False)
    with pytest.warns(dd.EstimationWarning, match="only 3 clusters"):
        result = linear(data, estimand, cluster="g", folds=1)
    assert result.estimate / result.std_error == pytest.approx(welch.statistic, rel=0.03)
    assert 2 <= round(result.degrees_of_freedom, 9) < 3
    assert dd.Result.from_json(result.to_json()).conf_int() == pytest.approx(result.conf_int())


def test_arm_means_and_ratios_inherit_the_degrees_of_freedom():
    data = assigned_by_cluster(4).assign(y=lambda t: t.y + 10)
    result = linear(data, cluster="g")
    assert (
        result.means()["treated"].degrees_of_freedom
        < 4
        < result.means()["control"].degrees_of_freedom
    )
    assert result.risk_ratio().degrees_of_freedom < 10


def test_twenty_clusters_an_arm_draw_no_caution():
    assert linear(assigned_by_cluster(20), cluster="g").warnings == []


@pytest.mark.parametrize("label", [str, int])
@pytest.mark.parametrize("options", [{}, {"riesz": "auto", "regressor": "auto"}])
def test_a_fixed_effect_that_is_also_the_cluster(label, options):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(50), 40)
    level = rng.normal(size=50)[unit]
    d = 1 * (rng.random(2000) < expit(0.7 * level))
    data = pd.DataFrame(
        {"unit": list(map(label, unit)), "d": d, "y": d + 2 * level + rng.normal(size=2000)}
    )
    result = linear(data, covariates=["unit"], cluster="unit", **options)
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.3
    assert "unit (50 levels)" in str(result)


@pytest.mark.parametrize("instrument", [None, "z"])
def test_a_slope_with_fixed_effects_that_are_also_the_clusters(instrument):
    rng, state = np.random.default_rng(0), np.repeat(np.arange(50), 40)
    level = rng.normal(size=50)[state]
    z = level + rng.normal(size=2000)
    d = z + rng.normal(size=2000)
    data = pd.DataFrame({"state": state, "z": z, "d": d})
    data["y"] = d + 2 * level + rng.normal(size=2000)
    slope = dd.PartiallyLinear("d", instrument)
    result = dd.estimate(data, slope, outcome="y", covariates=["state"], cluster="state", repeats=1)
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.1


def test_a_subgroup_inside_one_cluster_has_no_standard_error():
    data = confounded(1000).data.assign(g=np.arange(1000) // 40)
    result = linear(
        data.assign(site=np.where(data.g == 0, "pilot", "rest")), cluster="g", covariates=["a"]
    )
    with pytest.warns(dd.EstimationWarning, match="'pilot'.*one cluster"):
        groups = result.by("site")
    assert groups.std_error.isna().to_dict() == {"pilot": True, "rest": False}


def test_a_users_inner_validation_keeps_clusters_whole():
    data = confounded(400).data.assign(g=np.arange(400) // 10)
    rows = linear(data, cluster="g")._fit.stage.rows.gather()
    for train, test in UserEstimator.fit(LassoCV(cv=4), rows, rows.y, 0).estimator.cv:
        assert not set(data.g[train]) & set(data.g[test])
