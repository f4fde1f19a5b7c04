"""What each command does."""

from __future__ import annotations

import json
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

import directdml as dd
from directdml.cli import inputs
from directdml.errors import Caution, DataError, inert
from directdml.report.record import plain
from directdml.tables.frames import find_column, is_dask
from directdml.tables.text import show
from directdml.tables.writing import as_cell, check_output, write_atomically

_PASSED = (
    "outcome", "regressor", "method", "weighting", "iterations", "folds", "repeats", "cluster",
    "sample_weight", "missing", "event", "outcome_bounds", "random_state", "n_jobs",
)  # fmt: skip
NHEFS_COVARIATES = [
    "sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71",
]  # fmt: skip


@contextmanager
def _cautions_in_summary(arguments: Namespace) -> Iterator[None]:
    """On a terminal the summary lists the cautions, so they are not also printed above it."""
    with warnings.catch_warnings():
        if sys.stdout.isatty() and not getattr(arguments, "json", False):
            warnings.simplefilter("ignore", Caution)
        yield


def _text(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        table = value.rename(index=inert).rename_axis(None)
        return table.to_string(float_format="{:.4g}".format, na_rep="")
    return "\n".join(map(inert, repr(value).splitlines()))


def _balance(holder: Any) -> str:
    table = holder.balance()[["smd_before", "smd_after", "ks_before", "ks_after"]].round(3) + 0.0
    return (
        "\nBalance\n" + table.rename(index=inert).rename_axis(None).to_string()
        if len(table)
        else ""
    )


def _further(result: dd.Result, arguments: Namespace) -> dict[str, Any]:
    found: dict[str, Any] = {"methods": result.compare()} if arguments.compare else {}
    if arguments.subgroups is not None:
        found["subgroups"] = result.by(arguments.subgroups)
    if arguments.ratio is not None:
        found[f"{arguments.ratio}_ratio"] = getattr(result, f"{arguments.ratio}_ratio")()
    if arguments.sensitivity is not None or arguments.benchmark is not None:
        shares = ((arguments.sensitivity or []) * 2)[:2]
        found["sensitivity"] = result.sensitivity(
            *shares, benchmark=inputs.names(arguments.benchmark)
        )
    return found


def _as_json(value: Any) -> Any:
    if isinstance(value, dd.Estimate):
        figures = {name: getattr(value, name) for name in ("estimate", "std_error", "p_value")}
        return plain(figures | {"conf_int": value.conf_int()})
    return plain(asdict(value) if isinstance(value, dd.Sensitivity) else value)


def _present(result: dd.Result, further: dict[str, Any], arguments: Namespace) -> None:
    if arguments.json:
        record = result.to_dict() | {name: _as_json(value) for name, value in further.items()}
        print(json.dumps(record, indent=2, allow_nan=False))
    else:
        print(result, _balance(result), sep="\n")
        for name, value in further.items():
            print(f"\n{name.replace('_', ' ').capitalize()}\n{_text(value)}")
    if arguments.report:
        print(f"Wrote {inert(result.report(arguments.report))}", file=sys.stderr)


def estimate(arguments: Namespace) -> None:
    if len(arguments.sensitivity or []) > 2:
        raise DataError("--sensitivity takes at most two shares: cf_y and cf_d.")
    with inputs.scheduler(arguments.scheduler):
        data, estimand = inputs.table(arguments.file, arguments), inputs.estimand(arguments)
        if arguments.report:
            check_output(arguments.report)
        with _cautions_in_summary(arguments):
            result = dd.estimate(
                data,
                estimand,
                covariates=inputs.names(arguments.covariates),
                riesz=inputs.learner(arguments, "auto"),
                **{name: getattr(arguments, name) for name in _PASSED},
            )
        _present(result, _further(result, arguments), arguments)


def _weight_lines(fitted: dd.Weights, data: Any, treatment: Any) -> Iterator[bytes]:
    """One line for each input row, in order: its number, its treatment, the weight and α."""
    columns = [fitted.weights, fitted.alpha, data]
    pieces: Any = [columns]
    start = 1
    if is_dask(data):
        import dask

        pieces = (dask.compute(*p) for p in zip(*(c.to_delayed() for c in columns), strict=True))
    for k, (weight, alpha, frame) in enumerate(pieces):
        table = pd.DataFrame({"weight": weight.to_numpy(), "alpha": alpha.to_numpy()})
        if treatment is not None:
            series = frame[treatment]
            name = as_cell(str(treatment)) + "_" * (treatment in ("row", "weight", "alpha"))
            cells = {label: as_cell(show(label)) for label in series.dropna().unique()}
            table.insert(0, name, series.astype(object).map(cells).to_numpy())
        table.insert(0, "row", start + np.arange(len(table)))
        start += len(table)
        yield table.to_csv(index=False, header=k == 0, lineterminator="\n").encode()


def weights(arguments: Namespace) -> None:
    with inputs.scheduler(arguments.scheduler):
        data, estimand = inputs.table(arguments.file, arguments), inputs.estimand(arguments)
        check_output(arguments.output)
        if arguments.outcome is not None:
            data = data.drop(columns=[find_column(data.columns, arguments.outcome, "outcome")])
        unsigned = arguments.estimand in ("ame", "shift")
        with _cautions_in_summary(arguments):
            fitted = dd.balancing_weights(
                data,
                estimand,
                covariates=inputs.names(arguments.covariates),
                riesz=inputs.learner(
                    arguments, None, divergence="squared" if unsigned else "kl", penalty=0
                ),
                sample_weight=arguments.sample_weight,
                missing=arguments.missing,
                n_jobs=arguments.n_jobs,
            )
        treatment = arguments.treatment and find_column(
            data.columns, arguments.treatment, "treatment"
        )
        write_atomically(arguments.output, _weight_lines(fitted, data, treatment))
        print(fitted, _balance(fitted), sep="\n")
    print(f"Wrote {inert(arguments.output)}", file=sys.stderr)


def demo(arguments: Namespace) -> None:
    from causaldata import nhefs_complete

    if arguments.report:
        check_output(arguments.report)
    print(
        "Does quitting smoking (qsmk) change weight between 1971 and 1982 (wt82_71, in kg)?\n"
        "Data: NHEFS, as prepared by Hernán and Robins, from the causaldata package.\n",
        file=sys.stderr if arguments.json else sys.stdout,
    )
    data = nhefs_complete.load_pandas().data
    with _cautions_in_summary(arguments):
        result = dd.estimate(data, dd.ATE("qsmk"), outcome="wt82_71", covariates=NHEFS_COVARIATES)
    _present(result, {}, arguments)
