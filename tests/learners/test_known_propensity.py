"""Experiments, whose propensities are known."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from benchmarks.designs.questions import experiment
from tests.simulated import linear


def test_known_propensities_are_used_as_they_are():
    data, _ = experiment(np.random.default_rng(0), 600, True)
    result = dd.estimate(data, dd.ATE("d"), outcome="y", riesz=dd.KnownPropensity("p"))
    np.testing.assert_allclose(result.alpha, data.d / data.p - (1 - data.d) / (1 - data.p))
    assert (result.std_error, result.warnings) == (result.sampling_error, [])
    with pytest.warns(dd.EstimationWarning, match="plainly disagree"):
        linear(data, riesz=dd.KnownPropensity(0.2))
    with pytest.raises(
        dd.DataError, match="'p' must lie strictly between 0 and 1, but is 1 in row 4"
    ):
        linear(data.assign(p=data.p.where(data.index != 4, 1)), riesz=dd.KnownPropensity("p"))
    with pytest.raises(dd.DataError, match="strictly between"):
        dd.KnownPropensity(1.0)


def three_arms(chances):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.normal(size=900), "arm": rng.choice(list("ABC"), 900, p=chances)}
    )
    return table.assign(y=table.x + (table.arm == "B") + rng.normal(size=900))


@pytest.mark.parametrize("p", [1 / 3, 0.33, "p", {"A": 1 / 3, "B": 1 / 3}])
def test_one_chance_serves_equal_arms(p):
    table = three_arms([1 / 3] * 3).assign(p=1 / 3)
    options = {"riesz": dd.KnownPropensity(p), "covariates": ["x"]}
    result = linear(table, dd.ATE("arm", "B", "A"), **options)
    np.testing.assert_allclose(result.alpha, table.arm.map({"A": -3, "B": 3, "C": 0}))


@pytest.mark.parametrize("estimand", [dd.ATE, dd.ATT, dd.ATO])
def test_unequal_arms_need_each_ones_chance(estimand):
    table, question = three_arms([0.5, 0.2, 0.3]), estimand("arm", "B", "A")
    result = linear(table, question, riesz=dd.KnownPropensity({"A": 0.5, "B": 0.2, "C": 0.3}))
    alpha = result.alpha.groupby(table.arm).mean()
    assert alpha["B"] / alpha["A"] == pytest.approx(-2.5)
    assert abs(result.estimate - 1) < 3 * result.std_error
    with pytest.raises(dd.DataError, match="Give each arm's"):
        linear(table, question, riesz=dd.KnownPropensity(0.2))


@pytest.mark.parametrize(
    ("p", "message"),
    [
        ({"A": 0.5, "B": 0.2, "C": 0.2}, "add up to 0.9, and not to 1"),
        ({"A": 0.5, "B": 0.5}, "leaves nothing for 'C'"),
        ({"A": 0.5, "D": 0.2}, "names the arms 'A', 'D'"),
        ({"A": 0.5, "B": 2}, "strictly between"),
        ({}, "strictly between"),
    ],
)
def test_impossible_chances_are_refused(p, message):
    with pytest.raises(dd.DataError, match=message):
        linear(three_arms([1 / 3] * 3), dd.MultiArm("arm"), riesz=dd.KnownPropensity(p))
