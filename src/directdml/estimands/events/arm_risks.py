"""From one arm's steps to its estimates: the risk at each time, its area, and a curve to draw."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression

from directdml.arrays.problem import Array, Problem
from directdml.estimands.events.follow_up import CENSORED, EVENT, FollowUp
from directdml.estimands.events.risk_curve import Step
from directdml.estimands.events.time_grids import evenly_among
from directdml.estimands.events.unadjusted import risks_with_influence
from directdml.inference.few_events import FEW_EVENTS, UNSEEN_EVENTS
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores

DRAWN_ERRORS = 12
"""The drawn curve's standard error is found at this many steps, and interpolated between them."""
NEAR_ONE_HALF = (0.4, 0.5, 0.6)
"""It is also found where the unadjusted risk has these values, for the limits of the median."""
UNBALANCED = 0.2
"""The standardised difference beyond which the censoring weights have failed to undo a loss."""
UNBALANCED_IN_ERRORS = 4
"""How many of its standard errors that difference must also be."""
DOMINANT_SHARE, DOMINANT_MULTIPLE = 0.25, 5
"""A censoring weight dominates at this share of its arm's, and this many times the mean one."""
FEW_EVENTS_CAVEAT = (
    f"Fewer than {FEW_EVENTS} people in an arm have had the event, or fewer than {FEW_EVENTS} are "
    f"known not to. {UNSEEN_EVENTS}"
)


@dataclass(frozen=True)
class _Scorer:
    """Scores for one arm. `people` holds that arm's part of the stage with a row for each."""

    people: Predictions
    arm: FollowUp

    def _for_everyone(self, values: Array) -> Array:
        full = np.zeros((*values.shape[:-1], len(self.people.problem)), values.dtype)
        full[..., self.arm.rows] = values
        return full

    def scores(self, steps: Sequence[Step], of_area: bool = False) -> RowScores:
        """One number for each step: its risk, or else the area under the risk."""
        people, arm = self.people, self.arm
        predicted = np.array([s.predicted_area if of_area else s.predicted for s in steps])
        corrected = np.array([s.corrected_area if of_area else s.corrected for s in steps])
        residual = self._for_everyone(corrected - predicted[:, arm.rows])
        weights = self._for_everyone(np.array([step.weights for step in steps]))
        ends = np.array([[step.end] for step in steps])
        scores = replace(
            RowScores.plain(people.problem, predicted + people.weights * residual),
            noise=people.weights * weights,
            residual=np.divide(residual, weights, out=np.zeros(weights.shape), where=weights != 0),
            trials=1.0 * (weights != 0),
            events=self._for_everyone((arm.ending == EVENT) & (arm.time <= ends)),
            # An event at a time that is not known adds about half the horizon to the area.
            event_size=steps[-1].end / 2 if of_area else 1.0,
        )
        # The stage's own outcome is the last risk. What it adds to the error scales to any other.
        last = people.residual
        scores = replace(scores, in_sample=people.in_sample, leverage=people.leverage)
        if people.added_noise and last[arm.rows].any():
            scale = np.linalg.norm(residual, axis=1, keepdims=True) / np.linalg.norm(last[arm.rows])
            noises = {name: scale * sd for name, sd in people.added_noise.items()}
            scores = replace(scores, added_noise=noises)
        return scores

    def censored_away(self, last: Step) -> list[str]:
        """The covariates on which those followed to the end, once weighted, differ from the arm."""
        problem, rows = self.people.problem, self.arm.rows
        of_arm = np.abs(problem.weight * self.people.weights)[rows]
        followed = of_arm * last.weights
        if not followed.sum() > 0:
            return []
        x, of_arm = problem.x[rows], of_arm / of_arm.sum()
        change = followed / followed.sum() - of_arm
        spread = np.sqrt(of_arm @ (x - of_arm @ x) ** 2)
        limit = max(UNBALANCED, UNBALANCED_IN_ERRORS * float(np.linalg.norm(change)))
        differs = (np.ptp(x, axis=0) > 0) & (np.abs(change @ x) > limit * spread)
        return [problem.schema.sources[j] for j in np.flatnonzero(differs)]

    def is_dominated(self, step: Step) -> bool:
        """Whether one person stands for much of the arm, because others like them were censored."""
        weights = step.weights[step.weights > 0]
        if not len(weights):
            return False
        return bool(
            weights.max() > max(DOMINANT_SHARE * weights.sum(), DOMINANT_MULTIPLE * weights.mean())
        )

    def walk(
        self, steps: Iterable[Step], kept: Array, among: Array
    ) -> tuple[Array, dict[float, Step]]:
        """The estimate `among` some people at every step, and the steps at the `kept` times."""
        weight, rows = self.people.problem.weight * among, self.arm.rows
        share = weight / weight.sum()
        arm_share = (share * self.people.weights)[rows]
        estimates, kept_steps, wanted = [], {}, set(kept.tolist())
        for step in steps:
            residual = step.corrected - step.predicted[rows]
            estimates.append(share @ step.predicted + arm_share @ residual)
            if step.end in wanted:
                kept_steps[step.end] = step
        return np.array(estimates), kept_steps


def _kept_from_falling(risks: Array, n_reported: int) -> Array:
    """The nearest rising curve in [0, 1] (Westling and others, 2020).

    The steps after the last time reported do not move those before it.
    """
    reported, later = np.split(risks, [n_reported])
    reported = np.clip(isotonic_regression(reported).x, 0, 1)
    if not len(later):
        return np.asarray(reported)
    return np.asarray(np.r_[reported, np.clip(isotonic_regression(later).x, reported[-1], 1)])


def unadjusted_risk(
    scores: Scores, people: Problem, arm: FollowUp, times: tuple[float, ...]
) -> Influence:
    """The arm's own Aalen–Johansen risk, with the study's weights, clusters and strata."""
    alpha = np.zeros((1, len(people)))
    alpha[0, arm.rows] = people.weight.sum() / arm.weight.sum()
    scorer, steps = _Scorer(Predictions(people, np.zeros_like(alpha), alpha), arm), []
    for time, (risk, influence) in zip(times, risks_with_influence(arm, times), strict=True):
        is_known = (arm.ending != CENSORED) | (arm.time >= time)
        weights = is_known / arm.uncensored(np.minimum(arm.time, time))
        predicted, corrected = np.full(len(people), risk), risk + influence
        steps.append(Step(time, predicted, corrected, weights, np.empty(0), np.empty(0)))
    return scores.average([scorer.scores(steps)]).within(0, 1)


@dataclass(frozen=True)
class ArmRisk:
    """One arm's risk of the event, had everyone been in that arm.

    Attributes
    ----------
    at_times, area
        The risk at the reported times, and the area under it up to the last.
    ends, curve
        The risk at the end of every step. The steps may go on past the last time reported.
    at_some_ends
        The risk at a few of those ends, between which its standard error is interpolated.
    was_moved
        Whether keeping the risk from falling, or from leaving [0, 1], moved it materially.
    is_dominated
        Whether one person's censoring weight is at some time a large share of the arm's.
    censored_away
        The covariates on which the censoring weights could not make up for those who left.
    """

    at_times: Influence
    area: Influence
    ends: Array
    curve: Array
    at_some_ends: Influence
    was_moved: bool
    is_dominated: bool
    censored_away: list[str]

    @staticmethod
    def of(
        scores: Scores,
        repeats: Sequence[tuple[Predictions, Iterable[Step]]],
        arm: FollowUp,
        ends: Array,
        times: tuple[float, ...],
    ) -> ArmRisk:
        """Each of the `repeats` has the arm's part of the people's predictions, and its steps."""
        n_reported = int(np.searchsorted(ends, times[-1], side="right"))
        later = n_reported + evenly_among(len(ends) - n_reported, DRAWN_ERRORS // 2)
        near_median = np.searchsorted(arm.incidence(ends[:-1]), NEAR_ONE_HALF)
        drawn = np.unique(np.r_[evenly_among(n_reported, DRAWN_ERRORS), later, near_median])
        curves, at_times, at_drawn, areas = [], [], [], []
        is_dominated = False
        for people, steps in repeats:
            scorer = _Scorer(people, arm)
            among = scores.in_subgroup(people.problem)
            curve, kept = scorer.walk(steps, np.r_[times, ends[drawn]], among)
            curves.append(curve)
            is_dominated |= any(scorer.is_dominated(kept[end]) for end in kept if end <= times[-1])
            at_times.append(scorer.scores([kept[time] for time in times]))
            areas.append(scorer.scores([kept[times[-1]]], of_area=True))
            at_drawn.append(replace(scorer.scores([kept[end] for end in ends[drawn]]), trials=None))
        censored_away = scorer.censored_away(kept[times[-1]])
        rising = _kept_from_falling(np.mean(curves, axis=0), n_reported)
        risk = scores.average(at_times).by_mean().within(0, 1)
        move = rising[np.searchsorted(ends, times)] - risk.estimate
        # The usual caveats count the events, and so would differ at almost every time.
        caveats = tuple(frozenset([FEW_EVENTS_CAVEAT] if doubts else []) for doubts in risk.caveats)
        at_some_ends = scores.average(at_drawn).by_mean()
        at_some_ends = replace(
            at_some_ends, estimates=at_some_ends.estimates + rising[drawn] - at_some_ends.estimate
        )
        return ArmRisk(
            at_times=replace(risk, estimates=risk.estimates + move, caveats=caveats),
            area=scores.average(areas).by_mean().within(0, times[-1]),
            ends=ends,
            curve=rising,
            at_some_ends=at_some_ends,
            was_moved=bool(np.any(np.abs(move) > np.fmax(0.5 * risk.std_error, 0.005))),
            is_dominated=is_dominated,
            censored_away=censored_away,
        )
