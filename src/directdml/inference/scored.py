"""Rows with their held-out nuisance functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.compute.parts import Parts
from directdml.risk.problem import Array, Problem


@dataclass(frozen=True)
class Scored:
    """γ and α are laid out as by `Problem.evaluate`. γ may have further points after those.

    Attributes
    ----------
    bias
        Row values whose mean is an allowance for the score's bias.
    unseen_noise
        The sd of noise in each row that its score does not show.
    leverage_term
        What each row's influence gains because the fits have seen that row.
    unlimited_alpha
        α before its largest values were capped, if they were.
    """

    problem: Problem
    gamma: Array
    alpha: Array
    bias: Array | None = None
    unseen_noise: Array | None = None
    leverage_term: Array | None = None
    unlimited_alpha: Array | None = None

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
        if self.problem.signed:
            return self.problem.signs.take(self.problem.arm) * self.alpha[0]
        return np.abs(self.alpha[0])

    @property
    def plug_in(self) -> Array:
        """m(W, γ)."""
        return self.problem.functional(self.gamma)

    @property
    def score(self) -> Array:
        """m(W, γ) + α·(Y − γ)."""
        return self.plug_in + self.weights * self.residual

    def without_cap(self) -> Scored:
        """A cap would hide how poor the overlap is, so the diagnostics look past it."""
        return self if self.unlimited_alpha is None else replace(self, alpha=self.unlimited_alpha)

    def one_arm(self, arm: int) -> Scored:
        """The part of a contrast that belongs to one arm, with its sign removed."""
        problem = self.problem
        sign = problem.arms[arm].sign
        terms = tuple(replace(t, coef=sign * t.coef * (t.arm == arm)) for t in problem.terms)
        own = sign * (problem.arm == arm)
        bias, noise, leverage = (
            None if values is None else own * values
            for values in (self.bias, self.unseen_noise, self.leverage_term)
        )
        alpha = np.where(problem.point_arms == arm, sign * self.alpha, 0.0)
        return Scored(replace(problem, terms=terms), self.gamma, alpha, bias, noise, leverage)


Scorer = Callable[[Problem], Scored]


@dataclass(frozen=True)
class Average:
    """The nuisance functions averaged over repeats."""

    scorers: Sequence[Scorer]

    def __call__(self, problem: Problem) -> Scored:
        each = [scorer(problem) for scorer in self.scorers]
        if len(each) == 1:
            return each[0]
        return Scored(
            each[0].problem,
            np.mean([scored.gamma for scored in each], axis=0),
            np.mean([scored.alpha for scored in each], axis=0),
            unlimited_alpha=np.mean([scored.without_cap().alpha for scored in each], axis=0),
        )


def _sums(columns: Callable[[Scored], Sequence[Array]], part: Scored) -> Array:
    return np.array([part.problem.weight.sum(), *(part.problem.weight @ c for c in columns(part))])


def means(scored: Parts[Scored], columns: Callable[[Scored], Sequence[Array]]) -> Array:
    """The weighted mean of each column of row values."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = scored.total(partial(_sums, columns))
    return sums[1:] / sums[0]
