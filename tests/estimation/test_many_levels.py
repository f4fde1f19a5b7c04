"""A category with many levels stays codes, and is adjusted for under every estimand."""

import tracemalloc

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import directdml as dd
from benchmarks.designs.stores import QUESTIONS, last_number, stores
from directdml.estimation import crossfit

LINEAR = {"riesz": "linear", "regressor": "linear", "repeats": 1, "folds": 2, "n_jobs": 1}
EFFECT = dd.Functional(lambda t, gamma: gamma(t.assign(d=1)) - gamma(t.assign(d=0)))


def fit(table, estimand=EFFECT, **options):
    return dd.estimate(table, estimand, outcome="y", **LINEAR | options)


def shops(n_levels=80, size=20, strength=0.8):
    return QUESTIONS["ATO"](stores(0, n_levels, size, strength)).table


@pytest.mark.parametrize("name", QUESTIONS)
def test_every_estimand_adjusts_for_it_unasked(name):
    question = QUESTIONS[name](stores(0, 120, 25))
    result = fit(question.table, question.estimand)
    estimate, std_error = last_number(result)
    assert abs(estimate - question.truth) < 2.5 * std_error
    assert result._fit.stage.rows.layout.x.shape[1] < 5
    without = fit(question.table.drop(columns="store"), question.estimand)
    assert abs(last_number(without)[0] - question.truth) > 2.5 * std_error


def test_a_functional_may_ask_about_some_of_the_levels():
    table = shops()
    asked = table.store.str.endswith(("1", "2", "3"))
    table["y"] += 2 * table.d * asked

    def among_them(t, gamma):
        share = t.store.str.endswith(("1", "2", "3")) / asked.mean()
        return share * (gamma(t.assign(d=1)) - gamma(t.assign(d=0)))

    result = fit(table, dd.Functional(among_them))
    assert abs(result.estimate - 3) < 2.5 * result.std_error < 0.5


def test_levels_of_three_rows_leave_no_bias():
    result = fit(shops(2000, 3), dd.ATO("d"))
    assert abs(result.estimate - 1) < 2.5 * result.std_error < 0.12


def test_the_levels_effects_narrow_the_interval(monkeypatch):
    table = shops(strength=0)
    table["y"] += 3 * table.groupby("store").y.transform("mean")
    narrow = fit(table, covariates=["store"]).std_error
    monkeypatch.setattr(crossfit, "with_level_effects", lambda gamma, rows, bounds: gamma)
    assert fit(table, covariates=["store"]).std_error > 2.5 * narrow


def test_small_levels_draw_a_caution_only_if_the_treatment_follows_them():
    assert not fit(shops(500, 4, strength=0), dd.QuantileEffect("d", q=0.5)).warnings
    assert any("'store'" in text for text in fit(shops(500, 4, strength=1.5)).warnings)


def test_a_category_that_fixes_the_treatment_is_named():
    table = shops().assign(d=lambda t: pd.factorize(t.store)[0] % 2)
    for estimand in (EFFECT, dd.ATE("d")):
        assert any("'store'" in t and "cluster" in t for t in fit(table, estimand).warnings)


def test_censoring_that_follows_small_levels_is_named():
    question = QUESTIONS["Survival"](stores(0, 250, 10))
    table, rng = question.table, np.random.default_rng(0)
    lost = (pd.factorize(table.store)[0] % 2 == 0) & (rng.random(len(table)) < 0.7)
    table = table.assign(y=table.y * np.where(lost, 0.3, 1), died=table.died * ~lost)
    assert "levels-partly-adjusted" in [w.code for w in fit(table, question.estimand).warnings]


def test_memory_does_not_grow_with_the_levels():
    table = shops(2000, 10)
    tracemalloc.start()
    fit(table, dd.QuantileEffect("d", q=0.5)).balance()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(table) * 2000 / 5


def test_dask_gives_the_answer_in_memory():
    table = shops().assign(fold=lambda t: t.index % 2)
    options = {"estimand": dd.ATE("d"), "riesz": dd.LinearRiesz("kl"), "folds": "fold"}
    spread = fit(dask.dataframe.from_pandas(table, npartitions=3), **options)
    local = fit(table, **options)
    assert spread.estimate == pytest.approx(local.estimate)
    pd.testing.assert_frame_equal(spread.balance(), local.balance(), atol=1e-6)


@pytest.mark.parametrize("estimand", [dd.ATE("d"), dd.ATT("d")])
def test_exact_balance_equals_that_of_the_indicators(estimand):
    table = shops(60, 40).drop(columns="y")
    table["day"] = [f"day {k % 55}" for k in range(len(table))]
    coded = dd.balancing_weights(table, estimand)
    dense = dd.balancing_weights(pd.get_dummies(table, prefix_sep=": "), estimand)
    assert coded.weights.to_numpy() == pytest.approx(dense.weights.to_numpy(), abs=1e-5)
    pd.testing.assert_frame_equal(coded.balance(), dense.balance(), atol=1e-5)


def test_weights_say_when_a_level_cannot_be_balanced():
    weights = dd.balancing_weights(shops(300, 5, strength=0).drop(columns="y"), dd.ATT("d"))
    assert [caution.code for caution in weights.warnings] == ["levels-not-balanced"]


def test_the_plot_sums_up_the_levels_that_the_table_lists():
    result = fit(shops())
    loaded = dd.Result.from_json(result.to_json())
    assert len(loaded.balance()) == 81
    ticks = [tick.get_text().replace("\n", " ") for tick in loaded.plot_balance().get_yticklabels()]
    assert sorted(ticks) == ["store (typical of 80 levels)", "x"]


def test_a_density_ratio_reads_the_levels_of_new_rows():
    table = shops(60, 60, strength=1.2)
    treated, controls = (table.loc[table.d == d, ["store"]] for d in (1, 0))
    ratio = dd.density_ratio(treated, controls, riesz="linear")
    truth = (treated.store.value_counts(True) / controls.store.value_counts(True)).dropna()
    predicted = ratio.predict(pd.DataFrame({"store": truth.index}))
    assert np.corrcoef(np.log(predicted), np.log(truth))[0, 1] > 0.98


def _by_name():
    labels = (OneHotEncoder(handle_unknown="ignore"), ["store"])
    return make_column_transformer(labels, ("passthrough", ["x"]))


@pytest.mark.parametrize(
    "options",
    [
        {"regressor": Ridge()},
        {"regressor": make_pipeline(_by_name(), Ridge())},
        {"riesz": dd.LinearRiesz(basis="x + C(store)")},
        {"riesz": dd.LinearRiesz(basis=lambda x: x[:, :81])},
        {"riesz": dd.PropensityRiesz(make_pipeline(_by_name(), LogisticRegression()))},
    ],
)
def test_a_learner_of_the_users_gets_the_column_as_it_needs_it(options):
    for estimand in (EFFECT, dd.ATE("d")):
        result = fit(shops(), estimand, **options)
        assert abs(result.estimate - 1) < 2.5 * result.std_error


def test_boosting_gets_its_own_kind_of_category():
    types = []

    class Watched(HistGradientBoostingRegressor):
        def fit(self, X, y):
            types.append(X.dtypes["store"])
            return super().fit(X, y)

    fit(shops(), regressor=Watched(max_iter=2))
    assert types
    assert all(len(dtype.categories) == 80 for dtype in types)


def test_a_level_that_only_the_target_has_is_named():
    rng = np.random.default_rng(0)
    source = pd.DataFrame({"town": [f"t{k}" for k in rng.integers(0, 80, 1600)]})
    target = pd.DataFrame({"town": [f"t{k}" for k in rng.integers(20, 100, 1600)]})
    result = fit(source.assign(y=expit(rng.normal(size=1600))), dd.CovariateShift(target))
    assert any("'town': 20 of its levels" in text for text in result.warnings)
