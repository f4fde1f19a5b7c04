"""The cross-fitted scores of every stage, and the means that an estimand takes of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np

from directdml.arrays.problem import Array, Bounds, Problem
from directdml.compute.parts import InMemory, Parts
from directdml.inference.averaging import average
from directdml.inference.influence import Influence, combine
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.tmle import fluctuated, solve_fluctuation
from directdml.inference.units import Units

Method = Literal["one-step", "tmle", "weighting", "plug-in"]
METHODS: tuple[str, ...] = get_args(Method)


@dataclass(frozen=True)
class Subgroups:
    """For each part of the table, its rows' positions and their group numbers.

    If `only` names a group, every mean is that group's alone. An estimand's map from the means to
    its answer then serves a subgroup just as it serves the whole table.
    """

    codes: Parts[tuple[Array, Array]]
    count: int
    only: int | None = None


def _in_groups(pair: tuple[RowScores, tuple[Array, Array]]) -> RowScores:
    scores, (position, codes) = pair
    return replace(scores, group=codes[np.searchsorted(position, scores.rows.position)])


def _unchanged(scores: RowScores) -> RowScores:
    return scores


def _limits(bounds: Bounds, problem: Problem) -> tuple[Array, Array] | None:
    """The least and the greatest m(W, γ) of each row, for a γ within the outcome's bounds."""
    if bounds is None or not problem.terms or problem.y.ndim > 1:
        return None
    ends = np.array([[term.coef * end for end in bounds] for term in problem.terms])
    return ends.min(axis=1).sum(axis=0), ends.max(axis=1).sum(axis=0)


def _by_method(method: str, bounds: Bounds, predictions: Predictions) -> RowScores:
    """Every method has the one-step influence, and its estimate lies some way from that one."""
    scores = replace(RowScores.of(predictions), limits=_limits(bounds, predictions.problem))
    if method == "weighting":
        return replace(scores, offset=predictions.weights * predictions.problem.y - scores.value)
    if method in ("tmle", "plug-in"):
        return replace(scores, offset=predictions.plug_in - scores.value)
    return scores


def _over_target(bounds: Bounds, predictions: Predictions) -> RowScores:
    problem = predictions.problem
    scores = RowScores.plain(problem, predictions.plug_in, problem.population)
    return replace(scores, limits=_limits(bounds, problem))


def _over_source(method: str, source_mass: float, predictions: Predictions) -> RowScores:
    return replace(
        _by_method(method, None, predictions),
        value=predictions.weights * predictions.residual,
        population=source_mass * (predictions.problem.population == 0),
    )


def _one_arm(arm: int, predictions: Predictions) -> Predictions:
    return predictions.one_arm(arm)


def _of_arm(method: str, arm: int, epsilon: float, bounds: Bounds, whole: Predictions) -> RowScores:
    """A contrast of changes gets back its level, from the earlier outcomes of the treated."""
    of_arm, problem = whole.one_arm(arm), whole.problem
    if method == "tmle":
        of_arm = fluctuated(epsilon, bounds, of_arm)
    scores = _by_method(method, bounds, of_arm)
    if problem.baseline is None:
        return scores
    treated = problem.signs[problem.arm] > 0
    return replace(scores, value=scores.value + whole.weights * treated * problem.baseline)


@dataclass(frozen=True)
class Scores:
    """What an estimand's `combine` receives.

    Attributes
    ----------
    stages, bounds
        By the name of each stage: its predictions under each repeat, and its outcome's range.
    source_mass
        With two samples, the mass of a source row that has an outcome.
    groups
        If there are any, every mean is taken in each of them.
    is_split
        Whether the fits were made on other folds.
    """

    stages: Mapping[str, Sequence[Parts[Predictions]]]
    bounds: Mapping[str, Bounds]
    units: Units
    method: str = "one-step"
    source_mass: float | None = None
    groups: Subgroups | None = None
    is_split: bool = True

    def _stream(self, parts: Parts[RowScores]) -> Iterator[RowScores]:
        if self.groups is None:
            return parts.stream(_unchanged)
        return parts.zip(self.groups.codes).stream(_in_groups)

    def _average(self, repeats: Sequence[Parts[RowScores]]) -> Influence:
        n_groups = 1 if self.groups is None else self.groups.count
        streams = [partial(self._stream, parts) for parts in repeats]
        means = average(streams, self.units, n_groups)
        if self.groups is None or self.groups.only is None:
            return means
        return means.take(np.arange(self.groups.only, len(means), n_groups))

    def in_subgroup(self, rows: Problem) -> Array:
        """Which of these rows the means are taken over. With no subgroup, that is all of them."""
        if self.groups is None or self.groups.only is None:
            return np.ones(len(rows), bool)
        position, codes = self.groups.codes.gather("A subgroup of this estimand")[0]
        return np.asarray(codes[np.searchsorted(position, rows.position)] == self.groups.only)

    def _with_method(self, means: Influence) -> Influence:
        """The plug-in estimate has no valid standard error."""
        if self.method == "plug-in":
            return replace(means, degrees_of_freedom=np.zeros(len(means)))
        return means

    def of_rows(self, stage: str, rule: Callable[[Predictions], RowScores]) -> Influence:
        """The mean of any row scores that one stage gives."""
        return self._average([parts.map(rule) for parts in self.stages[stage]])

    def mean(self, stage: str) -> Influence:
        """The stage's own estimate, by the method in use: one number for each of its outcomes."""
        bounds = self.bounds[stage]
        if self.source_mass is None or self.groups is not None:
            return self._with_method(self.of_rows(stage, partial(_by_method, self.method, bounds)))
        # Each sample's size is fixed, so each one's part is centred on its own mean.
        over_target = self.of_rows(stage, partial(_over_target, bounds))
        over_source = self.of_rows(stage, partial(_over_source, self.method, self.source_mass))
        both = combine(np.add, over_source, over_target)
        return self._with_method(replace(both, limits=over_target.limits))

    def arm_mean(self, stage: str, arm: int) -> Influence:
        """One arm's mean outcome in the stage's population. TMLE targets that mean afresh."""
        repeats, bounds = [], self.bounds[stage]
        if self.source_mass is not None:
            # With two samples, `mean` centres each on its own mean.
            of_arm = [parts.map(partial(_one_arm, arm)) for parts in self.stages[stage]]
            return replace(self, stages={stage: of_arm}).mean(stage)
        for parts in self.stages[stage]:
            epsilon = 0.0
            if self.method == "tmle":
                epsilon, _ = solve_fluctuation(parts.map(partial(_one_arm, arm)), bounds)
            repeats.append(parts.map(partial(_of_arm, self.method, arm, epsilon, bounds)))
        return self._with_method(self._average(repeats))

    def repeats(self) -> list[dict[str, Predictions]]:
        """Every stage's rows at once, under each repeat."""
        return [
            {
                name: parts.gather("This estimand")[0]
                for name, parts in zip(self.stages, repeat, strict=True)
            }
            for repeat in zip(*self.stages.values(), strict=True)
        ]

    def average(self, repeats: Sequence[RowScores]) -> Influence:
        """The mean of row scores that draw on several stages. Give them for each repeat."""
        return self._average([InMemory([scores]) for scores in repeats])

    def nested_mean(self, stages: Sequence[str]) -> Influence:
        """The estimate from stages that each regress the next one's functional."""
        repeats = [[each[name] for name in stages] for each in self.repeats()]
        mean = self.average([RowScores.nested(each) for each in repeats])
        bounds = self.bounds[stages[-1]]
        # A chain of averages stays within the outcome's range, unless it holds a contrast.
        has_contrast = any(np.any(t.coef < 0) for each in repeats[0] for t in each.problem.terms)
        return mean if bounds is None or has_contrast else mean.within(*bounds)
