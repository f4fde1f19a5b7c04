import numpy as np
import pytest

from directdml.risk.divergences.generators import resolve
from directdml.risk.limits import Limits


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_the_limited_conjugate_is_the_supremum_within_the_limits(sign):
    generator = Limits.up_to(np.array([4.0])).imposed_on(resolve("tailored", True), 0)
    v, alphas = np.linspace(-3, 3, 13), sign * np.linspace(1 + 1e-9, 9, 80_001)
    values = v[:, None] * alphas - generator.g(alphas, sign, 1.0)
    found = generator.conjugate(v, sign, 1.0)
    assert found.value == pytest.approx(values.max(axis=1), abs=1e-3)
    assert found.alpha == pytest.approx(alphas[values.argmax(axis=1)], abs=1e-3)
