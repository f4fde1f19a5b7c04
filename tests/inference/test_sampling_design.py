"""Each rule of the sampling design, against its definition or a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import directdml as dd
from directdml.inference import leverage

pytestmark = pytest.mark.filterwarnings("ignore::directdml.Caution")


def least_squares(table, estimand, **options):
    options = {"covariates": [], "riesz": "linear", "regressor": "linear", "folds": 1} | options
    return dd.estimate(table, estimand, outcome="y", n_jobs=1, **options)


def cr2(design, y, cluster, contrast=None):
    """The error and the degrees of freedom of the first coefficient, by dense algebra."""
    inverse = np.linalg.pinv(design)
    weights = inverse[0] if contrast is None else contrast @ inverse
    annihilator, loadings = np.eye(len(y)) - design @ inverse, []
    for label in np.unique(cluster):
        rows = np.flatnonzero(cluster == label)
        values, vectors = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
        scales = np.where(values > 1e-8, np.maximum(values, 1e-8) ** -0.5, 0)
        loadings.append(annihilator[:, rows] @ (vectors * scales) @ vectors.T @ weights[rows])
    gram = np.array(loadings) @ np.array(loadings).T
    return np.linalg.norm(np.array(loadings) @ y), np.trace(gram) ** 2 / np.sum(gram**2)


def villages(n_villages=12, seed=0):
    """Unequal villages in districts of three, seen in four years. `size` describes the village."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(n_villages), rng.integers(3, 30, n_villages))
    table = pd.DataFrame({"g": g, "district": g // 3, "year": rng.integers(0, 4, len(g))})
    table["x"], table["size"] = rng.normal(size=len(g)), rng.normal(size=n_villages)[g]
    table["dose"] = rng.lognormal(size=n_villages)[g]
    table["price"] = table.dose * rng.normal(size=len(g)) + table.x
    return table.assign(y=table.x + rng.normal(size=n_villages)[g] + rng.normal(size=len(g)))


@pytest.mark.parametrize(
    ("treatment", "covariates", "fixed_effects"),
    [
        ("dose", [], []),
        ("dose", ["x", "size"], []),
        ("price", ["x"], ["g"]),
        ("price", ["x"], ["g", "year"]),
        ("dose", ["x"], ["district"]),
        ("dose", [], ["district", "year"]),
    ],
)
@pytest.mark.parametrize("as_columns", [True, False], ids=["few levels", "many levels"])
def test_a_clustered_slope_has_cr2_and_satterthwaites_degrees(
    monkeypatch, as_columns, treatment, covariates, fixed_effects
):
    monkeypatch.setattr(leverage, "MOST_INDICATORS", 200 * as_columns)
    is_exact = as_columns or "year" not in fixed_effects
    table = villages()
    levels = [pd.get_dummies(table[name]) for name in fixed_effects]
    design = np.column_stack([table[[treatment, *covariates]], np.ones(len(table)), *levels])
    error, degrees = cr2(design.astype(float), table.y, table.g)
    options = {"covariates": covariates, "fixed_effects": fixed_effects or None, "cluster": "g"}
    result = least_squares(table, dd.PartiallyLinear(treatment), **options)
    assert result.std_error == pytest.approx(error, rel=1e-3 if is_exact else 0.05)
    assert result.degrees_of_freedom == pytest.approx(degrees, rel=0.05 if is_exact else 0.15)


@pytest.mark.parametrize("covariates", [[], ["x", "size"]])
def test_a_clustered_average_effect_has_those_of_the_interacted_regression(covariates):
    table = villages(20).assign(d=lambda t: 1 * (t.g < 7))
    x = (table[covariates] - table[covariates].mean()).to_numpy()
    design = np.column_stack([table.d, np.ones(len(x)), x, x * table[["d"]].to_numpy()])
    error, degrees = cr2(design, table.y, table.g)
    result = least_squares(table, dd.ATE("d"), covariates=covariates, cluster="g")
    # The rows' own effects vary too, which the regression's variance leaves out.
    assert result.std_error == pytest.approx(error, rel=0.1 if covariates else 1e-9)
    assert result.degrees_of_freedom == pytest.approx(degrees, rel=0.1)


def test_a_contrast_of_arms_in_other_clusters_pools_their_degrees_of_freedom():
    table = villages().assign(arm=lambda t: t.g % 3)
    arms = pd.get_dummies(table.arm).to_numpy(float)
    result = least_squares(table, dd.MultiArm("arm", control=0), cluster="g")
    loaded = type(result).from_json(result.to_json())
    error, degrees = cr2(arms, table.y, table.g, np.array([-1, 1, 0]))
    assert (result[1].std_error, result[1].degrees_of_freedom) == pytest.approx((error, degrees))
    error, degrees = cr2(arms, table.y, table.g, np.array([0, -1, 1]))
    for each in (result, loaded):
        contrast = each.means.contrast({2: 1, 1: -1})
        assert (contrast.std_error, contrast.degrees_of_freedom) == pytest.approx((error, degrees))


@pytest.mark.parametrize("learners", [{}, {"folds": 5, "repeats": 1}], ids=["unsplit", "split"])
def test_pairs_with_no_clusters_have_the_error_of_the_paired_test(learners):
    rng, pair = np.random.default_rng(0), np.repeat(np.arange(300), 2)
    table = pd.DataFrame({"pair": pair, "d": np.tile([0, 1], 300), "x": rng.normal(size=600)})
    table["y"] = rng.normal(size=300)[pair] + rng.normal(size=600)
    paired = stats.sem(table.groupby("pair").y.diff().dropna())
    for estimand in (dd.ATE("d"), dd.PartiallyLinear("d")):
        result = least_squares(table, estimand, covariates=["x"], fixed_effects="pair", **learners)
        assert result.std_error == pytest.approx(paired, rel=0.02)


def test_few_rows_have_welchs_test():
    y = np.random.default_rng(0).normal(size=46)
    table = pd.DataFrame({"d": np.arange(46) < 4, "y": y})
    result, welch = (
        least_squares(table, dd.ATE("d")),
        stats.ttest_ind(y[:4], y[4:], equal_var=False),
    )
    assert result.estimate / result.std_error == pytest.approx(welch.statistic, rel=0.01)
    assert result.degrees_of_freedom == pytest.approx(3.6, rel=0.15)


def crossed(n_firms, n_years, shocks, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(n_firms * n_years), n_years)
    d, y = (
        shocks * (rng.normal(size=n_firms)[firm] + rng.normal(size=n_years)[year])
        + rng.normal(size=len(firm))
        for _ in range(2)
    )
    return pd.DataFrame({"firm": firm, "year": year, "d": d, "y": y, "b": 1 * (d > 0)})


@pytest.mark.parametrize(("shocks", "seed", "is_floored"), [(1.0, 0, False), (0.0, 0, True)])
def test_two_way_clusters_add_two_variances_and_never_give_less_than_either(
    shocks, seed, is_floored
):
    table = crossed(20, 8, shocks, seed)
    design = np.column_stack([table.d, np.ones(len(table))])
    by_way = [cr2(design, table.y, way) for way in (table.firm, table.year, table.index)]
    firm, year, both = (error**2 for error, _ in by_way)
    assert (firm + year - both < max(firm, year)) == is_floored
    for order in (["firm", "year"], ["year", "firm"]):
        result = least_squares(table, dd.PartiallyLinear("d"), cluster=order)
        assert result.std_error**2 == pytest.approx(max(firm + year - both, firm, year), rel=1e-3)
        assert result.degrees_of_freedom == pytest.approx(by_way[1][1], rel=0.02)


def test_what_follows_from_a_two_way_fit_is_two_way_too():
    table = crossed(20, 12, 1.0).assign(half=lambda t: t.firm % 2)
    result = least_squares(table, dd.ATE("b"), cluster=["firm", "year"])
    means = result.means()
    difference = dd.delta_method(np.subtract, means["treated"], means["control"])
    assert difference.std_error == pytest.approx(result.std_error)
    assert (result.by("half").std_error > 0).all()
    with pytest.raises(dd.DataError, match="same clusters"):
        dd.delta_method(np.add, result, least_squares(table, dd.ATE("b"), cluster="firm"))
    with pytest.raises(dd.DataError, match="cannot go with two columns"):
        least_squares(table, dd.ATE("b"), cluster=["firm", "year"], strata="half")


def test_a_surveys_domain_and_subgroup_count_their_own_units_and_strata():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(60), 10)
    table = pd.DataFrame({"stratum": unit // 2, "unit": unit, "d": np.arange(600) % 2})
    table = table.assign(y=rng.normal(size=600), north=unit < 8)
    design = {"strata": "stratum", "cluster": "unit"}
    domain = least_squares(table, dd.ATE("d"), sample_weight=1.0 * table.north, **design)
    assert domain.degrees_of_freedom == 8 - 4
    north = least_squares(table, dd.ATE("d"), **design).by("north").loc[True]
    assert (north.conf_high - north.estimate) / north.std_error == pytest.approx(
        stats.t.ppf(0.975, 8 - 4)
    )


def one_treated_state(sizes, seed=0):
    rng, state = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    table = pd.DataFrame({"state": state, "d": 1 * (state == 0), "before": 0.0})
    table["x"], table["post"] = rng.normal(size=len(state)), np.arange(len(state)) % 2
    return table.assign(y=rng.normal(size=len(state)), dp=table.d * table.post, z=table.d)


@pytest.mark.parametrize(
    "estimand",
    [dd.ATE("d"), dd.ATT("d"), dd.DiD("d", "before"), dd.PartiallyLinear("d"), dd.LATE("d", "z")],
    ids=lambda estimand: type(estimand).__name__,
)
def test_one_treated_cluster_is_a_new_draw_from_the_controls(estimand):
    table = one_treated_state([10] * 21)
    controls = table[table.state > 0].groupby("state").y.mean()
    result = least_squares(table, estimand, cluster="state")
    assert result.std_error == pytest.approx(controls.std() * np.sqrt(1 + 1 / 20))
    assert result.degrees_of_freedom == pytest.approx(19)
    assert result.variance_components["single cluster"] == pytest.approx(controls.var())
    assert "variance-borrowed" in [caution.code for caution in result.warnings]


@pytest.mark.parametrize(
    ("estimand", "options"),
    [
        (dd.CrossSectionDiD("d", "post"), {}),
        (dd.PartiallyLinear("dp"), {"fixed_effects": ["state", "post"]}),
    ],
)
def test_one_treated_cluster_borrows_the_controls_changes_and_not_their_levels(estimand, options):
    table = one_treated_state([10] * 21)
    table["y"] += 100 * np.sin(table.state)
    changes = table[table.state > 0].pivot_table("y", "state", "post").diff(axis=1)[1]
    result = least_squares(table, estimand, cluster="state", **options)
    assert result.std_error == pytest.approx(changes.std() * np.sqrt(1 + 1 / 20))


def test_one_arm_of_several_and_an_arms_mean_borrow_too():
    table = one_treated_state([10] * 21).assign(arm=lambda t: np.minimum(t.state, 2))
    result = least_squares(table, dd.MultiArm("arm", control=2), cluster="state")
    spread = table[table.state > 1].groupby("state").y.mean().std()
    assert result.means[0].std_error == pytest.approx(spread, rel=0.06)
    between_the_two = result.contrast({0: 1, 1: -1}).std_error
    assert between_the_two == pytest.approx(np.sqrt(2) * spread, rel=0.06)


def test_a_small_cluster_borrows_more_noise_than_large_ones_show():
    """With independent rows, the mean of four has the standard deviation one half."""
    table = one_treated_state([4, *np.tile([10, 40, 160], 60)])
    assert least_squares(table, dd.ATE("d"), cluster="state").std_error == pytest.approx(0.5, 0.2)


def test_the_default_answers_for_one_treated_cluster_and_says_how():
    table = one_treated_state([10] * 21)
    result = dd.estimate(table, dd.ATT("d"), outcome="y", covariates=["x"], cluster="state")
    expected = least_squares(table, dd.ATT("d"), covariates=["x"], cluster="state")
    assert result.conf_int() == pytest.approx(expected.conf_int(), rel=0.02)
    assert "linear-models-used" in [caution.code for caution in result.warnings]


def test_nothing_is_borrowed_where_fixed_effects_leave_the_controls_nothing_to_show():
    table = one_treated_state([10] * 21)
    result = least_squares(table, dd.PartiallyLinear("dp"), fixed_effects="state", cluster="state")
    assert np.isnan(result.std_error)


def test_a_row_that_is_alone_in_its_period_borrows_the_others_variance():
    y = np.random.default_rng(0).normal(size=42)
    table = pd.DataFrame({"year": np.arange(42) % 2, "first": np.arange(42) < 2, "y": y})
    pooled = table[2:].groupby("year").y.var().mean()
    question = dd.StaggeredDiD(None, "year", "first")
    cell = least_squares(table.assign(year=table.year + 1, first=2 * table["first"]), question)[0]
    assert cell.std_error == pytest.approx(np.sqrt(2 * pooled * (1 + 1 / 20)), rel=0.01)
    assert cell.degrees_of_freedom == pytest.approx(38)


def test_on_dask_few_clusters_keep_their_correction():
    import dask.dataframe

    table = villages().assign(d=lambda t: 1 * (t.g < 3))
    spread = least_squares(dask.dataframe.from_pandas(table, 2), dd.ATE("d"), cluster="g")
    design = np.column_stack([table.d, np.ones(len(table))])
    assert (spread.std_error, spread.degrees_of_freedom) == pytest.approx(
        cr2(design, table.y, table.g)
    )


def test_one_treated_cluster_borrows_in_whichever_way_it_is_named():
    table = one_treated_state([12] * 21).assign(quarter=lambda t: t.index % 6)
    table["dq"] = table.d * (table.quarter > 2)
    options = {"fixed_effects": ["state", "quarter"]}
    one_way = least_squares(table, dd.PartiallyLinear("dq"), cluster="state", **options)
    first, second = (
        least_squares(table, dd.PartiallyLinear("dq"), cluster=order, **options)
        for order in (["state", "quarter"], ["quarter", "state"])
    )
    assert first.conf_int() == pytest.approx(second.conf_int())
    assert sorted(first.warnings) == sorted(second.warnings)
    assert first.std_error >= one_way.std_error
    treated = least_squares(table, dd.ATT("dq"), cluster="state", **options)
    assert treated.std_error == pytest.approx(one_way.std_error, rel=0.01)
    assert not any("'control' amounts to only" in caution for caution in treated.warnings)
