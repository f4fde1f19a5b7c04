"""An outcome with a long tail, such as spending, in an arm that is much smaller than the rest.

When such an arm happens to lack its share of the tail, its mean and its variance are both too low.
The interval then misses on that side far too often. The residuals of all the rows are pooled to
measure the tail, because the small arm's own cannot show what it lacks.
"""

from __future__ import annotations

import numpy as np

from directdml.arrays.problem import Array
from directdml.inference.sums import Sums

HARMLESS_SKEW = 0.02
"""The squared skewness of an estimate that costs an interval under half a point of coverage."""
MOST_SKEW = 0.2
"""Beyond this, the expansion behind the degrees of freedom no longer holds."""
HARMFUL_SKEW = 0.05
"""The squared skewness at which one tail of a 95% interval holds about 4.5%, in place of 2.5%."""
MOST_CREDITED_SKEW = 0.75
"""Beyond this the pool's own variance is noisy, and crediting more let false harm reach 3.5%."""
LONG_TAIL_SKEWNESS = 3.0
"""Residuals less skewed than this have no long tail. An exponential variable's skewness is 2."""
SMALL_ARM = 0.25
"""The pool is called on only for an estimate more skewed than the mean of this share of it."""


def _skewness(totals: Sums) -> tuple[Array, Array]:
    """That of the residuals, and that of the estimate which is their weighted sum."""
    cubes = np.sqrt(totals["residuals"]) * totals["residual cubes"]
    measured = np.nan_to_num(cubes / totals["residual squares"] ** 1.5)
    # Normal residuals show a skewness with the variance 6/n, so two of its sd are taken for chance.
    beyond_chance = np.maximum(measured**2 - 2**2 * 6 / np.maximum(totals["residuals"], 1), 0)
    of_residuals = np.sign(measured) * np.sqrt(beyond_chance)
    return of_residuals, np.nan_to_num(of_residuals * totals["cubes"] / totals["squares"] ** 1.5)


def degrees_with_skew(degrees: Array, totals: Sums, pooling: Array) -> Array:
    """An estimate with skewness s needs a quantile about 1 + s² times the normal one.

    Student's t with 1/s² degrees of freedom has such a quantile. It is needed only so far as the
    variance is not the pool's, for the two together made A/A tests cover 100%.
    """
    excess = (1 - pooling) * np.clip(_skewness(totals)[1] ** 2 - HARMLESS_SKEW, 0, MOST_SKEW)
    return np.where((excess > 0) & (degrees > 0), 1 / np.minimum(1 / degrees + excess, 1), degrees)


def strength_of_pooling(totals: Sums) -> Array:
    """From 0 to 1, how far a variance is raised towards the pool's. It fades in, with no jump.

    A score test, or a permutation test, also takes its variance from both arms together.
    """
    of_residuals, of_estimate = _skewness(totals)
    beyond_the_pool = of_estimate**2 - of_residuals**2 / (SMALL_ARM * totals["residuals"])
    strength = np.clip(2 * beyond_the_pool / HARMFUL_SKEW - 1, 0, 1)
    return np.nan_to_num((np.abs(of_residuals) > LONG_TAIL_SKEWNESS) * strength)


def shortfall(totals: Sums, observed: Array) -> Array:
    """What must be added to the `observed` variance, as a share of the pool's.

    The interval misses on the estimate's short side, where by Cornish and Fisher's expansion its
    quantile is z − (z² − 1)·s/6 standard deviations out. So less than the pool's variance serves.
    """
    skewness, z = np.minimum(np.abs(_skewness(totals)[1]), MOST_CREDITED_SKEW), 1.96
    needed = (1 - (z**2 - 1) * skewness / 6 / z) ** 2
    pooled = totals["squares"] * totals["residual squares"] / totals["residuals"]
    return np.nan_to_num(np.maximum(needed - observed / pooled, 0))
