"""Estimates in their stored form, and the pooling of a result's parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, cast

import msgspec
import numpy as np

from directdml.arrays.problem import Array
from directdml.errors import count
from directdml.inference.estimate import Estimate
from directdml.inference.imputations import Numbers as Numbers
from directdml.inference.imputations import PooledVector, rubins_rules, summarised
from directdml.inference.influence import Influence
from directdml.inference.intervals import EstimateVector
from directdml.inference.pooled_estimate import member
from directdml.inference.satterthwaite import WorkingVariance
from directdml.storage.values import (
    Number,
    Record,
    as_stored,
    checked,
    damaged,
    load_labels,
    plain,
    python_label,
)

Part = Numbers | Mapping[str, Numbers]
"""Numbers that come with an answer: one set of them, or a set for each arm."""
_Size = Annotated[float, msgspec.Meta(ge=0)] | None
_FOR_EACH_LABEL = ("estimate", "std_error", "sampling_error", "freedom", "counts", "correlation")
"""The keys that every format has, each with an entry for each label."""


class _StoredImputations(msgspec.Struct):
    estimates: Annotated[list[list[Number]], msgspec.Meta(min_length=2)]
    within: Record


class _StoredWorkingVariance(msgspec.Struct):
    parts: list[list[float]]
    spreads: list[list[float]]


class _StoredNumbers(msgspec.Struct):
    labels: Annotated[list[Any], msgspec.Meta(min_length=1)]
    axis: list[Any]
    estimate: list[Number]
    std_error: list[_Size]
    sampling_error: list[_Size]
    freedom: list[_Size]
    counts: list[float]
    correlation: list[list[Number]]
    variance_components: dict[str, list[Number]] = {}
    limits: list[tuple[Number, Number]] | None = None
    working_variance: _StoredWorkingVariance | None = None
    imputations: _StoredImputations | None = None


class _StoredEstimate(msgspec.Struct):
    estimate: Number
    std_error: _Size
    sampling_error: _Size
    degrees_of_freedom: _Size
    variance_components: dict[str, Number] = {}
    limits: tuple[Number, Number] | None = None
    imputations: Record | None = None
    count: int = 0


def _require_length(values: Sequence[object], n_labels: int, key: str) -> None:
    if len(values) != n_labels:
        raise damaged(key, f"it has {count(len(values), 'value')} for {count(n_labels, 'label')}")


def _matrix(rows: list[list[Number]], n_labels: int, key: str) -> Array:
    for place, row in enumerate(rows):
        _require_length(row, n_labels, f"{key}[{place}]")
    return np.array(rows, float)


def store_numbers(numbers: Numbers) -> Record:
    estimates = summarised(numbers)
    names = ("labels", "axis", "estimate", "std_error", "sampling_error", "counts", "correlation")
    stored = {name: getattr(estimates, name) for name in names}
    stored["freedom"] = estimates.degrees_of_freedom
    stored["variance_components"] = estimates.variance_components
    if estimates.limits is not None:
        stored["limits"] = estimates.limits
    if estimates.working is not None and len(estimates.labels) > 1:
        stored["working_variance"] = vars(estimates.working)
    if isinstance(estimates, PooledVector):
        # These give the covariances between and within the tables, for any later contrast.
        stored["imputations"] = {
            "estimates": np.array([table.estimate for table in estimates.tables]),
            "within": store_numbers(estimates.within),
        }
    return dict(plain(stored))


def _load_components(stored: _StoredNumbers, key: str) -> dict[str, Array]:
    components = stored.variance_components
    for name, variances in components.items():
        _require_length(variances, len(stored.labels), f"{key}.variance_components.{name}")
    return {name: np.array(variances, float) for name, variances in components.items()}


def _load_limits(stored: _StoredNumbers, key: str) -> Array | None:
    if stored.limits is None:
        return None
    _require_length(stored.limits, len(stored.labels), f"{key}.limits")
    limits = np.array(stored.limits, float)
    limits = np.where(np.isnan(limits), [-np.inf, np.inf], limits)
    if (limits[:, 0] > limits[:, 1]).any():
        raise damaged(f"{key}.limits", "a lower limit is above its upper one")
    return limits


def _load_working_variance(stored: _StoredNumbers, key: str) -> WorkingVariance | None:
    if stored.working_variance is None:
        return None
    parts, spreads = stored.working_variance.parts, stored.working_variance.spreads
    widths = {len(row) for row in parts + spreads}
    if not len(parts) == len(spreads) == len(stored.labels) or len(widths) != 1 or 0 in widths:
        raise damaged(f"{key}.working_variance", "it needs a row of one length for each label")
    return WorkingVariance(np.array(parts, float), np.array(spreads, float))


def load_numbers(record: object, key: str) -> EstimateVector:
    stored = checked(record, _StoredNumbers, key)
    n_labels = len(stored.labels)
    for name in _FOR_EACH_LABEL:
        _require_length(getattr(stored, name), n_labels, f"{key}.{name}")
    numbers = EstimateVector(
        labels=load_labels(stored.labels, stored.axis, f"{key}.labels"),
        axis=cast("tuple[str, ...]", load_labels(stored.axis, [], f"{key}.axis")),
        estimate=np.array(stored.estimate, float),
        std_error=np.array(stored.std_error, float),
        sampling_error=np.array(stored.sampling_error, float),
        degrees_of_freedom=np.nan_to_num(np.array(stored.freedom, float), nan=np.inf),
        counts=np.rint(stored.counts).astype(int),
        correlation=_matrix(stored.correlation, n_labels, f"{key}.correlation"),
        components=_load_components(stored, key),
        limits=_load_limits(stored, key),
        working=_load_working_variance(stored, key),
    )
    has_error = numbers.std_error > 0
    if not (np.abs(numbers.correlation[np.ix_(has_error, has_error)]) <= 1 + 1e-6).all():
        raise damaged(f"{key}.correlation", "a correlation is missing, or is beyond ±1")
    if stored.imputations is None:
        return numbers
    within = load_numbers(stored.imputations.within, f"{key}.imputations.within")
    _require_length(within.labels, n_labels, f"{key}.imputations.within.labels")
    by_table = _matrix(stored.imputations.estimates, n_labels, f"{key}.imputations.estimates")
    return PooledVector.of(numbers, within, [replace(within, estimate=row) for row in by_table])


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
        "variance_components": answer.variance_components,
    }
    if np.isfinite(answer._limits).any():
        record["limits"] = answer._limits
    return dict(plain(record))


def store_one_number(numbers: Numbers) -> Record:
    stored = store_estimate(member(numbers)) | {"count": int(numbers.counts[0])}
    if isinstance(numbers, PooledVector):
        stored["imputations"] = store_numbers(numbers)["imputations"]
    return stored


def load_one_number(record: object, key: str) -> EstimateVector:
    stored = checked(record, _StoredEstimate, key)
    as_a_set = {
        "labels": [None],
        "axis": [],
        "estimate": [stored.estimate],
        "std_error": [stored.std_error],
        "sampling_error": [stored.sampling_error],
        "freedom": [stored.degrees_of_freedom],
        "counts": [stored.count],
        "correlation": [[1.0]],
        "variance_components": {name: [part] for name, part in stored.variance_components.items()},
        "limits": None if stored.limits is None else [stored.limits],
        "imputations": stored.imputations,
    }
    return load_numbers(as_a_set, key)


def load_estimate(record: object, key: str = "estimate") -> Estimate:
    return member(load_one_number(record, key))


def store_part(part: Part) -> Record:
    if isinstance(part, Mapping):
        return {"members": {name: store_numbers(numbers) for name, numbers in part.items()}}
    return store_numbers(part)


def load_part(record: object, key: str) -> Part:
    if isinstance(record, dict) and "members" in record:
        members = checked(record["members"], Record, f"{key}.members")
        if len(lacking := {"treated", "control"} - members.keys()) == 1:
            raise damaged(f"{key}.members", f"it lacks {lacking.pop()!r}")
        return {name: load_numbers(each, f"{key}.members.{name}") for name, each in members.items()}
    return load_numbers(record, key)


def with_python_labels(part: Part) -> Any:
    """Labels keep their type, but for NumPy's scalars, which print as `np.float64(0.5)`."""
    if isinstance(part, Mapping):
        return {name: with_python_labels(numbers) for name, numbers in part.items()}
    labels = tuple(map(python_label, part.labels))
    if isinstance(part, PooledVector):
        return part.labelled(labels, *part.axis)
    return replace(part, labels=labels)


def without_rows(part: Part) -> Any:
    """A part without its influence values, which take as much memory as the table."""
    if isinstance(part, Mapping):
        return {name: without_rows(numbers) for name, numbers in part.items()}
    return part.summarise() if isinstance(part, Influence | PooledVector) else part


def pool_numbers(tables: Sequence[Numbers]) -> PooledVector | None:
    """Matched by label, in the first table's order. It is None if their labels differ."""
    labels, matched = list(map(as_stored, tables[0].labels)), []
    for table in tables:
        its_labels = list(map(as_stored, table.labels))
        if its_labels == labels:
            matched.append(table)
        elif len(its_labels) == len(labels) and set(its_labels) == set(labels):
            matched.append(table.take([its_labels.index(label) for label in labels]))
        else:
            return None
    return rubins_rules(matched)


def pool_part(parts: Sequence[Any]) -> Part | None:
    """It is None unless every table has this part, with the same labels."""
    if any(part is None for part in parts):
        return None
    if not isinstance(parts[0], Mapping):
        return pool_numbers(parts)
    members: dict[str, Any] = {
        name: pool_part([part.get(name) for part in parts]) for name in parts[0]
    }
    return None if any(each is None for each in members.values()) else members
