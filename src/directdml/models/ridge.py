"""Linear algebra whose cost grows only linearly with the columns, once they outnumber the rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from directdml.arrays.problem import Array
from directdml.arrays.scaling import Scaler


def ridge_coefficients(design: Array, y: Array, weight: Array, penalties: Array) -> Array:
    """The β that minimises Σ weight·(y − design·β)² + Σ penalties·β². Penalties are positive.

    With more columns than rows it solves the dual, which has one unknown for each row.
    """
    used = weight > 0
    root, prior_sd = np.sqrt(weight[used]), penalties**-0.5
    scaled, target = (design if used.all() else design[used]) * prior_sd, root * y[used]
    scaled *= root[:, None]
    identity = np.eye(min(scaled.shape))
    if scaled.shape[1] > len(scaled):
        return np.asarray(np.linalg.solve(scaled @ scaled.T + identity, target) @ scaled * prior_sd)
    return np.asarray(np.linalg.solve(scaled.T @ scaled + identity, target @ scaled) * prior_sd)


@dataclass(frozen=True)
class Components:
    """The standardised columns or, with a `rotation`, their principal components."""

    scaler: Scaler
    rotation: Array | None = None

    @staticmethod
    def principal(x: Array, weight: Array, most: int) -> Components:
        """The largest components, from the Gram matrix of the rows or that of the columns."""
        scaler = Scaler.fit(x, weight)
        u, by_rows = scaler(x), x.shape[1] > len(x)
        values, vectors = eigh(u @ u.T if by_rows else u.T @ u, driver="evd", overwrite_a=True)
        kept = np.flatnonzero(values > 1e-9 * values.max())[::-1][:most]
        if by_rows:
            return Components(scaler, u.T @ (vectors[:, kept] / np.sqrt(values[kept])))
        return Components(scaler, vectors[:, kept])

    @property
    def width(self) -> int:
        return len(self.scaler.scale) if self.rotation is None else self.rotation.shape[1]

    def __call__(self, x: Array) -> Array:
        return self.scaler(x) if self.rotation is None else self.scaler(x) @ self.rotation

    def slopes_of_columns(self, slopes: Array) -> Array:
        """The same linear function of the standardised columns, which is far quicker to evaluate.

        `slopes` is (components, arms), or a stack of such.
        """
        return slopes if self.rotation is None else self.rotation @ slopes
