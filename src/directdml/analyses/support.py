"""Whether a group of rows has enough of each arm for its effect to come from the data."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem
from directdml.errors import Caution, EstimationWarning, listing
from directdml.estimation.fit import Fit
from directdml.learners.riesz.known import KnownPropensity
from directdml.tables.frames import with_index_levels

FEW_ROWS = 10
EXTRAPOLATED = "so their effect is extrapolated by the outcome model and its interval does not hold"


def rows_by_arm(problem: Problem, group: Array, n_groups: int) -> Array:
    """Each group's rows in the population, then those with an outcome in each arm compared."""
    kinds = [problem.population > 0]
    kinds += [problem.observed & (problem.arm == arm) for arm in problem.active]
    return np.array([np.bincount(group, kind, n_groups) for kind in kinds])


def fewest_by_level(series: pd.Series, problem: Problem) -> pd.Series:
    """For each value of a column that occurs in the population, the rows of its smallest arm."""
    codes, levels = pd.factorize(series, use_na_sentinel=False)
    counts = rows_by_arm(problem, codes, len(levels))
    return pd.Series(counts.min(axis=0), levels)[counts[0] > 0]


def not_adjusted_for(fit: Fit, columns: Sequence[Hashable]) -> list[Hashable]:
    """Those of these columns that could still confound. In a known design, none can."""
    if isinstance(fit.learners.named_riesz, KnownPropensity):
        return []
    others = [column for column in columns if column not in fit.query.stages[0].covariates]
    for factor in fit.study.fixed_effects:
        # A fixed effect adjusts for whatever is constant within its levels.
        table = with_index_levels([factor.column, *others], fit.study.head)
        by_level = table.groupby(table[factor.column].to_numpy(), sort=False)
        others = [column for column in others if by_level[column].nunique().max() > 1]
    return others


def support_cautions(
    subject: str, labels: Sequence[Hashable], fewest: Array, consequence: str = EXTRAPOLATED
) -> list[Caution]:
    """Name the groups whose smallest arm has no rows, or few.

    `subject` begins the sentence, with "{}" where the labels go. `fewest` counts each group's rows
    in its smallest arm, and `consequence` says what follows from having none.
    """
    findings = (
        (fewest == 0, f"have no rows in some arm or sample, {consequence}"),
        ((fewest > 0) & (fewest < FEW_ROWS), f"have under {FEW_ROWS} rows in some arm or sample"),
    )
    return [
        EstimationWarning(
            f"{subject.replace('{}', listing(compress(labels, which)), 1)} {words}.",
            code="unsupported-group",
        )
        for which, words in findings
        if which.any()
    ]
