"""From parsed arguments to tables, estimands and learners."""

from __future__ import annotations

import csv
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

import directdml as dd
from directdml.errors import DataError
from directdml.estimation.plan import NAMED_LEARNERS
from directdml.tables.writing import protect

_ESTIMANDS: dict[str, tuple[Any, tuple[str, ...], tuple[str, ...]]] = {
    "ate": (dd.ATE, ("treatment",), ("treated", "control")),
    "att": (dd.ATT, ("treatment",), ("treated", "control")),
    "atc": (dd.ATC, ("treatment",), ("treated", "control")),
    "ame": (dd.AME, ("treatment",), ("step",)),
    "covariate-shift": (dd.CovariateShift, ("target",), ()),
    "mean": (dd.PotentialOutcomeMean, ("treatment", "level"), ()),
    "shift": (dd.Shift, ("treatment", "by"), ()),
    "did": (dd.DiD, ("treatment", "before"), ("treated", "control")),
}
"""Each estimand's class, the options that it needs, and those that it may take."""
_READING = ("encoding", "delimiter", "decimal", "date_order", "sheet")
_LEARNING = ("divergence", "penalty", "basis", "l1_ratio", "link", "n_neighbors")


def _given(arguments: Namespace, names: Any) -> dict[str, Any]:
    return {
        name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None
    }


def _require_dask(why: str) -> None:
    if find_spec("distributed") is None:
        raise DataError(f"{why} needs Dask. Install it with `pip install 'dask[complete]'`.")


def table(path: str, arguments: Namespace) -> Any:
    """A folder is read lazily with Dask. A file's rows are numbered from 1, for messages."""
    if not Path(path).is_dir():
        frame = dd.read_table(path, **_given(arguments, _READING))
        named = [name for name in frame.index.names if name is not None and name not in frame]
        frame = frame.reset_index(named) if named else frame
        return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    _require_dask("A folder of Parquet files")
    import dask.dataframe

    protect(Path(path))
    try:
        lazy = dask.dataframe.read_parquet(path)
        if not len(lazy.columns):
            raise ValueError("it holds no Parquet files")
    except (ValueError, TypeError, IndexError) as error:
        raise DataError(f"The folder {path!r} could not be read: {error}.") from error
    return lazy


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


def estimand(arguments: Namespace) -> Any:
    kind, needed, optional = _ESTIMANDS[arguments.estimand]
    given = _given(
        arguments, {name for _, *both in _ESTIMANDS.values() for names in both for name in names}
    )
    if absent := [name for name in needed if name not in given]:
        raise DataError(f"--estimand {arguments.estimand} needs --{absent[0]}.")
    if extra := sorted(set(given) - {*needed, *optional}):
        raise DataError(f"--{extra[0]} does not apply to --estimand {arguments.estimand}.")
    if "target" in given:
        given["target"] = table(given["target"], arguments)
    return kind(**given)


def names(listed: str | None) -> list[str] | None:
    """Comma-separated names. One that holds a comma goes in double quotes."""
    if listed is None:
        return None
    return [
        name.strip()
        for name in next(csv.reader([listed], skipinitialspace=True), [])
        if name.strip()
    ]


def _divergence(spelled: str) -> Any:
    name, _, numbers = spelled.lower().partition(":")
    kind: Any = {"power": dd.Power, "hyperbolic": dd.Hyperbolic, "bounded": dd.Bounded}.get(name)
    try:
        return spelled if kind is None else kind(*(float(n) for n in numbers.split(",") if n))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"--divergence {spelled!r} is not valid. Write power:1, hyperbolic:2 or bounded:0,20."
        ) from error


def learner(arguments: Namespace, default: Any, **linear_defaults: Any) -> Any:
    options = _given(arguments, _LEARNING)
    if arguments.shared:
        options["by_arm"] = False
    if not options:
        return arguments.riesz or default
    if "divergence" in options:
        options["divergence"] = _divergence(options["divergence"])
    name = arguments.riesz or ("matching" if "n_neighbors" in options else "linear")
    known = NAMED_LEARNERS[name]().get_params() if name in NAMED_LEARNERS else {}
    if extra := [option for option in options if option not in known]:
        flag = "shared" if extra[0] == "by_arm" else extra[0].replace("_", "-")
        raise DataError(f"--{flag} does not apply to --riesz {name}.")
    defaults = linear_defaults if name == "linear" and not arguments.riesz else {}
    return NAMED_LEARNERS[name]().set_params(**(defaults | options))
