"""Random splits that keep strata even and clusters whole."""

from __future__ import annotations

import numpy as np
import pandas as pd

from directdml.core.problem import Array, Problem


def scramble(keys: Array, salt: int = 0) -> Array:
    """A uniform number for each integer key, the same wherever it is computed."""
    salted = keys.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    return (pd.util.hash_array(salted) >> np.uint64(11)) / 2.0**53


def _deal(strata: Array, n_folds: int, rng: np.random.Generator) -> Array:
    """Shuffle, and deal each stratum round the folds. The strata's labels do not matter."""
    shuffled = rng.permutation(len(strata))
    ranks = pd.factorize(strata)[0].astype(np.int16)
    labels = np.empty(len(strata), np.intp)
    labels[shuffled[np.argsort(ranks[shuffled], kind="stable")]] = np.arange(len(strata)) % n_folds
    return labels


def split(problem: Problem, n_folds: int, rng: np.random.Generator) -> Array:
    """One fold label per row. A cluster is stratified by the set of strata found in it."""
    if problem.cluster is None:
        return _deal(problem.stratum, n_folds, rng)
    cluster, distinct = pd.factorize(problem.cluster)
    found = np.zeros(len(distinct), np.int64)
    np.bitwise_or.at(found, cluster, 1 << problem.stratum.astype(np.int64))
    return _deal(found, n_folds, rng)[cluster]


def holdouts(problem: Problem, n_folds: int, rng: np.random.Generator) -> list[Array]:
    """Masks of held-out rows, less any that would leave an arm or sample with no training row."""
    labels = split(problem, n_folds, rng)
    present = np.bincount(problem.stratum) > 0
    masks = [labels == fold for fold in range(n_folds)]
    left = [np.bincount(problem.stratum[~mask], minlength=len(present)) for mask in masks]
    return [m for m, n in zip(masks, left, strict=True) if m.any() and n[present].all()]
