"""Checks of the table against the estimator's assumptions, made before any fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from directdml.core.problem import Problem
from directdml.core.scaling import Scaler
from directdml.errors import Caution, DataError, EstimationWarning, count

FEW_CLUSTERS = 30
FEW_EVENTS = 5


def refuse_copies(pilot: Problem, outcome: str) -> None:
    """Adjusting for a copy of the outcome would calmly give an effect of zero."""
    seen = pilot.take(pilot.observed)
    if len(seen) and np.ptp(seen.y) == 0 and len(seen) == np.count_nonzero(pilot.mass):
        raise DataError(f"The outcome {outcome!r} is constant, so there is nothing to explain.")
    if len(seen) < 10 or np.ptp(seen.y) == 0:
        return
    both = np.column_stack([seen.x, seen.y])
    u = Scaler.fit(both, np.ones(len(seen)))(both)
    for j in np.flatnonzero(np.abs(u[:, -1] @ u[:, :-1]) / len(u) > 1 - 1e-9):
        if j or not pilot.schema.dosed:
            raise DataError(
                f"The covariate {pilot.schema.sources[j]!r} is a copy of the outcome {outcome!r}, "
                "and adjusting for it would erase any effect. Leave it out of the covariates."
            )


def _dense_edge(pilot: Problem) -> list[Caution]:
    """The AME's representer is −∂ log f/∂d only if the density f vanishes at both ends."""
    dose, n = np.sort(pilot.x[:, 0]), len(pilot)
    k, middle = max(10, n // 200), dose[3 * n // 4] - dose[n // 4]
    if n < 5 * k or not any(term.offset for term in pilot.terms):
        return []
    spans = {"lower": dose[k] - dose[0], "upper": dose[-1] - dose[-1 - k]}
    edges = [side for side, span in spans.items() if k / n * middle >= 0.25 * span]
    if not edges:
        return []
    return [
        EstimationWarning(
            f"The density of {pilot.schema.names[0]!r} does not vanish at its "
            f"{' or '.join(edges)} edge, as the marginal effect's debiasing assumes. The estimate "
            "leans on the outcome model there."
        )
    ]


def assumption_cautions(
    pilot: Problem, complete: bool, bounds: tuple[float, float] | None, smooth: bool
) -> list[Caution]:
    """`complete` says that the pilot is every row, and `smooth` that every learner is."""
    found = _dense_edge(pilot) if pilot.schema.dosed else []
    if pilot.fine and not smooth:
        found.append(
            EstimationWarning(
                f"The estimand moves {pilot.schema.names[0]!r} by too little for trees to notice, "
                "and a learner is not known to be smooth. Use a wider step or smooth learners."
            )
        )
    if 0 < (n_target := int(np.count_nonzero(pilot.mass == 0))) < FEW_CLUSTERS:
        found.append(
            EstimationWarning(f"With only {n_target} target rows, the interval may be too narrow.")
        )
    if pilot.cluster is not None and (n := len(pd.unique(pilot.cluster))) < FEW_CLUSTERS:
        found.append(EstimationWarning(f"With only {n} clusters, the interval may be too narrow."))
    for a in pilot.active if complete and bounds is not None else []:
        y = pilot.y[pilot.observed & (pilot.arm == a)]
        if (rarer := min(np.sum(y == y.max()), np.sum(y < y.max()))) < FEW_EVENTS and len(
            set(pilot.y)
        ) < 3:
            found.append(
                EstimationWarning(
                    f"The outcome takes its rarer value in only {count(rarer, 'row')} of the group "
                    f"{pilot.arms[a].label!r}, so the interval may not hold."
                )
            )
    return found
