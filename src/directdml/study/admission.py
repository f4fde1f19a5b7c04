"""Decide which rows take part, and say what was left out."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.compute.parts import Parts
from directdml.errors import Caution, DataError, DataWarning, count
from directdml.spelling import option
from directdml.study.exclusions import Flow
from directdml.study.roles import spoken
from directdml.tables.chunks import Chunk
from directdml.tables.columns import PLAIN_NUMBERS, is_missing
from directdml.tables.frames import name_rows
from directdml.tables.labels import missing_spellings
from directdml.tables.outcomes import read_weights
from directdml.tables.text import MISSING_NUMBER

Columns = Mapping[str, Hashable]
"""The column of each role."""
Required = Mapping[str, frozenset[str]]
"""The roles that a row must have a value for, each with its spellings of a missing value."""


def spellings_of_no_name(series: pd.Series) -> frozenset[str]:
    """What is missing in a column of names, such as clusters. Among other words, "NA" is a name."""
    words = missing_spellings([series])
    return words if words is MISSING_NUMBER else words - {"na"}


def lacks_a_label(series: pd.Series) -> Array:
    return is_missing(series, spellings_of_no_name(series))


def _missing_by_role(columns: Columns, required: Required, chunk: Chunk) -> Array:
    missing = np.zeros((len(required), len(chunk.frame)), bool)
    if not chunk.target:
        for k, (role, words) in enumerate(required.items()):
            missing[k] = is_missing(chunk.frame[columns[role]], words)
    return missing


def complete_rows(columns: Columns, required: Required, chunk: Chunk) -> Array:
    """Which rows have a value for every required role."""
    return np.asarray(~_missing_by_role(columns, required, chunk).any(axis=0))


def _weighted(columns: Columns, mean_weights: Array, chunk: Chunk) -> Chunk:
    series = chunk.column(columns.get("sampling weight"))
    if series is None:
        return chunk
    return replace(chunk, weight=read_weights(series) / mean_weights[int(chunk.target)])


def _outside_the_domain(columns: Columns, chunk: Chunk) -> Array:
    """A survey's domain is picked by giving everyone else the sampling weight zero."""
    series = chunk.column(columns.get("sampling weight"))
    return np.zeros(len(chunk.frame), bool) if series is None else PLAIN_NUMBERS(series) == 0


def _tally(
    columns: Columns, required: Required, outcome_words: frozenset[str] | None, chunk: Chunk
) -> tuple[Array, ...]:
    """The rows kept and their weight, by sample; those left out, by reason; and a checksum.

    The first reason is a weight of zero, because a survey seldom puts its questions to people
    outside the domain. The required roles follow. A row counts under the first reason that fits it.
    """
    reasons = np.vstack(
        [_outside_the_domain(columns, chunk), _missing_by_role(columns, required, chunk)]
    )
    is_left_out = reasons.any(axis=0)
    by_reason = np.bincount(reasons[:, is_left_out].argmax(axis=0), minlength=len(reasons))
    kept = _weighted(columns, np.ones(2), chunk.keep(np.asarray(~is_left_out)))
    no_outcome = 0
    if outcome_words is not None and not chunk.target:
        no_outcome = int(
            np.count_nonzero(is_missing(kept.frame[columns["outcome"]], outcome_words))
        )
    sample = np.eye(2, dtype=int)[int(chunk.target)]
    return (
        len(kept.frame) * sample,
        kept.weights.sum() * sample,
        np.outer(sample, by_reason),
        np.array(no_outcome),
        np.sum(1 + kept.position),
    )


class Admitted(NamedTuple):
    """The count of the data's rows that take part.

    Attributes
    ----------
    n_missing_outcomes
        How many of them lack the outcome.
    checksum
        A number that tells one set of such rows from another.
    mean_weights
        The mean raw weight in the data, and in the target sample.
    """

    flow: Flow
    n_missing_outcomes: int
    checksum: int
    mean_weights: Array
    notices: list[Caution]


def _lack_of(role: str, column: Hashable) -> str:
    """It completes "12 rows with ...". "No event" would be read as having survived."""
    return f"a blank {column!r}" if role == "event" else f"no {spoken(role)} {column!r}"


def count_rows(
    chunks: Parts[Chunk],
    columns: Columns,
    required: Required,
    outcome_words: frozenset[str] | None,
    missing: str,
    has_target: bool,
) -> Admitted:
    """Count the rows that take part and those that do not, and refuse a table that has none."""
    tally = chunks.total(partial(_tally, columns, required, outcome_words))
    kept, weight, left_out, no_outcome, checksum = tally
    (weightless, *by_role), (weightless_targets, *_) = left_out.tolist()
    reasons = [_lack_of(role, columns[role]) for role in required]
    lacking = {reason: n for reason, n in zip(reasons, by_role, strict=True) if n}
    causes = ", ".join(f"{n:,} with {reason}" for reason, n in lacking.items())
    if lacking and missing == "raise":
        raise DataError(
            f"Rows have missing values: {causes}. Use {option('missing', 'handle')} or 'drop'."
        )
    source_rows, target_rows = kept.tolist()
    if not source_rows or (has_target and not target_rows):
        why = causes if lacking and not source_rows else "every sampling weight is zero"
        raise DataError(f"No rows are left to analyse: {why}.")
    notices: list[Caution] = []
    for n, noun in ((weightless, "row"), (weightless_targets, "target row")):
        if n:
            notices.append(
                DataWarning(
                    f"Left out {count(n, noun)} with sampling weight zero.", code="zero-weight-rows"
                )
            )
    if lacking:
        notices.append(
            DataWarning(f"Left out {count(sum(by_role), 'row')}: {causes}.", code="rows-left-out")
        )
    flow = Flow(source_rows + weightless + sum(by_role)).without("sampling weight zero", weightless)
    for reason, n in lacking.items():
        flow = flow.without(reason, n)
    return Admitted(flow, int(no_outcome), int(checksum), weight / np.maximum(kept, 1), notices)


def in_units_of(flow: Flow, notices: list[Caution]) -> list[Caution]:
    """A long table was given one row for each person, so what it left out are people."""
    if flow.counted == "rows" or not flow.left_out:
        return notices
    total = sum(number for _, number in flow.left_out)
    causes = ", ".join(f"{number:,} with {reason}" for reason, number in flow.left_out)
    people = "1 person" if total == 1 else f"{total:,} people"
    others = [each for each in notices if each.code not in ("rows-left-out", "zero-weight-rows")]
    return [DataWarning(f"Left out {people}: {causes}.", code="rows-left-out"), *others]


def admit(columns: Columns, required: Required, mean_weights: Array, chunk: Chunk) -> Chunk:
    """The complete rows that have some weight, with the weights scaled to mean one."""
    chunk = _weighted(columns, mean_weights, chunk.keep(complete_rows(columns, required, chunk)))
    if chunk.weight is not None:
        chunk = chunk.keep(chunk.weight > 0)
    for role in ("cluster", "second cluster", "stratum", "fold"):
        series = chunk.column(columns.get(role))
        if series is not None and (missing := lacks_a_label(series)).any():
            raise DataError(
                f"The {role} label {series.name!r} is missing in "
                f"{name_rows(series.index, missing)}."
            )
    return chunk
