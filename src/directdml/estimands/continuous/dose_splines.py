"""The splines among which a dose-response curve is chosen, and the doses at which γ is averaged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr, ndtri

from directdml.arrays.problem import Array
from directdml.models.dose import DoseScale

FEWEST_GRID_DOSES, MOST_GRID_DOSES = 21, 61
KNOT_COUNTS = (3, 4, 5, 6, 8, 10, 13, 17, 22)
"""The numbers of knots that a curve is compared at. It never has the first, if more are possible.

A straight line is not among them. The bend that a test cannot see is larger than a line's standard
error, so a line's interval would miss whenever the curve is mild.
"""
FEW_VALUES = 5
"""A dose with up to this many values has a free mean at each, and nothing is smoothed."""
POINT_MASS = 0.05
"""The share of rows at the lowest or highest dose from which the curve may jump there."""


@dataclass(frozen=True)
class Spline:
    """A natural cubic spline on the dose's `scale`, with a free value at each point mass.

    On a logarithmic scale it also has a term in the dose itself, so that it holds both a
    logarithm and a straight line.
    """

    knots: Array
    point_masses: Array
    scale: DoseScale

    @property
    def size(self) -> int:
        return len(self.knots) + len(self.point_masses) + (not self.scale.is_linear)

    def __call__(self, dose: Array) -> Array:
        """The basis, as (doses, size). The spline is straight beyond its outer knots."""
        knots, scaled = self.scale(self.knots), self.scale(dose)
        curves = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        inside = np.clip(scaled, knots[0], knots[-1])
        columns = [curves(inside) + (scaled - inside)[:, None] * curves(inside, 1)]
        columns.append(dose[:, None] == self.point_masses)
        if not self.scale.is_linear:
            columns.append((dose - self.knots[0]) / np.ptp(self.knots))
        return np.column_stack(columns)

    def __str__(self) -> str:
        shape = f"a natural cubic spline with {len(self.knots)} knots"
        if not self.scale.is_linear:
            shape += " on a log-like scale"
        return shape + "".join(f", free to jump at {dose:g}" for dose in self.point_masses)


def _point_masses_and_rest(dose: Array) -> tuple[Array, Array]:
    """Those who take none of a dose often differ by a jump from those who take a little."""
    values, counts = np.unique(dose, return_counts=True)
    least = max(POINT_MASS * len(dose), 10 * np.median(counts))
    ends = [end for end in (0, -1) if counts[end] >= least and len(values) > FEW_VALUES]
    return values[ends], dose[~np.isin(dose, values[ends])]


def grid_doses(dose: Array) -> Array:
    """Interpolating between n^¼ doses leaves an error that falls as fast as the noise does."""
    number = int(np.clip(4 * len(dose) ** 0.25, FEWEST_GRID_DOSES, MOST_GRID_DOSES))
    if len(values := np.unique(dose)) <= number:
        return values
    point_masses, rest = _point_masses_and_rest(dose)
    levels = (1 - np.cos(np.linspace(0, np.pi, number))) / 2
    return np.union1d(point_masses, np.quantile(rest, levels, method="nearest"))


def _knots(dose: Array, count: int) -> Array:
    """Quantiles at evenly spaced normal scores, which reach further out as their number grows.

    A spline is straight beyond its last knot. If all ended at one place, they would share that
    bias, and no comparison among them could see it.
    """
    values = np.unique(dose)
    if count >= len(values):
        return values
    last = ndtri(1 - min(0.02, 0.5 / count**2))
    levels = ndtr(np.linspace(-last, last, count))
    knots = np.unique(np.quantile(dose, levels, method="nearest"))
    if len(knots) < count:  # Tied doses took several of the quantiles.
        knots = np.quantile(values, np.linspace(0, 1, count), method="nearest")
    return np.asarray(knots)


def splines(dose: Array) -> list[Spline]:
    """Ever richer curves, as far as the rows and their distinct doses allow."""
    point_masses, rest = _point_masses_and_rest(dose)
    values = np.unique(rest)
    if len(values) <= FEW_VALUES:
        return [Spline(values, point_masses, DoseScale())]
    scale, most_knots = DoseScale.fit(rest), max(6, len(rest) ** 0.33)
    choices: list[Spline] = []
    for count in KNOT_COUNTS:
        if count > most_knots:
            break
        if count >= len(values) - (not scale.is_linear):
            return [*choices, Spline(values, point_masses, DoseScale())]
        choices.append(Spline(_knots(rest, count), point_masses, scale))
    return choices
