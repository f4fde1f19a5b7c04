"""The same calls under the first release, which is taken from the git history."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import directdml as dd
from benchmarks.measure import best_of
from benchmarks.scaling import parts_for, timed_on_cluster
from benchmarks.tables import publish
from benchmarks.timed import large

RELEASE = "7f0a8d2"
ROOT = Path(__file__).parent.parent
SIZES = ((200, 10), (1000, 10), (500, 120))


def _timings(quick: bool) -> dict[str, float]:
    """Seconds under whichever directdml is first on the path."""
    warnings.simplefilter("ignore", dd.Caution)
    seconds = {}
    for n, p in SIZES[:1] if quick else SIZES:
        data = large(n, p, mixed=True, curved=True)
        found = best_of(2, lambda data=data: dd.estimate(data, dd.ATE("d"), outcome="y"))
        seconds[f"Default ATE, {n:,} × {p}"] = found.seconds
    linear = {"riesz": "linear", "regressor": "linear", "folds": 2}
    found = timed_on_cluster(parts_for(quick, 50), 50, curved=False, **linear)
    seconds[f"Linear ATE on Dask, {found.value.n:,} × 50"] = found.seconds
    return seconds


def _under(source: Path, quick: bool) -> pd.Series:
    command = [sys.executable, "-m", "benchmarks.release", json.dumps(quick)]
    environment = os.environ | {"PYTHONPATH": str(source)}
    done = subprocess.run(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, check=True)
    return pd.Series(json.loads(done.stdout.splitlines()[-1]))


def run(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        then, now = _under(Path(folder) / "src", quick), _under(ROOT / "src", quick)
    table = pd.DataFrame({"Seconds": now, "Under 0.1.0": then, "Speed-up": then / now})
    publish("release", table.map("{:.2f}".format).rename_axis("Work").reset_index(), quick)


if __name__ == "__main__":
    print(json.dumps(_timings(json.loads(sys.argv[1]))))
