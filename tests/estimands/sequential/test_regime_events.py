"""The risk, under a regime, of an event that ends follow-up."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from benchmarks.coverage.events import RISKS, deaths, risk_under
from tests.simulated import linear

EXACT = {"riesz": dd.LinearRiesz(penalty=0), "folds": 1, "covariates": []}


@pytest.fixture(scope="module")
def cohort():
    """A fifth die in each period. `stays` is drawn for all, and leaves blanks only if asked."""
    rng, n = np.random.default_rng(0), 1500
    dead1, late, stays = rng.random((3, n)) < np.array([[0.2], [0.2], [0.7]])
    a1, a2 = rng.integers(0, 2, (2, n))
    table = pd.DataFrame({"a1": a1, "dead1": 1 * dead1, "y": 1 * (dead1 | late), "stays": stays})
    return table.assign(a2=np.where(dead1, np.nan, a2))


def life_table(table):
    """The risks by each period under treatment, among the rows whose status is not blank."""
    first = table.query("a1 == 1").dead1.mean()
    second = table.query("a1 == 1 and dead1 == 0 and a2 == 1").y.mean()
    return [first, first + (1 - first) * second]


def risks(table, observed=None, **options):
    regime = dd.Regime(["a1", "a2"], 1, observed=observed, events=["dead1", "y"])
    return linear(table, regime, **EXACT, **options).risks.table().estimate.tolist()


def test_with_no_covariates_it_is_the_life_table(cohort):
    expected = pytest.approx(life_table(cohort))
    blank_once_dead = cohort.assign(y=cohort.y.where(cohort.dead1 == 0))
    in_words = cohort.replace({column: {0: "well", 1: "relapsed"} for column in ("dead1", "y")})
    assert risks(cohort) == expected
    assert risks(blank_once_dead, missing="drop") == expected
    assert risks(cohort.assign(alive=1 - cohort.dead1), ["alive", None]) == expected
    assert risks(in_words, event="relapsed") == expected


def test_each_subgroup_has_its_own_risk(cohort):
    regime = dd.Regime(["a1", "a2"], 1, events=["dead1", "y"])
    table = cohort.assign(y=cohort.y | ~cohort.stays)
    by_group = linear(table, regime, covariates=["stays"], riesz="linear").by("stays")
    expected = [life_table(rows)[1] for _, rows in table.groupby("stays")]
    assert by_group.estimate.tolist() == pytest.approx(expected, abs=0.02)


def test_those_lost_after_a_period_count_as_its_survivors(cohort):
    lost = ~cohort.stays & (cohort.dead1 == 0)
    table = cohort.assign(a2=cohort.a2.mask(lost), y=cohort.y.mask(lost), stays=~lost)
    assert risks(table) == pytest.approx(life_table(table))
    assert risks(table, ["stays", None]) == pytest.approx(life_table(table))


def test_those_lost_within_a_period_do_not(cohort):
    table = cohort.assign(**{c: cohort[c].where(cohort.stays) for c in ("dead1", "a2", "y")})
    assert risks(table, ["stays", None]) == pytest.approx(life_table(table))
    with pytest.warns(dd.DataWarning, match="taken as lost before the period ended"):
        filled = risks(table.fillna({"dead1": 0, "y": 0}), ["stays", None])
    assert filled == pytest.approx(life_table(table))


@pytest.mark.parametrize("observed", [None, ["alive", None]])
def test_a_table_of_deaths_without_events_names_the_option(cohort, observed):
    regime = dd.Regime(["a1", "a2"], 1, observed=observed)
    with pytest.warns(dd.DataWarning, match="'y' is recorded in .* give events="):
        result = linear(cohort.assign(alive=1 - cohort.dead1), regime, **EXACT)
    with pytest.raises(dd.DataError, match="not given events="):
        result.risks.table()


@pytest.mark.parametrize("filler", ["zero", "carried forward", "blank outcome"])
def test_deaths_are_noticed_however_their_rows_are_filled_in(cohort, filler):
    table = {
        "zero": cohort.fillna({"a2": 0}),
        "carried forward": cohort.fillna({"a2": cohort.a1}),
        "blank outcome": cohort.assign(y=cohort.y.mask(cohort.dead1 == 1)),
    }[filler]
    with pytest.warns(dd.DataWarning, match="give events="):
        linear(table, dd.Regime(["a1", "a2"], 1), **EXACT)
    assert risks(table) == pytest.approx(life_table(cohort))


def test_a_kind_of_the_outcome_is_not_taken_for_an_early_event(cohort):
    table = cohort.query("dead1 == 0").assign(of_cancer=cohort.y * cohort.stays)
    assert linear(table, dd.Regime(["a1", "a2"], 1), **EXACT).warnings == []


def test_impossible_events_are_refused(cohort):
    with pytest.raises(dd.DataError, match="'y' says that the event has not happened in rows"):
        risks(cohort.assign(y=cohort.y - cohort.dead1))
    with pytest.raises(dd.DataError, match="record no event"):
        risks(cohort.assign(y=0, dead1=0))
    with pytest.raises(dd.DataError, match="must be the same column"):
        risks(cohort, outcome="stays")
    with pytest.raises(dd.DataError, match="'dead1' is blank in row"):
        risks(cohort.assign(dead1=cohort.dead1.where(cohort.stays | (cohort.dead1 == 1))))
    with pytest.raises(dd.DataError, match="policy for 'a1' reads 'dead1'"):
        linear(cohort, dd.Regime(["a1", "a2"], lambda t, _: t.dead1, events=["dead1", "y"]))


def test_no_early_deaths_among_followers_leave_some_doubt(cohort):
    table = cohort.query("a1 == 0 or dead1 == 0")
    result = linear(table, dd.Regime(["a1", "a2"], 1, events=["dead1", "y"]), **EXACT)
    assert result.risks[1].estimate == pytest.approx(0, abs=1e-9)
    assert 1 < result.risks[1].conf_int()[1] * table.a1.sum() < 4
    assert any(text.startswith("For period 1:") for text in result.warnings)


def test_time_varying_confounding_and_the_contrast_of_two_regimes():
    data, _ = deaths(np.random.default_rng(0), 3000, False)
    always, never = (
        dd.estimate(data, risk_under(level), outcome="y", folds=3, repeats=1) for level in (1, 0)
    )
    table = always.risks.table()
    assert (abs(table.estimate - RISKS.truth(False)) < 2.5 * table.std_error).all()
    assert always.risks[3].estimate == always.estimate
    untreated = deaths(np.random.default_rng(1), 200_000, False, forced=0)[1]
    gain = dd.delta_method(np.subtract, always.risks[2], never.risks[2])
    assert abs(gain.estimate - (RISKS.truth(False)[1] - untreated[1])) < 2.5 * gain.std_error
    loaded = dd.Result.from_json(always.to_json())
    pd.testing.assert_frame_equal(loaded.risks.table(), table)
