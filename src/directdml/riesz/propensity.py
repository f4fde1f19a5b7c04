"""The classical route: classify the arm, then invert the probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from directdml.core.foreign import Foreign
from directdml.core.problem import Array, Problem, by_arm
from directdml.core.rows import Rows
from directdml.errors import DataError, OverlapWarning
from directdml.riesz.base import RieszLearner
from directdml.riesz.model import Representer


@dataclass(frozen=True)
class _Inverted:
    """α(a, z) = Σ_b π_b(z)·coef[b, a] / Σ_b π_b(z)·mass[b, a], over the arms or samples b."""

    model: Foreign
    coef: Array
    mass: Array
    clip: float

    def chances(self, x: Array) -> Array:
        return np.asarray(self.model.estimator.predict_proba(self.model.inputs(x)), float)

    def __call__(self, x: Array) -> Array:
        chances = np.clip(self.chances(x), self.clip, 1 - self.clip)
        with np.errstate(divide="ignore", invalid="ignore"):
            return chances @ self.coef / (chances @ self.mass)


def _by_stratum(problem: Problem, values: Array) -> Array | None:
    """One row for each stratum, or None if the values vary inside one."""
    _, first, inverse = np.unique(problem.stratum, return_index=True, return_inverse=True)
    return values[first] if np.allclose(values, values[first][inverse]) else None


class PropensityRiesz(RieszLearner):
    """Inverse-probability weights from any scikit-learn classifier, for comparison.

    Parameters
    ----------
    classifier
        It must have `predict_proba`. By default, logistic regression on standardised columns.
    clip
        Keep probabilities within [clip, 1 − clip]. A warning says when that binds.
    """

    _minimises_risk = False

    def __init__(
        self,
        classifier: Any = None,
        *,
        clip: float = 0.0,
        estimand: Any = None,
        random_state: int | None = None,
    ) -> None:
        self.classifier = classifier
        self.clip = clip
        self.estimand = estimand
        self.random_state = random_state

    def _learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        problem, classifier = rows.gather(), self.classifier
        if classifier is None:
            classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        if not hasattr(classifier, "predict_proba"):
            raise DataError(f"{type(classifier).__name__} is no classifier with predict_proba.")
        if not 0 <= self.clip < 0.5:
            raise DataError(f"clip must lie in [0, 0.5), not {self.clip!r}.")
        n_arms = len(problem.arms)
        coefs = np.sum([by_arm(term.coef, term.arm, n_arms) for term in problem.terms], axis=0)
        coef = _by_stratum(problem, coefs)
        mass = _by_stratum(problem, by_arm(problem.mass, problem.arm, n_arms))
        if coef is None or mass is None or len(coef) < 2 or any(t.moves for t in problem.terms):
            raise DataError(
                "PropensityRiesz needs a discrete treatment or two samples, so that there is a "
                "class to predict. Use LinearRiesz or KernelRiesz."
            )
        # Classes are numbered by their labels, as they would be if the user fitted the classifier.
        strata = np.unique(problem.stratum)
        order = np.argsort([problem.arms[s].label for s in strata]) if n_arms > 1 else strata
        classes = np.argsort(order)[np.searchsorted(strata, problem.stratum)]
        seed = int(rng.integers(2**31))
        model = Foreign.fit(classifier, problem.x, classes, problem.weight, problem.schema, seed)
        surface = _Inverted(model, coef[order], mass[order], self.clip)
        cautions = model.cautions
        if self.clip and surface.chances(problem.x).min() < self.clip:
            cautions += (OverlapWarning(f"Propensities were clipped at {self.clip:g}."),)
        return Representer(surface, problem.arms, cautions=cautions)
