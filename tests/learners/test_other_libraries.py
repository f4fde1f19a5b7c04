"""What scikit-learn and formulaic allow, our wrappers allow."""

import numpy as np
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import StackingRegressor, VotingRegressor
from sklearn.linear_model import LassoCV, RANSACRegressor, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneGroupOut
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import directdml as dd
from tests.simulated import confounded

TABLE = confounded(300).data
CLUSTER = np.arange(300) // 10


def fit(table=TABLE, **options):
    options = {"riesz": "linear", "regressor": "linear", "folds": 2, "repeats": 1} | options
    return dd.estimate(table, dd.ATE("d"), outcome="y", n_jobs=1, **options)


def codes(result):
    return [caution.code for caution in result.warnings]


@pytest.mark.parametrize("basis", ["polynomial", "splines", StandardScaler()])
def test_frames_from_transformers_change_nothing(basis):
    expected = fit(riesz=dd.LinearRiesz(basis=basis)).estimate
    with sklearn.config_context(transform_output="pandas"):
        assert fit(riesz=dd.LinearRiesz(basis=basis)).estimate == pytest.approx(expected)


@pytest.mark.parametrize(
    "holding",
    [
        lambda cv: GridSearchCV(Ridge(), {"alpha": [1, 2]}, cv=cv),
        lambda cv: make_pipeline(StandardScaler(), LassoCV(cv=cv, alphas=[0.1])),
        lambda cv: TransformedTargetRegressor(LassoCV(cv=cv, alphas=[0.1])),
        lambda cv: VotingRegressor([("lasso", LassoCV(cv=cv, alphas=[0.1]))]),
        lambda cv: StackingRegressor([("ridge", Ridge())], cv=cv),
    ],
)
def test_a_grouped_splitter_is_given_the_clusters(holding):
    sizes = []

    class Watched(GroupKFold):
        def split(self, X, y=None, groups=None):
            sizes.append(len(groups) / len(set(groups)))
            return super().split(X, y, groups)

    fit(regressor=holding(Watched(2)), cluster=CLUSTER)
    assert min(sizes) > 3
    fit(regressor=holding(Watched(2)))
    assert sizes[-1] == 1


def test_a_grouped_splitter_out_of_reach_or_short_of_clusters_is_explained():
    inner = LassoCV(cv=LeaveOneGroupOut(), alphas=[0.1])
    result = fit(regressor=StackingRegressor([("lasso", inner)], cv=2), cluster=CLUSTER)
    assert "inner-splitter-ungrouped" in codes(result)
    with pytest.raises(dd.DataError, match="15 clusters"):
        fit(regressor=LassoCV(cv=GroupKFold(20)), cluster=CLUSTER)


@pytest.mark.parametrize(
    "regressor",
    [
        StackingRegressor([("ridge", Ridge())], final_estimator=KNeighborsRegressor(), cv=2),
        StackingRegressor([("ridge", Ridge())], final_estimator=make_pipeline(Ridge()), cv=2),
        RANSACRegressor(KNeighborsRegressor(), min_samples=0.5, max_trials=2),
        GridSearchCV(Pipeline([("model", Ridge())]), {"model": [KNeighborsRegressor()]}, cv=2),
    ],
)
def test_a_model_with_a_part_that_takes_no_weights_is_fitted_without_them(regressor):
    result = fit(regressor=regressor, sample_weight=1 + np.arange(300) % 2)
    assert any("takes no sample weights" in text for text in result.warnings)


def test_a_tilde_negates_inside_a_formula_and_parts_sides_outside():
    table = TABLE.assign(old=TABLE.a > 0, tall=TABLE.b > 0)

    def balanced(formula):
        return fit(table, riesz=dd.LinearRiesz(basis=formula, penalty=0)).estimate

    assert balanced("~ I(~old & tall)") == pytest.approx(balanced("I((a <= 0) * (b > 0))"))
    negated, plain = (fit().projection(f).table().estimate for f in ("I(~(a > 0))", "I(a <= 0)"))
    assert negated.to_numpy() == pytest.approx(plain.to_numpy())
    with pytest.raises(dd.DataError, match="left-hand side"):
        balanced("y ~ a")


@pytest.mark.parametrize(("shift", "n"), [(0, 8), (4, 300)])
def test_the_cautions_of_a_density_ratio_speak_of_no_interval(shift, n):
    rng = np.random.default_rng(0)
    with pytest.warns(dd.Caution) as caught:
        dd.density_ratio(rng.normal(shift, 1, n), rng.normal(0, 1, 300), riesz="linear")
    texts = " ".join(str(each.message) for each in caught)
    assert "density ratio" in texts
    assert "interval" not in texts
