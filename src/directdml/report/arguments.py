"""The arguments of a run as plain values, and those values as the Python that repeats it.

One rule serves every estimand and learner: an object is stored as its class and the arguments of
its constructor. What JSON cannot hold, a function or a table, is stored as a description of it.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from directdml.storage.contents import Contents, Question
from directdml.storage.values import Record, checked
from directdml.study.groupings import TIMES

MOST_VALUES = 2000
"""A longer list is data and not a setting, so only its length is stored."""
OPTIONS = {
    "covariates": None, "fixed_effects": None, "categorical": None, "riesz": "auto",
    "regressor": "auto", "method": "one-step", "weighting": None, "iterations": 0, "folds": None,
    "repeats": None, "cluster": None, "strata": None, "sample_weight": None, "missing": "handle",
    "imputation": None, "event": None, "outcome_bounds": None, "random_state": None,
}  # fmt: skip
"""The options of `estimate` that bear on the answer, each with the value that goes unsaid."""


def arguments_of(thing: object) -> dict[str, Any]:
    """The arguments with which an estimand, a learner or a splitter was made."""
    if hasattr(thing, "get_params"):
        given = dict(thing.get_params(deep=False))
        given.pop("estimand", None)
    elif is_dataclass(thing):
        given = {field.name: getattr(thing, field.name) for field in fields(thing) if field.init}
    else:
        names = inspect.signature(type(thing).__init__).parameters
        given = {name: getattr(thing, name) for name in names if hasattr(thing, name)}
    return {name: stored_argument(value) for name, value in given.items()}


def _class_name(thing: object) -> str:
    """The name under which the class is imported: private modules are left out of its path."""
    package, *modules = type(thing).__module__.split(".")
    public = [] if package == "directdml" else [m for m in modules if not m.startswith("_")]
    return ".".join([package, *public, type(thing).__name__])


def _function(function: object) -> dict[str, str]:
    name = getattr(function, "__name__", type(function).__name__)
    try:
        source = inspect.getsource(function)  # type: ignore[arg-type]
    except (OSError, TypeError):  # It was typed at a prompt, or is not written in Python.
        return {"function": name}
    return {"function": name, "source": inspect.cleandoc("\n" + source)}


def stored_argument(value: Any) -> Any:
    """A plain value from which the argument can be made again, or which says what it was."""
    if isinstance(value, np.number | np.bool_) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"class": "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {key: stored_argument(item) for key, item in value.items()}
        return {"class": "dict", "value": stored_argument(list(value.items()))}
    if isinstance(value, list | tuple | range | pd.Index) or getattr(value, "ndim", 0) == 1:
        if len(value) > MOST_VALUES:
            return {"described": f"{len(value):,} values"}
        return [stored_argument(item) for item in value]
    if hasattr(value, "columns") or isinstance(value, np.ndarray):
        return {"described": f"a table ({type(value).__name__})"}
    if isinstance(value, type):
        return {"described": f"the class {value.__name__}"}
    has_settings = is_dataclass(value) or hasattr(value, "get_params") or hasattr(value, "split")
    if has_settings or type(value).__module__.startswith("directdml"):
        return {"class": _class_name(value), "arguments": arguments_of(value)}
    if callable(value):
        return _function(value)
    is_anonymous = type(value).__repr__ is object.__repr__ or " at 0x" in repr(value)
    return {"described": f"a {type(value).__name__}"} if is_anonymous else str(value)


def _call(name: str, arguments: Mapping[str, Any]) -> str:
    name = name.replace("directdml.", "dd.")
    return f"{name}({', '.join(f'{key}={as_code(item)}' for key, item in arguments.items())})"


def as_code(stored: Any) -> str:
    """Python for a stored argument. What was only described stands in angle brackets."""
    if isinstance(stored, list):
        return f"[{', '.join(map(as_code, stored))}]"
    if not isinstance(stored, dict):
        return repr(stored)
    if stored.keys() == {"class", "arguments"}:
        name = checked(stored["class"], str, "class")
        return _call(name, checked(stored["arguments"], Record, f"arguments of {name}"))
    if stored.keys() == {"class", "value"}:
        return f"{stored['class']}({as_code(stored['value'])})"
    if "function" in stored and stored.keys() <= {"function", "source"}:
        return str(stored["function"])
    if stored.keys() == {"described"}:
        return f"<{stored['described']}>"
    return "{" + ", ".join(f"{key!r}: {as_code(item)}" for key, item in stored.items()) + "}"


def _outcome_code(question: Question) -> str:
    """One outcome or a list of them, each a column or the ratio of two."""

    def code(outcome: Any) -> str:
        if isinstance(outcome, dict):
            return f"dd.Ratio({outcome['numerator']!r}, {outcome['denominator']!r})"
        return repr(outcome)

    if "outcomes" in question.details:
        return f"[{', '.join(map(code, question.details['outcomes']))}]"
    return code(dict(question.details) if "denominator" in question.details else question.outcome)


def _grouping(column: Any) -> Any:
    """The combinations of several columns are recorded under one name, and given as a tuple."""
    return tuple(column.split(TIMES)) if isinstance(column, str) and TIMES in column else column


def _groupings(settings: Mapping[str, Any]) -> dict[str, Any]:
    ways = [settings["cluster"], settings.get("second_cluster")]
    clusters = [_grouping(column) for column in ways if column is not None]
    is_one_column = len(clusters) == 1 and not isinstance(clusters[0], tuple)
    return {
        "cluster": clusters[0] if is_one_column else clusters or None,
        "strata": _grouping(settings.get("strata")),
        "fixed_effects": list(map(_grouping, settings.get("fixed_effects") or [])) or None,
    }


def repeating_call(contents: Contents) -> str:
    """The call to `estimate` that gives this result again, or "" if its file is too old."""
    question, settings = contents.question, contents.fit.settings
    if question.arguments is None:
        return ""
    given = {name: value for name, value in question.arguments.items() if value is not None}
    options = {name: settings.get(name) for name in OPTIONS}
    options |= _groupings(settings) | settings.get("objects", {})
    if settings.get("fold_labels") is not None:
        options["folds"] = settings["fold_labels"]
    if not isinstance(options["folds"], int):
        options["repeats"] = None
    lines = [
        "data",
        _call(f"dd.{contents.fit.estimand}", given),
        f"outcome={_outcome_code(question)}",
    ]
    lines += [f"{k}={as_code(value)}" for k, value in options.items() if value != OPTIONS[k]]
    sources = [
        value["source"] + "\n\n"
        for value in given.values()
        if isinstance(value, dict) and "source" in value
    ]
    return "".join(sources) + "dd.estimate(\n" + "".join(f"    {line},\n" for line in lines) + ")"
