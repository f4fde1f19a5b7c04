"""Run a benchmark's draws, keeping one line for each, so that a run can resume.

The draws of slow peers are committed, in `peers/draws`. All others are kept outside version control
under the fingerprint of the library's source. After any change to it they are run afresh, so a
stale figure cannot be published again.
"""

from __future__ import annotations

import hashlib
import json
import math
import time
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from itertools import takewhile
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

import directdml as dd

RESULTS = Path(__file__).parent.parent / "results"
PEER_DRAWS = Path(__file__).parent.parent / "peers" / "draws"
Row = dict[str, object]
Job = tuple[str, str, int]
"""A design, a method and a draw."""
OURS = "directdml"


@dataclass
class Budget:
    """What the command line allows a run. The deadline is on the clock of `time.monotonic`."""

    processes: int = 1
    deadline: float = math.inf


BUDGET = Budget()


class Unfinished(Exception):
    """The time ran out before a suite had all its draws."""


@cache
def fingerprint() -> str:
    """Eight characters that change with any line of the library's source."""
    digest = hashlib.sha256()
    for path in sorted(Path(dd.__file__).parent.rglob("*.py")):
        digest.update(path.read_text(encoding="utf-8").encode())
    return digest.hexdigest()[:8]


def folder(quick: bool) -> Path:
    """Where this source's uncommitted draws are kept."""
    path = RESULTS / fingerprint() / ("quick" if quick else "full")
    path.mkdir(parents=True, exist_ok=True)
    return path


def forget_ours(quick: bool) -> None:
    for path in folder(quick).glob("*.jsonl"):
        path.unlink()


@contextmanager
def statistical_cautions() -> Iterator[list[str]]:
    """Collects the overlap and estimation cautions that a block raises."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    kinds = (dd.OverlapWarning, dd.EstimationWarning)
    messages += [str(each.message) for each in caught if issubclass(each.category, kinds)]


def _rounded(value: object) -> object:
    return float(f"{value:.6g}") if isinstance(value, float) else value


def _one(work: Callable[..., Row], job: Job) -> Row:
    start = time.process_time()
    with statistical_cautions() as cautions:
        try:
            row = work(*job)
        except Exception as error:  # A failure is a result: the tables count it.
            row = {"failed": f"{type(error).__name__}: {error}"[:200]}
    row = dict(zip(("design", "method", "draw"), job, strict=True)) | row
    row |= {"seconds": round(time.process_time() - start, 2), "caution": " ".join(cautions)[:40]}
    return {name: _rounded(value) for name, value in row.items()}


def _job_of(row: Row) -> tuple[object, ...]:
    return row["design"], row["method"], row["draw"]


def _read(path: Path) -> list[Row]:
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    return [json.loads(line) for line in lines]


def _append(path: Path, row: Row) -> None:
    with path.open("a", encoding="utf-8") as file:
        print(json.dumps(row, separators=(",", ":"), default=lambda v: v.item()), file=file)


def run_draws(
    suite: str,
    work: Callable[..., Row],
    jobs: Iterable[Job],
    quick: bool,
    slow_peers: Collection[str] = (),
) -> pd.DataFrame:
    """A row for each job, from `work(design, method, draw)` unless it is stored already.

    Each row gains `seconds` of processor time and any `caution`, or `failed` if `work` raised.
    `suite` names the files. `slow_peers` are the methods whose draws are committed.
    """
    uncommitted = folder(quick) / f"{suite}.jsonl"
    committed = uncommitted if quick else PEER_DRAWS / f"{suite}.jsonl"
    rows = {_job_of(row): row for path in (committed, uncommitted) for row in _read(path)}
    jobs = list(jobs)
    lacking = [job for job in jobs if job not in rows]
    in_time = takewhile(lambda _: time.monotonic() < BUDGET.deadline, lacking)
    pool = Parallel(n_jobs=BUDGET.processes, return_as="generator_unordered", batch_size=1)
    for row in pool(delayed(_one)(work, job) for job in in_time):
        rows[_job_of(row)] = row
        _append(committed if row["method"] in slow_peers else uncommitted, row)
    if left := sum(job not in rows for job in jobs):
        raise Unfinished(f"{suite}: {left} of {len(jobs)} draws are left. Run it again to go on.")
    return pd.DataFrame([rows[job] for job in jobs])
