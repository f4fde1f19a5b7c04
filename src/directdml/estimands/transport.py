"""The mean outcome in another population."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.errors import DataError
from directdml.risk.problem import Arm, Array, Term
from directdml.study.estimand import Description, Estimand, Query
from directdml.study.question import Posed, Question, constant
from directdml.study.study import Study
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder
from directdml.tables.frames import TableLike

SAME_REGRESSION = (
    "Given the covariates, the mean outcome is the same in the source and in the target.",
    "Overlap: rows like those of the target occur in the source.",
)


@dataclass(frozen=True, kw_only=True)
class TwoSamples(Question):
    """`share` is the target's share of the stacked rows."""

    share: float
    arms: tuple[Arm, ...] = (Arm("source", 1.0),)
    two_samples: bool = True

    def pose(self, chunk: Chunk, x: Array, arm: Array, encoder: Encoder) -> Posed:
        coef = constant(chunk.target / self.share, len(x))
        mass = constant((not chunk.target) / (1 - self.share), len(x))
        return Posed((Term(coef, arm),), coef, mass)


def _sizes(chunk: Chunk) -> Array:
    return len(chunk.frame) * np.array([1, chunk.target])


@dataclass(frozen=True, eq=False, repr=False)
class CovariateShift(Estimand):
    """The mean outcome in the population of `target`, E[γ(X̃)].

    The target sample needs the covariates, and no outcome. If it has the columns named by
    `sample_weight` or `cluster`, they apply to it too.
    """

    target: TableLike

    def __post_init__(self) -> None:
        if self.target is None:
            raise DataError("CovariateShift needs a target sample.")

    def second_sample(self) -> TableLike:
        return self.target

    def bind(self, study: Study) -> Query:
        n, n_target = study.chunks.total(_sizes)
        stage = study.stage("mean", TwoSamples(share=n_target / n))
        description = Description(
            "mean in the target population",
            f"mean of {study.outcome_text(stage)} in the target population",
            SAME_REGRESSION,
            details={"n_target": int(n_target)},
            facts=(("Target rows", f"{n_target:,}"),),
            null=None,
        )
        return Query((stage,), description)

    def __repr__(self) -> str:
        return f"CovariateShift(<{type(self.target).__name__}>)"
