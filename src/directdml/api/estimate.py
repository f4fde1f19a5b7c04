"""One call from a table to a debiased estimate."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Literal, cast

import numpy as np

from directdml.api.fixed_effects import can_absorb
from directdml.api.options import (
    MissingOption,
    Regressor,
    RieszOption,
    Seed,
    checked_regressor,
    fixed_seed,
    riesz_learner,
)
from directdml.api.splitting import draw_splits, fold_count, fold_labels, repeat_count
from directdml.arrays.problem import Problem
from directdml.compute.runtime import workers
from directdml.default import recipe
from directdml.diagnostics.leakage import refuse_unexplainable
from directdml.errors import (
    Caution,
    DataError,
    EstimationWarning,
    listing,
    require_choice,
    require_count,
)
from directdml.estimation.fit import Fit
from directdml.estimation.learners import describe
from directdml.estimation.targeting import WEIGHTINGS
from directdml.inference.scores import METHODS, Method
from directdml.learners.riesz.base import RieszLearner
from directdml.learners.riesz.known import KnownPropensity
from directdml.learners.riesz.linear import LinearRiesz
from directdml.results.building import build_result
from directdml.spelling import argument, call, option
from directdml.study.estimand import Estimand, Query, ResultType, prepare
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


def estimate(
    data: TableLike,
    estimand: Estimand[ResultType],
    *,
    outcome: Hashable,
    covariates: Iterable[Hashable] | None = None,
    fixed_effects: object = None,
    categorical: Hashable | Iterable[Hashable] | None = None,
    riesz: RieszOption = "auto",
    regressor: Literal["auto", "linear"] | Regressor = "auto",
    method: Method = "one-step",
    weighting: Literal["residual", "variance"] | None = None,
    iterations: int = 0,
    folds: object = 5,
    repeats: int | Literal["auto"] = "auto",
    cluster: object = None,
    strata: object = None,
    sample_weight: object = None,
    missing: MissingOption = "handle",
    event: Hashable = None,
    outcome_bounds: tuple[float, float] | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> ResultType:
    """Estimate a causal effect, with its confidence interval and diagnostics.

    The estimand is θ = E[m(W, γ)], where γ is the outcome regression. It is estimated from the
    score m(W, γ) + α·(Y − γ) − θ, where α is the Riesz representer. Both functions are
    cross-fitted.

    Parameters
    ----------
    data : table
        A pandas, Polars, Arrow or Dask table, or a NumPy array with columns by position.
    estimand : estimand
        What is asked, such as `ATE("treated")`.
    outcome : str
        The column of outcomes.
    covariates : list of str, optional
        The columns to adjust for. By default they are all the columns with no other role, less any
        that look like identifiers.
    fixed_effects : str or list, optional
        Columns whose levels each get an intercept, which is absorbed exactly. A tuple stands for
        its columns' combinations, as in `[("state", "year"), "firm"]`.
    categorical : str or list of str, optional
        Columns to read as labels, whatever they hold.
    riesz : str or Riesz learner, default "auto"
        What learns α: "auto", "linear", "kernel", "boosting", "forest", "neural", "matching", or
        a learner such as `LinearRiesz("kl")`.
    regressor : {"auto", "linear"} or scikit-learn estimator, default "auto"
        What learns γ. Your own regressor or classifier is fitted within each arm.
    method : {"one-step", "tmle", "weighting", "plug-in"}, default "one-step"
        How the two functions make the estimate. `Result.compare` shows all four.
    weighting : {"residual", "variance"}, optional
        Neyman targeting, which learns α best where the outcome is noisy.
    iterations : int, default 0
        The rounds of iterative targeting. Given alone, it implies `weighting="variance"`.
    folds : int, str, array-like or splitter, default 5
        A number of folds (1 for no splitting), one label for each row, the column that holds
        them, or a scikit-learn splitter. With no covariates the rows are not split.
    repeats : int or "auto", default "auto"
        The number of random splits. "auto" takes three for a small table, and otherwise one.
    cluster : str, list of two, or array-like, optional
        Rows with the same label may be dependent. It is a column, two columns for two-way
        clustering, or one value for each row.
    strata : str, tuple or array-like, optional
        A survey's strata, within which `cluster` names the primary sampling units. Standard
        errors are then design-based. A tuple stands for its columns' combinations.
    sample_weight : str or array-like, optional
        Sampling weights: a column, or one value for each row.
    missing : {"handle", "drop", "raise"}, default "handle"
        "handle" imputes covariates, keeps rows with no outcome in the population, and leaves out
        rows with no treatment, each with a warning. "drop" also leaves out rows with no outcome.
        "raise" refuses any missing value.
    event : label, optional
        The label of a binary outcome that counts as 1, if no convention decides it.
    outcome_bounds : tuple of float, optional
        The range of a bounded outcome, which TMLE then respects.
    random_state : int, NumPy generator or None, default 0
        The seed of the splits and the learners.
    n_jobs : int, optional
        The cores to use, by default all. The answer does not depend on it.

    Returns
    -------
    Result or ResultSet
        A `Result` for one number, and a `ResultSet` for several. An estimand with members of its
        own returns a subclass, such as `LATEResult`.

    Raises
    ------
    DataError
        If the table or an option cannot answer the question.

    References
    ----------
    Kato, M. "Direct Debiased Machine Learning via Bregman Divergence Minimization".

    Chernozhukov, V., Newey, W. K. and Singh, R. (2022). "Automatic Debiased Machine Learning of
    Causal and Structural Effects". Econometrica 90(3).

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> d = rng.random(2000) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=2000) / 4})
    >>> round(dd.estimate(table, dd.ATE("d"), outcome="y", repeats=1).estimate, 1)
    2.0
    """
    require_choice(method, "method", METHODS)
    require_choice(weighting, "weighting", (None, *WEIGHTINGS))
    if require_count(iterations, "iterations", 0) and weighting is None:
        weighting = "variance"
    n_repeats, seed = repeat_count(folds, repeats), fixed_seed(random_state)
    learner = riesz_learner(riesz, estimand)
    choose_learners = partial(
        recipe.learners, learner, describe(riesz), checked_regressor(regressor)
    )
    roles: dict[str, object] = {
        "outcome": outcome,
        "cluster": cluster,
        "stratum": strata,
        "fixed effects": fixed_effects,
        "sampling weight": sample_weight,
        "fold": fold_labels(folds),
        **({} if learner is None else learner.roles()),
    }
    planned = choose_learners(splitting=fold_count(folds) != 1)
    with workers(n_jobs):
        study, query = prepare(
            data,
            estimand,
            roles,
            covariates=covariates,
            categorical=categorical,
            missing=missing,
            smooth=planned.smooth,
            automatic_regressor=planned.regressor is None,
            absorbs=can_absorb(fixed_effects, estimand, planned, weighting, outcome_bounds),
            event=event,
        )
        _refuse_meaningless(estimand, query, method, weighting)
        query = _simple_if_unadjusted(study, _with_bounds(study, query, outcome_bounds))
        learns_alpha = any(stage.alpha is None for stage in query.stages)
        unused = [] if learns_alpha else _unused_riesz_cautions(estimand, learner)
        rng = np.random.default_rng(seed)
        splits = draw_splits(study, query, folds, n_repeats, rng)
        refuse_unexplainable(query, study.columns)
        learners = choose_learners(splitting=splits[0].count > 1)
        learners = replace(learners, weighting=weighting, iterations=iterations)
        fit = Fit.run(estimand, study, query, learners, splits, int(rng.integers(2**31)), n_jobs)
        settings = {
            "riesz": describe(riesz),
            "regressor": describe(regressor),
            "riesz_used": learners.riesz_name if learns_alpha else "none",
            "regressor_used": learners.regressor_name,
            "method": method,
            "weighting": weighting,
            "iterations": iterations,
            "folds": splits[0].count,
            "fold_labels": study.columns.get("fold"),
            "folds_within_clusters": fit.stage.rows.layout.schema.within_clusters or None,
            "splitter": folds if hasattr(folds, "get_n_splits") else None,
            "repeats": len(splits),
            "cluster": study.columns.get("cluster"),
            "second_cluster": study.columns.get("second cluster"),
            "fixed_effects": [reader.column for reader in study.fixed_effects] or None,
            "categorical": list(study.categorical) or None,
            "strata": study.columns.get("stratum"),
            "sample_weight": study.columns.get("sampling weight"),
            "missing": missing,
            "outcome_bounds": outcome_bounds,
            "random_state": seed,
        }
        return cast("ResultType", build_result(fit, method, settings, unused))
