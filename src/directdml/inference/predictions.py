"""Rows with their held-out nuisance functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.compute.parts import Parts
from directdml.inference.leverage import Leverage


@dataclass(frozen=True)
class Predictions:
    """γ and α are laid out as by `Problem.evaluate`. γ may have further points after those.

    If the stage has many outcomes, γ has an axis for them, and so has all that follows from it.

    Attributes
    ----------
    bias
        Row values whose mean estimates the bias left in the score. Its square is added to the
        variance.
    added_noise
        The sd of noise in each row that its score does not show, by its variance component.
    in_sample
        Whether the fits have seen these rows, because there was no splitting.
    leverage
        What makes up for that, and for fixed effects, in the variance.
    unlimited_alpha
        α before the default shrank it or capped its largest values.
    event_values
        The outcome without an event and with one, if events may be few. See `Stage.event_values`.
    """

    problem: Problem
    gamma: Array
    alpha: Array
    bias: Array | None = None
    added_noise: Mapping[str, Array] = field(default_factory=dict)
    in_sample: bool = False
    leverage: Leverage | None = None
    unlimited_alpha: Array | None = None
    event_values: tuple[float, float] | None = None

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

    def without_cap(self) -> Predictions:
        """A cap would hide how poor the overlap is, so the diagnostics look past it."""
        return self if self.unlimited_alpha is None else replace(self, alpha=self.unlimited_alpha)

    def with_additions_times(self, factor: Array) -> Predictions:
        """With each row's bias and added noise multiplied, as its weight has been."""
        bias = None if self.bias is None else factor * self.bias
        noise = {name: factor * sd for name, sd in self.added_noise.items()}
        return replace(self, bias=bias, added_noise=noise)

    def one_arm(self, arm: int) -> Predictions:
        """The part of a contrast that belongs to one arm, with its sign removed."""
        problem = self.problem
        sign = problem.arms[arm].sign
        terms = tuple(replace(t, coef=sign * t.coef * (t.arm == arm)) for t in problem.terms)
        return replace(
            self.with_additions_times(sign * (problem.arm == arm)),
            problem=replace(problem, terms=terms),
            alpha=np.where(problem.point_arms == arm, sign * self.alpha, 0.0),
            unlimited_alpha=None,
        )

    def combination(self, shares: Array) -> Predictions:
        """The predictions of one weighted sum of a stage's many outcomes, without their noise."""
        problem = replace(self.problem, y=shares @ self.problem.y)
        return Predictions(problem, shares @ self.gamma, self.alpha)

    def outcome(self, k: int) -> Predictions:
        """One of a stage's many outcomes."""
        return replace(
            self,
            problem=replace(self.problem, y=self.problem.y[k]),
            gamma=self.gamma[:, k],
            bias=None if self.bias is None else self.bias[k],
            added_noise={name: sd[k] for name, sd in self.added_noise.items()},
        )


Scorer = Callable[[Problem], Predictions]
"""Gives any of a stage's rows their predictions, and so their scores."""


def averaged(scorers: Sequence[Scorer], problem: Problem) -> Predictions:
    """The nuisance functions averaged over repeats."""
    each = [scorer(problem) for scorer in scorers]
    if len(each) == 1:
        return each[0]
    return Predictions(
        each[0].problem,
        np.mean([repeat.gamma for repeat in each], axis=0),
        np.mean([repeat.alpha for repeat in each], axis=0),
        unlimited_alpha=np.mean([repeat.without_cap().alpha for repeat in each], axis=0),
    )


def _sums(columns: Callable[[Predictions], Sequence[Array]], part: Predictions) -> Array:
    return np.array([part.problem.weight.sum(), *(part.problem.weight @ c for c in columns(part))])


def means(scored: Parts[Predictions], columns: Callable[[Predictions], Sequence[Array]]) -> Array:
    """The weighted mean of each column of row values."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = scored.total(partial(_sums, columns))
    return sums[1:] / sums[0]
