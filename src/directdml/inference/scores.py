"""The cross-fitted scores of every stage, and the means that an estimand takes of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.compute.parts import InMemory, Parts
from directdml.errors import Caution
from directdml.inference.averaging import RowScores, average
from directdml.inference.influence import Influence, combine
from directdml.inference.scored import Scored, Scorer
from directdml.inference.tmle import fluctuate
from directdml.inference.units import Units
from directdml.risk.problem import Array, Problem

METHODS = ("one-step", "tmle", "weighting", "plug-in")


@dataclass(frozen=True)
class StageScores:
    """A stage's rows, and what scores them under each repeat.

    With two samples, `source_mass` is the mass of a source row that has an outcome.
    """

    parts: Parts[Problem]
    scorers: Sequence[Scorer]
    bounds: tuple[float, float] | None = None
    source_mass: float | None = None

    def targeted(self) -> tuple[StageScores, list[Caution]]:
        """The stage after TMLE's update."""
        updates = [fluctuate(self.parts, scorer, self.bounds) for scorer in self.scorers]
        cautions = [caution for _, found in updates for caution in found]
        return replace(self, scorers=[scorer for scorer, _ in updates]), cautions


@dataclass(frozen=True)
class Groups:
    """For each part of the table, its rows' positions and their group numbers."""

    codes: Parts[tuple[Array, Array]]
    count: int


def in_groups(pair: tuple[RowScores, tuple[Array, Array]]) -> RowScores:
    rows, (position, codes) = pair
    return replace(rows, group=codes[np.searchsorted(position, rows.position)])


def _unchanged(rows: RowScores) -> RowScores:
    return rows


def _row_scores(method: str, scored: Scored) -> RowScores:
    """Every method has the one-step influence, and its estimate lies some gap from that one."""
    rows, problem = RowScores.of(scored), scored.problem
    if method == "weighting":
        return replace(rows, gap=scored.weights * problem.y - rows.value)
    if method in ("tmle", "plug-in"):
        return replace(rows, gap=scored.plug_in - rows.value)
    return rows


def _over_target(scored: Scored) -> RowScores:
    return RowScores.plain(scored.problem, scored.plug_in, scored.problem.population)


def _over_source(method: str, source_mass: float, scored: Scored) -> RowScores:
    source = source_mass * (scored.problem.stratum == 0)
    rows = _row_scores(method, scored)
    return replace(rows, value=scored.weights * scored.residual, population=source)


def _arm_scores(method: str, updated: Scorer, whole: Scorer, problem: Problem) -> RowScores:
    """A contrast of changes gets back its level, from the earlier outcomes of the treated."""
    rows = _row_scores(method, updated(problem))
    if problem.baseline is None:
        return rows
    treated = problem.signs[problem.arm] > 0
    return replace(rows, value=rows.value + whole(problem).weights * treated * problem.baseline)


def _one_arm(scorer: Scorer, arm: int, problem: Problem) -> Scored:
    return scorer(problem).one_arm(arm)


@dataclass(frozen=True)
class Scores:
    """What an estimand's `combine` receives. With `groups`, every mean is taken in each group."""

    stages: Mapping[str, StageScores]
    units: Units
    method: str = "one-step"
    groups: Groups | None = None

    def _stream(self, parts: Parts[RowScores]) -> Iterator[RowScores]:
        if self.groups is None:
            return parts.stream(_unchanged)
        return parts.zip(self.groups.codes).stream(in_groups)

    def _average(self, repeats: Sequence[Parts[RowScores]]) -> Influence:
        n_groups = 1 if self.groups is None else self.groups.count
        return average(map(self._stream, repeats), self.units, n_groups)

    def of_rows(self, stage: str, rule: Callable[[Scored], RowScores]) -> Influence:
        """The mean of any row scores that one stage gives."""
        own = self.stages[stage]
        return self._average([own.parts.map(scorer).map(rule) for scorer in own.scorers])

    def mean(self, stage: str) -> Influence:
        """The stage's own estimate, by the method in use."""
        source_mass = self.stages[stage].source_mass
        if source_mass is not None and self.groups is None:
            # Each sample's size is fixed, so each one's part is centred on its own mean.
            over_target = self.of_rows(stage, _over_target)
            over_source = self.of_rows(stage, partial(_over_source, self.method, source_mass))
            found = combine(np.add, over_source, over_target)
        else:
            found = self.of_rows(stage, partial(_row_scores, self.method))
        return self._with_method(found)

    def _with_method(self, found: Influence) -> Influence:
        """The plug-in estimate has no valid standard error."""
        return replace(found, freedom=np.zeros(len(found))) if self.method == "plug-in" else found

    def arm_mean(self, stage: str, arm: int) -> Influence:
        """One arm's mean outcome in the stage's population. TMLE targets that mean afresh."""
        whole = self.stages[stage]
        own = replace(whole, scorers=[partial(_one_arm, scorer, arm) for scorer in whole.scorers])
        if self.method == "tmle":
            own = own.targeted()[0]
        pairs = zip(own.scorers, whole.scorers, strict=True)
        repeats = [whole.parts.map(partial(_arm_scores, self.method, *pair)) for pair in pairs]
        return self._with_method(self._average(repeats))

    def repeats(self) -> list[dict[str, Scored]]:
        """Every stage's rows at once, under each repeat."""
        found: list[dict[str, Scored]] = [{} for _ in next(iter(self.stages.values())).scorers]
        for name, stage in self.stages.items():
            whole = Problem.concatenate(stage.parts.gather("This estimand"))
            for scored, scorer in zip(found, stage.scorers, strict=True):
                scored[name] = scorer(whole)
        return found

    def average(self, repeats: Sequence[RowScores]) -> Influence:
        """The mean of row scores that draw on several stages. Give them for each repeat."""
        return self._average([InMemory([rows]) for rows in repeats])

    def nested_mean(self, stages: Sequence[str]) -> Influence:
        """The first stage's m, plus the correction of every stage (Chernozhukov et al., 2022)."""
        return self.average([nested([each[name] for name in stages]) for each in self.repeats()])


def nested(stages: Sequence[Scored]) -> RowScores:
    """Each stage has some of the first one's rows. The last one's weights are the scarcest."""
    first, last = stages[0].problem, stages[-1]

    def spread(stage: Scored, values: Array) -> Array:
        full = np.zeros(len(first))
        full[np.searchsorted(first.position, stage.problem.position)] = values
        return full

    def summed(name: str) -> Array | None:
        found = [spread(s, getattr(s, name)) for s in stages if getattr(s, name) is not None]
        return np.sum(found, axis=0) if found else None

    corrections = sum(spread(stage, stage.weights * stage.residual) for stage in stages)
    return replace(
        RowScores.plain(first, stages[0].plug_in + corrections, first.population),
        noise=spread(last, last.weights),
        residual=spread(last, last.residual),
        bias=summed("bias"),
        unseen_noise=summed("unseen_noise"),
        leverage_term=summed("leverage_term"),
    )
