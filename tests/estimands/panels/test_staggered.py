import numpy as np
import pandas as pd
import pytest

import directdml as dd
from benchmarks.designs.questions import panel
from tests.simulated import linear

STAGGERED = dd.StaggeredDiD("unit", "time", "first")


@pytest.fixture(scope="module")
def data():
    return panel(np.random.default_rng(0), 300, False, periods=5, cohorts=(3, 4, 4))[0]


def plain(data, estimand=STAGGERED, **options):
    return dd.estimate(data, estimand, outcome="y", covariates=[], **options)


def by_hand(wide, first, control, weight):
    """Callaway and Sant'Anna's cells and their overall mean, as differences of weighted means."""
    cells, first = {}, first.to_numpy()
    for g in (3, 4):
        for t in range(2, 6):
            change = wide[t].to_numpy() - wide[min(t, g) - 1].to_numpy()
            controls = (first == 0) | ((first > t) & (first != g) & (control == "not-yet"))
            one, zero = (
                np.average(change, weights=weight * side) for side in (first == g, controls)
            )
            cells[g, t] = one - zero
    after = [(g, t) for g, t in cells if t >= g]
    return cells, np.average(
        [cells[key] for key in after], weights=[weight[first == g].sum() for g, _ in after]
    )


@pytest.mark.parametrize("control", ["never", "not-yet"])
def test_cells_and_the_overall_error_match_a_direct_calculation(data, control):
    data = data[data.unit < 150]
    wide, first = (
        data.pivot(index="unit", columns="time", values="y"),
        data.groupby("unit")["first"].first(),
    )
    result = plain(data, dd.StaggeredDiD("unit", "time", "first", control))
    cells, overall = by_hand(wide, first, control, np.ones(150))
    assert result.cells.estimate.to_dict() == pytest.approx(cells)
    assert result.overall.estimate == pytest.approx(overall)
    left_out = [by_hand(wide, first, control, 1.0 * (np.arange(150) != k))[1] for k in range(150)]
    assert result.overall.std_error == pytest.approx(np.std(left_out) * 149**0.5, rel=0.01)
    assert list(result) == [-2, -1, 0, 1, 2] and list(result.cohorts.index) == [3, 4]


def dates(numbers):
    return pd.to_datetime((2000 + numbers**2).astype(str), format="%Y").where(numbers > 0)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(first=t["first"].replace(0, np.nan)),
        lambda t: t.assign(first=t["first"].replace(0, np.inf)),
        lambda t: t.assign(first=t["first"].replace(0, 99)),
        lambda t: t.assign(time=dates(t.time), first=dates(t["first"])),
        lambda t: t.assign(
            time=dates(t.time).dt.to_period("Q").astype(str),
            first=dates(t["first"]).dt.to_period("Q").astype(str).replace("NaT", ""),
        ),
        lambda t: t.assign(unit="u" + t.unit.astype(str)).sample(frac=1, random_state=0),
        lambda t: t.set_index(["unit", "time"]),
    ],
)
def test_panels_as_people_keep_them(data, change):
    pd.testing.assert_frame_equal(plain(change(data)).table(), plain(data).table(), rtol=1e-2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(index=[3, 40, 77]), "unbalanced: 3 units"),
        (
            lambda t: t.assign(first=t["first"].where(t.unit > 4, 1)),
            "5 units treated from the start",
        ),
        (lambda t: t.assign(first=t["first"].where(t.unit > 0, 5)), "cohort 5 has under 5"),
        (lambda t: t.assign(first=t["first"].replace(0, 5)), "Every unit is treated in the end"),
        (lambda t: t.assign(ever=t["first"] > 0), "'ever', which only marks"),
        (lambda t: t.assign(name="no. " + t.unit.astype(str)), "'name': each of its labels"),
    ],
)
def test_awkward_panels_are_handled_and_mentioned(data, change, message):
    with pytest.warns(dd.Caution, match=message):
        result = linear(change(data), STAGGERED)
    assert abs(result[0].estimate - 1) < 3 * result[0].std_error < 0.6
    assert result.cells.std_error.min() > 0.05


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t[37:38]]), "unit 7 .* more than one row for the period 3"),
        (
            lambda t: t.assign(first=t["first"].where(t.index != 37, 2)),
            "'first' changes within the unit 7",
        ),
        (lambda t: t.assign(first=0), "No cohort"),
    ],
)
def test_broken_panels_name_the_unit(data, change, message):
    with pytest.raises(dd.DataError, match=message):
        plain(change(data))


def test_the_test_of_earlier_periods_notices_a_trend():
    data, _ = panel(np.random.default_rng(0), 3000, False)
    assert plain(data).pretrend_p_value < 0.05 < linear(data, STAGGERED).pretrend_p_value


def test_cross_sections_with_no_covariates_are_four_means():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "g": rng.integers(0, 2, 800),
            "t": rng.choice([2012, 2010], 800),
            "y": rng.normal(size=800),
        }
    )
    cells = data.groupby(["g", "t"]).y
    result = linear(data, dd.CrossSectionDiD("g", "t"), folds=1)
    assert result.estimate == pytest.approx(cells.mean() @ np.array([1, -1, -1, 1]))
    assert result.std_error**2 == pytest.approx((cells.var(ddof=0) / cells.size()).sum())
