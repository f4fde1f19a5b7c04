"""The classical route: classify the arm, then invert the probabilities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from directdml.arrays.problem import Array, Predictor, Problem, Schema, two_samples
from directdml.arrays.rows import Rows
from directdml.errors import DataError, OverlapWarning
from directdml.learners.riesz.base import RieszLearner
from directdml.learners.riesz.class_probabilities import invert, row_classes
from directdml.models.user_estimator import Estimator, UserEstimator, reads_labels
from directdml.risk.points import Points
from directdml.risk.representer import Representer
from directdml.spelling import call
from directdml.study.estimand import Estimand


def _chances(model: UserEstimator, x: Array) -> Array:
    return np.asarray(model.estimator.predict_proba(model.inputs(x)), float)


def _inverted(model: UserEstimator, coef: Array, mass: Array, clip: float, x: Array) -> Array:
    return invert(np.clip(_chances(model, x), clip, 1 - clip), coef, mass)


@dataclass(frozen=True)
class _Odds:
    """On each learnt arm, α is a scale times the odds that a point is asked about and not seen."""

    models: dict[int, tuple[UserEstimator, float]]
    n_arms: int
    clip: float

    def __call__(self, x: Array) -> Array:
        alpha = np.zeros((len(x), self.n_arms))
        for a, (model, scale) in self.models.items():
            seen, asked = np.clip(_chances(model, x), self.clip, 1 - self.clip).T
            with np.errstate(divide="ignore"):
                alpha[:, a] = scale * asked / seen
        return alpha


class PropensityRiesz(RieszLearner):
    """Inverse-probability weights from any scikit-learn classifier, for comparison.

    Parameters
    ----------
    classifier : scikit-learn classifier, optional
        It must have `predict_proba`. By default, logistic regression on standardised columns.
    clip : float, default 0
        Keep probabilities within [clip, 1 − clip]. A warning says when that binds.
    estimand : estimand, optional
        What α is for. It is needed only to call `fit` yourself.
    random_state : int, optional
        The seed. By default it is that of `estimate`, or 0 when the learner is fitted alone.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=500)
    >>> d = rng.random(500) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=500) / 4})
    >>> learner = dd.PropensityRiesz(clip=0.001)
    >>> quick = {"regressor": "linear", "folds": 2, "repeats": 1}
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz=learner, **quick)
    >>> round(result.estimate)
    2
    """

    minimises_risk = False

    def __init__(
        self,
        classifier: Estimator | None = None,
        *,
        clip: float = 0.0,
        estimand: Estimand | None = None,
        random_state: int | None = None,
    ) -> None:
        self.classifier = classifier
        self.clip = clip
        self.estimand = estimand
        self.random_state = random_state

    def reads_labels(self, schema: Schema) -> bool:
        return self.classifier is not None and reads_labels(self.classifier, schema)

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        problem, classifier = rows.gather(), self.classifier
        if classifier is None:
            classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        if not hasattr(classifier, "predict_proba"):
            raise DataError(f"{type(classifier).__name__} is no classifier with predict_proba.")
        if not 0 <= self.clip < 0.5:
            raise DataError(f"clip must lie in [0, 0.5), not {self.clip!r}.")
        seed, classes = int(rng.integers(2**31)), row_classes(problem)
        predictor: Predictor
        if classes is None:
            predictor = odds = self._fit_odds(classifier, problem, seed)
            models = [model for model, _ in odds.models.values()]
        else:
            labels, coef, mass = classes
            models = [UserEstimator.fit(classifier, problem, labels, seed)]
            predictor = partial(_inverted, models[0], coef, mass, self.clip)
        cautions = tuple(caution for model in models for caution in model.cautions)
        if self.clip and min(_chances(model, problem.x).min() for model in models) < self.clip:
            cautions += (
                OverlapWarning(
                    f"Propensities were clipped at {self.clip:g}.", code="propensities-clipped"
                ),
            )
        return Representer(predictor, problem.arms, cautions=cautions)

    def _fit_odds(self, classifier: Estimator, problem: Problem, seed: int) -> _Odds:
        """Where the functional weighs or moves its points, tell those from the observed ones."""
        points, models = Points.of(problem), {}
        if not problem.signed or np.any(points.sign * points.coef < 0):
            raise DataError(
                "PropensityRiesz needs a discrete treatment or two samples, so that there is a "
                f"class to predict. Use {call('LinearRiesz')} or {call('KernelRiesz')}."
            )
        for a in problem.learnt:
            of_arm = points.take(points.arm == a)
            seen, asked = of_arm.mass > 0, of_arm.coef != 0
            weights = [of_arm.mass[seen], np.abs(of_arm.coef[asked])]
            pair = two_samples(
                of_arm.x[seen], of_arm.x[asked], weights[0], weights[1], problem.schema
            )
            scale = of_arm.coef.sum() / of_arm.mass.sum() * seen.sum() / asked.sum()
            models[a] = UserEstimator.fit(classifier, pair, pair.stratum, seed), float(scale)
        return _Odds(models, len(problem.arms), self.clip)
