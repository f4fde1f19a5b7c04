"""The mean outcome in another population."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from directdml.core.problem import Arm, Array, Term
from directdml.errors import DataError
from directdml.estimands.base import Context, Estimand, Posed, Question, constant
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder


@dataclass(frozen=True, kw_only=True)
class TwoSamples(Question):
    """`share` is the target's share of the stacked rows."""

    share: float

    def pose(self, chunk: Chunk, x: Array, arm: Array, encoder: Encoder) -> Posed:
        coef = constant(chunk.target / self.share, len(x))
        mass = constant((not chunk.target) / (1 - self.share), len(x))
        return Posed((Term(coef, arm),), coef, mass, constant(int(chunk.target), len(x)))


def _sizes(chunk: Chunk) -> Array:
    return len(chunk.frame) * np.array([1, chunk.target])


@dataclass(frozen=True, eq=False, repr=False)
class CovariateShift(Estimand):
    """The mean outcome in the population of `target`, E[γ(X̃)].

    The target sample needs the covariates, and no outcome. If it has the columns named by
    `sample_weight` or `cluster`, they apply to it too.
    """

    target: Any

    def __post_init__(self) -> None:
        if self.target is None:
            raise DataError("CovariateShift needs a target sample.")

    def second_sample(self) -> Any:
        return self.target

    def bind(self, context: Context) -> Question:
        n, n_target = context.chunks.total(_sizes)
        return TwoSamples(
            arms=(Arm("source", 1.0),),
            description="mean in the target population",
            details={"n_target": int(n_target)},
            null=None,
            share=n_target / n,
        )

    def __repr__(self) -> str:
        return f"CovariateShift(<{type(self.target).__name__}>)"
