"""α from the probabilities of classes of rows, for learners that start from propensities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from directdml.risk.problem import Array, Problem


@dataclass(frozen=True)
class Classes:
    """Rows of one class share an arm or sample, and all have an outcome or all lack one.

    Then α(a, z) = Σ_b π_b(z)·coef[b, a] / Σ_b π_b(z)·mass[b, a], over the classes b.
    """

    labels: Array
    coef: Array
    mass: Array

    @staticmethod
    def of(problem: Problem) -> Classes | None:
        """None if the functional moves its points, or weighs the rows of a class unequally."""
        if any(term.moves for term in problem.terms):
            return None
        stratum = problem.stratum
        if len(problem.arms) > 1:
            # Classes are numbered by their labels, as if the user had fitted the classifier.
            stratum = np.argsort(np.argsort([arm.label for arm in problem.arms]))[stratum]
        kinds = 2 * stratum + problem.lost
        _, first, labels = np.unique(kinds, return_index=True, return_inverse=True)
        in_arm = np.eye(len(problem.arms))
        coef = np.sum([term.coef[:, None] * in_arm[term.arm] for term in problem.terms], axis=0)
        mass = problem.mass[:, None] * in_arm[problem.arm]
        alike = all(np.allclose(values, values[first][labels]) for values in (coef, mass))
        return Classes(labels, coef[first], mass[first]) if alike and len(first) > 1 else None

    def invert(self, chances: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return chances @ self.coef / (chances @ self.mass)
