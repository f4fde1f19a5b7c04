"""Competing risks, and deaths under a regime: coverage, and the error beside the usual answer."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import directdml as dd
from benchmarks.designs.questions import HUGE, TIMES, Generator, Question, X, coin, confounders
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

DRAWS, ROWS, PERIODS = 200, 1000, 3
RIVAL = "weighted Aalen–Johansen"


def competing_risks(rng: Generator, n: int, curved: bool) -> tuple[pd.DataFrame, Any]:
    """The treatment lowers the first cause and raises the second. Censoring is confounded too."""
    x, index, base = confounders(rng, n, curved)
    d = coin(rng, index)

    def rates(arm: Any) -> tuple[np.ndarray, np.ndarray]:
        first = 0.7 * np.exp(0.6 * (base - 1.3 * curved)) * 0.6**arm
        return first, 0.3 * np.exp(0.4 * x.x3.to_numpy() - 0.3 * index) * 1.2**arm

    def risk(arm: int, time: float) -> float:
        first, second = rates(arm)
        return np.mean(first / (first + second) * (1 - np.exp(-(first + second) * time)))

    times = rng.exponential(size=(3, n)) / [0.4 * np.exp(0.6 * index), *rates(d)]
    table = x.assign(d=d, y=times.min(axis=0), status=times.argmin(axis=0))
    return table, [risk(1, time) - risk(0, time) for time in TIMES]


def deaths(
    rng: Generator, n: int, curved: bool, forced: int | None = None
) -> tuple[pd.DataFrame, Any]:
    """A state of health that each treatment moves, and that drives the next, death and drop-out.

    The risks are those of this table, so they are the truth only if the treatment is `forced`.
    """
    forced = 1 if n == HUGE else forced
    table = pd.DataFrame({"x0": rng.normal(size=n)})
    state, last = table.x0.to_numpy(), np.zeros(n)
    dead, lost, risks = np.zeros(n, bool), np.zeros(n, bool), []
    for t in range(1, PERIODS + 1):
        state = 0.5 * state - 0.3 * last + 0.8 * rng.normal(size=n)
        signal = np.abs(state) + 0.5 * state - 0.7 if curved else state
        last = coin(rng, 0.3 + 0.9 * signal + 0.6 * last) if forced is None else np.full(n, forced)
        here = ~dead & ~lost
        stays = coin(rng, 3 - 0.5 * state) == 1
        for letter, values in (("l", state), ("a", last), ("c", stays)):
            table[f"{letter}{t}"] = np.where(here, values, np.nan)
        lost |= here & ~stays
        dead |= coin(rng, -1.7 + 0.8 * signal - 0.5 * last) == 1
        table["y" if t == PERIODS else f"dead{t}"] = np.where(lost, np.nan, dead)
        risks.append(dead.mean())
    return table, risks


def risk_under(level: int) -> dd.Regime:
    names = {c: [f"{c}{t}" for t in range(1, PERIODS + 1)] for c in ("a", "l", "c", "dead")}
    events = [*names["dead"][:-1], "y"]
    return dd.Regime(names["a"], level, time_varying=names["l"], observed=names["c"], events=events)


INCIDENCE = Question(competing_risks, dd.CumulativeIncidence("d", "status", 1, TIMES), n=ROWS)
RISKS = Question(deaths, risk_under(1), n=ROWS)
QUESTIONS = {"cumulative incidence": INCIDENCE, "risks under a regime": RISKS}


def weighted_aalen_johansen(table: pd.DataFrame) -> np.ndarray:
    """With inverse propensities from a logistic regression. No two times tie."""
    chance = LogisticRegression().fit(table[X], table.d).predict_proba(table[X])[:, 1]
    table = table.assign(weight=1 / np.where(table.d, chance, 1 - chance)).sort_values("y")
    curves = []
    for arm in (1, 0):
        own = table[table.d == arm]
        share = (own.weight / own.weight[::-1].cumsum()[::-1]).to_numpy()
        free_before = np.r_[1, np.cumprod(1 - share * (own.status > 0))[:-1]]
        rises = free_before * share * (own.status == 1)
        curves.append([rises[own.y <= time].sum() for time in TIMES])
    return np.subtract(*curves)


def one(design: str, method: str, seed: int) -> Row:
    name, _, shape = design.rpartition("/")
    question, curved = QUESTIONS[name], shape == "nonlinear"
    rng = np.random.default_rng([zlib.crc32(design.encode()), seed])
    table, truth = question.simulate(rng, question.n, curved)[0], question.truth(curved)
    if method == RIVAL:
        return {"square": float(np.mean((weighted_aalen_johansen(table) - truth) ** 2))}
    result = dd.estimate(
        table, question.estimand, outcome="y", repeats=1, random_state=seed, n_jobs=1
    )
    found = (result.risks if question is RISKS else result).table()
    in_band = (found.simultaneous_low <= truth) & (truth <= found.simultaneous_high)
    return {
        "square": float(np.mean((found.estimate - truth) ** 2)),
        "covered": float(np.mean((found.conf_low <= truth) & (truth <= found.conf_high))),
        "jointly": float(in_band.all()),
    }


def report(draws: pd.DataFrame, quick: bool) -> None:
    rows = []
    for design, here in draws.groupby("design"):
        name, _, shape = str(design).rpartition("/")
        ours, rival = here[here.method == OURS], here[here.method == RIVAL]
        error, rival_error = ours.square.mean() ** 0.5, rival.square.mean() ** 0.5
        rows.append(
            {
                "Estimand": name,
                "Design": shape,
                "Draws": ours.square.count(),
                "Failed": ours.square.isna().sum(),
                "Pointwise %": f"{100 * ours.covered.mean():.1f}",
                "Band %": percent_with_interval(ours.jointly),
                "RMSE": f"{error:.3f}",
                f"Over {RIVAL}": f"{error / rival_error:.2f}" if len(rival) else "",
            }
        )
    publish("events", pd.DataFrame(rows), quick)


def run(quick: bool) -> None:
    jobs = [
        (f"{name}/{shape}", method, seed)
        for seed in range(1 if quick else DRAWS)
        for name, question in QUESTIONS.items()
        for shape in ("linear", "nonlinear")
        for method in ((OURS, RIVAL) if question is INCIDENCE else (OURS,))
    ]
    report(run_draws("events", one, jobs, quick), quick)
