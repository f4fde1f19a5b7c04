"""LightGBM with a loss of our own, stopped early on held-out rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import lightgbm
import numpy as np

from directdml.arrays.problem import Array, Predictor
from directdml.compute.runtime import checkpoint, on_own_thread
from directdml.models import constants

Loss = Callable[[Array], tuple[float, Array, Array]]
"""Maps the trees' scores to the held-out loss, and the training gradient and curvature."""

Parameters = dict[str, object]

_FIXED: Parameters = {
    "objective": "none",
    "verbosity": -1,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "feature_pre_filter": False,
    "bin_construct_sample_cnt": constants.BINNING_ROWS,
}


def with_arm(x: Array, arm: Array | int) -> Array:
    """The matrix that trees split: the arm, then the regressors."""
    return np.column_stack([np.broadcast_to(arm, len(x)), x])


def binned(features: Array, parameters: Parameters) -> lightgbm.Dataset:
    data = lightgbm.Dataset(features, params=_FIXED | parameters, free_raw_data=False)
    return on_own_thread(data.construct)


def boost(
    data: lightgbm.Dataset, loss: Loss, parameters: Parameters, rounds: int, patience: int | None
) -> tuple[lightgbm.Booster | None, list[float]]:
    """The booster and the held-out loss after 0, 1, 2, ... rounds.

    Held-out rows stay in the binned data with zero gradient, so their scores come for free.
    """
    return on_own_thread(partial(_boost, data, loss, parameters, rounds, patience))


def _boost(
    data: lightgbm.Dataset, loss: Loss, parameters: Parameters, rounds: int, patience: int | None
) -> tuple[lightgbm.Booster | None, list[float]]:
    booster = lightgbm.Booster(_FIXED | parameters, data)
    history: list[float] = []

    def objective(scores: Array, _: object) -> tuple[Array, Array]:
        held_out, gradient, curvature = loss(scores)
        history.append(held_out)
        return gradient, curvature

    if not any(data.feature_num_bin(j) > 1 for j in range(data.num_feature())):
        return None, [loss(np.zeros(data.num_data()))[0]]
    best = 0
    for done in range(rounds + 1):
        checkpoint()
        exhausted = booster.update(fobj=objective)
        best = done if history[done] < history[best] else best
        if exhausted or (patience is not None and done - best >= patience):
            break
    return booster.free_dataset(), history


@dataclass(frozen=True)
class Trees:
    """A constant for each arm, plus the first `rounds` trees on the listed arms."""

    booster: lightgbm.Booster
    rounds: int
    constants: Array
    arms: tuple[int, ...]

    def __call__(self, x: Array) -> Array:
        values = np.tile(self.constants, (len(x), 1))
        if not self.rounds:
            return values
        for a in self.arms:
            values[:, a] += self.booster.predict(
                with_arm(x, a), num_iteration=self.rounds, raw_score=True, num_threads=1
            )
        return values


@dataclass(frozen=True)
class Sum:
    """Another fit, and trees for what it leaves, in their own `unit` for each outcome."""

    base: Predictor
    trees: Predictor
    unit: Array | float = 1.0

    def __call__(self, x: Array) -> Array:
        return self.base(x) + self.unit * self.trees(x)
