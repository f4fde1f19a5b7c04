import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import PolynomialFeatures

import directdml as dd
from tests.simulated import confounded, simulate

DIVERGENCES = [
    "squared", "kl", "tailored", dd.Power(0.5), dd.Power(1), dd.Power(2), dd.Hyperbolic(1),
    dd.Bounded(0, 40), dd.Divergence(lambda a: a**4 + a**2),
]  # fmt: skip


@pytest.fixture
def x(table):
    return table.drop(columns="y")


def imbalance(learner, x, phi):
    """mean[α·Φ − m(W, Φ)] for the treated arm's share of the ATE, in standard deviations."""
    alpha = learner.set_params(estimand=dd.ATE("d")).fit(x).predict(x)
    phi = np.asarray((phi - phi.mean()) / phi.std(ddof=0))
    return (alpha * x.d.to_numpy() - 1) @ phi / len(x)


@pytest.mark.parametrize("divergence", DIVERGENCES, ids=repr)
@pytest.mark.parametrize("name", ["ate", "att", "atc", "mean", "covariate-shift"])
@pytest.mark.parametrize("by_arm", [True, False])
def test_no_penalty_balances_exactly(divergence, name, by_arm):
    truth, learner = simulate(name, 400), dd.LinearRiesz(divergence, penalty=0, by_arm=by_arm)
    balance = dd.balancing_weights(truth.regressors, truth.estimand, riesz=learner).balance()
    assert balance.smd_before.abs().max() > 0.3
    assert balance.smd_after.abs().max() < 1e-8


@pytest.mark.parametrize("divergence", ["kl", "squared", dd.Power(1)], ids=repr)
def test_a_table_larger_than_the_pilot_balances_exactly(divergence):
    x = confounded(50_000).regressors
    x["rare"] = np.isin(np.arange(len(x)), np.arange(0, 50_000, 4001))
    x["far"] = 1e9 + x.b**3
    found = imbalance(dd.LinearRiesz(divergence, penalty=0), x, x.drop(columns="d").astype(float))
    assert np.abs(found).max() < 1e-8


def test_the_marginal_effect_is_balanced():
    x = simulate("ame", 500).regressors
    learner = dd.LinearRiesz(dd.Hyperbolic(1), basis="polynomial", penalty=0, estimand=dd.AME("d"))
    alpha = learner.fit(x).predict(x)
    for phi, derivative in ((x.d, 1), (x.a, 0), (x.d**2, 2 * x.d), (x.d * x.b, x.b)):
        assert np.mean(alpha * phi - derivative) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_the_penalty_sets_the_imbalance(x, l1_ratio):
    learner = dd.LinearRiesz("kl", penalty=0.08, l1_ratio=l1_ratio)
    found, beta = imbalance(learner, x, x[["a", "b"]]), learner.coef_["1"]
    lasso, ridge = 0.08 * l1_ratio, 0.08 * (1 - l1_ratio)
    assert found[0] == pytest.approx(-ridge * beta[0] - lasso * np.sign(beta[0]), abs=1e-9)
    assert abs(found[1] + ridge * beta[1]) <= lasso + 1e-9
    assert beta[0] < 0
    assert learner.predict(x)[x.d == 1].sum() == pytest.approx(len(x))


@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_cross_validation_beats_both_extremes(l1_ratio):
    def noisy(seed):
        noise = np.random.default_rng(seed + 9).normal(size=(500, 25))
        return confounded(500, seed=seed).regressors.join(pd.DataFrame(noise).add_prefix("n"))

    def score(penalty):
        learner = dd.LinearRiesz(penalty=penalty, l1_ratio=l1_ratio, estimand=dd.ATE("d"))
        return learner.fit(noisy(0)).score(noisy(1))

    assert score("cv") > max(score(0), score(1e3))


@pytest.mark.parametrize(
    "basis",
    [
        "polynomial",
        "a + b + I(a**2) + a:b + I(b**2)",
        PolynomialFeatures(2),
        lambda z: np.c_[z, z**2, z[:, 0] * z[:, 1]],
    ],
)
def test_every_way_to_give_a_basis(x, basis):
    learner = dd.LinearRiesz("kl", basis=basis, penalty=0)
    assert np.abs(imbalance(learner, x, x[["a", "b"]].assign(c=x.a**2, e=x.a * x.b))).max() < 1e-8


def test_a_formula_takes_categories_and_odd_names(x):
    x = x.rename(columns={"a": "my a"}).assign(g=np.resize(["p", "q", "r"], len(x)))
    learner = dd.LinearRiesz("kl", basis="`my a` * g", penalty=0)
    assert np.abs(imbalance(learner, x, (x["my a"] * (x.g == "r")).to_frame())).max() < 1e-8
    with pytest.raises(dd.DataError, match="nor a formula"):
        imbalance(learner.set_params(basis="absent + g"), x, x[["b"]])


def test_redundant_columns_change_nothing(x):
    def weights(data):
        return dd.balancing_weights(data, dd.ATE("d")).weights

    redundant = x.assign(one=1.0, twin=x.a, total=x.a + x.b, b=x.b * 1e12)
    np.testing.assert_allclose(weights(redundant), weights(x), rtol=1e-7)


def test_the_logistic_link_minimises_the_squared_risk(x):
    from scipy.optimize import minimize

    design = np.c_[np.ones(len(x)), x[["a", "b"]]]

    def alphas(beta):
        one, zero = 1 + np.exp(-design @ beta), 1 + np.exp(design @ beta)
        return np.where(x.d, one, -zero), one + zero

    best = minimize(lambda b: np.mean(alphas(b)[0] ** 2 - 2 * alphas(b)[1]), np.zeros(3), tol=1e-9)
    learner = dd.LinearRiesz("squared", link="logistic", penalty=0, estimand=dd.ATE("d"))
    np.testing.assert_allclose(learner.fit(x).predict(x), alphas(best.x)[0], rtol=1e-4)


@pytest.mark.parametrize("n", [600, 20_000])
@pytest.mark.parametrize("divergence", ["kl", dd.Power(1)], ids=repr)
def test_impossible_balance_names_the_covariate(divergence, n):
    x = confounded(n).regressors
    x["gate"] = x.d + np.random.default_rng(5).random(n) / 2
    with pytest.raises(dd.ConvergenceError, match=r"on 'gate'\. Try"):
        dd.balancing_weights(x, dd.ATT("d"), riesz=dd.LinearRiesz(divergence, penalty=0))


def test_a_category_in_one_arm_blocks_even_squared(x):
    x = x.assign(site=np.where((x.d == 1) & (x.b > 1), "new", "old"))
    with pytest.raises(dd.ConvergenceError, match="site"):
        dd.balancing_weights(x, dd.ATT("d"), riesz=dd.LinearRiesz("squared", penalty=0))
    assert dd.balancing_weights(x, dd.ATC("d")).weights[x.site == "new"].max() < 1e-6


def test_bounds_hold_or_are_refused(x):
    capped = dd.balancing_weights(x, dd.ATE("d"), riesz=dd.LinearRiesz(dd.Bounded(1, 5)))
    assert capped.weights.between(1, 5).all()
    with pytest.raises(dd.ConvergenceError, match="Widen the limits"):
        dd.balancing_weights(x, dd.ATE("d"), riesz=dd.LinearRiesz(dd.Bounded(0, 1.5)))


def test_negative_weights_keep_their_sign_and_warn():
    x = confounded(600, logit=lambda a: 2 * a).regressors
    with pytest.warns(dd.EstimationWarning, match="negative weights"):
        w = dd.balancing_weights(x, dd.ATT("d"), riesz=dd.LinearRiesz("squared", penalty=0)).weights
    assert (w * x.a)[x.d == 0].sum() == pytest.approx(x.a[x.d == 1].sum())


@pytest.mark.parametrize("basis", ["cubic", PolynomialFeatures(3)])
def test_a_basis_too_large_for_memory_is_refused(basis):
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 500))).assign(d=np.arange(100) % 2)
    with pytest.raises(dd.DataError, match=r"21,084,251 features would need .* GB.*KernelRiesz"):
        dd.LinearRiesz(basis=basis, estimand=dd.ATE("d")).fit(x)


def test_a_rare_category_cannot_overflow_a_tuned_fit(x):
    rows = [x.index[x.d == arm][0] for arm in (1, 0)]
    x = x.assign(rare=x.index.isin(rows))
    learner = dd.LinearRiesz(estimand=dd.ATT("d")).fit(x.drop(rows[1]))
    with pytest.warns(dd.OverlapWarning, match="capped"):
        alpha = np.abs(learner.predict(x))
    assert alpha[rows[1]] == pytest.approx(10 * np.delete(alpha, rows[1]).max())
