"""Checks of the table against the estimator's assumptions, made before any fit."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from directdml.errors import Caution, DataError, EstimationWarning, count, listing
from directdml.estimation.small_samples import FEW_EVENTS, rarer_outcomes
from directdml.inference.figures import Figures
from directdml.risk.problem import Array, Problem
from directdml.risk.scaling import Scaler
from directdml.study.stage import Stage

FEW_CLUSTERS = 10
FEW_DEGREES = 3
FEW_TARGET_ROWS = 30
CHECKED_ROWS = 2000
GIVEAWAY = 0.9
"""The share of a binary outcome's variance that one cut of one covariate must explain."""


def _some(rows: Problem) -> Problem:
    return (
        rows
        if len(rows) <= CHECKED_ROWS
        else rows.take(slice(0, None, len(rows) // CHECKED_ROWS + 1))
    )


def refuse_copies(pilot: Problem, outcome: Hashable) -> None:
    """Adjusting for a copy of the outcome would calmly give an effect of zero."""
    seen = pilot.take(pilot.observed)
    if len(seen) and np.ptp(seen.y) == 0 and len(seen) == np.count_nonzero(pilot.mass):
        raise DataError(f"The outcome {outcome!r} is constant, so there is nothing to explain.")
    if len(seen) < 10 or np.ptp(seen.y) == 0:
        return
    seen = _some(seen)
    both = np.column_stack([seen.x, seen.y])
    u = Scaler.fit(both, np.ones(len(seen)))(both)
    for j in np.flatnonzero(np.abs(u[:, -1] @ u[:, :-1]) / len(u) > 1 - 1e-9):
        if j or not pilot.schema.dosed:
            raise DataError(
                f"The covariate {pilot.schema.sources[j]!r} is a copy of the outcome {outcome!r}, "
                "and adjusting for it would erase any effect. Leave it out of the covariates."
            )


def _explained_by_a_cut(x: Array, y: Array) -> Array:
    """For each column, the largest share of y's variance that a single threshold explains."""
    n, order = len(y), np.argsort(x, axis=0)
    below = np.arange(1, n)[:, None]
    sums = np.cumsum((y - y.mean())[order], axis=0)[:-1]
    between_values = np.diff(np.take_along_axis(x, order, axis=0), axis=0) > 0
    return np.asarray((between_values * sums**2 / (below * (n - below))).max(axis=0) / y.var())


def _giveaways(seen: Problem) -> Array:
    """The columns that all but fix the outcome without the treatment's help."""
    first = int(seen.schema.dosed)
    x, y = seen.x[:, first:], seen.y
    values, counts = np.unique(y, return_counts=True)
    if len(values) == 2:
        enough = counts.min() >= 10
        return first + np.flatnonzero(enough & (_explained_by_a_cut(x, y) > GIVEAWAY))
    u = Scaler.fit(x, np.ones(len(x)))(x)
    if len(y) > 2 * x.shape[1] + 10:
        slopes = np.linalg.solve(u.T @ u + 1e-9 * np.eye(u.shape[1]), u.T @ (y - y.mean()))
        if np.var(y - u @ slopes) < 1e-8 * y.var():
            return first + np.flatnonzero(np.abs(slopes) > 0.01 * y.std())
    # A transform of the outcome, such as its logarithm, only rises or only falls with it.
    steps = np.diff(x[np.lexsort((x.sum(axis=1), y))], axis=0)[np.diff(np.sort(y)) > 0]
    in_step = np.abs(np.sign(steps).sum(axis=0)) > 0.95 * len(steps)
    return first + np.flatnonzero(in_step & (len(steps) >= 20))


def giveaway_cautions(pilot: Problem, outcome: Hashable) -> list[Caution]:
    seen = _some(pilot.take(pilot.observed))
    if len(seen) < 30 or np.ptp(seen.y) == 0 or seen.x.shape[1] <= seen.schema.dosed:
        return []
    blamed = dict.fromkeys(seen.schema.sources[j] for j in _giveaways(seen))
    if not blamed:
        return []
    return [
        EstimationWarning(
            f"The outcome {outcome!r} can be read off {listing(blamed, 8)}, which suggests that "
            "this was recorded after the treatment. Adjusting for it erases the effect, so list "
            "only covariates that were fixed beforehand."
        )
    ]


def _step_cautions(pilot: Problem, smooth: bool) -> list[Caution]:
    """A tree is flat between the values of a dose, and beyond their range."""
    steps = [abs(term.offset) for term in pilot.terms if term.offset]
    name, dose = pilot.schema.names[0], pilot.x[:, 0]
    if smooth:
        return []
    if pilot.fine or (steps and max(steps) < np.median(np.diff(np.unique(dose))) / 2):
        advice = "Use a wider step or smooth learners."
        if not steps:
            advice += " An automatic step is this small if the covariates nearly fix the dose."
        return [
            EstimationWarning(
                f"The estimand moves {name!r} by too little for trees to notice, and a learner is "
                f"not known to be smooth. {advice}"
            )
        ]
    beyond = np.mean(np.minimum(dose - dose.min(), dose.max() - dose) < max(steps, default=0) / 2)
    if beyond < max(0.05, 10 / len(dose)):
        return []
    return [
        EstimationWarning(
            f"For {beyond:.0%} of rows the step takes {name!r} outside its observed range, where "
            "trees are flat, so the slope is understated. Leave the step out, and each row will "
            "look only at doses that occur."
        )
    ]


def _cluster_cautions(pilot: Problem, arm_names: list[str]) -> list[Caution]:
    if pilot.cluster is None:
        return []
    counts = {
        a: len(pd.unique(pilot.cluster[pilot.observed & (pilot.arm == a)])) for a in pilot.active
    }
    fewest = min(counts, key=counts.__getitem__)
    if counts[fewest] >= FEW_CLUSTERS:
        return []
    where = f" in the group {arm_names[fewest]!r}" if len(counts) > 1 else ""
    return [
        EstimationWarning(
            f"There is data from only {count(counts[fewest], 'cluster')}{where}. The interval is "
            "widened for that, but it holds only if the clusters' errors are close to normal."
        )
    ]


def _event_cautions(stage: Stage) -> list[Caution]:
    pilot = stage.rows.pilot
    if stage.bounds is None or not stage.counts_events:
        return []
    _, rarer = rarer_outcomes(stage.rows, stage.bounds)
    return [
        EstimationWarning(
            f"The outcome takes its rarer value in only {count(int(rarer[a]), 'row')} of the group "
            f"{pilot.arms[a].label!r}. The interval allows for events that were not seen, but may "
            "not hold."
        )
        for a in pilot.active
        if rarer[a] < FEW_EVENTS and np.isin(pilot.y[pilot.observed], stage.bounds).all()
    ]


def assumption_cautions(stage: Stage, smooth: bool) -> list[Caution]:
    """`smooth` says that every learner is."""
    pilot = stage.rows.pilot
    found = _step_cautions(pilot, smooth) if pilot.schema.dosed else []
    if stage.translator.question.two_samples and stage.rows.sizes[1] < FEW_TARGET_ROWS:
        rows = count(int(stage.rows.sizes[1]), "target row")
        found.append(EstimationWarning(f"With only {rows}, the interval may be too narrow."))
    return found + _cluster_cautions(pilot, stage.arm_names) + _event_cautions(stage)


def interval_cautions(figures: Figures, clustered: bool) -> list[Caution]:
    """Numbers that one cluster, or a handful of units, decide."""
    if not clustered:
        return []
    if (alone := figures.freedom == 0).any():
        which = listing(label for label, flag in zip(figures.labels, alone, strict=True) if flag)
        subject = "The estimate" if len(alone) == 1 else f"The estimate for {which}"
        return [EstimationWarning(f"{subject} rests on one cluster, so it has no standard error.")]
    if figures.freedom.max() < FEW_DEGREES:
        return [
            EstimationWarning(
                f"A few clusters carry the estimate, which leaves {figures.freedom.max():.1f} "
                "degrees of freedom. The interval is wide for that reason."
            )
        ]
    return []
