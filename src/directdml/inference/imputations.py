"""Rubin's rules, which combine the estimates from several imputed tables.

With M tables, let Ū be the mean of their covariance matrices, and B the covariance of their
estimates. The pooled covariance is T = Ū + (1 + 1/M)·B (Rubin, 1987). B has only M − 1 degrees of
freedom, so a number's own degrees of freedom depend on the share of its variance that comes from
B. That share differs from one contrast to the next. Each table's numbers are therefore kept, and
a contrast is taken in each table and then pooled.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.special import fdtrc

from directdml.arrays.problem import Array
from directdml.inference.components import IMPUTATIONS
from directdml.inference.influence import STEP, Influence
from directdml.inference.intervals import DEGREES_FOR_WALD, EstimateVector

Numbers = Influence | EstimateVector
"""Estimates with their influence values, or without them if they were loaded or pooled."""


def summarised(numbers: Numbers) -> EstimateVector:
    return numbers.summarise() if isinstance(numbers, Influence) else numbers


def _applied(numbers: Numbers, function: Callable[[Array], Array]) -> Numbers:
    """The delta method, which needs only the covariance where there are no influence values."""
    if isinstance(numbers, Influence):
        return numbers.apply(function)
    at, steps = numbers.estimate, STEP * np.where(numbers.std_error > 0, numbers.std_error, 1.0)
    rises = np.array([function(at + step) - function(at - step) for step in np.diag(steps)])
    tangent = numbers.linear(rises.T / (2 * steps))
    return replace(tangent, estimate=np.array(function(at), float), limits=None)


def _barnard_rubin(share: Array, between_degrees: float, complete: Array) -> Array:
    """From the variance's `share` that imputation adds, and a full table's degrees of freedom."""
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        observed = np.where(np.isinf(complete), np.inf, observed)
        # Where every table's standard error is zero, only the number of imputations counts.
        observed = np.where((share == 1) & (complete > 0), np.inf, observed)
        degrees = 1 / (share**2 / between_degrees + 1 / observed)
    return np.asarray(np.nan_to_num(degrees, posinf=np.inf))


def missing_information(share: Array, n_tables: float) -> Array:
    """Rubin's (1987) fraction of missing information, γ = λ + (1 − λ)·2/(ν + 3).

    λ is the `share` of the variance that the imputations add, and ν = (M − 1)/λ². The second term
    is the information that is lost because M tables only estimate the variance between them.
    """
    return np.asarray(share + (1 - share) * 2 * share**2 / (n_tables - 1 + 3 * share**2))


def _with_covariance(numbers: EstimateVector, covariance: Array) -> EstimateVector:
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    std_error = np.sqrt(covariance.diagonal())
    return replace(numbers, std_error=std_error, correlation=covariance / np.outer(scale, scale))


def _between(tables: Sequence[Numbers]) -> Array:
    """(1 + 1/M)·B: the covariance that the imputations add."""
    estimates = np.array([table.estimate for table in tables])
    deviations, n_tables = estimates - estimates.mean(axis=0), len(tables)
    return np.asarray((1 + 1 / n_tables) * deviations.T @ deviations / (n_tables - 1))


def _widest(limits: Sequence[Array | None]) -> Array | None:
    known = np.array([ends for ends in limits if ends is not None])
    if len(known) < len(limits):
        return None
    return np.column_stack([known[:, :, 0].min(axis=0), known[:, :, 1].max(axis=0)])


def _within(tables: Sequence[EstimateVector]) -> EstimateVector:
    """The mean estimates, with the covariance Ū that they would have if nothing were missing."""
    components = [table.variance_components for table in tables]
    means = replace(
        tables[0],
        estimate=np.mean([table.estimate for table in tables], axis=0),
        sampling_error=np.sqrt(np.mean([table.sampling_error**2 for table in tables], axis=0)),
        # Barnard and Rubin take one value for the complete data. The least is the cautious one.
        degrees_of_freedom=np.min([table.degrees_of_freedom for table in tables], axis=0),
        counts=np.rint(np.mean([table.counts for table in tables], axis=0)).astype(int),
        components={
            name: np.sum([each[name] for each in components if name in each], axis=0) / len(tables)
            for name in dict.fromkeys(name for each in components for name in each)
        },
        limits=_widest([table.limits for table in tables]),
    )
    return _with_covariance(means, np.mean([table.covariance for table in tables], axis=0))


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledVector(EstimateVector):
    """Pooled numbers, with each of the `tables`' own, and their mean covariance in `within`."""

    tables: tuple[Numbers, ...]
    within: EstimateVector

    @staticmethod
    def of(
        total: EstimateVector, within: EstimateVector, tables: Sequence[Numbers]
    ) -> PooledVector:
        pooled = {field.name: getattr(total, field.name) for field in fields(EstimateVector)}
        return PooledVector(**pooled, tables=tuple(tables), within=within)

    @property
    def fraction_missing(self) -> Array:
        """The share λ of each variance that the imputations add."""
        return np.asarray(_between(self.tables).diagonal() / np.maximum(self.std_error**2, 1e-300))

    def __len__(self) -> int:
        return len(self.labels)

    def summarise(self) -> PooledVector:
        """The same without each table's influence values."""
        return replace(self, tables=tuple(map(summarised, self.tables)))

    def labelled(self, labels: Iterable[Hashable], *axis: str) -> PooledVector:
        names = tuple(labels)
        return self.in_each_table(lambda table: replace(table, labels=names, axis=axis))

    def apply(self, function: Callable[[Array], Array]) -> PooledVector:
        """A smooth function from these numbers to others, taken in each table."""
        return self.in_each_table(lambda table: _applied(table, function))

    def in_each_table(self, function: Callable[[Numbers], Numbers]) -> PooledVector:
        return rubins_rules([function(table) for table in self.tables])

    def take(self, which: Sequence[int] | Array) -> PooledVector:
        total = EstimateVector(
            **{field.name: getattr(self, field.name) for field in fields(EstimateVector)}
        )
        tables = [table.take(which) for table in self.tables]
        return PooledVector.of(total.take(which), self.within.take(which), tables)

    def linear(
        self, matrix: Array, labels: Sequence[Hashable] | None = None, *axis: str
    ) -> PooledVector:
        names = (None,) * len(matrix) if labels is None else tuple(labels)
        return self.in_each_table(
            lambda table: replace(table.linear(matrix), labels=names, axis=axis)
        )

    def joint_p_value(self) -> float:
        """The test D₁ of Li, Raghunathan and Rubin (1991), that every number is zero.

        A few tables cannot estimate the whole of B. The test takes B to be proportional to Ū, and
        so estimates one ratio from all the numbers together.
        """
        varies = self.std_error > 0
        if not varies.any():
            return np.nan
        known = self.take(np.flatnonzero(varies))
        within, n_tables = known.within, len(self.tables)
        too_few_units = within.degrees_of_freedom.min() < DEGREES_FOR_WALD * len(within.labels)
        if too_few_units or not (within.std_error > 0).all():
            return EstimateVector.joint_p_value(known)
        values, vectors = np.linalg.eigh(within.correlation)
        real = values > 1e-9 * values.max()
        whiten = vectors[:, real] / np.sqrt(values[real]) / within.std_error[:, None]
        rank = int(real.sum())
        increase = np.trace(whiten.T @ _between(known.tables) @ whiten) / rank
        statistic = np.sum((known.estimate @ whiten) ** 2) / (rank * (1 + increase))
        t, increase = rank * (n_tables - 1), max(increase, 1e-12)
        if t > 4:
            between_degrees = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            between_degrees = t * (1 + 1 / rank) * (1 + 1 / increase) ** 2 / 2
        # A complete table's own degrees of freedom enter as in Barnard and Rubin's rule, and with
        # Hotelling's correction, so that identical tables give nearly the test of one.
        complete = min(float(np.median(within.degrees_of_freedom)), 1e8)
        left = complete - rank + 1
        observed = (left + 1) / (left + 3) * left / (1 + increase)
        degrees = 1 / (1 / between_degrees + 1 / observed)
        return float(fdtrc(rank, degrees, statistic * left / complete))


def rubins_rules(tables: Sequence[Numbers]) -> PooledVector:
    """Pool the same numbers from each table, with Barnard and Rubin's degrees of freedom."""
    within, between = _within([summarised(table) for table in tables]), _between(tables)
    total = _with_covariance(within, within.covariance + between)
    share = between.diagonal() / np.maximum(total.std_error**2, 1e-300)
    total = replace(
        total,
        sampling_error=np.sqrt(within.sampling_error**2 + between.diagonal()),
        components={**within.components, IMPUTATIONS: between.diagonal()},
        degrees_of_freedom=_barnard_rubin(share, len(tables) - 1, within.degrees_of_freedom),
    )
    return PooledVector.of(total, within, tables)
