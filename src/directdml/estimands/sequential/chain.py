"""Tie a regime's periods together: regressions nest backwards, and weights build up forwards.

With events, a stage has an outcome for the risk by each period that is still to end. A row that has
the event has the outcome 1 for all of them, and takes no part in the later stages.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.problem import Array, Bounds, Problem
from directdml.arrays.rows import Rows
from directdml.diagnostics.checks import caveat_cautions
from directdml.errors import Caution, EstimationWarning
from directdml.estimands.discrete.arms import resembling
from directdml.estimands.sequential.periods import Period
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.study.estimand import Answer
from directdml.study.stage import Fitted, Stage

ROUNDING = 1e-3
"""A change in the risk is a solver's rounding if it is under this share of the standard error."""


def _order_cautions(risks: Influence) -> list[Caution]:
    """Each period's risk has regressions of its own, so nothing forces the risks to rise."""
    slack = ROUNDING * np.nan_to_num(risks.std_error) + 1e-9
    falls = np.flatnonzero(np.diff(risks.estimate) < -slack[1:])
    outside = np.flatnonzero((risks.estimate < -slack) | (risks.estimate > 1 + slack))
    faults = [f"falls from period {risks.labels[k]} to {risks.labels[k + 1]}" for k in falls]
    faults += [f"lies outside [0, 1] in period {risks.labels[k]}" for k in outside]
    if not faults:
        return []
    caution = (
        f"The estimated risk {' and '.join(faults[:3])}, as no true risk can. Too few of those who "
        "follow the policy have the event for the periods to be told apart."
    )
    return [EstimationWarning(caution, code="risk-out-of-order")]


def _places(rows: Problem, among: Problem) -> Array:
    return np.searchsorted(among.position, rows.position)


def _one_outcome(predictions: Predictions, from_last: int) -> Predictions:
    """Every stage's last outcome is for the same period, so they are counted from there."""
    return predictions if predictions.problem.y.ndim == 1 else predictions.outcome(-1 - from_last)


@dataclass(frozen=True)
class Chain:
    """The periods in order of time. `bounds` is the range of the outcome, if it has one."""

    periods: Sequence[Period]
    bounds: Bounds

    def stages(self) -> tuple[Stage, ...]:
        stages = []
        for t, period in enumerate(self.periods):
            stage = replace(period.stage, alpha_problem=partial(self._cumulative, t))
            if t < len(self.periods) - 1:
                stage = replace(stage, outcome=partial(self._next_fit, t))
            stages.append(replace(stage, bounds=self.bounds))
        return tuple(stages)

    def split_on(self) -> Rows:
        """Folds spread evenly the rows that follow the policy longest, which are the scarcest."""
        first = self.periods[0].stage.rows.gather()
        depth = np.zeros(len(first), np.intp)
        for period in self.periods:
            depth[_places(period.stage.rows.gather(), first)[period.follows]] += 1
        return Rows.of(replace(first, stratum=depth, mass=np.ones(len(first))))

    def _next_fit(self, t: int, fitted: Fitted) -> Array:
        """What stage t regresses: the next stage's fit under the policy, or 1 after the event."""
        period, following = self.periods[t], self.periods[t + 1].stage.name
        rows, later = period.stage.rows.gather(), fitted.regression(following)
        fit = later.functional(fitted.gamma(following))
        y = np.zeros((*fit.shape[:-1], len(rows)))
        y[..., _places(later, rows)] = fit
        if period.had_event is None:
            return y
        return np.vstack([period.had_event, y + period.had_event])

    def _cumulative(self, t: int, fitted: Fitted) -> Problem:
        """Rows that have followed the policy must resemble the previous stage's weighted rows."""
        rows = self.periods[t].stage.rows.gather()
        (term,), weights = rows.terms, np.ones(len(rows))
        if t > 0:
            earlier = fitted.predictions(self.periods[t - 1].stage.name)
            weights = earlier.weights[_places(rows, earlier.problem)]
        asked = np.bincount(term.arm, np.abs(weights), len(rows.arms)) > 0
        arms = [replace(arm, known=None if asked[a] else 0.0) for a, arm in enumerate(rows.arms)]
        mass = rows.mass * self.periods[t].follows
        return resembling(replace(rows, arms=tuple(arms), mass=mass), weights)

    def mean(self, scores: Scores) -> Answer:
        return Answer(scores.nested_mean([period.stage.name for period in self.periods]))

    def _risk_scores(self, stages: dict[str, Predictions], last: int) -> RowScores:
        """The risk by the end of the stage `last`. Its trials are the followers seen until then."""
        periods = self.periods[: last + 1]
        from_last = sum(period.had_event is not None for period in self.periods[last + 1 :])
        chain = [_one_outcome(stages[period.stage.name], from_last) for period in periods]
        scores = RowScores.nested(chain)
        weights, events = scores.noise.copy(), np.zeros(len(scores.noise), bool)
        for period, predictions in zip(periods, chain, strict=True):
            if period.had_event is not None:
                places = _places(predictions.problem, chain[0].problem)[period.had_event]
                weights[places], events[places] = predictions.weights[period.had_event], True
        # The followers are one group, whichever arm the policy first put them in.
        arm = np.zeros(len(weights), np.intp)
        rows = replace(scores.rows, arm=arm, arms=scores.rows.arms[:1])
        return replace(scores, rows=rows, noise=weights, trials=1.0 * (weights != 0), events=events)

    def risks(self, labels: Sequence[Hashable], scores: Scores) -> Answer:
        repeats = scores.repeats()
        by_period = [
            scores.average([self._risk_scores(stages, last) for stages in repeats]).within(0, 1)
            for last, period in enumerate(self.periods)
            if period.had_event is not None
        ]
        if scores.groups is not None:
            # Subgroups are compared on the last risk alone.
            return Answer(by_period[-1])
        risks = Influence.join(by_period).labelled(labels, "period")
        # The last risk is the estimate itself, whose caveats are given in any case.
        cautions = caveat_cautions(risks.take(np.arange(len(risks) - 1)))
        cautions += _order_cautions(risks)
        return Answer(by_period[-1], parts={"risks": risks}, cautions=tuple(cautions))
