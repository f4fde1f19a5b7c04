"""Run a benchmark's draws on every core, keeping one line for each, so that a run can resume."""

from __future__ import annotations

import json
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

import directdml as dd

RESULTS = Path(__file__).parent / "results"
Row = dict[str, object]
Job = tuple[str, str, int]
"""A design, a method and a draw."""
OURS = "directdml"


def folder(quick: bool) -> Path:
    path = RESULTS / "quick" if quick else RESULTS
    path.mkdir(exist_ok=True)
    return path


@contextmanager
def statistical_cautions() -> Iterator[list[str]]:
    """Collects the overlap and estimation cautions that a block raises."""
    found: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield found
    kinds = (dd.OverlapWarning, dd.EstimationWarning)
    found += [str(each.message) for each in caught if issubclass(each.category, kinds)]


def _rounded(value: object) -> object:
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _one(work: Callable[..., Row], job: Job) -> Row:
    start = time.perf_counter()
    with statistical_cautions() as cautions:
        try:
            row = work(*job)
        except Exception as error:  # A failure is a result: the tables count it.
            row = {"failed": f"{type(error).__name__}: {error}"[:200]}
    row = dict(zip(("design", "method", "draw"), job, strict=True)) | row
    row |= {"seconds": round(time.perf_counter() - start, 2), "caution": " ".join(cautions)[:40]}
    return {name: _rounded(value) for name, value in row.items()}


def forget_ours(quick: bool, suite: str) -> None:
    for path in folder(quick).glob(f"{suite}.jsonl"):
        kept = [line for line in path.open() if json.loads(line)["method"] != OURS]
        path.write_text("".join(kept))


def run_draws(
    suite: str, work: Callable[..., Row], jobs: Iterable[Job], quick: bool
) -> pd.DataFrame:
    """Every stored draw of the suite, after running those of `jobs` that it lacks."""
    path = folder(quick) / f"{suite}.jsonl"
    path.touch()
    rows = [json.loads(line) for line in path.open()]
    done = {(row["design"], row["method"], row["draw"]) for row in rows}
    pool = Parallel(n_jobs=-1, return_as="generator_unordered", batch_size=1)
    with path.open("a") as file:
        for row in pool(delayed(_one)(work, job) for job in jobs if job not in done):
            rows.append(row)
            print(
                json.dumps(row, separators=(",", ":"), default=lambda v: v.item()),
                file=file,
                flush=True,
            )
    return pd.DataFrame(rows)


def percent(flags: pd.Series) -> str:
    """A share with its Monte Carlo standard error."""
    share = flags.astype(float).mean()
    return f"{100 * share:.1f} ± {100 * (share * (1 - share) / flags.count()) ** 0.5:.1f}"


def rmse(errors: pd.Series) -> float:
    return float((errors**2).mean() ** 0.5)
