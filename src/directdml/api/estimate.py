"""One call from a table to a debiased estimate."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from directdml.api.options import Seed, fixed_seed, outcome_learner, riesz_learner
from directdml.api.splitting import Splitting
from directdml.compute.runtime import workers
from directdml.default import recipe
from directdml.diagnostics.cautions import fit_cautions
from directdml.diagnostics.giveaways import refuse_copies
from directdml.diagnostics.weighting import Weighting
from directdml.errors import DataError, issue, listing, require_choice, require_count
from directdml.estimation.crossfit import Setup
from directdml.estimation.fit import Fit
from directdml.estimation.learners import OneRiesz, describe
from directdml.estimation.targeting import WEIGHTINGS
from directdml.inference.estimate import estimate_of
from directdml.inference.scores import METHODS
from directdml.learners.riesz.base import RieszLearner
from directdml.report.record import (
    FORMAT_VERSION,
    Record,
    describe_answer,
    describe_fit,
    plain,
    store_figures,
)
from directdml.report.result import Result, store_estimate
from directdml.report.result_set import ResultSet
from directdml.risk.problem import Problem
from directdml.risk.user_estimator import Estimator
from directdml.study.estimand import Estimand, Query, prepare
from directdml.study.study import Study
from directdml.tables.frames import TableLike


def _outside(low: float, high: float, part: Problem) -> int:
    return int(np.sum(((part.y < low) | (part.y > high)) & (part.mass > 0)))


def _with_bounds(study: Study, query: Query, bounds: tuple[float, float] | None) -> Query:
    if bounds is None:
        return query
    if np.shape(bounds) != (2,) or not -np.inf < bounds[0] < bounds[1] < np.inf:
        raise DataError(
            f"outcome_bounds must be two finite numbers, low then high, not {bounds!r}."
        )
    if "tmle" not in query.methods:
        raise DataError(
            "outcome_bounds serves TMLE, which this estimand does not have. Leave it out."
        )
    low, high = float(bounds[0]), float(bounds[1])
    stages = list(query.stages)
    for k, stage in enumerate(stages):
        if stage.counts_events:
            if n := stage.rows.total(partial(_outside, low, high)):
                outcome = study.columns["outcome"]
                raise DataError(f"The outcome {outcome!r} lies outside outcome_bounds in {n} rows.")
            stages[k] = replace(stage, bounds=(low, high))
    return replace(query, stages=tuple(stages))


def _refuse_meaningless(
    estimand: Estimand, query: Query, method: str, weighting: str | None
) -> None:
    name, (first, *others) = type(estimand).__name__, query.stages
    if method not in query.methods:
        raise DataError(f"{name} has no method {method!r}. It has {listing(query.methods)}.")
    if weighting is not None and (others or first.functional is not None):
        raise DataError(
            f"weighting= and iterations= target one regression and its α, and {name} has more. "
            "Leave them out."
        )


def estimate(
    data: TableLike,
    estimand: Estimand,
    *,
    outcome: Hashable,
    covariates: Iterable[Hashable] | None = None,
    riesz: str | RieszLearner = "auto",
    regressor: Estimator = "auto",
    method: str = "one-step",
    weighting: str | None = None,
    iterations: int = 0,
    folds: object = 5,
    repeats: int | str = "auto",
    cluster: object = None,
    sample_weight: object = None,
    missing: str = "handle",
    event: Hashable = None,
    outcome_bounds: tuple[float, float] | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> Any:
    """Estimate θ = E[m(W, γ)] from the score m(W, γ) + α·(Y − γ) − θ, with cross-fitting.

    The answer is a `Result`, or a `ResultSet` if the estimand is several numbers.

    Parameters
    ----------
    data
        A pandas, Polars, Arrow or Dask table, or a NumPy array with columns by position.
    estimand
        What is asked, such as `ATE("treated")`.
    outcome, covariates
        Columns. By default the covariates are all columns with no other role.
    riesz
        "auto", "linear", "kernel", "boosting", "forest", "neural", "matching", or a learner.
    regressor
        "auto", "linear", or a scikit-learn regressor or classifier, fitted within each arm.
    method
        "one-step", "tmle", "weighting" or "plug-in". `Result.compare` shows all four.
    weighting, iterations
        Neyman targeting: "residual" or "variance", and the rounds of the iterative procedure.
        Iterations alone imply "variance".
    folds
        A count (1 for no splitting), one label per row, the column that holds them, or a
        scikit-learn splitter.
    repeats
        The number of random splits. "auto" takes more for small tables.
    cluster, sample_weight
        Columns, or one value per row.
    missing
        "handle" imputes covariates, keeps rows with no outcome in the population, and leaves out
        rows with no treatment, each with a warning. "drop" also leaves out rows with no outcome.
        "raise" refuses every gap.
    event
        The label of a binary outcome that counts as 1, if no convention decides it.
    outcome_bounds
        The range of a bounded outcome, which TMLE then respects.
    random_state, n_jobs
        The answer depends on the first alone. By default every core is used.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=4000)
    >>> d = rng.random(4000) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=4000)})
    >>> round(dd.estimate(table, dd.ATE("d"), outcome="y").estimate, 1)
    2.0
    """
    require_choice(method, "method", METHODS)
    require_choice(weighting, "weighting", (None, *WEIGHTINGS))
    if require_count(iterations, "iterations", 0) and weighting is None:
        weighting = "variance"
    splitting, seed = Splitting.of(folds, repeats), fixed_seed(random_state)
    learner = riesz_learner(riesz, estimand)
    named = (
        None if learner is None else OneRiesz(learner, describe(riesz)),
        outcome_learner(regressor),
    )
    roles: dict[str, object] = {
        "outcome": outcome,
        "cluster": cluster,
        "sampling weight": sample_weight,
    }
    roles |= {"fold": splitting.labels, **({} if learner is None else learner.roles())}
    smooth = recipe.learners(*named, splitting=splitting.count != 1).smooth
    with workers(n_jobs):
        study, query = prepare(
            data,
            estimand,
            roles,
            covariates=covariates,
            missing=missing,
            smooth=smooth,
            event=event,
        )
        _refuse_meaningless(estimand, query, method, weighting)
        query, rng = _with_bounds(study, query, outcome_bounds), np.random.default_rng(seed)
        splits = splitting.draw(query, rng)
        for role, rows in query.consequences():
            refuse_copies(rows, role, study.columns[role])
        learners = recipe.learners(*named, splitting=splits[0].count > 1)
        setup = Setup(learners, splits, int(rng.integers(2**31)), weighting, iterations)
        fit = Fit.run(estimand, study, query, setup)
        answer, weights = fit.answer(method), Weighting.of(fit)
        cautions, sizes = fit_cautions(fit, weights, method), weights.sizes()
    settings = {
        "riesz": describe(riesz),
        "regressor": describe(regressor),
        "riesz_used": learners.riesz.name,
        "regressor_used": learners.outcome.name,
        "method": method,
        "weighting": weighting,
        "iterations": iterations,
        "folds": splits[0].count,
        "fold_labels": study.columns.get("fold"),
        "folds_within_clusters": fit.stage.translator.within_clusters or None,
        "repeats": len(splits),
        "cluster": study.columns.get("cluster"),
        "sample_weight": study.columns.get("sampling weight"),
        "missing": missing,
        "outcome_bounds": outcome_bounds,
        "random_state": seed,
    }
    kind = ResultSet if query.several else Result
    record: Record = {"format_version": FORMAT_VERSION, "kind": kind.__name__, "estimand": None}
    if query.several:
        record["numbers"] = store_figures(answer.numbers.figures())
    else:
        record |= store_estimate(estimate_of(answer.numbers))
    record |= plain(
        {"n": study.n_rows, "warnings": issue(cautions), "effective_sample_size": sizes}
    )
    record |= describe_fit(fit, settings) | describe_answer(answer, query.description)
    return kind(record, fit, answer, weights)
