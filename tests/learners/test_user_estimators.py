import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, RepeatedKFold, ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import directdml as dd
from tests.simulated import dosed, linear


class OnlyProbabilities:
    def fit(self, x, y):
        self.model = LogisticRegression().fit(x, y)

    def predict(self, x):
        return self.model.predict(x)

    def predict_proba(self, x):
        return self.model.predict_proba(x)


def test_a_classifier_known_only_by_its_probabilities(table):
    data = table.assign(y=table.y > 0)
    assert (
        linear(data, regressor=OnlyProbabilities()).estimate
        == linear(data, regressor=LogisticRegression()).estimate
    )
    with pytest.raises(dd.DataError, match="not binary"):
        linear(
            table.assign(y=table.index % 3 / 2),
            regressor=OnlyProbabilities(),
            outcome_bounds=(0, 1),
        )


def test_a_pipeline_sees_the_users_types_and_configuration(table):
    data = table.assign(
        count=table.index % 7,
        flag=table.index % 3 == 0,
        word=np.resize(["p", "q", "r"], 600),
        code=pd.Categorical(table.index % 4),
        day=pd.date_range("2020-01-01", periods=600),
    )
    seen = []

    def look(frame):
        seen.append((frame, sklearn.get_config()["working_memory"]))
        return frame[["a"]]

    columns = list(data.drop(columns=["y", "d"]))
    pipeline = make_pipeline(
        make_column_transformer((FunctionTransformer(look), columns)), LinearRegression()
    )
    with sklearn.config_context(working_memory=77):
        linear(data, regressor=pipeline, n_jobs=2)
    for frame, memory in seen:
        assert memory == 77
        assert frame.dtypes.drop("day").equals(data[columns].dtypes.drop("day"))
        assert frame.day.isin(data.day).all()


def test_a_forest_inside_a_search_gets_a_wide_step():
    search = GridSearchCV(
        Pipeline([("model", DummyRegressor())]), {"model": [RandomForestRegressor(2)]}, cv=2
    )
    assert (
        linear(dosed(300).data, dd.AME("d"), regressor=search).to_dict()["question"]["step"] > 0.1
    )


def test_inner_splitters_are_seeded_and_outer_ones_serve_as_folds(table):
    assert (
        len(
            {linear(table, regressor=LassoCV(cv=KFold(3, shuffle=True))).estimate for _ in range(3)}
        )
        == 1
    )
    assert (
        linear(table, folds=KFold(3)).estimate == linear(table, folds=table.index // 200).estimate
    )
    assert linear(table, folds=RepeatedKFold(n_splits=2, n_repeats=3)).settings["repeats"] == 3
    with pytest.raises(dd.DataError, match="exactly once"):
        linear(table, folds=ShuffleSplit())


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "regressor",
    [
        VotingRegressor([("a", LinearRegression())]),
        make_pipeline(StandardScaler(), LinearRegression()),
    ],
)
def test_weights_reach_the_model(table, regressor, routing):
    weights = 1 + table.b.abs()
    with sklearn.config_context(enable_metadata_routing=routing):
        result = linear(table, regressor=regressor, sample_weight=weights)
    assert result.estimate == pytest.approx(linear(table, sample_weight=weights).estimate)
