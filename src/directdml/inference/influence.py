"""Estimates with their influence: the one value from which all inference follows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from directdml.arrays.problem import Array, Values
from directdml.errors import DataError
from directdml.inference import natural_limits
from directdml.inference.components import OTHER, SAMPLING, Source
from directdml.inference.degrees_of_freedom import combined_degrees
from directdml.inference.intervals import Estimates
from directdml.inference.units import Units

STEP = 1e-4
"""The half-width of a numerical derivative, in standard errors."""


@dataclass(frozen=True, eq=False)
class Influence:
    """Several numbers from one study. Arrays run over (repeats, numbers, ...).

    Attributes
    ----------
    errors
        Each independent unit's share of each estimate's error: its influence value over the
        number of units. Their squares sum to the sampling variance.
    unseen
        The same for noise that the scores do not show, or None.
    bias
        Estimates of the remaining bias, one for each source. Their squares add to the variance.
    degrees_of_freedom
        Each number's degrees of freedom. Zero marks a number that has no standard error.
    counts
        The rows behind each number.
    caveats
        For each number, the reasons to doubt its interval. Whatever is derived from it keeps them.
    averaged
        Whether repeats are combined by their mean, under which parts add up, or by their median.
    """

    estimates: Array
    errors: Array
    unseen: Array | None
    bias: Array
    degrees_of_freedom: Array
    counts: Array
    caveats: tuple[frozenset[str], ...]
    units: Units
    labels: tuple[Hashable, ...] = (None,)
    axis: tuple[str, ...] = ()
    averaged: bool = False
    added: Mapping[Source, Array] = field(default_factory=dict)
    limits: Array | None = None

    def __len__(self) -> int:
        return self.estimates.shape[1]

    def _over_repeats(self, values: Array) -> Array:
        return np.asarray((np.mean if self.averaged else np.median)(values, axis=0))

    @property
    def estimate(self) -> Array:
        return self._over_repeats(self.estimates)

    @cached_property
    def _sampling_variances(self) -> Array:
        """Each repeat's variance gains its squared distance from the combined estimate."""
        variances = np.einsum("rku,rku->rk", self.errors, self.errors)
        variances += (self.estimates - self.estimate) ** 2
        variances[:, self.degrees_of_freedom == 0] = np.nan
        return np.asarray(variances)

    @property
    def _added_errors(self) -> list[Array]:
        unseen = [] if self.unseen is None else [self.unseen]
        return [self.bias, *unseen, *self.added.values()]

    @property
    def sampling_error(self) -> Array:
        """The standard errors before anything is added for bias or for unseen noise."""
        return np.sqrt(self._over_repeats(self._sampling_variances))

    @property
    def std_error(self) -> Array:
        added = sum(np.einsum("rku,rku->rk", each, each) for each in self._added_errors)
        return np.sqrt(self._over_repeats(self._sampling_variances + added))

    @property
    def variance_components(self) -> dict[str, Array]:
        """Variances by name, which sum to the square of `std_error`."""
        sampling = self.sampling_error**2
        return {SAMPLING: sampling, OTHER: self.std_error**2 - sampling}

    def plus(self, name: str, error: Array) -> Influence:
        """With one more error for each number, (numbers,) or (repeats, numbers), such as a bias."""
        column = np.broadcast_to(error, self.estimates.shape)[..., None]
        return replace(self, bias=np.dstack([self.bias, column]))

    def within(self, low: Values, high: Values) -> Influence:
        """The same numbers, whose confidence intervals stay between these limits."""
        return replace(self, limits=natural_limits.between(low, high, len(self)))

    def summarise(self) -> Estimates:
        """All that intervals and bands need, without the units."""
        sources = (self.errors, *self._added_errors)
        covariance = sum(repeat @ repeat.T for source in sources for repeat in source)
        scale = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
        return Estimates(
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
        )

    def labelled(self, labels: Iterable[Hashable], *axis: str) -> Influence:
        """`axis` names what the labels are, with one name for each part of a label."""
        return replace(self, labels=tuple(labels), axis=axis)

    def by_mean(self) -> Influence:
        return replace(self, averaged=True)

    def compressed(self) -> Influence:
        """The same covariance from as few columns as numbers. It then joins with nothing else."""

        def root(errors: Array) -> Array:
            return np.linalg.qr(errors.transpose(0, 2, 1)).R.transpose(0, 2, 1)

        unseen = None if self.unseen is None else root(self.unseen)
        return replace(self, errors=root(self.errors), unseen=unseen)

    def take(self, which: Sequence[int] | Array) -> Influence:
        which = np.asarray(which, np.intp)
        return replace(
            self,
            estimates=self.estimates[:, which],
            errors=self.errors[:, which],
            unseen=None if self.unseen is None else self.unseen[:, which],
            bias=self.bias[:, which],
            degrees_of_freedom=self.degrees_of_freedom[which],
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

        def widened(arrays: Sequence[Array]) -> Array:
            """Some numbers have sources of error that the others lack."""
            width = max(array.shape[2] for array in arrays)
            return stacked([np.pad(a, [(0, 0), (0, 0), (0, width - a.shape[2])]) for a in arrays])

        unseen = None
        if any(part.unseen is not None for part in parts):
            unseen = widened(
                [np.zeros_like(p.errors) if p.unseen is None else p.unseen for p in parts]
            )
        return Influence(
            estimates=stacked([part.estimates for part in parts]),
            errors=stacked([part.errors for part in parts]),
            unseen=unseen,
            bias=widened([part.bias for part in parts]),
            degrees_of_freedom=np.concatenate([part.degrees_of_freedom for part in parts]),
            counts=np.concatenate([part.counts for part in parts]),
            caveats=tuple(own for part in parts for own in part.caveats),
            units=first.units,
            labels=tuple(label for part in parts for label in part.labels),
            averaged=all(part.averaged for part in parts),
            limits=natural_limits.joined([part.limits for part in parts], list(map(len, parts))),
        )

    def moved(self, estimates: Array, slopes: Array) -> Influence:
        """The delta method: new estimates, whose slopes in these are (repeats, new, old)."""
        slopes = np.broadcast_to(slopes, (len(estimates), *slopes.shape[-2:]))
        used = np.any(slopes != 0, axis=0)
        variances = np.mean(slopes**2 * np.sum(self.errors**2, axis=2)[:, None], axis=0)
        degrees_of_freedom = combined_degrees(variances, used, self.degrees_of_freedom)
        return replace(
            self,
            estimates=estimates,
            errors=slopes @ self.errors,
            unseen=None if self.unseen is None else slopes @ self.unseen,
            bias=slopes @ self.bias,
            degrees_of_freedom=degrees_of_freedom,
            counts=(used * self.counts).max(axis=1),
            caveats=self._caveats_of(used),
            labels=(None,) * estimates.shape[1],
            limits=None,
        )

    def _caveats_of(self, used: Array) -> tuple[frozenset[str], ...]:
        doubted = [k for k, own in enumerate(self.caveats) if own]
        return tuple(
            frozenset(caveat for k in doubted if inputs[k] for caveat in self.caveats[k])
            for inputs in used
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


def combine(function: Callable[..., float], *inputs: Influence) -> Influence:
    """A smooth function of one number from each input, taken place by place."""

    def of_vector(values: Array) -> Array:
        return np.array([function(*values)], float)

    places = [Influence.join([each.take([k]) for each in inputs]) for k in range(len(inputs[0]))]
    return Influence.join([place.apply(of_vector) for place in places]).labelled(inputs[0].labels)
