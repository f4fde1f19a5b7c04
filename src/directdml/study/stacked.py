"""Imputed tables that are stacked in one, as SPSS, mice, Stata and SAS save them."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.compute.partitions import is_dask
from directdml.errors import Caution, DataError, DataWarning, EstimationWarning, count
from directdml.spelling import option
from directdml.study.study import Study
from directdml.tables.chunks import Chunk
from directdml.tables.columns import factorize
from directdml.tables.frames import (
    TableLike,
    as_frame,
    find_column,
    index_levels,
    with_index_levels,
)
from directdml.tables.text import canonical, show

MOST_IMPUTATIONS = 1000
LEAST_AGREEMENT = 0.3
"""Cohen's κ is about the share of a column that was observed, and near 0 for different people."""
_PROGRAMS_NAMES = {"imputation_", ".imp", "x.imp", "_mi_m", "_imputation_", "_mj"}
"""What SPSS, mice (also through R's `read.csv`), Stata, SAS and Stata's `ice` call the column."""
_USUAL_NAME = re.compile(r"_*(imp|imputation|implicate|mi|mult)[._ ]?(nr|no|num|number|id)?_*")
"""Other columns can have such a name, so their values must also look like those of imputations."""
_STATA_ROW, _STATA_INCOMPLETE = "_mi_id", "_mi_miss"


def _known(value: Any) -> Any:
    return value.compute() if is_dask(value) else value


def _mark_of_original(marks: list[Hashable]) -> Hashable:
    """It is 0. SPSS labels it "Original data", which is then the one mark that is not a number."""
    numbers = pd.to_numeric(pd.Series(list(map(show, marks))), errors="coerce")
    if (numbers == 0).any():
        return marks[int((numbers == 0).argmax())]
    return marks[int(numbers.isna().argmax())] if numbers.isna().sum() == 1 else None


def _look_unrelated(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Imputations of one table share what was observed, so some column is nearly alike in both."""
    if len(first) != len(second):
        return False  # `pool` judges tables of different sizes.
    for name in first:
        values = pd.concat([first[name], second[name]], ignore_index=True)
        try:
            in_first, in_second = np.split(factorize(values)[0], 2)
        except DataError:  # It holds lists. The fit refuses it if it is used.
            continue
        if np.ptp(in_first) == 0:
            continue
        # A column that lacked nothing has the same values, in whatever order. One that was partly
        # imputed agrees row by row more often than it would by chance (Cohen's κ).
        is_the_same = np.array_equal(np.sort(in_first), np.sort(in_second))
        by_chance = np.sum((np.unique(in_first, return_counts=True)[1] / len(first)) ** 2)
        kappa = (np.mean(in_first == in_second) - by_chance) / (1 - by_chance)
        if is_the_same or kappa > LEAST_AGREEMENT:
            return False
    return True


@dataclass(frozen=True)
class Stack:
    """A table whose `column` numbers its imputations, which have the `marks`."""

    data: TableLike
    column: Hashable
    marks: list[Hashable]
    original: Hashable

    @staticmethod
    def of(data: TableLike, name: object) -> Stack:
        if not is_dask(data):
            data = as_frame(data)
            if isinstance(name, Hashable) and name in index_levels(data):
                data = with_index_levels([name], data).reset_index(name, drop=True)
        column = find_column(data.columns, name, "imputation")
        values = pd.Series(_known(data[column].unique()))
        if values.isna().any():
            raise DataError(
                f"Column {column!r} numbers the imputations, but it is blank in some rows. Give "
                "every row its imputation's number, and the original rows 0."
            )
        if len(values) > MOST_IMPUTATIONS + 1:
            raise DataError(
                f"Column {column!r} has {len(values):,} values, so it does not number imputations. "
                f"There may be at most {MOST_IMPUTATIONS:,}."
            )
        marks = sorted(values.tolist(), key=lambda mark: (len(show(mark)), show(mark)))
        original = _mark_of_original(marks)
        return Stack(data, column, [mark for mark in marks if mark != original], original)

    def table(self, mark: Hashable) -> TableLike:
        """One imputation's rows. Stata's flag for incomplete rows is no covariate, so it goes."""
        data = self.data
        chosen = data[self.column] == mark
        if self.original is not None and {_STATA_ROW, _STATA_INCOMPLETE} <= set(data.columns):
            # In Stata's style "mlong", a row that lacks nothing is stored once, with the original.
            repeated = data[_STATA_ROW].isin(list(_known(data[_STATA_ROW][chosen].unique())))
            is_complete = (data[self.column] == self.original) & (data[_STATA_INCOMPLETE] == 0)
            chosen = chosen | (is_complete & ~repeated)
        return data[chosen].drop(columns=_STATA_INCOMPLETE, errors="ignore")

    def _values_in(self, mark: Hashable) -> tuple[int, int]:
        """A table's number of rows, and its number of cells that are not blank."""
        table = self.table(mark)
        return len(table), int(_known(table.count().sum()))

    def imputations(self) -> tuple[list[Hashable], list[Caution]]:
        """The marks of the tables to fit, and a notice if the original rows are not among them."""
        marks, notices = self.marks, list[Caution]()
        if self.original is not None and marks:
            n_rows, n_values = self._values_in(self.original)
            sizes = [self._values_in(mark) for mark in marks]
            self._require_whole_tables(n_rows, max(rows for rows, _ in sizes))
            if n_values >= min(values for _, values in sizes):
                marks = [self.original, *marks]  # The imputations were numbered from zero.
            else:
                notices.append(
                    DataWarning(
                        f"Skipped the {count(n_rows, 'row')} in which {self.column!r} is "
                        f"{show(self.original)}. They are the original table, before imputation.",
                        code="original-rows-skipped",
                    )
                )
        if len(marks) < 2:
            raise DataError(
                f"Pooling needs at least two imputed tables, and column {self.column!r} marks "
                f"{len(marks)}. For one table, keep its rows and leave {option('imputation')} out."
            )
        if not is_dask(self.data) and _look_unrelated(self.table(marks[0]), self.table(marks[1])):
            notices.append(
                EstimationWarning(
                    f"The tables in which {self.column!r} is {show(marks[0])} and {show(marks[1])} "
                    "agree in no column, so they seem to hold different people. Rubin's "
                    "rules are right only for imputations of one table.",
                    code="not-imputations",
                )
            )
        return marks, notices

    def _require_whole_tables(self, n_original: int, n_imputed: int) -> None:
        if n_imputed < n_original:
            raise DataError(
                f"By column {self.column!r}, the original table has {count(n_original, 'row')}, "
                f"but no imputation has more than {n_imputed:,}. Each must hold everyone, and not "
                "only those who lacked a value."
            )


def _rows_by_value(column: Hashable, chunk: Chunk) -> pd.Series:
    if chunk.target:
        return pd.Series(dtype=int)
    counts = chunk.frame[column].value_counts()
    return counts[counts > 0].rename(show)


def _numbers_equal_tables(rows: pd.Series) -> bool:
    counting_from = (range(first, first + len(rows)) for first in (0, 1))
    is_numbered = any(set(rows.index) == set(map(str, numbers)) for numbers in counting_from)
    return is_numbered and rows.nunique() == 1


def stacked_notices(study: Study) -> list[Caution]:
    """A caution if the table seems to hold each person once for each imputation."""
    suspects = []
    for column in study.head.columns:
        name = canonical(column)
        is_usual = _USUAL_NAME.fullmatch(name) and column not in study.columns.values()
        if name in _PROGRAMS_NAMES or is_usual:
            counts = study.given.each(partial(_rows_by_value, column))
            rows = pd.concat(counts).groupby(level=0).sum()
            if len(rows) > 1 and (name in _PROGRAMS_NAMES or _numbers_equal_tables(rows)):
                suspects.append((column, len(rows)))
    return [
        EstimationWarning(
            f"Column {column!r} suggests that {n_tables:,} tables from multiple imputation are "
            "stacked here. Each copy of a person was counted as another person, so the standard "
            f"error is too small. To pool the tables, use {option('imputation', column)}.",
            code="looks-stacked",
        )
        for column, n_tables in suspects[:1]
    ]
