from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit

import directdml as dd
from directdml.default.capping import choose_limits, misfit


@pytest.fixture(scope="module")
def weak():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    d = rng.random(1000) < expit(3 * x)
    return pd.DataFrame({"x": x, "d": d, "y": d + x + rng.normal(size=1000)})


@pytest.fixture(scope="module")
def result(weak):
    return dd.estimate(weak, dd.ATE("d"), outcome="y", repeats=1)


def test_the_cap_minimises_its_bound(weak, result):
    free = result._fit.scores().repeats()[0]["effect"].without_cap()
    for arm, cap in enumerate(choose_limits(free).high):
        size = np.abs(free.alpha[0, free.problem.arm == arm])
        rho = misfit(free, arm)

        def bound(level, size=size, rho=rho):
            kept = np.minimum(size, level)
            return kept @ kept / kept.sum() ** 2 + (rho * (1 - kept.sum() / size.sum())) ** 2

        level = minimize_scalar(bound, bounds=(3, size.max())).x
        assert cap == pytest.approx(level * size.sum() / np.minimum(size, level).sum(), rel=0.02)


def test_the_cap_eases_where_the_outcome_model_misses_the_heavy_rows(result):
    free = result._fit.scores().repeats()[0]["effect"].without_cap()
    heavy = np.abs(free.alpha[0]) > 5
    clean = np.random.default_rng(1).normal(size=len(heavy))
    right, wrong = (
        replace(free, problem=replace(free.problem, y=free.gamma[0] + clean + miss * heavy))
        for miss in (0, 3)
    )
    assert (choose_limits(wrong).high > 1.5 * choose_limits(right).high).all()


def test_capped_weights_stay_normalised_and_the_user_is_told(weak, result):
    assert result.alpha.groupby(weak.d).sum().tolist() == pytest.approx([-1000, 1000])
    assert result.alpha.abs().max() < 25
    assert "Weight cap" in dd.Result.from_json(result.to_json()).summary()
    assert any("were capped" in text for text in result.warnings)
    assert any("Overlap is poor" in text or "No overlap" in text for text in result.warnings)


def test_the_cap_does_not_buy_a_narrower_interval(result):
    assert result.std_error > 1.3 * result.influence.std() / np.sqrt(1000)
    assert abs(result.estimate - 1) < 2 * result.std_error


def test_no_cap_when_the_outcome_model_is_the_users(weak):
    result = dd.estimate(weak, dd.ATE("d"), outcome="y", regressor="linear", repeats=1)
    assert result.to_dict()["capped_share"] == 0
    assert result.alpha.abs().max() > 20
