"""Read a table from a file, whatever program saved it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from directdml.errors import Caution, DataError, issue, listing
from directdml.tables import delimited, text
from directdml.tables.decoding import decode, read_bytes
from directdml.tables.grid import find_header, to_table
from directdml.tables.writing import protect

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_STATISTICAL = {
    ".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por",
    ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport",
}  # fmt: skip


def _statistical(path: Path, encoding: str | None) -> pd.DataFrame:
    """Value labels become categories only where they cover every value of the column."""
    import pyreadstat

    options = {"encoding": encoding} if encoding else {}
    frame, meta = getattr(pyreadstat, _STATISTICAL[path.suffix.lower()])(str(path), **options)
    for column, labels in meta.variable_value_labels.items():
        codes = sorted(frame[column].dropna().unique())
        names = [labels.get(code) for code in codes]
        if None not in names and len(set(map(text.fold, names))) == len(names) > 0:
            frame[column] = pd.Categorical(frame[column].map(labels), names)
    return frame


def _worksheet(path: Path, sheet: str | None) -> list[list[Any]]:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    names = [n for n in book.sheet_names if sheet is None or text.fold(n) == text.fold(sheet)]
    if not names:
        raise DataError(
            f"{path.name!r} has no sheet {sheet!r}. It has {listing(book.sheet_names)}."
        )
    grids = {name: book.get_sheet_by_name(name).to_python() for name in names}
    tables = [name for name, grid in grids.items() if len(grid) > 1 and len(grid[0]) > 1]
    if len(tables) > 1:
        raise DataError(
            f"{path.name!r} has tables on the sheets {listing(tables)}. "
            "Choose one with --sheet (sheet=)."
        )
    return grids[(tables or names)[0]]


def _cell(value: Any, decimal: str | None) -> str:
    """A typed cell as text that can be read only one way."""
    if isinstance(value, float):
        return (
            text.show(value) if value.is_integer() else f"{value:.17e}".replace(".", decimal or ".")
        )
    return str(value)


def _read(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    date_order: str | None,
    sheet: str | None,
) -> tuple[pd.DataFrame, list[Caution]]:
    suffix, magic = path.suffix.lower(), b""
    if path.is_file():
        with path.open("rb") as file:
            magic = file.read(4)
    if path.is_dir() or magic == b"PAR1" or suffix in (".parquet", ".pq"):
        return pd.read_parquet(path), []
    if suffix in _STATISTICAL:
        return _statistical(path, encoding), []
    notices: list[Caution] = []
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") or (suffix in _WORKBOOKS[:3] and magic):
        rows = [[_cell(value, decimal) for value in row] for row in _worksheet(path, sheet)]
        at = find_header(rows[:200], path.name)
        header, delimiter = rows[at], ""
        cells = [
            pa.chunked_array([column[at + 1 :]], pa.string()) for column in zip(*rows, strict=True)
        ]
    else:
        content, notices = decode(read_bytes(path), path.name, encoding)
        header, cells, delimiter, skipped = delimited.split(content, path.name, delimiter)
        notices += skipped
    frame, found = to_table(header, cells, path.name, delimiter, decimal, date_order)
    return frame, notices + found


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (gzipped too), Parquet, Excel, Stata, SPSS or SAS into a pandas frame.

    The options are needed only when the file is ambiguous, and the error then names the one.

    Parameters
    ----------
    encoding, delimiter
        Of a text file.
    decimal
        "." or ",".
    date_order
        "dmy" or "mdy", for dates such as 01/02/2024.
    sheet
        The name of a worksheet.
    """
    path = Path(path).expanduser()
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if decimal not in (None, ".", ",") or date_order not in (None, "dmy", "mdy"):
        raise DataError("decimal must be '.' or ',', and date_order 'dmy' or 'mdy'.")
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    if not path.exists():
        raise DataError(f"There is no file {str(path)!r}.")
    protect(path)
    try:
        frame, notices = _read(path, encoding, delimiter, decimal, date_order, sheet)
    except (DataError, MemoryError):
        raise
    except Exception as error:  # Each format's library has error types of its own.
        raise DataError(f"{path.name!r} could not be read: {error}") from error
    issue(notices)
    return frame
