"""Overlap, where the covariates are many beside the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import directdml as dd


@pytest.mark.filterwarnings("ignore::directdml.Caution")
@pytest.mark.parametrize(("slope", "is_poor"), [(1.2, False), (5.0, True)])
def test_noise_in_the_weights_is_not_taken_for_poor_overlap(slope, is_poor):
    """Under the smaller slope, 3% of the rows have a chance of either arm below one in ten."""
    rng = np.random.default_rng(3)
    x = rng.normal(size=(300, 70))
    index = x @ np.arange(1, 71) ** -0.5 / 2.2
    d = 1 * (rng.random(300) < expit(slope * index))
    table = pd.DataFrame(x).add_prefix("x").assign(d=d, y=2 * index + rng.normal(size=300))
    result = dd.estimate(table, dd.ATE("d"), outcome="y", repeats=1, n_jobs=1)
    assert ("poor-overlap" in [caution.code for caution in result.warnings]) == is_poor
