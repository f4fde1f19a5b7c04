"""The stored form of a result: plain values that survive JSON."""

from __future__ import annotations

import json
import math
import platform
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from directdml import __version__
from directdml.errors import DataError
from directdml.estimation.fit import Fit

FORMAT_VERSION = 1
_REQUIRED = (
    "estimand", "estimate", "std_error", "n", "warnings", "question", "settings", "versions",
    "learners", "rounds", "balance", "effective_sample_size", "methods",
)  # fmt: skip
_LIBRARIES = ("numpy", "scipy", "pandas", "sklearn", "lightgbm")


def plain(value: Any) -> Any:
    """Strict JSON values: what is not finite becomes None, and a frame becomes its rows."""
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index().to_dict("records")) if len(value) else []
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def table(rows: list[dict[str, Any]], *index: str) -> pd.DataFrame:
    """The inverse of `plain` for a frame of numbers."""
    return pd.DataFrame(rows).set_index(list(index)).astype(float) if rows else pd.DataFrame()


def _learners(fit: Fit) -> pd.DataFrame:
    tables = [repeat.candidates for repeat in fit.repeats if len(repeat.candidates)]
    for details in (fold.details for repeat in fit.repeats for fold in repeat.fits):
        if "summary" in details:
            stack = details["summary"].rename(columns={"risk": "loss"})
            tables.append(pd.concat({"riesz": stack}, names=["nuisance", "candidate"]))
    return pd.concat(tables).groupby(level=[0, 1], sort=False).mean() if tables else pd.DataFrame()


def describe_fit(fit: Fit, settings: dict[str, Any]) -> dict[str, Any]:
    """Everything about a fit that is cheap to say."""
    study, question = fit.study, fit.study.question
    versions = {name: import_module(name).__version__ for name in _LIBRARIES}
    rounds = sum((repeat.rounds for repeat in fit.repeats[1:]), fit.repeats[0].rounds)
    record = {
        "estimand": type(study.estimand).__name__,
        "question": {
            "description": question.description,
            "outcome": study.columns["outcome"],
            "event": study.recipe.outcome and study.recipe.outcome.event,
            "treatment": question.treatment,
            "null": question.null,
            **question.details,
        },
        "settings": {"covariates": study.covariates, **settings},
        "learners": _learners(fit),
        "rounds": rounds / len(fit.repeats),
        "remainder": math.sqrt(fit.remainder),
        "capped_share": fit.moved,
        "versions": {"directdml": __version__, "python": platform.python_version(), **versions},
    }
    return plain(record)


def read_record(source: Any) -> dict[str, Any]:
    """A record from a dict, JSON text or a path, checked to be whole and of a known format."""
    if not isinstance(source, Mapping):
        is_text = isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("{")
        try:
            source = json.loads(source.encode() if is_text else Path(source).read_bytes())
        except (OSError, ValueError) as error:
            raise DataError(f"The result could not be read: {error}") from error
    if not isinstance(source, Mapping) or not isinstance(source.get("format_version"), int):
        raise DataError("This is not a directdml result: it has no format_version.")
    if source["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"This result has format {source['format_version']}, and directdml {__version__} reads "
            f"formats up to {FORMAT_VERSION}. Upgrade directdml."
        )
    if absent := [key for key in _REQUIRED if key not in source]:
        raise DataError(f"This result is incomplete: it lacks {', '.join(absent)}.")
    return plain(source)
