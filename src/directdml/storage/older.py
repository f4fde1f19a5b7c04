"""Records of earlier formats, filled out with what the newest format has."""

from __future__ import annotations

import math

import msgspec

from directdml.storage.layout import StoredQuestion
from directdml.storage.values import Number, Record, StoredValues, checked
from directdml.study.estimand import PARALLEL_TRENDS, SAME_REGRESSION, UNCONFOUNDED


class _Format1(msgspec.Struct):
    estimand: str
    question: StoredQuestion
    std_error: Number
    remainder: Number = None


def _subject(asked: Record) -> str:
    outcome = f"{asked['outcome']} = {asked['event']}" if asked["event"] else asked["outcome"]
    what, treatment = asked["description"], asked["treatment"]
    if "treated" in asked:
        if "before" in asked:
            outcome = f"the change from {asked['before']} to {outcome}"
        what, _, among = what.partition(" on the ")
        levels = f"treated = {asked['treated']}, control = {asked['control']}"
        subject = f"{what} of {treatment} ({levels}) on {outcome}"
        return f"{subject} among the {among}" if among else subject
    if "level" in asked:
        return f"mean of {outcome} if everyone had {treatment} = {asked['level']}"
    if "by" in asked:
        return f"{what} to {treatment} on {outcome}"
    if "step" in asked:
        return f"{what} of {treatment} on {outcome}"
    if "n_target" in asked:
        return f"mean of {outcome} in the target population"
    return f"{what} of {outcome}"


def _lacking_in_format_1(record: Record) -> Record:
    """Format 1 held only one number, and no wording of its own."""
    stored = checked(record, _Format1, "")
    asked, error = StoredValues(record["question"], "question"), stored.std_error
    facts = []
    if "step" in asked:
        facts.append(["Derivative step", f"{checked(asked['step'], float, 'question.step'):.3g}"])
    if "n_target" in asked:
        facts.append(["Target rows", f"{checked(asked['n_target'], int, 'question.n_target'):,}"])
    assumptions = {"DiD": PARALLEL_TRENDS, "CovariateShift": SAME_REGRESSION}
    if error is not None:
        error = math.sqrt(max(error**2 - (stored.remainder or 0) ** 2, 0))
    return {
        "wording": {
            "subject": _subject(asked),
            "assumptions": assumptions.get(stored.estimand, UNCONFOUNDED),
            "facts": facts,
            "curve": False,
        },
        "sampling_error": error,
        "degrees_of_freedom": None,
        "unadjusted": None,
        "parts": {},
        "quotient": None,
        "notes": {},
    }


def _class_name(record: Record) -> object:
    """Before format 3 only the estimand was named. A projection is known by its coefficients."""
    numbers = record.get("numbers")
    is_projection = isinstance(numbers, dict) and numbers.get("axis") == ["term"]
    return "projection" if is_projection else record["estimand"]


def upgraded(record: Record) -> Record:
    """A copy in the layout of the newest format. The record itself is left as it was stored."""
    version = record["format_version"]
    if version == 1:
        record = _lacking_in_format_1(record) | record
    if version <= 2:
        record = {"kind": "Result", "result_class": _class_name(record)} | record
    if version == 3 and "fraction_missing" in record and isinstance(record["notes"], dict):
        # Format 3 pooled the bands of survival curves by averaging their ends, which is too narrow.
        notes = {name: note for name, note in record["notes"].items() if name != "steps"}
        record = record | {"notes": notes}
    return record
