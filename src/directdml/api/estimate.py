"""One call from a table to a debiased estimate."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any, Literal, overload

from directdml.api.fixed_effects import missing_rule
from directdml.api.options import (
    MissingOption,
    Regressor,
    RieszOption,
    Seed,
    fixed_seed,
)
from directdml.api.outcomes import estimate_ratio, estimate_several, names_several
from directdml.api.request import Request
from directdml.api.splitting import repeat_count
from directdml.api.stacked import answer_stacked
from directdml.compute.runtime import workers
from directdml.diagnostics.blocks import unadjusted_block_cautions
from directdml.diagnostics.leakage import refuse_unexplainable
from directdml.diagnostics.weights import main_weights, stage_weights
from directdml.errors import (
    require_choice,
    require_count,
)
from directdml.estimation.targeting import WEIGHTINGS
from directdml.inference.scores import METHODS, Method
from directdml.results.building import build_result
from directdml.results.multi_outcome import MultiOutcomeResult
from directdml.study.estimand import Estimand, ResultType
from directdml.study.outcomes import Ratio
from directdml.tables.frames import TableLike


def _answer(request: Request, data: TableLike, outcome: Any) -> Any:
    if names_several(data, outcome):
        return estimate_several(request, data, list(outcome))
    if isinstance(outcome, Ratio):
        return estimate_ratio(request, data, outcome)
    study, estimand = request.open(data, {"outcome": outcome})
    query = request.pose(study, estimand)
    run = request.cross_fitting(study, query)
    refuse_unexplainable(query, study.columns)
    fit = run(study, query)
    cautions = unadjusted_block_cautions(main_weights(stage_weights(fit)))
    return build_result(fit, request.method, request.settings(fit), cautions)


@overload
def estimate(
    data: TableLike,
    estimand: Estimand[Any],
    *,
    outcome: list[Any],
    covariates: Iterable[Hashable] | None = ...,
    fixed_effects: object = ...,
    categorical: Hashable | Iterable[Hashable] | None = ...,
    riesz: RieszOption = ...,
    regressor: Literal["auto", "linear"] | Regressor = ...,
    method: Method = ...,
    weighting: Literal["residual", "variance"] | None = ...,
    iterations: int = ...,
    folds: object = ...,
    repeats: int | Literal["auto"] = ...,
    cluster: object = ...,
    strata: object = ...,
    sample_weight: object = ...,
    missing: MissingOption = ...,
    imputation: Hashable = ...,
    event: Hashable = ...,
    outcome_bounds: tuple[float, float] | None = ...,
    random_state: Seed = ...,
    n_jobs: int | None = ...,
) -> MultiOutcomeResult: ...


@overload
def estimate(
    data: TableLike,
    estimand: Estimand[ResultType],
    *,
    outcome: Hashable,
    covariates: Iterable[Hashable] | None = ...,
    fixed_effects: object = ...,
    categorical: Hashable | Iterable[Hashable] | None = ...,
    riesz: RieszOption = ...,
    regressor: Literal["auto", "linear"] | Regressor = ...,
    method: Method = ...,
    weighting: Literal["residual", "variance"] | None = ...,
    iterations: int = ...,
    folds: object = ...,
    repeats: int | Literal["auto"] = ...,
    cluster: object = ...,
    strata: object = ...,
    sample_weight: object = ...,
    missing: MissingOption = ...,
    imputation: Hashable = ...,
    event: Hashable = ...,
    outcome_bounds: tuple[float, float] | None = ...,
    random_state: Seed = ...,
    n_jobs: int | None = ...,
) -> ResultType: ...


def estimate(
    data: TableLike,
    estimand: Estimand[ResultType],
    *,
    outcome: Hashable | list[Any],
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
    imputation: Hashable = None,
    event: Hashable = None,
    outcome_bounds: tuple[float, float] | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> ResultType | MultiOutcomeResult:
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
    outcome : str, Ratio or list
        The column of outcomes, or a `Ratio` of two columns. An estimand that is one number also
        takes a list of up to 50 of these. They share their weights, none is a covariate of another,
        and each may be missing in different rows.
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
        errors are then design-based. A tuple stands for its columns' combinations. A trial's
        blocks belong in `fixed_effects` instead.
    sample_weight : str or array-like, optional
        Sampling weights: a column, or one value for each row.
    missing : {"handle", "drop", "raise"}, default "handle"
        "handle" imputes covariates, keeps rows with no outcome in the population, and leaves out
        rows with no treatment, each with a warning. "drop" also leaves out rows with no outcome.
        "raise" refuses any missing value.
    imputation : str, optional
        The column that numbers stacked imputations. Each is fitted, and the results go to `pool`.
        Rows marked 0 are the original, and are skipped unless they are as complete as the others.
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
        own returns a subclass, such as `LATEResult`. A list of outcomes gives a
        `MultiOutcomeResult`.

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
    request = Request(
        estimand=estimand,
        covariates=covariates,
        categorical=categorical,
        design={
            "cluster": cluster,
            "stratum": strata,
            "fixed effects": fixed_effects,
            "sampling weight": sample_weight,
        },
        riesz=riesz,
        regressor=regressor,
        method=method,
        weighting=weighting,
        iterations=iterations,
        folds=folds,
        repeats=repeat_count(folds, repeats),
        missing=missing_rule(missing, estimand, fixed_effects),
        event=event,
        outcome_bounds=outcome_bounds,
        seed=fixed_seed(random_state),
        n_jobs=n_jobs,
    )
    with workers(n_jobs):
        if imputation is not None:
            return answer_stacked(partial(_answer, outcome=outcome), request, data, imputation)
        return _answer(request, data, outcome)
