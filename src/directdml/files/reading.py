"""Read a table from a file, whatever program saved it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import pandas as pd

from directdml.errors import Caution, DataError, DataWarning, issue
from directdml.files import delimited, r
from directdml.files.decoding import decode, read_bytes
from directdml.files.grid import to_table
from directdml.files.parquet import read_parquet
from directdml.files.statistical import READERS, read_statistical
from directdml.files.workbook import read_workbook
from directdml.files.writing import protect
from directdml.spelling import argument

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb")


@dataclass(frozen=True)
class Reading:
    """The options of `read_table`, and two for a table that is scored row by row.

    The columns in `as_text` stay as a text file spells them. With `keeps_empty_rows`, a row of
    empty cells inside the table is kept, so that the rows after it keep their numbers.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    as_text: Collection[str] = ()
    keeps_empty_rows: bool = False

    def unused_notices(self, name: str, used: Collection[str]) -> list[Caution]:
        options = ("encoding", "delimiter", "decimal", "date_order", "sheet")
        unused = [each for each in options if getattr(self, each) and each not in used]
        return [
            DataWarning(
                f"{argument(each)} does not apply to a file of the kind of {name!r}, and was not "
                "used.",
                code="option-unused",
            )
            for each in unused
        ]


def _read(path: Path, how: Reading) -> tuple[pd.DataFrame, list[Caution]]:
    name, suffix, magic = path.name, path.suffix.lower(), b""
    if path.is_file():
        with path.open("rb") as file:
            magic = file.read(4)
    if path.is_dir() or magic == b"PAR1" or suffix in (".parquet", ".pq"):
        return read_parquet(path), how.unused_notices(name, ())
    if name.lower().endswith(r.SUFFIXES):
        frame, notices = r.read_r(path, how.encoding, how.sheet)
        return frame, notices + how.unused_notices(name, ("encoding", "sheet"))
    if suffix in READERS:
        frame, notices = read_statistical(path, how.encoding)
        return frame, notices + how.unused_notices(name, ("encoding",))
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0") or (suffix in _WORKBOOKS and magic):
        header, cells, notices = read_workbook(path, how.sheet, how.decimal)
        notices += how.unused_notices(name, ("decimal", "date_order", "sheet"))
        delimiter = ""
    else:
        content, notices = decode(read_bytes(path), name, how.encoding)
        header, cells, delimiter, skipped = delimited.split(content, name, how.delimiter)
        notices += skipped
        notices += how.unused_notices(name, ("encoding", "delimiter", "decimal", "date_order"))
    frame, about_cells = to_table(
        header,
        cells,
        name,
        delimiter,
        how.decimal,
        how.date_order,
        how.as_text,
        how.keeps_empty_rows,
    )
    return frame, notices + about_cells


def read_table(
    path: str | Path,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table from a file into a pandas frame.

    The options are needed only when the file is ambiguous, and the error then names the one.

    Parameters
    ----------
    path : str or Path
        A CSV or TSV file (gzipped too), a Parquet file or folder, a workbook, a Stata, SPSS or
        SAS file, or R's .rds or .RData.
    encoding : str, optional
        The code page of a text file, such as "cp1251".
    delimiter : str, optional
        The character between the cells of a text file, or "tab".
    decimal : {".", ","}, optional
        The decimal mark.
    date_order : {"dmy", "mdy"}, optional
        The order of dates such as 01/02/2024.
    sheet : str, optional
        The name of a worksheet, or of a data frame in an R file that holds several.

    Returns
    -------
    pandas.DataFrame
        The table, without any titles or notes around it.

    Raises
    ------
    DataError
        If the file is damaged, or could be read in more than one way.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import directdml as dd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "doses.csv")
    ...     _ = path.write_text("arm;dose\\ndrug;0,5\\nplacebo;1,25\\n")
    ...     dd.read_table(path)
           arm  dose
    0     drug  0.50
    1  placebo  1.25
    """
    return read_file(path, Reading(encoding, delimiter, decimal, date_order, sheet))


def read_file(path: str | Path, how: Reading) -> pd.DataFrame:
    path = Path(path).expanduser()
    if how.delimiter in ("tab", "\\t"):
        how = replace(how, delimiter="\t")
    delimiter, decimal, date_order = how.delimiter, how.decimal, how.date_order
    if decimal not in (None, ".", ",") or date_order not in (None, "dmy", "mdy"):
        raise DataError("decimal must be '.' or ',', and date_order 'dmy' or 'mdy'.")
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    if not path.exists():
        raise DataError(f"There is no file {str(path)!r}.")
    protect(path)
    try:
        frame, notices = _read(path, how)
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        # Each library has its own errors, and a Rust panic is no Exception.
        raise DataError(f"{path.name!r} could not be read: {error}") from error
    issue(notices)
    return frame
