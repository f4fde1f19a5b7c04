"""From a grid of text cells, as a CSV file or a worksheet holds, to a typed table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from directdml.errors import Caution, DataError, DataWarning, count, listing
from directdml.files.spreadsheets import TOTALS, check_last_row, without_errors
from directdml.spelling import option
from directdml.tables import text

MOST_NOTE_LINES = 50


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_number(cell: str) -> bool:
    folded = text.canonical(cell)
    return folded not in text.MISSING_NUMBER and any(
        text.to_number(folded, m) is not None for m in ".,"
    )


def find_header(rows: Sequence[Sequence[str]], name: str) -> int:
    """The line of column names: the first that is about as full as the data under it."""
    counts = [_filled(row) for row in rows]
    if not any(counts):
        raise DataError(f"{name!r} is empty.")
    usual = Counter(n for n in counts if n > 1 or max(counts) == 1).most_common(1)[0][0]
    full = [i for i, n in enumerate(counts) if n >= max(usual - 1, min(usual, 2))]
    header = full[0]
    for earlier, line, following in zip(full[:MOST_NOTE_LINES], full[1:], full[2:], strict=False):
        # Notes such as "Source:, census" are narrower than the names, or are set apart from them.
        is_note = (
            counts[earlier] < usual
            or not all(counts[earlier:line])
            or rows[earlier][0].rstrip().endswith(":")
        )
        if not is_note:
            break
        if (
            counts[line] >= usual
            and not any(map(_is_number, rows[line]))
            and any(map(_is_number, rows[following]))
        ):
            header = line
            break
    cells = [cell.strip() for cell in rows[header] if cell.strip()]
    counting = cells == [str(j) for j in range(len(cells))]
    if all(map(_is_number, cells)) and not counting:
        raise DataError(
            f"{name!r} starts with numbers ({listing(cells, 3)}) where the column names should be. "
            "Add a header line."
        )
    return header


def _names(header: Sequence[str], name: str) -> list[str]:
    names = [text.tidy(cell) or f"Unnamed: {j}" for j, cell in enumerate(header)]
    if twice := [label for label, n in Counter(names).items() if n > 1]:
        raise DataError(f"{name!r} has more than one column named {listing(twice)}.")
    return names


@dataclass
class _Column:
    """Cells, and their values if all are plain numbers."""

    name: str
    cells: pa.ChunkedArray
    plain: np.ndarray | None = None

    def __post_init__(self) -> None:
        blank = pc.is_in(self.cells, pa.array(["", "NA", "NaN", "nan", "."]))
        try:
            self.plain = pc.if_else(blank, None, self.cells).cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            self.plain = None

    def evidence(self) -> dict[str, str]:
        """What the cells say about the decimal mark, unless they are labels or dates."""
        cells = self.cells.filter(pc.match_substring_regex(self.cells, "[.,]"))
        if self.plain is not None:
            clear = pc.invert(pc.match_substring_regex(cells, r"^[+-]?[1-9]\d{0,2}\.\d{3}$|^\.$"))
            return text.decimal_evidence(
                cells.filter(clear)[:1].to_pylist() or cells.unique()[:3].to_pylist()
            )
        common = [text.canonical(cell) for cell in self.cells[:2000].to_pylist()]
        present = [cell for cell in common if cell not in text.MISSING_NUMBER]
        if 2 * sum(map(_is_number, present)) < len(present):
            return {}
        return text.decimal_evidence(map(text.canonical, cells.unique().to_pylist()))

    def _dates(self, folded: list[str], day_first: bool) -> pd.DatetimeIndex:
        text.require_centuries(folded, day_first, self.name)
        dates = text.to_dates(folded, day_first)
        for cell, failed in zip(folded, dates.isna(), strict=True):
            if failed and cell not in text.MISSING_NUMBER:
                raise DataError(f"In column {self.name!r}, {cell!r} is not a date.")
        return dates

    def _holds_codes(self) -> bool:
        """Whether the cells only look like numbers: 02134, or among words, 2.1 and 2.10."""
        has_padding = pc.any(pc.match_substring_regex(self.cells, r"^0\d")).as_py()
        if self.plain is not None and not has_padding:
            return False
        distinct = {text.canonical(cell) for cell in self.cells.unique()[:20_000].to_pylist()}
        distinct -= text.MISSING_NUMBER
        numerals = {cell for cell in distinct if re.fullmatch(r"\d+(\.\d+)?", cell)}
        padded = {cell for cell in numerals if re.match(r"0\d", cell)}
        # A lone 05 among numbers of other widths is a slip of typing.
        is_habit = len(padded) > 1 or len(set(map(len, numerals))) == 1
        if padded and is_habit and all(map(str.isalnum, distinct)):
            return True
        if len({float(cell) for cell in numerals}) == len(numerals):
            return False
        padded_twins = {cell.lstrip("0") for cell in padded} & numerals
        return bool(padded_twins) or any(re.fullmatch(r"[a-z]+\d[\d.]*", cell) for cell in distinct)

    def as_labels(self) -> pd.Categorical:
        codes, distinct = pd.factorize(self.cells.to_numpy())
        missing = text.missing_words(distinct)
        known = [None if text.canonical(cell) in missing else text.tidy(cell) for cell in distinct]
        return pd.Categorical(known).take(codes)

    def convert(self, decimal: str, date_order: str | None) -> ArrayLike:
        """Numbers if every cell is one. Codes, and keys too long for a float, stay text."""
        if self._holds_codes():
            return self.as_labels()
        exact = self.plain is not None and not np.any(np.abs(self.plain) >= 1e15)
        if self.plain is not None and exact and (decimal == "." or not self.evidence()):
            whole = np.all(self.plain == np.round(self.plain))
            return self.plain.astype(np.int64) if whole else self.plain
        codes, distinct = pd.factorize(self.cells.to_numpy())
        folded = [text.canonical(cell) for cell in distinct]
        labels = np.array([text.tidy(cell) or None for cell in distinct], object)
        if any(cell.isdigit() and len(cell) > 15 for cell in folded):
            return labels[codes]
        numbers = [text.to_number(cell, decimal) for cell in folded]
        if None not in numbers:
            return np.array(numbers, float)[codes]
        if date_order and all(text.is_date(c) or c in text.MISSING_NUMBER for c in folded):
            return self._dates(folded, date_order == "dmy")[codes]
        if np.isfinite(np.array(numbers, float))[codes].mean() > 0.5:
            # Numbers beside a stray word keep their values, and the word is reported on use.
            labels = np.where([n is None for n in numbers], labels, np.array(numbers, object))
        return labels[codes]


def _decimal_marks(columns: list[_Column], delimiter: str, given: str | None) -> list[str]:
    """Each column's mark: from its own cells, or else from the rest of the file."""
    if given is not None:
        return [given] * len(columns)
    by_column = [column.evidence() for column in columns]
    overall = {mark for evidence in by_column for mark in evidence} - {"?"}
    marks = []
    for column, evidence in zip(columns, by_column, strict=True):
        likely = set(evidence) - {"?"} or overall
        if set(evidence) >= {".", ","}:
            raise DataError(
                f"Column {column.name!r} mixes decimal marks, as in {evidence['.']!r} and "
                f"{evidence[',']!r}. Correct it, or say which is meant with {option('decimal')}."
            )
        example = evidence.get("?", "")
        if len(likely) != 1 and ("," in example or (example and (delimiter == ";" or likely))):
            raise DataError(
                f"In column {column.name!r}, {example!r} is ambiguous: its mark could separate "
                f"decimals or thousands. Name the decimal mark with {option('decimal')}."
            )
        marks.append(next(iter(likely)) if len(likely) == 1 else ".")
    return marks


def _first_note(cells: Sequence[pa.ChunkedArray], filled: np.ndarray) -> int:
    """The row at which notes under the table begin, or the number of rows if there are none.

    They are sparse lines to the end, whose first has words that follow an empty line or stand in a
    column of numbers. Anything less certain stays a row.
    """
    counts, n = filled.sum(axis=0), filled.shape[1]
    sparse = counts <= min(2, max(1, np.count_nonzero(filled.any(axis=1)) // 2))
    start = n - int(np.argmin(sparse[::-1]))
    for row in np.flatnonzero(counts[start:])[:MOST_NOTE_LINES] + start:
        column = cells[int(filled[:, row].argmax())]
        cell = column[row].as_py()
        above = [
            value
            for value in column[max(0, start - 50) : start].to_pylist()
            if text.canonical(value) not in text.MISSING_NUMBER
        ]
        worded = (
            re.search(r"[^\W\d]{2}", cell)
            and text.canonical(cell).rstrip(":") not in text.MISSING_NUMBER | TOTALS
        )
        if worded and (counts[row - 1] == 0 or (above and all(map(_is_number, above)))):
            return int(row)
    return n


def to_table(
    header: Sequence[str],
    cells: Sequence[pa.ChunkedArray],
    name: str,
    delimiter: str,
    decimal: str | None,
    date_order: str | None,
    as_text: Collection[str] = (),
    keeps_empty_rows: bool = False,
) -> tuple[pd.DataFrame, list[Caution]]:
    """`cells` holds one Arrow array of strings for each column."""
    names = _names(header, name)
    trimmed = [pc.utf8_trim_whitespace(column) for column in cells]
    cells, notices = without_errors(names, trimmed, name)
    filled = np.array([pc.not_equal(column, "").to_numpy() for column in cells], bool)
    repeats = np.all(
        [pc.equal(c, h.strip()).to_numpy() for c, h in zip(cells, header, strict=True)], axis=0
    )
    notes = (
        filled.any(axis=0) & (np.arange(len(repeats)) >= _first_note(cells, filled))
        if len(repeats)
        else repeats
    )
    keep = filled.any(axis=0) & ~repeats & ~notes
    if not keep.any():
        raise DataError(f"{name!r} has a header and no rows.")
    if keeps_empty_rows:
        keep |= ~filled.any(axis=0) & (np.arange(len(keep)) < np.flatnonzero(keep)[-1])
    if notes.any():
        notices.append(
            DataWarning(
                f"Skipped {count(notes.sum(), 'line')} of text under the table in {name!r}.",
                code="lines-skipped",
            )
        )
    if repeats.any():
        notices.append(
            DataWarning(
                f"Skipped {count(repeats.sum(), 'repeated header')} in {name!r}.",
                code="lines-skipped",
            )
        )
    columns = [
        _Column(label, column if keep.all() else column.filter(keep))
        for label, title, column, used in zip(names, header, cells, filled, strict=True)
        if title.strip() or used[keep].any()
    ]
    labels = set(map(text.canonical, as_text))
    others = [column for column in columns if text.canonical(column.name) not in labels]
    marks = _decimal_marks(others, delimiter, decimal)
    values = {c.name: c.convert(mark, date_order) for c, mark in zip(others, marks, strict=True)}
    frame = pd.DataFrame(
        {c.name: values[c.name] if c.name in values else c.as_labels() for c in columns}
    )
    return frame, notices + check_last_row(frame, name)
