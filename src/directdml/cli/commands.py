"""What each command does."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import directdml as dd
from directdml.cli import analyses, inputs, printing
from directdml.cli.spelling import Flags
from directdml.compute.partitions import side_by_side
from directdml.errors import Caution, DataError, inert
from directdml.files.reading import Reading, read_file
from directdml.files.writing import as_cell, check_output, is_same_file, protect, write_atomically
from directdml.spelling import spelled_by
from directdml.tables.frames import TableLike, find_column
from directdml.tables.text import show

NHEFS_COVARIATES = [
    "sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71",
]  # fmt: skip


@contextmanager
def _cautions_in_summary(arguments: Namespace) -> Iterator[None]:
    """Each caution is given once: in the summary, or as a warning if there is no summary."""
    with warnings.catch_warnings():
        if not getattr(arguments, "json", False):
            warnings.simplefilter("ignore", Caution)
        yield


def _present(
    result: dd.Result | dd.ResultSet, further: dict[str, object], arguments: Namespace
) -> None:
    print((printing.as_json if arguments.json else printing.as_text)(result, further), flush=True)
    if arguments.report:
        print(f"Wrote {inert(result.report(arguments.report))}", file=sys.stderr)


def _check_files(arguments: Namespace) -> None:
    """Refuse, before any fit, files that cannot be pooled and outputs that cannot be written."""
    files = [Path(file).expanduser().resolve() for file in arguments.files]
    if len(files) > 1 and not arguments.pool:
        raise DataError(
            f"{arguments.files[1]!r} is taken for a second file. Add --pool if the files are "
            "imputations of one table. A list of columns has commas and no spaces."
        )
    if arguments.pool and (len(files) < 2 or len(set(files)) < len(files)):
        raise DataError("--pool needs two or more different files, one for each imputation.")
    for file, name in zip(files, arguments.files, strict=True):
        if not file.exists():
            raise DataError(f"There is no file {name!r}.")
        protect(file)
    report = arguments.report and check_output(arguments.report, "HTML")
    policy = arguments.save_policy and check_output(arguments.save_policy, "JSON")
    if report and policy and is_same_file(report, policy):
        raise DataError(
            f"--report and --save-policy both name {arguments.report!r}, so one would overwrite "
            "the other. Give each its own file."
        )


def _fit(arguments: Namespace) -> tuple[Any, analyses.Request]:
    """The result, pooled if there are several files. The first one's columns read the flags."""
    first, *others = arguments.files
    data = inputs.table(first, arguments)
    request = analyses.Request(arguments, list(data.columns))
    estimand, options = inputs.estimand(arguments, data), inputs.fitting(arguments, data)
    analyses.check(estimand.result_class, isinstance(options["outcome"], list), arguments)
    fits = []
    for imputed in chain([data], (inputs.table(file, arguments) for file in others)):
        with _cautions_in_summary(arguments):
            fits.append(dd.estimate(imputed, estimand, **options))
    with _cautions_in_summary(arguments):
        return dd.pool(fits) if arguments.pool else fits[0], request


def estimate(arguments: Namespace) -> None:
    with inputs.scheduler(arguments.scheduler):
        inputs.check_question(arguments)
        _check_files(arguments)
        result, request = _fit(arguments)
        further: dict[str, Any] = analyses.run(result, request)
        _present(result, further, arguments)
    if arguments.save_policy:
        further["policy"].to_json(arguments.save_policy)
        print(f"Wrote {inert(arguments.save_policy)}", file=sys.stderr)


def _weight_lines(fitted: dd.Weights, data: TableLike, treatment: Hashable) -> Iterator[bytes]:
    """One line for each input row, in order: its number, its treatment, the weight and α."""
    start = 1
    for k, (weight, alpha, frame) in enumerate(side_by_side(fitted.weights, fitted.alpha, data)):
        table = pd.DataFrame({"weight": weight.to_numpy(), "alpha": alpha.to_numpy()})
        if treatment is not None:
            series = frame[treatment]
            name = as_cell(str(treatment))
            if name in ("row", "weight", "alpha"):
                name += "_"
            cells = {label: as_cell(show(label)) for label in series.dropna().unique()}
            table.insert(0, name, series.astype(object).map(cells).to_numpy())
        table.insert(0, "row", start + np.arange(len(table)))
        start += len(table)
        yield table.to_csv(index=False, header=k == 0, lineterminator="\n").encode()


def weights(arguments: Namespace) -> None:
    with inputs.scheduler(arguments.scheduler):
        inputs.check_question(arguments)
        data = inputs.table(arguments.file, arguments)
        estimand = inputs.estimand(arguments, data)
        check_output(arguments.output, "CSV")
        if arguments.outcome is not None:
            data = data.drop(columns=[find_column(data.columns, arguments.outcome, "outcome")])
        unsigned = arguments.estimand in ("ame", "shift")
        with _cautions_in_summary(arguments):
            fitted = dd.balancing_weights(
                data,
                estimand,
                covariates=arguments.covariates,
                riesz=inputs.learner(
                    arguments, None, divergence="squared" if unsigned else "kl", penalty=0
                ),
                sample_weight=arguments.sample_weight,
                missing=arguments.missing,
                n_jobs=arguments.n_jobs,
                **inputs.given(arguments, ["categorical"]),
            )
        treatment = arguments.treatment and find_column(
            data.columns, arguments.treatment, "treatment"
        )
        write_atomically(arguments.output, _weight_lines(fitted, data, treatment))
        print(printing.as_text(fitted, analyses.of_weights(fitted, arguments)), flush=True)
    print(f"Wrote {inert(arguments.output)}", file=sys.stderr)


def apply(arguments: Namespace) -> None:
    rules = Path(arguments.rules).expanduser()
    policy = dd.Policy.from_json(rules)
    # A new file may hold only those labels that look like numbers, such as 01 without B.
    labels = [str(column) for column in policy._label_columns]
    how = Reading(as_text=labels, keeps_empty_rows=True, **inputs.reading(arguments))
    data = inputs.numbered_from_one(read_file(arguments.file, how))
    protect(rules)
    check_output(arguments.output, "CSV")
    choices = [as_cell(show(choice)) for choice in policy.predict(data)]
    table = pd.DataFrame({"row": data.index, "treatment": choices})
    write_atomically(arguments.output, table.to_csv(index=False, lineterminator="\n").encode())
    with spelled_by(Flags(["goal"])):  # The rules were made by `estimate`, which has that flag.
        print(policy, flush=True)
    print(f"Wrote {inert(arguments.output)}", file=sys.stderr)


def demo(arguments: Namespace) -> None:
    from causaldata import nhefs_complete

    if arguments.report:
        check_output(arguments.report, "HTML")
    print(
        "Does quitting smoking (qsmk) change weight between 1971 and 1982 (wt82_71, in kg)?\n"
        "Data: NHEFS, as prepared by Hernán and Robins, from the causaldata package.\n",
        file=sys.stderr if arguments.json else sys.stdout,
    )
    data = nhefs_complete.load_pandas().data
    with _cautions_in_summary(arguments):
        result = dd.estimate(data, dd.ATE("qsmk"), outcome="wt82_71", covariates=NHEFS_COVARIATES)
    _present(result, {}, arguments)
