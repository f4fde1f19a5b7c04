"""Every estimand, as a function from a population to its table and its true answer."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd
from benchmarks.designs.populations import Population

DOSES, TIMES, LEVELS = (-1.0, 0.0, 1.0), (4, 10), (0.25, 0.5, 0.75)
PERIODS = 6


@dataclass(frozen=True)
class Question:
    """`columns` are added to the table. If they are (periods, rows), it is a panel.

    `truth` is the answer in these rows, by label if there are several numbers. `covariates`
    names those of the added columns that are adjusted for.
    """

    estimand: object
    columns: dict[str, np.ndarray]
    truth: float | dict[Hashable, float]
    analysis: Callable[[dd.Result], pd.DataFrame] | None = None
    allows_missing_outcomes: bool = True
    covariates: tuple[str, ...] = ()


def _effect(rows: Population, among: np.ndarray | None = None) -> float:
    return float(np.average(rows.mean(1) - rows.mean(0), weights=among))


def _treated(rows: Population) -> dict[str, np.ndarray]:
    d = rows.treatment()
    return {"d": d, "y": rows.outcome(rows.mean(d))}


def average_effect(kind: type, rows: Population) -> Question:
    e = rows.propensity
    among = {dd.ATE: None, dd.ATT: e, dd.ATC: 1 - e, dd.ATO: e * (1 - e)}[kind]
    return Question(kind("d"), _treated(rows), _effect(rows, among))


def potential_mean(rows: Population) -> Question:
    return Question(dd.PotentialOutcomeMean("d", 1), _treated(rows), rows.mean(1).mean())


def subgroups(rows: Population) -> Question:
    high = rows.x[:, 0] > 0
    truth = {"low": _effect(rows, ~high), "high": _effect(rows, high)}
    columns = _treated(rows) | {"side": np.where(high, "high", "low")}
    return Question(dd.ATE("d"), columns, truth, lambda r: r.by("side"), covariates=("side",))


def projection(rows: Population) -> Question:
    slope = np.polyfit(rows.x[:, 0], rows.mean(1) - rows.mean(0), 1)[0]
    return Question(
        dd.ATE("d"), _treated(rows), {"x0": slope}, lambda r: r.projection("x0").table()
    )


def several_arms(rows: Population) -> Question:
    d = rows.arms(3)
    truth = {arm: np.mean(rows.mean(arm) - rows.mean(0)) for arm in (1, 2)}
    return Question(dd.MultiArm("d", 0), {"d": d, "y": rows.outcome(rows.mean(d))}, truth)


def quantiles(rows: Population) -> Question:
    treated, control = (
        np.quantile(rows.outcome(rows.mean(arm)), LEVELS, method="inverted_cdf") for arm in (1, 0)
    )
    truth = dict(zip(LEVELS, treated - control, strict=True))
    return Question(dd.QuantileEffect("d", LEVELS), _treated(rows), truth)


def covariate_shift(rows: Population) -> Question:
    """The treated are the target. The table is split into the two samples afterwards."""
    columns = {"d": rows.treatment(), "y": rows.outcome(rows.mean(0))}
    return Question(dd.CovariateShift, columns, np.average(rows.mean(0), weights=rows.propensity))


def _effect_where_high(data: pd.DataFrame, gamma: Callable) -> np.ndarray:
    return (data.x0 > 0) * (gamma(data.assign(d=1)) - gamma(data.assign(d=0)))


def functional(rows: Population) -> Question:
    truth = np.mean((rows.x[:, 0] > 0) * (rows.mean(1) - rows.mean(0)))
    return Question(dd.Functional(_effect_where_high), _treated(rows), truth)


def _softplus(data: pd.DataFrame, gamma: Callable) -> np.ndarray:
    return np.logaddexp(0, gamma(data.assign(d=1)))


def nonlinear_functional(rows: Population) -> Question:
    """γ averages over the cluster's shock, unless the cluster is a covariate."""
    gamma = rows.mean(1)
    if rows.study.grouping != "none" and not rows.study.adjusts_for_group:
        shocks, weights = np.polynomial.hermite_e.hermegauss(7)
        means = [rows.mean(1, 0.6 * (shock - rows.shock)) for shock in shocks]
        gamma = np.average(means, axis=0, weights=weights)
    truth = np.logaddexp(0, gamma).mean()
    return Question(dd.NonlinearFunctional(_softplus), _treated(rows), truth)


def _dose_mean(
    rows: Population, dose: np.ndarray | float, more: np.ndarray | float = 0.0
) -> np.ndarray:
    return rows.mean(dose + 0.5 * np.sin(dose), more)


def dose(kind: type, rows: Population) -> Question:
    own = rows.dose_noise()
    d = rows.lean + own
    mean = _dose_mean(rows, d)
    columns = {"d": d, "y": rows.outcome(mean)}
    if kind is dd.AME:
        return Question(kind("d"), columns, np.mean(_dose_mean(rows, d + 1e-5) - mean) / 1e-5)
    if kind is dd.Shift:
        return Question(kind("d", 0.5), columns, np.mean(_dose_mean(rows, d + 0.5) - mean))
    if kind is dd.DoseResponse:
        return Question(
            kind("d", DOSES), columns, {at: _dose_mean(rows, at).mean() for at in DOSES}
        )
    slope = own @ (mean - _dose_mean(rows, rows.lean)) / (own @ own)
    return Question(kind("d"), columns, slope)


def continuous_instrument(rows: Population) -> Question:
    """`hidden` confounds the dose, and the instrument is free of it."""
    own, hidden = rows.dose_noise(), rows.rng.normal(size=rows.n)
    without = rows.lean + 0.7 * hidden
    d = without + 0.7 * own
    mean = _dose_mean(rows, d, hidden / 2)
    slope = own @ (mean - _dose_mean(rows, without, hidden / 2)) / (0.7 * own @ own)
    columns = {"z": rows.lean + own, "d": d, "y": rows.outcome(mean)}
    return Question(dd.PartiallyLinear("d", "z"), columns, slope, allows_missing_outcomes=False)


def late(rows: Population) -> Question:
    """Those who always take the treatment do better without it than the compliers would."""
    z, complies = rows.treatment(), rows.chance(expit(0.5 + 0.4 * rows.x[:, 1]))
    always = (1 - complies) * rows.chance(0.4)
    d = always + complies * z
    columns = {"z": z, "d": d, "y": rows.outcome(rows.mean(d, 0.7 * always))}
    return Question(dd.LATE("d", "z"), columns, _effect(rows, complies))


def _unless_binary(rows: Population, added: np.ndarray) -> np.ndarray:
    return added * (not rows.study.is_binary)


def two_periods(rows: Population) -> Question:
    columns = _treated(rows)
    level = _unless_binary(rows, columns["d"] + rows.rng.normal(size=rows.n).round())
    before = level + rows.outcome(np.full(rows.n, 0.2), rows.rng.normal(size=rows.n))
    columns |= {"before": before, "y": columns["y"] + level}
    return Question(dd.DiD("d", "before"), columns, _effect(rows, rows.propensity))


def two_cross_sections(rows: Population) -> Question:
    d, later = rows.treatment(), rows.chance(0.5)
    y = rows.outcome(rows.mean(d * later)) + _unless_binary(rows, d + later * rows.x[:, 0])
    columns = {"d": d, "later": later, "y": y}
    return Question(dd.CrossSectionDiD("d", "later"), columns, _effect(rows, rows.propensity))


def staggered(unit: str | None, rows: Population) -> Question:
    """Trends depend on the covariates, and each cluster has a shock in each period."""
    first = np.array([0, 3, 5])[rows.arms(3)]
    periods = np.arange(1, PERIODS + 1)
    y = [
        rows.outcome(rows.mean((first > 0) & (t >= first)), rows.rng.normal(size=rows.n))
        + _unless_binary(rows, (first > 0) + 0.2 * t * rows.lean + 0.3 * rows.cluster_shock())
        for t in periods
    ]
    columns = {"d": first, "period": periods[:, None] + 0 * first, "y": np.array(y)}
    effect = _effect(rows, rows.propensity)
    truth = {-1: 0.0, 0: effect, 1: effect}
    return Question(dd.StaggeredDiD(unit, "period", "d"), columns, truth)


def regime(rows: Population) -> Question:
    d, untreated = rows.treatment(), rows.x[:, 1] / 2 + rows.rng.normal(size=rows.n)
    m = untreated + d / 2
    d2 = rows.chance(expit(m / 2 + d - 0.5))
    columns = {"d": d, "m": m, "d2": d2, "y": rows.outcome(rows.mean((d + d2) / 2, m / 2))}
    estimand = dd.Regime(["d", "d2"], 1, time_varying=[[], ["m"]])
    return Question(estimand, columns, rows.mean(1, untreated / 2 + 0.25).mean())


def regime_with_events(rows: Population) -> Question:
    def hazard(treatment: np.ndarray | int) -> np.ndarray:
        return expit(rows.index(-treatment) / 2 - 1.5)

    d = rows.treatment()
    d2, early = rows.chance(expit(rows.lean + d - 0.5)), rows.chance(hazard(d))
    columns = {"d": d, "early": early, "d2": np.where(early, np.nan, d2)}
    columns["y"] = np.maximum(early, rows.chance(hazard(d2)))
    estimand = dd.Regime(["d", "d2"], 1, events=["early", "y"])
    truth = 1 - np.mean((1 - hazard(1)) ** 2)
    return Question(estimand, columns, truth, allows_missing_outcomes=False)


def mediation(rows: Population) -> Question:
    d, untreated = rows.treatment(), rows.x[:, 1] / 2 + rows.rng.normal(size=rows.n)
    m = untreated + d / 2

    def mean(treatment: int, mediator_as_if: int) -> float:
        return float(rows.mean(treatment, untreated / 2 + mediator_as_if / 4).mean())

    truth = {"direct": mean(1, 0) - mean(0, 0), "indirect": mean(1, 1) - mean(1, 0)}
    columns = {"d": d, "m": m, "y": rows.outcome(rows.mean(d, m / 2))}
    return Question(dd.Mediation("d", "m"), columns, truth)


def time_to_event(competing: float, rows: Population) -> Question:
    """`competing` is the rate of a second cause. Tied times are whole numbers."""

    def rate(treatment: np.ndarray | int) -> np.ndarray:
        return np.exp(0.4 * rows.index(-treatment)) * (
            0.004 if rows.study.outcome == "rare" else 0.08
        )

    def risk(treatment: int, time: float) -> float:
        total = rate(treatment) + competing
        return float(np.mean(rate(treatment) / total * -np.expm1(-total * time)))

    d = rows.treatment()
    failure = rows.rng.exponential(1 / (rate(d) + competing))
    censoring = rows.rng.exponential(20 * np.exp(0.3 * rows.x[:, 0] - 0.3 * d))
    if rows.study.tied:
        failure, censoring = np.ceil(failure), np.ceil(censoring)
    cause = 1 + rows.chance(competing / (rate(d) + competing))
    columns = {"d": d, "y": np.minimum(failure, censoring), "event": cause * (failure <= censoring)}
    if competing:
        estimand, sign = dd.CumulativeIncidence("d", "event", 1, TIMES), 1
    else:
        estimand, sign = dd.Survival("d", "event", TIMES), -1
    truth = {time: sign * (risk(1, time) - risk(0, time)) for time in TIMES}
    return Question(estimand, columns, truth, allows_missing_outcomes=False)


QUESTIONS: dict[str, Callable[[Population], Question]] = {
    **{kind.__name__: partial(average_effect, kind) for kind in (dd.ATE, dd.ATT, dd.ATC, dd.ATO)},
    "potential outcome mean": potential_mean,
    "subgroups": subgroups,
    "projection": projection,
    "several arms": several_arms,
    "quantiles": quantiles,
    "covariate shift": covariate_shift,
    "linear functional": functional,
    "nonlinear functional": nonlinear_functional,
    "AME": partial(dose, dd.AME),
    "shift": partial(dose, dd.Shift),
    "dose-response": partial(dose, dd.DoseResponse),
    "partially linear": partial(dose, dd.PartiallyLinear),
    "continuous instrument": continuous_instrument,
    "LATE": late,
    "two periods": two_periods,
    "two cross-sections": two_cross_sections,
    "staggered panel": partial(staggered, "unit"),
    "staggered cross-sections": partial(staggered, None),
    "regime": regime,
    "regime with events": regime_with_events,
    "mediation": mediation,
    "survival": partial(time_to_event, 0.0),
    "cumulative incidence": partial(time_to_event, 0.05),
}
