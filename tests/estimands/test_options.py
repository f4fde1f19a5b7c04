"""Each further estimand on a design with a known truth, and what all of them share."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

import directdml as dd
from benchmarks.designs.questions import QUESTIONS

NAMES = [
    name
    for name in QUESTIONS
    if name not in ("projection", "LATE, weak", "regime, 5 periods", "regime, 10 periods")
]


def fit(name, curved, n=None, **options):
    question = QUESTIONS[name]
    table, _ = question.simulate(np.random.default_rng(0), n or question.n, curved)
    unit = table["unit"] if "unit" in table else table.index.to_series()
    options = {key: value(unit) if callable(value) else value for key, value in options.items()}
    return dd.estimate(
        table, question.estimand, outcome="y", **{"repeats": 1, **options, **question.options}
    )


def figures(result):
    table = result.to_frame()
    return table.estimate.to_numpy(), table.std_error.to_numpy()


@pytest.mark.parametrize("name", NAMES)
def test_the_default_finds_the_truth_and_stores_it(name, tmp_path):
    result = fit(name, curved=True)
    (estimate, error), truth = figures(result), QUESTIONS[name].truth(True)
    assert np.all(np.abs(estimate - truth) < 3.3 * error)
    assert error.max() < 0.3 * np.abs(truth).max()
    assert len(result.balance()) and result.effective_sample_size.min() > 20
    loaded = type(result).from_json(result.to_json())
    assert str(loaded) == str(result) == str(pickle.loads(pickle.dumps(result)))
    assert "Assumptions" in str(loaded)
    for each in (result, loaded):
        assert "<h2>Assumptions" in each.report(tmp_path / "a.html").read_text()


@pytest.mark.parametrize("name", NAMES)
def test_clusters_weights_and_repeats(name):
    options = {"riesz": "linear", "regressor": "linear", "repeats": 2}
    result = fit(
        name,
        False,
        cluster=lambda unit: unit // 10,
        sample_weight=lambda unit: 1 + unit % 3,
        **options,
    )
    estimate, error = figures(result)
    assert np.all(np.abs(estimate - QUESTIONS[name].truth(False)) < 3.5 * error)
    assert result.settings["repeats"] == 2


@pytest.mark.parametrize(
    "riesz", ["boosting", "forest", dd.KernelRiesz(n_components=20), dd.PropensityRiesz()], ids=str
)
@pytest.mark.parametrize("name", [name for name in NAMES if name != "known propensity"])
def test_any_learners(name, riesz):
    if riesz == "forest":
        riesz = dd.ForestRiesz(n_estimators=5)
    trees = HistGradientBoostingRegressor(max_iter=15, learning_rate=0.3, max_depth=3)
    estimate, error = figures(fit(name, False, n=600, riesz=riesz, regressor=trees, folds=2))
    assert np.all(np.abs(estimate - QUESTIONS[name].truth(False)) < 4.5 * error)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("survival", {"method": "tmle"}, "Survival has no method 'tmle'"),
        ("mediation", {"weighting": "variance"}, "Mediation has more"),
        ("quantiles", {"outcome_bounds": (-99, 99)}, "serves TMLE"),
        ("regime, 2 periods", {"riesz": dd.KnownPropensity(0.5)}, "KnownPropensity needs"),
    ],
)
def test_combinations_with_no_meaning_are_refused_by_name(name, options, message):
    with pytest.raises(dd.DataError, match=message):
        fit(name, False, n=300, **options)


@pytest.mark.parametrize(
    "ask",
    [
        lambda t: dd.estimate(t, dd.PartiallyLinear("d", t.z), outcome="y"),
        lambda t: dd.estimate(t, dd.Mediation("d", t.z), outcome="y"),
        lambda t: dd.estimate(t, dd.ATE("d"), outcome="y", covariates=t.z.to_numpy()),
    ],
)
def test_a_columns_values_are_not_read_as_positions(ask):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(2, size=(100, 5)), columns=["a", "b", "z", "d", "y"])
    with pytest.raises(dd.DataError, match="not a column's values"):
        ask(table)
