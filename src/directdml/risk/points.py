"""The one risk that every learner minimises: Σ mass·g*(v) − Σ coef·v over a set of points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.errors import ConvergenceError, DataError
from directdml.risk.divergences.base import Generator


@dataclass(frozen=True)
class Points:
    """Observed and counterfactual points of the learnt arms, with coinciding points merged.

    Point j belongs to row `owner[j]`. `origin[j]` is 0 for the observed point, or k for the
    k-th term. `mass` and `coef` include the sampling weights, which sum to one.
    """

    problem: Problem
    owner: Array
    origin: Array
    arm: Array
    mass: Array
    coef: Array

    @staticmethod
    def of(problem: Problem) -> Points:
        n = len(problem)
        arms = problem.point_arms
        coefs = np.vstack([np.zeros(n), *(term.coef for term in problem.terms)])
        for k, term in enumerate(problem.terms, 1):
            coincides = term.arm == problem.arm
            if term.moves:
                coincides &= (term.locate(problem.x) == problem.x).all(axis=1)
            coefs[0] += coefs[k] * coincides
            coefs[k] *= ~coincides
        used = coefs != 0
        used[0] |= problem.mass > 0
        used &= np.isin(arms, problem.learnt) & (problem.weight > 0)
        origin, owner = np.nonzero(used)
        weight = problem.weight[owner] / problem.weight.sum()
        mass = weight * problem.mass[owner] * (origin == 0)
        return Points(problem, owner, origin, arms[used], mass, weight * coefs[used])

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, points: Array) -> Points:
        names = ("owner", "origin", "arm", "mass", "coef")
        return replace(self, **{name: getattr(self, name)[points] for name in names})

    @cached_property
    def x(self) -> Array:
        x = self.problem.x[self.owner]
        for k, term in enumerate(self.problem.terms, 1):
            if term.moves:
                here = self.origin == k
                x[here] = term.locate(self.problem.x)[self.owner[here]]
        return x

    @cached_property
    def sign(self) -> Array:
        return self.problem.signs[self.arm]

    @cached_property
    def floor(self) -> Array:
        return self.problem.floors[self.arm]

    def pick(self, values: Array) -> Array:
        """The values at these points, from the output of `Problem.evaluate`."""
        return values[..., self.origin, self.owner]

    def derivatives(self, generator: Generator, v: Array) -> tuple[Array, Array, Array]:
        """Each point's risk, and its first and second derivative in v."""
        seen = self.mass > 0
        value, alpha, curvature = generator.conjugate(np.where(seen, v, 0.0), self.sign, self.floor)
        with np.errstate(all="ignore"):
            risk = self.mass * value - self.coef * v
            return risk, self.mass * alpha - self.coef, self.mass * curvature

    def risk(self, generator: Generator, v: Array) -> float:
        with np.errstate(all="ignore"):
            total = float(self.derivatives(generator, v)[0].sum())
        return total if np.isfinite(total) else np.inf

    def risk_of(self, generator: Generator, alpha: Array) -> float:
        """The risk of any α, however it was trained. It is infinite outside the range of g."""
        return self.risk(generator, generator.dual(alpha, self.sign, self.floor))

    def constants(self, generator: Generator) -> Array:
        """The best constant v for each arm."""
        problem, n_arms = self.problem, len(self.problem.arms)
        mass, coef = (np.bincount(self.arm, w, n_arms) for w in (self.mass, self.coef))
        best = np.zeros(n_arms)
        for a in problem.learnt:
            arm = problem.arms[a]
            if mass[a] <= 0:
                raise DataError(f"No training rows are in the arm {arm.label!r}.")
            mean, (low, high) = coef[a] / mass[a], generator.limits(arm.floor)
            size = mean * (arm.sign if generator.needs_sign else 1)
            if not low - 1e-12 <= size <= high:
                raise ConvergenceError(
                    f"The weights of the arm {arm.label!r} must average {size:.4g}, but "
                    f"{generator!r} keeps them between {low:g} and {high:g}. Widen the limits."
                )
            best[a] = generator.dual(
                generator.confine(mean, arm.sign, arm.floor), arm.sign, arm.floor
            )
        return best
