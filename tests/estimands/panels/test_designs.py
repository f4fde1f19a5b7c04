"""Clusters, weights, strata and learners, in panels and in repeated cross-sections."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import directdml as dd
from directdml.estimands.panels import staggered
from tests.estimands.panels.studies import confounded, fit, is_treated, panel, told

LINEAR = {"covariates": ["x"], "riesz": "linear", "regressor": "linear"}
EITHER = pytest.mark.parametrize("unit", ["id", None], ids=["panel", "cross-sections"])


@EITHER
@pytest.mark.parametrize(
    "learners",
    [{}, LINEAR, {"regressor": LinearRegression(), "riesz": dd.LinearRiesz("kl")}],
    ids=["default", "linear", "the user's"],
)
def test_covariates_remove_a_trend_that_follows_them(unit, learners):
    table = confounded(periods=4)
    assert fit(table, unit, cluster="id").overall.estimate > 1.7
    result = fit(table, unit, cluster="id", **{"covariates": ["x"], "folds": 3} | learners)
    assert result.overall.estimate == pytest.approx(1, abs=0.12)
    assert result.pretrend_p_value > 0.01


def test_a_classifier_may_give_the_weights():
    riesz = dd.PropensityRiesz(LogisticRegression())
    result = fit(confounded(), covariates=["x"], regressor="linear", riesz=riesz)
    assert result.overall.estimate == pytest.approx(1, abs=0.12)


def test_covariates_are_those_of_the_base_period():
    """A covariate that the treatment moves would otherwise absorb the effect."""
    table = confounded()
    moved = table.assign(x=table.x + 5 * is_treated(table))
    assert fit(moved, **LINEAR).overall.estimate == pytest.approx(
        fit(table, **LINEAR).overall.estimate
    )


def test_the_default_adjusts_every_cell_for_a_covariate_that_changes():
    rng, table = np.random.default_rng(5), panel([4] * 150 + [0] * 250, periods=5, noise=0.3)
    table["x"] = rng.normal(size=len(table)) + 0.7 * (table.g > 0) + 0.3 * table.t
    table["y"] += table.groupby("id").x.cumsum() - table.x
    assert fit(table).table().estimate.loc[:-1].min() > 0.4
    adjusted = fit(table, covariates=["x"], folds=3).table().estimate
    np.testing.assert_allclose(adjusted.loc[:0], [0, 0, 1], atol=0.2)


@EITHER
def test_whole_weights_are_copies(unit):
    table = panel(noise=1).assign(w=lambda t: 1 + t.id % 3)
    copies = pd.concat(
        [table[table.w > k].assign(id=lambda t, k=k: t.id + 100 * k) for k in range(3)]
    )
    np.testing.assert_allclose(
        fit(table, unit, sample_weight="w").table().estimate, fit(copies, unit).table().estimate
    )


@EITHER
def test_copies_within_a_cluster_add_no_precision(unit):
    table = panel(noise=1).assign(state=lambda t: t.id)
    doubled = pd.concat([table, table.assign(id=table.id + 100)])
    np.testing.assert_allclose(
        fit(doubled, unit, cluster="state").table().std_error, fit(table).table().std_error
    )


@EITHER
def test_strata_give_the_design_based_error(unit):
    table = panel([2] * 30 + [0] * 30, periods=2, noise=1).assign(region=lambda t: t.id % 3)
    table["y"] += 2 * table.region * is_treated(table)
    change = table.groupby("id").y.diff().dropna()
    units = table.loc[change.index]
    share = (change - change.groupby(units.g).transform("mean")) * np.where(units.g, 1, -1) / 30
    expected = np.sqrt((20 * share.groupby(units.region).var()).sum())
    assert fit(table, unit, cluster="id", strata="region")[0].std_error == pytest.approx(expected)


def test_weights_that_the_treatment_moves_are_taken_from_before_it():
    table = panel([4] * 200 + [0] * 200, effect=0)
    response = np.where(table.id % 2, 0.7, -0.7) * is_treated(table)
    result = fit(table.assign(y=table.y + response, w=np.exp(response)), sample_weight="w")
    assert result.overall.estimate == pytest.approx(0, abs=0.02)
    assert told(result, "'w' changes within units")


@pytest.mark.parametrize("option", ["cluster", "folds"])
def test_a_unit_cannot_be_split(option):
    with pytest.raises(dd.DataError, match="'part' changes within the unit 0"):
        fit(confounded(100).assign(part=lambda t: t.index % 3), **LINEAR, **{option: "part"})


@pytest.mark.parametrize(
    ("binary", "options"),
    [
        (False, {"control": "not-yet", "sample_weight": "w"}),
        (False, LINEAR | {"repeats": 2, "base_period": "universal"}),
        (True, {}),
        (False, {"strata": "region", "sample_weight": "w"}),
    ],
)
def test_compression_changes_no_estimate_or_standard_error(monkeypatch, binary, options):
    table = confounded(200).sample(frac=1, random_state=0).assign(w=lambda t: 1 + t.id % 3)
    # One stratum has a single row, and some rows weigh nothing.
    table = table.assign(region=(table.id + table.t // 3) % 7 + 7 * (table.index == 0))
    table.loc[table.index % 50 == 9, "w"] = 0
    table = table.assign(y=table.y > 3) if binary else table
    table.iloc[5, table.columns.get_loc("y")] = table.y.iloc[6] if binary else np.nan
    whole = fit(table, None, **options)
    monkeypatch.setattr(staggered, "MOST_UNCOMPRESSED", 0)
    compressed = fit(table, None, **options)
    columns = ["estimate", "std_error", "n"]
    for by in ("event", "cohort", "calendar"):
        found, expected = (each.aggregate(by).table() for each in (compressed, whole))
        pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-6)
    change = dd.delta_method(lambda a, b: a - b, compressed[1], compressed[0])
    assert change.std_error == pytest.approx(whole.contrast({1: 1, 0: -1}).std_error, rel=0.02)
    with pytest.raises(dd.DataError, match="another fit's"):
        dd.delta_method(lambda a, b: a - b, compressed[0], whole[0])


@pytest.mark.parametrize("strata", [None, "region"])
def test_memory_does_not_grow_with_cells_times_rows(strata):
    table = panel(np.resize([10, 20, 0], 1500), periods=30, noise=1).eval("region = id % 20")
    fit(panel(), None)  # The first call's imports would be counted.
    tracemalloc.start()
    result = fit(table, None, strata=strata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * 8 * len(result.cells) * len(table)


def test_few_events_in_cross_sections_draw_one_caution():
    result = fit(panel(noise=1).assign(y=lambda t: t.y > 2.5), None)
    assert sum("not seen" in notice for notice in result.warnings) == 1


@EITHER
def test_a_count_that_is_nearly_always_zero_is_not_taken_to_be_precise(unit):
    table = panel().assign(y=0.0)
    table.loc[[400, 410, 420], "y"] = [3.0, 1.0, 2.0]
    result = fit(table, unit)
    assert result.cells.std_error.min() > 0.02
    assert told(result, "not seen")


@pytest.mark.parametrize(("n_cohorts", "periods"), [(230, 240), (2, 1600)])
def test_too_many_cells_or_event_times_are_refused(n_cohorts, periods):
    with pytest.raises(dd.DataError, match="The limits are 50,000 and 1,500"):
        fit(panel([0, *range(2, 2 + n_cohorts)], periods))
