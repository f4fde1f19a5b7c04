"""A learnt effect function. It holds fitted models, and none of the rows' outcomes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.arrays.problem import BLOCK, Array, Predictor


@dataclass(frozen=True)
class Combination:
    """A weighted sum of some regressions' values in some arms, such as γ(1, x) − γ(0, x).

    `weights` is (models, arms), and `columns` puts the regressors in the models' own order.
    """

    models: list[Predictor]
    arms: list[int]
    weights: Array
    columns: list[int]

    def __call__(self, x: Array) -> Array:
        x = x[:, self.columns]
        pairs = zip(self.models, self.weights, strict=True)
        return np.sum([model(x)[:, self.arms] @ each for model, each in pairs], axis=0)[:, None]


def with_and_without_tails(candidates: Array, tails: Array) -> Array:
    """Each candidate's values as they are, and then each clipped to its `tails`."""
    return np.vstack([candidates, np.clip(candidates, *tails)])


@dataclass(frozen=True)
class EffectModel:
    """An offset, plus a blend of candidate functions. With no candidates it is constant.

    Attributes
    ----------
    by_fold
        For each fold, the candidates that were fitted without it.
    tails, blend
        The limits for `with_and_without_tails`, and the share of each row that it gives.
    """

    by_fold: list[list[Predictor]]
    tails: Array
    blend: Array
    offset: float

    def _blended(self, folds: list[list[Predictor]], x: Array) -> Array:
        effect = np.full(len(x), self.offset)
        if not len(self.blend):
            return effect
        for start in range(0, len(x), BLOCK):
            block = x[start : start + BLOCK]
            values = np.mean([[model(block)[:, 0] for model in each] for each in folds], axis=0)
            effect[start : start + BLOCK] += self.blend @ with_and_without_tails(values, self.tails)
        return effect

    def __call__(self, x: Array) -> Array:
        """The effect at any rows. Each candidate is the mean of its folds' models."""
        return self._blended(self.by_fold, x)

    def held_out(self, x: Array, folds: Array) -> Array:
        """The effect at the fit's own rows, each from the models that did not see its fold."""
        effect = np.empty(len(x))
        for fold, models in enumerate(self.by_fold):
            effect[folds == fold] = self._blended([models], x[folds == fold])
        return effect
