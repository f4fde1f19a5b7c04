import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import directdml as dd
from directdml.risk.divergences.generators import resolve

GENERATORS = [
    *(resolve(name, True) for name in ("squared", "kl", "tailored")),
    dd.Power(0.5),
    dd.Power(2),
    dd.Hyperbolic(2),
    dd.Bounded(0.5, 30),
    dd.Divergence(lambda a: a**4 + a**2),
    dd.Divergence(lambda a: a * math.log(a)),
]


@pytest.mark.parametrize("generator", GENERATORS, ids=repr)
@given(size=st.floats(1.05, 20), sign=st.sampled_from([-1.0, 1.0]))
def test_fenchel_identity_and_derivatives(generator, size, sign):
    alpha, h = np.array([sign * size]), 1e-6
    v = generator.dual(alpha, sign, 1.0)
    value, back, curvature = generator.conjugate(v, sign, 1.0)
    assert generator.g(alpha, sign, 1.0) + value == pytest.approx(alpha * v, rel=1e-7, abs=1e-7)
    assert back == pytest.approx(alpha, rel=1e-7)
    rise = generator.g(alpha + h, sign, 1.0) - generator.g(alpha - h, sign, 1.0)
    assert rise / (2 * h) == pytest.approx(v, rel=1e-5, abs=1e-6)
    bend = generator.dual(alpha + 1e-4, sign, 1.0) - generator.dual(alpha - 1e-4, sign, 1.0)
    assert curvature * bend / 2e-4 == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize(
    "extras", [{}, {"derivative": np.log}, {"derivative": np.log, "inverse": np.exp}]
)
def test_own_generator_matches_the_built_in_one(table, extras):
    def weights(divergence):
        learner = dd.LinearRiesz(divergence, penalty=0)
        return dd.balancing_weights(table.drop(columns="y"), dd.ATE("d"), riesz=learner).alpha

    own = dd.Divergence(lambda a: a * np.log(a) - a, **extras)
    np.testing.assert_allclose(weights(own), weights("kl"), rtol=1e-7)


def test_a_generator_written_for_magnitudes_needs_a_sign():
    assert dd.Divergence(lambda a: np.abs(a) * np.log(np.abs(a))).needs_sign
    assert not dd.Divergence(np.cosh).needs_sign


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dd.Divergence(np.sin), "not strictly convex"),
        (lambda: dd.Divergence(lambda a: 2 * a), "not strictly convex"),
        (lambda: dd.Divergence(np.square, np.cos), "convex|derivative"),
        (lambda: dd.Divergence(np.square, lambda a: 2 * a, lambda v: v), "does not invert"),
        (lambda: dd.Power(0), "positive"),
        (lambda: dd.Hyperbolic(-1), "positive"),
        (lambda: dd.Bounded(3, 2), "lo < hi"),
        (lambda: resolve("entropy", True), "Unknown divergence"),
    ],
)
def test_invalid_generators_are_refused(build, message):
    with pytest.raises(dd.DataError, match=message):
        build()
