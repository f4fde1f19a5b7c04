"""A table of text as LaTeX, Markdown or HTML. Whatever a user wrote stays text in each."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from directdml.errors import inert
from directdml.inference.estimate import Estimate
from directdml.report import page
from directdml.report.latex_layout import fitted_layout
from directdml.report.words import Cells, aligned, estimate_row, p_text

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS = {"−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty"}


def _greek_letter(name: str) -> str:
    size = "SMALL" if name.islower() else "CAPITAL"
    return unicodedata.lookup(f"GREEK {size} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


_MATHEMATICS = {_greek_letter(name): f"\\{name}" for name in _GREEK.split()} | _SYMBOLS
_MATHEMATICS |= {chr(ord("₀") + digit): f"_{digit}" for digit in range(10)}
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]"},
    **{character: rf"\ensuremath{{{code}}}" for character, code in _MATHEMATICS.items()},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}  # fmt: skip
_NEGATIVE_NUMBER = re.compile(r"(?<![^\s(}])-\d+(,\d{3})*(\.\d+)?")
_MARKDOWN = re.compile(r"[\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_])")
"""An underscore between two letters, as in most column names, means nothing to Markdown."""


def latex(text: object) -> str:
    """Text that LaTeX prints as it stands, with a true minus sign on negative numbers."""
    whole = unicodedata.normalize("NFC", inert(text))
    escaped = "".join(_LATEX.get(character, character) for character in whole)
    escaped = re.sub("-(?=-)", "-{}", escaped)  # Two hyphens would become a dash.
    escaped = re.sub(r"^\s*\*", "{*}", escaped)  # The end of the row above would take the star.
    return _NEGATIVE_NUMBER.sub(
        lambda number: rf"\ensuremath{{{number[0].replace(',', '{,}')}}}", escaped
    )


def markdown(text: object) -> str:
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", inert(text)), quote=False)


class Indented(str):
    """The label of a row that belongs to the heading above it, as a level does to its category."""


def _indent(label: str, space: str) -> str:
    return space if isinstance(label, Indented) else ""


@dataclass(frozen=True)
class TextTable:
    """Headings, blocks of rows with a rule after each, and a note. The first column has labels.

    `spans` are headings above the others, each with the number of columns that it covers.
    """

    headings: list[str]
    blocks: Sequence[Cells]
    note: str = ""
    spans: Sequence[tuple[str, int]] = ()

    @property
    def rows(self) -> Cells:
        return [self.headings, *(row for block in self.blocks for row in block)]

    def to_latex(self, alignment: str = "c") -> str:
        """A `tabular` that needs no package, in type small enough for an article's page."""
        layout, n_columns = fitted_layout(self.rows), len(self.headings)

        def line(row: list[str]) -> str:
            label = layout.cell(_indent(row[0], r"\quad ") + latex(row[0]), len(row[0]), "l")
            cells = [layout.cell(latex(cell), len(cell), alignment) for cell in row[1:]]
            return " & ".join([label, *cells]) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{alignment * (n_columns - 1)}}}", r"\hline"]
        if self.spans:
            spans = [rf"\multicolumn{{{n}}}{{c}}{{{latex(text)}}}" for text, n in self.spans]
            lines.append(" & ".join(["", *spans]) + r" \\")
        for block in filter(None, ([self.headings], *self.blocks)):
            lines += [*map(line, block), r"\hline"]
        if self.note:
            lines.append(rf"\multicolumn{{{n_columns}}}{{l}}{{{layout.note(latex(self.note))}}} \\")
        return layout.around("\n".join([*lines, r"\end{tabular}"])) + "\n"

    def to_text(self) -> str:
        """For the terminal, where a long label runs over several lines."""
        rows = []
        for label, *cells in self.rows:
            first, *rest = textwrap.wrap(inert(label), 40, subsequent_indent="  ") or [""]
            first = _indent(label, "  ") + first
            rows += [[first, *cells], *([line, *[""] * len(cells)] for line in rest)]
        note = textwrap.wrap(inert(self.note), 100)
        return "\n".join([*self._text_spans(rows), *aligned(rows), "", *note]).rstrip()

    def _text_spans(self, rows: Cells) -> list[str]:
        """A line that centres each span over its columns, as `aligned` sets them."""
        if not self.spans:
            return []
        columns = zip(*rows, strict=True)
        labels, *widths = (2 + max(len(inert(cell)) for cell in column) for column in columns)
        line = " " * labels
        for text, n in self.spans:
            line += "  " + f" {inert(text)} ".center(sum(widths[:n]) - 2, "-")
            widths = widths[n:]
        return [line]

    def _flat_headings(self) -> list[str]:
        """For a format with one row of headings, each names the span that it is under."""
        if not self.spans:
            return self.headings
        corner, *headings = self.headings
        above = [text for text, n in self.spans for _ in range(n)]
        return [corner, *(f"{span}: {text}" for span, text in zip(above, headings, strict=True))]

    def to_markdown(self) -> str:
        rows = [
            [_indent(label, "\N{EM SPACE}") + markdown(label), *map(markdown, cells)]
            for label, *cells in (self._flat_headings(), *self.rows[1:])
        ]
        widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
        rule = [":" + "-" * (widths[0] - 1), *("-" * (width - 1) + ":" for width in widths[1:])]
        lines = [
            "| " + " | ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) + " |"
            for label, *cells in (rows[0], rule, *rows[1:])
        ]
        return "\n".join([*lines, *(["", markdown(self.note)] if self.note else []), ""])

    def to_html(self) -> str:
        blocks = [
            [(isinstance(row[0], Indented), [inert(cell) for cell in row]) for row in block]
            for block in self.blocks
        ]
        return page.render(
            "table.html",
            spans=[(inert(text), n) for text, n in self.spans],
            headings=[inert(heading) for heading in self.headings],
            blocks=blocks,
            note=inert(self.note),
        )

    def report_rows(self) -> Cells:
        """The cells as a section of the report takes them."""
        rows = [[_indent(label, "\N{EM SPACE}") + label, *cells] for label, *cells in self.rows[1:]]
        return [self._flat_headings(), *rows]


def of_estimates(
    heading: str, blocks: Sequence[Sequence[tuple[str, Estimate, int | None]]], note: str = ""
) -> TextTable:
    """One line for each name, with its estimate and the number of rows behind it."""
    lines = [
        [
            [*estimate_row(name, answer), p_text(answer.p_value), "" if n is None else f"{n:,}"]
            for name, answer, n in block
        ]
        for block in blocks
    ]
    headings = [heading, "Estimate", "Std. error", "95% CI", "p-value", "n"]
    return TextTable(headings, lines, note)
