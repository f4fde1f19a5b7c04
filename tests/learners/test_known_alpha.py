"""Learner × estimand × divergence, against a known α₀."""

from functools import cache

import numpy as np
import pytest

import directdml as dd
from tests.simulated import confounded, simulate

DIVERGENCES = {
    "squared": "squared",
    "kl": "kl",
    "tailored": "tailored",
    "power": dd.Power(0.5),
    "hyperbolic": dd.Hyperbolic(3.0),
    "bounded": dd.Bounded(0, 60),
    "own": dd.Divergence(lambda a: np.hypot(1, a) + a**2 / 4, lambda a: a / np.hypot(1, a) + a / 2),
}
UNSIGNED = {"squared", "hyperbolic", "own"}
WITH_DIVERGENCE = {
    "linear": dd.LinearRiesz,
    "logistic": lambda d: dd.LinearRiesz(d, link="logistic"),
    "inverse-propensity": lambda d: dd.LinearRiesz(d, link="inverse-propensity"),
    "kernel": lambda d: dd.KernelRiesz(d, n_components=20),
    "boosted": lambda d: dd.BoostedRiesz(d, learning_rate=0.2),
    "forest": lambda d: dd.ForestRiesz(d, n_estimators=15),
    "neural": lambda d: dd.NeuralRiesz(d, hidden_layer_sizes=(16,), learning_rate=0.02, patience=5),
    "telescoping": lambda d: dd.TelescopingRiesz(dd.LinearRiesz(d, penalty=1e-3), n_bridges=1),
    "stacked": lambda d: dd.StackedRiesz([dd.LinearRiesz(d, penalty=p) for p in (1e-3, 10)], cv=2),
}
WITHOUT = {
    "matching": lambda n: dd.MatchingRiesz(int(n**0.5)),
    "propensity": lambda n: dd.PropensityRiesz(),
}
SIGNED_ONLY = {"logistic", "inverse-propensity", "telescoping", "matching", "propensity"}
CASES = [(name, d) for name in WITH_DIVERGENCE for d in DIVERGENCES] + [(n, None) for n in WITHOUT]
draw = cache(simulate)


def relative_error(learner, train, test):
    """Squared error on the central rows of fresh data, over that of the best constant per arm."""
    alpha = (
        learner.set_params(estimand=train.estimand).fit(train.regressors).predict(test.regressors)
    )
    central = (test.data[["a", "b"]].abs() < 2).all(axis=1).to_numpy()
    arms = (test.data.d if "d" in test.data and test.data.d.nunique() == 2 else 0 * test.data.a)[
        central
    ]
    truth = test.alpha[central]
    constant = sum(np.var(truth[arms == arm]) * np.mean(arms == arm) for arm in set(arms))
    return np.mean((alpha[central] - truth) ** 2) / constant


@pytest.mark.parametrize("estimand", ["ate", "att", "ame", "covariate-shift"])
@pytest.mark.parametrize(("name", "divergence"), CASES)
def test_error_is_small_and_falls(name, divergence, estimand):
    def error(n):
        learner = (
            WITHOUT[name](n)
            if divergence is None
            else WITH_DIVERGENCE[name](DIVERGENCES[divergence])
        )
        return relative_error(learner, draw(estimand, n, 3), draw(estimand, 2000, 1))

    if estimand == "ame" and (name in SIGNED_ONLY or divergence not in UNSIGNED):
        with pytest.raises(
            dd.DataError, match=r"Use (Hyperbolic|LinearRiesz|link=None|its learner)"
        ):
            error(100)
    else:
        assert error(4000) < min(0.5, error(120))


@pytest.mark.parametrize(
    "learner",
    [
        dd.KernelRiesz(n_components=50),
        dd.KernelRiesz(approximation="random", n_components=50),
        dd.BoostedRiesz(),
        dd.ForestRiesz(n_estimators=30),
        dd.NeuralRiesz(),
        dd.LinearRiesz(basis="splines"),
        dd.LinearRiesz(basis="forest"),
    ],
    ids=repr,
)
def test_flexible_models_beat_the_linear_one(learner):
    train, test = (confounded(3000, seed=s, logit=lambda a: 1.5 * np.cos(2 * a)) for s in (0, 1))
    assert relative_error(learner, train, test) < 0.5 * relative_error(
        dd.LinearRiesz(), train, test
    )
