"""The sampling design, which owns the sampling variance and the degrees of freedom of every number.

Rows, clusters and a survey's strata each have a class here, and two-way clustering is three designs
of clusters together. A design says which sums over rows it needs, and turns them into errors whose
squares sum to the variance. Everything is on the scale of the summed scores.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from directdml.arrays.problem import Array
from directdml.inference.borrowing import Borrowed, borrowed_by_clusters, borrowed_by_rows, is_alone
from directdml.inference.components import Source
from directdml.inference.leverage import inflation
from directdml.inference.population_weights import relative_variances
from directdml.inference.row_scores import RowScores
from directdml.inference.satterthwaite import AMPLE_DEGREES, degrees_of
from directdml.inference.sums import ScoredRows, Summed, Sums, by_side
from directdml.inference.units import indicators, sums_of_squares

NORMAL_ROWS = 30
"""With this many effective rows on each side, the normal law serves as it is."""


@dataclass(frozen=True)
class Variance:
    """Errors and degrees of freedom, with the `parts` and `spreads` of `satterthwaite`.

    The last two matter only up to a factor for each number. `borrowed` is what single clusters or
    rows add.
    """

    errors: Array
    degrees: Array
    parts: Array
    spreads: Array
    borrowed: dict[Source, Array] = field(default_factory=dict)


def _in_one_column(errors: Array, degrees: Array) -> Variance:
    return Variance(errors, degrees, np.ones((len(errors), 1)), np.ones((len(errors), 1)))


@dataclass(frozen=True)
class SamplingDesign(ABC):
    rows: ScoredRows

    def by_unit(self, scores: RowScores) -> Sums:
        """The row values whose sums the design needs for each unit."""
        if scores.leverage is None:
            return {}
        gain = scores.leverage.factors[self.rows.units.way] - 1
        return {"leverage": scores.weight * scores.noise * scores.residual * gain}

    def totals(self, scores: RowScores) -> Sums:
        """Those that it needs for each group."""
        return {}

    @abstractmethod
    def variance(self, deviations: Array, summed: Summed) -> Variance:
        """`deviations` are each unit's sum of value − estimate·population."""


def _rows_on_each_side(scores: RowScores) -> Sums:
    has_weight = scores.noise != 0
    sides = enumerate(scores.on_each_side())
    return {f"rows on side {side}": rows & has_weight for side, rows in sides}


def _squares_on_each_side(scores: RowScores) -> Sums:
    """With one arm, the rows of positive weight are set against those of negative weight."""
    squares = (scores.weight * scores.noise) ** 2
    sides = scores.on_each_side() or [scores.noise > 0, scores.noise < 0]
    return {f"squares {side}": squares * rows for side, rows in enumerate(sides)}


def _borrowed_by_clusters(rows: ScoredRows, summed: Summed) -> Borrowed | None:
    if summed.example.on_each_side() and is_alone(by_side(summed.by_unit, "squares")).any():
        return borrowed_by_clusters(rows, summed)
    return None


def _rests_on_one_unit(summed: Summed, borrowed: Borrowed | None = None) -> Array:
    """Which numbers have no standard error, because nothing shows how their one unit may vary."""
    on_one_unit = np.asarray(is_alone(np.abs(summed.by_unit["population"])).any(axis=1))
    if borrowed is None:
        return on_one_unit
    return np.where(borrowed.borrowers.any(axis=1), ~borrowed.lenders.any(axis=1), on_one_unit)


def _with_single_rows(variance: Variance, rows: ScoredRows, summed: Summed) -> Variance:
    borrowed, lent_degrees = borrowed_by_rows(rows, summed)
    degrees = np.where(_rests_on_one_unit(summed), 0.0, variance.degrees)
    degrees = np.where(np.isfinite(lent_degrees), lent_degrees, degrees)
    return replace(variance, degrees=degrees, borrowed=borrowed)


class IndependentRows(SamplingDesign):
    def totals(self, scores: RowScores) -> Sums:
        weights = scores.weight * scores.noise
        above = np.maximum(weights, 0)
        sums = {"above": above, "below": above - weights, "squares above": above * above}
        return sums | _rows_on_each_side(scores)

    def variance(self, deviations: Array, summed: Summed) -> Variance:
        errors = deviations + summed.by_unit.get("leverage", 0.0)
        degrees = self._welch(summed.totals)
        return _with_single_rows(_in_one_column(errors, degrees), self.rows, summed)

    @staticmethod
    def _welch(totals: Sums) -> Array:
        """Welch's formula, for the rows with a positive weight and those with a negative one."""
        squares = np.array([totals["squares above"], totals["squares"] - totals["squares above"]])
        effective_rows = np.array([totals["above"], totals["below"]]) ** 2 / squares
        shares = squares / totals["squares"]
        terms = np.where(shares > 1e-9, shares**2 / np.maximum(effective_rows - 1, 1), 0)
        # The correction fades out, so that it has no jump where the normal law takes over.
        excess = np.maximum(np.nansum(terms, axis=0) - 1 / NORMAL_ROWS, 0)
        return np.asarray(np.maximum((NORMAL_ROWS - 1) / NORMAL_ROWS / excess, 1))


class Clusters(SamplingDesign):
    """CR2, with Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002).

    The regressors that every learner has are each side's own weights, which with no covariates are
    the arms' indicators. A `Leverage` brings in the others.
    """

    def by_unit(self, scores: RowScores) -> Sums:
        values, weights = _squares_on_each_side(scores), scores.weight * scores.noise
        values["squares over weight"] = weights * scores.noise
        if scores.leverage is not None:
            way = self.rows.units.way
            values["fitted"] = weights * scores.residual * (scores.leverage.factors[way] != 1)
            values["spread"] = weights**2 * scores.leverage.spreads[way]
        elif scores.in_sample:
            for side, rows in enumerate(scores.on_each_side()):
                values[f"weight {side}"] = np.abs(weights) * rows
                values[f"residual {side}"] = weights * scores.residual * rows
        return values | super().by_unit(scores)

    def variance(self, deviations: Array, summed: Summed) -> Variance:
        borrowed = _borrowed_by_clusters(self.rows, summed)
        errors = self._errors(deviations, summed)
        if borrowed is not None:
            errors = errors * ~borrowed.borrowers
        squares, spreads = self._working(errors, summed)
        parts = squares.sum(axis=0)
        if borrowed is not None:
            parts, spreads = self._with_lenders(squares, spreads, borrowed)
        degrees = degrees_of(parts, spreads)
        degrees = np.where(_rests_on_one_unit(summed, borrowed), 0.0, degrees)
        return Variance(errors, degrees, parts, spreads, borrowed.errors if borrowed else {})

    def _errors(self, deviations: Array, summed: Summed) -> Array:
        sums = summed.by_unit
        # The estimate itself has been pulled towards a cluster by that one's share of the people.
        scale = inflation(sums["population"] / sums["population"].sum(axis=1, keepdims=True))
        if "leverage" in sums:
            fitted, gain = sums["fitted"], sums["leverage"]
        elif "weight 0" in sums and self.rows.n_groups == 1:
            weights, residuals = by_side(sums, "weight"), by_side(sums, "residual")
            shares = np.nan_to_num(weights / weights.sum(axis=2, keepdims=True))
            fitted, gain = residuals.sum(axis=0), np.sum(residuals * (inflation(shares) - 1), 0)
        else:
            return np.asarray(deviations * scale)
        if self.rows.n_groups > 1:
            # A subgroup's mean is one more coefficient, which the regressions did not have.
            return np.asarray((deviations + gain) * scale)
        return np.asarray((deviations - fitted) * scale + fitted + gain)

    @staticmethod
    def _spreads_of_sides(squares: Array) -> Array:
        """Two clusters' entry in Ω is −Σ b·b′ over the sides, where b² is squares·h/(1 − h)."""
        shares = np.nan_to_num(squares / squares.sum(axis=2, keepdims=True))
        b = np.where(shares < 1 - 1e-9, np.sqrt(squares * shares / (1 - shares)), 0.0)
        b = b.transpose(1, 2, 0)
        with_all = np.einsum("kus,kus->ku", b @ (b.transpose(0, 2, 1) @ b), b)
        with_others = np.maximum(with_all - sums_of_squares(b) ** 2, 0)
        return np.sqrt(squares.sum(axis=0) ** 2 + with_others)

    @staticmethod
    def _noisiness(errors: Array, squares: Array, squares_over_weight: Array) -> Array:
        """Each cluster's working variance. It is one unless weights differ and clusters are few."""
        noisiness = np.ones(squares.shape)
        weights = np.where(squares > 0, squares / squares_over_weight, np.nan)
        are_unequal = np.fmax.reduce(weights, axis=1) > 1.001 * np.fmin.reduce(weights, axis=1)
        which = are_unequal & (degrees_of(squares, squares) < AMPLE_DEGREES)
        noisiness[which] = relative_variances(
            errors[which], squares[which], squares_over_weight[which]
        )
        return noisiness

    def _working(self, errors: Array, summed: Summed) -> tuple[Array, Array]:
        """Each cluster's part on each side, and its spread, as shares of the working variance."""
        sums, squares = summed.by_unit, by_side(summed.by_unit, "squares")
        noisiness = self._noisiness(errors, squares.sum(axis=0), sums["squares over weight"])
        total = np.sum(squares * noisiness, axis=(0, 2))[:, None]
        # A number in which no residual has any weight is a plain mean.
        plain = sums["population"] ** 2 / sums_of_squares(sums["population"])[:, None]
        plain = np.nan_to_num(plain) / len(squares)
        squares = np.where(total > 0, squares * noisiness / total, plain)
        spreads = self._spreads_of_sides(squares)
        if "spread" in sums:
            spreads = np.fmax(spreads, sums["spread"] * noisiness / total)
        return squares, spreads

    def _with_lenders(
        self, squares: Array, spreads: Array, borrowed: Borrowed
    ) -> tuple[Array, Array]:
        """A borrower's part is estimated from the lenders, who each have an equal say in it."""
        n = np.maximum(borrowed.lenders.sum(axis=1, keepdims=True), 2)
        of_borrowers = np.sum(squares * borrowed.borrowers, axis=(0, 2))[:, None]
        lent, squares = borrowed.lenders * of_borrowers / n, squares * ~borrowed.borrowers
        borrows = borrowed.borrowers.any(axis=1, keepdims=True)
        spreads = np.where(borrows, self._spreads_of_sides(squares), spreads)
        return squares.sum(axis=0) + lent, spreads + lent * np.sqrt(n / (n - 1))


class Survey(SamplingDesign):
    """Taylor linearisation, with units drawn with replacement within strata (Lumley, 2010)."""

    def by_unit(self, scores: RowScores) -> Sums:
        values = {"rows": (scores.population != 0) | (scores.noise != 0)}
        if self.rows.units.clusters is not None:
            values |= _squares_on_each_side(scores)
        return values | super().by_unit(scores)

    def totals(self, scores: RowScores) -> Sums:
        return _rows_on_each_side(scores) if self.rows.units.clusters is None else {}

    def _design_degrees(self, holds_rows: Array) -> Array:
        """The units less the strata. A domain counts only those that hold some of its rows."""
        strata = self.rows.units.strata
        assert strata is not None
        in_each_stratum = holds_rows @ indicators(strata + 1, strata.max() + 2)
        n_units, n_strata = in_each_stratum.sum(axis=1), np.count_nonzero(in_each_stratum, axis=1)
        return np.asarray(np.maximum(n_units - n_strata, 1.0))

    def variance(self, deviations: Array, summed: Summed) -> Variance:
        units, holds_rows = self.rows.units, 1.0 * (summed.by_unit["rows"] > 0)
        deviations = deviations + summed.by_unit.get("leverage", 0.0)
        degrees = self._design_degrees(holds_rows)
        if units.clusters is None:
            variance = _in_one_column(units.centred_in_strata(deviations), degrees)
            return _with_single_rows(variance, self.rows, summed)
        if (borrowed := _borrowed_by_clusters(self.rows, summed)) is not None:
            deviations = deviations * ~borrowed.borrowers
            n_lenders = borrowed.lenders.sum(axis=1)
            degrees = np.where(n_lenders > 0, np.minimum(degrees, n_lenders - 1), degrees)
        degrees = np.where(_rests_on_one_unit(summed, borrowed), 0.0, degrees)
        errors = units.centred_in_strata(deviations)
        return Variance(
            errors, degrees, holds_rows, holds_rows, borrowed.errors if borrowed else {}
        )


def design_of(rows: ScoredRows) -> SamplingDesign:
    """For units with one way of clustering at most."""
    if rows.units.strata is not None:
        return Survey(rows)
    return IndependentRows(rows) if rows.units.clusters is None else Clusters(rows)


def two_way(first: Variance, second: Variance, pairs: Variance) -> Variance:
    """`Units.variances` combines the three blocks of errors. The fewer degrees of freedom hold."""
    errors = np.hstack([first.errors, second.errors, pairs.errors])
    both = _in_one_column(errors, np.minimum(first.degrees, second.degrees))
    return replace(both, borrowed=first.borrowed | second.borrowed)
