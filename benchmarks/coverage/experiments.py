"""Several outcomes, ratios and transport: coverage, false findings, and widths beside CUPED's."""

from __future__ import annotations

import zlib

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.agreement.experiments import tea_tasting
from benchmarks.designs.experiments import (
    COVARIATES,
    DESIGNS,
    EFFECTS,
    LIFTS,
    NULL_OUTCOMES,
    OUTCOMES,
    RATE,
    experiment,
    study_and_target,
)
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.harness.summaries import percent_with_interval
from benchmarks.harness.tables import publish

N, N_STUDY, DRAWS = 2000, 1000, 200
NULL_DRAWS_PER_DRAW = 5
"""The family's error needs more draws than coverage does, so those use the quick linear models."""
CURVED = ["spend", "minutes", "pages"]
"""The metrics whose model differs between the two designs."""


def _generator(design: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(design.encode()), seed])


def _covers(numbers: pd.DataFrame, truth: np.ndarray, kind: str) -> pd.Series:
    return (numbers[f"{kind}_low"] <= truth) & (truth <= numbers[f"{kind}_high"])


def scorecard(design: str, method: str, seed: int) -> Row:
    table = experiment(_generator(design, seed), N, design)
    options = {"covariates": COVARIATES, "repeats": 1, "random_state": seed, "n_jobs": 1}
    result = dd.estimate(table, dd.ATE("variant"), outcome=OUTCOMES, **options)
    numbers, cuped = result.table(), tea_tasting(table, cuped=True)
    covered = _covers(numbers, EFFECTS, "conf")
    widths = (numbers.conf_high - numbers.conf_low) / (
        cuped.effect_size_ci_upper - cuped.effect_size_ci_lower
    )
    return {
        "covered": float(covered.mean()),
        "rate": bool(covered[str(RATE)]),
        "lifts": float(_covers(result.lift.table(), LIFTS, "conf").mean()),
        "band": bool(_covers(numbers, EFFECTS, "simultaneous").all()),
        "false": bool((result.adjusted_p_values()[NULL_OUTCOMES] < 0.05).any()),
        "width": float(widths[CURVED].mean()),
        "other width": float(widths.drop(CURVED).mean()),
    }


def no_effects(design: str, method: str, seed: int) -> Row:
    """The variant is drawn afresh, so that it moves nothing."""
    rng = _generator(f"{design}, no effects", seed)
    table = experiment(rng, N // 4, design)
    table["variant"] = rng.permutation(table["variant"].to_numpy())
    options = {"riesz": dd.KnownPropensity(0.5), "regressor": "linear", "repeats": 1, "n_jobs": 1}
    result = dd.estimate(
        table, dd.ATE("variant"), outcome=OUTCOMES, covariates=COVARIATES, **options
    )
    smallest = {name: result.adjusted_p_values(name).min() for name in ("step-down", "holm", "fdr")}
    smallest["unadjusted"] = result.table().p_value.min()
    return {name: bool(p_value < 0.05) for name, p_value in smallest.items()}


def transported(design: str, method: str, seed: int) -> Row:
    study, target, truth = study_and_target(_generator(design, seed), N_STUDY, design)
    question = dd.TransportedATE("d", target)
    result = dd.estimate(study, question, outcome="y", repeats=1, random_state=seed, n_jobs=1)
    low, high = result.conf_int()
    return {"covered": bool(low <= truth <= high), "error": result.estimate - truth}


def _scorecard_summary(draws: pd.DataFrame) -> Row:
    return {
        "Effects %": f"{100 * draws.covered.mean():.1f}",
        "Lifts %": f"{100 * draws.lifts.mean():.1f}",
        "The ratio %": percent_with_interval(draws.rate),
        "Band %": percent_with_interval(draws.band),
        "A false finding %": percent_with_interval(draws.false),
        "Width over CUPED's": f"{draws.width.mean():.3f}",
        "For the other two": f"{draws['other width'].mean():.3f}",
    }


def _null_summary(draws: pd.DataFrame) -> Row:
    names = {"unadjusted": "Unadjusted", "step-down": "Step-down", "holm": "Holm", "fdr": "FDR"}
    return {f"{title} %": percent_with_interval(draws[name]) for name, title in names.items()}


def _transport_summary(draws: pd.DataFrame) -> Row:
    return {
        "Coverage %": percent_with_interval(draws.covered),
        "Bias": f"{draws.error.mean():.3f}",
        "RMSE": f"{(draws.error**2).mean() ** 0.5:.3f}",
    }


def run(quick: bool, draws: int = DRAWS) -> None:
    n_draws = 1 if quick else draws
    parts = (
        ("experiments", scorecard, _scorecard_summary, DESIGNS, n_draws),
        ("family-error", no_effects, _null_summary, DESIGNS[1:], n_draws * NULL_DRAWS_PER_DRAW),
        ("transport", transported, _transport_summary, DESIGNS, n_draws),
    )
    for name, work, summary, designs, count in parts:
        jobs = [(design, OURS, seed) for seed in range(count) for design in designs]
        rows = []
        for design, own in run_draws(name, work, jobs, quick).groupby("design", sort=False):
            n_failed = int(own["failed"].count()) if "failed" in own else 0
            rows.append({"Design": design, "Draws": len(own), "Failed": n_failed, **summary(own)})
        publish(name, pd.DataFrame(rows), quick)
