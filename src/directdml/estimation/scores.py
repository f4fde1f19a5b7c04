"""The orthogonal score, the four estimators built from it, and their variance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.core.parts import Parts
from directdml.core.problem import Array, Problem
from directdml.errors import ConvergenceError

METHODS = ("one-step", "tmle", "weighting", "plug-in")


@dataclass(frozen=True)
class Scored:
    """Rows with their held-out γ and α, laid out as by `Problem.evaluate`."""

    problem: Problem
    gamma: Array
    alpha: Array

    @property
    def residual(self) -> Array:
        return np.where(self.problem.observed, self.problem.y - self.gamma[0], 0.0)

    @property
    def weights(self) -> Array:
        """mass·α on rows with an outcome, and zero elsewhere."""
        return self.problem.mass * np.where(self.problem.observed, self.alpha[0], 0.0)

    @property
    def magnitude(self) -> Array:
        """|α| at the observed points, but negative where α has the wrong sign."""
        problem = self.problem
        return (
            problem.signs.take(problem.arm) * self.alpha[0]
            if problem.signed
            else np.abs(self.alpha[0])
        )

    @property
    def score(self) -> Array:
        """m(W, γ) + α·(Y − γ)."""
        return self.problem.functional(self.gamma) + self.weights * self.residual


Scorer = Callable[[Problem], Scored]


def _outer(columns: Callable[[Scored], Array], part: Scored) -> tuple[float, Array | pd.DataFrame]:
    problem = part.problem
    values = np.atleast_2d(columns(part)) * problem.weight
    if problem.cluster is None:
        return problem.weight.sum(), values @ values.T
    return problem.weight.sum(), pd.DataFrame(values.T).groupby(problem.cluster, sort=False).sum()


def covariance(scored: Parts[Scored], columns: Callable[[Scored], Array]) -> Array:
    """The covariance of the weighted means of centred influence values, one row for each."""
    weight, sums = scored.total(partial(_outer, columns))
    if isinstance(sums, pd.DataFrame):
        sums = sums.to_numpy().T @ sums.to_numpy()
    return sums / weight**2


def _sums(columns: Callable[[Scored], Sequence[Array]], part: Scored) -> Array:
    return np.array([part.problem.weight.sum(), *(part.problem.weight @ c for c in columns(part))])


def means(scored: Parts[Scored], columns: Callable[[Scored], Sequence[Array]]) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        sums = scored.total(partial(_sums, columns))
    return sums[1:] / sums[0]


def _pieces(part: Scored) -> list[Array]:
    problem, weights = part.problem, part.weights
    return [problem.functional(part.gamma), weights * part.residual, weights * problem.y]


@dataclass(frozen=True)
class Split:
    """One repeat's estimate. `plug_in` + `correction` is the one-step estimate."""

    scorer: Scorer
    estimate: float
    variance: float
    plug_in: float
    correction: float
    two_samples: bool

    def influence(self, part: Scored) -> Array:
        """With two samples, each sample's part is centred on its own mean."""
        problem = part.problem
        centring = problem.mass if self.two_samples else problem.population
        return part.score - problem.population * self.plug_in - centring * self.correction


def solve(parts: Parts[Problem], scorer: Scorer, method: str, two_samples: bool) -> Split:
    """One repeat's estimate. For TMLE, `scorer` already gives the updated γ.

    Weighting has the one-step variance, which is that of αY once Y is residualised on γ, plus
    the square of the imbalance that the weights leave in γ. Plug-in has none.
    """
    scored = parts.map(scorer)
    plug_in, correction, weighted = means(scored, _pieces)
    estimate = {"one-step": plug_in + correction, "weighting": weighted}.get(method, plug_in)
    split = Split(scorer, float(estimate), np.nan, plug_in, correction, two_samples)
    with np.errstate(over="ignore", invalid="ignore"):
        variance = (
            covariance(scored, split.influence)[0, 0] + (estimate - plug_in - correction) ** 2
        )
    if not np.isfinite([estimate, variance]).all():
        raise ConvergenceError(
            "The estimate overflowed, because a few held-out rows got enormous weights. Use a "
            "penalty, Bounded(lo, hi) or riesz='auto', or transform covariates with long tails."
        )
    return split if method == "plug-in" else replace(split, variance=float(variance))


def combine(estimates: Array, variances: Array) -> tuple[Array, Array]:
    """Over repeats, the median estimate and a standard error that includes their spread."""
    centre = np.median(estimates, axis=0)
    return centre, np.sqrt(np.median(variances + (estimates - centre) ** 2, axis=0))
