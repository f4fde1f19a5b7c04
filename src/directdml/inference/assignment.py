"""A score test that an experiment's arms followed their stated chances.

It is made of sums, so it sees every row, on Dask too. A split of 48 to 52 shows only in many.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc, logit

from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows

Chances = Callable[[Problem], Array]
"""Gives each row's chance of each arm: (rows, arms)."""


def _in_study(part: Problem) -> Problem:
    """A target population's rows were not assigned."""
    return part.take(part.arm < len(part.arms) - 1) if part.arms[-1].is_target else part


def _sums(chances: Chances, arm: int, whole: Problem) -> Array:
    """Weighted sums of one, the chance, being in the arm, the chance's logit and the covariates."""
    part = _in_study(whole)
    chance = chances(part)[:, arm]
    columns = np.column_stack([np.ones(len(part)), chance, part.arm == arm, logit(chance)])
    return np.r_[part.weight @ columns, part.weight @ part.x]


def _terms(chances: Chances, arm: int, means: Array, whole: Problem) -> pd.DataFrame | Array:
    """Each feature times the surprise: by cluster, or else the sums and the sums of squares."""
    part = _in_study(whole)
    chance = chances(part)[:, arm]
    features = np.column_stack([logit(chance), part.x]) - means
    # What is constant is left with only a rounding error, which must not pass for a feature.
    features[np.abs(features) <= 1e-9 * np.maximum(np.abs(means), 1e-3)] = 0.0
    surprise = part.weight * ((part.arm == arm) - chance)
    terms = np.column_stack([surprise, features * surprise[:, None]])
    if part.cluster is not None:
        return pd.DataFrame(terms).groupby(part.cluster).sum()
    return np.array([terms.sum(axis=0), np.einsum("ij,ij->j", terms, terms)])


def disagreement(rows: Rows, chances: Chances, arm: int) -> tuple[float, str]:
    """The p-value that nothing predicts an arm beyond its chance, and what does so most."""
    sums = rows.total(partial(_sums, chances, arm))
    given, seen, *means = sums[1:] / sums[0]
    pieces = rows.blocks().each(partial(_terms, chances, arm, np.array(means)))
    if rows.layout.cluster is None:
        totals, squares = np.sum(pieces, axis=0)
    else:
        by_cluster = pd.concat(pieces).groupby(level=0).sum().to_numpy()
        totals, squares = by_cluster.sum(axis=0), np.sum(by_cluster**2, axis=0)
    varies = squares > 0
    statistics = totals[varies] ** 2 / squares[varies]
    # Bonferroni's bound, over the features.
    p_value = float(varies.sum() * chdtrc(1, statistics.max(initial=0)))
    names = np.array(["", "the propensity", *map(repr, rows.layout.schema.names)])[varies]
    if len(names) and (culprit := names[statistics.argmax()]):
        return p_value, f"the treatment depends on {culprit} more than they say"
    arms = [each for each in rows.layout.arms if not each.is_target]
    if len(arms) == 2:
        return p_value, f"they average {given:.3g}, and {seen:.1%} were treated"
    return (
        p_value,
        f"those of {arms[arm].label!r} average {given:.3g}, and {seen:.1%} were in that arm",
    )
