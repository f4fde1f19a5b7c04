"""Density ratios: the default beside densratio, the non-negative correction, and telescoping."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

import directdml as dd
from benchmarks.harness.tables import publish

N = 2000


def _pairs(seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """A name, both samples, fresh rows of the denominator, and the true ratio at them."""
    rng = np.random.default_rng(seed)
    for p in (1, 5, 10):
        top, bottom, fresh = rng.normal(size=(3, N, p))
        top[:, 0] += 0.7
        yield f"Gaussian, {p}-D", top, bottom, fresh, np.exp(0.7 * fresh[:, 0] - 0.245)
    upper, lower = stats.gamma(3, scale=0.6), stats.expon(scale=1.5)
    for p in (1, 5, 10):
        top, bottom, fresh = lower.rvs((3, N, p), rng)
        top[:, 0] = upper.rvs(N, rng)
        truth = upper.pdf(fresh[:, 0]) / lower.pdf(fresh[:, 0])
        yield f"Gamma over exponential, {p}-D", top, bottom, fresh, truth


def _against_densratio(quick: bool) -> None:
    from densratio import densratio

    fits = {
        "Our": lambda top, bottom: dd.density_ratio(top, bottom).predict,
        "densratio's": lambda top, bottom: (
            densratio(top, bottom, verbose=False).compute_density_ratio
        ),
    }
    rows = []
    for seed in range(1 if quick else 3):
        np.random.seed(seed)  # noqa: NPY002  (densratio draws its centres from the global generator)
        for name, top, bottom, fresh, truth in list(_pairs(seed))[:: 6 if quick else 1]:
            row = {"Pair": name}
            for who, fit in fits.items():
                start, predict = time.perf_counter(), fit(top, bottom)
                row[f"{who} seconds"] = time.perf_counter() - start
                row[f"{who} RMSE"] = np.sqrt(np.mean((predict(fresh) - truth) ** 2))
            rows.append(row)
    means = pd.DataFrame(rows).groupby("Pair", sort=False).mean().map("{:.2f}".format)
    order = [f"{who} {what}" for what in ("RMSE", "seconds") for who in fits]
    publish("density-ratio", means[order].reset_index(), quick)


def _overtraining(quick: bool) -> None:
    rng, epochs, rows = np.random.default_rng(0), 30 if quick else 1000, []
    source, target = rng.normal(size=(300, 10)), rng.normal(0.2, size=(300, 10))
    for bound in (None, 5.0):
        learner = dd.NeuralRiesz(
            "squared", max_alpha=bound, early_stopping=False, max_epochs=epochs, random_state=0,
            estimand=dd.CovariateShift(target),
        ).fit(source)  # fmt: skip
        risks = {
            f"Epoch {k}": f"{learner.history_[k]:.3g}"
            for k in (0, 10, 30, 100, 300, 1000)
            if k <= epochs
        }
        rows.append({"Held-out risk": f"`max_alpha={bound}`", **risks})
    publish("non-negative", pd.DataFrame(rows), quick)


def _telescoping(quick: bool) -> None:
    rows = []
    for name, learner in (
        ("linear", dd.LinearRiesz("kl")),
        ("kernel", dd.KernelRiesz("kl", n_components=30)),
    ):
        for seed in range(1 if quick else 5):
            top, bottom, fresh = np.random.default_rng(seed).normal(size=(3, 1000, 2))
            top[:, 0] += 6
            fresh[:500, 0] += 6
            row = {"Learner": name}
            for how, riesz in (
                ("Direct", learner),
                ("Telescoped", dd.TelescopingRiesz(learner, n_bridges=6)),
            ):
                ratio = np.maximum(
                    dd.density_ratio(top, bottom, riesz=riesz).predict(fresh), 1e-300
                )
                row[how] = np.sqrt(np.mean((np.log(ratio) - (6 * fresh[:, 0] - 18)) ** 2))
            rows.append(row)
    means = pd.DataFrame(rows).groupby("Learner", sort=False).mean().map("{:.1f}".format)
    publish("telescoping", means.reset_index(), quick)


def run(quick: bool) -> None:
    _against_densratio(quick)
    _overtraining(quick)
    _telescoping(quick)
