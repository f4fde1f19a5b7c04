"""The rows from which a function is learnt, in memory or spread over Dask's workers.

`total` and `gather` see every row. A sample has to be asked for by name: `tuning_sample`, from
which bases, penalties and starting values come, or `sample`. No check may use either.
Final coefficients come from exact sums, so one solver serves a table of any size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from directdml.arrays.problem import BLOCK, Array, Problem
from directdml.arrays.splits import content_order, scramble
from directdml.compute.parts import InMemory, Parts

R = TypeVar("R")
Mask = Callable[[Problem], Array]
TUNING_ROWS = 6000
"""About the most rows that the tuning sample takes from each arm or sample."""
PART_CELLS = 2**22
GATHERED_CELLS, GATHERED_WIDTH = 2**22, 12
"""The most values that a check gathers of an arm, and those of a row beside its regressors."""


def _stratum_sizes(n_strata: int, part: Problem) -> Array:
    return np.bincount(part.stratum, minlength=n_strata)


def _thinned(rates: Array, draws: Array, part: Problem) -> Problem:
    kept = part.take(draws < rates[part.stratum])
    return replace(kept, weight=kept.weight / rates[kept.stratum])


def _thinned_by_position(rates: Array, part: Problem) -> Problem:
    return _thinned(rates, scramble(part.position), part)


def _random_sample(parts: Parts[Problem], rates: Array, n_rows: int) -> Problem:
    """A random share of each stratum, weighted back up.

    It does not depend on the order of the rows, unless they are on Dask and too many to sort in one
    place. Each row's draw then follows from its position.
    """
    if rates.min() == 1:
        return Problem.concatenate(parts.each(_unchanged))
    if parts.most_units is not None and n_rows > parts.most_units:
        return Problem.concatenate(parts.each(partial(_thinned_by_position, rates)))
    whole = Problem.concatenate(parts.each(_unchanged))
    draws = np.empty(len(whole))
    draws[content_order(whole)] = np.random.default_rng(0).random(len(whole))
    return _thinned(rates, draws, whole)


def _rates(sizes: Array, most: float = TUNING_ROWS) -> Array:
    return np.minimum(1.0, most / np.maximum(sizes, 1))


def _silence(mask: Mask, part: Problem) -> Problem:
    return replace(part, weight=part.weight * mask(part))


def _blocks(size: int, parts: list[Problem]) -> list[Problem]:
    return [block for part in parts for block in part.blocks(size)]


def _look_up(keys: Array, values: Array, part: Problem) -> Array:
    if len(part) == len(keys):
        return values
    if not len(part):
        return values[..., :0]
    first, last = np.searchsorted(keys, part.keys[[0, -1]])
    if last + 1 - first == len(part):
        return values[..., first : last + 1]
    return values[..., np.searchsorted(keys, part.keys)]


def remembered(whole: Problem, values: Array) -> Callable[[Problem], Array]:
    """Values for every row of a table, on the last axis, as a function of any of its rows."""
    return partial(_look_up, whole.keys, values)


@dataclass(frozen=True)
class Rows:
    """`parts` and `sizes`, the count of each stratum, are of the whole table, before any `mask`.

    `complete` says that the tuning sample is every row.
    """

    parts: Parts[Problem]
    tuning_sample: Problem
    sizes: Array
    complete: bool
    mask: Mask | None = None
    _samples: dict[int, Rows] = field(default_factory=dict, compare=False)

    @staticmethod
    def of(problem: Problem) -> Rows:
        return Rows.spread(InMemory([problem]))

    @staticmethod
    def unsampled(problem: Problem) -> Rows:
        sizes = _stratum_sizes(max(2, len(problem.arms)), problem)
        return Rows(InMemory([problem]), problem, sizes, True)

    @staticmethod
    def spread(parts: Parts[Problem], sizes: Array | None = None) -> Rows:
        if sizes is None:
            sizes = parts.total(lambda part: _stratum_sizes(max(2, len(part.arms)), part))
        complete = bool(sizes.max() <= TUNING_ROWS)
        return Rows(parts, _random_sample(parts, _rates(sizes), sizes.sum()), sizes, complete)

    @cached_property
    def layout(self) -> Problem:
        """A problem with no rows, which describes the arms, the terms and the columns."""
        return self.tuning_sample.take(slice(0))

    @property
    def share(self) -> float:
        """The tuning sample's share of the information, which the smallest stratum limits."""
        return 1.0 if self.complete else float(_rates(self.sizes[self.sizes > 0]).max())

    def where(self, mask: Mask) -> Rows:
        """The rows that `mask` keeps. A large table is not copied: the others weigh nothing."""
        tuning_sample = self.tuning_sample.take(mask(self.tuning_sample))
        if self.complete:
            return Rows.unsampled(tuning_sample)
        return Rows(self.parts, tuning_sample, self.sizes, False, mask)

    def blocks(self, width: int | None = None) -> Parts[Problem]:
        """Parts that stay in cache. For work with narrow temporaries they can be longer.

        Threads then wait for the interpreter less often.
        """
        length = 1 if width is None else min(max(1, PART_CELLS // (BLOCK * max(1, width))), 4)
        parts = InMemory[Problem]([self.tuning_sample]) if self.complete else self.parts
        blocks = parts.regrouped(partial(_blocks, BLOCK * length))
        return blocks if self.mask is None else blocks.map(partial(_silence, self.mask))

    def total(self, function: Callable[[Problem], R]) -> R:
        return self.blocks().total(function)

    def gather(self, what: str = "This learner") -> Problem:
        """Every row at once, for work that cannot be done from sums."""
        whole = Problem.concatenate(self.parts.gather(what))
        return whole if self.mask is None else whole.take(self.mask(whole))

    def for_checks(self) -> Problem:
        """Every row. Of a table on Dask that is too large for that, as many as can be gathered."""
        return self.gather() if isinstance(self.parts, InMemory) else self._gathered_from_dask

    @cached_property
    def _gathered_from_dask(self) -> Problem:
        most = max(TUNING_ROWS, GATHERED_CELLS // (GATHERED_WIDTH + self.layout.x.shape[1]))
        sample = _random_sample(self.parts, _rates(self.sizes, most), self.sizes.sum())
        return sample if self.mask is None else sample.take(self.mask(sample))

    def sample(self, base: int) -> Problem:
        """Up to `base` rows of each stratum, and beyond that a number that grows as their root."""
        if self.complete and self.sizes.max() <= base:
            return self.tuning_sample
        sample = _random_sample(self.parts, np.sqrt(_rates(self.sizes, base)), self.sizes.sum())
        return sample if self.mask is None else sample.take(self.mask(sample))

    def sampled(self, base: int) -> Rows:
        """That sample as rows of its own, drawn just once."""
        if base not in self._samples:
            self._samples[base] = Rows.of(self.sample(base))
        return self._samples[base]

    def remember(self, function: Callable[[Problem], Array]) -> Callable[[Problem], Array]:
        """The same function of rows, evaluated just once if there is room for its values."""

        def evaluated(parts: list[Problem]) -> Callable[[Problem], Array]:
            whole = Problem.concatenate(parts)
            return remembered(whole, function(whole))

        return self.parts.precompute(evaluated, otherwise=lambda: function)


def _unchanged(part: Problem) -> Problem:
    return part
