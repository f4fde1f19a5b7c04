import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsRegressor

import directdml as dd
from directdml.analyses.effect_scores import effects_of
from directdml.analyses.ranking import Ranking
from tests.analyses.trials import dates, fit, trial
from tests.simulated import confounded, linear


@pytest.fixture(scope="module")
def cate(result):
    return result.cate()


def test_the_cate_predicts_on_new_tables(data, result, cate):
    truth = 1 + data.a - 2 * (data.region == "south")
    assert np.std(cate.predict(data[["region", "b", "a"]]) - truth) < 0.2
    assert abs(cate.calibration.estimate - 1) < 3 * cate.calibration.std_error < 0.25
    assert cate.groups().estimate.is_monotonic_increasing
    assert np.std(result.cate(["a"]).predict(data) - data.a) < 0.2
    with pytest.raises(dd.DataError, match="no column 'a'"):
        cate.predict(data.drop(columns="a"))
    with pytest.warns(dd.DataWarning, match="'region' has 'east' in row"):
        cate.predict(data[:1].assign(region="east"))
    with pytest.raises(dd.DataError, match="before treatment"):
        result.cate(["y"])


def test_importance_is_twice_the_variance_that_a_column_gives_the_effect(cate):
    importance = cate.importance()
    assert importance.is_monotonic_decreasing
    assert importance.to_dict() == pytest.approx({"a": 2, "region": 16 / 9, "b": 0}, abs=0.45)


def test_with_no_signal_the_cate_is_the_average():
    table = confounded(2000).data
    table["y"] -= table.d * table.a
    result = linear(table, cluster=table.index // 5, sample_weight=1 + table.index % 3)
    cate = result.cate()
    assert cate.predict(table) == pytest.approx(result.estimate)
    assert cate.calibration.p_value > 0.05 and cate.rate().p_value > 0.05
    assert not cate.importance().any()


def test_tied_rows_share_their_groups_and_ranks_whatever_the_order():
    member = np.random.default_rng(0).integers(0, 2, 3000)
    table = trial({"member": member, "fold": np.arange(3000) % 5}, 1 + member)
    given, ordered = (fit(rows, folds="fold").cate() for rows in (table, table.sort_values("y")))
    pd.testing.assert_frame_equal(ordered.groups(), given.groups())
    assert ordered.groups().estimate.tolist() == pytest.approx([1, 1, 1.5, 2, 2], abs=0.2)
    assert ordered.groups().n.tolist() == [600] * 5
    # Half the rows gain 1 more than the rest: the areas are log(2)/2 and 1/8.
    for kind, truth in (("autoc", np.log(2) / 2), ("qini", 1 / 8)):
        rate = ordered.rate(kind)
        assert abs(rate.estimate - truth) < 2.5 * rate.std_error < 0.2 * truth


@pytest.mark.parametrize("kind", ["autoc", "qini"])
def test_the_rate_and_its_standard_error_are_those_of_the_bootstrap(kind):
    rng, n = np.random.default_rng(0), 1500
    x = rng.normal(size=n)
    result = fit(trial({"x": x}, 4 * x))
    (effect,) = effects_of(result._fit, "A test")
    found = Ranking.of(effect, x, np.zeros(n, int)).rate(kind)
    score = (result.influence + result.estimate).to_numpy()

    def area(rows):
        ranked = score[rows][np.argsort(-x[rows])]
        curve = np.cumsum(ranked) / np.arange(1, n + 1) - ranked.mean()
        return np.mean(curve if kind == "autoc" else curve * np.arange(1, n + 1) / n)

    draws = [area(rng.integers(n, size=n)) for _ in range(600)]
    assert found.estimate[0] == pytest.approx(area(np.arange(n)), rel=0.01)
    assert found.sampling_error[0] == pytest.approx(np.std(draws), rel=0.1)


def test_the_area_under_the_uplift_curve_is_the_qini_coefficient(cate):
    ax = cate.plot_uplift()
    shares, gains = ax.lines[0].get_data()
    assert np.trapezoid(gains, shares) == pytest.approx(cate.rate("qini").estimate, rel=0.02)
    assert "y" in ax.get_ylabel().split()
    with pytest.raises(dd.DataError, match="kind must be"):
        cate.rate("auc")


def test_under_the_att_the_controls_take_the_ranks_of_the_treated():
    cate = linear(confounded(2000).data, dd.ATT("d")).cate(["a"])
    # The effect is 1 + a, which is nearly normal among the treated: the AUTOC is 0.903 sd.
    assert cate.rate().estimate == pytest.approx(0.85, abs=0.2)
    assert cate.groups().estimate.is_monotonic_increasing


def test_dates_may_be_written_as_text_in_either_table():
    days = np.random.default_rng(0).integers(0, 90, 500)
    table = trial({"joined": dates(days)}, days / 30)
    cate = fit(table).cate()
    for style in ("%Y-%m-%d", "%d/%m/%Y", "%b %d, %Y"):
        text = table.assign(joined=table.joined.dt.strftime(style))
        np.testing.assert_allclose(cate.predict(text), cate.predict(table))
    np.testing.assert_allclose(
        cate.predict(table.assign(joined=table.joined.dt.date)), cate.predict(table)
    )
    np.testing.assert_allclose(fit(text).cate().predict(table), cate.predict(table))
    with pytest.raises(dd.DataError, match="'joined' held dates"):
        cate.predict(table.assign(joined=days))


def test_a_new_tables_order_of_day_and_month_is_its_own_unless_it_is_unclear():
    days = np.r_[1, np.random.default_rng(0).integers(0, 90, 500)]
    table = trial({"joined": dates(days)}, days / 30 - 1)
    month_first, day_first = (
        table.assign(joined=table.joined.dt.strftime(style)) for style in ("%m/%d/%Y", "%d/%m/%Y")
    )
    result = fit(month_first)
    for learnt in (result.cate(), result.policy()):
        expected = learnt.predict(table)
        np.testing.assert_allclose(learnt.predict(day_first), expected)
        np.testing.assert_allclose(learnt.predict(month_first.head(1)), expected[:1])


def test_a_level_with_no_treated_row_is_named():
    table = trial({"store": np.resize(["a", "b", "c", "new"], 400)}, 1.0)
    with pytest.warns(dd.Caution):
        result = fit(table[(table.store != "new") | (table.d == 0)])
    with pytest.warns(dd.EstimationWarning, match="levels 'new' of 'store' have no rows"):
        result.cate()


def holds_any(stored, values):
    return any(np.float64(value).tobytes() in stored for value in values)


def test_a_pickled_cate_works_and_holds_no_outcomes(data, result, cate):
    stored = pickle.dumps(cate)
    loaded = pickle.loads(stored)
    np.testing.assert_allclose(loaded.predict(data), cate.predict(data))
    assert str(loaded) == str(cate) and loaded.importance().equals(cate.importance())
    assert loaded.plot_uplift().lines
    assert not holds_any(stored, data.y[:300])
    assert b"Influence" not in stored and b"Problem" not in stored


def test_a_pickled_cate_keeps_no_users_regressor_and_does_not_grow():
    sizes = []
    for n in (600, 4000):
        x = np.random.default_rng(0).uniform(-2, 2, n)
        table = trial({"x": x}, 3 * np.sin(3 * x))
        cate = fit(table, regressor=KNeighborsRegressor(20)).cate()
        stored = pickle.dumps(cate)
        assert np.std(pickle.loads(stored).predict(table) - 3 * np.sin(3 * x)) < 0.5
        assert b"KNeighbors" not in stored and not holds_any(stored, table.y[:100])
        sizes.append(len(stored))
    assert sizes[1] < 2.5 * sizes[0]
