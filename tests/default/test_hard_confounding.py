import numpy as np
import pandas as pd
import pytest
from causaldata import cps_mixtape, nsw_mixtape
from scipy.special import expit

import directdml as dd
from directdml.default.remainder import leftover_cautions
from tests.simulated import linear


def confounded_by(shape, n, p, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    d = 1 * (rng.random(n) < expit(np.tanh(shape(x))))
    return pd.DataFrame(x).add_prefix("x").assign(d=d, y=d + shape(x) + rng.normal(size=n))


@pytest.mark.parametrize(
    ("shape", "p"),
    [
        (lambda x: x[:, 3] * x[:, 17], 30),
        (lambda x: x[:, 0] * x[:, 1] * x[:, 2], 8),
        (lambda x: 3 * (abs(x[:, 4]) - 0.8) * (abs(x[:, 9]) - 0.8), 15),
        (lambda x: x.sum(axis=1) / 9, 80),
    ],
)
def test_confounding_with_no_main_effect_or_many_weak_ones(shape, p):
    data = confounded_by(shape, 2000, p)
    assert linear(data, covariates=[]).estimate > 1.3
    result = dd.estimate(data, dd.ATE("d"), outcome="y", repeats=1)
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.25


def test_what_is_left_in_the_residuals_is_named():
    data = confounded_by(lambda x: x[:, 3] * x[:, 7], 2000, 10)
    scored = linear(data)._fit.scores().repeats()[0]["effect"]
    (caution,) = leftover_cautions(scored)
    assert "'x3'" in str(caution) and "'x7'" in str(caution)
    mended = linear(data.assign(product=data.x3 * data.x7))
    assert leftover_cautions(mended._fit.scores().repeats()[0]["effect"]) == []


def test_the_weights_balance_real_tables(lalonde, nhefs):
    nsw = nsw_mixtape.load_pandas().data
    jobs = pd.concat([nsw[nsw.treat == 1], cps_mixtape.load_pandas().data], ignore_index=True)
    for data, estimand, outcome in (
        (lalonde, dd.ATT("treat"), "re78"),
        (jobs.drop(columns="data_id"), dd.ATT("treat"), "re78"),
        (nhefs, dd.ATE("qsmk"), "wt82_71"),
    ):
        assert dd.estimate(data, estimand, outcome=outcome).balance().smd_after.abs().max() < 0.1


def test_a_multiplicative_outcome_gets_a_log_link():
    rng = np.random.default_rng(0)
    x, d = rng.normal(size=(800, 10)), rng.integers(0, 2, 800)
    data = pd.DataFrame(x).assign(d=d, y=d + np.exp(2 + x.sum(axis=1) / 4) + rng.normal(size=800))
    result = dd.estimate(data, dd.ATE("d"), outcome="y", repeats=1)
    assert result.learners.loc[("outcome", "exponential"), "share"] > 0.5
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.3


def test_the_allowance_for_bias_has_no_cliff_and_cancels_in_a_contrast():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2, 5200))
    d = 1 * (rng.random(5200) < expit(z[0] - z[1]))
    data = pd.DataFrame({"a": np.exp(z[0]), "b": z[1] * (0.1 + abs(z[0])), "d": d})
    result = dd.estimate(data.assign(y=20 * (z[0] - z[1])), dd.ATE("d"), outcome="y")
    assert result.settings["repeats"] == 1
    assert result.std_error > 1.02 * result.sampling_error
    assert dd.delta_method(np.subtract, result, result).std_error < 1e-9
