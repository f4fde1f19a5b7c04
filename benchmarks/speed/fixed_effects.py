"""What fixed effects cost: beside pyfixest, and beside the same fit without them."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.designs.grouped import X, groups, panel
from benchmarks.harness.measure import Measure, processor_time
from benchmarks.harness.tables import publish

WAVES = 10


def within(table: pd.DataFrame) -> tuple[float, float]:
    result = dd.estimate(
        table, dd.PartiallyLinear("d"), outcome="y", covariates=X, regressor="linear", folds=1,
        fixed_effects=["group", "wave"], cluster="group", n_jobs=1,
    )  # fmt: skip
    return result.conf_int()


def pyfixest(table: pd.DataFrame) -> tuple[float, float]:
    import pyfixest as pf

    model = pf.feols(f"y ~ d + {' + '.join(X)} | group + wave", table, vcov={"CRV1": "group"})
    return tuple(model.confint().loc["d"])


def least_of(times: int, call: Callable[[], object]) -> Measure:
    return min((processor_time(call) for _ in range(times)), key=lambda each: each.seconds)


def beside_pyfixest(quick: bool) -> None:
    rows, rng = [], np.random.default_rng(0)
    for n, times in ((1000, 2),) if quick else ((5000, 8), (1_000_000, 2)):
        table = panel(rng, n, WAVES, curved=False)
        ours, theirs = (least_of(times, partial(fit, table)).seconds for fit in (within, pyfixest))
        rows.append(
            {
                "Rows": f"{n:,}",
                "Units": f"{n // WAVES:,}",
                "directdml, s": f"{ours:.3f}",
                "pyfixest, s": f"{theirs:.3f}",
                "Times as fast": f"{theirs / ours:.2f}",
            }
        )
    publish("fixed-effects-speed", pd.DataFrame(rows), quick)


def default_fit(table: pd.DataFrame, estimand: object, **options: object) -> float:
    options = {"outcome": "y", "covariates": X, "repeats": 1, "n_jobs": 1} | options
    return dd.estimate(table, estimand, **options).estimate


def beside_no_column(quick: bool) -> None:
    rng, scale = np.random.default_rng(0), 10 if quick else 1
    firms = panel(rng, 5000 // scale, 5, curved=True)
    stores = groups(rng, 200_000 // scale**2, 67, curved=True)
    as_covariate = {"covariates": [*X, "group"], "categorical": "group"}
    cases = {
        "`PartiallyLinear`, fixed effects": (
            firms,
            dd.PartiallyLinear("d"),
            {"fixed_effects": "group"},
        ),
        "`ATE`, a covariate": (stores, dd.ATE("d"), as_covariate),
    }
    rows = []
    default_fit(firms.head(300), dd.PartiallyLinear("d"))
    for name, (table, estimand, options) in cases.items():
        fits = [partial(default_fit, table, estimand, **each) for each in (options, {})]
        seconds = [processor_time(fit).seconds for fit in fits]
        peaks = [peak_allocated(fit) / 1e6 for fit in fits]
        rows.append(
            {
                "Fit": name,
                "Rows": f"{len(table):,}",
                "Levels": f"{table.group.nunique():,}",
                "Seconds, with and without": f"{seconds[0]:.1f}, {seconds[1]:.1f}",
                "MB, with and without": f"{peaks[0]:.0f}, {peaks[1]:.0f}",
            }
        )
    publish("fixed-effects-cost", pd.DataFrame(rows), quick)


def peak_allocated(call: Callable[[], object]) -> int:
    """Resident memory would hide whatever the second fit reuses of the first one's."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run(quick: bool) -> None:
    beside_pyfixest(quick)
    beside_no_column(quick)
