import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.simulated import confounded, linear


def test_no_splitting_with_many_covariates_gives_hc2():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=(200, 30)), rng.integers(0, 2, 200)
    y = d + x[:, 0] + rng.normal(size=200)
    result = linear(pd.DataFrame(x).assign(d=d, y=y), folds=1)
    design, influence = np.c_[np.ones(200), x], np.zeros(200)
    for arm, sign in ((1, 1), (0, -1)):
        own = d == arm
        solver = np.linalg.pinv(design[own])
        fitted, leverage = design @ solver @ y[own], np.diag(design[own] @ solver)
        influence += sign * (fitted - fitted.mean()) / 200
        influence[own] += (
            sign * design.mean(axis=0) @ solver * (y - fitted)[own] / np.sqrt(1 - leverage)
        )
    assert result.std_error == pytest.approx(np.linalg.norm(influence), rel=0.01)


def test_an_arm_with_no_events_follows_the_rule_of_three():
    data = confounded(1000).data
    data["y"] = (1 - data.d) * (np.random.default_rng(1).random(1000) < 0.1)
    with pytest.warns(dd.EstimationWarning, match="has no events"):
        result = linear(data, covariates=[])
    assert result.means()["treated"].conf_int()[1] == pytest.approx(3 / data.d.sum(), rel=0.15)
    with pytest.raises(dd.DataError, match="no events"):
        result.risk_ratio()


def test_an_arm_that_spends_nothing_is_not_certain():
    """By the rule of three, 3/n of the arm could spend about 50, as some of the controls do."""
    rng, data = np.random.default_rng(1), confounded(1000).data
    data["y"] = (1 - data.d) * (rng.random(1000) < 0.1) * rng.uniform(40, 60, 1000)
    with pytest.warns(dd.EstimationWarning, match="differs from zero in no row of the group '1'"):
        result = linear(data, covariates=[])
    assert result.means()["treated"].conf_int()[1] == pytest.approx(150 / data.d.sum(), rel=0.15)


def test_an_outcome_that_never_changes_in_an_arm_is_not_certain():
    rng, data = np.random.default_rng(1), confounded(400).data
    data["before"] = rng.integers(0, 2, 400)
    data["y"] = data.before ^ (data.d * (rng.random(400) < 0.2))
    with pytest.warns(dd.EstimationWarning, match="changes in no row of the group '0'"):
        linear(data, dd.DiD("d", "before"), covariates=[])


def test_a_long_tail_widens_the_interval_only_if_the_arms_are_unequal():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": np.exp(1.8 * rng.normal(size=800))})
    assert linear(data.assign(d=rng.random(800) < 0.15)).degrees_of_freedom < 15
    assert linear(data.assign(d=np.arange(800) % 2)).degrees_of_freedom == np.inf
