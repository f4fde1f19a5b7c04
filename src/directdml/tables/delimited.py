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
from directdml.tables.grid import find_header

_DELIMITERS = ("\t", ";", "|", ",")
_SAMPLE_LINES = 200


def _reader(text: str, delimiter: str) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _sniff(text: str) -> str:
    """The delimiter under which most lines have the same number of cells, and more than one."""

    def agreement(delimiter: str) -> tuple[int, int]:
        try:
            rows = list(islice(_reader(text, delimiter), _SAMPLE_LINES))
        except csv.Error:
            return 0, 0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        width, lines = (widths.most_common(1) or [(0, 0)])[0]
        worded = any(
            len(row) >= width > 0 and re.search(r"[^\W\d]", "".join(row)) for row in rows[:20]
        )
        return worded * (2 * lines >= sum(map(bool, rows))), lines

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best)[0] else "," if "," in text.partition("\n")[0] else "\t"


def _quickly(body: str, delimiter: str, width: int) -> list[Any] | None:
    """Arrow's reader, for the regular files that are also the large ones."""
    if '"' in body and (re.search(r'[ \t]"', body) or body.count('"') % 2):
        return None
    names = [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            io.BytesIO(body.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in body),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return list(table.columns)


def _carefully(
    body: str, delimiter: str, header: list[str], offset: int, name: str
) -> tuple[list[Any], list[Caution]]:
    """Line by line: blank lines and notes under the table are passed over, ragged rows refused."""
    reader, rows, notes = _reader(body, delimiter), [], []
    width = max(j + 1 for j, cell in enumerate(header) if cell.strip())
    for row in reader:
        if not any(cell.strip() for cell in row):
            continue
        line = offset + reader.line_num
        if re.search("[\r\n]", row[-1]) and body.endswith(row[-1]):
            line -= len(row[-1].splitlines()) - 1
            raise DataError(f"Line {line} of {name!r} opens a quote that is never closed.")
        if len(row) == 1 < width and re.search(r"[^\W\d]{2}", row[0]) and "\n" not in row[0]:
            notes.append(line)
        elif notes or len(row) < width or any(cell.strip() for cell in row[len(header) :]):
            line, found = (notes[0], 1) if notes else (line, len(row))
            raise DataError(
                f"Line {line} of {name!r} has {count(found, 'cell')}, and the header has {width}. "
                f"Look for a missing quote, or a stray {delimiter!r}."
            )
        else:
            rows.append((row + [""] * len(header))[: len(header)])
    columns = [
        pa.chunked_array([[row[j] for row in rows]], pa.string()) for j in range(len(header))
    ]
    notice = DataWarning(
        f"Skipped {count(len(notes), 'line')} of text under the table in {name!r}."
    )
    return columns, [notice] if notes else []


def split(
    text: str, name: str, delimiter: str | None
) -> tuple[list[str], list[Any], str, list[Caution]]:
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
