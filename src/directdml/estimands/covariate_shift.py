"""The mean outcome in another population."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Arm, Array, Problem, Term
from directdml.errors import DataError
from directdml.results.result import Result
from directdml.study.estimand import SAME_REGRESSION, Description, Estimand, Query
from directdml.study.functional import LinearFunctional, constant
from directdml.study.study import Study
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder
from directdml.tables.frames import TableLike


@dataclass(frozen=True, kw_only=True)
class TwoSamples(LinearFunctional):
    """`share` is the target's share of the stacked rows."""

    share: float
    arms: tuple[Arm, ...] = (Arm("source", 1.0),)
    two_samples: bool = True

    def with_terms(self, rows: Problem, chunk: Chunk, encoder: Encoder) -> Problem:
        coef = constant(chunk.target / self.share, len(rows))
        mass = constant((not chunk.target) / (1 - self.share), len(rows))
        return replace(rows, terms=(Term(coef, rows.arm),), population=coef, mass=mass)


def count_samples(chunk: Chunk) -> Array:
    """The rows in all, and those of the target."""
    return len(chunk.frame) * np.array([1, chunk.target])


@dataclass(frozen=True, eq=False, repr=False)
class CovariateShift(Estimand[Result]):
    """The mean outcome in another population, E[γ(X̃)].

    It assumes that, given the covariates, the mean outcome is the same in both populations.

    Parameters
    ----------
    target : table
        A sample of that population. It needs the covariates, and no outcome. If it has the columns
        that `sample_weight`, `cluster` or `strata` name, they apply to it too.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> source = pd.DataFrame({"old": [0, 0, 1, 1] * 50, "y": [0, 2, 4, 6] * 50})
    >>> older = dd.CovariateShift(pd.DataFrame({"old": [0, 1, 1, 1] * 50}))
    >>> round(dd.estimate(source, older, outcome="y", folds=1).estimate, 3)
    4.0
    """

    result_class = Result
    target: TableLike

    def __post_init__(self) -> None:
        if self.target is None:
            raise DataError("CovariateShift needs a target sample.")

    def second_sample(self) -> TableLike:
        return self.target

    def bind(self, study: Study) -> Query:
        n, n_target = study.chunks.total(count_samples)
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
