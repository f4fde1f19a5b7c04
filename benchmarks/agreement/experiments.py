"""With no covariates, effects, lifts and ratio metrics beside tea-tasting's."""

from __future__ import annotations

import numpy as np
import pandas as pd

import directdml as dd
from benchmarks.designs.experiments import EARLIER, OUTCOMES, RATE, experiment
from benchmarks.harness.tables import publish

_SAME = {
    "Effect": ("effect_size", "estimate"),
    "Its lower limit": ("effect_size_ci_lower", "conf_low"),
    "Its upper limit": ("effect_size_ci_upper", "conf_high"),
}


def tea_tasting(table: pd.DataFrame, cuped: bool) -> pd.DataFrame:
    """Its scorecard, in the order of `OUTCOMES`."""
    import tea_tasting as tt

    metrics = {name: tt.Mean(name, earlier if cuped else None) for name, earlier in EARLIER.items()}
    earlier = ("earlier_clicks", "earlier_visits") if cuped else ()
    metrics[str(RATE)] = tt.RatioOfMeans(RATE.numerator, RATE.denominator, *earlier)
    return pd.DataFrame(tt.Experiment(metrics).analyze(table).to_dicts()).set_index("metric")


def run(quick: bool) -> None:
    rows = []
    for n in (500,) if quick else (500, 20_000):
        table = experiment(np.random.default_rng(0), n, "nonlinear")
        ours = dd.estimate(table, dd.ATE("variant"), outcome=OUTCOMES, covariates=[])
        theirs = tea_tasting(table, cuped=False)
        for what, found, prefix in (("Effects", ours, ""), ("Lifts", ours.lift, "rel_")):
            numbers = found.table()
            gaps = {
                name: ((numbers[own] - theirs[prefix + peer]) / numbers.std_error).abs().max()
                for name, (peer, own) in _SAME.items()
            }
            limits = max(gaps["Its lower limit"], gaps["Its upper limit"])
            rows.append(
                {
                    "Rows": f"{n:,}",
                    "Numbers": what,
                    "Largest gap in an estimate": f"{gaps['Effect']:.0e}",
                    "In a confidence limit": f"{limits:.4f}",
                }
            )
    publish("experiments-agreement", pd.DataFrame(rows), quick)
