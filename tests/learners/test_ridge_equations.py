import numpy as np
import pytest

from directdml.learners.outcome.equations import ArmBlock, Equations
from directdml.models.ridge import Components, ridge_coefficients


def test_eliminating_the_arms_solves_the_whole_system():
    rng = np.random.default_rng(0)
    x, y, arm = rng.normal(size=(90, 6)), rng.normal(size=(90, 2)), np.arange(90) % 3
    places, shared = np.array([1, 2, 4]), np.hstack([x, y])
    deviations = [x[:, places] * (arm == a)[:, None] for a in range(3)]
    blocks = tuple(ArmBlock(each.T @ shared, places) for each in deviations)
    penalties = rng.uniform(0.1, 30, 15)
    penalties[[2, 7, 12, 13, 14]] = np.inf
    solution = Equations(shared.T @ shared, 6, blocks).solve(penalties, with_variances=True)

    live = np.isfinite(penalties)
    design = np.hstack([x, *deviations])[:, live]
    inverse = np.linalg.inv(design.T @ design + np.diag(penalties[live]))
    coef = inverse @ design.T @ y
    assert solution.coef[:, live] == pytest.approx(coef.T)
    assert not solution.coef[:, ~live].any()
    assert solution.variances[live] == pytest.approx(inverse.diagonal())
    squares = ((y - design @ coef) ** 2).sum(axis=0) + penalties[live] @ coef**2
    assert solution.penalised_squares == pytest.approx(squares)


@pytest.mark.parametrize("n_columns", [5, 60])
def test_the_dual_ridge_is_the_primal_one(n_columns):
    rng = np.random.default_rng(0)
    x, y, weight = rng.normal(size=(20, n_columns)), rng.normal(size=20), np.arange(20.0)
    penalties = rng.uniform(1, 9, n_columns)
    primal = np.linalg.solve(x.T * weight @ x + np.diag(penalties), x.T * weight @ y)
    assert ridge_coefficients(x, y, weight, penalties) == pytest.approx(primal)


def test_all_the_components_keep_the_rows_products():
    x = np.random.default_rng(0).normal(size=(20, 60))
    components = Components.principal(x, np.ones(20), 20)
    u, scores = components.scaler(x), components(x)
    assert components.width == 19
    assert scores @ scores.T == pytest.approx(u @ u.T)
