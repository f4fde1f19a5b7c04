import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import directdml as dd
from tests.analyses.trials import fit


@pytest.fixture(scope="module")
def log():
    """A logged policy that treats by `x`, with its chances. The index is not the positions."""
    rng, n = np.random.default_rng(0), 3000
    table = pd.DataFrame({"x": rng.normal(size=n)}, np.arange(n)[::-1] * 2)
    table["p"] = 0.1 + 0.8 * expit(table.x)
    table["d"] = 1 * (rng.random(n) < table.p)
    table["y"] = table.x**2 + table.d * table.x + rng.normal(size=n)
    return table.assign(rule=table.x > 0)


@pytest.fixture(scope="module")
def logged(log):
    return fit(log, covariates=["x"], riesz=dd.KnownPropensity("p"))


def test_the_value_is_the_mean_score_of_those_treated(log, logged):
    gains = log.rule * (logged.influence + logged.estimate - 0.1)
    value = logged.policy_value("rule", cost=0.1)
    assert (value.estimate, value.std_error) == pytest.approx((gains.mean(), gains.sem()), 0.01)
    assert abs(value.estimate - (0.399 - 0.05)) < 3 * value.std_error
    assert logged.policy_value(np.ones(len(log)), goal="min").estimate == pytest.approx(
        -logged.estimate
    )


def test_every_way_of_giving_a_rule_agrees(log, logged):
    expected = logged.policy_value("rule").estimate
    ways = [log.rule.to_numpy(), log.rule.tolist(), log.rule.sort_index(), lambda t: 1 * (t.x > 0)]
    assert [logged.policy_value(rule).estimate for rule in ways] == pytest.approx([expected] * 4)
    assert logged.policy_value(log.rule / 2).estimate == pytest.approx(expected / 2)
    assert logged.policy_value(1).estimate == pytest.approx(logged.estimate)
    words = log.assign(d=log.d.map({0: "no", 1: "yes"}))
    in_words = fit(words, covariates=["x"], riesz=dd.KnownPropensity("p"))
    for result in (in_words, logged):
        value = result.policy_value(np.where(log.rule, "yes", "no"))
        assert value.estimate == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("x", "It must give 1 to treat"),
        ("d", "fixed before treatment"),
        ([1, 0], "one value for each"),
        (lambda t: t.y > 0, "reads 'y'"),
        (lambda t: t.x.where(t.x > 0) * 0, "has no value in"),
    ],
)
def test_a_bad_rule_is_refused(logged, rule, cause):
    with pytest.raises(dd.DataError, match=cause):
        logged.policy_value(rule)


def test_a_written_policy_gets_exact_inverse_propensity_weights(log):
    def follow(data, gamma):
        return gamma(data.assign(d=1 * (data.x > 0)))

    result = fit(log, dd.Functional(follow), covariates=["x"], riesz=dd.KnownPropensity("p"))
    chance = np.where(log.d == 1, log.p, 1 - log.p)
    np.testing.assert_allclose(result.alpha, (log.d == log.rule) / chance)
    assert abs(result.estimate - 1.399) < 3 * result.std_error


def test_a_written_functional_with_plain_labels_needs_each_arms_chance(log):
    def effect(data, gamma):
        return gamma(data.assign(d="red")) - gamma(data.assign(d="blue"))

    table = log.assign(d=log.d.map({0: "blue", 1: "red"}))
    with pytest.raises(dd.DataError, match="Give a dict"):
        fit(table, dd.Functional(effect), covariates=["x"], riesz=dd.KnownPropensity("p"))
    design = {"covariates": ["x"], "riesz": dd.KnownPropensity({"red": "p"})}
    written, named = (fit(table, q, **design) for q in (dd.Functional(effect), dd.ATE("d", "red")))
    assert written.estimate == pytest.approx(named.estimate)
