"""Run directdml's default and the peers on every design, storing one line per draw."""

from __future__ import annotations

import csv
import os
import time
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from benchmarks import public
from benchmarks.designs import DESIGNS, Draw
from benchmarks.peers import PEERS, peers_for

OURS = "directdml"
FIELDS = ["design", "method", "draw", "truth", "estimate", "std_error", "seconds", "note"]


def default(draw: Draw, seed: int, **options: Any) -> Any:
    """Call `directdml.estimate` on a draw."""
    import directdml as dd

    if draw.target is not None:
        estimand = dd.CovariateShift(draw.target)
    else:
        estimand = {"ate": dd.ATE, "att": dd.ATT, "ame": dd.AME}[draw.estimand]("d")
    return dd.estimate(draw.data, estimand, outcome="y", random_state=seed, **options)


def _one(design: str, method: str, index: int, ihdp: Path | None) -> list[object]:
    os.environ["RAYON_NUM_THREADS"] = "1"
    draw = DESIGNS[design].draw(index) if design in DESIGNS else public.load(design, index, ihdp)
    start, note = time.perf_counter(), ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if method == OURS:
                result = default(draw, index, n_jobs=1)
                answer = result.estimate, result.std_error
            else:
                answer = PEERS[method](draw, index)
        except Exception as error:  # A failure is a result: the tables count it.
            answer, note = (float("nan"), float("nan")), f"failed: {type(error).__name__}"
    if any(w.category.__name__ == "OverlapWarning" for w in caught):
        note = "overlap"
    figures = [f"{value:.6g}" for value in (draw.truth, *answer)]
    return [design, method, index, *figures, f"{time.perf_counter() - start:.2f}", note]


def run(
    folder: Path, who: str, draws: int, designs: list[str], ihdp: Path | None, n_jobs: int
) -> None:
    """Add the draws that `folder` lacks for `who`, which is "ours" or "peers"."""
    path = folder / f"accuracy-{who}.csv"
    if not path.exists():
        path.write_text(",".join(FIELDS) + "\n")
    done = set(pd.read_csv(path)[FIELDS[:3]].itertuples(index=False, name=None))
    jobs = [
        (design, method, index)
        for index in range(draws)
        for design in designs
        if index < public.DRAWS.get(design, draws) and (design != "ihdp" or ihdp)
        for method in ([OURS] if who == "ours" else peers_for(design))
        if (design, method, index) not in done
    ]
    with path.open("a", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        pool = Parallel(n_jobs=n_jobs, return_as="generator_unordered", batch_size=1)
        for row in pool(delayed(_one)(*job, ihdp) for job in jobs):
            writer.writerow(row)
            file.flush()
