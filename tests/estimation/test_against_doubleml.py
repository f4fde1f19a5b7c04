"""The same folds and learners. DoubleML clips propensities at 0.01, which never binds here."""

import doubleml
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import directdml as dd


@pytest.mark.parametrize(("estimand", "score"), [(dd.ATE, "ATE"), (dd.ATT, "ATTE")])
def test_estimates_errors_and_bounds_agree(table, estimand, score):
    regressor = DecisionTreeRegressor(min_samples_leaf=20, random_state=0)
    classifier, folds = LogisticRegression(tol=1e-10), np.arange(len(table)) % 4
    data = doubleml.DoubleMLData(table, "y", "d")
    peer = doubleml.DoubleMLIRM(
        data, regressor, classifier, score=score, draw_sample_splitting=False
    )
    peer.set_sample_splitting(
        [(np.where(folds != k)[0], np.where(folds == k)[0]) for k in range(4)]
    )
    peer.fit()
    ours = dd.estimate(
        table, estimand("d"), outcome="y", riesz=dd.PropensityRiesz(classifier),
        regressor=regressor, folds=folds,
    )  # fmt: skip
    assert ours.estimate == pytest.approx(peer.coef[0], rel=1e-7)
    assert ours.std_error == pytest.approx(peer.se[0], rel=1e-7)
    if score == "ATE":
        theirs = peer.sensitivity_analysis(cf_y=0.1, cf_d=0.05, rho=0.8).sensitivity_params
        found = ours.sensitivity(0.1, 0.05, rho=0.8)
        bounds, limits = ([theirs[k]["lower"][0], theirs[k]["upper"][0]] for k in ("theta", "ci"))
        assert found.bounds == pytest.approx(bounds, rel=1e-6)
        assert found.robustness_value == pytest.approx(theirs["rv"][0], abs=1e-4)
        # DoubleML combines minus the estimate's influence with the bias's, so each of its two
        # bounds gets the standard error that we give the other.
        margins = np.abs(np.subtract(found.conf_int, found.bounds))
        assert margins[::-1] == pytest.approx(np.abs(np.subtract(limits, bounds)), rel=1e-6)
        assert found.robustness_value_ci == pytest.approx(theirs["rva"][0], abs=0.005)
