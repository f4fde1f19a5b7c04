"""What is added to the sampling variance, by name, and the limits that intervals keep to."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import directdml as dd
from tests.simulated import confounded, linear

pytestmark = pytest.mark.filterwarnings("ignore::directdml.Caution")


def test_the_components_sum_to_the_variance_and_survive_json():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 12))
    d = 1 * (rng.random(200) < expit(1.5 * x[:, 0]))
    table = pd.DataFrame(x).add_prefix("x").assign(d=d, y=x[:, 0] + rng.normal(size=200))
    result = dd.estimate(table, dd.ATE("d"), outcome="y", repeats=2, n_jobs=1)
    components = result.variance_components
    assert {"sampling", "sample splits", "shared folds", "capped weights"} <= set(components.index)
    assert components.sum() == pytest.approx(result.std_error**2)
    assert components[["sampling", "sample splits"]].sum() == pytest.approx(
        result.sampling_error**2
    )
    loaded = dd.Result.from_json(result.to_json())
    pd.testing.assert_series_equal(loaded.variance_components, components)


def test_a_plain_fit_has_only_its_sampling_variance():
    assert list(linear(confounded(300).data, folds=1).variance_components.index) == ["sampling"]


def test_sample_splits_add_their_own_spread():
    result = linear(confounded(200).data, repeats=2)
    first, second = result._fit.answer().numbers.estimates[:, 0]
    assert result.variance_components["sample splits"] == pytest.approx(((first - second) / 2) ** 2)


def test_weighting_adds_its_distance_from_the_debiased_estimate():
    table = confounded(300).data
    weighted, debiased = linear(table, method="weighting"), linear(table)
    distance = weighted.estimate - debiased.estimate
    assert weighted.variance_components["weighting method"] == pytest.approx(distance**2)


def spending(n_treated, n=6000, seed=0):
    rng = np.random.default_rng(seed)
    spent = (rng.random(n) < 0.03) * rng.lognormal(3, 1.2, n)
    return pd.DataFrame({"d": np.arange(n) < n_treated, "y": spent})


def test_a_small_arm_that_lacks_the_tail_takes_the_pooled_variance():
    table = spending(400)
    table.loc[table.d, "y"] = np.minimum(table.y, 15)
    result = linear(table, covariates=[])
    pooled = (table.y - table.groupby("d").y.transform("mean")).std() * np.sqrt(1 / 400 + 1 / 5600)
    assert result.estimate < -3 * result.sampling_error
    assert 0.8 * pooled < result.std_error < 0.95 * pooled
    assert result.variance_components["long tail"] > 0 and result.conf_int()[1] > 0


def test_equal_arms_keep_the_textbook_variance_under_the_same_tail():
    result = linear(spending(3000), covariates=[])
    for each in (result, *result.means().values()):
        assert list(each.variance_components.index) == ["sampling"]


def test_a_risk_and_a_difference_of_risks_keep_to_what_they_can_be():
    table = confounded(200).data.assign(y=lambda t: 1 * (t.y > t.y.median()))
    table["site"] = np.where(table.groupby("d").cumcount() < 2, "small", "large")
    ends = ["conf_low", "conf_high", "simultaneous_low", "simultaneous_high"]
    assert list(linear(table).by("site").loc["small", ends]) == [-1, 1, -1, 1]
    no_events = linear(table.assign(y=table.y * table.d), covariates=[])
    assert no_events.means()["control"].conf_int()[0] == 0
    few = linear(table[table.site == "small"].assign(y=[0, 1, 1, 0]), covariates=[])
    assert dd.Result.from_json(few.to_json()).conf_int() == few.conf_int() == (-1, 1)


@pytest.mark.parametrize(
    "estimand",
    [dd.ATO("d"), dd.LATE("d", "z"), dd.DiD("d", "before")],
    ids=lambda estimand: type(estimand).__name__,
)
def test_every_difference_of_risks_keeps_to_its_limits(estimand):
    table = pd.DataFrame({"d": [0, 1] * 3, "y": [0, 1, 1, 0, 0, 1], "before": [0, 1, 0, 0, 1, 0]})
    result = linear(table.assign(z=table.d), estimand, covariates=[])
    assert result.conf_int() == (-1, 1)
    assert result.means()["control"].conf_int()[0] == 0


def test_a_curve_allows_for_what_its_spline_cannot_follow():
    """At a kink the error is mostly bias. The allowance for it makes up a part."""
    errors, at = [], np.linspace(-0.5, 0.5, 5)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        dose = rng.uniform(-1, 1, 500)
        table = pd.DataFrame({"d": dose, "y": np.abs(dose) + 0.6 * rng.normal(size=500)})
        kink = linear(table, dd.DoseResponse("d", at), covariates=[])[0.0]
        errors.append([kink.estimate / kink.sampling_error, kink.estimate / kink.std_error])
    without, allowed_for = np.mean(errors, axis=0)
    assert allowed_for < 3 < without
