"""Pooling fits to multiply imputed tables."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from benchmarks.designs.questions import QUESTIONS
from tests.simulated import confounded, linear


def imputations(table, column, m=4):
    """Tables in which a fifth of one column is drawn afresh."""
    rng, missing = np.random.default_rng(0), np.arange(len(table)) % 5 == 0
    draws = (rng.choice(table[column], len(table)) for _ in range(m))
    return [table.assign(**{column: np.where(missing, draw, table[column])}) for draw in draws]


@pytest.fixture(scope="module")
def fits():
    data = confounded(400).data.assign(g=np.arange(400) // 10)
    return [linear(table, cluster="g") for table in imputations(data, "a")]


def test_rubins_rules_with_barnard_and_rubins_degrees_of_freedom(fits):
    estimates = np.array([fit.estimate for fit in fits])
    between = 1.25 * estimates.var(ddof=1)
    total = np.mean([fit.std_error**2 for fit in fits]) + between
    share, complete = between / total, min(fit.degrees_of_freedom for fit in fits)
    old, observed = 3 / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    pooled = dd.pool(fits)
    assert pooled.estimate == pytest.approx(estimates.mean())
    assert pooled.std_error == pytest.approx(np.sqrt(total))
    assert pooled.fraction_missing == pytest.approx(share)
    assert pooled.degrees_of_freedom == pytest.approx(old * observed / (old + observed))
    assert pooled.compare().estimate["one-step"] == pytest.approx(pooled.estimate)
    assert pooled.balance().smd_before["a"] == pytest.approx(
        np.mean([fit.balance().smd_before["a"] for fit in fits])
    )


def test_stored_fits_pool_alike_and_the_pooled_one_is_stored(fits, tmp_path):
    pooled = dd.pool(dd.Result.from_json(fit.to_json()) for fit in fits)
    loaded = dd.Result.from_json(pooled.to_json())
    assert loaded.conf_int() == pytest.approx(dd.pool(fits).conf_int())
    assert (
        "imput" in str(loaded).lower() and "Rubin" in loaded.report(tmp_path / "r.html").read_text()
    )


@pytest.mark.parametrize(
    "name", ["ATO", "LATE", "dose-response", "staggered", "quantiles", "mediation", "survival"]
)
def test_any_estimand_pools_with_its_members(name):
    question = QUESTIONS[name]
    table = question.simulate(np.random.default_rng(0), 500, False)[0]
    results = [
        linear(each, question.estimand, **question.options) for each in imputations(table, "x0", 3)
    ]
    pooled = dd.pool(results)
    assert type(pooled) is type(results[0]) and pooled.estimand in str(pooled)
    estimates = np.array([result.to_frame().estimate for result in results])
    assert pooled.to_frame().estimate.to_numpy() == pytest.approx(estimates.mean(axis=0))
    if name == "LATE":
        first_stage = np.mean([result.first_stage.estimate for result in results])
        assert pooled.first_stage.estimate == pytest.approx(first_stage)
    if name == "mediation":
        within = np.mean([result.covariance() for result in results], axis=0)
        assert pooled.covariance().to_numpy() == pytest.approx(within + 4 / 3 * np.cov(estimates.T))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"estimand": dd.ATT("d")}, "estimand"),
        ({"estimand": dd.ATE("d", treated=0)}, "treated"),
        ({"outcome": "b"}, "outcome"),
        ({"covariates": ["a"]}, "covariates"),
    ],
)
def test_fits_of_different_questions_are_refused(table, options, message):
    with pytest.raises(dd.DataError, match=f"different questions.*{message}"):
        dd.pool([linear(table), linear(table, **options)])


def test_one_fit_is_refused(fits):
    with pytest.raises(dd.DataError, match="at least two"):
        dd.pool(fits[:1])


def test_fits_to_different_people_are_not_pooled_in_silence():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"d": rng.integers(2, size=200), "y": rng.normal(size=200)})
    whole, nearly, half = (
        dd.estimate(table[:n], dd.ATE("d"), outcome="y") for n in (200, 195, 100)
    )
    with pytest.raises(dd.DataError, match="from 100 to 200 rows"):
        dd.pool([whole, half])
    with pytest.warns(dd.EstimationWarning, match="from 195 to 200 rows"):
        dd.pool([whole, nearly])
