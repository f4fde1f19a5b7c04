"""The options of one call of `estimate`, and the steps from a table to a fit under them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from directdml.api.fixed_effects import can_absorb
from directdml.api.options import (
    checked_regressor,
    riesz_learner,
)
from directdml.api.splitting import draw_splits, fold_count, fold_labels
from directdml.arrays.problem import Problem
from directdml.default import recipe
from directdml.errors import (
    Caution,
    DataError,
    EstimationWarning,
    listing,
)
from directdml.estimation.fit import Fit
from directdml.estimation.learners import Learners, describe
from directdml.inference.scores import Method
from directdml.learners.riesz.base import RieszLearner
from directdml.learners.riesz.known import KnownPropensity
from directdml.learners.riesz.linear import LinearRiesz
from directdml.spelling import argument, call, option
from directdml.study.admission import in_units_of
from directdml.study.estimand import Estimand, Query, study_for
from directdml.study.randomisation import as_randomised
from directdml.study.single_cluster import unsplit_if_an_arm_is_one_cluster
from directdml.study.sources import Learnt
from directdml.study.stacked import stacked_notices
from directdml.study.study import Study
from directdml.tables.frames import TableLike


def _outside(low: float, high: float, part: Problem) -> int:
    levels = [part.y] if part.baseline is None else [part.baseline, part.baseline + part.y]
    slack = 1e-12 * (high - low)
    outside = np.any([(y < low - slack) | (y > high + slack) for y in levels], axis=0)
    return int(np.sum(outside & (part.mass > 0)))


def _with_bounds(study: Study, query: Query, bounds: tuple[float, float] | None) -> Query:
    if bounds is None:
        return query
    are_numbers = np.shape(bounds) == (2,) and all(isinstance(end, Real) for end in bounds)
    if not are_numbers or not -np.inf < bounds[0] < bounds[1] < np.inf:
        raise DataError(
            f"{argument('outcome_bounds')} must be two finite numbers, low then high, not "
            f"{bounds!r}."
        )
    if "tmle" not in query.methods:
        raise DataError(
            f"{argument('outcome_bounds')} serves TMLE, which this estimand does not have. Leave "
            "it out."
        )
    low, high = float(bounds[0]), float(bounds[1])
    stages = list(query.stages)
    for k, stage in enumerate(stages):
        if stage.counts_events:
            if n := stage.rows.total(partial(_outside, low, high)):
                outcome = study.columns["outcome"]
                raise DataError(
                    f"The outcome {outcome!r} lies outside {argument('outcome_bounds')} in {n} "
                    "rows."
                )
            is_change = stage.rows.layout.baseline is not None
            stages[k] = replace(
                stage, bounds=(low - high, high - low) if is_change else (low, high)
            )
    return replace(query, stages=tuple(stages))


def _simple_if_unadjusted(study: Study, query: Query) -> Query:
    """With no regressors there is nothing to overfit, and the answer is the textbook's."""
    has_regressors = any(stage.rows.layout.x.shape[1] or stage.covariates for stage in query.stages)
    if "propensity" in study.columns or has_regressors:
        return query
    return replace(query, stages=tuple(replace(stage, simple=True) for stage in query.stages))


def _learns_alpha(query: Query) -> bool:
    return any(isinstance(stage.alpha, Learnt) for stage in query.stages)


def _unused_riesz_cautions(estimand: object, learner: RieszLearner | None) -> list[Caution]:
    """For an estimand whose α follows from its regressions."""
    name = type(estimand).__name__
    if isinstance(learner, KnownPropensity):
        raise DataError(
            f"{name} has no arms, so it cannot use {call('KnownPropensity')}. Leave "
            f"{option('riesz')} out."
        )
    if learner is None or isinstance(learner, LinearRiesz):
        return []
    return [
        EstimationWarning(
            f"{name} takes its Riesz representer from its regressions, so {option('riesz')} was "
            f"not used. Choose their learner with {option('regressor')}.",
            code="option-unused",
        )
    ]


def _refuse_meaningless(
    estimand: Estimand, query: Query, method: str, weighting: str | None
) -> None:
    name, (first, *others) = type(estimand).__name__, query.stages
    if method not in query.methods:
        raise DataError(f"{name} has no method {method!r}. It has {listing(query.methods)}.")
    if weighting is not None and (
        others or first.alpha_problem is not None or first.rows.layout.y.ndim > 1
    ):
        raise DataError(
            f"{option('weighting')} and {option('iterations')} target one regression and its α, "
            f"and {name} has more. Leave them out."
        )


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options as `estimate` documents them. `design` has the columns of the design's roles."""

    estimand: Estimand[Any]
    covariates: object
    categorical: object
    design: Mapping[str, object]
    riesz: object
    regressor: object
    method: Method
    weighting: str | None
    iterations: int
    folds: object
    repeats: int | None
    missing: str
    event: Hashable
    outcome_bounds: tuple[float, float] | None
    seed: int
    n_jobs: int | None

    @cached_property
    def _riesz_learner(self) -> RieszLearner | None:
        return riesz_learner(self.riesz, self.estimand)

    def _learners(self, splitting: bool) -> Learners:
        name, regressor = describe(self.riesz), checked_regressor(self.regressor)
        learners = recipe.learners(self._riesz_learner, name, regressor, splitting=splitting)
        return replace(learners, weighting=self.weighting, iterations=self.iterations)

    def open(
        self, data: TableLike, outcomes: Mapping[str, Hashable], optional: tuple[str, ...] = ()
    ) -> tuple[Study, Estimand[Any]]:
        """The study, and the estimand that suits it. A row may lack the `optional` roles."""
        learner, planned = self._riesz_learner, self._learners(fold_count(self.folds) != 1)
        roles = {**outcomes, **self.design, "fold": fold_labels(self.folds)}
        fixed_effects, bounds = self.design["fixed effects"], self.outcome_bounds
        absorbs = can_absorb(fixed_effects, self.estimand, planned, self.weighting, bounds)
        study, estimand = study_for(
            data,
            self.estimand,
            roles | ({} if learner is None else learner.roles()),
            covariates=self.covariates,
            categorical=self.categorical,
            missing=self.missing,
            smooth=planned.smooth,
            automatic_regressor=planned.regressor is None,
            event=self.event,
            optional_roles=optional,
        )
        study.notices.extend(stacked_notices(study))
        is_grouped = "cluster" in study.columns or bool(study.fixed_effects)
        if "imputation" in self.design and not is_grouped:
            study = replace(study, flow=replace(study.flow, counted="people"))
        return replace(
            study, absorbs=absorbs, notices=in_units_of(study.flow, study.notices)
        ), estimand

    def pose(self, study: Study, estimand: Estimand[Any]) -> Query:
        """The estimand's query, under the options that bear on its stages."""
        query = estimand.bind(study)
        _refuse_meaningless(self.estimand, query, self.method, self.weighting)
        query = _simple_if_unadjusted(study, _with_bounds(study, query, self.outcome_bounds))
        if fold_count(self.folds) != 1:
            query = unsplit_if_an_arm_is_one_cluster(study, query)
        if not _learns_alpha(query):
            study.notices.extend(_unused_riesz_cautions(self.estimand, self._riesz_learner))
        if isinstance(self._riesz_learner, KnownPropensity):
            query = replace(query, description=as_randomised(query.description))
        return query

    def cross_fitting(self, study: Study, query: Query) -> Callable[[Study, Query], Fit]:
        """Draw the folds on this query's rows, and give what fits any query on them."""
        rng = np.random.default_rng(self.seed)
        splits = draw_splits(study, query, self.folds, self.repeats, rng)
        return partial(
            Fit.run,
            self.estimand,
            learners=self._learners(splitting=splits[0].count > 1),
            splits=splits,
            seed=int(rng.integers(2**31)),
            n_jobs=self.n_jobs,
        )

    def settings(self, fit: Fit) -> dict[str, object]:
        """The options as they were applied."""
        study, learners, splits = fit.study, fit.learners, fit.splits
        return {
            "riesz": describe(self.riesz),
            "regressor": describe(self.regressor),
            "riesz_used": learners.riesz_name if _learns_alpha(fit.query) else "none",
            "regressor_used": learners.regressor_name,
            "method": self.method,
            "weighting": self.weighting,
            "iterations": self.iterations,
            "folds": splits[0].count,
            "fold_labels": study.columns.get("fold"),
            "splitter": self.folds if hasattr(self.folds, "get_n_splits") else None,
            "repeats": len(splits),
            "cluster": study.columns.get("cluster"),
            "second_cluster": study.columns.get("second cluster"),
            "fixed_effects": [reader.column for reader in study.fixed_effects] or None,
            "categorical": list(study.categorical) or None,
            "strata": study.columns.get("stratum"),
            "sample_weight": study.columns.get("sampling weight"),
            "missing": self.missing,
            "outcome_bounds": self.outcome_bounds,
            "random_state": self.seed,
            **({"counted": "people"} if study.flow.counted == "people" else {}),
        }
