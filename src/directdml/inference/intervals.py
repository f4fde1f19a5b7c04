"""Estimates with their standard errors: intervals, p-values and simultaneous bands."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import fdtrc, ndtr, ndtri, stdtr, stdtrit

from directdml.arrays.problem import Array, Values
from directdml.errors import DataError
from directdml.inference import natural_limits
from directdml.inference.components import OTHER, SAMPLING
from directdml.inference.satterthwaite import WorkingVariance

BAND_DRAWS, BATCH = 50_000, 2500
ENOUGH_EXCEEDANCES = 1000
"""So many simulated draws beyond a statistic give its p-value to within 3% of itself."""
DEGREES_FOR_WALD = 5
"""The degrees of freedom, for each number tested, from which a covariance can be inverted."""


def check_level(level: object) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def quantile(probability: float, degrees_of_freedom: Values) -> Array:
    """Of Student's t, which with infinite degrees of freedom is the normal law."""
    finite = np.isfinite(degrees_of_freedom)
    return np.where(
        finite, stdtrit(np.where(finite, degrees_of_freedom, 1), probability), ndtri(probability)
    )


def two_sided_p(estimate: Values, std_error: Values, degrees_of_freedom: Values) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        t = -np.abs(np.divide(estimate, std_error))
    t = np.where((np.asarray(estimate) == 0) & (np.asarray(std_error) == 0), 0.0, t)
    finite = np.isfinite(degrees_of_freedom)
    return 2 * np.where(finite, stdtr(np.where(finite, degrees_of_freedom, 1), t), ndtr(t))


def confidence_interval(
    estimate: float, std_error: float, degrees_of_freedom: float, level: float
) -> tuple[float, float]:
    reach = float(quantile((1 + check_level(level)) / 2, degrees_of_freedom)) * std_error
    return float(estimate - reach), float(estimate + reach)


def _largest_normals(correlation: Array) -> Iterator[Array]:
    """Batches of draws of the largest |z| under the joint normal law, the same on every call."""
    values, vectors = np.linalg.eigh(correlation)
    real, rng = values > 1e-10 * values.max(), np.random.default_rng(0)
    root = (vectors[:, real] * np.sqrt(values[real])).T
    for _ in range(BAND_DRAWS // BATCH):
        yield np.abs(rng.normal(size=(BATCH, len(root))) @ root).max(axis=1)


def largest_t(correlation: Array, level: float) -> float:
    """The quantile of the largest |t| under the joint normal law."""
    if np.abs(correlation - np.diag(correlation.diagonal())).max() < 1e-9:
        return float(ndtri((1 + level ** (1 / len(correlation))) / 2))
    draws = np.concatenate(list(_largest_normals(correlation)))
    return float(max(np.quantile(draws, level), ndtri((1 + level) / 2)))


def _largest_t_p_value(t: Array, correlation: Array, degrees_of_freedom: Array) -> float:
    """The chance of a smallest p-value as small as this, if every number is zero."""
    smallest = float(two_sided_p(t, np.ones(len(t)), degrees_of_freedom).min())
    if smallest * len(t) < 1e-3:  # Too rare to simulate, and Bonferroni's bound is then close.
        return smallest * len(t)
    # A large p-value needs few draws, so the simulation stops early (Besag and Clifford, 1991).
    exceedances = n_draws = 0
    for draws in _largest_normals(correlation):
        exceedances += int(np.sum(draws >= -ndtri(smallest / 2)))
        n_draws += len(draws)
        if exceedances >= ENOUGH_EXCEEDANCES:
            break
    return float(np.clip(exceedances / n_draws, smallest, smallest * len(t)))


@dataclass(frozen=True, eq=False)
class EstimateVector:
    """All that intervals need, and so all of an `Influence` that is stored.

    Attributes
    ----------
    components
        By name, the parts of each number's variance. Read them from `variance_components`.
    limits
        The least and the greatest value that each quantity can have: (numbers, 2), or None.
    working
        What the degrees of freedom of a contrast need. Without it, the numbers are taken to rest
        on the same units.
    """

    labels: tuple[Hashable, ...]
    axis: tuple[str, ...]
    estimate: Array
    std_error: Array
    sampling_error: Array
    degrees_of_freedom: Array
    counts: Array
    correlation: Array
    components: Mapping[str, Array] = field(default_factory=dict)
    limits: Array | None = None
    working: WorkingVariance | None = None

    @property
    def variance_components(self) -> dict[str, Array]:
        """Variances by name, which sum to the square of `std_error`."""
        if self.components:
            return dict(self.components)
        added = self.std_error**2 - self.sampling_error**2
        components = {SAMPLING: self.sampling_error**2}
        return components | {OTHER: np.maximum(added, 0)} if np.any(added > 0) else components

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """The band gives each number the tail probability that the largest normal |t| has."""
        level, known = check_level(level), self.std_error > 0
        joint = largest_t(self.correlation[np.ix_(known, known)], level) if known.any() else 0.0
        pointwise = quantile((1 + level) / 2, self.degrees_of_freedom) * self.std_error
        simultaneous = quantile(float(ndtr(joint)), self.degrees_of_freedom) * self.std_error
        columns = {
            "estimate": self.estimate,
            "std_error": self.std_error,
            "p_value": two_sided_p(self.estimate, self.std_error, self.degrees_of_freedom),
            "conf_low": natural_limits.cut(self.estimate - pointwise, self.limits),
            "conf_high": natural_limits.cut(self.estimate + pointwise, self.limits),
            "simultaneous_low": natural_limits.cut(self.estimate - simultaneous, self.limits),
            "simultaneous_high": natural_limits.cut(self.estimate + simultaneous, self.limits),
            "n": self.counts,
        }
        if len(self.axis) > 1:
            return pd.DataFrame(columns, pd.MultiIndex.from_tuples(self.labels, names=self.axis))
        name = self.axis[0] if self.axis else None
        return pd.DataFrame(columns, pd.Index(list(self.labels), name=name, tupleize_cols=False))

    @property
    def covariance(self) -> Array:
        return np.asarray(self.correlation * np.outer(self.std_error, self.std_error))

    def take(self, which: Sequence[int] | Array) -> EstimateVector:
        which = np.asarray(which, np.intp)
        return replace(
            self,
            labels=tuple(self.labels[k] for k in which),
            estimate=self.estimate[which],
            std_error=self.std_error[which],
            sampling_error=self.sampling_error[which],
            degrees_of_freedom=self.degrees_of_freedom[which],
            counts=self.counts[which],
            correlation=self.correlation[np.ix_(which, which)],
            components={name: variances[which] for name, variances in self.components.items()},
            limits=None if self.limits is None else self.limits[which],
            working=None if self.working is None else self.working.take(which),
        )

    def linear(
        self, matrix: Array, labels: Sequence[Hashable] | None = None, *axis: str
    ) -> EstimateVector:
        """One weighted sum of these numbers for each row of the matrix."""
        used = matrix != 0
        unknown = used @ np.isnan(self.std_error)
        scaled = matrix * np.nan_to_num(self.std_error)
        covariance = scaled @ np.nan_to_num(self.correlation) @ scaled.T
        std_error = np.sqrt(np.maximum(covariance.diagonal(), 0))
        variance = np.where(unknown, np.nan, std_error**2)

        def part_of_the_variance(in_terms: Array) -> Array:
            """Only the whole covariance is kept, so a part keeps its share in the terms."""
            total = np.maximum(np.sum(scaled**2, axis=1), 1e-300)
            return np.asarray(variance * (matrix**2 @ np.nan_to_num(in_terms) / total))

        working = self.working or WorkingVariance.shared(self.std_error**2)
        working, degrees_of_freedom = working.combined(matrix, self.degrees_of_freedom)
        scale = np.maximum(std_error, 1e-150)
        return EstimateVector(
            labels=(None,) * len(matrix) if labels is None else tuple(labels),
            axis=axis,
            estimate=np.where(used, matrix * self.estimate, 0.0).sum(axis=1),
            std_error=np.sqrt(variance),
            sampling_error=np.sqrt(part_of_the_variance(self.sampling_error**2)),
            degrees_of_freedom=degrees_of_freedom,
            counts=(used * self.counts).max(axis=1),
            correlation=covariance / np.outer(scale, scale),
            components={name: part_of_the_variance(each) for name, each in self.components.items()},
            limits=natural_limits.of_sums(matrix, self.limits),
            working=working,
        )

    def joint_p_value(self) -> float:
        """A test that every number is zero.

        It is Wald's, with Hotelling's correction for few units. With too few units to estimate
        the whole covariance, it is the test of the largest |t|, which agrees with the bands.
        """
        known = self.take(np.flatnonzero(self.std_error > 0))
        if not known.labels:
            return np.nan
        t = known.estimate / known.std_error
        if known.degrees_of_freedom.min() < DEGREES_FOR_WALD * len(t):
            return _largest_t_p_value(t, known.correlation, known.degrees_of_freedom)
        values, vectors = np.linalg.eigh(known.correlation)
        real = values > 1e-9 * values.max()
        wald, rank = np.sum((t @ vectors[:, real]) ** 2 / values[real]), int(real.sum())
        degrees = min(float(np.median(known.degrees_of_freedom)), 1e8)
        left = degrees - rank + 1
        return float(fdtrc(rank, left, wald / rank * left / degrees))
