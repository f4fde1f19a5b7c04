"""Pool whatever an analysis found in each imputed table, so that it need not know of pooling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

from directdml.errors import Caution, DataError, listing
from directdml.inference.estimate import Estimate
from directdml.inference.imputations import Numbers, PooledVector
from directdml.inference.influence import Influence
from directdml.inference.intervals import EstimateVector
from directdml.inference.pooled_estimate import pool_estimates
from directdml.spelling import option
from directdml.storage.notes import Note, as_note
from directdml.storage.numbers import pool_numbers
from directdml.storage.pooling import common_facts, each_once, pool_notes, pool_parts
from directdml.study.estimand import Answer, Description

Finding = TypeVar("Finding")


def differing_labels(tables: Sequence[Numbers]) -> DataError:
    first = tables[0].labels
    other = next(table.labels for table in tables if table.labels != first)
    return DataError(
        "The imputed tables give estimates with different labels, so these cannot be pooled: one "
        f"has {listing(first)}, and another has {listing(other)}. If the labels were taken from "
        f"imputed values, name them yourself, as with {option('at')} or with the edges of "
        f"{option('bins')}."
    )


def _pool_numbers(tables: Sequence[Numbers]) -> PooledVector:
    pooled = pool_numbers(tables)
    if pooled is None:
        raise differing_labels(tables)
    return pooled


def _pool_answers(answers: Sequence[Answer], declared: Mapping[str, Note]) -> Answer:
    parts, cautions = pool_parts([answer.parts for answer in answers])
    notes = [{name: as_note(note) for name, note in answer.notes.items()} for answer in answers]
    pooled: dict[str, Any] = {
        "numbers": _pool_numbers([answer.numbers for answer in answers]),
        "parts": parts,
        "quotient": pool_findings([answer.quotient for answer in answers]),
        "notes": pool_notes(notes, declared),
        "facts": common_facts([answer.facts for answer in answers]),
        "cautions": (*each_once(answer.cautions for answer in answers), *cautions),
    }
    return replace(answers[0], **pooled)


def _pool(tables: Sequence[Any], declared: Mapping[str, Note]) -> Any:
    first = tables[0]
    if isinstance(first, Influence | EstimateVector):
        return _pool_numbers(tables)
    if isinstance(first, Estimate):
        return pool_estimates(tables)
    if isinstance(first, Answer):
        return _pool_answers(tables, declared)
    if isinstance(first, Description):
        return replace(first, facts=common_facts([table.facts for table in tables]))
    if isinstance(first, Mapping) and all(table.keys() == first.keys() for table in tables):
        return {name: _pool([table[name] for table in tables], declared) for name in first}
    if isinstance(first, tuple | list):
        if all(isinstance(item, Caution) for table in tables for item in table):
            return type(first)(each_once(tables))
        if all(len(table) == len(first) for table in tables):
            return type(first)(_pool(items, declared) for items in zip(*tables, strict=True))
    # Nothing else has a rule. Averaging it could average the ends of intervals.
    if all((table == first) is True for table in tables):
        return first
    raise DataError(
        f"This analysis cannot be pooled, because it gives a {type(first).__name__} that differs "
        "between the imputed tables. Fit each imputed table alone, and ask it of those results."
    )


def pool_findings(tables: Sequence[Finding], notes: Mapping[str, Note] | None = None) -> Finding:
    """One value in the shape that each table gave, with its estimates pooled by Rubin's rules.

    A value is numbers, an `Estimate`, an `Answer`, a `Description`, cautions, or a tuple, list or
    dict of these. Anything else must be the same in every table. `notes` are an answer's rules.
    """
    return cast("Finding", _pool(tables, notes or {}))
