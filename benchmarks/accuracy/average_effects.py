"""Run directdml's default and the peers on every design, storing one line for each draw."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.accuracy.average_effects_report import report
from benchmarks.designs import public
from benchmarks.designs.real_covariates import REAL
from benchmarks.designs.simulated import DESIGNS, HARD, Draw
from benchmarks.harness.stored import OURS, Row, run_draws
from benchmarks.peers.average_effects import PEERS, peers_for

DRAWS = 50
PEER_DRAWS = dict.fromkeys(HARD, 20) | dict.fromkeys(REAL, 30)
"""The designs on which the peers, whose forests are slow, have fewer draws."""
OWN_DRAWS = public.DRAWS | {"fading": 100}
"""The designs on which directdml has another number of draws."""
SIMULATED = DESIGNS | REAL
QUICK_DESIGNS = ["small", "card-college", "kang-schafer", "marginal-effect", "covariate-shift"]


def default(draw: Draw, seed: int, **options: Any) -> Any:
    """Call `directdml.estimate` on a draw."""
    import directdml as dd

    if draw.target is not None:
        estimand = dd.CovariateShift(draw.target)
    else:
        estimand = {"ate": dd.ATE, "att": dd.ATT, "ame": dd.AME}[draw.estimand]("d")
    return dd.estimate(draw.data, estimand, outcome="y", random_state=seed, **options)


def load(design: str, index: int, data: Path | None) -> Draw:
    return (
        SIMULATED[design].draw(index) if design in SIMULATED else public.load(design, index, data)
    )


def _one(data: Path | None, design: str, method: str, index: int) -> Row:
    os.environ["RAYON_NUM_THREADS"] = "1"
    draw = load(design, index, data)
    if method != OURS:
        estimate, error = PEERS[method](draw, index)
        return {"truth": draw.truth, "estimate": estimate, "reach": 1.959964 * error}
    result = default(draw, index, n_jobs=1)
    reach = result.conf_int()[1] - result.estimate
    return {"truth": draw.truth, "estimate": result.estimate, "reach": reach, "oracle": draw.oracle}


def run(quick: bool, data: Path | None = None) -> None:
    designs = QUICK_DESIGNS if quick else [*SIMULATED, *public.DRAWS]
    jobs = [
        (design, method, index)
        for index in range(2 if quick else max(OWN_DRAWS.values()))
        for design in designs
        if index < OWN_DRAWS.get(design, DRAWS) and (data or design not in public.FROM_FOLDER)
        for method in (OURS, *peers_for(design))
        if method == OURS or index < PEER_DRAWS.get(design, DRAWS)
    ]
    draws = run_draws("average_effects", partial(_one, data), jobs, quick, slow_peers=PEERS)
    report(draws, quick)
