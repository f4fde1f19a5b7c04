"""Random splits that keep strata even and clusters whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from directdml.arrays.absorption import finest_codes, has_fixed_effects
from directdml.arrays.problem import Array, Problem

LARGEST_WHOLE_LEVEL = 0.05
"""Levels are kept whole if none has more than this share of the rows, so that folds are even."""
ROWS_OF_A_LEVEL = 20
"""A sample thins larger levels to this many rows, of which the intercept then costs only 5%."""


def scramble(keys: Array, salt: int = 0) -> Array:
    """A uniform number for each integer key, the same wherever it is computed."""
    salted = keys.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    return (pd.util.hash_array(salted) >> np.uint64(11)) / 2.0**53


def _standardised(column: Array) -> Array:
    """A column on a scale, and in a direction, that its units do not change."""
    centred = column - column.mean()
    squares = centred * centred
    if not squares.any():
        return centred
    spread = np.sqrt(squares.mean())
    skews_left = squares @ centred < -1e-9 * len(column) * spread**3
    return np.asarray(centred / (-spread if skews_left else spread))


def content_order(problem: Problem) -> Array:
    """An order of the rows that follows from their values, and not from the order they came in.

    Random choices made in this order are as random as any, and survive sorting the table. Columns
    are mixed into the key until it tells the rows apart, which the first few usually do.
    """
    columns = [*problem.x.T, problem.weight, problem.mass, *np.atleast_2d(problem.y)]
    # A stratum's number depends on which comes first in the table, and its size does not.
    key = np.log(np.bincount(problem.stratum)[problem.stratum])
    shares = 1 + scramble(np.arange(len(columns)))
    for used, (column, share) in enumerate(zip(columns, shares, strict=True), 1):
        key += share * _standardised(column)
        is_power_of_two = used & (used - 1) == 0
        if is_power_of_two and np.diff(np.sort(key)).all():
            break
    return np.argsort(key)


def in_content_order(problem: Problem) -> Problem:
    """The same rows in that order, for a fit that draws samples or holds rows out."""
    return problem.take(content_order(problem))


def random_rows(n: int, most: int) -> Array | slice:
    """Up to `most` of n rows, in their order. The draw is the same every time."""
    if n <= most:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(n, most, replace=False))


def _deal(strata: Array, n_folds: int, rng: np.random.Generator) -> Array:
    """Shuffle, and deal each stratum round the folds. The strata's labels do not matter."""
    shuffled = rng.permutation(len(strata))
    ranks = pd.factorize(strata)[0].astype(np.int16 if strata.max() < 2**15 else np.intp)
    labels = np.empty(len(strata), np.intp)
    labels[shuffled[np.argsort(ranks[shuffled], kind="stable")]] = np.arange(len(strata)) % n_folds
    return labels


def kept_together(problem: Problem) -> Array | None:
    """Labels of the rows that a split must not part: the clusters, or else small levels.

    A level's rows share an intercept, so their residuals are not independent. A few large levels,
    such as an experiment's blocks, hardly feel that, and each fold needs some of all of them.
    """
    if problem.cluster is not None or not has_fixed_effects(problem):
        return problem.cluster
    codes = finest_codes(problem)
    return codes if np.bincount(codes).max() <= LARGEST_WHOLE_LEVEL * len(codes) else None


def sample_of_levels(problem: Problem, most: int) -> Problem:
    """About `most` rows, in an order that follows from their values, with small levels whole."""
    order = content_order(problem)
    if len(problem) > most:
        rng, codes = np.random.default_rng(0), pd.factorize(finest_codes(problem)[order])[0]
        share = most / len(problem)
        of_rows = np.clip(ROWS_OF_A_LEVEL / np.median(np.bincount(codes)[codes]), share, 1.0)
        is_drawn = rng.random(codes.max() + 1) < share / of_rows
        order = order[is_drawn[codes] & (rng.random(len(order)) < of_rows)]
    return problem.take(order)


def split(problem: Problem, n_folds: int, rng: np.random.Generator) -> Array:
    """One fold label per row. A cluster is stratified by the set of strata found in it."""
    strata = 2 * problem.stratum.astype(np.int64) + problem.missing_outcome
    groups = kept_together(problem)
    if groups is not None and problem.cluster is None and len(pd.unique(groups)) < n_folds:
        groups = None
    if groups is None and has_fixed_effects(problem):
        codes = pd.factorize(finest_codes(problem))[0]
        return _deal(strata * (codes.max() + 1) + codes, n_folds, rng)
    if groups is None:
        return _deal(strata, n_folds, rng)
    cluster, distinct = pd.factorize(groups)
    strata_held = np.zeros(len(distinct), np.int64)
    np.bitwise_or.at(strata_held, cluster, 1 << (pd.factorize(strata)[0] % 62))
    return _deal(strata_held, n_folds, rng)[cluster]


def holdouts(problem: Problem, n_folds: int, rng: np.random.Generator) -> list[Array]:
    """Masks of held-out rows, less any that would leave an arm or sample with no training row."""
    order, labels = content_order(problem), np.empty(len(problem), np.intp)
    labels[order] = split(replace(problem, x=problem.x[:, :0], terms=()).take(order), n_folds, rng)
    needed = ~problem.missing_outcome
    present = np.bincount(problem.stratum, needed) > 0
    masks = []
    for fold in range(n_folds):
        held = labels == fold
        left = np.bincount(problem.stratum, needed & ~held)
        if held.any() and left[present].all():
            masks.append(held)
    return masks


def design_effect(values: Array, groups: Array | None) -> float:
    """How many rows of these centred values are worth one independent row."""
    if groups is None or not values.any():
        return 1.0
    sums = np.bincount(pd.factorize(groups)[0], values)
    return max(1.0, float(sums @ sums / (values @ values)))
