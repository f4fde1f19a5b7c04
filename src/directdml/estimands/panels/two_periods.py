"""Difference in differences for a panel of two periods."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.panels.covariates import with_default_covariates
from directdml.results.result import Result
from directdml.study.capabilities import Arms, Capabilities, of_linear_functional
from directdml.study.estimand import PARALLEL_TRENDS, Description, OfTreatment, Query
from directdml.study.stage import Stage
from directdml.study.study import Study


def _count_other_values(part: Problem) -> int:
    """How many of the earlier and the later outcomes are neither 0 nor 1."""
    assert part.baseline is not None
    levels = np.array([part.baseline, part.baseline + part.y])[:, part.mass > 0]
    return int(np.count_nonzero((levels != 0) & (levels != 1)))


def _has_later_event(place: int, rows: Problem) -> Array:
    assert rows.baseline is not None
    return np.asarray((rows.mass > 0) & (rows.baseline + rows.y == 1))


def _capabilities(stage: Stage) -> Capabilities:
    """The stage regresses a change. If the outcome itself is binary, the means are still risks."""
    capabilities = of_linear_functional(stage)
    if not isinstance(capabilities.arms, Arms) or stage.rows.layout.baseline is None:
        return capabilities
    if stage.rows.total(_count_other_values):
        return capabilities
    arms = replace(capabilities.arms, are_chances=True, events=_has_later_event)
    return replace(capabilities, arms=arms)


@dataclass(frozen=True)
class DiD(OfTreatment[Result]):
    """Difference in differences for a two-period panel, with one row for each unit.

    This is the average effect on the treated (ATT) of the change, outcome − `before`. It assumes
    that, given the covariates, the two groups would have changed alike without the treatment.

    Parameters
    ----------
    treatment : column name
        Whether the unit was treated between the two periods.
    before : column name
        The outcome in the earlier period.
    treated, control : label, optional
        The two labels of the treatment to compare, if no convention such as 0 and 1 decides them.

    References
    ----------
    Sant'Anna and Zhao (2020), "Doubly robust difference-in-differences estimators", Journal of
    Econometrics 219.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame({"d": np.arange(1000) % 2, "y0": rng.normal(size=1000)})
    >>> table["y1"] = table.y0 + 1 + 2 * table.d + rng.normal(size=1000)
    >>> round(dd.estimate(table, dd.DiD("d", before="y0"), outcome="y1").estimate)
    2
    """

    result_class = Result
    before: Hashable
    treated: Hashable = None
    control: Hashable = None

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment, "earlier outcome": self.before}

    def bind(self, study: Study) -> Query:
        contrast = Contrast.read(study, self.treated, self.control, among="treated")
        arm = contrast.coding.levels.codes(study.head[study.columns["treatment"]])
        study = with_default_covariates(
            study, study.head, arm == contrast.control, np.zeros_like(arm)
        )
        stage, before = study.stage("effect", contrast), study.columns["earlier outcome"]
        description = Description(
            "difference-in-differences effect on the treated",
            f"difference-in-differences effect of {contrast} on the change from {before} to "
            f"{study.outcome_text(stage)} among the treated",
            PARALLEL_TRENDS,
            details={**contrast.details, "before": str(before)},
            method=(
                "We compared the change in the treated units' outcome with that of controls like "
                "them, assuming parallel trends given the covariates (Sant'Anna and Zhao, 2020)."
            ),
        )
        return Query((stage,), description, declares=_capabilities(stage))
