"""Balancing weights, which need no outcome."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace

from directdml.api.options import MissingOption, RieszOption, riesz_learner
from directdml.compute.runtime import workers
from directdml.default.density import automatic_stack
from directdml.diagnostics.weights import stage_weights
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.estimation.learners import LINEAR
from directdml.learners.riesz.linear import LinearRiesz
from directdml.results.weights import Weights, checked_weights
from directdml.study.estimand import Estimand, prepare
from directdml.study.sources import ABSENT, Learnt
from directdml.tables.frames import TableLike


def balancing_weights(
    data: TableLike,
    estimand: Estimand,
    *,
    covariates: Iterable[Hashable] | None = None,
    categorical: Iterable[Hashable] | None = None,
    riesz: RieszOption | None = None,
    sample_weight: object = None,
    missing: MissingOption = "handle",
    n_jobs: int | None = None,
) -> Weights:
    """Find weights that balance the covariates, with no outcome.

    The Riesz representer α is fitted to every row. Every other column counts as a covariate, so if
    the table holds the outcome, name the covariates.

    Parameters
    ----------
    data : table
        A pandas, Polars, Arrow or Dask table, or a NumPy array with columns by position.
    estimand : estimand
        What is asked, such as `ATE("treated")`.
    covariates : list of str, optional
        The columns to adjust for. By default they are all the columns with no other role, less any
        that look like identifiers.
    categorical : list of str, optional
        Columns to read as labels, whatever they hold, such as a county's number.
    riesz : str or Riesz learner, optional
        As in `estimate`. The default is exact entropy balancing, `LinearRiesz("kl", penalty=0)`,
        or "squared" where α has no known sign.
    sample_weight : str or array-like, optional
        Sampling weights: a column, or one value for each row.
    missing : {"handle", "drop", "raise"}, default "handle"
        As in `estimate`.
    n_jobs : int, optional
        The cores to use, by default all. The answer does not depend on it.

    Returns
    -------
    Weights
        The weights, with their balance table and plots.

    References
    ----------
    Hainmueller, J. (2012). "Entropy Balancing for Causal Effects". Political Analysis 20(1).

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1, 1, 1, 0, 0, 0], "x": [1, 1, 0, 1, 0, 0]})
    >>> dd.balancing_weights(table, dd.ATT("d")).weights.round(6).tolist()
    [1.0, 1.0, 1.0, 2.0, 0.5, 0.5]
    """
    if isinstance(estimand, Estimand) and not estimand.has_weights:
        raise DataError(
            f"{type(estimand).__name__} has no one set of weights that is free of the outcome. "
            "Use estimate, whose result has the balance of each stage."
        )
    learner = None if riesz is None else riesz_learner(riesz, estimand)
    roles = {"sampling weight": sample_weight, **({} if learner is None else learner.roles())}
    smooth = riesz is None if learner is None else learner.smooth
    with workers(n_jobs):
        study, query = prepare(
            data,
            estimand,
            roles,
            covariates=covariates,
            categorical=categorical,
            missing=missing,
            smooth=smooth,
        )
        learnt = next(stage for stage in query.stages if isinstance(stage.alpha, Learnt)).rows
        if riesz is None:
            learner = LinearRiesz("kl" if learnt.layout.signed else "squared", penalty=0)
        if learner is None:
            learner = automatic_stack(learnt)
        if learner.get_params().get("random_state") is None:
            learner.set_params(random_state=0)
        query = replace(
            query,
            stages=tuple(replace(stage, gamma=ABSENT) for stage in query.stages),
            compares=tuple(stage.name for stage in query.compared),
        )
        fit = Fit.run(
            estimand,
            study,
            query,
            LINEAR.with_riesz(learner, type(learner).__name__),
            n_jobs=n_jobs,
        )
        cautions = [*fit.cautions, *learner.check(learnt)]
        return checked_weights(stage_weights(fit), query.description, cautions, n_jobs)
