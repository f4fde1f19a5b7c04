"""Sensitivity, projections and CATEs of questions other than the ATE."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import directdml as dd

FIXED = {"outcome": "y", "riesz": dd.LinearRiesz(penalty=0), "regressor": "linear", "folds": 1}


def test_each_arm_has_the_bounds_projection_and_rule_of_its_own_ate():
    rng, n = np.random.default_rng(0), 900
    table = pd.DataFrame({"x": rng.normal(size=n), "d": rng.choice(["none", "low", "high"], n)})
    table["y"] = table.x * (1 + (table.d == "high")) + rng.normal(size=n)
    arms = dd.estimate(table, dd.MultiArm("d", "none"), **FIXED)
    pair = dd.estimate(table, dd.ATE("d", "high", "none"), **FIXED)
    bounds, alone = arms.sensitivity(benchmark="x")["high"], pair.sensitivity(benchmark="x")
    assert bounds.conf_int == pytest.approx(alone.conf_int, rel=1e-3)
    np.testing.assert_allclose(bounds.benchmarks, alone.benchmarks, atol=1e-4)
    projection, alone = arms.projection("x"), pair.projection("x")
    np.testing.assert_allclose(projection.table().estimate["high"], alone.table().estimate, 1e-4)
    np.testing.assert_allclose(projection.curve.estimate["high"], alone.curve.estimate, 1e-3)
    value = arms.policy_value(lambda t: np.where(t.x > 0, "high", "none"))
    assert value.estimate == pytest.approx(pair.policy_value(table.x > 0).estimate, rel=1e-4)


def test_an_atos_representer_has_the_inverse_of_the_mean_overlap_as_its_variance():
    rng, n = np.random.default_rng(0), 20_000
    x = rng.normal(size=n)
    e = expit(2 * x)
    table = pd.DataFrame({"x": x, "d": 1 * (rng.random(n) < e), "y": x + 2 * rng.normal(size=n)})
    bounds = dd.estimate(table, dd.ATO("d"), **FIXED).sensitivity()
    assert (bounds.sigma2, bounds.nu2) == pytest.approx((4, 1 / np.mean(e * (1 - e))), rel=0.04)


def test_a_benchmark_measures_the_covariates_twin():
    """Given x, its unseen twin u explains a third of the treatment. x's own share is a quarter."""
    x, u, v, e = np.random.default_rng(0).normal(size=(4, 20_000))
    d = np.sqrt(0.5) * (x + u) + v
    table = pd.DataFrame({"x": x, "d": d, "y": d + x + u + e})
    result = dd.estimate(table, dd.PartiallyLinear("d"), **FIXED)
    assert result.sensitivity(benchmark="x").benchmarks.cf_d["x"] == pytest.approx(1 / 3, abs=0.02)
    decisive = dd.estimate(table.assign(d=d + 2 * x), dd.PartiallyLinear("d"), **FIXED)
    assert decisive.sensitivity(benchmark="x").benchmarks.upper["x"] == np.inf


def test_a_slopes_projection_and_cate_find_how_it_varies():
    """The dose is far noisier where x is high, which must not tilt either."""
    x, other, v, e = np.random.default_rng(0).normal(size=(4, 3000))
    d = other + v * np.exp(x / 2)
    table = pd.DataFrame({"x": x, "other": other, "d": d, "y": (d - other) * (1 + x / 2) + e})
    result = dd.estimate(table, dd.PartiallyLinear("d"), **FIXED | {"folds": 3, "repeats": 1})
    terms = result.projection("x").table()
    assert (abs(terms.estimate - [1, 0.5]) < 3 * terms.std_error).all()
    assert terms.std_error.max() < 0.04
    cate = result.cate()
    at = pd.DataFrame({"x": [-1, 1], "other": 0})
    assert cate.predict(at) == pytest.approx([0.5, 1.5], abs=0.15)
    assert cate.rate().p_value < 0.001
    with pytest.raises(dd.DataError, match="no policy, because"):
        result.policy()


def test_imputed_tables_share_a_projections_basis_and_its_curve():
    """Centred in each table alone, the intercepts would be the effects at different ages."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=600), "d": rng.integers(0, 2, 600)})
    table["y"] = table.d * table.x + rng.normal(size=600)
    tables = [table.assign(x=table.x.mask(table.index < 200, table.x + k)) for k in (0, 3)]
    pooled = dd.pool(dd.estimate(each, dd.ATE("d"), **FIXED) for each in tables)
    line, centred = pooled.projection("x"), pooled.projection("center(x)")
    at_centre = line.contrast({"Intercept": 1, "x": table.x.mean() + 0.5})
    assert centred["Intercept"].conf_int() == pytest.approx(at_centre.conf_int(), rel=1e-3)
    np.testing.assert_allclose(centred.curve.estimate, line.curve.estimate, atol=1e-9)


def test_the_pairs_of_a_factorial_trial_stay_whole_labels_in_every_analysis():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.integers(0, 2, 400), "y": 5 + rng.normal(size=400)})
    table["d"] = [(k % 2, k // 2 % 2) for k in range(400)]
    result = dd.estimate(table, dd.MultiArm("d", (0, 0)), **FIXED)
    arms, cate = list(result), result.cate()
    assert list(cate.predict(table)) == list(result.risk_ratio()) == arms
    for numbers in (cate.groups(), result.by("x"), result.projection("x").table()):
        assert list(numbers.index.unique(0)) == arms
    assert result.policy_value((1, 1)).estimate == pytest.approx(result[1, 1].estimate)


@pytest.fixture(scope="module")
def panel():
    """The slope is 1 in the first two years and 3 in the last two. Some outcomes are missing."""
    rng, (unit, year) = np.random.default_rng(0), np.divmod(np.arange(600), 4)
    table = pd.DataFrame({"unit": unit, "year": year, "late": year // 2, "x": rng.normal(size=600)})
    level = rng.normal(size=150)[unit]
    table["z"] = rng.normal(size=600)
    table["d"] = 2 + level + table.x + table.z + rng.normal(size=600) / 2
    y = level + table.x + table.d * (1 + 2 * table.late) + rng.normal(size=600) / 5
    return table.assign(y=y.mask(rng.random(600) < 0.05), w=rng.uniform(1, 3, 150)[unit])


WITHIN = {"covariates": ["x"], "fixed_effects": ["unit", "year"], "cluster": "unit"}


def test_a_slope_that_varies_within_fixed_effects_is_that_of_the_interacted_regression(panel):
    result = dd.estimate(panel, dd.PartiallyLinear("d"), sample_weight="w", **FIXED, **WITHIN)
    seen = panel.dropna()
    levels = pd.get_dummies(seen[["unit", "year"]].astype(str))
    design = np.column_stack([seen.d * (1 - seen.late), seen.d * seen.late, seen.x, levels])
    root = np.sqrt(seen.w.to_numpy())
    early, late = np.linalg.lstsq(design.astype(float) * root[:, None], seen.y * root)[0][:2]
    subgroups = result.subgroups("late").table()
    np.testing.assert_allclose(subgroups.estimate, [early, late], rtol=1e-6)
    assert (abs(subgroups.estimate - [1, 3]) < 3 * subgroups.std_error).all()
    assert subgroups.std_error.max() < 0.02
    terms = result.projection("late").table().estimate
    np.testing.assert_allclose(terms, [early, late - early], rtol=1e-6)
    with pytest.warns(dd.EstimationWarning, match="pulled towards the average"):
        result.cate(["late"])
