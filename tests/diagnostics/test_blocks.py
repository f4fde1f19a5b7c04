"""Blocks that were given as strata, and the words for a randomised trial."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.simulated import linear


def trial(chances, seed=0, cluster_size=1):
    rng, row = np.random.default_rng(seed), np.arange(600)
    cluster = row // cluster_size
    block = cluster % len(chances)
    p = np.array(chances)[block]
    d = 1 * (rng.random(600)[cluster] < p)
    columns = {"block": block, "cluster": cluster, "p": p, "d": d, "x": rng.normal(size=600)}
    return pd.DataFrame(columns).assign(y=block + d + rng.normal(size=600))


def is_noticed(table, **options):
    result = linear(table, **{"covariates": ["x"], "strata": "block"} | options)
    return any(warning.code == "unadjusted-strata" for warning in result.warnings)


def test_unequal_allocation_between_unadjusted_strata_is_noticed():
    assert is_noticed(trial([0.3, 0.5, 0.7]))
    assert is_noticed(trial([0.3, 0.5, 0.7]), covariates=[])


@pytest.mark.parametrize(
    "remedy",
    [{"fixed_effects": "block"}, {"covariates": ["block"]}, {"riesz": dd.KnownPropensity("p")}],
)
def test_blocks_that_are_allowed_for_draw_no_notice(remedy):
    assert not is_noticed(trial([0.3, 0.5, 0.7]), **remedy)


def test_chance_differences_between_clusters_draw_no_notice():
    tables = [trial([0.5] * 5, seed, cluster_size=15) for seed in range(3)]
    assert not any(is_noticed(table, cluster="cluster") for table in tables)


def test_a_trial_assumes_its_randomisation_and_nothing_about_confounders():
    summary = linear(trial([0.5]), covariates=["x"], riesz=dd.KnownPropensity(0.5)).summary()
    assert "Randomisation" in summary and "confounding" not in summary
