"""Covariate balance: two weighted groups that α should make alike.

The groups are the two arms of a contrast; or one arm and the population it stands for; or, for
a continuous treatment, the rows where α is positive and those where it is negative, which must
match because E[α·f(Z)] = 0. Before weighting, that last split is by the centred treatment.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from directdml.core.parts import Parts
from directdml.core.problem import BLOCK, Array, Problem
from directdml.core.scaling import Scaler
from directdml.estimation.scores import Scored


@dataclass(frozen=True)
class Groups:
    """`arms` is (positive, negative) for a contrast, and `centre` is a continuous treatment's."""

    names: tuple[str, str]
    arms: tuple[int, int] | None = None
    centre: float | None = None

    @staticmethod
    def of(pilot: Problem) -> Groups:
        cancels = np.allclose(sum(term.coef for term in pilot.terms), 0)
        if cancels and pilot.schema.dosed and len(pilot.arms) == 1:
            return Groups(("high", "low"), centre=pilot.mean(pilot.x[:, 0]))
        signs = pilot.signs[pilot.active]
        if cancels and sorted(signs) == [-1, 1] and not any(term.moves for term in pilot.terms):
            first, second = np.array(pilot.active)[np.argsort(-signs)].tolist()
            return Groups((pilot.arms[first].label, pilot.arms[second].label), (first, second))
        return Groups(
            (pilot.arms[pilot.active[0]].label if len(signs) == 1 else "sample", "target")
        )

    def weights(self, part: Scored) -> list[tuple[Array, Array]]:
        """Sets of points, each with four weights: both groups before, then both after."""
        problem, alpha = part.problem, part.weights
        if self.arms is not None:
            first, second = (problem.arm == a for a in self.arms)
            found = [(problem.x, [first, second, first * alpha, second * -alpha])]
        elif self.centre is not None:
            sides = (problem.x[:, 0] - self.centre, alpha)
            found = [(problem.x, [np.maximum(s * side, 0) for side in sides for s in (1, -1)])]
        else:
            zero = np.zeros(len(problem))
            signs = problem.signs[problem.arm]
            up = np.where(signs == 0, alpha > 0, signs > 0) * alpha
            found = [(problem.x, [problem.observed, zero, up, up - alpha])]
            for term in problem.terms:
                sides_of_term = [zero, np.abs(term.coef), *np.maximum([-term.coef, term.coef], 0)]
                found.append((term.locate(problem.x), sides_of_term))
        return [(x, np.array(w, float) * problem.weight) for x, w in found]


def _moments(groups: Groups, scaler: Scaler, part: Scored) -> tuple[Array, Array, Array]:
    total, first, second = np.zeros((4, 1)), *np.zeros((2, 4, len(scaler.scale)))
    for x, weights in groups.weights(part):
        total += weights.sum(axis=1, keepdims=True)
        for start in range(0, len(x), BLOCK):
            u, block = scaler(x[start : start + BLOCK]), weights[:, start : start + BLOCK]
            first, second = first + block @ u, second + block @ u**2
    return total, first, second


def _histograms(groups: Groups, grids: list[Array], part: Scored) -> tuple[Array, ...]:
    found = [np.zeros((4, len(grid) + 1)) for grid in grids]
    for x, weights in groups.weights(part):
        for column, grid, counts in zip(x.T, grids, found, strict=True):
            bins = np.searchsorted(grid, column)
            counts += [np.bincount(bins, w, len(grid) + 1) for w in weights]
    return tuple(found)


def balance_table(scored: Parts[Scored], pilot: Problem, shapes: bool = True) -> pd.DataFrame:
    """Differences are in units of the two groups' pooled, unweighted standard deviation.

    KS statistics are taken at the pilot's values, which on a small table is all of them.
    """
    groups, scaler = Groups.of(pilot), Scaler.fit(pilot.x, pilot.weight)
    total, first, second = scored.total(partial(_moments, groups, scaler))
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = first / total
        variance = second / total - mean**2
        variance = np.where(np.abs(variance) < 1e-12, 0.0, variance)
        pooled = np.sqrt((variance[0] + variance[1]) / 2)
        unit = np.where(pooled > 0, pooled, 1.0)  # Constant in both groups: use the overall sd.
        ratio = np.where(
            (variance[::2] >= 0) & (variance[1::2] > 0), variance[::2] / variance[1::2], np.nan
        )
        table = {"smd_before": (mean[0] - mean[1]) / unit, "smd_after": (mean[2] - mean[3]) / unit}
        table |= {"variance_ratio_before": ratio[0], "variance_ratio_after": ratio[1]}
        if shapes:
            grids = [np.unique(column) for column in pilot.x.T]
            curves = [
                h.cumsum(axis=1) / total for h in scored.total(partial(_histograms, groups, grids))
            ]
            for name, k in (("ks_before", 0), ("ks_after", 2)):
                table[name] = np.array([np.abs(curve[k] - curve[k + 1]).max() for curve in curves])
    frame = pd.DataFrame(table, pd.Index(pilot.schema.names, name="covariate", dtype=object))
    return frame.iloc[int(pilot.schema.dosed) :]


def _sizes(part: Scored) -> Array:
    problem = part.problem
    weights = np.where(problem.mass > 0, problem.weight * part.magnitude, 0.0)
    return np.array([np.bincount(problem.arm, w, len(problem.arms)) for w in (weights, weights**2)])


def effective_sizes(scored: Parts[Scored], pilot: Problem, labels: list[str]) -> pd.Series:
    """Kish's (Σw)²/Σw² for each arm that bears on the estimand."""
    arms = sorted(pilot.active, key=lambda a: -pilot.arms[a].sign)
    first, second = scored.total(_sizes)[:, arms]
    index = pd.Index([labels[a] for a in arms], name="arm", dtype=object)
    return pd.Series(first**2 / np.maximum(second, 1e-300), index, name="effective_sample_size")
