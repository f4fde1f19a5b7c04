"""A result's contents as a record of plain values, in the newest format.

Format 2 added the result's wording and its parts. Format 3 added the arguments of the run, the
result's class, and the analyses that a report shows. Format 4 added the cautions' codes, the
components of each variance, the tables of the fit, members, and each imputed table's estimates.
A format keeps every key of those before it. `reading.py` is the inverse of this module.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields

from directdml.analyses.sensitivity import Sensitivity
from directdml.storage.contents import Contents, FitSummary, Question, Section
from directdml.storage.notes import shape_checksum, store_note
from directdml.storage.numbers import store_numbers, store_one_number, store_part
from directdml.storage.values import Record, plain, store_frame

FORMAT_VERSION = 4


def store_question(question: Question) -> Record:
    stored = {
        "description": question.description,
        "outcome": question.outcome,
        "event": question.event,
        "treatment": question.treatment,
        "null": question.null,
        **question.details,
    }
    return stored if question.arguments is None else stored | {"arguments": question.arguments}


def _store_notes(notes: Mapping[str, object], key: str) -> Record:
    stored = {name: store_note(note) for name, note in notes.items()}
    shapes = {name: shape_checksum(note) for name, note in stored.items()}
    return {key: stored, f"shapes_of_{key}": shapes}


def _store_fit(fit: FitSummary) -> Record:
    stored = {
        "estimand": fit.estimand,
        "n": fit.n,
        "effective_sample_size": fit.effective_sample_size,
        "settings": fit.settings,
        "learners": plain(fit.learners),
        "rounds": plain(fit.rounds),
        "capped_share": fit.capped_share,
        "versions": fit.versions,
        "balance": fit.balance,
        **_store_notes(fit.tables, "fit_tables"),
    }
    if fit.missing_values is not None:
        stored["missing_values"] = asdict(fit.missing_values)
    return stored


def store_cautions(texts: Sequence[str]) -> Record:
    return {"warnings": texts, "warning_codes": [getattr(text, "code", "") for text in texts]}


def _store_answer(contents: Contents) -> Record:
    """What a derived set has of its own: its numbers, and what is said of them."""
    stored: Record = {"kind": contents.kind, "result_class": contents.result_class}
    if contents.kind == "Result":
        stored |= store_one_number(contents.numbers)
    else:
        stored["numbers"] = store_numbers(contents.numbers)
    if (fraction := contents.fraction_missing) is not None:
        stored["fraction_missing"] = fraction[0] if contents.kind == "Result" else fraction
    return stored | {
        "wording": asdict(contents.wording),
        "parts": {name: store_part(part) for name, part in contents.parts.items()},
        **_store_notes(contents.notes, "notes"),
    }


def store_sensitivity(bounds: Sensitivity) -> Record:
    names = [field.name for field in fields(bounds) if not field.name.startswith("_")]
    return {name: store_note(getattr(bounds, name)) for name in names}


def _store_section(section: Section) -> Record:
    names = ("title", "text", "code", "rows", "facts", "cautions", "level")
    table = None if section.table is None else store_frame(section.table)
    return {name: getattr(section, name) for name in names} | {"plots": [], "table": table}


def _store_analyses(contents: Contents) -> Record:
    contents.finish_analyses()
    analyses, confounders = {}, []
    for title, analysis in contents.analyses.items():
        if isinstance(analysis, Contents):
            added = [text for text in analysis.warnings if text not in contents.warnings]
            stored = _store_answer(analysis) | store_cautions(added)
            analyses[title] = {"title": title, "set": stored | {"null": analysis.question.null}}
        elif isinstance(analysis, Sensitivity):
            confounders.append(store_sensitivity(analysis) | {"title": title})
        elif isinstance(analysis, Section):
            analyses[title] = _store_section(analysis)
    return {"analyses": analyses, "omitted_confounders": confounders}


def _store_alternatives(contents: Contents) -> Record:
    """One number under the other methods, and with no covariates."""
    stored: Record = {"methods": [], "unadjusted": None}
    if (comparison := contents.comparison) is not None:
        stored["methods"] = comparison.table
        if comparison.cautions:
            stored["method_cautions"] = comparison.cautions
            stored["method_caution_codes"] = store_cautions(comparison.cautions)["warning_codes"]
    if (unadjusted := contents.unadjusted) is not None:
        stored["unadjusted"] = store_one_number(unadjusted.numbers)
        if unadjusted.failure:
            stored["unadjusted"]["failure"] = unadjusted.failure
    return stored


def store_contents(contents: Contents) -> Record:
    if contents.older_record is not None:
        return dict(plain(contents.older_record))
    stored = {
        "format_version": FORMAT_VERSION,
        "estimand": contents.fit.estimand,
        **_store_answer(contents),
        "quotient": None if contents.quotient is None else store_numbers(contents.quotient),
        **store_cautions(contents.warnings),
        "question": store_question(contents.question),
        **_store_fit(contents.fit),
        **_store_analyses(contents),
    }
    if contents.kind == "Result":
        stored |= _store_alternatives(contents)
    if contents.members:
        stored["members"] = [
            {"label": label, "result": store_contents(member)}
            for label, member in contents.members.items()
        ]
    return dict(plain(stored | contents.extras))
