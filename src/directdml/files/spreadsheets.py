"""What a spreadsheet leaves among the data: failed formulas, and a last line of totals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from directdml.errors import Caution, DataError, DataWarning, count, listing
from directdml.tables import text

# As Excel, Google Sheets and LibreOffice write them, in English and then in other languages.
ERRORS = [
    "#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!",
    "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#GETTING_DATA", "#ERROR!",
    *(f"Err:{code}" for code in range(501, 541)),
    "#WERT!", "#BEZUG!", "#ZAHL!", "#NV", "#VALEUR!", "#NOM?", "#NOMBRE!", "#NUL!",
    "#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#¿NOMBRE?", "#¡NUM!", "#¡NULO!", "#N/D", "#VALOR!",
    "#NOME?", "#NÚM!", "#VALORE!", "#RIF!", "#DEEL/0!", "#WAARDE!", "#VERW!", "#NAAM?", "#GETAL!",
    "#N/B", "#ДЕЛ/0!", "#ЗНАЧ!", "#ССЫЛКА!", "#ИМЯ?", "#ЧИСЛО!", "#Н/Д",
]  # fmt: skip
TOTALS = {"total", "totals", "grand total", "subtotal"}
_SUMMARIES = TOTALS | {"sum", "average", "mean"}
_ROUNDING = 0.01


def without_errors(
    names: Sequence[str], cells: Sequence[pa.ChunkedArray], file: str
) -> tuple[list[pa.ChunkedArray], list[Caution]]:
    """The columns with each failed formula emptied, and a notice that says where they were."""
    errors, emptied, kinds, where = pa.array(ERRORS), [], list[str](), []
    for name, column in zip(names, cells, strict=True):
        failed = pc.is_in(column, errors)
        if pc.any(failed).as_py():
            kinds += column.filter(failed).to_pylist()
            where.append(name)
            column = pc.if_else(failed, "", column)
        emptied.append(column)
    if not kinds:
        return emptied, []
    notice = DataWarning(
        f"{file!r} has {listing(dict.fromkeys(kinds))} in {count(len(kinds), 'cell')} "
        f"(under {listing(where)}), read as missing.",
        code="cell-errors",
    )
    return emptied, [notice]


def _matches(last: float, summary: float, above: np.ndarray) -> bool:
    return bool(abs(last - summary) <= _ROUNDING * (above.std() + abs(last)))


def _last_numbers(frame: pd.DataFrame) -> list[tuple[float, np.ndarray]]:
    """Each number in the last row, and the numbers above it. Constant columns say nothing."""
    pairs = []
    for _, column in frame.select_dtypes("number").items():
        values = column.to_numpy(float)
        last, above = values[-1], values[:-1][np.isfinite(values[:-1])]
        if np.isfinite(last) and len(above) and np.any(above != last):
            pairs.append((last, above))
    return pairs


def _summarises(numbers: list[tuple[float, np.ndarray]]) -> bool:
    """Whether most numbers are sums or means, or one is a sum that no single row comes near."""
    matching = 0
    for last, above in numbers:
        is_sum = _matches(last, above.sum(), above)
        if is_sum and abs(last) > 2 * np.abs(above).max():
            return True
        matching += is_sum or _matches(last, above.mean(), above)
    return 2 * matching > len(numbers)


def check_last_row(frame: pd.DataFrame, file: str) -> list[Caution]:
    """Refuse a last line of totals, which would otherwise pass for one more person.

    "Total" and "average" are ordinary categories too, so the row's numbers must bear the word out.
    """
    for _, column in frame.items():
        label = column.iloc[-1]
        if not isinstance(label, str) or text.canonical(label).rstrip(":") not in _SUMMARIES:
            continue
        others = column.iloc[:-1].dropna()
        if (others == label).any():
            continue
        numbers = _last_numbers(frame)
        among_labels = any(isinstance(cell, str) for cell in others)
        if _summarises(numbers) or (len(others) and not among_labels):
            raise DataError(f"The last row of {file!r} is a line of totals ({label!r}). Remove it.")
        largest = sum(abs(last) > np.abs(above).max() for last, above in numbers)
        if 2 * largest > len(numbers):
            notice = (
                f"The last row of {file!r} says {label!r} and has the largest numbers, but they "
                "are not the sums of their columns. It was read as data; remove it if it is not."
            )
            return [DataWarning(notice, code="possible-totals-row")]
    return []
