import numpy as np
import pytest

import directdml as dd
from tests.simulated import confounded, linear, simulate


@pytest.fixture(scope="module")
def unequal():
    return confounded(5000, logit=np.zeros_like, noise=(1.0, 3.0)).data


def test_variance_weighting_recovers_alpha(unequal):
    result = linear(unequal, weighting="variance")
    assert result.alpha.groupby(unequal.d).mean().tolist() == pytest.approx([-2, 2], abs=0.1)
    assert not result.warnings


def test_residual_weighting_is_distorted_and_warns(unequal):
    with pytest.warns(dd.EstimationWarning, match="weighting='variance'"):
        result = linear(unequal, weighting="residual")
    assert result.alpha.groupby(unequal.d).mean().tolist() == pytest.approx([-10, 1.11], rel=0.1)


def test_residual_weighting_is_quiet_under_equal_noise(table):
    assert not linear(table, weighting="residual").warnings


@pytest.mark.parametrize("weighting", ["residual", "variance"])
@pytest.mark.parametrize("name", ["ate", "att", "atc", "mean", "ame", "shift", "covariate-shift"])
def test_every_estimand_iterates(name, weighting):
    truth = simulate(name, 800)
    riesz = dd.LinearRiesz(basis="polynomial" if name == "shift" else "linear", penalty=0.01)
    result = linear(
        truth.data, truth.estimand, riesz=riesz, weighting=weighting, iterations=2, folds=2
    )
    assert abs(result.estimate - truth.theta) < 3.5 * result.std_error
    assert list(result.rounds.index) == [0, 1, 2]
    assert np.isfinite(result.rounds).all(axis=None)
    assert result.rounds.outcome_risk.nunique() == 3


@pytest.mark.parametrize(
    "riesz",
    ["auto", "kernel", "boosting", dd.ForestRiesz(n_estimators=10), dd.NeuralRiesz(max_epochs=20)],
)
def test_every_risk_minimiser_can_be_targeted(table, riesz):
    plain, targeted = (linear(table, riesz=riesz, weighting=w, folds=2) for w in (None, "residual"))
    assert abs(targeted.estimate - 1) < 3 * targeted.std_error
    assert not np.allclose(plain.alpha, targeted.alpha)


def test_learners_without_a_risk_are_refused(table):
    with pytest.raises(dd.DataError, match="does not minimise a risk"):
        linear(table, riesz="matching", weighting="variance")


def test_residual_weighting_survives_noise_that_a_few_rows_hold():
    data = confounded(1500, logit=lambda a: 1.2 * np.abs(a) - 1).data
    data["y"] += np.exp(data.a) * np.random.default_rng(1).normal(size=1500)
    with pytest.warns(dd.EstimationWarning, match="few rows hold most of the noise"):
        weighted = linear(data, weighting="residual")
    assert weighted.std_error < 1.5 * linear(data).std_error
