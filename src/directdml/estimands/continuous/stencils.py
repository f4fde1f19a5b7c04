"""Where each row's derivative looks: three doses that the data support, and their coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.arrays.problem import Array
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.models.dose import DoseModel

MOST_GRID_VALUES = 200
SHARE_AT_AN_EDGE = 0.002
"""Beyond this share of the doses at each end, rows look inwards only."""
POINT_MASS = 0.02
"""A dose that this share of the rows have, when most doses occur once."""
STRETCH_CYCLES = 37.7
"""How often a step goes from its shortest to its longest, for a unit of squared distance."""


def _parabola(nodes: Array, dose: Array) -> Array:
    """The coefficients that give the slope, at `dose`, of the parabola through three nodes."""
    coefs = np.empty_like(nodes)
    for k in range(3):
        node, one, other = nodes[k], nodes[k - 1], nodes[k - 2]
        coefs[k] = ((dose - one) + (dose - other)) / ((node - one) * (node - other))
    return np.where(np.abs(coefs) < 1e-9 * np.abs(coefs).max(axis=0), 0.0, coefs)


@dataclass(frozen=True)
class Stencil:
    """A row's step is `share` of the dose's local spread given the covariates.

    It looks one step each way, or two steps inwards at an end of the range. On a `grid` of
    values it steps to other values of the grid, because a tree is flat between them.

    Rows at one of the `point_masses` would all look at the same few doses, which no row has and
    so no weights can reach. Their steps are therefore spread out, and none is under `least_step`.
    """

    model: DoseModel
    share: float
    low: float
    high: float
    grid: Array | None
    point_masses: Array
    least_step: float
    scaler: Scaler

    @staticmethod
    def fit(rows: Rows) -> Stencil:
        """With a share of 1.5·n^(−0.3), the bias, of order step², shrinks faster than the noise."""
        whole, n_rows = rows.for_checks(), int(rows.sizes.sum())
        dose = whole.x[:, 0]
        values, repeats = np.unique(dose, return_counts=True)
        gridded = len(values) <= MOST_GRID_VALUES and np.median(repeats) > 1
        low, high = np.quantile(dose, [SHARE_AT_AN_EDGE, 1 - SHARE_AT_AN_EDGE])
        share = min(0.5, 1.5 * n_rows**-0.3)
        if low == high:
            low, high = values[0], values[-1]
        grid = values if gridded and len(values) > 2 else None
        point_masses, least_step = values[repeats > max(POINT_MASS * len(dose), 2)], 0.0
        if grid is None and len(point_masses):
            apart = np.abs(dose - values[repeats.argmax()])
            least_step = float(np.quantile(apart[apart > 0], share))
        model, scaler = DoseModel.fit(rows.tuning_sample), Scaler.fit(whole.x, whole.weight)
        return Stencil(model, share, low, high, grid, point_masses, least_step, scaler)

    def _stretch(self, x: Array) -> Array:
        """A factor from 1 to 2 that is as good as random, yet follows from the row's own values.

        It swings quickly with the row's distance from the centre of the table, which neither the
        order of the rows nor the units of the columns change.
        """
        squared_distance = np.sum(self.scaler(x) ** 2, axis=1)
        return np.asarray(2 ** np.abs(STRETCH_CYCLES * squared_distance % 2 - 1))

    def _on_grid(self, dose: Array, step: Array) -> Array:
        assert self.grid is not None
        last = len(self.grid) - 1
        places = np.arange(len(self.grid))
        here, below, above = (
            np.rint(np.interp(d, self.grid, places)).astype(int)
            for d in (dose, dose - step, dose + step)
        )
        stride = np.clip((above - below + 1) // 2, 1, last // 2)
        centre = np.where(
            here < stride, here + stride, np.where(here + stride > last, here - stride, here)
        )
        centre = np.clip(centre, stride, last - stride)
        return np.asarray(self.grid[[centre - stride, centre, centre + stride]])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The nodes and their coefficients, each (3, rows), for regressors with the dose first."""
        dose = x[:, 0]
        step = np.maximum(self.share * self.model.local_spread(dose), self.least_step)
        step = np.minimum(step, (self.high - self.low) / 4)
        if self.grid is not None:
            nodes = self._on_grid(dose, step)
        else:
            tied = np.isin(dose, self.point_masses)
            step[tied] *= self._stretch(x[tied])
            inwards = 1 * (dose - step < self.low) - 1 * (dose + step > self.high)
            nodes = dose + step * (inwards + np.array([[-1], [0], [1]]))
        return nodes, _parabola(nodes, dose)

    def typical_step(self, x: Array) -> float:
        nodes, _ = self(x)
        return float(np.median(nodes[2] - nodes[0]) / 2)
