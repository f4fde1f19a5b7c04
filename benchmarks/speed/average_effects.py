"""The public calls, from a DataFrame, beside the peers."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator

import pandas as pd

import directdml as dd
from benchmarks.accuracy.average_effects import default
from benchmarks.designs import public
from benchmarks.designs.simulated import Draw
from benchmarks.designs.timed import large
from benchmarks.harness.measure import Measure, best_of, measure
from benchmarks.harness.tables import publish
from benchmarks.peers import average_effects as peers


def _row(work: str, ours: Measure, peer: str, theirs: Measure, note: str) -> dict[str, str]:
    return {
        "Work": work,
        "Ours, s": f"{ours.seconds:.3g}",
        "Peer": peer,
        "Peer, s": f"{theirs.seconds:.3g}",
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

    times = 1 if n > 100_000 else 5
    ours = best_of(3 * times, lambda: dd.balancing_weights(data, dd.ATT("d"), covariates=names))
    note = f"imbalance {ours.value.balance().smd_after[names].abs().max():.0e}"
    yield _row(
        f"Entropy balancing, {size}",
        ours,
        "empirical_calibration",
        best_of(3 * times, calibrate),
        note,
    )

    draw = Draw(data, "ate", 1.0)
    ours = best_of(times, lambda: default(draw, 0, riesz="linear", regressor="linear", repeats=1))
    rivals = {
        "DoubleML, linear": best_of(times, lambda: peers.doubleml("linear", draw, 0)),
        "dml-rs, linear": best_of(times, lambda: peers.dml_rs(draw, 0, linear=True)),
    }
    note = f"added memory {ours.peak / data.memory_usage().sum():.1f} × the input"
    for name, theirs in rivals.items():
        yield _row(f"Linear ATE, {size}", ours, name, theirs, note)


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
    rows = list(_linear_work(n, True))
    if not quick:
        rows += [*_linear_work(20_000, True), *_linear_work(2000, True)]
    rows += _default_work(n // 5)
    command = [sys.executable, "-m", "directdml", "--help"]
    start = best_of(5, lambda: subprocess.run(command, capture_output=True, check=True))
    rows.append({"Work": "`directdml --help`", "Ours, s": f"{start.seconds:.2f}"})
    publish("speed", pd.DataFrame(rows).fillna(""), quick)
