"""From parsed arguments to tables, estimands and learners."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

import directdml as dd
from directdml.api.options import NAMED_LEARNERS
from directdml.cli import columns
from directdml.cli.estimands import ESTIMANDS, flag, options_of
from directdml.cli.values import names
from directdml.errors import DataError, DataWarning, issue
from directdml.files.parquet import read_lazily
from directdml.risk.divergences.base import Generator
from directdml.study.estimand import Estimand
from directdml.tables.frames import TableLike, find_column

_READING = ("encoding", "delimiter", "decimal", "date_order", "sheet")
_LEARNING = ("divergence", "penalty", "basis", "l1_ratio", "link", "n_neighbors")
_PASSED_AS_GIVEN = (
    "covariates", "categorical", "regressor", "method", "weighting", "iterations", "folds",
    "repeats", "sample_weight", "imputation", "missing", "event", "outcome_bounds", "random_state",
    "n_jobs",
)  # fmt: skip
_READ_BY_COLUMNS: dict[str, Callable[[Any, columns.Columns], object]] = {
    "outcome": columns.outcomes,
    "fixed_effects": columns.fixed_effects,
    "cluster": columns.groupings,
    "strata": columns.strata,
}


def given(arguments: Namespace, options: Iterable[str]) -> dict[str, Any]:
    return {
        name: getattr(arguments, name)
        for name in options
        if getattr(arguments, name, None) is not None
    }


def reading(arguments: Namespace) -> dict[str, Any]:
    return given(arguments, _READING)


def _require_dask(why: str) -> None:
    if find_spec("distributed") is None:
        raise DataError(f"{why} needs Dask. Install it with `pip install 'dask[complete]'`.")


def numbered_from_one(frame: pd.DataFrame) -> pd.DataFrame:
    """Messages and outputs count a file's rows as its user does. A stored index becomes columns."""
    named = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(named) if named else frame
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def table(path: str, arguments: Namespace) -> TableLike:
    """A folder is read lazily with Dask."""
    if not Path(path).is_dir():
        return numbered_from_one(dd.read_table(path, **reading(arguments)))
    _require_dask("A folder of Parquet files")
    if unused := ", ".join(map(flag, reading(arguments))):
        notice = f"{path!r} is a folder of Parquet files, so it was read without {unused}."
        issue([DataWarning(notice, code="option-unused")])
    return read_lazily(Path(path))


@contextmanager
def scheduler(address: str | None) -> Iterator[None]:
    """Send partitions, or else folds and learners, to a Dask cluster."""
    if address is None:
        yield
        return
    _require_dask("--scheduler")
    from distributed import Client

    try:
        client = Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise DataError(f"No Dask scheduler answers at {address!r}: {error}") from error
    with client, joblib.parallel_config(backend="dask"):
        yield


def check_question(arguments: Namespace) -> None:
    """Refuse an estimand that lacks a flag, or has another's, before any file is read."""
    name, spelling = arguments.estimand, ESTIMANDS[arguments.estimand]
    if "event_column" in spelling.needed and arguments.event_column is None:
        # With no label to name, --event may name the column, as `event` does in Python.
        arguments.event_column, arguments.event = arguments.event, None
    options = given(arguments, options_of(ESTIMANDS))
    if absent := [option for option in spelling.needed if option not in options]:
        raise DataError(
            f"--estimand {name} needs {flag(absent[0])}. For example: {spelling.example}"
        )
    if extra := sorted(set(options) - options_of({name: spelling})):
        raise DataError(f"{flag(extra[0])} does not apply to --estimand {name}.")


def _censoring_labels(text: str, data: TableLike, event_column: str) -> str | list[str]:
    """One label that holds a comma is not taken for two."""
    if len(names(text)) < 2:
        return text
    labels = data[find_column(data.columns, event_column, "event")].drop_duplicates()
    return columns.one_or_several(text, list(labels))


def _long_regime(options: dict[str, Any]) -> dict[str, Any]:
    """With a row for each period, a list of one column is that column."""
    single = {
        name: options[name][0]
        for name in ("treatments", "events", "observed", "time_varying")
        if len(options.get(name, ())) == 1
    }
    return options | single


def estimand(arguments: Namespace, data: TableLike) -> Estimand:
    name = arguments.estimand
    options = given(arguments, options_of(ESTIMANDS))
    if "target" in options:
        options["target"] = table(options["target"], arguments)
    if "event_column" in options:
        options["event"] = options.pop("event_column")
    if "censored" in options:
        options["censored"] = _censoring_labels(options["censored"], data, options["event"])
    if "regime" in options:
        levels = options.pop("regime")
        options["policy"] = levels[0] if len(levels) == 1 else levels
    if name == "regime" and "id" in options:
        options = _long_regime(options)
    if name == "partially-linear":
        options["treatment"] = columns.one_or_several(options["treatment"], data.columns)
        if "instrument" in options:
            options["instrument"] = columns.listed(options["instrument"], data.columns)
    if name == "staggered-did":
        options.setdefault("unit", None)
    return getattr(dd, ESTIMANDS[name].kind)(**options)


def fitting(arguments: Namespace, data: TableLike) -> dict[str, Any]:
    """The keywords of `estimate`."""
    options = given(arguments, _PASSED_AS_GIVEN)
    for name, text in given(arguments, _READ_BY_COLUMNS).items():
        options[name] = _READ_BY_COLUMNS[name](text, data.columns)
    return options | {"riesz": learner(arguments, "auto")}


def _divergence(spelled: str) -> str | Generator:
    name, _, numbers = spelled.lower().partition(":")
    kind: Any = {"power": dd.Power, "hyperbolic": dd.Hyperbolic, "bounded": dd.Bounded}.get(name)
    try:
        return spelled if kind is None else kind(*(float(n) for n in numbers.split(",") if n))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"--divergence {spelled!r} is not valid. Write power:1, hyperbolic:2 or bounded:0,20."
        ) from error


def learner(arguments: Namespace, default: str | None, **linear_defaults: object) -> Any:
    options = given(arguments, _LEARNING)
    if arguments.shared:
        options["by_arm"] = False
    if arguments.propensity is not None:
        if options or arguments.riesz:
            raise DataError(
                "--propensity fixes the Riesz representer, so it takes no other option for it."
            )
        return dd.KnownPropensity(arguments.propensity)
    if not options:
        return arguments.riesz or default
    if "divergence" in options:
        options["divergence"] = _divergence(options["divergence"])
    name = arguments.riesz or ("matching" if "n_neighbors" in options else "linear")
    known = NAMED_LEARNERS[name]().get_params() if name in NAMED_LEARNERS else {}
    if extra := [option for option in options if option not in known]:
        option = "shared" if extra[0] == "by_arm" else extra[0]
        raise DataError(f"{flag(option)} does not apply to --riesz {name}.")
    defaults = linear_defaults if name == "linear" and not arguments.riesz else {}
    return NAMED_LEARNERS[name]().set_params(**(defaults | options))
