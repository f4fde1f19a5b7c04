"""Fit a table to the page with no LaTeX package: by smaller type, and then by wrapping cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

TEXT_WIDTH = 345
"""In points, of the standard article class, which is narrower than most journals' pages."""
CHARACTER_WIDTHS = {"normalsize": 5.0, "small": 4.65, "footnotesize": 4.3, "scriptsize": 4.0}
"""In points, of a digit of Computer Modern at each size. Letters are much the same on average."""
LONGEST_LINE = 40
"""A cell with more characters than this wraps, whatever room there is."""
SHORTEST_LABEL_LINE = 21
"""The labels of rows are what the eye scans, so short ones never wrap."""
NARROWEST_NOTE = 200
_ALIGNMENTS = {"l": r"\raggedright", "c": r"\centering", "r": r"\raggedleft"}


@dataclass(frozen=True)
class Layout:
    """A size of type, the characters at which a cell wraps, and the table's width in points."""

    size: str
    line: int
    width: float

    def cell(self, latex: str, length: int, alignment: str) -> str:
        """`length` counts the characters as they are printed. One word cannot be wrapped."""
        line = max(self.line, SHORTEST_LABEL_LINE) if alignment == "l" else self.line
        if length <= line or " " not in latex:
            return latex
        width = line * CHARACTER_WIDTHS[self.size]
        return rf"\parbox[t]{{{width:.0f}pt}}{{{_ALIGNMENTS[alignment]} {latex}\strut}}"

    def note(self, latex: str) -> str:
        """A box with no width cannot stretch the last column."""
        size = "scriptsize" if self.size == "scriptsize" else "footnotesize"
        width = max(NARROWEST_NOTE, 0.9 * min(self.width, TEXT_WIDTH))
        return rf"\makebox[0pt][l]{{\parbox[t]{{{width:.0f}pt}}{{\{size}\raggedright {latex}}}}}"

    def around(self, tabular: str) -> str:
        if self.size == "normalsize":
            return tabular
        spacing = r"\setlength{\tabcolsep}{3pt}\renewcommand{\arraystretch}{1.15}"
        return rf"{{\{self.size}{spacing}{tabular}}}"


def _layout(rows: Sequence[Sequence[str]], size: str, line: int) -> Layout:
    lines = [max(line, SHORTEST_LABEL_LINE), *[line] * (len(rows[0]) - 1)]
    characters = sum(
        max(min(len(cell), most) if " " in cell else len(cell) for cell in column)
        for most, column in zip(lines, zip(*rows, strict=True), strict=True)
    )
    padding = 12 if size == "normalsize" else 6
    return Layout(size, line, characters * CHARACTER_WIDTHS[size] + padding * len(rows[0]))


def fitted_layout(rows: Sequence[Sequence[str]]) -> Layout:
    """The most legible layout that fits, or else the narrowest."""
    tried = [(size, LONGEST_LINE) for size in ("normalsize", "small", "footnotesize")]
    tried += [(size, line) for size in ("footnotesize", "scriptsize") for line in range(30, 9, -1)]
    for size, line in tried:
        if (layout := _layout(rows, size, line)).width <= TEXT_WIDTH:
            break
    return layout
