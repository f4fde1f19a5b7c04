"""Each row's score for one number or several, with what its standard error needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.inference.predictions import Predictions


@dataclass(frozen=True)
class RowScores:
    """Arrays are (rows,), or (numbers, rows) where several numbers differ.

    The estimate is Σ weight·value / Σ weight·population, with the sampling weights of `rows`.

    Attributes
    ----------
    counted
        Which rows a table reports as lying behind the number.
    noise, residual
        The factor on each row's residual in its `value`, and that residual.
    bias, unseen_noise, leverage_term
        As in `Predictions`.
    offset
        What moves the estimate and not its influence, as the methods other than one-step do.
    trials, events, event_size
        For a binary outcome: how much each row counts as a trial of its arm, whether it had the
        event, and the distance between the outcome's two values. Few events widen the interval.
    is_binary
        False if events vary in size. Then it does no harm that few rows are without one.
    group
        Each row's subgroup, if every number is wanted in each.
    """

    rows: Problem
    counted: Array
    value: Array
    population: Array
    noise: Array
    residual: Array
    bias: Array | None = None
    unseen_noise: Array | None = None
    leverage_term: Array | None = None
    offset: Array | None = None
    trials: Array | None = None
    events: Array | None = None
    event_size: float = 1.0
    is_binary: bool = True
    group: Array | None = None

    @property
    def weight(self) -> Array:
        return self.rows.weight

    @staticmethod
    def plain(rows: Problem, value: Array, population: Array | None = None) -> RowScores:
        """Values that involve no regression."""
        population = np.ones(len(rows)) if population is None else population
        return RowScores(
            rows=_without_regressors(rows),
            counted=(rows.mass > 0) | rows.missing_outcome,
            value=value,
            population=population,
            noise=population,
            residual=np.zeros(len(rows)),
        )

    @staticmethod
    def of(predictions: Predictions) -> RowScores:
        """A stage's own score."""
        problem, weights = predictions.problem, predictions.weights
        scores = replace(
            RowScores.plain(problem, predictions.score, problem.population),
            noise=weights,
            residual=predictions.residual,
            bias=predictions.bias,
            unseen_noise=predictions.unseen_noise,
            leverage_term=predictions.leverage_term,
        )
        if predictions.event_values is None:
            return scores
        low, high = predictions.event_values
        trials = 1.0 * (weights != 0)
        events = problem.observed & (problem.y != low)
        is_binary = bool(np.all(problem.y[events] == high))
        return replace(
            scores, trials=trials, events=events, event_size=high - low, is_binary=is_binary
        )

    @staticmethod
    def nested(stages: Sequence[Predictions]) -> RowScores:
        """The first stage's m, plus the correction of every stage (Chernozhukov et al., 2022).

        Each stage has some of the first one's rows. The last one's weights are the scarcest.
        """
        first, last = stages[0].problem, stages[-1]

        def spread(stage: Predictions, values: Array) -> Array:
            full = np.zeros((*values.shape[:-1], len(first)))
            full[..., np.searchsorted(first.position, stage.problem.position)] = values
            return full

        def summed(name: str) -> Array | None:
            found = [spread(s, getattr(s, name)) for s in stages if getattr(s, name) is not None]
            return sum(found[1:], found[0]) if found else None

        corrections = sum(spread(stage, stage.weights * stage.residual) for stage in stages)
        innermost = RowScores.of(last)
        return replace(
            RowScores.plain(first, stages[0].plug_in + corrections, first.population),
            noise=spread(last, last.weights),
            residual=spread(last, last.residual),
            bias=summed("bias"),
            unseen_noise=summed("unseen_noise"),
            leverage_term=summed("leverage_term"),
            trials=None if innermost.trials is None else spread(last, innermost.trials),
            events=None if innermost.events is None else spread(last, innermost.events),
            event_size=innermost.event_size,
            is_binary=innermost.is_binary,
        )

    def with_noise(self, name: str, sd: Array) -> RowScores:
        """With noise that the rows' values do not show. `name` is its variance component."""
        earlier = 0.0 if self.unseen_noise is None else self.unseen_noise
        return replace(self, unseen_noise=np.copysign(np.hypot(earlier, sd), earlier + sd))

    def times(self, factor: Array) -> RowScores:
        """Each row's value, and all that goes with it, multiplied. The population is unchanged."""
        names = ("value", "noise", "bias", "unseen_noise", "leverage_term")
        present = [name for name in names if getattr(self, name) is not None]
        scaled = replace(self, **{name: factor * getattr(self, name) for name in present})
        if self.trials is None:
            return scaled
        return replace(scaled, trials=self.trials * np.square(factor, dtype=float))


def _without_regressors(rows: Problem) -> Problem:
    """Scores may travel from Dask's workers, and the regressors need not go with them."""
    return replace(rows, x=np.empty((len(rows), 0)), terms=())
