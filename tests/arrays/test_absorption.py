"""Absorbing fixed effects, beside least squares on their indicators."""

import numpy as np
import pandas as pd
import pytest

from directdml.arrays import absorption
from directdml.arrays.absorption import Absorption


def unbalanced(n_factors, n=300):
    rng = np.random.default_rng(0)
    levels = np.column_stack([rng.integers(size, size=n) for size in (7, 90, 4)[:n_factors]])
    indicators = np.hstack([pd.get_dummies(codes, dtype=float) for codes in levels.T])
    return levels, indicators, rng.uniform(0.2, 3, n), rng.normal(size=(n, 2))


@pytest.mark.parametrize("n_factors", [1, 2, 3])
def test_it_is_weighted_least_squares_on_the_indicators(n_factors):
    levels, indicators, weight, values = unbalanced(n_factors)
    root = np.sqrt(weight)[:, None]
    hat = indicators @ np.linalg.pinv(indicators * root) * root.T
    absorb = Absorption(levels, weight)
    assert absorb(values) == pytest.approx(values - hat @ values, abs=1e-9)
    assert absorb.leverage == pytest.approx(hat.diagonal(), abs=1e-9)
    assert absorb.rank == np.linalg.matrix_rank(indicators)


def test_conjugate_gradients_agree_with_the_inverse(monkeypatch):
    levels, _, weight, values = unbalanced(3)
    inverted = Absorption(levels, weight)(values)
    monkeypatch.setattr(absorption, "MOST_INVERTED_LEVELS", 0)
    monkeypatch.setattr(absorption, "DENSE_CELLS", 0)
    assert Absorption(levels, weight)(values) == pytest.approx(inverted, abs=1e-8)


def test_a_row_that_is_alone_once_another_is_set_aside_is_a_singleton_too():
    unit, year = [0, 0, 1, 1, 2, 2], [0, 1, 0, 1, 1, 2]
    absorb = Absorption(np.column_stack([unit, year]), np.ones(6))
    assert absorb.singletons.tolist() == [False] * 4 + [True] * 2


def test_a_level_with_no_weight_has_the_mean_intercept():
    absorb = Absorption(np.array([[0], [0], [1], [1], [2]]), np.array([1, 1, 1, 0, 0]))
    assert absorb.intercepts(np.array([1.0, 3, 8, 99, 99])).tolist() == [2, 2, 8, 8, 4]
