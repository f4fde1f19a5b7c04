"""Treatment regimes."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from benchmarks.designs.questions import OverTime
from tests.simulated import linear


def test_one_period_is_a_potential_outcome_mean(table):
    regime, mean = (
        linear(table, e, folds=table.index % 3, riesz=dd.LinearRiesz("kl", penalty=0.01))
        for e in (dd.Regime("d", 1), dd.PotentialOutcomeMean("d", 1))
    )
    assert (regime.estimate, regime.std_error) == pytest.approx((mean.estimate, mean.std_error))


def two_periods(rng, n, first=None, second=None, dosed=False):
    """The table as observed, or as it would be if policies changed the two treatments."""
    table = pd.DataFrame({"l1": rng.normal(size=n)})
    for t, policy in ((1, first), (2, second)):
        level = table[f"l{t}"] / 2 + rng.normal(size=n)
        table[f"a{t}"] = level if dosed else np.digitize(level, [-0.5, 0.5])
        if policy is not None:
            table[f"a{t}"] = policy(table, f"a{t}")
        table[f"l{t + 1}"] = table[f"l{t}"] / 2 + table[f"a{t}"] / 2 + rng.normal(size=n)
    return table.assign(y=table.l3 + table.a1).drop(columns="l3")


@pytest.mark.parametrize(
    ("policy", "dosed"),
    [
        (lambda data, column: np.where(data["l" + column[1]] > 0, 2, 1), False),
        (lambda data, column: np.minimum(data[column] + 1, 2), False),
        (lambda data, column: data[column] + 0.3, True),
    ],
)
def test_dynamic_and_modified_policies_and_their_contrast(policy, dosed):
    data = two_periods(np.random.default_rng(0), 3000, dosed=dosed)
    truth, natural = (
        two_periods(np.random.default_rng(1), 400_000, p, p, dosed).y.mean() for p in (policy, None)
    )
    changed, unchanged = (
        dd.estimate(
            data, dd.Regime(["a1", "a2"], p, time_varying=[["l1"], ["l2"]]), outcome="y", repeats=1
        )
        for p in (policy, lambda data, column: data[column])
    )
    gain = dd.delta_method(np.subtract, changed, unchanged)
    assert abs(changed.estimate - truth) < 3 * changed.std_error < 0.25
    assert abs(gain.estimate - truth + natural) < 3 * gain.std_error < 3 * changed.std_error + 0.05
    assert list(changed.effective_sample_size.index) == ["a1", "a2"]
    assert list(changed.balance().index.unique("stage")) == ["a1", "a2"]


def test_the_period_with_too_few_followers_is_named():
    design = OverTime(3)
    data, estimand = design(np.random.default_rng(0), 400, False)[0], design.question().estimand
    follower = (data.a1 == 1) & (data.a2 == 1) & (data.a3 == 1)
    for kept, complaint in (
        (15, pytest.warns(dd.OverlapWarning, match="At a3.*effective rows")),
        (0, pytest.raises(dd.DataError, match="follow the policy at 'a3'")),
    ):
        with complaint:
            linear(data.assign(a3=data.a3.mask(follower & (follower.cumsum() > kept), 0)), estimand)
    with pytest.raises(dd.DataError, match="'x0' is continuous"):
        linear(data, dd.Regime("x0", 1.0), covariates=[])


def test_matching_carries_earlier_weights_to_held_out_rows():
    process = OverTime(2)
    data, _ = process(np.random.default_rng(0), 3000, False)
    result = linear(data, process.question().estimand, riesz="matching")
    assert result.balance().smd_after.abs().max() < 0.2


@pytest.mark.parametrize("later", ["y", "l2", "a2"])
def test_a_policy_cannot_read_the_future(later):
    data = two_periods(np.random.default_rng(0), 300)
    regime = dd.Regime(
        ["a1", "a2"], lambda rows, _: 1 * (rows[later] > 0), time_varying=["l1", "l2"]
    )
    with pytest.raises(dd.DataError, match=f"policy for 'a1' reads '{later}'"):
        linear(data, regime)


def helped_if_marked(n=1500):
    """The treatments help the marked rows and harm the others. The mark confounds nothing."""
    rng = np.random.default_rng(0)
    w, marker = rng.normal(size=n), np.sort(rng.integers(0, 2, n))
    a1 = 1 * (w + 3 * rng.normal(size=n) > 0)
    a2 = 1 * (w + a1 + 3 * rng.normal(size=n) > 0.5)
    y = w + (a1 + a2) * (2 * marker - 1) + rng.normal(size=n)
    return pd.DataFrame({"w": w, "marker": marker, "a1": a1, "a2": a2, "y": y})


@pytest.mark.parametrize("in_the_table", [True, False])
@pytest.mark.parametrize(("otherwise", "truth"), [("as received", 0.5), ("untreated", 1.0)])
def test_a_policy_may_read_what_is_no_covariate(in_the_table, otherwise, truth):
    data = helped_if_marked()

    def policy(rows, column):
        marker = rows.marker if in_the_table else data.marker[rows.index]
        return np.where(marker == 1, 1, rows[column] if otherwise == "as received" else 0)

    given = data if in_the_table else data.drop(columns="marker")
    regime = dd.Regime(["a1", "a2"], policy)
    result = linear(given, regime, covariates=["w"], riesz="linear")
    assert result.estimate == pytest.approx(truth, abs=0.2)
    assert "joined the history" in str(result)


@pytest.mark.parametrize("chance", [0.5, 0.999])
def test_a_policy_that_draws_at_random_is_probed_too(chance):
    data, rng = helped_if_marked(), np.random.default_rng(0)

    def sometimes(column):
        def policy(rows, _):
            return 1 * ((rows[column] > 0) & (rng.random(len(rows)) < chance))

        return dd.Regime(["a1", "a2"], policy)

    result = linear(data, sometimes("marker"), covariates=["w"], riesz="linear")
    assert result.estimate == pytest.approx(chance, abs=0.2)
    assert "'marker', which joined the history" in str(result)
    with pytest.raises(dd.DataError, match="policy for 'a1' reads 'y'"):
        linear(data, sometimes("y"), covariates=["w"])


def test_a_policy_that_returns_a_series_is_matched_by_its_index():
    data = helped_if_marked(400).sample(frac=1, random_state=0)
    data.loc[data.index[:40], ["a2", "y"]] = np.nan
    policies = [
        lambda rows, _: rows.marker.to_numpy(),
        lambda rows, _: rows.sort_values("w").marker,
        lambda rows, _: pd.Series(rows.marker.to_numpy()),
        lambda rows, _: data.marker,
    ]
    found = [
        linear(data, dd.Regime(["a1", "a2"], policy), riesz="linear").estimate
        for policy in policies
    ]
    assert found == pytest.approx([found[0]] * 4, abs=0.01)


def test_a_policy_that_fails_is_named():
    with pytest.raises(dd.DataError, match="policy for 'a1' failed with KeyError"):
        linear(helped_if_marked(100), dd.Regime(["a1", "a2"], lambda rows, _: rows["typo"]))


def test_a_policy_by_column_is_the_one_by_period():
    data = helped_if_marked(400)
    listed, named, mixed = (
        linear(data, dd.Regime(["a1", "a2"], policy)).estimate
        for policy in ([1, 0], {"a2": 0, "a1": 1}, {"a1": 1, "a2": lambda rows, _: 0 * rows.a1})
    )
    assert listed == named == mixed
    with pytest.raises(dd.DataError, match="policy needs an entry for each"):
        linear(data, dd.Regime(["a1", "a2"], {"a1": 1}))


@pytest.mark.parametrize("everyone", ["starts", "continues", "adheres"])
@pytest.mark.parametrize("riesz", ["auto", "linear"])
def test_a_period_in_which_everyone_follows_the_policy(everyone, riesz):
    rng, n = np.random.default_rng(0), 500
    w, a = rng.normal(size=n), rng.integers(0, 2, n)
    a1, a2 = {"starts": (1, a), "continues": (a, 1), "adheres": (a, a)}[everyone]
    data = pd.DataFrame({"w": w, "a1": a1, "a2": a2, "y": w + a1 + a2 + rng.normal(size=n)})
    result = linear(data, dd.Regime(["a1", "a2"], 1), riesz=riesz)
    assert result.estimate == pytest.approx(2, abs=0.2)
    assert not result.warnings


@pytest.mark.parametrize(
    "words",
    [("alive", "dead"), ("uncensored", "censored"), ("in study", "lost"), (True, False), (2, 1)],
)
def test_follow_up_in_words(words):
    data = helped_if_marked(400).assign(c1=1, c2=np.arange(400) % 5 > 0)
    regime = dd.Regime(["a1", "a2"], 1, observed=["c1", "c2"])
    worded = data.assign(c2=np.where(data.c2, *words))
    if words[0] in ("alive", "uncensored"):
        worded["c1"] = words[0]
    assert linear(worded, regime).estimate == linear(data, regime).estimate
