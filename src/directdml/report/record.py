"""The stored form of a result: plain values that survive JSON.

Format 2 added the result's wording and its parts. Format 3 added the arguments of the run, the
result's class, and the analyses that a report shows.
"""

from __future__ import annotations

import json
import math
import platform
from collections.abc import Hashable, Iterator, Mapping
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from directdml import __version__
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.inference.estimate import Estimate
from directdml.inference.influence import Influence
from directdml.inference.intervals import Estimates
from directdml.report.arguments import arguments_of, stored_argument
from directdml.study.estimand import Answer, Description
from directdml.study.roles import DESIGN

Record = dict[str, Any]
Numbers = Influence | Estimates
"""Estimates with their influence values, or without them if they were loaded from JSON."""
Part = Numbers | Mapping[str, Numbers]
FORMAT_VERSION = 3
_REQUIRED = (
    "estimand", "n", "warnings", "question", "settings", "versions", "learners", "rounds",
    "balance", "effective_sample_size",
)  # fmt: skip
_REQUIRED_OF = {"Result": ("estimate", "std_error", "methods"), "ResultSet": ("numbers",)}
_LIBRARIES = ("numpy", "scipy", "pandas", "sklearn", "lightgbm")


def plain(value: object) -> Any:
    """Strict JSON values: what is not finite becomes None, and a frame becomes its rows."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return np.where(np.isfinite(value), value.astype(object), np.array(None)).tolist()
    if isinstance(value, pd.DataFrame):
        return plain(value.reset_index().to_dict("records")) if len(value) else []
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    return value if value is None or isinstance(value, str | int) else str(value)


def table(rows: list[Record], *index: str) -> pd.DataFrame:
    """The inverse of `plain` for a frame of numbers."""
    return pd.DataFrame(rows).set_index(list(index)).astype(float) if rows else pd.DataFrame()


def _label(stored: object) -> Hashable:
    return tuple(stored) if isinstance(stored, list) else stored


def store_frame(frame: pd.DataFrame) -> Record:
    """A frame with the names of its index, which `load_frame` restores."""
    columns = {name: frame[name].to_numpy() for name in frame}
    return dict(plain({"index": list(frame.index), "columns": columns, "axis": frame.index.names}))


def load_frame(stored: Record) -> pd.DataFrame:
    labels, axis = list(map(_label, stored["index"])), stored.get("axis", [None])
    if len(axis) > 1:
        index = pd.MultiIndex.from_tuples(labels, names=axis)
    else:
        index = pd.Index(labels, name=axis[0], tupleize_cols=False)
    columns = {
        name: [np.nan if value is None else value for value in values]
        for name, values in stored["columns"].items()
    }
    return pd.DataFrame(columns, index)


def is_frame(stored: object) -> bool:
    return isinstance(stored, dict) and stored.keys() - {"axis"} == {"index", "columns"}


def store_estimate(answer: Estimate) -> Record:
    """`remainder` is what is added to the sampling error, in squares."""
    record = {
        "estimate": answer.estimate,
        "std_error": answer.std_error,
        "conf_int": answer.conf_int(),
        "p_value": answer.p_value,
        "sampling_error": answer.sampling_error,
        "degrees_of_freedom": answer.degrees_of_freedom,
        "remainder": np.sqrt(np.fmax(answer.std_error**2 - answer.sampling_error**2, 0)),
    }
    return dict(plain(record))


def stored_numbers(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of an `Estimate`. JSON holds NaN and infinity as null."""
    nulls = dict.fromkeys(("estimate", "std_error", "sampling_error"), np.nan)
    nulls["degrees_of_freedom"] = np.inf
    return {key: null if stored.get(key) is None else stored[key] for key, null in nulls.items()}


def load_estimate(stored: Mapping[str, Any]) -> Estimate:
    return Estimate(**stored_numbers(stored))


def store_estimates(estimates: Estimates) -> Record:
    """Infinite degrees of freedom are stored as null."""
    names = ("labels", "axis", "estimate", "std_error", "sampling_error", "counts", "correlation")
    stored = {name: getattr(estimates, name) for name in names}
    return dict(plain(stored | {"freedom": estimates.degrees_of_freedom}))


def load_estimates(stored: Record) -> Estimates:
    floats = ("estimate", "std_error", "sampling_error", "correlation")
    return Estimates(
        labels=tuple(map(_label, stored["labels"])),
        axis=tuple(stored["axis"]),
        degrees_of_freedom=np.nan_to_num(np.array(stored["freedom"], float), nan=np.inf),
        counts=np.array(stored["counts"]),
        **{name: np.array(stored[name], float) for name in floats},
    )


def store_part(part: Part) -> Record:
    if isinstance(part, Mapping):
        return {"members": {name: store_part(member) for name, member in part.items()}}
    return store_estimates(part.summarise() if isinstance(part, Influence) else part)


class StoredParts(Mapping[str, Record]):
    """The parts of an answer in their stored form, each worked out when it is first read.

    A panel can have thousands of cells, whose covariance most users never ask for.
    """

    def __init__(self, parts: Mapping[str, Part]) -> None:
        self._parts, self._stored = parts, dict[str, Record]()

    def __getitem__(self, name: str) -> Record:
        if name not in self._stored:
            self._stored[name] = store_part(self._parts[name])
        return self._stored[name]

    def __contains__(self, name: object) -> bool:
        return name in self._parts

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)


def store_notes(notes: Mapping[str, object]) -> Record:
    return {
        name: store_frame(note) if isinstance(note, pd.DataFrame) else plain(note)
        for name, note in notes.items()
    }


def describe_answer(answer: Answer, description: Description) -> Record:
    """What is said of the numbers, and what comes with them."""
    wording = {
        "subject": description.subject,
        "assumptions": description.assumptions,
        "facts": (*description.facts, *answer.facts),
        "curve": description.curve,
        "method": description.method,
    }
    quotient = None if answer.quotient is None else store_part(Influence.join(answer.quotient))
    return {
        "wording": plain(wording),
        "parts": StoredParts(answer.parts) if answer.parts else {},
        "quotient": quotient,
        "notes": store_notes(answer.notes),
    }


def _question(fit: Fit) -> Record:
    """The estimand's arguments as they were given, and by their own names as they were applied."""
    description, columns = fit.query.description, fit.study.columns
    reader = fit.query.stages[0].outcome_reader
    question = {
        "description": description.title,
        "outcome": columns["outcome"],
        "event": None if reader is None else reader.event,
        "treatment": columns.get("treatment", fit.stage.functional.treatment),
        "null": description.null,
        **description.details,
    }
    arguments = arguments_of(fit.estimand)
    for name, value in arguments.items():
        if value is not None:
            question.setdefault(name, value)
    return question | {"arguments": arguments}


def _covariates(fit: Fit) -> Record:
    """The columns that `covariates=` takes, and those with any that the estimand brings itself."""
    study = fit.study
    used = {column: None for stage in fit.query.stages for column in stage.covariates}
    roles = study.columns.items()
    own = [column for role, column in roles if role not in (*DESIGN, "earlier outcome")]
    caused = [column for role, column in roles if role.startswith(("treatment", "mediator"))]
    if study.listed is None:
        baseline = [column for column in used if column not in own]
    else:
        baseline = [column for column in study.listed if column in used]
    return {"covariates": baseline, "adjusted_for": [c for c in used if c not in caused]}


def _objects(fit: Fit, settings: Mapping[str, object]) -> Record:
    """Every setting of the options that were given as objects. Their `repr` leaves some out."""
    objects = {"riesz": fit.learners.named_riesz, "regressor": fit.learners.regressor}
    found = {
        name: stored_argument(learner)
        for name, learner in objects.items()
        if "(" in str(settings[name])  # A name, such as "linear", says it all.
    }
    if settings.get("splitter") is not None:
        found["folds"] = stored_argument(settings["splitter"])
    return found


def describe_fit(fit: Fit, settings: Mapping[str, object]) -> Record:
    """Everything about a fit that is cheap to say."""
    versions = {name: import_module(name).__version__ for name in _LIBRARIES}
    options = {name: value for name, value in settings.items() if name != "splitter"}
    record = {
        "estimand": type(fit.estimand).__name__,
        "question": _question(fit),
        "settings": {
            **_covariates(fit),
            **options,
            "event": fit.study.event,
            "objects": _objects(fit, settings),
        },
        "learners": fit.candidates(),
        "rounds": fit.rounds(),
        "capped_share": fit.capped_share,
        "versions": {"directdml": __version__, "python": platform.python_version(), **versions},
    }
    return dict(plain(record))


def describe_missing_values(fit: Fit) -> Record:
    """How missing values were handled. Estimands with several stages say that in their own way."""
    study, schemas = fit.study, [stage.rows.layout.schema for stage in fit.query.stages]
    imputed = {schema.sources[j]: None for schema in schemas for j, _ in schema.imputed}
    return {
        "rows_left_out": int(study.n_given[0] - study.n_rows),
        "imputed": list(imputed),
        # An outcome that is blank by design, as after an earlier event, is not missing.
        "outcomes_kept": study.has_missing_outcomes()
        and "outcome" not in fit.estimand.roles_that_may_be_missing(),
    }


def read_record(source: str | Path | Mapping[str, object], kind: str) -> Record:
    """A record from a dict, JSON text or a path, checked to be whole and of a known format.

    `kind` is "Result" or "ResultSet".
    """
    record: object = source
    if not isinstance(source, Mapping):
        is_text = isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("{")
        try:
            record = json.loads(str(source).encode() if is_text else Path(source).read_bytes())
        except (OSError, ValueError) as error:
            raise DataError(f"The result could not be read: {error}") from error
    if not isinstance(record, Mapping) or not isinstance(record.get("format_version"), int):
        raise DataError("This is not a directdml result: it has no format_version.")
    if record["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"This result has format {record['format_version']}, and directdml {__version__} reads "
            f"formats up to {FORMAT_VERSION}. Upgrade directdml."
        )
    if (stored_kind := record.get("kind", "Result")) != kind:
        raise DataError(f"This is a {stored_kind}. Open it with {stored_kind}.from_json.")
    needed = [*_REQUIRED, *_REQUIRED_OF[kind]]
    if record["format_version"] > 1:
        needed += ["wording", "parts", "notes"]
    if absent := [key for key in needed if key not in record]:
        raise DataError(f"This result is incomplete: it lacks {', '.join(absent)}.")
    return dict(plain(record))
