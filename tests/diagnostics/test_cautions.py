import numpy as np
import pandas as pd
import pytest

import directdml as dd
from benchmarks.questions import QUESTIONS
from tests.simulated import linear, shifted


def test_small_levels_that_lack_an_arm_are_named_unless_chance_explains_them():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"shop": pd.Categorical(rng.integers(0, 150, 1200)), "y": rng.normal(size=1200)}
    )
    luck = rng.random(1200) < 0.3
    with pytest.warns(dd.OverlapWarning, match="No overlap on 'shop'"):
        linear(data.assign(d=luck & (data.shop.cat.codes < 100)), riesz="auto")
    assert not any(
        "No overlap" in text for text in linear(data.assign(d=luck), riesz="auto").warnings
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.assign(later=np.minimum(t.y, 0), y=t.y < 0),
        lambda t: t.assign(later=np.exp(t.y)),
        lambda t: t.assign(later=t.a + t.y),
    ],
)
def test_a_column_that_gives_the_outcome_away(table, change):
    with pytest.warns(dd.EstimationWarning, match="can be read off .*'later'"):
        linear(change(table))


def test_a_strong_baseline_is_no_giveaway(table):
    baseline = 30 * np.random.default_rng(1).normal(size=600)
    assert linear(table.assign(baseline=baseline, y=table.y + baseline)).warnings == []


def test_balance_is_of_the_values_that_were_seen(table):
    data = table.assign(a=table.a.where(table.index % 3 == 0))
    balance, arms = linear(data).balance(), data.groupby("d").a
    expected = arms.mean().diff().iloc[1] / np.sqrt(arms.var(ddof=0).mean())
    assert balance.smd_before["a"] == pytest.approx(expected)
    assert "a (missing)" in balance.index


def test_a_targets_weights_are_used_or_mentioned():
    truth = shifted(1000)
    source, target = truth.data.assign(w=1.0), truth.estimand.target
    weights, options = np.exp(-0.6 * target.a), {"sample_weight": "w", "covariates": ["a", "b"]}
    used = linear(source, dd.CovariateShift(target.assign(w=weights)), **options)
    assert abs(used.estimate) < 3 * used.std_error
    with pytest.warns(dd.DataWarning, match="equal weight.*'svy_weight'"):
        linear(source, dd.CovariateShift(target.assign(svy_weight=weights)), **options)


def test_the_summary_says_what_was_done(table, tmp_path):
    data = table.assign(w=1 + table.index % 2, y=table.y - 0.95 * table.d)
    result = linear(data, sample_weight="w")
    one, zero = (np.average(data.y, weights=data.w * (data.d == arm)) for arm in (1, 0))
    assert result.unadjusted.estimate == pytest.approx(one - zero)
    assert result.covariates == ["a", "b"]
    assert all(
        words in str(result)
        for words in ("Adjusted for    a, b", "Unadjusted", "sampling weights w")
    )
    page = result.report(tmp_path / "a.html").read_text()
    assert "holds zero even with no" in page and "To reach zero" not in page


def test_a_cut_of_the_outcome_is_named_but_a_large_effect_is_not(table):
    with pytest.warns(dd.EstimationWarning, match="read off 'high'"):
        linear(table.assign(high=table.y > table.y.quantile(0.7)))
    odd = np.arange(len(table)) % 2
    assert not linear(table.assign(odd=odd, y=table.y + 50 * odd)).warnings


@pytest.mark.parametrize(
    ("name", "column", "role"),
    [
        ("survival", "y", "outcome"),
        ("survival", "event", "event"),
        ("LATE", "d", "treatment"),
        ("mediation", "m", "mediator 1"),
    ],
)
def test_a_copy_of_anything_that_the_treatment_causes_is_refused(name, column, role):
    data, _ = QUESTIONS[name].simulate(np.random.default_rng(0), 300, False)
    with pytest.raises(dd.DataError, match=f"'again' is a copy of the {role} '{column}'"):
        linear(data.assign(again=12 * data[column]), QUESTIONS[name].estimand)
