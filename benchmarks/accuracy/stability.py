"""How much the default estimate moves with the seed, on real tables."""

from __future__ import annotations

import time

import numpy as np
import pandas as pd

from benchmarks.accuracy.average_effects import default
from benchmarks.designs import public
from benchmarks.harness.tables import publish


def run(quick: bool) -> None:
    rows = []
    for name, draw in (("NHEFS, ATE", public.nhefs()), ("LaLonde, ATT", public.lalonde())):
        start = time.perf_counter()
        results = [default(draw, seed) for seed in range(3 if quick else 15)]
        seconds = (time.perf_counter() - start) / len(results)
        spread = np.std([result.estimate for result in results], ddof=1)
        error = np.median([result.std_error for result in results])
        rows.append(
            {
                "Table": name,
                "Repeats": results[0].settings["repeats"],
                "Sd over seeds": f"{spread:.3g}",
                "Standard error": f"{error:.3g}",
                "Ratio": f"{spread / error:.2f}",
                "Seconds": f"{seconds:.1f}",
            }
        )
    publish("stability", pd.DataFrame(rows), quick)
