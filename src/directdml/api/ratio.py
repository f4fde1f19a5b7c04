"""The ratio of two densities, from a sample of each."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from directdml.api.options import (
    RieszOption,
    Seed,
    fixed_seed,
    riesz_learner,
)
from directdml.arrays.problem import Array, Problem
from directdml.compute.runtime import workers
from directdml.default.density import automatic_stack
from directdml.diagnostics.weights import StageWeights
from directdml.errors import DataError, listing
from directdml.estimands.covariate_shift import CovariateShift
from directdml.estimation.learners import describe
from directdml.inference.predictions import Predictions
from directdml.learners.riesz.base import RieszLearner
from directdml.results.weights import checked_weights
from directdml.study.estimand import prepare
from directdml.tables.frames import TableLike, as_frame
from directdml.tables.text import canonical


class DensityRatio:
    """A fitted ratio of two densities, as `density_ratio` returns it.

    Parameters
    ----------
    learner : Riesz learner
        The fitted learner behind it, with its tuned attributes.

    Examples
    --------
    >>> import directdml as dd
    >>> ratio = dd.density_ratio([0, 1, 1, 1] * 50, [0, 1] * 100, riesz=dd.LinearRiesz(penalty=0))
    >>> ratio.predict([0, 1]).round(3)
    array([0.5, 1.5])
    """

    def __init__(self, learner: RieszLearner) -> None:
        self.learner = learner

    def predict(self, X: TableLike) -> Array:
        """Evaluate the ratio at each row of a table.

        Parameters
        ----------
        X : table or array-like
            Rows with the samples' columns.

        Returns
        -------
        numpy.ndarray
            The ratios, ready for scikit-learn's `sample_weight`.
        """
        return self.learner.predict(X)

    def __repr__(self) -> str:
        summary = getattr(self.learner, "summary_", None)
        if summary is None:
            return f"DensityRatio({describe(self.learner)})"
        return f"DensityRatio\n{summary}"


def _without_outcome(alpha: Callable[[Problem], Array], part: Problem) -> Predictions:
    values = alpha(part)
    return Predictions(part, np.zeros_like(values), values)


def density_ratio(
    numerator: TableLike,
    denominator: TableLike,
    *,
    riesz: RieszOption = "auto",
    random_state: Seed = 0,
) -> DensityRatio:
    """Estimate the ratio p(x)/q(x) of two densities, from a sample of each.

    Parameters
    ----------
    numerator, denominator : table or array-like
        Samples from p and from q, with the same columns.
    riesz : str or Riesz learner, default "auto"
        "auto" blends linear, sparse, kernel and boosted models of the log ratio by held-out risk,
        so it is always positive. For samples that barely overlap, use `TelescopingRiesz()`.
    random_state : int, NumPy generator or None, default 0
        The seed of the learner.

    Returns
    -------
    DensityRatio
        The fitted ratio.

    References
    ----------
    Sugiyama, M., Suzuki, T. and Kanamori, T. (2012). Density Ratio Estimation in Machine
    Learning. Cambridge University Press.

    Examples
    --------
    >>> import directdml as dd, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> ratio = dd.density_ratio(rng.normal(1, 1, 3000), rng.normal(0, 1, 3000))
    >>> ratio.predict([0.5]).round(1)
    array([1.])
    """
    top, bottom = as_frame(numerator, "numerator"), as_frame(denominator, "denominator")
    unnamed = [frame for frame in (top, bottom) if isinstance(frame.columns, pd.RangeIndex)]
    if unnamed and top.shape[1] != bottom.shape[1]:
        raise DataError(
            f"The numerator has {top.shape[1]} columns, and the denominator {bottom.shape[1]}."
        )
    if len(unnamed) == 1:
        unnamed[0].columns = (bottom if unnamed[0] is top else top).columns
    if lone := sorted({*map(canonical, top.columns)} ^ {*map(canonical, bottom.columns)}):
        raise DataError(f"Only one of the two samples has the columns {listing(lone)}.")
    estimand = CovariateShift(top)
    learner = riesz_learner(riesz, estimand)
    with workers(None):
        study, query = prepare(bottom, estimand, {}, covariates=list(bottom) if unnamed else None)
        (stage,) = query.stages
        learner = automatic_stack(stage.rows) if learner is None else learner
        learner.set_params(estimand=estimand).fit_stage(study, stage, fixed_seed(random_state))
        fitted = learner.representer_
        weights = StageWeights(
            study, stage, stage.rows, partial(_without_outcome, stage.rows.remember(fitted.at))
        )
        checked_weights([weights], query.description, fitted.cautions, at_stake="density ratio")
    return DensityRatio(learner)
