import numpy as np
import pandas as pd
import pytest

import directdml as dd
from directdml.analyses.policy_tree import grow_policy
from tests.simulated import confounded, linear


@pytest.fixture(scope="module")
def data():
    """The effect is 1 + a, and 2 less in the south."""
    table = confounded(4000).data.assign(region=np.resize(["north", "south", "west"], 4000))
    return table.assign(y=table.y - 2 * table.d * (table.region == "south"))


@pytest.fixture(scope="module")
def result(data):
    return dd.estimate(data, dd.ATE("d"), outcome="y", repeats=1)


def test_a_projection_is_robust_least_squares_of_the_score(data, result):
    table = result.projection(["a", "region"]).table()
    design = np.c_[np.ones(4000), data.a, data.region == "south", data.region == "west"]
    score, solver = result.influence + result.estimate, np.linalg.pinv(design)
    assert list(table.index) == ["Intercept", "a", "region: south", "region: west"]
    assert table.estimate.to_numpy() == pytest.approx(solver @ score)
    sandwich = np.linalg.norm(solver * (score - design @ solver @ score).to_numpy(), axis=1)
    assert table.std_error.to_numpy() == pytest.approx(sandwich, rel=0.05)


@pytest.mark.parametrize("estimand", [dd.ATE("d"), dd.ATT("d")])
def test_a_spline_projection_has_a_band_that_holds_the_curve(estimand):
    curve = linear(confounded(4000).data, estimand).projection("bs(a, df=4)").curve
    assert (curve.simultaneous_low < 1 + curve.index).all()
    assert (curve.simultaneous_high > 1 + curve.index).all()


def test_the_cate_predicts_on_new_tables(data, result):
    cate, truth = result.cate(), 1 + data.a - 2 * (data.region == "south")
    assert np.std(cate.predict(data[["region", "b", "a"]]) - truth) < 0.2
    assert abs(cate.calibration.estimate - 1) < 3 * cate.calibration.std_error < 0.2
    assert cate.groups().estimate.is_monotonic_increasing
    assert np.std(result.cate(["a"]).predict(data) - data.a) < 0.2
    with pytest.raises(dd.DataError, match="no column 'a'"):
        cate.predict(data.drop(columns="a"))
    with pytest.raises(dd.DataError, match="'region' has 'east' in row"):
        cate.predict(data[:1].assign(region="east"))
    with pytest.raises(dd.DataError, match="before treatment"):
        result.cate(["y"])


def test_with_no_signal_the_cate_is_the_average():
    table = confounded(2000).data
    table["y"] -= table.d * table.a
    result = linear(table, cluster=table.index // 5, sample_weight=1 + table.index % 3)
    cate = result.cate()
    assert cate.predict(table) == pytest.approx(result.estimate)
    assert cate.calibration.p_value > 0.05


def test_the_policy_is_printed_in_the_users_terms_and_is_valued_honestly(data, result, tmp_path):
    policy, gain = result.policy(cost=0.5), 0.5 + data.a - 2 * (data.region == "south")
    assert "region is south" in str(policy) and "a <=" in str(policy)
    achieved = np.mean(policy.predict(data) * gain)
    assert achieved > 0.95 * np.maximum(gain, 0).mean()
    assert abs(policy.value.estimate - achieved) < 3 * policy.value.std_error
    over_all = policy.value.estimate - (result.estimate - 0.5)
    assert policy.gain_over_treating_all.estimate == pytest.approx(over_all)
    result.cate(), result.projection("a")
    page = result.report(tmp_path / "a.html").read_text()
    assert all(
        f"<h2>{title}" in page for title in ("Whom to treat", "Who is affected", "Projection")
    )


def test_two_levels_are_searched_exactly():
    x = np.random.default_rng(0).integers(0, 2, (2000, 4)).astype(float)
    reward = np.where(x[:, 1] == x[:, 3], 1.0, -1.0)  # No single cut gains anything.
    assert np.array_equal(grow_policy(x, reward, 2)(x), reward > 0)


def test_the_ratio_after_a_did_is_of_levels():
    rng = np.random.default_rng(0)
    d, before = rng.integers(0, 2, 4000), 10 + rng.normal(size=4000)
    table = pd.DataFrame(
        {"d": d, "before": before, "y": before + 1 + 2.2 * d + rng.normal(size=4000)}
    )
    result = linear(table, dd.DiD("d", "before"))
    assert result.means()["treated"].estimate == pytest.approx(table.y[d == 1].mean(), abs=1e-3)
    assert result.risk_ratio().estimate == pytest.approx(1.2, abs=0.02)


def test_a_rule_says_which_side_takes_a_missing_value():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"age": rng.normal(size=1000), "d": rng.integers(2, size=1000)})
    table["y"] = 3 * table.d * np.sign(table.age - 1) + rng.normal(size=1000)
    table.loc[:20, "age"] = np.nan
    result = dd.estimate(table, dd.ATE("d"), outcome="y", repeats=1)
    first_rule = str(result.policy(depth=1)).splitlines()[0]
    assert first_rule.startswith("if age <= ") and first_rule.endswith(" or is missing:")
