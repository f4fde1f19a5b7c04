"""Training rows, as a learner receives them: a bounded pilot sample, and sums over all rows.

Bases, penalties and starting values come from the pilot. Final coefficients come from exact
sums, so one solver serves a small table, a large one, and one spread over a cluster.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from directdml.core.parts import Parts
from directdml.core.problem import BLOCK, Array, Problem
from directdml.core.splits import scramble

R = TypeVar("R")
Mask = Callable[[Problem], Array]
PILOT_ROWS = 6000
"""About the most rows that the pilot takes from each arm or sample."""
PART_CELLS = 2**22


def _stratum_sizes(n_strata: int, part: Problem) -> Array:
    return np.bincount(part.stratum, minlength=n_strata)


def thin(rates: Array, part: Problem) -> Problem:
    """A random share of each stratum, weighted back up. A row's luck depends on its position."""
    kept = part.take(scramble(part.position) < rates[part.stratum])
    return replace(kept, weight=kept.weight / rates[kept.stratum])


def _silence(mask: Mask, part: Problem) -> Problem:
    return replace(part, weight=part.weight * mask(part))


@dataclass(frozen=True)
class Rows:
    """`sizes` counts the whole table's strata. `whole` is None for a table on a cluster."""

    parts: Parts[Problem]
    pilot: Problem
    sizes: Array
    whole: Problem | None
    mask: Mask | None = None

    @staticmethod
    def of(problem: Problem) -> Rows:
        sizes = _stratum_sizes(max(2, len(problem.arms)), problem)
        small = sizes.max() <= PILOT_ROWS
        pilot = problem if small else thin(_rates(sizes), problem)
        return Rows(Parts(problem.blocks()), pilot, sizes, problem)

    @staticmethod
    def spread(parts: Parts[Problem], n_arms: int) -> Rows:
        sizes = parts.total(partial(_stratum_sizes, max(2, n_arms)))
        pilot = Problem.concatenate(parts.each(partial(thin, _rates(sizes))))
        return Rows(parts, pilot, sizes, None)

    @property
    def complete(self) -> bool:
        """Whether the pilot is every row."""
        return self.pilot is self.whole

    @property
    def share(self) -> float:
        """The pilot's share of the information, which the smallest stratum limits."""
        return float(_rates(self.sizes[self.sizes > 0]).max())

    def where(self, mask: Mask) -> Rows:
        """The rows that `mask` keeps. A large table is not copied: the others weigh nothing."""
        pilot = self.pilot.take(mask(self.pilot))
        if self.complete:
            return Rows.of(pilot)
        return Rows(self.parts.map(partial(_silence, mask)), pilot, self.sizes, self.whole, mask)

    def parts_for(self, width: int) -> Parts[Problem]:
        """The parts, made longer in memory for work whose temporaries are only this wide.

        Threads then wait for the interpreter less often.
        """
        if self.whole is None:
            return self.parts
        size = BLOCK * min(max(1, PART_CELLS // (BLOCK * max(1, width))), 4)
        return replace(self.parts, items=self.whole.blocks(size))

    def gather(self) -> Problem:
        """Every row at once, for learners that cannot work from sums."""
        assert self.whole is not None, "learners that need every row are refused on a cluster"
        return self.whole if self.mask is None else self.whole.take(self.mask(self.whole))

    def total(self, function: Callable[[Problem], R]) -> R:
        return self.parts.total(function)


def _rates(sizes: Array) -> Array:
    return np.minimum(1.0, PILOT_ROWS / np.maximum(sizes, 1))
