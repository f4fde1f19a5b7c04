"""Estimates with their influence: the one value from which all inference follows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from directdml.arrays.problem import Array, Values
from directdml.errors import DataError
from directdml.inference import natural_limits
from directdml.inference.components import SAMPLE_SPLITS, SAMPLING, Source
from directdml.inference.intervals import EstimateVector
from directdml.inference.satterthwaite import AMPLE_DEGREES, WorkingVariance
from directdml.inference.units import Units, narrowed, sums_of_squares

STEP = 1e-4
"""The half-width of a numerical derivative, in standard errors."""


@dataclass(frozen=True, eq=False)
class Influence:
    """Several numbers from one study. Arrays run over (repeats, numbers, ...).

    Attributes
    ----------
    errors
        Each sampling unit's share of each estimate's error. `units` turns them into a covariance.
    added
        The same for each further source of error, such as a bias. Its columns are independent.
    degrees_of_freedom
        Each number's degrees of freedom. Zero marks a number that has no standard error.
    working
        What the degrees of freedom of a function of these numbers need.
    counts
        The rows behind each number.
    caveats
        For each number, the reasons to doubt its interval. Whatever is derived from it keeps them.
    averaged
        Whether repeats are combined by their mean, under which parts add up, or by their median.
    limits
        The least and the greatest value that each quantity can have: (numbers, 2), or None.
    """

    estimates: Array
    errors: Array
    added: Mapping[Source, Array]
    degrees_of_freedom: Array
    working: WorkingVariance
    counts: Array
    caveats: tuple[frozenset[str], ...]
    units: Units
    labels: tuple[Hashable, ...] = (None,)
    axis: tuple[str, ...] = ()
    averaged: bool = False
    limits: Array | None = None

    def __len__(self) -> int:
        return self.estimates.shape[1]

    @property
    def estimate(self) -> Array:
        return np.asarray((np.mean if self.averaged else np.median)(self.estimates, axis=0))

    @cached_property
    def _variances(self) -> dict[str, Array]:
        """Each component, in the one or two repeats whose total variance is the median."""
        # A repeat's variance gains its squared distance from the combined estimate (Chernozhukov
        # and others, 2018, §3.4).
        by_repeat = {
            SAMPLING: self.units.variances(self.errors),
            SAMPLE_SPLITS: (self.estimates - self.estimate) ** 2,
        }
        for source, errors in self.added.items():
            by_repeat[source.name] = by_repeat.get(source.name, 0.0) + sums_of_squares(errors)
        chosen = np.argsort(sum(by_repeat.values()), axis=0)
        if not self.averaged:
            chosen = chosen[(len(chosen) - 1) // 2 : len(chosen) // 2 + 1]
        has_error = self.degrees_of_freedom != 0
        return {
            name: np.where(has_error, np.take_along_axis(variances, chosen, 0).mean(axis=0), np.nan)
            for name, variances in by_repeat.items()
        }

    @property
    def variance_components(self) -> dict[str, Array]:
        """Variances by name, which sum to the square of `std_error`. Those of zero are left out."""
        negligible = 1e-20 * self.std_error**2
        return {
            name: variances
            for name, variances in self._variances.items()
            if name == SAMPLING or np.any(variances > negligible)
        }

    @property
    def sampling_error(self) -> Array:
        """The standard errors that the influence values and the repeats give."""
        return np.sqrt(self._variances[SAMPLING] + self._variances[SAMPLE_SPLITS])

    @property
    def std_error(self) -> Array:
        return np.sqrt(np.sum(list(self._variances.values()), axis=0))

    def plus(self, name: str, error: Array) -> Influence:
        """With one more error for each number, (numbers,) or (repeats, numbers), such as a bias."""
        source, column = Source(name), np.broadcast_to(error, self.estimates.shape)[..., None]
        if source in self.added:
            column = np.dstack([self.added[source], column])
        return replace(self, added={**self.added, source: column})

    def within(self, low: Values, high: Values) -> Influence:
        """The same numbers, whose confidence intervals stay between these limits."""
        return replace(self, limits=natural_limits.between(low, high, len(self)))

    def within_if_possible(self, low: float, high: float) -> Influence:
        """As `within`, but an estimate beyond the limits keeps the ones that it had.

        A ratio under a poor instrument can be impossible, and its interval must then show that.
        """
        is_possible = (low <= self.estimate) & (self.estimate <= high)
        before = natural_limits.between(-np.inf, np.inf, len(self))
        before = before if self.limits is None else self.limits
        return replace(self, limits=np.where(is_possible[:, None], [low, high], before))

    def summarise(self) -> EstimateVector:
        """All that intervals and bands need, without the units."""
        covariance = np.sum(list(map(self.units.covariance, self.errors)), axis=0)
        for errors in self.added.values():
            covariance = covariance + sum(repeat @ repeat.T for repeat in errors)
        scale = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
        working = self.working
        if len(self) == 1 or np.all(self.degrees_of_freedom >= AMPLE_DEGREES):
            working = working.in_one_column()
        return EstimateVector(
            labels=self.labels,
            axis=self.axis,
            estimate=self.estimate,
            std_error=self.std_error,
            sampling_error=self.sampling_error,
            degrees_of_freedom=self.degrees_of_freedom,
            counts=self.counts,
            correlation=covariance / np.outer(scale, scale),
            components=self.variance_components,
            limits=self.limits,
            working=working,
        )

    def labelled(self, labels: Iterable[Hashable], *axis: str) -> Influence:
        """`axis` names what the labels are, with one name for each part of a label."""
        return replace(self, labels=tuple(labels), axis=axis)

    def by_mean(self) -> Influence:
        return replace(self, averaged=True)

    def compressed(self) -> Influence:
        """The same covariance from as few columns as numbers. It then joins with nothing else."""
        errors, units = self.units.compressed(self.errors)
        added = {source: narrowed(each) for source, each in self.added.items()}
        return replace(self, errors=errors, added=added, units=units)

    def take(self, which: Sequence[int] | Array) -> Influence:
        which = np.asarray(which, np.intp)
        return replace(
            self,
            estimates=self.estimates[:, which],
            errors=self.errors[:, which],
            added={source: errors[:, which] for source, errors in self.added.items()},
            degrees_of_freedom=self.degrees_of_freedom[which],
            working=self.working.take(which),
            counts=self.counts[which],
            caveats=tuple(self.caveats[k] for k in which),
            labels=tuple(self.labels[k] for k in which),
            limits=None if self.limits is None else self.limits[which],
        )

    @staticmethod
    def join(parts: Sequence[Influence]) -> Influence:
        """Put the numbers side by side. A part with fewer repeats than the others reuses them."""
        first = parts[0]
        if not all(first.units.matches(part.units) for part in parts):
            raise DataError(
                "The estimates must come from the same rows in the same order, with the same "
                "clusters and strata."
            )
        repeats = np.arange(max(len(part.estimates) for part in parts))

        def stacked(arrays: Sequence[Array]) -> Array:
            return np.concatenate([array[repeats % len(array)] for array in arrays], axis=1)

        sources = dict.fromkeys(source for part in parts for source in part.added)
        return Influence(
            estimates=stacked([part.estimates for part in parts]),
            errors=stacked([part.errors for part in parts]),
            added={source: stacked(errors_from(source, parts)) for source in sources},
            degrees_of_freedom=np.concatenate([part.degrees_of_freedom for part in parts]),
            working=WorkingVariance.join([part.working for part in parts]),
            counts=np.concatenate([part.counts for part in parts]),
            caveats=tuple(caveats for part in parts for caveats in part.caveats),
            units=first.units,
            labels=tuple(label for part in parts for label in part.labels),
            averaged=all(part.averaged for part in parts),
            limits=natural_limits.joined([part.limits for part in parts], list(map(len, parts))),
        )

    def moved(self, estimates: Array, slopes: Array | csr_array) -> Influence:
        """The delta method: new estimates, whose slopes in these are (new, old).

        Dense slopes may have a first axis for the repeats.
        """
        if slopes.ndim == 2:
            by_repeat, typical = [slopes] * len(estimates), slopes
        else:
            by_repeat = list(np.broadcast_to(slopes, (len(estimates), *slopes.shape[1:])))
            typical = np.abs(slopes).mean(axis=0)

        def carried(errors: Array) -> Array:
            return np.array([each @ repeat for each, repeat in zip(by_repeat, errors, strict=True)])

        working, degrees_of_freedom = self.working.combined(typical, self.degrees_of_freedom)
        pattern = csr_array(typical != 0)
        inputs = np.split(pattern.indices, pattern.indptr[1:-1])
        doubted = np.array([bool(caveats) for caveats in self.caveats])
        return replace(
            self,
            estimates=estimates,
            errors=carried(self.errors),
            added={source: carried(errors) for source, errors in self.added.items()},
            degrees_of_freedom=degrees_of_freedom,
            working=working,
            counts=np.array([self.counts[used].max(initial=0) for used in inputs]),
            caveats=tuple(
                frozenset().union(*(self.caveats[k] for k in used[doubted[used]]))
                for used in inputs
            ),
            labels=(None,) * estimates.shape[1],
            limits=None,
        )

    def linear(self, matrix: Array) -> Influence:
        """One weighted sum of these numbers for each row of the matrix."""
        sums = self.moved(self.estimates @ matrix.T, matrix)
        return replace(sums, limits=natural_limits.of_sums(matrix, self.limits))

    def apply(self, function: Callable[[Array], Array]) -> Influence:
        """A smooth function from these numbers to others."""
        std_error = np.nan_to_num(self.std_error)
        magnitude = np.where(self.estimate != 0, abs(self.estimate), 1.0)
        sizes = np.where(std_error > 0, std_error, magnitude)
        steps = np.diag(STEP * sizes)
        with np.errstate(all="ignore"):
            estimates = np.array([function(point) for point in self.estimates], float)
            rises = [[function(at + h) - function(at - h) for h in steps] for at in self.estimates]
            slopes = np.array(rises, float).transpose(0, 2, 1) / (2 * steps.diagonal())
            return self.moved(estimates, slopes)


def errors_from(source: Source, parts: Sequence[Influence]) -> list[Array]:
    """Each part's errors from one source, in equally many columns. What a part lacks is zero."""
    width = max(part.added[source].shape[2] for part in parts if source in part.added)
    padded = [np.zeros((*part.estimates.shape, width)) for part in parts]
    for part, errors in zip(parts, padded, strict=True):
        if source in part.added:
            errors[..., : part.added[source].shape[2]] = part.added[source]
    return padded


def combine(function: Callable[..., float], *inputs: Influence) -> Influence:
    """A smooth function of one number from each input, taken place by place."""

    def of_vector(values: Array) -> Array:
        return np.array([function(*values)], float)

    places = [Influence.join([each.take([k]) for each in inputs]) for k in range(len(inputs[0]))]
    return Influence.join([place.apply(of_vector) for place in places]).labelled(inputs[0].labels)
