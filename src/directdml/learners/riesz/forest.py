"""A random forest whose splits and leaves minimise the Riesz risk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from directdml.arrays.problem import Arm, Array, Problem
from directdml.arrays.rows import Rows
from directdml.compute.runtime import checkpoint
from directdml.errors import DataError, require_count
from directdml.learners.riesz.base import RieszLearner
from directdml.models.bases import Basis
from directdml.models.trees import Bins, Tree, grow
from directdml.risk.divergences.base import Generator
from directdml.risk.divergences.generators import DivergenceOption
from directdml.risk.points import Points
from directdml.risk.representer import Representer
from directdml.study.estimand import Estimand


def _leaf_value(generator: Generator, arm: Arm, mass: Array, coef: Array) -> Array:
    return generator.confine(coef / np.maximum(mass, 1e-300), arm.sign, arm.floor)


def _leaf_risk(generator: Generator, arm: Arm, mass: Array, coef: Array) -> Array:
    alpha = _leaf_value(generator, arm, mass, coef)
    v = generator.dual(alpha, arm.sign, arm.floor)
    return (mass * alpha - coef) * v - mass * generator.g(alpha, arm.sign, arm.floor)


@dataclass(frozen=True)
class _Forest:
    """For each arm, its trees and the α of their nodes."""

    bins: Bins
    trees: list[list[tuple[Tree, Array]]]

    def __call__(self, x: Array) -> Array:
        binned, alpha = self.bins(x), np.zeros((len(x), len(self.trees)))
        for a, trees in enumerate(self.trees):
            for tree, values in trees:
                alpha[:, a] += values[tree.apply(binned)] / len(trees)
        return alpha

    def indicators(self, x: Array) -> Array:
        binned = self.bins(x)
        in_leaf = [tree.apply(binned)[:, None] == tree.leaves for t in self.trees for tree, _ in t]
        return np.hstack(in_leaf).astype(float)


class ForestRiesz(RieszLearner):
    """The average of trees that each solve the risk in every leaf, with one forest for each arm.

    A tree takes its splits from a random half of the rows and its leaf values from all of them.
    Pass an instance as `LinearRiesz(basis=...)` to balance the indicators of its leaves.

    Parameters
    ----------
    divergence : str or divergence, default "auto"
        As for `LinearRiesz`. It decides the splits.
    n_estimators, max_depth : int, default 100 and 8
        The number of trees for each arm, and their greatest depth.
    min_samples_leaf : int or "auto", default "auto"
        The fewest observed rows of a tree's half in a leaf. "auto" grows with the arm's rows.
    max_features : float, default 0.6
        The share of columns that each split may choose from.
    estimand : estimand, optional
        What α is for. It is needed only to call `fit` yourself.
    random_state : int, optional
        The seed. By default it is that of `estimate`, or 0 when the learner is fitted alone.

    References
    ----------
    Chernozhukov, V., Newey, W. K., Quintas-Martínez, V. and Syrgkanis, V. (2022). "RieszNet and
    ForestRiesz". ICML.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=500)
    >>> d = rng.random(500) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=500) / 4})
    >>> learner = dd.ForestRiesz(n_estimators=10)
    >>> quick = {"regressor": "linear", "folds": 2, "repeats": 1}
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz=learner, **quick)
    >>> round(result.estimate)
    2
    """

    def __init__(
        self,
        divergence: DivergenceOption = "auto",
        *,
        n_estimators: int = 100,
        max_depth: int = 8,
        min_samples_leaf: Literal["auto"] | int = "auto",
        max_features: float = 0.6,
        estimand: Estimand | None = None,
        random_state: int | None = None,
    ) -> None:
        self.divergence = divergence
        self.n_estimators = n_estimators
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.max_features = max_features
        self.estimand = estimand
        self.random_state = random_state

    def _grow(self, problem: Problem, rng: np.random.Generator) -> _Forest:
        require_count(self.n_estimators, "n_estimators")
        require_count(self.max_depth, "max_depth")
        if self.min_samples_leaf != "auto":
            require_count(self.min_samples_leaf, "min_samples_leaf")
        if not 0 < self.max_features <= 1:
            raise DataError(f"max_features must lie in (0, 1], not {self.max_features!r}.")
        generator, points = self.generator_for(problem), Points.of(problem)
        points.constants(generator)  # Refuses limits that no weights can meet.
        forest = _Forest(Bins.fit(problem.x), [[] for _ in problem.arms])
        for a in problem.learnt:
            of_arm, arm = points.take(points.arm == a), problem.arms[a]
            binned = forest.bins(of_arm.x)
            if isinstance(self.min_samples_leaf, str):
                min_leaf = max(3, np.sqrt(np.count_nonzero(of_arm.mass)) * (0.5 if arm.sign else 1))
            else:
                min_leaf = self.min_samples_leaf
            for _ in range(self.n_estimators):
                checkpoint()
                half = np.flatnonzero((rng.random(len(problem)) < 0.5)[of_arm.owner])
                tree = grow(
                    binned[:, half],
                    of_arm.mass[half],
                    of_arm.coef[half],
                    partial(_leaf_risk, generator, arm),
                    min_leaf=min_leaf,
                    max_depth=self.max_depth,
                    feature_share=self.max_features,
                    rng=rng,
                )
                leaf = tree.apply(binned)
                sums = (np.bincount(leaf, w, len(tree.child)) for w in (of_arm.mass, of_arm.coef))
                forest.trees[a].append((tree, _leaf_value(generator, arm, *sums)))
        return forest

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        return Representer(self._grow(rows.gather(), rng), rows.layout.arms)

    def leaf_basis(self, problem: Problem, rng: np.random.Generator) -> Basis:
        seeded = rng if self.random_state is None else np.random.default_rng(self.random_state)
        forest = self._grow(problem, seeded)
        width = forest.indicators(problem.x[:1]).shape[1]
        return Basis(forest.indicators, tuple(f"forest leaf {j + 1}" for j in range(width)))
