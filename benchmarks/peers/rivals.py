"""The usual answers to the further questions. Each maps a table to the estimates we give."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.model_selection import cross_val_predict

import directdml as dd
from benchmarks.designs.questions import DOSES, LEVELS, TIMES, X
from benchmarks.peers.average_effects import learners
from directdml.study.sources import Given

Rival = Callable[[pd.DataFrame], Any]


def _doubleml() -> Any:
    import doubleml

    np.random.seed(0)  # noqa: NPY002  (DoubleML draws its folds from the global generator)
    return doubleml


def iivm(kind: str, table: pd.DataFrame, n_jobs: int = 1) -> Any:
    dml, (regressor, classifier) = _doubleml(), learners(kind, n_jobs=n_jobs)
    data = dml.DoubleMLData(table, "y", "d", X, z_cols="z")
    return dml.DoubleMLIIVM(data, regressor, classifier, clone(classifier)).fit().coef


def cross_sections(kind: str, table: pd.DataFrame, n_jobs: int = 1) -> Any:
    dml = _doubleml()
    data = dml.DoubleMLDIDData(table, "y", "d", X, t_col="t")
    return dml.DoubleMLDIDCS(data, *learners(kind, n_jobs=n_jobs)).fit().coef


def qte(kind: str, table: pd.DataFrame, n_jobs: int = 1) -> Any:
    dml, classifier = _doubleml(), learners(kind, n_jobs=n_jobs)[1]
    data = dml.DoubleMLData(table, "y", "d", X)
    return dml.DoubleMLQTE(data, classifier, clone(classifier), quantiles=list(LEVELS)).fit().coef


def _covariates(table: pd.DataFrame) -> list[str]:
    return [column for column in table if column.startswith("x")]


def doubleml_panel(kind: str, table: pd.DataFrame, n_jobs: int = 1) -> Any:
    dml = _doubleml()
    table = table.assign(first=table["first"].replace(0, np.inf))
    data = dml.data.DoubleMLPanelData(
        table, "y", "first", t_col="time", id_col="unit", x_cols=_covariates(table)
    )
    model = dml.did.DoubleMLDIDMulti(data, *learners(kind, n_jobs=n_jobs)).fit()
    return model.aggregate("eventstudy").aggregated_frameworks.thetas


def csdid(table: pd.DataFrame) -> Any:
    from csdid.att_gt import ATTgt

    formula = "y~" + "+".join(_covariates(table))
    with contextlib.redirect_stdout(io.StringIO()):
        model = ATTgt("y", "time", "unit", "first", table, xformla=formula).fit(
            est_method="dr", bstrap=False
        )
        model.aggte(typec="dynamic", bstrap=False)
    return np.ravel(model.atte["att_egt"])


def boosted_curve(table: pd.DataFrame) -> Any:
    model = learners("lightgbm")[0].fit(table[["d", *X]], table.y)
    return [model.predict(table[["d", *X]].assign(d=dose)).mean() for dose in DOSES]


def partially_linear(table: pd.DataFrame) -> Any:
    """With whichever of ridge and boosting predicts each variable better."""

    def residual(column: str) -> pd.Series:
        fits = (
            cross_val_predict(learners(kind)[0], table[X], table[column])
            for kind in ("linear", "lightgbm")
        )
        return min((table[column] - fit for fit in fits), key=np.var)

    y, d = residual("y"), residual("d")
    return table.y.mean() + (y @ d) / (d @ d) * (np.array(DOSES) - table.d.mean())


def cox(table: pd.DataFrame) -> Any:
    from statsmodels.duration.hazard_regression import PHReg

    slopes = PHReg(table.y, table[["d", *X]], table.event).fit().params
    table = table.sort_values("y")
    risk = np.exp(table[X].to_numpy() @ slopes[1:])
    jumps = table.event / np.cumsum((risk * np.exp(slopes[0] * table.d))[::-1])[::-1]
    hazards = [jumps[table.y <= t].sum() * risk for t in TIMES]
    return [np.mean(np.exp(-np.exp(slopes[0]) * h) - np.exp(-h)) for h in hazards]


def weighted_kaplan_meier(table: pd.DataFrame) -> Any:
    e = learners("linear")[1].fit(table[X], table.d).predict_proba(table[X])[:, 1]
    table, curves = table.assign(w=np.where(table.d, 1 / e, 1 / (1 - e))).sort_values("y"), []
    for arm in (1, 0):
        own = table[table.d == arm]
        steps = 1 - own.w * own.event / np.cumsum(own.w[::-1])[::-1]
        curves.append([steps[own.y <= t].prod() for t in TIMES])
    return np.subtract(*curves)


@dataclass(frozen=True, eq=False)
class MultipliedRegime(dd.Regime):
    """Our estimator and outcome models, with α the product of fitted inverse propensities."""

    kind: str = "linear"

    def bind(self, study: Any) -> Any:
        query = super().bind(study)
        stages = [replace(s, alpha=Given(partial(self._product, s))) for s in query.stages]
        return replace(query, stages=tuple(stages))

    def _product(self, stage: Any, fitted: Any) -> np.ndarray:
        whole, rows = stage.rows.gather(), stage.functional(fitted)
        follows = (whole.arm == whole.terms[0].arm) & (whole.mass > 0)
        chance = cross_val_predict(
            learners(self.kind)[1], whole.x, follows, method="predict_proba"
        )[:, 1]
        return np.tile(rows.terms[0].coef / np.maximum(chance, 0.01), (2, 1))


def multiplied(kind: str, periods: int, table: pd.DataFrame) -> Any:
    names = [[f"{letter}{t}" for t in range(1, periods + 1)] for letter in "alc"]
    regime = MultipliedRegime(names[0], 1, kind, time_varying=names[1], observed=names[2])
    return dd.estimate(table, regime, outcome="y", repeats=1, n_jobs=1).estimate


def _both(name: str, rival: Callable[..., Any], *given: Any) -> dict[str, Rival]:
    return {f"{name}, {kind}": partial(rival, kind, *given) for kind in ("linear", "lightgbm")}


RIVALS: dict[str, dict[str, Rival]] = {
    "dose-response": {"boosted plug-in": boosted_curve, "partially linear": partially_linear},
    "LATE": _both("DoubleML", iivm),
    "staggered": {**_both("DoubleML", doubleml_panel), "csdid": csdid},
    "cross-sections": _both("DoubleML", cross_sections),
    "quantiles": _both("DoubleML", qte),
    **{f"regime, {t} periods": _both("multiplied", multiplied, t) for t in (2, 5, 10)},
    "survival": {"Cox": cox, "weighted Kaplan–Meier": weighted_kaplan_meier},
}
