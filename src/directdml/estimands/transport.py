"""A study's average effect, carried to another population.

The two tables are stacked, and the target's rows form an arm of their own that has no outcomes.
The functional is m = γ(1, Z̃) − γ(0, Z̃) on those rows. Its α weights each of the study's two arms
to resemble the target, so it is learnt in one piece, and not as a propensity times a density ratio.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from directdml.arrays.problem import Arm, Array, Problem, Term
from directdml.errors import DataError
from directdml.estimands.covariate_shift import count_samples
from directdml.estimands.discrete.arms import Contrast
from directdml.results.result import Result
from directdml.study.estimand import UNCONFOUNDED, Description, OfTreatment, Query
from directdml.study.functional import constant
from directdml.study.roles import PROPENSITIES
from directdml.study.study import Study
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder
from directdml.tables.frames import TableLike, find_column

SAME_EFFECT = (
    "Transportability: given the covariates, the effect is the same in the study and the target."
)


@dataclass(frozen=True, kw_only=True)
class TransportedContrast(Contrast):
    """`target_share` is the target's share of the stacked rows."""

    target_share: float
    two_samples: bool = True

    @staticmethod
    def to_target(contrast: Contrast, target_share: float) -> TransportedContrast:
        # A row may stand for fewer people in the target than in the study, so α has no floor.
        arms = [replace(arm, floor=0.0) for arm in contrast.arms]
        arms.append(Arm("target", known=0.0, is_target=True))
        fields: dict[str, Any] = vars(contrast) | {"arms": tuple(arms), "two_samples": True}
        return TransportedContrast(**fields, target_share=target_share)

    def arm_in(self, chunk: Chunk) -> Array:
        if chunk.target:
            return constant(len(self.arms) - 1, len(chunk.frame))
        return self.arm_of(chunk.frame)

    def stratum_of(self, chunk: Chunk, arm: Array) -> Array:
        return arm

    def with_terms(self, rows: Problem, chunk: Chunk, encoder: Encoder) -> Problem:
        n = len(rows)
        population = np.full(n, chunk.target / self.target_share)
        mass = constant((not chunk.target) / (1 - self.target_share), n)
        signs = sorted(self.signs.items())
        terms = tuple(Term(sign * population, constant(arm, n)) for arm, sign in signs)
        return replace(rows, terms=terms, population=population, mass=mass)


@dataclass(frozen=True, eq=False, repr=False)
class TransportedATE(OfTreatment[Result]):
    """The average treatment effect in the population of another table, E[γ(1, Z̃) − γ(0, Z̃)].

    It carries the effect that a trial, or any other study, has found to the people whom a decision
    is about. Beyond what the ATE assumes, the covariates must hold whatever both changes the effect
    and differs between the two populations.

    Parameters
    ----------
    treatment : str
        The column of treatments.
    target : table
        A sample of that population. It needs the covariates, and no treatment or outcome. If it has
        the columns that `sample_weight`, `cluster` or `strata` name, they apply to it too.
    treated, control : label, optional
        The two levels to compare, as for `ATE`.

    References
    ----------
    Dahabreh, I. J., Robertson, S. E., Steingrimsson, J. A., Stuart, E. A. and Hernán, M. A. (2020).
    "Extending inferences from a randomized trial to a new target population". Statistics in
    Medicine 39(14).

    Examples
    --------
    The effect is 1 among the young and 5 among the old, who are three in four of the target.

    >>> import directdml as dd, pandas as pd
    >>> trial = pd.DataFrame({"old": [0, 0, 1, 1] * 50, "d": [0, 1] * 100})
    >>> trial["y"] = trial.d * (1 + 4 * trial.old) + [0, 0, 0, 0, 1, 1, 1, 1] * 25
    >>> older = dd.TransportedATE("d", pd.DataFrame({"old": [0, 1, 1, 1] * 50}))
    >>> round(dd.estimate(trial, older, outcome="y", folds=1).estimate, 3)
    4.0
    """

    result_class = Result
    target: TableLike
    treated: Hashable = None
    control: Hashable = None

    def __post_init__(self) -> None:
        if self.target is None:
            raise DataError("TransportedATE needs a target sample.")

    def second_sample(self) -> TableLike:
        return self.target

    def bind(self, study: Study) -> Query:
        for role in PROPENSITIES:
            if role in study.columns:
                # TMLE and the diagnostics need α at the target's rows too.
                find_column(study.target_columns or [], study.columns[role], role, "target sample")
        n, n_target = study.chunks.total(count_samples)
        contrast = Contrast.read(study, self.treated, self.control)
        stage = study.stage("effect", TransportedContrast.to_target(contrast, n_target / n))
        outcome = study.outcome_text(stage)
        description = Description(
            "average treatment effect in the target population",
            f"average treatment effect of {contrast} on {outcome} in the target population",
            (UNCONFOUNDED[0], SAME_EFFECT, *UNCONFOUNDED[1:]),
            details={**contrast.details, "n_target": int(n_target)},
            facts=(("Target rows", f"{n_target:,}"),),
            method=(
                f"Each arm was weighted to resemble a sample of {n_target:,} from the target "
                "population (Dahabreh et al., 2020), and the variance allows for both samples."
            ),
        )
        return Query((stage,), description)

    def __repr__(self) -> str:
        arms = f"treated={self.treated!r}, control={self.control!r}"
        return f"TransportedATE({self.treatment!r}, <{type(self.target).__name__}>, {arms})"
