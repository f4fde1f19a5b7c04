"""Table 1 against pandas, and the counts of a flow diagram."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.simulated import confounded, linear

COVARIATES = ["a", "smokes", "region"]


@pytest.fixture(scope="module")
def untidy():
    data, rng = confounded(400).data, np.random.default_rng(1)
    region = pd.Categorical(rng.choice(["south", "north", "east"], 400), ["south", "north", "east"])
    return data.assign(
        a=data.a.mask(np.arange(400) % 10 == 0),
        smokes=rng.random(400) < 0.3,
        region=pd.Series(region).mask(np.arange(400) % 25 == 0),
        store=[f"s{k}" for k in rng.integers(60, size=400)],
        joined=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(365, size=400), "D"),
        w=rng.integers(1, 4, 400),
    )


@pytest.fixture(scope="module")
def result(untidy):
    return linear(untidy, covariates=COVARIATES)


def test_the_figures_are_those_of_the_values_that_were_seen(untidy, result):
    frame = result.baseline_table().to_frame()
    assert list(frame.index) == [
        "N", "Effective N", "a", "a (missing)", "smokes",
        "region: south", "region: north", "region: east", "region (missing)",
    ]  # fmt: skip
    for arm, rows in untidy.groupby("d"):
        own, weights = frame.filter(like=f"d = {arm}"), result.alpha[rows.index].abs()
        count, mean, sd, weighted_mean, _ = own.loc["a"]
        seen = rows.a.notna()
        assert (count, mean, sd) == pytest.approx((seen.sum(), rows.a.mean(), rows.a.std()))
        assert weighted_mean == pytest.approx(np.average(rows.a[seen], weights=weights[seen]))
        north = (rows.region == "north").sum()
        expected = [north, north / rows.region.count()]
        assert own.loc["region: north"].iloc[:2].tolist() == pytest.approx(expected)
        sizes = [len(rows), weights.sum() ** 2 / (weights**2).sum(), (~seen).sum()]
        assert own.iloc[[0, 1, 3], 0].tolist() == pytest.approx(sizes)


def test_the_differences_are_those_of_the_balance_table(result):
    names, columns = ["a", "a (missing)", "smokes", "region: north"], ["smd_before", "smd_after"]
    frame = result.baseline_table().to_frame()
    np.testing.assert_allclose(frame.loc[names, columns], result.balance().loc[names, columns])


def test_exact_balancing_weights_give_the_controls_the_means_of_the_treated(untidy):
    options = {"covariates": ["b", "smokes"], "sample_weight": "w"}
    frame = dd.balancing_weights(untidy, dd.ATT("d"), **options).baseline_table().to_frame()
    treated = untidy[untidy.d == 1]
    expected = np.average(treated.b, weights=treated.w)
    assert frame.loc["b", ["d = 1 mean", "d = 0 weighted mean"]].tolist() == pytest.approx(
        [expected] * 2
    )
    assert frame.loc["N", "d = 1 count"] == len(treated)


def test_many_levels_take_two_lines_and_dates_stay_dates(untidy, result):
    table = result.baseline_table(["store", "joined"], labels={"store": "Shop"})
    commonest = untidy.store.value_counts()
    assert table.to_frame().index[3] == f"Shop: {len(commonest) - 1} other levels"
    assert table.to_frame().filter(like="count").iloc[2].sum() == commonest.max()
    assert untidy.joined[untidy.d == 1].mean().date().isoformat() in str(table)


def test_codes_are_counted_and_not_averaged(untidy):
    data = untidy.assign(sex=1 + untidy.smokes, postcode=[f"0{k % 3}100" for k in range(400)])
    frame = linear(data, covariates=[]).baseline_table(["sex", "postcode"]).to_frame()
    counts = frame.filter(like="count").sum(axis=1)
    assert counts[["sex: 2", "postcode: 01100"]].tolist() == [untidy.smokes.sum(), 133]


def test_a_stored_result_has_the_columns_that_were_asked_for(result, tmp_path):
    asked = result.baseline_table(["b", "region"])
    loaded = dd.Result.from_json(result.to_json())
    assert str(loaded.baseline_table(["b", "region"])) == str(asked)
    assert list(loaded.baseline_table("smokes").to_frame().index[2:]) == ["smokes"]
    with pytest.raises(dd.DataError, match="no column 'w'"):
        loaded.baseline_table("w")
    assert "Who was studied" in loaded.report(tmp_path / "report.html").read_text("utf-8")


def test_dask_gives_the_same_table(untidy, result):
    in_parts = linear(dask.dataframe.from_pandas(untidy, 3), covariates=COVARIATES)
    found, expected = (each.baseline_table().to_frame().iloc[:, :7] for each in (in_parts, result))
    # The folds differ, and so do the weights.
    pd.testing.assert_frame_equal(found.drop("Effective N"), expected.drop("Effective N"))


def test_users_text_stays_text(hostile):
    table = hostile.baseline_table()
    assert "<i>" not in table.to_html() + table.to_markdown()
    assert r"\frac" not in table.to_latex() and "\x1b" not in str(table)


def test_a_row_is_left_out_for_the_first_reason_that_fits_it(untidy, tmp_path):
    data, row = untidy.astype({"d": float}), np.arange(400)
    data.loc[row < 10, "w"], data.loc[row < 17, "d"], data.loc[row < 20, "y"] = 0, np.nan, np.nan
    result = linear(data, covariates=[], sample_weight="w")
    assert result.exclusions.to_dict() == {"sampling weight zero": 10, "no treatment 'd'": 7}
    assert result.n == 383
    page = result.report(tmp_path / "report.html").read_text("utf-8")
    assert "It left out 17 observations (sampling weight zero: 10; no treatment" in page


def test_an_event_study_describes_every_unit_that_it_compares():
    unit, period = np.divmod(np.arange(80 * 4), 4)
    first, rng = np.array([1, 3, 4, 0])[unit % 4], np.random.default_rng(0)
    panel = pd.DataFrame({"unit": unit, "t": 1 + period, "first": first, "y": rng.normal(size=320)})
    result = linear(panel[::-1], dd.StaggeredDiD("unit", "t", "first"), covariates=[])
    frame = result.baseline_table("y").to_frame()
    assert frame.loc["N", ["treated count", "control count"]].tolist() == [40, 20]
    assert frame.loc["y", "control mean"] == pytest.approx(
        panel.query("first == 0 and t == 1").y.mean()
    )
    column = dd.results_table([result.overall]).to_frame()["(1)"]
    assert (column["Clusters"], column["Observations"]) == (60, 240)
