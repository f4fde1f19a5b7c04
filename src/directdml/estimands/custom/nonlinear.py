"""A functional that is smooth in γ, and not linear in it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from directdml.arrays.problem import Arm, Array, Problem
from directdml.errors import ConvergenceError, DataError
from directdml.estimands.custom.linear import Evaluations, Functional, infer_arm, probed_functional
from directdml.estimands.custom.probing import Function, call_with, probe
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.results.result import Result
from directdml.study.capabilities import Capabilities, Lacks, RowEffects
from directdml.study.estimand import UNCONFOUNDED, Answer, Description, Estimand, Query
from directdml.study.stage import Fitted
from directdml.study.study import Study
from directdml.tables.frames import name_rows

STEP = 1e-5
_TITLE = "user-defined nonlinear functional"


@dataclass(frozen=True)
class NonlinearFunctional(Estimand[Result]):
    """An estimand of your own: the mean of m(W, γ), where m is smooth in the regression γ.

    The Riesz representer is learnt for the derivative of `m` at the held-out regression.

    Parameters
    ----------
    m : callable
        `m(data, gamma)` gives one value for each row of the frame `data`. `gamma(frame)` is the
        mean outcome at each row of a frame like it. A row's value may depend only on that row's
        values of `gamma`, and must be finite at every fitted mean.

    References
    ----------
    Chernozhukov, Newey and Singh (2022), "Automatic debiased machine learning of causal and
    structural effects", Econometrica.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, e, u = np.random.default_rng(0).normal(size=(3, 1000))
    >>> d = 1 * (x + 2 * e > 0)
    >>> table = pd.DataFrame({"x": x, "d": d, "y": (1 + d) * (10 + x) + u})
    >>> def ratio(data, gamma):
    ...     return gamma(data.assign(d=1)) / gamma(data.assign(d=0))
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> round(dd.estimate(table, dd.NonlinearFunctional(ratio), outcome="y", **linear).estimate, 1)
    2.0
    """

    result_class = Result
    m: Function
    has_weights = False

    def __post_init__(self) -> None:
        if not callable(self.m):
            raise DataError(f"NonlinearFunctional needs a function m(data, gamma), not {self.m!r}.")

    def evaluations(self, frame: pd.DataFrame) -> Evaluations:
        """The frames that m passes, checked not to depend on γ, with coefficients to fill in."""
        n, rng = len(frame), np.random.default_rng(0)
        values = rng.uniform(0.2, 0.8, (100, n))
        first, frames = call_with(self.m, frame, lambda k: values[k % 100])
        if not frames:
            raise DataError("The functional never calls gamma.")
        kept = rng.random(n) < 0.5
        second, again = call_with(self.m, frame, lambda k: np.where(kept, 1, 0.9) * values[k % 100])
        same_points = len(again) == len(frames) and all(map(pd.DataFrame.equals, again, frames))
        if not (same_points and np.allclose(first[kept], second[kept], equal_nan=True)):
            raise DataError(
                "Each row of the functional must depend only on gamma's values for that row, and "
                "the frames passed to gamma must not depend on them. For a function of means, "
                "estimate each and combine them with directdml.delta_method."
            )
        return [(np.ones(n), points) for points in frames]

    def bind(self, study: Study) -> Query:
        frame = study.chunk("A NonlinearFunctional").frame
        terms = self.evaluations(frame)
        if _is_linear(self.m, frame):
            return Functional(self.m).bind(study)
        functional = probed_functional(study, self.evaluations, terms)
        used = {a for _, points in terms for a in np.unique(functional.arm_of(points))}
        arms = tuple(
            Arm(arm.label, known=None if a in used else 0.0)
            for a, arm in enumerate(functional.arms)
        )
        stage = study.stage("functional", replace(functional, arms=arms, in_order_of_arms=False))
        linearised = _Linearised(self.m, frame, stage.rows.gather())
        description = Description(
            _TITLE,
            f"{_TITLE} of {study.outcome_text(stage)}",
            (*UNCONFOUNDED, "The functional is smooth near the true regression."),
        )
        stage = replace(stage, alpha_problem=linearised.rows)
        declares = Capabilities(
            row_effects=linearised.row_effects,
            bias_scales=Lacks("the bound holds only for a functional that is linear"),
        )
        return Query((stage,), description, linearised.combine, ("one-step",), declares=declares)


def _is_linear(m: Function, frame: pd.DataFrame) -> bool:
    try:
        probe(m, frame)
    except DataError:
        return False
    return True


@dataclass(frozen=True)
class _Linearised:
    m: Function
    frame: pd.DataFrame
    whole: Problem

    def value(self, gamma: Array) -> Array:
        """m for each row, given γ at each of its calls."""
        value, _ = call_with(self.m, self.frame, gamma.__getitem__)
        if (bad := ~np.isfinite(value)).any():
            raise ConvergenceError(
                "The functional is not finite at the fitted means of "
                f"{name_rows(self.frame.index, bad)}, which range from {gamma[:, bad].min():.3g} "
                f"to {gamma[:, bad].max():.3g}. Use a regressor that keeps to its domain, such as "
                "PoissonRegressor for a logarithm."
            )
        return value

    def rows(self, fitted: Fitted) -> Problem:
        gamma, terms = fitted.gamma("functional")[1:], []
        self.value(gamma)
        for k, term in enumerate(self.whole.terms):
            step = np.zeros_like(gamma)
            step[k] = STEP * np.where(gamma[k] == 0, 1.0, np.abs(gamma[k]))
            slope = (self.value(gamma + step) - self.value(gamma - step)) / (2 * step[k])
            terms.append(replace(term, coef=slope))
        if not any(term.coef.any() for term in terms):
            raise DataError(
                "The functional is flat in gamma, as a step is, so it cannot be debiased."
            )
        arms = tuple(
            infer_arm(arm.label, [term.coef * (term.arm == a) for term in terms], None)
            for a, arm in enumerate(self.whole.arms)
        )
        return replace(self.whole, terms=tuple(terms), arms=arms)

    def _scores(self, predictions: Predictions) -> RowScores:
        value = self.value(predictions.gamma[1:]) + predictions.weights * predictions.residual
        return replace(RowScores.of(predictions), value=value)

    def row_effects(self, scores: Scores) -> list[RowEffects]:
        repeats = [self._scores(stages["functional"]) for stages in scores.repeats()]
        return [RowEffects(self.whole, repeats)]

    def combine(self, scores: Scores) -> Answer:
        return Answer(scores.of_rows("functional", self._scores))
