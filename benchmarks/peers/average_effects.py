"""The peers, each as a function from a draw to an estimate and its standard error.

None has a covariate-shift estimand for all of its learners, so each gets the equivalent ATT:
stack the target as treated rows with outcome zero, and negate the effect. For the AME,
DoubleML and dml-rs fit their partially linear model.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs.real_covariates import REAL
from benchmarks.designs.simulated import Draw

Answer = tuple[float, float]


def _arrays(draw: Draw) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    data, sign = draw.data, 1.0
    if draw.target is not None:
        data, sign = pd.concat([data.assign(d=0.0), draw.target.assign(d=1.0, y=0.0)]), -1.0
    return data.drop(columns=["y", "d"]).to_numpy(), data.y.to_numpy(), data.d.to_numpy(), sign


def learners(kind: str, seed: int = 0, n_jobs: int = 1) -> tuple[Any, Any]:
    """The regressor and the classifier of one DoubleML configuration."""
    from lightgbm import LGBMClassifier, LGBMRegressor
    from sklearn import ensemble, linear_model
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    shared: dict[str, Any] = {"random_state": seed, "n_jobs": n_jobs}
    if kind == "lightgbm":
        return LGBMRegressor(verbose=-1, **shared), LGBMClassifier(verbose=-1, **shared)
    if kind == "forest":
        shared |= {"n_estimators": 100, "min_samples_leaf": 5}
        return ensemble.RandomForestRegressor(**shared), ensemble.RandomForestClassifier(**shared)
    if kind == "lasso":
        regressor = linear_model.LassoCV(alphas=30, cv=3)
        classifier = linear_model.LogisticRegressionCV(
            Cs=np.logspace(-2, 0, 6), cv=3, l1_ratios=[1], solver="liblinear",
            scoring="neg_log_loss", random_state=seed,
        )  # fmt: skip
    else:
        regressor = linear_model.RidgeCV(np.logspace(-3, 4, 15))
        classifier = linear_model.LogisticRegression(max_iter=1000)
    return make_pipeline(StandardScaler(), regressor), make_pipeline(StandardScaler(), classifier)


def doubleml(kind: str, draw: Draw, seed: int, n_jobs: int = 1, repeats: int = 1) -> Answer:
    import doubleml as dml

    x, y, d, sign = _arrays(draw)
    regressor, classifier = learners(kind, seed, n_jobs)
    np.random.seed(seed)  # noqa: NPY002  (DoubleML draws its folds from the global generator)
    data = dml.DoubleMLData.from_arrays(x, y, d)
    if draw.estimand == "ame":
        model = dml.DoubleMLPLR(data, regressor, regressor, n_folds=5, n_rep=repeats)
    else:
        outcome = classifier if set(np.unique(y)) == {0, 1} else regressor
        score = "ATE" if draw.estimand == "ate" else "ATTE"
        model = dml.DoubleMLIRM(data, outcome, classifier, n_folds=5, n_rep=repeats, score=score)
    model.fit()
    return sign * float(model.coef[0]), float(model.se[0])


def dml_rs(draw: Draw, seed: int, linear: bool = False) -> Answer:
    import dml_rs as rs

    x, y, d, sign = _arrays(draw)
    regressor = rs.Ols() if linear else rs.GradientBoostingRegressor()
    classifier = rs.LogisticRegression() if linear else rs.GradientBoostingClassifier()
    if draw.estimand == "ame":
        model = rs.PLR(regressor, regressor, random_state=seed)
    else:
        score = "ATE" if draw.estimand == "ate" else "ATTE"
        model = rs.IRM(regressor, classifier, score=score, random_state=seed)
    model.fit(x, y, d)
    return sign * float(np.ravel(model.coef_)[0]), float(np.ravel(model.se_)[0])


def genriesz(draw: Draw, seed: int) -> Answer:
    import genriesz as gr

    x, y, d, sign = _arrays(draw)
    x = (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    shared = {"X": np.column_stack([d, x]), "Y": y, "generator": gr.SquaredGenerator()}
    if draw.estimand == "ame":
        fit = gr.grr_ame(basis=gr.PolynomialBasis(2), random_state=seed, **shared)
    else:
        basis = gr.TreatmentInteractionBasis(base_basis=gr.PolynomialBasis(1))
        call = gr.grr_ate if draw.estimand == "ate" else gr.grr_att
        fit = call(basis=basis, random_state=seed, **shared)
    return sign * float(fit.estimates["arw"].estimate), float(fit.estimates["arw"].se)


PEERS: dict[str, Callable[[Draw, int], Answer]] = {
    "DoubleML LightGBM": partial(doubleml, "lightgbm"),
    "DoubleML forests": partial(doubleml, "forest"),
    "DoubleML linear": partial(doubleml, "linear"),
    "DoubleML lasso": partial(doubleml, "lasso"),
    "dml-rs boosting": dml_rs,
    "genriesz": genriesz,
}


def peers_for(design: str) -> list[str]:
    """Lasso learners join where there are many covariates, so that the comparison is fair."""
    if design in ("ihdp-last", "acic-2017"):
        return []  # These have published figures.
    if design == "fading":
        return ["DoubleML linear", "DoubleML lasso"]  # It is linear, and the others are slow on it.
    return [
        name
        for name in PEERS
        if "lasso" not in name or design in {"wide", "many-weak", "ihdp", "acic", *REAL}
    ]
