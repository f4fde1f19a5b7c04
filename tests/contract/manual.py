"""The manual's table of estimands by analyses. `python -m tests.contract.manual` rewrites it."""

import re
import warnings
from pathlib import Path

import directdml as dd
from directdml.study.capabilities import LackingError
from tests.contract.afterwards import live_analyses
from tests.contract.entry import find_entries

PAGE = Path(__file__).parents[2] / "docs" / "analyses.md"
TABLE = re.compile(r"(?<=<!-- written by the contract -->\n).*?(?=<!-- end -->)", re.DOTALL)
HEADINGS = {
    "subgroups": "Subgroups",
    "means": "Means, ratios",
    "sensitivity": "Sensitivity",
    "projection": "Projection, CATE",
    "policy": "Policies",
}
ALIKE = {"means": "risk_ratio", "projection": "cate", "policy": "policy_value", "subgroups": "by"}
"""Analyses that need the same of a question, and so share a column."""


def _reasons(entry):
    """For each column, why the question lacks that analysis, or None if it has it."""
    analyses = live_analyses(entry)[1]
    reasons = {
        name: outcome.reason if isinstance(outcome, LackingError) else None
        for name, outcome in analyses.items()
    }
    assert all(reasons[name] == reasons[other] for name, other in ALIKE.items()), entry
    return tuple(reasons[name] for name in HEADINGS)


def table():
    """Entries of one estimand share a row, unless their analyses differ."""
    rows = {}
    entries = [entry for entry in find_entries() if entry.analysis is None]
    for entry in sorted(entries, key=lambda entry: (type(entry.estimand).__name__, entry.name)):
        kind, reasons = type(entry.estimand).__name__, _reasons(entry)
        is_variant = any(name == kind for name, _ in rows)
        variant = entry.name.removeprefix(kind).strip().removeprefix("with ")
        name = f"`{kind}` with {variant}" if is_variant else f"`{kind}`"
        rows.setdefault((kind, reasons), name)
    notes = list(dict.fromkeys(reason for _, reasons in rows for reason in reasons if reason))
    lines = [["Estimand", *HEADINGS.values()], ["---", *[":-:"] * len(HEADINGS)]]
    for (_, reasons), name in rows.items():
        lines.append([name, *(f"({1 + notes.index(r)})" if r else "yes" for r in reasons)])
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    listed = "".join(f"{k}. {note[0].upper()}{note[1:]}.\n" for k, note in enumerate(notes, 1))
    return f"\n{text}\n{listed}\n"


if __name__ == "__main__":
    warnings.simplefilter("ignore", dd.Caution)
    PAGE.write_text(TABLE.sub(lambda _: table(), PAGE.read_text("utf-8")), "utf-8")
