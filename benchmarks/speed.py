"""The public calls, from a DataFrame, beside the peers."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit

import directdml as dd
from benchmarks import peers, public
from benchmarks.accuracy import default
from benchmarks.designs import Draw, gaussian, table
from benchmarks.measure import Measure, best_of, measure
from benchmarks.tables import publish


def large(n: int, p: int, mixed: bool, curved: bool = False, seed: int = 0) -> pd.DataFrame:
    """The effect is 1. Mixed covariates are correlated, with a third skewed and a third binary."""
    rng = np.random.default_rng(seed)
    x = gaussian(rng, n, p, 0.5 if mixed else 0.0)
    index = x @ np.resize([1.0, -0.5, 0.7], p) / np.sqrt(p)
    bend = np.cos(2 * x[:, 0]) if curved else 0.0
    d = (rng.random(n) < expit(0.7 * index + 0.5 * bend - 0.5)).astype(float)
    if mixed:
        x[:, 1::3], x[:, 2::3] = np.exp(0.6 * x[:, 1::3]), x[:, 2::3] > 0.7
    return table(x, y=d + x.sum(axis=1) / np.sqrt(p) + bend + rng.normal(size=n), d=d)


def _row(work: str, ours: Measure, peer: str, theirs: Measure, note: str) -> dict[str, str]:
    return {
        "Work": work,
        "Ours, s": f"{ours.seconds:.2f}",
        "Peer": peer,
        "Peer, s": f"{theirs.seconds:.2f}",
        "Speed-up": f"{theirs.seconds / ours.seconds:.1f}",
        "Added MB: ours, peer": f"{ours.peak / 1e6:,.0f}, {theirs.peak / 1e6:,.0f}",
        "Check": note,
    }


def _linear_work(n: int, mixed: bool) -> Iterator[dict[str, str]]:
    import empirical_calibration as ec

    data, size = large(n, 50, mixed), f"{n:,} × 50, {'mixed' if mixed else 'Gaussian'}"
    names = list(data.columns[2:])

    def calibrate() -> object:
        controls, treated = (data.loc[data.d == arm, names].to_numpy() for arm in (0, 1))
        return ec.calibrate(controls, treated, objective=ec.Objective.ENTROPY)

    ours = best_of(4, lambda: dd.balancing_weights(data, dd.ATT("d"), covariates=names))
    note = f"imbalance {ours.value._rowwise.balance(shapes=False).smd_after.abs().max():.0e}"
    yield _row(
        f"Entropy balancing, {size}", ours, "empirical_calibration", best_of(4, calibrate), note
    )

    draw = Draw(data, "ate", 1.0)
    ours = best_of(2, lambda: default(draw, 0, riesz="linear", regressor="linear"))
    rivals = {
        "DoubleML, linear": measure(lambda: peers.doubleml("linear", draw, 0)),
        "dml-rs, linear": measure(lambda: peers.dml_rs(draw, 0, linear=True)),
    }
    quicker = min(rivals, key=lambda name: rivals[name].seconds)
    note = f"added memory {ours.peak / data.memory_usage().sum():.1f} × the input"
    yield _row(f"Linear ATE, {size}", ours, quicker, rivals[quicker], note)


def _default_work(n: int) -> Iterator[dict[str, str]]:
    for mixed in (False, True):
        draw = Draw(large(n, 20, mixed, curved=True), "ate", 1.0)
        ours = measure(lambda draw=draw: default(draw, 0))
        theirs = measure(lambda draw=draw: peers.doubleml("lightgbm", draw, 0, n_jobs=-1))
        note = (
            f"error {ours.value.estimate - 1:.4f} ± {ours.value.std_error:.4f}; "
            f"peer {theirs.value[0] - 1:.4f} ± {theirs.value[1]:.4f}"
        )
        work = f"Default ATE, {n:,} × 20, {'mixed' if mixed else 'Gaussian'}"
        yield _row(work, ours, "DoubleML, LightGBM", theirs, note)
    draw = public.nhefs()
    ours = best_of(2, lambda: default(draw, 0))
    repeats = ours.value.settings["repeats"]
    theirs = measure(lambda: peers.doubleml("forest", draw, 0, n_jobs=-1, repeats=repeats))
    yield _row("Default ATE, NHEFS", ours, "DoubleML, forests", theirs, f"{repeats} repeats each")


def run(quick: bool) -> None:
    n = 20_000 if quick else 1_000_000
    default(Draw(large(300, 3, False), "ate", 1.0), 0, repeats=1)  # Imports are not timed.
    peers.doubleml("linear", Draw(large(300, 3, False), "ate", 1.0), 0)
    rows = [*_linear_work(n, False), *_linear_work(n, True), *_default_work(n // 5)]
    command = [sys.executable, "-m", "directdml", "--help"]
    start = best_of(5, lambda: subprocess.run(command, capture_output=True, check=True))
    rows.append({"Work": "`directdml --help`", "Ours, s": f"{start.seconds:.2f}"})
    publish("speed", pd.DataFrame(rows).fillna(""), quick)
