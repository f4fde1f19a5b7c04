"""A side of a comparison that is one cluster, or one row, and so shows no variance of its own.

It borrows that of the other clusters (Conley and Taber, 2011). Where clusters differ in size, a
small one is allowed to be noisier (Ferman and Pinto, 2019). What one cluster borrows is one source
of error, so all the numbers that rest on that cluster move together, as the lenders' do.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from directdml.arrays.problem import Array
from directdml.inference.components import SINGLE_CLUSTER, SINGLE_ROW, Source
from directdml.inference.leverage import inflation
from directdml.inference.row_scores import RowScores
from directdml.inference.sums import ScoredRows, Summed, Sums, by_side, no_values

MATERIAL_SIDE = 0.2
"""A side's least share of the weight. Each of a difference in differences' four has a quarter."""
FEWEST_TO_MODEL = 5
"""With fewer lenders than this, their variance is not modelled by their size."""


@dataclass(frozen=True)
class Borrowed:
    """What single clusters borrow. The arrays are (numbers, clusters).

    Attributes
    ----------
    errors
        For each borrower, a column for each lender, on the scale of the summed scores.
    borrowers, lenders
        Which clusters borrow for each number, and which lend. There may be none to lend.
    """

    errors: dict[Source, Array]
    borrowers: Array
    lenders: Array


def is_alone(sizes: Array) -> Array:
    """Whether a unit holds all of the sizes on the last axis."""
    totals = sizes.sum(axis=-1, keepdims=True)
    return np.asarray((sizes > (1 - 1e-9) * totals) & (totals > 0))


def _side_values(scores: RowScores) -> Sums:
    weights = scores.weight * scores.noise
    values = {"size": scores.weight * (weights != 0)}
    for side, rows in enumerate(scores.on_each_side() or [np.ones(len(scores.rows), bool)]):
        values[f"signed {side}"] = weights * rows
        values[f"weight {side}"] = np.abs(weights) * rows
        values[f"residual {side}"] = weights * rows * scores.residual
    return values


def _other_rows(rows: ScoredRows) -> Iterator[RowScores]:
    """The lenders that the scores name, or else every row that has a residual and no weight."""
    for scores in rows.parts():
        if scores.lenders is not None:
            yield scores.lenders()
        else:
            is_idle = (scores.noise == 0) & (scores.residual != 0)
            yield replace(scores, noise=1.0 * is_idle, sides=np.zeros(len(scores.rows), int))


def _first_sign(signed: Array, among: Array) -> Array:
    """The sign of the weights on the first of some sides. Both arrays are (sides, numbers)."""
    return np.where(np.take_along_axis(signed, among.argmax(axis=0)[None], 0)[0] < 0, -1.0, 1.0)


@dataclass(frozen=True)
class _Lending:
    """Each cluster's mean residual, whether it has one, and its size: (numbers, clusters)."""

    residuals: Array
    lends: Array
    sizes: Array

    @staticmethod
    def of(sums: Sums, borrowers: Array) -> _Lending:
        """Each side's mean is taken first, so that a cluster's own level cancels in a change."""
        weights = by_side(sums, "weight") * ~borrowers
        n_sides = np.count_nonzero(weights, axis=0)
        lends = (n_sides > 0) & (n_sides == n_sides.max(axis=1, keepdims=True))
        lends &= lends.sum(axis=1, keepdims=True) > 1
        weights = weights * lends
        shares = weights / np.maximum(weights.sum(axis=2, keepdims=True), 1e-300)
        means = np.where(weights > 0, by_side(sums, "residual") / weights, 0.0)
        # As in CR2, a distance from the lenders' mean is scaled up for its own pull on that mean.
        distances = (means - np.sum(shares * means, axis=2, keepdims=True)) * inflation(shares)
        residuals = np.sum(distances * (weights > 0), axis=0) / np.maximum(n_sides, 1)
        signed = np.sum(by_side(sums, "signed") * lends, axis=2)
        sign = _first_sign(signed, weights.any(axis=2))
        return _Lending(residuals * sign[:, None], lends, sums["size"])

    def or_else(self, other: _Lending) -> _Lending:
        has_lenders = self.lends.any(axis=1, keepdims=True)
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Lending(*(np.where(has_lenders, mine, theirs) for mine, theirs in pairs))

    def noise_at(self, numbers: Array, size: Array) -> Array:
        """Columns with the covariance of the mean residual of a cluster of this size."""
        lends, residuals = self.lends[numbers], self.residuals[numbers]
        noise = residuals / np.sqrt(np.maximum(lends.sum(axis=1, keepdims=True), 1))
        used = lends.any(axis=0)
        n_numbers = lends.sum(axis=0)[used]
        relative_sizes = np.sum(lends * self.sizes[numbers] / size[:, None], axis=0)[used]
        squares = np.sum(residuals**2, axis=0)[used]
        noise[:, used] *= _relative_noise(squares / n_numbers, relative_sizes / n_numbers)
        return np.asarray(noise)


def _relative_noise(squares: Array, sizes: Array) -> Array | float:
    """The sd at size one over that at each of these sizes, if a variance is a + b/size."""
    if len(sizes) < FEWEST_TO_MODEL or np.ptp(sizes) < 1e-9 or not squares.any():
        return 1.0
    features = np.column_stack([np.ones(len(sizes)), 1 / sizes])
    variances = np.full(len(sizes), squares.mean())
    for _ in range(3):  # A square's own spread grows with its mean, so the fit is reweighted.
        coef = nnls(features / variances[:, None], squares / variances)[0]
        variances = features @ coef
    return np.asarray(np.sqrt(coef.sum() / variances))


def borrowed_by_clusters(rows: ScoredRows, summed: Summed) -> Borrowed:
    """For numbers of which some side may be a single cluster. This takes a pass of its own."""
    sums = rows.summed(_side_values).by_unit
    weights, signed = by_side(sums, "weight"), by_side(sums, "signed")
    of_sides = weights.sum(axis=2, keepdims=True)
    alone = is_alone(weights) & (of_sides > MATERIAL_SIDE * of_sides.sum(axis=0))
    borrowers = alone.any(axis=0)
    lending, are_named = _Lending.of(sums, borrowers), summed.example.lenders is not None
    if are_named or np.any(borrowers.any(axis=1) & ~lending.lends.any(axis=1)):
        others = replace(rows, parts=partial(_other_rows, rows)).summed(_side_values).by_unit
        from_others = _Lending.of(others, borrowers)
        lending = from_others if are_named else lending.or_else(from_others)
    # Fixed effects can leave every lender's mean residual at zero, and then nothing can be lent.
    mean_square = summed.totals["residual squares"] / np.maximum(summed.totals["residuals"], 1)
    shows_noise = np.max(lending.residuals**2, axis=1) >= 1e-12 * mean_square
    # An outcome that has no noise at all, such as a perfect first stage, has nothing to show.
    shows_noise |= mean_square * summed.totals["squares"] <= 1e-20 * summed.totals["value"] ** 2
    lenders = lending.lends & (borrowers.any(axis=1) & shows_noise)[:, None]
    errors = {}
    for cluster in np.flatnonzero(borrowers.any(axis=0)).tolist():
        numbers = np.flatnonzero(borrowers[:, cluster])
        sign = _first_sign(signed[:, numbers, cluster], alone[:, numbers, cluster])
        weight = sign * weights[:, numbers, cluster].sum(axis=0)
        noise = np.zeros(borrowers.shape)
        noise[numbers] = weight[:, None] * lending.noise_at(numbers, sums["size"][numbers, cluster])
        if noise.any():
            errors[Source(SINGLE_CLUSTER, 3 * cluster + rows.units.way)] = noise
    return Borrowed(errors, borrowers, lenders)


def _row_values(scores: RowScores) -> Sums:
    values = {}
    for side, rows in enumerate(scores.on_each_side()):
        values[f"weight {side}"] = scores.weight * scores.noise * rows
        values[f"position {side}"] = scores.rows.position * (rows & (scores.noise != 0))
    return values


def borrowed_by_rows(rows: ScoredRows, summed: Summed) -> tuple[dict[Source, Array], Array]:
    """A side that is one row takes the variance of the other residuals.

    With the errors come the degrees of freedom of that variance, which are infinite where no row
    borrows it.
    """
    totals = summed.totals
    counts = by_side(totals, "rows on side")
    degrees = np.full(len(totals["value"]), np.inf)
    if rows.n_groups > 1 or not np.any(counts == 1):
        # A subgroup's one row is not fitted exactly, so its residual still shows its noise.
        return {}, degrees
    sums = rows.summed(no_values, _row_values).totals
    weights, positions = by_side(sums, "weight"), by_side(sums, "position")
    alone = (counts == 1) & (np.abs(weights) > MATERIAL_SIDE * np.abs(weights).sum(axis=0))
    left = np.maximum(totals["residuals"] - np.maximum(np.sum(counts > 1, axis=0), 1), 0)
    sd = np.sqrt(totals["residual squares"] / np.maximum(left, 1))
    errors = {}
    for position in np.unique(positions[alone]).tolist():
        weight = np.sum(weights * (alone & (positions == position)), axis=0)
        errors[Source(SINGLE_ROW, int(position))] = (weight * sd)[:, None]
    return errors, np.where(alone.any(axis=0), left, degrees)
