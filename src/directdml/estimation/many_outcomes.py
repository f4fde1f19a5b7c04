"""Fit one question for several outcomes that are missing in the same rows.

α does not depend on the outcome, so it is learnt once. A stage that learns both functions from its
own rows is fitted as one stage with many outcomes, which also share their features and their pass
over the table. Each outcome then gets an ordinary `Fit`, with those functions already in place.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from directdml.arrays.problem import Array, Bounds, Problem
from directdml.arrays.rows import remembered
from directdml.compute.parts import InMemory
from directdml.estimation.crossfit import CrossFit
from directdml.estimation.fit import Fit
from directdml.estimation.identification import with_fixed_effects_described
from directdml.estimation.nuisance import Model, Nuisance
from directdml.inference.predictions import Predictions, Scorer
from directdml.learners.outcome.model import Regression
from directdml.study.capabilities import Arms
from directdml.study.estimand import Query
from directdml.study.outcomes import with_outcomes
from directdml.study.stage import Stage
from directdml.study.study import Study


def every_stage(query: Query) -> tuple[Stage, ...]:
    """The query's stages, and any that only its arm means need."""
    arms = query.capabilities.arms
    return (*query.stages, *(arms.further_stages if isinstance(arms, Arms) else ()))


def _can_join(stage: Stage) -> bool:
    """On Dask, a part of one outcome's rows cannot look up the others, so each has its own γ."""
    is_plain = stage.learns_alpha_alone and stage.learns_gamma_alone
    return is_plain and stage.rows.layout.y.ndim == 1 and isinstance(stage.rows.parts, InMemory)


@dataclass(frozen=True)
class _Joint:
    """A stage with many outcomes. Each was divided by its scale. `outcomes` looks them up."""

    stage: Stage
    scales: Array
    outcomes: Callable[[Problem], Array]

    @staticmethod
    def of(stages: Sequence[Stage]) -> _Joint:
        whole = stages[0].rows.gather()
        y = np.array([stage.rows.gather().y for stage in stages])
        bounds, scales = stages[0].bounds, np.ones(len(stages))
        if bounds is None or any(stage.bounds != bounds for stage in stages):
            # The learners pool the outcomes' errors, so none may count for more by its units.
            bounds, spreads = None, y[:, whole.observed].std(axis=1)
            scales = np.where(spreads > 0, spreads, 1.0)
        y /= scales[:, None]
        rows = with_outcomes(stages[0].rows, y)
        stage = replace(stages[0], rows=rows, bounds=bounds, counts_events=False)
        return _Joint(stage, scales, remembered(whole, y))

    def with_every_outcome(self, part: Problem) -> Problem:
        return replace(part, y=self.outcomes(part))

    def predictions(self, scorer: Scorer, k: int, events: Bounds, part: Problem) -> Predictions:
        """Those of outcome k, in its own units."""
        standardised, scale = scorer(self.with_every_outcome(part)).outcome(k), self.scales[k]
        scaled = standardised.with_additions_times(scale)
        return replace(scaled, problem=part, gamma=scale * standardised.gamma, event_values=events)

    def _values(self, gamma: Nuisance, k: int, part: Problem) -> Array:
        return np.asarray(self.scales[k] * gamma.values(self.with_every_outcome(part))[..., k, :])

    def _prediction(self, model: Model, k: int, x: Array) -> Array:
        return np.asarray(self.scales[k] * model(x)[k])

    def regression(self, gamma: Nuisance, k: int) -> Nuisance:
        """γ of outcome k, in its own units."""
        models = [
            {name: Regression(partial(self._prediction, model, k)) for name, model in fold.items()}
            for fold in gamma.models
        ]
        return replace(gamma, values=partial(self._values, gamma, k), models=models)


def _differences(pair: tuple[Problem, Problem]) -> int:
    return int(not np.array_equal(pair[0].y, pair[1].y))


def _has_same_outcome(first: Stage, second: Stage) -> bool:
    """Whether two stages regress the same column, such as the treatment."""
    if first.counts_events or second.counts_events or first.bounds != second.bounds:
        return False
    return not first.rows.parts.zip(second.rows.parts).total(_differences)


def _take_over(earlier: CrossFit, split: CrossFit) -> None:
    """Reuse what an earlier outcome's fit learnt without the outcome."""
    for name, stage in split.stages.items():
        if name not in earlier.stages or name in split._scorers:
            continue
        kinds = ["riesz"] if stage.learns_alpha_alone else []
        if stage.learns_gamma_alone and _has_same_outcome(stage, earlier.stages[name]):
            kinds.append("outcome")
        for kind in kinds:
            if (kind, name) in earlier.nuisances:
                split.nuisances[kind, name] = earlier.nuisances[kind, name]


def _split_of_outcome(
    shared: CrossFit, joints: Mapping[str, _Joint], k: int, query: Query
) -> CrossFit:
    """A cross-fit of outcome k's stages, in which the joint stages are done."""
    by_name = {stage.name: stage for stage in every_stage(query)}
    split = CrossFit(by_name, shared.learners, shared.folds, shared.seed, shared.rng, trainings={})
    for name, joint in joints.items():
        stage, (_, scorer) = by_name[name], shared.scorer(name)
        split.nuisances["riesz", name] = shared.nuisance(("riesz", name))
        split.nuisances["outcome", name] = joint.regression(shared.nuisance(("outcome", name)), k)
        split._scorers[name] = stage.rows, partial(joint.predictions, scorer, k, stage.event_values)
    if joints:
        split.capped_shares, split.cautions = dict(shared.capped_shares), list(shared.cautions)
    return split


def _changed(fit: Fit, **changes: Any) -> Fit:
    """Another fit, without what was remembered of this one's answers."""
    return replace(fit, **changes, _targeted={}, _answers={})


def _joint_stages(queries: Sequence[Query]) -> dict[str, _Joint]:
    named = [{stage.name: stage for stage in query.stages} for query in queries]
    return {
        name: _Joint.of([stages[name] for stages in named])
        for name in named[0]
        if len(named) > 1 and all(name in stages and _can_join(stages[name]) for stages in named)
    }


def fit_outcomes(
    run: Callable[[Study, Query], Fit], posed: Sequence[tuple[Study, Query]]
) -> list[Fit]:
    """One fit for each outcome's study and query. `run` cross-fits a query on the agreed folds."""
    (study, first), joints = posed[0], _joint_stages([query for _, query in posed])
    fits: list[Fit] = []
    if joints:
        stages = tuple(joint.stage for joint in joints.values())
        shared = run(study, replace(first, stages=stages, weights_of=0))
    else:
        shared = run(study, replace(first, stages=every_stage(first)))
        fits.append(_changed(shared, query=replace(shared.query, stages=first.stages)))
    for k in range(len(fits), len(posed)):
        study, query = posed[k]
        query, cautions = with_fixed_effects_described(query, study.columns.get("treatment"))
        repeats = [_split_of_outcome(each, joints, k, query) for each in shared.repeats]
        for r, split in enumerate(repeats):
            split.trainings = repeats[0].trainings  # A learner is tuned once for all the repeats.
            if fits:
                _take_over(fits[0].repeats[r], split)
            for name in split.stages:
                split.scorer(name)
        cautions += [caution for split in repeats for caution in split.cautions]
        fits.append(_changed(shared, study=study, query=query, repeats=repeats, cautions=cautions))
    return fits


def with_every_stage(fit: Fit) -> Fit:
    """The fit with the stages that only its arm means need. The others are not fitted again."""
    stages = every_stage(fit.query)
    if len(stages) == len(fit.query.stages):
        return fit
    by_name = {stage.name: stage for stage in stages}
    repeats = [replace(split, stages=by_name, cautions=[]) for split in fit.repeats]
    return _changed(fit, query=replace(fit.query, stages=stages), repeats=repeats)


def side_by_side(fits: Mapping[str, Fit], study: Study, query: Query) -> Fit:
    """One fit that holds several, for a query on all their stages.

    Each stage's name is prefixed by its fit's key. Nothing is fitted again.
    """
    first, repeats = next(iter(fits.values())), []
    for r, split in enumerate(first.repeats):
        joined = replace(split, stages={}, nuisances={}, capped_shares={}, _rows={}, _scorers={})
        for prefix, fit in fits.items():
            each = with_every_stage(fit).repeats[r]
            for name in each.stages:
                joined.stages[prefix + name] = each.stages[name]
                joined._scorers[prefix + name] = each.scorer(name)
                joined.capped_shares[prefix + name] = each.capped_shares.get(name, 0.0)
            for (kind, name), nuisance in each.nuisances.items():
                joined.nuisances[kind, prefix + name] = nuisance
        repeats.append(joined)
    cautions = [caution for fit in fits.values() for caution in fit.cautions]
    return _changed(first, study=study, query=query, repeats=repeats, cautions=cautions)
