"""Every learner is a well-behaved scikit-learn estimator."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

import directdml as dd
from tests.simulated import confounded

LEARNERS = [
    (dd.LinearRiesz(), {"penalty": [1e-3, 1e3]}),
    (dd.KernelRiesz(n_components=15, bandwidth=3.0), {"penalty": [1e-3, 1e3]}),
    (dd.BoostedRiesz(), {"n_estimators": [30, 0]}),
    (dd.ForestRiesz(n_estimators=10), {"min_samples_leaf": [25, 10_000]}),
    (dd.NeuralRiesz(max_epochs=15), {"learning_rate": [0.01, 1e-9]}),
    (dd.MatchingRiesz(20), {"n_neighbors": [30, 1]}),
    (
        dd.PropensityRiesz(RandomForestClassifier(10, min_samples_leaf=40)),
        {"classifier__min_samples_leaf": [40, 10_000]},
    ),
    (dd.TelescopingRiesz(dd.LinearRiesz(), n_bridges=1), {"learner__penalty": [1e-3, 1e3]}),
    (
        dd.StackedRiesz([dd.LinearRiesz(penalty=0.01)], cv=2),
        {"learners": [[dd.LinearRiesz(penalty=p)] for p in (1e-3, 1e3)]},
    ),
]
pytestmark = pytest.mark.parametrize(("learner", "grid"), LEARNERS, ids=lambda v: type(v).__name__)
X = confounded(900).regressors


def ready(learner):
    return clone(learner).set_params(estimand=dd.ATE("d"), random_state=1)


def test_clones_pickles_and_repeats(learner, grid):
    with pytest.raises(NotFittedError):
        ready(learner).predict(X)
    fitted = ready(learner).fit(X)
    alpha = fitted.predict(X)
    np.testing.assert_array_equal(clone(fitted).fit(X).predict(X), alpha)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), alpha)
    np.testing.assert_array_equal(fitted.predict(X[X.columns[::-1]]), alpha)


def test_grid_search_prefers_the_better_setting(learner, grid):
    assert GridSearchCV(ready(learner), grid, cv=2, error_score="raise").fit(X).best_index_ == 0


def test_sampling_weights_change_the_population(learner, grid):
    weights = np.where(X.d == 1, 4.0, 1.0)
    alpha = ready(learner).fit(X, sample_weight=weights).predict(X)
    assert np.mean(alpha[X.d == 1]) == pytest.approx(
        weights.sum() / weights[X.d == 1].sum(), rel=0.15
    )
