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
from directdml.inference.components import Source
from directdml.inference.influence import Influence
from directdml.inference.intervals import DEGREES_FOR_WALD
from directdml.inference.units import indicators
from directdml.spelling import option

By = Literal["event", "cohort", "calendar"]
EVENT_AXIS = "periods since treatment"
SMALL_COHORT = 10
"""With fewer clusters, noise is a material part of a cohort's distance from the mean."""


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
    borrowed, borrowed_as
        What sides that are one cluster or row add to `effects`: (cells, columns). A panel may have
        hundreds of them, each with a few cells, so this is sparse.
    sizes, size_of, cohort_size_of
        Estimated shares of the population, and for each cell the place among them of its treated
        units' share and of its whole cohort's.
    treated_clusters
        The effective number of clusters in each cell's cohort, or None unless they are clusters.
    """

    labels: list[object]
    cohort: Array
    period: Array
    anticipation: int
    universal: bool
    effects: Influence
    borrowed: sparse.csr_array
    borrowed_as: Source
    sizes: Influence
    size_of: Array
    cohort_size_of: Array
    treated_clusters: Array | None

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
        averages = fixed._means(number, len(leads), also=trend / trend.sum())
        if averages.degrees_of_freedom[:-1].min() >= DEGREES_FOR_WALD * len(leads):
            averages = self._means(number, len(leads))
        return averages.summarise().joint_p_value()

    def _with_their_mean(
        self, number: Array, in_mean: Array, labels: Sequence[object], axis: str
    ) -> tuple[Influence, Influence]:
        n = len(labels)
        averages = self._means(number, n, also=in_mean / in_mean.sum())
        named: list[Hashable] = list(labels)
        return averages.take(np.arange(n)).labelled(named, axis), averages.take([n])

    def _means(
        self, number: Array, n: int, factor: Array | float = 1.0, also: Array | None = None
    ) -> Influence:
        """For each of `n` numbers, the mean of the cells that `number` gives it, or else zero.

        A cell's weight is its size times `factor`. `also` adds a weighted sum of these means.
        """
        cells, effects = np.flatnonzero(number >= 0), self.effects
        size = self.sizes.estimate[self.size_of]
        shares = (factor * size)[cells]
        shares = shares / np.bincount(number[cells], shares)[number[cells]]
        means = sparse.csr_array((shares, (number[cells], cells)), shape=(n, len(self)))
        weights = means if also is None else sparse.vstack([means, also[None] @ means], "csr")
        # The degrees of freedom are the cells'. The sizes rest on every unit, and could only add.
        averages = effects.moved((weights @ effects.estimates.T).T, weights)
        deviation = effects.estimate - (means @ effects.estimate)[number]
        slopes = weights.multiply(deviation / size) @ indicators(self.size_of, len(self.sizes))
        from_sizes = np.array([slopes @ repeat for repeat in self.sizes.errors])
        from_sizes *= self._share_beyond_noise(weights, means, number, from_sizes[0])[:, None]
        added = dict(averages.added)
        if self.borrowed.nnz:
            borrowed = (weights @ self.borrowed).toarray()
            added[self.borrowed_as] = np.broadcast_to(
                borrowed, (len(effects.estimates), *borrowed.shape)
            )
        used = np.split(weights.indices, weights.indptr[1:-1])
        return replace(
            averages,
            errors=averages.errors + from_sizes,
            added=added,
            counts=np.array([self._count(each) for each in used]),
        )

    def _count(self, cells: Array) -> int:
        """The treated units behind some cells: the most that each cohort has in any of them."""
        most = np.zeros(len(self.labels), int)
        np.maximum.at(most, self.cohort[cells], self.effects.counts[cells])
        return int(most.sum())

    def _share_beyond_noise(
        self, weights: sparse.csr_array, means: sparse.csr_array, number: Array, from_sizes: Array
    ) -> Array:
        """The part of the sizes' errors that comes from real differences between the cohorts.

        Those errors grow with each cohort's distance from the mean. For a cohort of few clusters
        much of that distance is noise, which the cells' own errors already count.
        """
        observed = np.sum(from_sizes**2, axis=1)
        if (
            self.treated_clusters is None
            or self.treated_clusters.min() >= SMALL_COHORT
            or not observed.any()
        ):
            return np.ones(len(observed))
        errors, noise = self.effects.errors[0], np.zeros(len(observed))
        mean_errors = np.hstack([means @ errors, (means @ self.borrowed).toarray()])
        by_column = weights.tocsc()
        for start, stop in pairwise(np.flatnonzero(np.diff(self.cohort, prepend=-1, append=-1))):
            of_cohort = slice(start, stop)
            used = number[of_cohort] >= 0
            if (
                used.any()
                and (clusters := self.treated_clusters[of_cohort][used].mean()) < SMALL_COHORT
            ):
                cell_errors = errors[of_cohort]
                if self.borrowed.shape[1]:
                    cell_errors = np.hstack([cell_errors, self.borrowed[of_cohort].toarray()])
                distances = by_column[:, of_cohort] @ (cell_errors - mean_errors[number[of_cohort]])
                noise += np.einsum("ku,ku->k", distances, distances) / clusters
        return np.asarray(np.sqrt(np.clip(1 - noise / np.maximum(observed, 1e-300), 0, 1)))
