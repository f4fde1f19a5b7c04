"""Subgroups of a mean, a risk ratio, a survival curve and an event study.

Every design has two columns. The effect differs between the two levels of `sex`. It is the same in
the three unequal levels of `site`, though they differ in how often they treat, so the test of
interaction for `site` should reject in 5% of the draws.
"""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd
from benchmarks.harness.stored import Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

DRAWS = 300
LEARNERS = {
    "mean": "default",
    "risk ratio": "linear",
    "survival": "linear",
    "event study": "linear",
}
HORIZON = 1.0
NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)


def _people(rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The covariates, and the log odds of treatment."""
    people = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "u", "v"])
    people["sex"] = rng.integers(0, 2, n)
    people["site"] = rng.choice(["a", "b", "c"], n, p=[0.5, 0.3, 0.2])
    return people, np.asarray(0.6 * people.x + 0.5 * (people.site == "b") - 0.2)


def _in_subgroups(by_sex: np.ndarray) -> np.ndarray:
    """A mean for each sex, and then that of both in each site."""
    return np.r_[by_sex, np.full(3, np.mean(by_sex))]


def _over_x(function: object) -> np.ndarray:
    """The mean over the normal x of a function of x and sex, in each subgroup."""
    values = [function(NODES, sex) @ MASSES / MASSES.sum() for sex in (0, 1)]
    return _in_subgroups(np.array(values))


def _mean(rng: np.random.Generator, options: dict) -> tuple[dd.SubgroupResult, np.ndarray]:
    people, odds = _people(rng, 1000)
    d = 1 * (rng.random(1000) < expit(odds))
    level = people.x + np.sin(2 * people.u) + (people.site == "c")
    y = level + d * (0.5 + 0.5 * people.sex + 0.3 * people.x) + rng.normal(size=1000)
    result = dd.estimate(people.assign(d=d, y=y), dd.ATE("d"), **options)
    return result.subgroups(["sex", "site"]), _in_subgroups(np.array([0.5, 1.0]))


def _risk_ratio(rng: np.random.Generator, options: dict) -> tuple[dd.SubgroupResult, np.ndarray]:
    def risk(x, sex, d):
        return expit(0.6 * x - 0.7 - d * (0.2 + 0.5 * sex))

    people, odds = _people(rng, 2000)
    d = 1 * (rng.random(2000) < expit(odds))
    y = 1 * (rng.random(2000) < risk(people.x, people.sex, d))
    result = dd.estimate(people.assign(d=d, y=y), dd.ATE("d"), **options)
    truth = _over_x(lambda x, sex: risk(x, sex, 1)) / _over_x(lambda x, sex: risk(x, sex, 0))
    return result.subgroups(["sex", "site"], scale="ratio"), truth


def _survival(rng: np.random.Generator, options: dict) -> tuple[dd.SubgroupResult, np.ndarray]:
    def rate(x, sex, d):
        return 0.7 * np.exp(0.5 * x - d * (0.2 + 0.5 * sex))

    def gain(x, sex):
        return np.exp(-HORIZON * rate(x, sex, 1)) - np.exp(-HORIZON * rate(x, sex, 0))

    people, odds = _people(rng, 1000)
    d = 1 * (rng.random(1000) < expit(odds))
    death = rng.exponential(1 / rate(people.x, people.sex, d))
    leaving = rng.exponential(3 * np.exp(-0.4 * people.x - 0.5 * (people.site == "b")))
    table = people.assign(d=d, y=np.minimum(death, leaving), died=death < leaving)
    result = dd.estimate(table, dd.Survival("d", "died", at=HORIZON), **options)
    return result.subgroups(["sex", "site"]), _over_x(gain)


def _event_study(rng: np.random.Generator, options: dict) -> tuple[dd.SubgroupResult, np.ndarray]:
    """Trends differ with x and with the site, and so do the chances of adopting."""
    people, odds = _people(rng, 600)
    adopts = rng.random(600) < expit(odds)
    people["first"] = np.where(adopts, rng.choice([2, 3], 600), np.inf)
    table = people.assign(unit=range(600)).merge(pd.DataFrame({"year": range(4)}), how="cross")
    trend = table.year * (0.3 * table.x + 0.4 * (table.site == "b"))
    effect = (table.year >= table["first"]) * (0.5 + 0.5 * table.sex)
    table["y"] = table.v + trend + effect + rng.normal(size=len(table))
    question = dd.StaggeredDiD("unit", "year", "first")
    result = dd.estimate(table, question, covariates=["x", "sex", "site"], **options)
    return result.subgroups(["sex", "site"]), _in_subgroups(np.array([0.5, 1.0]))


DESIGNS = {
    "mean": _mean,
    "risk ratio": _risk_ratio,
    "survival": _survival,
    "event study": _event_study,
}


def one(design: str, method: str, seed: int) -> Row:
    rng = np.random.default_rng([zlib.crc32(design.encode()), seed])
    options = {"outcome": "y", "repeats": 1, "random_state": seed, "n_jobs": 1}
    if method == "linear":
        options |= {"riesz": "linear", "regressor": "linear"}
    subgroups, truth = DESIGNS[design](rng, options)
    table, p_values = subgroups.table(), subgroups.interaction_p_values
    covered = (table.conf_low <= truth) & (truth <= table.conf_high)
    in_band = (table.simultaneous_low <= truth) & (truth <= table.simultaneous_high)
    return {
        "covered": float(covered.mean()),
        "smallest": bool(covered.iloc[-1]),
        "jointly": bool(in_band.all()),
        "size": bool(p_values["site"] < 0.05),
        "power": bool(p_values["sex"] < 0.05),
    }


def _summary(design: str, method: str, draws: pd.DataFrame) -> Row:
    return {
        "Design": design,
        "Learners": method,
        "Draws": draws.covered.count(),
        "Failed": draws.covered.isna().sum(),
        "Intervals %": f"{100 * draws.covered.mean():.1f}",
        "Smallest subgroup %": percent_with_interval(draws.smallest),
        "Band %": percent_with_interval(draws.jointly),
        "Size of the test %": percent_with_interval(draws["size"]),
        "Power %": f"{100 * draws.power.astype(float).mean():.0f}",
    }


def run(quick: bool, draws: int = DRAWS) -> None:
    jobs = [(*job, seed) for seed in range(2 if quick else draws) for job in LEARNERS.items()]
    results = run_draws("subgroups", one, jobs, quick)
    by_job = results.groupby(["design", "method"], sort=False)
    publish("subgroups", pd.DataFrame([_summary(*job, each) for job, each in by_job]), quick)
