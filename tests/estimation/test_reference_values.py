"""Figures from empirical_calibration, WeightIt and least-squares imputation."""

import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import directdml as dd


def weighting(data, estimand, divergence, outcome="re78", by_arm=True, **options):
    learner = dd.LinearRiesz(divergence, penalty=0, by_arm=by_arm)
    return dd.estimate(
        data, estimand, outcome=outcome, riesz=learner, folds=1, method="weighting", **options
    )


@pytest.mark.parametrize(
    ("estimand", "divergence", "value", "sizes"),
    [
        (dd.ATT, "kl", 1273.26, {"control": 98.46}),
        (dd.ATT, "squared", 1647.58, {}),
        (dd.ATT, dd.Power(1), 1204.26, {"control": 108.64}),
        (dd.ATE, "squared", 1074.91, {}),
        (dd.ATE, "kl", 951.67, {"treated": 40.36, "control": 342.54}),
    ],
)
def test_lalonde(lalonde, estimand, divergence, value, sizes):
    result = weighting(lalonde, estimand("treat"), divergence)
    assert round(result.estimate, 2) == value
    assert result.effective_sample_size[list(sizes)].round(2).to_dict() == sizes


def test_lalonde_with_fewer_covariates(lalonde):
    covariates = ["age", "educ", "married", "nodegree", "re74"]
    assert (
        round(weighting(lalonde, dd.ATT("treat"), "kl", covariates=covariates).estimate, 2)
        == 853.32
    )
    fitted = dd.balancing_weights(lalonde, dd.ATT("treat"), covariates=covariates)
    assert round(fitted.effective_sample_size["control"], 2) == 252.12
    assert round(fitted.weights.max(), 3) == 2.263


def test_lalonde_stable_weights_have_exact_zeros(lalonde):
    assert (weighting(lalonde, dd.ATT("treat"), dd.Power(1)).alpha == 0).sum() == 247


def test_lalonde_shared_tailored(lalonde):
    result = weighting(lalonde, dd.ATE("treat"), "tailored", by_arm=False)
    assert round(result.estimate, 2) == 655.38
    assert result.effective_sample_size.round(2).to_dict() == {"treated": 44.21, "control": 279.99}
    means = (result.alpha * lalonde.re78).groupby(lalonde.treat).sum()
    means /= result.alpha.groupby(lalonde.treat).sum()
    assert round(means[1] - means[0], 2) == 618.92


@pytest.mark.parametrize(("divergence", "value"), [("squared", 3.4482), ("kl", 3.3338)])
def test_nhefs(nhefs, divergence, value):
    assert round(weighting(nhefs, dd.ATE("qsmk"), divergence, "wt82_71").estimate, 4) == value


def test_nhefs_textbook_logistic_weighting(nhefs):
    squares = {f"{c}2": nhefs[c] ** 2 for c in ("age", "smokeintensity", "smokeyrs", "wt71")}
    data = nhefs.assign(**squares).drop(columns="wt82_71")
    learner = dd.PropensityRiesz(
        make_pipeline(StandardScaler(), LogisticRegression(C=1e6, tol=1e-8, max_iter=1000))
    )
    weights = dd.balancing_weights(data, dd.ATE("qsmk"), riesz=learner).weights
    means = (weights * nhefs.wt82_71).groupby(nhefs.qsmk).sum() / weights.groupby(nhefs.qsmk).sum()
    assert round(means[1] - means[0], 2) == 3.44


def test_nsw_against_cps():
    from causaldata import cps_mixtape, nsw_mixtape

    nsw = nsw_mixtape.load_pandas().data
    data = pd.concat([nsw[nsw.treat == 1], cps_mixtape.load_pandas().data]).drop(columns="data_id")
    assert round(weighting(data, dd.ATT("treat"), "kl", covariates=[]).estimate) == -8498
    assert round(weighting(data, dd.ATT("treat"), "kl").estimate, 2) == 1270.73
    experiment = weighting(nsw, dd.ATE("treat"), "kl", covariates=[])
    assert round(experiment.estimate) == 1794
    default = dd.estimate(data, dd.ATT("treat"), outcome="re78")
    assert default.conf_int()[0] < 1794 < default.conf_int()[1]
    assert default.std_error < 900
