import numpy as np
import pandas as pd
import pytest

import directdml as dd

SATURATED = {"outcome": "y", "riesz": dd.LinearRiesz(penalty=0), "regressor": "linear", "folds": 1}


@pytest.fixture(scope="module")
def tables():
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"old": rng.random(1500) < 0.3, "d": rng.integers(2, size=1500)})
    trial["y"] = trial.old + trial.d * (1 + 4 * trial.old) + rng.normal(size=1500)
    return trial, pd.DataFrame({"old": rng.random(300) < 0.7})


def test_it_is_standardisation_with_the_variance_of_both_samples(tables):
    trial, target = tables
    result = dd.estimate(trial, dd.TransportedATE("d", target), **SATURATED)
    cells, shares = trial.groupby(["old", "d"]).y, target.old.value_counts(normalize=True)
    effects = cells.mean().unstack().diff(axis=1)[1]
    of_trial = shares**2 @ (cells.var() / cells.size()).groupby("old").sum()
    of_target = target.old.map(effects).var() / len(target)
    assert result.estimate == pytest.approx(shares @ effects)
    assert result.std_error == pytest.approx(np.sqrt(of_trial + of_target), rel=0.01)
    assert result.means()["control"].estimate == pytest.approx(shares @ cells.mean().unstack()[0])
    weighted = result.baseline_table().to_frame().loc["old"].filter(like="weighted mean")
    np.testing.assert_allclose(weighted, target.old.mean())


def test_a_trial_with_known_chances_and_missing_outcomes_is_carried_too(tables):
    trial, target = tables
    trial = trial.assign(y=trial.y.mask(trial.old & (np.arange(1500) % 3 == 0)))
    question = dd.TransportedATE("d", target)
    learnt = dd.estimate(trial, question, **SATURATED)
    known = dd.estimate(trial, question, **SATURATED | {"riesz": dd.KnownPropensity(0.5)})
    assert known.estimate == pytest.approx(learnt.estimate)
    assert [warning.code for warning in known.warnings] == ["missing-outcomes"]


def test_a_target_that_lacks_a_covariate_is_refused(tables):
    trial, target = tables
    with pytest.raises(dd.DataError, match="target sample has no column 'old'"):
        dd.estimate(trial, dd.TransportedATE("d", target.rename(columns={"old": "x"})), outcome="y")
