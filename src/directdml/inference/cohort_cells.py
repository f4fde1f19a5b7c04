"""The effect on each cohort in each period, and its averages (Callaway and Sant'Anna, 2021).

A cell is one cohort in one period. An average weights cells by their sizes, and because those
are estimated, their errors join the cells' own.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import sparse

from directdml.arrays.problem import Array
from directdml.errors import DataError
from directdml.inference.averaging import indicators
from directdml.inference.influence import Influence
from directdml.inference.intervals import DEGREES_FOR_WALD
from directdml.spelling import option

By = Literal["event", "cohort", "calendar"]
EVENT_AXIS = "periods since treatment"
SMALL_COHORT = 10
"""With fewer clusters, noise is a material part of a cohort's distance from the mean."""
AMPLE_DEGREES = 30
"""Beyond this, a closer count of the degrees of freedom would hardly change an interval."""


@dataclass(frozen=True)
class Sides:
    """For each cell, the effective clusters on each side, and their degrees of freedom.

    A treated side of one cluster has none, and borrows the controls' variance.
    """

    treated: Array
    controls: Array
    treated_degrees: Array
    control_degrees: Array


@dataclass(frozen=True)
class CohortCells:
    """Every cell's estimate, with what its averages need. Cohorts and periods are numbered.

    Attributes
    ----------
    labels
        The user's name for each period.
    cohort, period
        Each cell's first treated period and its own period. Cells are sorted by these.
    effects
        Each cell's estimate.
    borrowed
        (cells, sources): the noise of sides that are one cluster, which `effects` lacks.
    sizes, size_of, cohort_size_of
        Estimated shares of the population, and for each cell the place among them of its treated
        units' share and of its whole cohort's.
    sides
        None unless the degrees of freedom come from a count of clusters.
    """

    labels: list[object]
    cohort: Array
    period: Array
    anticipation: int
    universal: bool
    effects: Influence
    borrowed: sparse.csr_array
    sizes: Influence
    size_of: Array
    cohort_size_of: Array
    sides: Sides | None

    def __len__(self) -> int:
        return len(self.cohort)

    @property
    def since(self) -> Array:
        return np.asarray(self.period - self.cohort)

    @property
    def treated(self) -> Array:
        """Which cells the treatment may affect. Those of anticipation are among them."""
        return self.since >= -self.anticipation

    def each(self, which: Array | None = None) -> Influence:
        """The cells themselves, or some of them. A universal base period is shown as zero."""
        which = np.arange(len(self)) if which is None else which
        pairs = list(zip(self.cohort[which].tolist(), self.period[which].tolist(), strict=True))
        bases = {(g, g - 1 - self.anticipation) for g, _ in pairs if self.universal}
        shown = {pair: k for k, pair in enumerate(sorted({*pairs, *bases}))}
        number = np.full(len(self), -1)
        number[which] = [shown[pair] for pair in pairs]
        labels = [(self.labels[g], self.labels[t]) for g, t in shown]
        return self._means(number, len(shown)).labelled(labels, "cohort", "period")

    def overall(self) -> Influence:
        """The mean over every treated unit and period."""
        return self._means(np.where(self.treated, 0, -1), 1)

    def by_event(
        self, window: tuple[int, int] | None = None, balanced: int | None = None
    ) -> tuple[Influence, Influence]:
        """The event study, and the plain mean of its treated periods."""
        kept = np.ones(len(self), bool) if balanced is None else self._balanced(balanced)
        times = set(self.since[kept].tolist())
        if self.universal:
            times.add(-1 - self.anticipation)
        shown = sorted(e for e in times if window is None or window[0] <= e <= window[1])
        is_treated = np.array(shown) >= -self.anticipation
        if not is_treated.any():
            raise DataError(
                f"The window {window} holds no treated period. The event times run from "
                f"{min(times)} to {max(times)}."
            )
        number = np.where(kept & np.isin(self.since, shown), np.searchsorted(shown, self.since), -1)
        return self._with_their_mean(number, is_treated, shown, EVENT_AXIS)

    def _balanced(self, last: int) -> Array:
        """The cells, up to event time `last`, of the cohorts that have all those from 0 to it."""
        followed = np.bincount(self.cohort, (self.since >= 0) & (self.since <= last)) > last
        if not followed.any():
            raise DataError(
                f"No cohort is seen at every event time from 0 to {option('balanced', last)}. The "
                f"last event time of any cohort is {self.since.max()}."
            )
        return np.asarray(followed[self.cohort] & (self.since <= last))

    def by_period(self) -> tuple[Influence, Influence]:
        """The mean effect in each calendar period on those treated by then, and their mean."""
        periods = np.unique(self.period[self.treated])
        number = np.where(self.treated, np.searchsorted(periods, self.period), -1)
        labels = [self.labels[t] for t in periods]
        return self._with_their_mean(number, np.ones(len(periods), bool), labels, "period")

    def by_cohort(self) -> tuple[Influence, Influence]:
        """Each cohort's plain mean over its treated periods, and their mean by cohort size."""
        cohorts, lengths = np.unique(self.cohort[self.treated], return_counts=True)
        number = np.where(self.treated, np.searchsorted(cohorts, self.cohort), -1)
        whole = replace(self, size_of=self.cohort_size_of)
        each = whole._means(number, len(cohorts))
        overall = whole._means(np.minimum(number, 0), 1, factor=1 / lengths[number])
        return each.labelled([self.labels[g] for g in cohorts], "cohort"), overall

    def pretrend_p_value(self) -> float:
        """A test that the event study is zero before any anticipation.

        Where Wald's test is not possible, the largest |t| is taken. A steady trend is spread thinly
        over the leads, so their mean then stands beside them.
        """
        leads = np.unique(self.since[~self.treated])
        if not len(leads):
            return np.nan
        number = np.where(self.treated, -1, np.searchsorted(leads, self.since))
        # If the cells are all zero, errors in the cohorts' sizes do not matter.
        fixed = replace(self, sizes=replace(self.sizes, errors=0 * self.sizes.errors))
        trend = np.bincount(number + 1)[1:] * (leads + 1 + self.anticipation) ** self.universal
        found = fixed._means(number, len(leads), also=trend / trend.sum())
        if found.degrees_of_freedom[:-1].min() >= DEGREES_FOR_WALD * len(leads):
            found = self._means(number, len(leads))
        return found.summarise().joint_p_value()

    def _with_their_mean(
        self, number: Array, in_mean: Array, labels: Sequence[object], axis: str
    ) -> tuple[Influence, Influence]:
        n = len(labels)
        found = self._means(number, n, also=in_mean / in_mean.sum())
        named: list[Hashable] = list(labels)
        return found.take(np.arange(n)).labelled(named, axis), found.take([n])

    def _means(
        self, number: Array, n: int, factor: Array | float = 1.0, also: Array | None = None
    ) -> Influence:
        """For each of `n` numbers, the mean of the cells that `number` gives it, or else zero.

        A cell's weight is its size times `factor`. `also` adds a weighted sum of these means.
        """
        cells, effects = np.flatnonzero(number >= 0), self.effects
        size = self.sizes.estimate[self.size_of]
        own = (factor * size)[cells]
        own = own / np.bincount(number[cells], own)[number[cells]]
        means = sparse.csr_array((own, (number[cells], cells)), shape=(n, len(self)))
        weights = means if also is None else sparse.vstack([means, also[None] @ means], "csr")

        def averaged(values: Array) -> Array:
            return np.array([weights @ repeat for repeat in values])

        deviation = effects.estimate - (means @ effects.estimate)[number]
        slopes = weights.multiply(deviation / size) @ indicators(self.size_of, len(self.sizes))
        from_sizes = slopes @ self.sizes.errors[0]
        degrees = self._degrees_of_freedom(weights, slopes)
        from_sizes *= self._real_part(weights, means, number, from_sizes)[:, None]
        unseen = None if effects.unseen is None else averaged(effects.unseen)
        if self.borrowed.nnz:
            borrowed = np.array([(weights @ self.borrowed).toarray()] * len(effects.estimates))
            unseen = borrowed if unseen is None else np.concatenate([unseen, borrowed], axis=2)
        used = np.split(weights.indices, weights.indptr[1:-1])
        return replace(
            effects,
            estimates=averaged(effects.estimates),
            errors=averaged(effects.errors) + from_sizes,
            unseen=unseen,
            bias=averaged(effects.bias),
            degrees_of_freedom=degrees,
            counts=np.array([self._count(each) for each in used]),
            caveats=tuple(frozenset().union(*(effects.caveats[c] for c in each)) for each in used),
            labels=(None,) * len(used),
        )

    def _count(self, cells: Array) -> int:
        """The treated units behind some cells: the most that each cohort has in any of them."""
        most = np.zeros(len(self.labels), int)
        np.maximum.at(most, self.cohort[cells], self.effects.counts[cells])
        return int(most.sum())

    def _real_part(
        self, weights: sparse.csr_array, means: sparse.csr_array, number: Array, from_sizes: Array
    ) -> Array:
        """The part of the sizes' errors that comes from real differences between the cohorts.

        Those errors grow with each cohort's distance from the mean. For a cohort of few clusters
        much of that distance is noise, which the cells' own errors already count.
        """
        observed = np.sum(from_sizes**2, axis=1)
        if self.sides is None or self.sides.treated.min() >= SMALL_COHORT or not observed.any():
            return np.ones(len(observed))
        errors, noise = self.effects.errors[0], np.zeros(len(observed))
        mean_errors = np.hstack([means @ errors, (means @ self.borrowed).toarray()])
        by_column = weights.tocsc()
        for start, stop in pairwise(np.flatnonzero(np.diff(self.cohort, prepend=-1, append=-1))):
            own = slice(start, stop)
            used = number[own] >= 0
            if used.any() and (clusters := self.sides.treated[own][used].mean()) < SMALL_COHORT:
                cell_errors = errors[own]
                if self.borrowed.shape[1]:
                    cell_errors = np.hstack([cell_errors, self.borrowed[own].toarray()])
                distances = by_column[:, own] @ (cell_errors - mean_errors[number[own]])
                noise += np.einsum("ku,ku->k", distances, distances) / clusters
        return np.asarray(np.sqrt(np.clip(1 - noise / np.maximum(observed, 1e-300), 0, 1)))

    def _degrees_of_freedom(self, weights: sparse.csr_array, slopes: sparse.csr_array) -> Array:
        """The delta method's count, or for few clusters one that pools the cohorts' clusters."""
        total, scarcity = np.full(weights.shape[0], 1e-300), np.zeros(weights.shape[0])
        for matrix, numbers in ((weights, self.effects), (slopes, self.sizes)):
            variance = np.einsum("rku,rku->k", numbers.errors, numbers.errors) / len(numbers.errors)
            total += matrix.power(2) @ variance
            scarcity += matrix.power(2) @ (variance / np.maximum(numbers.degrees_of_freedom, 1))
        with np.errstate(divide="ignore"):
            degrees = total / scarcity
        if self.sides is not None:
            pooled = _pooled_degrees(weights, self.cohort, self.sides)
            degrees = np.where(pooled < AMPLE_DEGREES, pooled, np.maximum(degrees, AMPLE_DEGREES))
        return np.where(abs(weights) @ (self.effects.degrees_of_freedom == 0) > 0, 0.0, degrees)


def _pooled_degrees(weights: sparse.csr_array, cohort: Array, sides: Sides) -> Array:
    """Satterthwaite's count if all clusters are equally noisy, as in Bell and McCaffrey (2002).

    Each cohort's variance is estimated from clusters of its own, so their degrees of freedom add
    up. The cohorts may meet the same shocks to the controls or different ones, and the count is
    the smaller of those two cases.
    """
    members = indicators(np.unique(cohort, return_inverse=True)[1], len(np.unique(cohort)))

    def summed(values: Array) -> Array:
        """Weighted sums over each cohort's cells: (numbers, cohorts)."""
        return np.asarray((weights.multiply(values) @ members).toarray())

    borrows = sides.treated_degrees == 0
    share = summed(np.ones(len(cohort)))
    own, borrowed = (share * summed(which / sides.treated) for which in (~borrows, borrows))
    scarce = share * summed(~borrows / sides.treated / np.maximum(sides.treated_degrees, 1))
    control_scarcity = weights @ (1 / np.maximum(sides.control_degrees, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = []
        for shared in (1.0, np.sum(share**2, axis=1)):
            from_controls = shared * (weights @ (1 / sides.controls)) + borrowed.sum(axis=1)
            scarcity = np.sum(own * scarce, axis=1) + from_controls**2 * control_scarcity
            counts.append((own.sum(axis=1) + from_controls) ** 2 / scarcity)
    return np.asarray(np.nan_to_num(np.maximum(np.min(counts, axis=0), 1), nan=np.inf))
