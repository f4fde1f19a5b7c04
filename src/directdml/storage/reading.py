"""A result's contents from a stored record of any format. Whatever is loaded is first checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import asdict

from directdml import __version__
from directdml.analyses.sensitivity import Sensitivity
from directdml.arrays.problem import Array
from directdml.errors import CautionText, DataError
from directdml.storage import layout
from directdml.storage.contents import (
    Analysis,
    Comparison,
    Contents,
    FitSummary,
    Question,
    Section,
    Unadjusted,
    Wording,
)
from directdml.storage.notes import Note, NoteRules, shape_checksum
from directdml.storage.numbers import Numbers, Part, load_numbers, load_one_number, load_part
from directdml.storage.older import upgraded
from directdml.storage.sources import Source, read_json
from directdml.storage.values import (
    Record,
    StoredValues,
    checked,
    damaged,
    load_frame,
    load_labels,
    load_rows,
    plain,
)
from directdml.storage.writing import FORMAT_VERSION

_IN_EVERY_FORMAT = (
    "estimand", "n", "warnings", "question", "settings", "versions", "learners", "rounds",
    "balance", "effective_sample_size",
)  # fmt: skip
_OF_EACH_KIND = {"Result": ("estimate", "std_error", "methods"), "ResultSet": ("numbers",)}
BALANCE_COLUMNS = [
    f"{what}_{when}" for what in ("smd", "variance_ratio", "ks") for when in ("before", "after")
]


def _inside(key: str, name: str) -> str:
    return f"{key}.{name}" if key else name


def _cautions(texts: list[str], codes: Sequence[str] | None, key: str) -> list[str]:
    """Formats before 4 have no codes."""
    if codes is not None and len(codes) != len(texts):
        raise damaged(key, f"it has {len(codes)} codes for {len(texts)} cautions")
    return list(map(CautionText, texts, codes or [""] * len(texts)))


def _parts(stored: layout.StoredAnswer, key: str) -> dict[str, Part]:
    parts = stored.parts.items()
    return {name: load_part(part, _inside(key, f"parts.{name}")) for name, part in parts}


def _described(
    stored: Record, shapes: Mapping[str, int], declared: Mapping[str, Note], key: str
) -> dict[str, Any]:
    """Notes, or the tables of a fit. Formats before 4 did not store their shapes."""
    loaded = {}
    for name, value in stored.items():
        loaded[name] = declared.get(name, Note()).load(value, f"{key}.{name}")
        if name in shapes and shapes[name] != shape_checksum(value):
            raise damaged(f"{key}.{name}", "an entry was lost or added, or has changed its type")
    return loaded


def _notes(stored: layout.StoredAnswer, rules: NoteRules, key: str) -> dict[str, Any]:
    declared = rules(stored.kind, stored.result_class)
    return _described(stored.notes, stored.shapes_of_notes, declared, _inside(key, "notes"))


def _fraction_missing(stored: layout.StoredAnswer, numbers: Numbers, key: str) -> Array | None:
    if stored.fraction_missing is None:
        return None
    fractions = np.atleast_1d(np.array(stored.fraction_missing, float))
    if len(fractions) != len(numbers.labels):
        reason = f"it has {len(fractions)} values for {len(numbers.labels)} labels"
        raise damaged(_inside(key, "fraction_missing"), reason)
    return fractions


def _question(record: Record, stored: layout.StoredQuestion, key: str) -> Question:
    common = asdict(stored)
    details = {name: value for name, value in record.items() if name not in common}
    return Question(**common, details=StoredValues(details, key))


def _balance(rows: list[Record], key: str) -> pd.DataFrame:
    """With several stages or arms, further columns label the rows."""
    if not rows:
        return pd.DataFrame()
    levels = [name for name in rows[0] if name not in (*BALANCE_COLUMNS, "covariate")]
    return load_rows(rows, [*levels, "covariate"], key)


def _fit(record: Record, stored: layout.StoredResult, key: str) -> FitSummary:
    return FitSummary(
        estimand=stored.estimand,
        n=stored.n,
        settings=record["settings"],
        versions=checked(record["versions"], dict[str, str], _inside(key, "versions")),
        effective_sample_size=stored.effective_sample_size,
        learners=load_rows(record["learners"], ["nuisance", "candidate"], _inside(key, "learners")),
        rounds=load_rows(stored.rounds, ["round"], _inside(key, "rounds")),
        capped_share=stored.capped_share,
        balance=_balance(record["balance"], _inside(key, "balance")),
        missing_values=stored.missing_values,
        tables=_described(
            stored.fit_tables, stored.shapes_of_fit_tables, {}, _inside(key, "fit_tables")
        ),
    )


def _derived_set(record: object, parent: Contents, rules: NoteRules, key: str) -> Contents:
    stored: layout.StoredDerivedSet = checked(record, layout.StoredDerivedSet, key)
    if stored.kind != "ResultSet":
        raise damaged(f"{key}.kind", "an analysis must be a ResultSet")
    numbers = load_numbers(stored.numbers, f"{key}.numbers")
    derived = parent.derived(
        stored.result_class,
        numbers,
        Wording(**asdict(stored.wording)),
        null=stored.null,
        parts=_parts(stored, key),
        notes=_notes(stored, rules, key),
        warnings=_cautions(stored.warnings, stored.warning_codes, f"{key}.warning_codes"),
    )
    return replace(derived, fraction_missing=_fraction_missing(stored, numbers, key))


def _section(record: object, key: str) -> Section:
    stored: layout.StoredSection = checked(record, layout.StoredSection, key)
    if stored.table is None:
        return Section(**asdict(stored))
    table = load_frame(stored.table, f"{key}.table")
    for name in ("estimate", "conf_low", "conf_high"):
        if name not in table:
            raise damaged(f"{key}.table.columns", f"it lacks {name!r}")
    _require_numbers(table, f"{key}.table")
    return Section(**(asdict(stored) | {"table": table}))


def _require_numbers(table: pd.DataFrame, key: str) -> None:
    for name in table:
        if len(table) and not pd.api.types.is_numeric_dtype(table[name]):
            raise damaged(f"{key}.columns.{name}", "it holds something other than numbers")


def _omitted_confounder(record: Record, place: int, key: str) -> tuple[str, Analysis]:
    if "failure" in record:  # Format 3 kept here the reason why there were no bounds.
        title = "Omitted confounders"
        return title, Section(title, text=checked(record["failure"], str, f"{key}.failure"))
    values = asdict(checked(record, layout.StoredSensitivity, key))
    title = values.pop("title") or f"Omitted confounders ({place + 1})"
    values["benchmarks"] = load_frame(values["benchmarks"], f"{key}.benchmarks")
    _require_numbers(values["benchmarks"], f"{key}.benchmarks")
    for name in ("bounds", "conf_int"):
        values[name] = tuple(np.array(values[name], float).tolist())
    return title, Sensitivity(**values)


def _analyses(
    stored: layout.StoredResult, parent: Contents, rules: NoteRules, key: str
) -> dict[str, Analysis]:
    analyses: dict[str, Analysis] = {}
    for title, record in stored.analyses.items():
        where = _inside(key, f"analyses.{title}")
        if "set" in record:
            analyses[title] = _derived_set(record["set"], parent, rules, f"{where}.set")
        else:
            analyses[title] = _section(record, where)
    for place, record in enumerate(stored.omitted_confounders):
        where = _inside(key, f"omitted_confounders[{place}]")
        analyses.update([_omitted_confounder(record, place, where)])
    return analyses


def _comparison(record: Record, stored: layout.StoredResult, key: str) -> Comparison:
    codes = stored.method_caution_codes
    return Comparison(
        load_rows(record["methods"], ["method"], _inside(key, "methods")),
        _cautions(stored.method_cautions, codes, _inside(key, "method_caution_codes")),
    )


def _unadjusted(record: Record | None, key: str) -> Unadjusted | None:
    if record is None:
        return None
    failure = checked(record.get("failure", ""), str, f"{key}.failure")
    return Unadjusted(load_one_number(record, key), failure)


def _contents(record: Record, rules: NoteRules, key: str = "") -> Contents:
    """`key` is where the record stands in the file, if it is a member of another result."""
    stored: layout.StoredResult = checked(record, layout.StoredResult, key)
    if stored.kind == "Result":
        numbers = load_one_number(record, key)
    else:
        numbers = load_numbers(stored.numbers, _inside(key, "numbers"))
    known = {*layout.StoredResult.__struct_fields__, *layout.OF_ONE_NUMBER}
    contents = Contents(
        kind=stored.kind,
        result_class=stored.result_class,
        numbers=numbers,
        question=_question(record["question"], stored.question, _inside(key, "question")),
        wording=Wording(**asdict(stored.wording)),
        fit=_fit(record, stored, key),
        warnings=_cautions(stored.warnings, stored.warning_codes, _inside(key, "warning_codes")),
        parts=_parts(stored, key),
        notes=_notes(stored, rules, key),
        fraction_missing=_fraction_missing(stored, numbers, key),
        extras={name: value for name, value in record.items() if name not in known},
    )
    if stored.quotient is not None:
        contents.quotient = load_numbers(stored.quotient, _inside(key, "quotient"))
        if len(contents.quotient.labels) != 2:
            raise damaged(_inside(key, "quotient"), "it must hold two numbers")
    if stored.kind == "Result":
        contents.comparison = _comparison({"methods": []} | record, stored, key)
        contents.unadjusted = _unadjusted(stored.unadjusted, _inside(key, "unadjusted"))
    contents.analyses = _analyses(stored, contents, rules, key)
    for place, member in enumerate(stored.members):
        where = _inside(key, f"members[{place}]")
        (label,) = load_labels([member.label], [], f"{where}.label")
        contents.members[label] = _contents(member.result, rules, f"{where}.result")
    return contents


def _require_whole(record: Record, kind: str) -> None:
    version = record["format_version"]
    if version > FORMAT_VERSION:
        raise DataError(
            f"This result has format {version}, and directdml {__version__} reads formats up to "
            f"{FORMAT_VERSION}. Upgrade directdml."
        )
    if version < 1:
        raise damaged("format_version", f"there is no format {version}")
    stored_kind = checked(record.get("kind", "Result"), str, "kind")
    if stored_kind != kind and stored_kind in (*_OF_EACH_KIND, "Policy") and "kind" in record:
        raise DataError(f"This is a {stored_kind}. Open it with {stored_kind}.from_json.")
    if version == 1 and kind != "Result":
        raise DataError("This is a Result. Open it with Result.from_json.")
    needed = [*_IN_EVERY_FORMAT, *_OF_EACH_KIND[kind]]
    if version > 1:
        needed += ["kind", "wording", "parts", "notes"]
    if absent := [name for name in needed if name not in record]:
        raise DataError(f"This result is incomplete: it lacks {', '.join(absent)}.")


def load_contents(source: Source, kind: str, rules: NoteRules) -> Contents:
    """Open a stored result, whose `kind` must be as given: "Result" or "ResultSet"."""
    given = read_json(source, "result")
    if not isinstance(given, Mapping) or not isinstance(given.get("format_version"), int):
        raise DataError("This is not a directdml result: it has no format_version.")
    record = plain(given)
    _require_whole(record, kind)
    contents = _contents(upgraded(plain(record)), rules)
    if record["format_version"] < FORMAT_VERSION:
        contents.older_record = record
    return contents
