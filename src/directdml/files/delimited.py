"""Split delimited text into a header and columns of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import pyarrow as pa
from pyarrow import csv as arrow_csv

from directdml.errors import Caution, DataError, DataWarning, count
from directdml.files.grid import find_header

_DELIMITERS = ("\t", ";", "|", ",")
_SAMPLE_LINES = 200
HABITUAL = 3
"""So many short lines, and none that ends in a delimiter, show that trailing ones are dropped."""
Reader = Any


def _reader(text: str, delimiter: str) -> Reader:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _sniff(text: str) -> str:
    """The delimiter under which most lines have the same number of cells, and more than one."""

    def agreement(delimiter: str) -> tuple[bool, int]:
        try:
            rows = list(islice(_reader(text, delimiter), _SAMPLE_LINES))
        except csv.Error:
            return False, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, lines = (widths.most_common(1) or [(0, 0)])[0]
        worded = any(
            len(row) >= width > 0 and re.search(r"[^\W\d]", "".join(row)) for row in rows[:20]
        )
        filled_lines = sum(1 for row in rows if row)
        split_lines = sum(n for cells, n in widths.items() if cells >= width)
        return worded and 2 * split_lines >= filled_lines, lines

    best = max(_DELIMITERS, key=agreement)
    if agreement(best)[0]:
        return best
    return "," if "," in text.partition("\n")[0] else "\t"


def _in_arrow_memory(body: str) -> pa.BufferReader:
    """A copy of the text that holds no Python object.

    Arrow's threads may still hold their source after a failed read. If it is a Python object,
    and the interpreter is shutting down when they let go of it, the process aborts.
    """
    copy = pa.BufferOutputStream()
    copy.write(body.encode())
    return pa.BufferReader(copy.getvalue())


def _quickly(body: str, delimiter: str, width: int) -> list[pa.ChunkedArray] | None:
    """Arrow's reader, for the regular files that are also the large ones."""
    if '"' in body and (re.search(r'[ \t]"', body) or body.count('"') % 2):
        return None
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            _in_arrow_memory(body),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in body),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return list(table.columns)


def _lines(body: str, delimiter: str, offset: int, name: str) -> dict[int, list[str]]:
    """The rows that are not blank, by their line numbers."""
    reader, lines = _reader(body, delimiter), {}
    for row in reader:
        if not any(cell.strip() for cell in row):
            continue
        line = offset + reader.line_num
        if re.search("[\r\n]", row[-1]) and body.endswith(row[-1]):
            line -= len(row[-1].splitlines()) - 1
            raise DataError(f"Line {line} of {name!r} opens a quote that is never closed.")
        lines[line] = row
    return lines


def _is_note(row: list[str], width: int) -> bool:
    """Words with no figures beside them, which a comma in a sentence may have cut in two."""
    worded = all(re.search(r"[^\W\d]{2}", cell) and "\n" not in cell for cell in row)
    return worded and len(row) < width and (len(row) == 1 or " " in row[0].strip())


def _carefully(
    body: str, delimiter: str, header: list[str], offset: int, name: str
) -> tuple[list[pa.ChunkedArray], list[Caution]]:
    """Line by line: blank lines and notes under the table are passed over, ragged rows refused."""
    lines, notices, notes = _lines(body, delimiter, offset, name), list[Caution](), 0
    width = max(j + 1 for j, cell in enumerate(header) if cell.strip())
    while lines and _is_note(lines[next(reversed(lines))], width):
        lines.popitem()
        notes += 1
    if notes:
        notices.append(
            DataWarning(
                f"Skipped {count(notes, 'line')} of text under the table in {name!r}.",
                code="lines-skipped",
            )
        )
    short = [line for line, row in lines.items() if len(row) < width]
    drops_trailing = len(short) >= HABITUAL and all(row[-1].strip() for row in lines.values())
    for line, row in lines.items():
        too_short = len(row) < width and (len(row) == 1 or not drops_trailing)
        if too_short or any(cell.strip() for cell in row[len(header) :]):
            raise DataError(
                f"Line {line} of {name!r} has {count(len(row), 'cell')}, and the header has "
                f"{width}. Look for a missing quote, or a stray {delimiter!r}."
            )
    if short:
        notices.append(
            DataWarning(
                f"{count(len(short), 'line')} of {name!r} end early. Their last cells were read "
                "as empty.",
                code="short-lines",
            )
        )
    padded = [row + [""] * (len(header) - len(row)) for row in lines.values()]
    return [
        pa.chunked_array([[row[j] for row in padded]], pa.string()) for j in range(len(header))
    ], notices


def split(
    text: str, name: str, delimiter: str | None
) -> tuple[list[str], list[pa.ChunkedArray], str, list[Caution]]:
    """The header, the columns, the delimiter, and notices."""
    if declared := re.match(r'"?sep=(.)"?\s*?[\r\n]', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _sniff(text[:1_000_000])
    try:
        reader, rows, ends = _reader(text[:5_000_000], delimiter), [], []
        for row in islice(reader, _SAMPLE_LINES):
            rows.append(row)
            ends.append(reader.line_num)
        at = find_header(rows, name)
        header, below = rows[at], [len(row) for row in rows[at + 1 :] if row]
        if below and all(
            len(row) == len(header) + 1 and row[-1].strip() for row in rows[at + 1 : at + 6]
        ):
            firsts = [row[0] for row in rows[at + 1 :] if row]
            if len(set(firsts)) == len(firsts) and len(set(below)) == 1:
                header = ["", *header]  # R writes no name above its row names.
        skipped = sum(map(len, islice(io.StringIO(text[:5_000_000], newline=""), ends[at])))
        body = text[skipped:]
        columns = _quickly(body, delimiter, len(header))
        if columns is not None:
            return header, columns, delimiter, []
        columns, notices = _carefully(body, delimiter, header, ends[at], name)
    except csv.Error as error:
        raise DataError(f"{name!r} is not valid delimited text: {error}.") from error
    return header, columns, delimiter, notices
