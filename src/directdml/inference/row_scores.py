"""Each row's score for one number or several, with what its standard error needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.inference.few_events import in_squares
from directdml.inference.leverage import Leverage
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
    bias, added_noise, in_sample, leverage
        As in `Predictions`.
    leverage_term
        What each row's influence gains because a later fit, such as a spline, has seen the row.
    sides
        The number of each row's side of the comparison, if that is not its arm.
    lenders
        Gives the residuals that a side of one cluster borrows, if not the other side's.
    pools_tails
        False for numbers that will be averaged, whose allowances for a long tail would add up,
        and for those about part of the table, which may truly vary less than the whole.
    limits
        The least and the greatest `value` that a row can be expected to have.
    offset
        What moves the estimate and not its influence, as the methods other than one-step do.
    trials, events, event_size
        For a binary outcome: how much each row counts as a trial of its arm, whether it had the
        event, and the distance between the outcome's two values. Few events widen the interval.
    is_binary
        False if events vary in size. Then it does no harm that few rows are without one.
    events_caveat
        What to say of few events, in place of a sentence about each arm.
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
    added_noise: Mapping[str, Array] = field(default_factory=dict)
    in_sample: bool = False
    leverage: Leverage | None = None
    leverage_term: Array | None = None
    sides: Array | None = None
    lenders: Callable[[], RowScores] | None = None
    pools_tails: bool = True
    limits: tuple[Array, Array] | None = None
    offset: Array | None = None
    trials: Array | None = None
    events: Array | None = None
    event_size: float = 1.0
    is_binary: bool = True
    events_caveat: str | None = None
    group: Array | None = None

    @property
    def weight(self) -> Array:
        return self.rows.weight

    def on_each_side(self) -> list[Array]:
        """Which rows are on each side of the comparison. With one arm there are no sides."""
        if self.sides is not None:
            return [self.sides == 0, self.sides == 1]
        n_arms = len(self.rows.arms)
        return [self.rows.arm == arm for arm in range(n_arms)] if n_arms > 1 else []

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
            added_noise=predictions.added_noise,
            in_sample=predictions.in_sample,
            leverage=predictions.leverage,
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

        Each stage has some of the first one's rows. The last one's weights are on the fewest.
        """
        first, last = stages[0].problem, stages[-1]

        def spread(stage: Predictions, values: Array) -> Array:
            full = np.zeros((*values.shape[:-1], len(first)))
            full[..., np.searchsorted(first.position, stage.problem.position)] = values
            return full

        def summed(values: Sequence[Array | None]) -> Array | None:
            pairs = zip(stages, values, strict=True)
            present = [spread(stage, each) for stage, each in pairs if each is not None]
            return sum(present[1:], present[0]) if present else None

        names = dict.fromkeys(name for stage in stages for name in stage.added_noise)
        noises = {name: summed([s.added_noise.get(name) for s in stages]) for name in names}
        # Each stage has a leverage of its own, so what they add is summed here.
        gains = [
            None if s.leverage is None else (s.leverage.factors[0] - 1) * s.weights * s.residual
            for s in stages
        ]
        corrections = sum(spread(stage, stage.weights * stage.residual) for stage in stages)
        innermost = RowScores.of(last)
        return replace(
            RowScores.plain(first, stages[0].plug_in + corrections, first.population),
            noise=spread(last, last.weights),
            residual=spread(last, last.residual),
            bias=summed([stage.bias for stage in stages]),
            added_noise={name: sd for name, sd in noises.items() if sd is not None},
            leverage_term=summed(gains),
            trials=None if innermost.trials is None else spread(last, innermost.trials),
            events=None if innermost.events is None else spread(last, innermost.events),
            event_size=innermost.event_size,
            is_binary=innermost.is_binary,
        )

    def with_noise(self, name: str, sd: Array) -> RowScores:
        """With noise that the rows' values do not show. `name` is its variance component."""
        both = in_squares(self.added_noise[name], sd) if name in self.added_noise else sd
        return replace(self, added_noise={**self.added_noise, name: both})

    def times(self, factor: Array) -> RowScores:
        """Each row's value, and all that goes with it, multiplied. The population is unchanged."""
        scaled = replace(
            self,
            value=factor * self.value,
            noise=factor * self.noise,
            bias=None if self.bias is None else factor * self.bias,
            added_noise={name: factor * sd for name, sd in self.added_noise.items()},
            leverage_term=None if self.leverage_term is None else factor * self.leverage_term,
            limits=None,
        )
        if self.trials is None:
            return scaled
        return replace(scaled, trials=self.trials * np.square(factor, dtype=float))


def _without_regressors(rows: Problem) -> Problem:
    """Scores may travel from Dask's workers, and the regressors need not go with them."""
    return replace(rows, x=np.empty((len(rows), 0)), terms=())
