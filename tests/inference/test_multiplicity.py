import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from directdml.inference.multiplicity import adjusted_p_values

P_VALUES = np.array([0.04, 0.003, 0.5, 0.011, 0.02])


@pytest.mark.parametrize(
    ("method", "peer", "tolerance"),
    [("holm", "holm", 1e-12), ("fdr", "fdr_bh", 1e-12), ("step-down", "holm-sidak", 0.003)],
)
def test_independent_tests_are_adjusted_as_in_statsmodels(method, peer, tolerance):
    expected = multipletests(P_VALUES, method=peer)[1]
    np.testing.assert_allclose(
        adjusted_p_values(P_VALUES, np.eye(5), method), expected, atol=tolerance
    )


def test_copies_of_one_test_cost_nothing_under_step_down():
    adjusted = adjusted_p_values(np.full(5, 0.03), np.ones((5, 5)), "step-down")
    np.testing.assert_allclose(adjusted, 0.03, atol=0.003)


def test_a_number_with_no_p_value_is_not_a_test():
    adjusted = adjusted_p_values(np.array([1e-9, np.nan, 0.2]), np.eye(3), "step-down")
    np.testing.assert_allclose(adjusted, [2e-9, np.nan, 0.2])
