import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import directdml as dd
from directdml.default import recipe
from directdml.default.switches import Recipe, following
from directdml.learners.outcome.evidence import PooledRidge
from directdml.models import constants
from directdml.models.selection import select
from tests.simulated import confounded


@pytest.fixture
def wide_from_sixty_columns(monkeypatch):
    monkeypatch.setattr(constants, "WIDE_COLUMNS", 60)
    monkeypatch.setattr(constants, "WIDE_PRODUCTS", 0)
    monkeypatch.setattr(constants, "VERY_WIDE_PRODUCTS", 0)


def curved_in_the_last_column(n_rows, n_columns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n_rows, n_columns))
    confounder = x[:, -1] ** 2 - 1 + x[:, -2]
    d = rng.random(n_rows) < expit(confounder / 2)
    return pd.DataFrame(x).assign(d=d, y=d + 2 * confounder + rng.normal(size=n_rows))


@pytest.mark.usefixtures("wide_from_sixty_columns")
@pytest.mark.parametrize("shape", [(600, 80), (200, 300)])
@pytest.mark.parametrize("estimand", [dd.ATE("d"), dd.PartiallyLinear("d")])
def test_a_wide_table_is_split_once_and_its_curved_confounder_is_found(shape, estimand):
    result = dd.estimate(curved_in_the_last_column(*shape), estimand, outcome="y")
    assert abs(result.estimate - 1) < 3 * result.std_error < 0.7
    assert result.settings["repeats"] == 1


@pytest.mark.usefixtures("wide_from_sixty_columns")
def test_the_folds_of_a_wide_table_tune_no_ridge_on_its_columns(monkeypatch):
    widths, tune = [], PooledRidge.tuned_penalties

    def counted(ridge, *rounds):
        widths.append(ridge.width)
        return tune(ridge, *rounds)

    monkeypatch.setattr(PooledRidge, "tuned_penalties", counted)
    with following(Recipe(kernel=False, exponential=False, propensity_feature=False)):
        dd.estimate(curved_in_the_last_column(400, 80), dd.ATE("d"), outcome="y")
    assert len(widths) == 2  # The plain ridge and the sparse one, in the trial.


@pytest.mark.usefixtures("wide_from_sixty_columns")
def test_a_wide_table_is_balanced_on_the_columns_that_predict_nothing():
    result = dd.estimate(curved_in_the_last_column(700, 90), dd.ATE("d"), outcome="y")
    assert result.balance().smd_after.abs().max() < 0.1


@pytest.mark.usefixtures("wide_from_sixty_columns")
def test_screening_keeps_a_column_with_no_linear_trend():
    x = np.random.default_rng(0).normal(size=(300, 500))
    assert select(x, np.abs(x[:, 499]), np.ones(300)).columns == [499]


def test_repeats_follow_the_cost():
    assert recipe.repeats(1000, 1, n_columns=100) == 3
    assert recipe.repeats(1000, 1, n_columns=1000) == 1


def test_too_many_columns_are_refused(monkeypatch):
    monkeypatch.setattr(constants, "MOST_COLUMNS", 30)
    with pytest.raises(dd.DataError, match="make 40 columns, for 100 rows"):
        dd.estimate(curved_in_the_last_column(100, 40), dd.ATE("d"), outcome="y")


def test_a_switch_removes_its_candidate_until_the_block_ends():
    def candidates():
        result = dd.estimate(confounded(300).data, dd.ATE("d"), outcome="y", repeats=1)
        return set(result.learners.index)

    with following(Recipe(ridge=False)):
        assert ("outcome", "ridge") not in candidates()
    assert ("outcome", "ridge") in candidates()


def equal_confounders(count):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 600))
    index = x[:, :count].sum(axis=1) / np.sqrt(count)
    d = rng.random(300) < expit(index)
    return pd.DataFrame(x).assign(d=d, y=d + index + rng.normal(size=300))


@pytest.mark.filterwarnings("ignore::directdml.Caution")
@pytest.mark.parametrize(("count", "is_cautioned"), [(2, False), (20, True)])
def test_many_weak_confounders_among_too_many_columns_are_cautioned(count, is_cautioned):
    result = dd.estimate(equal_confounders(count), dd.ATE("d"), outcome="y")
    assert ("diffuse-confounding" in [text.code for text in result.warnings]) == is_cautioned
    assert (abs(result.estimate - 1) > 2 * result.std_error) == is_cautioned
