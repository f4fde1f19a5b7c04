"""A different whole study for each seed: are the intervals that come with no caution honest?"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd
from benchmarks.designs.populations import MANY_LEVELS, Population, Study
from benchmarks.designs.study_questions import PERIODS, QUESTIONS, Question
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

STUDIES = 16 * len(QUESTIONS)
TRUTH_ROWS = 200_000
FEATURES = {
    "weighted": "survey weights",
    "missing": "missing outcomes",
    "tied": "tied and sorted",
    "ragged": "ragged",
}


def _table(rows: Population, question: Question) -> pd.DataFrame:
    """The table as a user has it. With weights, it is a sample that favours high outcomes."""
    study, rng = rows.study, rows.rng
    chance = 0.2 + 0.6 * expit(rows.x[:, 0] + rows.noise)
    table = pd.DataFrame(rows.x).add_prefix("x")
    table = table.assign(unit=table.index, group=pd.Categorical(rows.group), w=1 / chance)
    table["stratum"] = rows.group % 3
    table["sampled"] = (rng.random(rows.n) < chance) | (not study.weighted)
    shape = np.shape(question.columns["y"])
    table = pd.concat([table] * (PERIODS if len(shape) > 1 else 1), ignore_index=True)
    table = table.assign(
        **{c: np.broadcast_to(v, shape).ravel() for c, v in question.columns.items()}
    )
    if study.estimand == "staggered cross-sections":
        table = table[table.period == rng.integers(1, PERIODS + 1, rows.n)[table.unit]]
    elif study.estimand == "staggered panel" and study.ragged:
        table = table[rng.random(len(table)) < 0.9]
    if study.missing and question.allows_missing_outcomes:
        # Repeated cross-sections leave such rows out, so there the loss is completely at random.
        pull = 0 if len(shape) > 1 else 0.6 * table.x0 - 0.3 * np.sign(table.d)
        table = table.assign(y=table.y.where(rng.random(len(table)) < expit(1.5 - pull)))
    table = table[table.sampled]
    return table.sort_values("y") if study.tied else table


def pose(seed: int) -> tuple[Study, pd.DataFrame, Question, dict[str, object]]:
    """The study of this seed, with its table, its question and the options of `estimate`."""
    rng = np.random.default_rng([1, seed])
    study = Study.draw(list(QUESTIONS)[seed % len(QUESTIONS)], rng)
    rows = Population(study, rng, study.n * (2 if study.weighted else 1), study.groups)
    question = QUESTIONS[study.estimand](rows)
    covariates = [f"x{j}" for j in range(study.p)]
    covariates += question.covariates
    is_clustered = study.grouping not in ("none", MANY_LEVELS)
    options = {
        "outcome": "y",
        "covariates": [*covariates, "group"] if study.adjusts_for_group else covariates,
        "cluster": "group" if is_clustered else None,
        "sample_weight": "w" if study.weighted else None,
        "strata": "stratum" if is_clustered and study.weighted else None,
        "random_state": seed,
        "n_jobs": 1,
    }
    return study, _table(rows, question), question, options


def _numbers(table: pd.DataFrame, question: Question, options: dict[str, object]) -> pd.DataFrame:
    estimand = question.estimand
    if estimand is dd.CovariateShift:
        table, estimand = table[table.d == 0], estimand(table[table.d == 1].drop(columns="y"))
    result = dd.estimate(table, estimand, **options)
    if question.analysis is not None:
        return question.analysis(result)
    return result.table() if isinstance(result, dd.ResultSet) else result.to_frame()


def one(design: str, method: str, seed: int) -> Row:
    """A study with several numbers counts once, with the share of its intervals that cover."""
    study, table, question, options = pose(seed)
    try:
        numbers = _numbers(table, question, options).rename(index=_label)
    except dd.DataError as error:
        return vars(study) | {"refused": str(error)[:80]}
    everyone = Population(study, np.random.default_rng(0), TRUTH_ROWS, TRUTH_ROWS)
    truth = QUESTIONS[study.estimand](everyone).truth
    truth = pd.Series(truth if isinstance(truth, dict) else [truth]).rename(index=_label)
    numbers = numbers.join(truth.rename("truth"), how="inner").dropna(subset="std_error")
    if numbers.empty:
        return vars(study) | {"refused": "No number has a standard error."}
    covered = numbers.truth.between(numbers.conf_low - 1e-9, numbers.conf_high + 1e-9)
    # The standard error is read off the interval, so that few degrees of freedom are allowed for.
    std_error = ((numbers.conf_high - numbers.conf_low) / (2 * 1.96)).clip(lower=1e-9)
    miss = ((numbers.estimate - numbers.truth).abs() / std_error).max()
    return vars(study) | {"covered": float(covered.mean()), "miss": float(miss)}


def _label(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label)


def _line(kind: str, studies: pd.DataFrame) -> Row:
    answered = studies[studies.covered.notna()]
    calm = answered[answered.caution == ""]
    return {
        "Studies": kind,
        "Number": len(studies),
        "Refused": int(studies.refused.notna().sum()),
        "Other errors": int(studies.failed.notna().sum()),
        "With a caution": len(answered) - len(calm),
        "Coverage with no caution, %": percent_with_interval(calm.covered) if len(calm) else "",
        "Of those, missed by over 3 standard errors": int((calm.miss > 3).sum()),
        "Coverage of all, %": percent_with_interval(answered.covered) if len(answered) else "",
    }


def summarise(draws: pd.DataFrame) -> pd.DataFrame:
    draws = draws.reindex(columns=draws.columns.union(["refused", "failed"]))
    sizes = pd.cut(draws.n, [0, 1000, 5000, np.inf], labels=["to 1,000", "to 5,000", "to 20,000"])
    draws, lines = draws.assign(rows=sizes), [_line("All", draws)]
    for column in ("estimand", "rows", "shape", "outcome", "grouping"):
        by_value = draws.groupby(column, observed=True)
        lines += [_line(f"{column}: {value}", own) for value, own in by_value]
    lines += [_line(name, draws[draws[column].eq(True)]) for column, name in FEATURES.items()]
    return pd.DataFrame(lines)


def run(quick: bool) -> None:
    jobs = [("study", OURS, seed) for seed in range(len(QUESTIONS) if quick else STUDIES)]
    publish("studies", summarise(run_draws("studies", one, jobs, quick)), quick)
