"""From row scores to an `Influence`. Clusters and degrees of freedom are dealt with here alone.

Every estimate is a ratio of weighted sums, θ = Σ w·value / Σ w·population, so a row's share of
its error is w·(value − θ·population) / Σ w·population.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from directdml.errors import ConvergenceError
from directdml.inference.influence import Influence
from directdml.inference.scored import Scored
from directdml.inference.units import Units
from directdml.risk.problem import Array, Problem
from directdml.risk.splits import scramble

NORMAL_ROWS = 30
"""With this many effective rows on each side, the normal law serves as it is."""
HARMLESS_SKEW = 0.02
"""The squared skewness of an estimate that costs an interval under half a point of coverage."""
MOST_SKEW = 0.2
"""Beyond this, the expansion behind the correction no longer holds."""


@dataclass(frozen=True)
class RowScores:
    """Arrays are (rows,), or (numbers, rows) for several numbers at once.

    `noise` is the factor on each row's `residual` in its `value`. `gap` moves the estimate and
    not its influence, and `leverage_term` the reverse. `Scored` explains the rest.
    """

    position: Array
    cluster: Array | None
    weight: Array
    counted: Array
    value: Array
    population: Array
    noise: Array
    residual: Array
    bias: Array | None = None
    unseen_noise: Array | None = None
    leverage_term: Array | None = None
    gap: Array | None = None
    group: Array | None = None

    @staticmethod
    def plain(rows: Problem, value: Array, population: Array | None = None) -> RowScores:
        """Values that involve no regression."""
        ones = np.ones(len(rows))
        population = ones if population is None else population
        return RowScores(
            position=rows.position,
            cluster=rows.cluster,
            weight=rows.weight,
            counted=(rows.mass > 0) | rows.lost,
            value=value,
            population=population,
            noise=population,
            residual=np.zeros(len(rows)),
        )

    @staticmethod
    def of(scored: Scored) -> RowScores:
        """A stage's own score."""
        return replace(
            RowScores.plain(scored.problem, scored.score, scored.problem.population),
            noise=scored.weights,
            residual=scored.residual,
            bias=scored.bias,
            unseen_noise=scored.unseen_noise,
            leverage_term=scored.leverage_term,
        )

    def times(self, factor: Array) -> RowScores:
        """Each row's value, and all that goes with it, multiplied. The population is unchanged."""
        names = ("value", "noise", "bias", "unseen_noise", "leverage_term")
        present = [name for name in names if getattr(self, name) is not None]
        return replace(self, **{name: factor * getattr(self, name) for name in present})


class _Sums:
    """One repeat's weighted sums, by unit and in all, for each number in each group."""

    def __init__(self, units: Units, n_groups: int) -> None:
        self.units, self.n_groups, self.n_numbers = units, n_groups, 1
        self.by_unit: dict[str, Array] = {}
        self.in_all: dict[str, Array] = {}
        self.residual_moments = np.zeros(3)

    def _add(
        self, sums: dict[str, Array], name: str, index: Array, values: Array, size: int
    ) -> None:
        total = sums.setdefault(name, np.zeros((self.n_numbers, size)))
        for row, each in zip(total, np.broadcast_to(values, (len(total), len(index))), strict=True):
            if size == 1:
                row += each.sum()
            else:
                np.add.at(row, index, each)

    def add(self, rows: RowScores) -> None:
        self.n_numbers, weight = len(np.atleast_2d(rows.value)), rows.weight
        group = np.zeros(len(weight), np.intp) if rows.group is None else rows.group
        unit = group * self.units.count + self.units.locate(rows.position, rows.cluster)
        value, noise = weight * rows.value, weight * rows.noise
        by_unit = {"value": value, "population": weight * rows.population}
        if rows.leverage_term is not None:
            by_unit["value"] = value + weight * rows.leverage_term
        if rows.unseen_noise is not None:
            # Random signs make the rows of a cluster add as independent noise does.
            signs = np.where(scramble(rows.position, 1) < 0.5, 1, -1)
            by_unit["unseen"] = signs * weight * rows.unseen_noise
        if rows.cluster is not None:
            by_unit["noise"] = np.abs(noise)
        above, squares = np.maximum(noise, 0), noise * noise
        in_all = {
            "value": value,
            "rows": rows.counted,
            "squares": squares,
            "cubes": squares * noise,
        }
        in_all |= {"above": above, "below": above - noise, "squares above": above * above}
        for name, values in (("bias", rows.bias), ("gap", rows.gap)):
            in_all[name] = np.zeros(1) if values is None else weight * values
        for name, values in by_unit.items():
            self._add(self.by_unit, name, unit, values, self.n_groups * self.units.count)
        for name, values in in_all.items():
            self._add(self.in_all, name, group, values, self.n_groups)
        seen = rows.residual[rows.residual != 0]
        self.residual_moments += [len(seen), seen @ seen, seen**2 @ seen]

    def unit_sums(self, name: str) -> Array:
        return self.by_unit[name].reshape(-1, self.units.count)

    def total(self, name: str) -> Array:
        return self.in_all[name].ravel()


def _effective_clusters(sums: Array) -> Array:
    """Satterthwaite's count, if each cluster has a shock of its own that scales with these sums."""
    squares = (sums / np.abs(sums).sum(axis=1, keepdims=True)) ** 2
    return np.asarray(squares.sum(axis=1) ** 2 / (squares**2).sum(axis=1))


def _freedom(sums: _Sums) -> Array:
    """Degrees of freedom for few clusters or few rows, and for a long-tailed outcome.

    An estimate with skewness s needs a quantile about 1 + s² times the normal one, as Student's t
    with 1/s² degrees of freedom has. The residuals of all rows are pooled to find s, because a
    small arm whose own tail happens to be absent is just the case in which an interval misses.
    """
    squares = sums.total("squares")
    if sums.units.clusters is not None:
        clusters = np.fmin(
            *(_effective_clusters(sums.unit_sums(n)) for n in ("noise", "population"))
        )
        scarcity = 1 / np.maximum(clusters - 1, 1)
    else:
        above = sums.total("above") ** 2 / sums.total("squares above")
        below = sums.total("below") ** 2 / (squares - sums.total("squares above"))
        sides = np.array([above, below])
        shares = (
            np.array([sums.total("squares above"), squares - sums.total("squares above")]) / squares
        )
        welch = np.nansum(np.where(shares > 1e-9, shares**2 / np.maximum(sides - 1, 1), 0), axis=0)
        scarcity = np.maximum(welch - 1 / NORMAL_ROWS, 0) * NORMAL_ROWS / (NORMAL_ROWS - 1)
    n, second, third = sums.residual_moments
    skewness = np.sqrt(n) * third / second**1.5 * sums.total("cubes") / squares**1.5
    lopsidedness = np.clip(np.nan_to_num(skewness) ** 2 - HARMLESS_SKEW, 0, MOST_SKEW)
    return np.asarray(1 / np.minimum(np.nan_to_num(scarcity) + lopsidedness, 1))


def _solve(sums: _Sums) -> Influence:
    population = sums.unit_sums("population")
    size = population.sum(axis=1)
    estimate = sums.total("value") / size
    errors = (sums.unit_sums("value") - estimate[:, None] * population) / size[:, None]
    if not np.isfinite(np.einsum("ku,ku->k", errors, errors)[size > 0]).all():
        raise ConvergenceError(
            "The estimate overflowed, because a few held-out rows got enormous weights. Use a "
            "penalty, Bounded(lo, hi) or riesz='auto', or transform covariates with long tails."
        )
    freedom, alone = _freedom(sums), population.max(axis=1) > (1 - 1e-9) * size
    if sums.units.clusters is not None:
        # Bell and McCaffrey: the estimate has been pulled towards a cluster by that one's share.
        errors /= np.sqrt(np.maximum(1 - population / size[:, None], 1e-9))
    unseen = sums.unit_sums("unseen") / size[:, None] if "unseen" in sums.by_unit else None
    gap = sums.total("gap") / size
    return Influence(
        estimates=(estimate + gap)[None],
        errors=errors[None],
        unseen=None if unseen is None else unseen[None],
        bias=np.column_stack([sums.total("bias") / size, gap])[None],
        freedom=np.where(alone, 0.0, freedom),
        counts=sums.total("rows").astype(int),
        units=sums.units,
        labels=(None,) * len(size),
    )


def average(repeats: Iterable[Iterable[RowScores]], units: Units, n_groups: int = 1) -> Influence:
    """Each repeat gives its rows part by part. There is a number for each score in each group."""
    solved = []
    for parts in repeats:
        sums = _Sums(units, n_groups)
        for rows in parts:
            with np.errstate(all="ignore"):
                sums.add(rows)
        with np.errstate(all="ignore"):
            solved.append(_solve(sums))
    return _as_repeats(solved)


def _as_repeats(solved: Sequence[Influence]) -> Influence:
    unseen = None
    if any(each.unseen is not None for each in solved):
        unseen = np.concatenate([0 * e.errors if e.unseen is None else e.unseen for e in solved])
    return replace(
        solved[0],
        estimates=np.concatenate([each.estimates for each in solved]),
        errors=np.concatenate([each.errors for each in solved]),
        unseen=unseen,
        bias=np.concatenate([each.bias for each in solved]),
        freedom=np.median([each.freedom for each in solved], axis=0),
    )
