"""Balancing weights, which need no outcome."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from directdml.core.problem import Array, Problem
from directdml.core.runtime import workers
from directdml.errors import Caution, ConvergenceError, EstimationWarning, count, issue
from directdml.estimands.study import Study, prepare
from directdml.estimation.crossfit import Stored
from directdml.estimation.plan import riesz_learner
from directdml.estimation.scores import Scored, Scorer
from directdml.report import words
from directdml.report.rowwise import HasRows, Rowwise
from directdml.riesz.auto import automatic_stack
from directdml.riesz.linear import LinearRiesz
from directdml.riesz.model import Representer


@dataclass(frozen=True)
class _Weigher:
    representer: Representer

    def __call__(self, problem: Problem) -> Scored:
        alpha = problem.evaluate(self.representer)
        return Scored(problem, np.broadcast_to(0.0, alpha.shape), alpha)


def _weights(scorer: Scorer, problem: Problem) -> Array:
    unit = next((abs(arm.known) for arm in problem.arms if arm.known), 1.0)
    return scorer(problem).magnitude / unit


def _faults(scorer: Scorer, problem: Problem) -> Array:
    weights = scorer(problem).magnitude * (problem.mass > 0)
    return np.array([np.count_nonzero(weights < 0), np.count_nonzero(~np.isfinite(weights))])


class Weights(HasRows):
    """Weights that make each arm resemble the estimand's population.

    Attributes
    ----------
    n, warnings
        The rows used, and the cautions.
    """

    def __init__(self, rowwise: Rowwise, warnings: list[str]) -> None:
        self._rows, self.n, self.warnings = rowwise, rowwise.n, warnings

    @property
    def _rowwise(self) -> Rowwise:
        return self._rows

    @property
    def weights(self) -> Any:
        """|α| at each input row, scaled so that the treated have 1 under the ATT.

        Multiply them by any sampling weights. Under "squared", α can fall on the wrong side of
        zero; that weight is then negative, because the balance depends on it.
        """
        return self._rows.series("weight", partial(_weights, self._rows.scorer))

    def summary(self) -> str:
        study = self._rows.study
        details = ", ".join(f"{key} = {value}" for key, value in study.question.details.items())
        facts = [
            ("Rows", f"{self.n:,} (effective: {words.sizes_text(self.effective_sample_size)})"),
            ("Balance", words.balance_text(self._rows.balance(shapes=False))),
        ]
        title = f"Balancing weights for the {study.question.description}"
        return words.layout(title + f" ({details})" * bool(details), facts, self.warnings)

    def __repr__(self) -> str:
        return self.summary()


def weigh(study: Study, representer: Representer) -> Weights:
    """Apply a fitted α to the rows of its study, check it, and issue the cautions."""
    rows = study.rows
    parts = rows.parts_for(rows.pilot.x.shape[1])
    scorer: Scorer = _Weigher(representer)
    if rows.whole is not None:
        scorer = Stored(scorer(rows.whole))
    negative, infinite = parts.total(partial(_faults, scorer))
    if infinite:
        raise ConvergenceError(f"{count(infinite, 'weight')} overflowed. Use a penalty.")
    rowwise = Rowwise(study, parts, scorer)
    cautions: list[Caution] = [*study.cautions, *representer.cautions, *rowwise.cautions()]
    if negative:
        cautions.append(
            EstimationWarning(
                f"The fit has {count(negative, 'negative weight')}, and so extrapolates. "
                "The divergences 'kl' and Power(1) give none."
            )
        )
    return Weights(rowwise, issue(cautions))


def balancing_weights(
    data: Any,
    estimand: Any,
    *,
    covariates: Any = None,
    riesz: Any = None,
    sample_weight: Any = None,
    missing: str = "handle",
    n_jobs: int | None = None,
) -> Weights:
    """Fit α to every row, with no outcome.

    By default this is exact entropy balancing, `LinearRiesz("kl", penalty=0)`, or "squared" where
    α has no known sign. Every other column counts as a covariate, so if the table holds the
    outcome, name the covariates. The other parameters are those of `estimate`.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [1, 1, 1, 0, 0, 0], "x": [1, 1, 0, 1, 0, 0]})
    >>> dd.balancing_weights(table, dd.ATT("d")).weights.round(6).tolist()
    [1.0, 1.0, 1.0, 2.0, 0.5, 0.5]
    """
    learner = None if riesz is None else riesz_learner(riesz, estimand)
    with workers(n_jobs):
        study = prepare(
            data,
            estimand,
            {"sampling weight": sample_weight},
            covariates=covariates,
            missing=missing,
            smooth=riesz is None if learner is None else learner._smooth,
        )
        rows = study.rows
        if riesz is None:
            learner = LinearRiesz("kl" if rows.pilot.signed else "squared", penalty=0)
        learner = automatic_stack(rows) if learner is None else learner
        learner._require_streaming(rows)
        return weigh(study, learner._represent(rows, 0))
