"""A list of outcomes, and ratios, against single fits, closed forms and tea-tasting."""

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt

import directdml as dd
from tests.simulated import confounded, linear

RATE = dd.Ratio("clicks", "visits")
COVARIATES = {"covariates": ["a", "b"]}


@pytest.fixture(scope="module")
def table():
    data, rng = confounded(400).data, np.random.default_rng(1)
    visits = rng.integers(1, 3, 400)  # Alone, ones and twos would be read as no and yes.
    return data.assign(
        y=data.y + 10,
        bought=np.where(rng.random(400) < 0.3 + 0.1 * data.d, "yes", "no"),
        late=(1e4 + 500 * rng.normal(size=400) + 300 * data.a).mask(rng.random(400) < 0.2),
        visits=visits,
        clicks=rng.binomial(visits, 0.3 + 0.1 * data.d),
        z=np.where(rng.random(400) < 0.85, data.d, 1 - data.d),
        g=np.arange(400) // 8,
    )


@pytest.mark.parametrize(
    ("estimand", "options"),
    [
        (dd.ATT("d"), {}),
        (dd.ATE("d"), {"missing": "drop", "cluster": "g"}),
        (dd.ATE("d"), {"fixed_effects": "g"}),
        (dd.LATE("d", "z"), {}),
        (dd.PartiallyLinear("d"), {}),
    ],
)
def test_each_outcome_gets_the_answer_that_it_gets_alone(table, estimand, options):
    outcomes = ["y", "bought", "late"]
    result = linear(table, estimand, outcome=outcomes, **COVARIATES, **options)
    assert list(result) == list(result.fits) == outcomes
    for name in outcomes:
        alone = linear(table, estimand, outcome=name, **COVARIATES, **options)
        assert (type(result.fits[name]), result.fits[name].n) == (type(alone), alone.n)
        assert result[name].conf_int() == pytest.approx(alone.conf_int(), rel=1e-6)


def test_the_default_shares_one_alpha_whatever_the_outcomes_units(table):
    data = table[["d", "a", "b", "y", "clicks"]]
    first, second = (
        dd.estimate(data.assign(y=data.y * unit), dd.ATE("d"), outcome=["y", "clicks"], repeats=1)
        for unit in (1, 1024)
    )
    assert first.covariates == first.fits["y"].covariates == ["a", "b"]
    pd.testing.assert_series_equal(first.fits["y"].alpha, first.fits["clicks"].alpha)
    np.testing.assert_allclose(second.table().std_error, first.table().std_error * [1024, 1])


def test_with_no_covariates_lifts_and_ratios_are_those_of_tea_tasting(table):
    result = dd.estimate(table, dd.ATE("d"), outcome=["y", RATE], covariates=[])
    metrics = {"y": tt.Mean("y"), "clicks/visits": tt.RatioOfMeans("clicks", "visits")}
    for name, peer in tt.Experiment(metrics, variant="d").analyze(table).items():
        for ours, prefix in ((result[name], ""), (result.lift[name], "rel_")):
            estimate, *ends = (
                getattr(peer, f"{prefix}effect_size{end}") for end in ("", "_ci_lower", "_ci_upper")
            )
            assert ours.estimate == pytest.approx(estimate)
            assert ours.conf_int() == pytest.approx(ends, abs=0.02 * ours.std_error)
    lifts = result.lift.table()
    assert (lifts.conf_low["y"], lifts.p_value["y"]) == pytest.approx(
        (result.lift["y"].conf_int()[0], result.lift["y"].p_value)
    )


def test_the_skews_of_two_equal_arms_cancel_in_a_lift():
    rng = np.random.default_rng(0)
    spend = (rng.random(4000) < 0.05) * rng.lognormal(size=4000)
    data = pd.DataFrame({"d": [0, 1] * 2000, "spend": spend, "visits": 1 + rng.poisson(2, 4000)})
    result = dd.estimate(data, dd.ATE("d"), outcome=["spend", dd.Ratio("spend", "visits")])
    metrics = {"spend": tt.Mean("spend"), "spend/visits": tt.RatioOfMeans("spend", "visits")}
    for name, peer in tt.Experiment(metrics, variant="d").analyze(data).items():
        ends = peer.rel_effect_size_ci_lower, peer.rel_effect_size_ci_upper
        assert result.lift[name].conf_int() == pytest.approx(ends, rel=0.01)
    assert "spend (lift)" in dd.results_table([result.lift]).to_frame().index


def test_a_row_that_lacks_either_part_of_a_ratio_lacks_both(table):
    data = table.assign(clicks=table.clicks.mask((table.visits == 2) & (table.g % 2 == 0)))
    result = dd.estimate(data, dd.ATE("d"), outcome=RATE, covariates=[])
    sums = data.dropna(subset="clicks").groupby("d")[["clicks", "visits"]].sum()
    rates = sums.clicks / sums.visits
    assert result.means()["control"].estimate == pytest.approx(rates[0], rel=1e-6)
    assert result.risk_ratio().estimate == pytest.approx(rates[1] / rates[0], rel=1e-6)
    assert "the rate clicks/visits" in result.summary()


def test_a_rate_with_fixed_effects_divides_the_two_columns_means(table):
    options = {"fixed_effects": "g", **COVARIATES}
    data = table.assign(visits=table.visits + table.g % 3)
    top, bottom = (linear(data, outcome=name, **options).means() for name in ("clicks", "visits"))
    for arm, rate in linear(data, outcome=RATE, **options).means().items():
        assert rate.estimate == pytest.approx(top[arm].estimate / bottom[arm].estimate)


def test_several_arms_each_have_a_rate(table):
    data = table.assign(arm=table.g % 3)
    result = dd.estimate(data, dd.MultiArm("arm"), outcome=RATE, covariates=[])
    rates = data.groupby("arm").clicks.sum() / data.groupby("arm").visits.sum()
    np.testing.assert_allclose(result.table().estimate, rates[1:] - rates[0], rtol=1e-6)


def test_a_lift_on_no_base_is_not_printed_and_draws_a_caution(table):
    data = table.assign(centred=table.y - table.y[table.d == 0].mean() + 0.01)
    result = dd.estimate(data, dd.ATE("d"), outcome=["y", "centred"], covariates=[])
    line_of_y, line_of_centred = result.summary().splitlines()[3:5]
    assert "%" in line_of_y and "%" not in line_of_centred
    with pytest.warns(dd.EstimationWarning, match="'centred' is not clearly above zero"):
        assert len(result.lift) == 2


def test_event_applies_to_the_outcomes_that_have_that_label(table):
    result = linear(table, outcome=["y", "bought"], event="no", covariates=[])
    no = (table.bought == "no").groupby(table.d).mean()
    assert result["bought"].estimate == pytest.approx(no[1] - no[0], rel=1e-4)


@pytest.mark.parametrize(
    ("estimand", "options", "cause"),
    [
        (dd.ATE("d"), {"outcome": []}, "from 1 to 50"),
        (dd.ATE("d"), {"outcome": [f"y{k}" for k in range(51)]}, "from 1 to 50"),
        (dd.ATE("d"), {"outcome": ["y", "y"]}, "'y' more than once"),
        (dd.ATE("d"), {"outcome": ["y", "absent"]}, "absent"),
        (dd.ATE("d"), {"outcome": ["y", "a"]}, "'a' is the outcome"),
        (dd.ATE("d"), {"outcome": ["y", "late"], "missing": "raise"}, "'late'"),
        (dd.ATE("d"), {"outcome": ["y", "bought"], "event": "maybe"}, "'maybe'"),
        (dd.ATE("d"), {"outcome": ["y", "late"], "weighting": "variance"}, "one column's noise"),
        (dd.QuantileEffect("d"), {"outcome": ["y", "late"]}, "QuantileEffect cannot take a list"),
        (dd.DiD("d", "late"), {"outcome": ["y", "clicks"]}, "earlier outcome"),
        (dd.AME("y"), {"outcome": RATE}, "AME cannot take the Ratio"),
        (dd.ATE("d"), {"outcome": dd.Ratio("y", "b"), "covariates": []}, "'b' is negative in"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(table, estimand, options, cause):
    with pytest.raises(dd.DataError, match=cause):
        linear(table, estimand, **COVARIATES | options)
