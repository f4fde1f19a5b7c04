"""Excel and OpenDocument workbooks, as a header and columns of text cells."""

from __future__ import annotations

import datetime
import re
import zipfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineSheet, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from directdml.errors import Caution, DataError, DataWarning, count, listing
from directdml.files.grid import find_header
from directdml.spelling import option
from directdml.tables import text

_ERROR_CELL = re.compile(
    rb'<c\b(?=[^>]*\bt="e")[^>]*\br="([A-Z]+\d+)"[^>]*>(?:<f\b[^<]*(?:</f>)?)?<v>([^<]*)'
)
_DAY_ZERO_OF = {1900: datetime.datetime(1899, 12, 31), 1904: datetime.datetime(1904, 1, 1)}
_OPEN_DOCUMENT_DURATION = re.compile(r"(-?)PT(\d+)H(\d+)M(\d+(?:\.\d+)?)S")
"""The reader leaves it as text if it is no time of day."""
MOST_YEARS_IN_HOURS = 10
"""Beside clock times, dates further than this from the calendar's start are real dates."""


def _choose_sheet(book: CalamineWorkbook, name: str, asked: str | None) -> CalamineSheet:
    """A hidden sheet is read only if it is asked for."""
    if asked is not None:
        names = [
            title for title in book.sheet_names if text.canonical(title) == text.canonical(asked)
        ]
        if not names:
            raise DataError(f"{name!r} has no sheet {asked!r}. It has {listing(book.sheet_names)}.")
        return book.get_sheet_by_name(names[0])
    grids = [meta for meta in book.sheets_metadata if meta.typ == SheetTypeEnum.WorkSheet]
    shown = [meta for meta in grids if meta.visible == SheetVisibleEnum.Visible] or grids
    sheets = [book.get_sheet_by_name(meta.name) for meta in shown]
    tables = [sheet for sheet in sheets if sheet.height > 1 and sheet.width > 1]
    if len(tables) > 1:
        raise DataError(
            f"{name!r} has tables on the sheets {listing(sheet.name for sheet in tables)}. Choose "
            f"one with {option('sheet')}."
        )
    return (tables or sheets)[0]


def _with_whole_days(cells: Sequence[object]) -> Sequence[object]:
    """A column in which the hours pass a day, as durations.

    In a format such as h:mm, the reader gives 30 hours as a date in the calendar's first year,
    which is 1900, or 1904 in a workbook from an old Mac.
    """
    years = {cell.year for cell in cells if isinstance(cell, datetime.date)}
    first_year = min(years, default=None)
    if first_year not in _DAY_ZERO_OF:
        return cells
    has_clock_times = any(isinstance(cell, datetime.time | datetime.timedelta) for cell in cells)
    if max(years) - first_year > (MOST_YEARS_IN_HOURS if has_clock_times else 0):
        return cells

    def elapsed(moment: datetime.date) -> datetime.timedelta:
        since: datetime.timedelta = pd.Timestamp(moment).to_pydatetime() - _DAY_ZERO_OF[first_year]
        # Excel counts a 29th of February in 1900, which had none.
        return since + datetime.timedelta(days=int(first_year == 1900 and since.days >= 60))

    return [elapsed(cell) if isinstance(cell, datetime.date) else cell for cell in cells]


def _cell(value: object, decimal: str | None) -> str:
    """A typed cell as text that can be read only one way. Durations and clock times are days."""
    if isinstance(value, str) and (parts := _OPEN_DOCUMENT_DURATION.fullmatch(value)):
        hours, minutes, seconds = map(float, parts.groups()[1:])
        value = (hours + minutes / 60 + seconds / 3600) / (-24 if parts[1] else 24)
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(days=1)
    if not isinstance(value, float):
        return str(value)
    if value.is_integer():
        return text.show(value)
    return np.format_float_scientific(value, trim="0").replace(".", decimal or ".")


def _error_notices(path: Path, place: int) -> list[Caution]:
    """The reader gives a failed formula as an empty cell, so they are looked for in the file."""
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        parts = [
            name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)
        ]
        of_sheet = [name for name in parts if name.endswith(f"/sheet{place + 1}.xml")] or parts
        failed = [match for name in of_sheet for match in _ERROR_CELL.findall(archive.read(name))]
    if not failed:
        return []
    kinds = listing(Counter(kind.decode() for _, kind in failed))
    cells = listing(cell.decode() for cell, _ in failed)
    return [
        DataWarning(
            f"{path.name!r} has {kinds} in {count(len(failed), 'cell')} ({cells}), read as "
            "missing.",
            code="cell-errors",
        )
    ]


def read_workbook(
    path: Path, sheet: str | None, decimal: str | None
) -> tuple[list[str], list[pa.ChunkedArray], list[Caution]]:
    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    chosen = _choose_sheet(book, path.name, sheet)
    typed = map(_with_whole_days, zip(*chosen.to_python(skip_empty_area=False), strict=True))
    rows = [[_cell(value, decimal) for value in row] for row in zip(*typed, strict=True)]
    at = find_header(rows[:200], path.name)
    for (top, left), (bottom, right) in chosen.merged_cell_ranges or []:
        # A value merged down a column belongs to each of its rows. One merged across is a note.
        if left == right and top > at and left < len(rows[at]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    columns = [
        pa.chunked_array([column[at + 1 :]], pa.string()) for column in zip(*rows, strict=True)
    ]
    return rows[at], columns, _error_notices(path, book.sheet_names.index(chosen.name))
