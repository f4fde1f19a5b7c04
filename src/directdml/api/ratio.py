"""The ratio of two densities, from a sample of each."""

from __future__ import annotations

from typing import Any

import pandas as pd

from directdml.api.estimate import fixed_seed
from directdml.api.weights import weigh
from directdml.core.problem import Array
from directdml.core.runtime import workers
from directdml.errors import DataError, listing
from directdml.estimands.study import prepare
from directdml.estimands.transport import CovariateShift
from directdml.estimation.plan import describe, riesz_learner
from directdml.riesz.auto import automatic_stack
from directdml.riesz.base import RieszLearner
from directdml.tables.frames import as_frame
from directdml.tables.text import fold


class DensityRatio:
    """A fitted ratio. `learner` is the Riesz learner behind it, with its tuned attributes."""

    def __init__(self, learner: RieszLearner) -> None:
        self.learner = learner

    def predict(self, X: Any) -> Array:
        """The ratio at each row, ready for scikit-learn's `sample_weight`."""
        return self.learner.predict(X)

    def __repr__(self) -> str:
        summary = getattr(self.learner, "summary_", None)
        return (
            f"DensityRatio({describe(self.learner)})"
            if summary is None
            else f"DensityRatio\n{summary}"
        )


def density_ratio(
    numerator: Any, denominator: Any, *, riesz: Any = "auto", random_state: Any = 0
) -> DensityRatio:
    """Estimate p(x)/q(x) from a sample of the numerator p and one of the denominator q.

    "auto" blends linear, sparse, kernel and boosted models of the log ratio by held-out risk, so
    it is always positive. For samples that barely overlap, use `riesz=TelescopingRiesz()`.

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
    if lone := sorted({*map(fold, top.columns)} ^ {*map(fold, bottom.columns)}):
        raise DataError(f"Only one of the two samples has the columns {listing(lone)}.")
    estimand = CovariateShift(top)
    learner = riesz_learner(riesz, estimand)
    with workers(None):
        study = prepare(bottom, estimand, {}, covariates=list(bottom) if unnamed else None)
        learner = automatic_stack(study.rows) if learner is None else learner
        learner.set_params(estimand=estimand)._fit_study(study, fixed_seed(random_state))
        weigh(study, learner.representer_)
    return DensityRatio(learner)
