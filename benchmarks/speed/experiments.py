"""The processor time that ten outcomes take, beside one of them and beside tea-tasting."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.harness.measure import processor_time
from benchmarks.harness.tables import publish

N, N_OUTCOMES = 200_000, 10
COVARIATES = [f"x{k}" for k in range(N_OUTCOMES)]
OUTCOMES = [f"y{k}" for k in range(N_OUTCOMES)]
LEARNERS = {"default": {}, "linear": {"riesz": "linear", "regressor": "linear"}}


def simulate(n: int, curved: bool) -> pd.DataFrame:
    """Each outcome depends on covariates of its own, so that they can share no terms."""
    rng = np.random.default_rng(0)
    x, variant = rng.normal(size=(n, N_OUTCOMES)), rng.integers(2, size=n)
    y = 10 + 0.1 * variant[:, None] + x + rng.normal(size=x.shape)
    if curved:
        y += np.sin(2 * np.roll(x, 1, axis=1)) + x * np.roll(x, 2, axis=1) / 2
    return pd.DataFrame(np.hstack([x, y]), columns=[*COVARIATES, *OUTCOMES]).assign(variant=variant)


def _cuped(table: pd.DataFrame) -> object:
    import tea_tasting as tt

    metrics = {y: tt.Mean(y, x) for y, x in zip(OUTCOMES, COVARIATES, strict=True)}
    return tt.Experiment(metrics).analyze(table)


def _fitted(table: pd.DataFrame, outcome: object, options: dict[str, str]) -> object:
    return dd.estimate(
        table, dd.ATE("variant"), outcome=outcome, covariates=COVARIATES, n_jobs=1, **options
    )


def run(quick: bool) -> None:
    rows = []
    _cuped(simulate(500, False))  # Imports are not timed.
    _fitted(simulate(500, False), OUTCOMES[:2], {})
    for design in ("linear", "nonlinear"):
        table = simulate(1000 if quick else N, design == "nonlinear")
        cuped = processor_time(partial(_cuped, table)).seconds
        for name, options in LEARNERS.items():
            one, ten = (
                processor_time(partial(_fitted, table, outcome, options))
                for outcome in (OUTCOMES[0], OUTCOMES)
            )
            one_printed, ten_printed = (
                each.seconds + processor_time(each.value.summary).seconds for each in (one, ten)
            )
            errors = ten.value[OUTCOMES[0]].std_error / one.value.std_error
            rows.append(
                {
                    "Design": design,
                    "Learners": name,
                    "One outcome, seconds": f"{one.seconds:.2f}",
                    "Ten": f"{ten.seconds:.2f}",
                    "Times one": f"{ten.seconds / one.seconds:.1f}",
                    "With printing": f"{ten_printed / one_printed:.1f}",
                    "Standard error over its own fit's": f"{errors:.3f}",
                    "tea-tasting, seconds": f"{cuped:.2f}",
                }
            )
    publish("experiments-speed", pd.DataFrame(rows), quick)
