"""Numbers and labels as text, shared by the terminal, the notebook, the report and the tables."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Mapping, Sequence

import pandas as pd

from directdml.errors import inert
from directdml.inference.estimate import Estimate

Facts = list[tuple[str, str]]
Cells = list[list[str]]
"""A table as text. The first row holds the headings, and the first column the labels."""
MOST_LISTED = 12
WIDTH = 100


def figure(value: float, error: float) -> str:
    """A number to the precision that its standard error deserves."""
    if math.isnan(value):
        return "none"
    if not 1e-7 < error < 1e12 or abs(value) > 1e15:
        return f"{value:z.6g}"
    return f"{value:z,.{max(0, 2 - math.floor(math.log10(error)))}f}"


def number(value: float) -> str:
    """A number that has no standard error, to four digits or to the unit."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:z.4g}"


def p_text(p: float) -> str:
    return "none" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def span(low: float, high: float, error: float) -> str:
    if math.isnan(low) and math.isnan(high):
        return "none"
    return f"{figure(low, error)} to {figure(high, error)}"


def interval(answer: Estimate) -> str:
    return span(*answer.conf_int(), answer.std_error)


def brief(answer: Estimate) -> str:
    """The estimate, and its confidence interval in brackets."""
    value = figure(answer.estimate, answer.std_error)
    if math.isnan(answer.std_error):
        return f"{value} (no confidence interval)"
    return f"{value} (95% confidence interval {interval(answer)})"


def closed(subject: str) -> str:
    """The subject of a sentence, with a comma to close any clause that a comma opened."""
    has_clause = "," in re.sub(r"\(.*?\)|\d,\d", "", subject)
    return f"{subject.rstrip(',')}," if has_clause else subject


def sentence(subject: str, answer: Estimate) -> str:
    reach = f"with a 95% confidence interval from {interval(answer)}"
    if math.isnan(answer.std_error):
        reach = "with no confidence interval"
    return f"The {closed(subject)} is {figure(answer.estimate, answer.std_error)}, {reach}."


def listed(items: Sequence[str], most: int = MOST_LISTED) -> str:
    shown = ", ".join(items[:most])
    return f"{shown} and {len(items) - most:,} more" if len(items) > most else shown


def joined(items: Sequence[str]) -> str:
    """Items as in a sentence: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def label_text(label: object) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    if isinstance(label, float):
        return f"{label:.0f}" if 1e5 <= abs(label) < 1e15 else f"{label:.6g}"
    return str(label)


def sentence_case(text: object) -> str:
    """A capital first letter for a phrase. One word may be a user's name, so it stays as it is."""
    phrase = str(text)
    return phrase[0].upper() + phrase[1:] if " " in phrase else phrase


def axis_name(table: pd.DataFrame) -> str:
    """What the rows of a table are."""
    names = [str(name) for name in table.index.names if name is not None]
    return sentence_case(names[0]) if len(names) == 1 else ", ".join(names)


def estimate_rows(table: pd.DataFrame, level: float = 0.95) -> Cells:
    """A table of estimates as cells of text, under a row of headings."""
    kinds = {"conf": "confidence interval", "simultaneous": "simultaneous band"}
    if "simultaneous_low" not in table or len(table) == 1:
        del kinds["simultaneous"]
    headings = [f"{100 * level:g}% {name}" for name in kinds.values()]
    rows = [[axis_name(table), "Estimate", "Standard error", *headings]]
    known = table["std_error"][table["std_error"] > 0]
    for label, row in zip(table.index, table.to_dict("records"), strict=True):
        # A number with no standard error of its own gets as many digits as the others.
        error = row["std_error"] if row["std_error"] > 0 or known.empty else known.median()
        ends = [span(row[f"{kind}_low"], row[f"{kind}_high"], error) for kind in kinds]
        rows.append(
            [
                label_text(label),
                figure(row["estimate"], error),
                figure(row["std_error"], error),
                *ends,
            ]
        )
    return rows


def estimate_row(name: str, answer: Estimate) -> list[str]:
    """One line of such a table, without the simultaneous band."""
    error = answer.std_error
    return [name, figure(answer.estimate, error), figure(error, error), interval(answer)]


def named_rows(answers: Mapping[str, Estimate]) -> Cells:
    """A table of estimates that have no band in common."""
    rows = [estimate_row(name, answer) for name, answer in answers.items()]
    return [["", "Estimate", "Standard error", "95% confidence interval"], *rows]


def aligned(rows: Cells) -> list[str]:
    rows = [[inert(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip()
        for label, *cells in rows
    ]


def _bullets(heading: str, items: Sequence[str]) -> list[str]:
    lines = ["", heading] if items else []
    for item in items:
        lines += textwrap.wrap(
            inert(item), WIDTH, initial_indent="  - ", subsequent_indent="    ",
            break_long_words=False, break_on_hyphens=False,
        )  # fmt: skip
    return lines


def _fact_lines(start: str, value: str) -> list[str]:
    """A long list runs on to further lines. Any other value keeps to one, so it can be searched."""
    items = value.split(", ")
    if len(items) < 3:
        return [start + value]
    lines = [start + items[0]]
    for item in items[1:]:
        if len(lines[-1]) + len(item) + 3 <= WIDTH:
            lines[-1] += f", {item}"
        else:
            lines[-1:] = [f"{lines[-1]},", " " * len(start) + item]
    return lines


def layout(
    title: str,
    facts: Facts,
    cautions: Sequence[str],
    table: Sequence[str] = (),
    assumptions: Sequence[str] = (),
) -> str:
    """A summary for the terminal."""
    lines = [inert(title), ""]
    if table:
        lines += [*table, ""]
    width = min(max((len(name) for name, _ in facts), default=0), 26)
    for name, value in facts:
        lines += _fact_lines(f"  {inert(name):<{width}}  ", inert(value))
    return "\n".join(lines + _bullets("Assumptions", assumptions) + _bullets("Cautions", cautions))
