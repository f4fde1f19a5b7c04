"""Checks of the table against the estimator's assumptions, made before any fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from directdml.errors import Caution, EstimationWarning, count, listing
from directdml.estimation.small_samples import FEW_EVENTS, rarer_outcomes
from directdml.inference.figures import Figures
from directdml.risk.problem import Problem
from directdml.study.stage import Stage

FEW_CLUSTERS = 10
FEW_DEGREES = 3
FEW_TARGET_ROWS = 30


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
