import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import directdml as dd
from tests.simulated import confounded, linear, shifted, simulate


@pytest.fixture(scope="module")
def binary():
    data = confounded(1500).data
    chance = expit(-1 + data.a + data.d)
    return data.assign(y=(np.random.default_rng(1).random(1500) < chance).astype(int))


@pytest.mark.parametrize("name", ["ate", "att", "ame"])
def test_standard_error_is_the_spread_of_the_influence(name):
    truth = simulate(name, 400)
    result = linear(truth.data, truth.estimand)
    assert result.influence.mean() == pytest.approx(0, abs=1e-10)
    assert result.std_error == pytest.approx(result.influence.std(ddof=0) / 20)
    low, high = result.conf_int(0.9)
    assert high - low == pytest.approx(2 * 1.6448536 * result.std_error)


def test_two_sample_variance():
    truth = shifted(500)
    target = truth.estimand.target[:120]
    result = linear(truth.data, dd.CovariateShift(target), folds=1)
    design = np.c_[np.ones(500), truth.data[["a", "b"]]]
    gamma = np.c_[np.ones(120), target] @ np.linalg.lstsq(design, truth.data.y)[0]
    source = result.alpha * (truth.data.y - result.fitted)
    assert result.estimate == pytest.approx(gamma.mean() + source.mean())
    assert result.std_error**2 == pytest.approx(gamma.var() / 120 + source.var(ddof=0) / 500)


def test_clusters_sum_their_influence_and_stay_in_one_fold(table):
    data = table.assign(g=[f"school {i // 10}" for i in range(600)])
    result = linear(data, cluster="g")
    sums = result.influence.groupby(data.g).sum()
    assert result.std_error == pytest.approx(np.sqrt((sums**2).sum() * 60 / 59) / 600)
    moved = linear(data.assign(y=data.y + 50 * (data.g == "school 0")), cluster="g")
    np.testing.assert_allclose(moved.fitted[:10], result.fitted[:10])
    with pytest.raises(dd.DataError, match="split a cluster"):
        linear(data, cluster="g", folds=np.arange(600) % 2)


def test_repeats_take_the_median(table):
    result = linear(table, repeats=5)
    numbers = result._fit.answer().numbers
    estimates, variances = numbers.estimates[:, 0], (numbers.errors[:, 0] ** 2).sum(axis=1)
    assert len(set(estimates)) == 5
    assert result.estimate == np.median(estimates)
    assert result.std_error**2 == pytest.approx(
        np.median(variances + (estimates - result.estimate) ** 2)
    )


def test_plug_in_has_no_standard_error(table):
    result = linear(table, method="plug-in")
    assert result.estimate == pytest.approx(1, abs=0.3)
    assert np.isnan([result.std_error, result.p_value, *result.conf_int()]).all()
    assert result.to_dict()["std_error"] is None


def test_compare_matches_separate_fits(table):
    compared = linear(table).compare()
    for method, row in compared.iterrows():
        assert linear(table, method=method).estimate == row.estimate


@pytest.mark.parametrize("name", ["ate", "att", "ame", "covariate-shift"])
def test_tmle_solves_its_score_equation(name):
    truth = simulate(name, 400)
    result = linear(truth.data, truth.estimand, method="tmle")
    assert abs((result.alpha * (truth.data.y - result.fitted)).sum()) < 1e-8


@pytest.mark.parametrize("regressor", ["linear", "auto", LogisticRegression()])
def test_logistic_tmle_stays_in_range(binary, regressor):
    result = linear(binary, method="tmle", regressor=regressor)
    assert abs((result.alpha * (binary.y - result.fitted)).sum()) < 1e-8
    assert result.fitted.between(0, 1).all()
    assert all(0 < mean.estimate < 1 for mean in result.means().values())


def test_bounded_outcome(table):
    data = table.assign(y=10 * expit(3 * table.y))
    with pytest.warns(dd.EstimationWarning, match="clipped"):
        assert linear(data, method="tmle", outcome_bounds=(0, 10)).fitted.between(0, 10).all()
    with pytest.raises(dd.DataError, match="outside outcome_bounds"):
        linear(data, method="tmle", outcome_bounds=(0, 1))


def test_ratios_match_the_two_by_two_table(binary):
    result = linear(binary, covariates=[], folds=1)
    (d, c), (b, a) = pd.crosstab(binary.d, binary.y).to_numpy()
    risk, odds = result.risk_ratio(), result.odds_ratio()
    assert risk.estimate == pytest.approx(a / (a + b) / (c / (c + d)))
    assert risk.std_error / risk.estimate == pytest.approx(
        (1 / a - 1 / (a + b) + 1 / c - 1 / (c + d)) ** 0.5
    )
    assert odds.estimate == pytest.approx(a * d / (b * c))
    woolf = 1.959964 * (1 / a + 1 / b + 1 / c + 1 / d) ** 0.5
    assert odds.conf_int() == pytest.approx(odds.estimate * np.exp([-woolf, woolf]))


def test_delta_method_on_separate_fits(binary):
    one, zero = (linear(binary, dd.PotentialOutcomeMean("d", level)) for level in (1, 0))
    ate, difference = linear(binary), dd.delta_method(lambda a, b: a - b, one, zero)
    assert (difference.estimate, difference.std_error) == pytest.approx(
        (ate.estimate, ate.std_error)
    )
    assert dd.risk_ratio(one, zero).conf_int() == pytest.approx(ate.risk_ratio().conf_int())
    with pytest.raises(dd.DataError, match="same rows"):
        dd.delta_method(np.add, one, linear(binary[1:]))
    with pytest.raises(dd.DataError, match="compares two chances"):
        linear(binary.assign(y=binary.a + binary.b + 5)).odds_ratio()


@pytest.mark.parametrize("estimand", [dd.ATE("d"), dd.ATT("d")])
def test_subgroups(estimand):
    data = confounded(4000).data
    data["side"] = np.where(data.a > 0, "high", "low")
    result = linear(data, estimand)
    groups, rows = result.by("side"), data[data.d >= isinstance(estimand, dd.ATT)]
    assert (
        abs(groups.estimate - (1 + rows.a).groupby(rows.side).mean()) < 3 * groups.std_error
    ).all()
    assert groups.estimate @ rows.side.value_counts(normalize=True) == pytest.approx(
        result.estimate
    )
    critical = (groups.simultaneous_high - groups.estimate) / groups.std_error
    np.testing.assert_allclose(critical, 2.2365, atol=1e-3)  # Šidák, for two independent groups
    assert result.by("b").n.tolist() == [1000] * 4
    with pytest.raises(dd.DataError, match="before treatment"):
        result.by("d")


def test_a_subgroup_with_one_arm_has_no_estimate(table):
    data = table.assign(g=np.where((table.d == 1) & (table.b > 1), "lonely", "rest"))
    with pytest.warns(dd.EstimationWarning, match="'lonely'.*no estimate"):
        groups = linear(data).by("g")
    assert groups.estimate.isna().to_dict() == {"lonely": True, "rest": False}


def test_folds_share_the_sums_of_a_large_linear_regression():
    data = confounded(30_000).data
    folds, x = np.arange(len(data)) % 3, data.drop(columns=["y", "d"])
    effects = np.empty(len(data))
    for k in range(3):
        one, zero = (
            LinearRegression().fit(x[rows], data.y[rows]).predict(x[folds == k])
            for rows in ((folds != k) & (data.d == arm) for arm in (1, 0))
        )
        effects[folds == k] = one - zero
    assert linear(data, folds=folds, method="plug-in").estimate == pytest.approx(effects.mean())
