"""Bias and coverage when a category of many levels confounds each kind of estimand."""

from __future__ import annotations

import pandas as pd

import directdml as dd
from benchmarks.designs.stores import QUESTIONS, last_number, stores
from benchmarks.harness.stored import run_draws, statistical_cautions
from benchmarks.harness.summaries import percent_with_interval, rmse
from benchmarks.harness.tables import publish

DRAWS = 20
SHAPES = {"100 stores of 20": (100, 20), "400 stores of 5": (400, 5)}


def one(design: str, method: str, draw: int) -> dict[str, object]:
    question = QUESTIONS[method](stores(draw, *SHAPES[design]))
    with statistical_cautions() as cautions:
        result = dd.estimate(question.table, question.estimand, outcome="y", repeats=1, n_jobs=1)
    estimate, std_error = last_number(result)
    named = any("'store'" in text for text in cautions)
    return {"error": estimate - question.truth, "std_error": std_error, "named": named}


def run(quick: bool, draws: int = DRAWS) -> None:
    seeds = range(1 if quick else draws)
    jobs = [(shape, name, seed) for seed in seeds for shape in SHAPES for name in QUESTIONS]
    rows = [
        {
            "Levels": shape,
            "Estimand": name,
            "Draws": fits.error.count(),
            "Bias": f"{fits.error.mean():.3f} ± {fits.error.sem():.3f}",
            "RMSE": f"{rmse(fits.error):.3f}",
            "Mean standard error": f"{fits.std_error.mean():.3f}",
            "Coverage": percent_with_interval(fits.error.abs() < 1.96 * fits.std_error),
            "A caution names the column": f"{fits.named.mean():.0%}",
        }
        for (shape, name), fits in run_draws("categories", one, jobs, quick).groupby(
            ["design", "method"], sort=False
        )
    ]
    publish("categories", pd.DataFrame(rows).sort_values("Levels", kind="stable"), quick)
