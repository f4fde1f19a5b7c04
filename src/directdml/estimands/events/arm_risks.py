"""From one arm's steps to its estimates: the risk at each time, its area, and a curve to draw."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression

from directdml.arrays.problem import Array
from directdml.estimands.events.follow_up import EVENT, FollowUp
from directdml.estimands.events.risk_curve import Step
from directdml.inference.few_events import FEW_EVENTS, UNSEEN_EVENTS
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores

DRAWN_ERRORS = 12
"""The drawn curve's standard error is found at this many steps, and interpolated between them."""
UNBALANCED = 0.2
"""The standardised difference beyond which the censoring weights have failed to undo a loss."""
CLEARLY = 4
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
        own = people.residual
        if people.leverage_term is not None:
            factor = np.divide(people.leverage_term, own, out=np.zeros(len(own)), where=own != 0)
            scores = replace(scores, leverage_term=factor * residual)
        if people.unseen_noise is not None and own[arm.rows].any():
            scale = np.linalg.norm(residual, axis=1, keepdims=True) / np.linalg.norm(own[arm.rows])
            scores = replace(scores, unseen_noise=scale * people.unseen_noise)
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
        limit = max(UNBALANCED, CLEARLY * float(np.linalg.norm(change)))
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
        own_share = (share * self.people.weights)[rows]
        estimates, found, wanted = [], {}, set(kept.tolist())
        for step in steps:
            residual = step.corrected - step.predicted[rows]
            estimates.append(share @ step.predicted + own_share @ residual)
            if step.end in wanted:
                found[step.end] = step
        return np.array(estimates), found


@dataclass(frozen=True)
class ArmRisk:
    """One arm's risk of the event, had everyone been in that arm.

    Attributes
    ----------
    at_times, area
        The risk at the reported times, and the area under it up to the last.
    ends, curve, std_error
        The risk at the end of every step.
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
    std_error: Array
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
        drawn = np.unique(np.linspace(0, len(ends) - 1, DRAWN_ERRORS).astype(int))
        curves, at_times, at_drawn, areas = [], [], [], []
        is_dominated = False
        for people, steps in repeats:
            scorer = _Scorer(people, arm)
            among = scores.in_subgroup(people.problem)
            curve, kept = scorer.walk(steps, np.r_[times, ends[drawn]], among)
            curves.append(curve)
            is_dominated |= any(map(scorer.is_dominated, kept.values()))
            at_times.append(scorer.scores([kept[time] for time in times]))
            areas.append(scorer.scores([kept[times[-1]]], of_area=True))
            at_drawn.append(replace(scorer.scores([kept[end] for end in ends[drawn]]), trials=None))
        censored_away = scorer.censored_away(kept[times[-1]])
        rising = np.clip(isotonic_regression(np.mean(curves, axis=0)).x, 0, 1)
        risk = scores.average(at_times).by_mean()
        move = rising[np.searchsorted(ends, times)] - risk.estimate
        # The usual caveats count the events, and so would differ at almost every time.
        caveats = tuple(frozenset([FEW_EVENTS_CAVEAT] if own else []) for own in risk.caveats)
        variances = scores.average(at_drawn).by_mean().std_error ** 2
        return ArmRisk(
            at_times=replace(risk, estimates=risk.estimates + move, caveats=caveats),
            area=scores.average(areas).by_mean(),
            ends=ends,
            curve=rising,
            std_error=np.sqrt(np.interp(rising, np.r_[0.0, rising[drawn]], np.r_[0.0, variances])),
            was_moved=bool(np.any(np.abs(move) > np.fmax(0.5 * risk.std_error, 0.005))),
            is_dominated=is_dominated,
            censored_away=censored_away,
        )
