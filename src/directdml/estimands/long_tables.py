"""A table with several rows for each person, from which an estimand makes one with a row each."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.compute.partitions import is_dask
from directdml.errors import Caution, DataError, DataWarning, listing
from directdml.study.admission import lacks_a_label
from directdml.study.groupings import one_role_each
from directdml.study.roles import Combination, as_names, attach_given, names_in, spoken
from directdml.tables.columns import factorize, is_missing
from directdml.tables.frames import (
    TableLike,
    as_frame,
    find_column,
    index_levels,
    name_rows,
    with_index_levels,
)
from directdml.tables.labels import missing_spellings
from directdml.tables.text import canonical, show


def _people_in(ids: pd.Series) -> tuple[Array, pd.Index]:
    """Each row's person, and the ids. They are sorted, so the order of the rows changes no fit."""
    codes, labels = factorize(ids)
    distinct = pd.Index(labels, tupleize_cols=False)
    if (unnamed := np.r_[lacks_a_label(distinct.to_series()), True][codes]).any():
        raise DataError(f"The id {ids.name!r} is missing in {name_rows(ids.index, unnamed)}.")
    try:
        order = distinct.argsort()
    except TypeError:
        order = distinct.map(str).argsort()
    return np.argsort(order)[codes], distinct[order]


@dataclass(frozen=True)
class LongTable:
    """The rows of a long table, person by person.

    Attributes
    ----------
    frame, id
        The user's table, and the column that names each row's person.
    roles, covariates
        The columns of the roles that `estimate` was given, and the covariates if they were listed.
    ids
        The people, in order.
    rows, person
        The places in `frame` of the rows in use, and the place in `ids` of each one's person.
        Every array that the methods take or give for rows is in this order.
    """

    frame: pd.DataFrame
    id: Hashable
    roles: dict[str, object]
    covariates: list[Hashable] | None
    ids: pd.Index
    rows: Array
    person: Array

    @staticmethod
    def open(
        data: TableLike,
        id: Hashable,
        roles: Mapping[str, object],
        covariates: object,
        also_named: Iterable[Hashable],
    ) -> LongTable:
        """`also_named` are the estimand's columns, any of which may be a level of the index."""
        if is_dask(data):
            raise DataError(
                "A long table needs every row in one place, so it cannot be a Dask DataFrame. "
                "Call .compute() on the table first."
            )
        data, roles = attach_given(data, one_role_each(data, roles))
        frame = as_frame(data)
        listed = None if covariates is None else as_names(covariates)
        named = {canonical(name) for name in (id, *also_named, *names_in(roles), *(listed or []))}
        levels = [level for level in index_levels(frame) if canonical(level) in named]
        frame = with_index_levels(levels, frame)

        def column_of(name: object, role: str) -> object:
            if isinstance(name, Combination):
                return Combination(tuple(find_column(frame.columns, n, role) for n in name.names))
            return None if name is None else find_column(frame.columns, name, role)

        id = find_column(frame.columns, id, "id")
        roles = {role: column_of(name, spoken(role)) for role, name in roles.items()}
        if listed is not None:
            listed = [find_column(frame.columns, name, "covariate") for name in listed]
        person, ids = _people_in(frame[id])
        return LongTable(frame, id, roles, listed, ids, np.arange(len(frame)), person)

    def columns_for(self, wanted: Mapping[str, Hashable]) -> list[Hashable]:
        """The columns of the estimand's roles. None may be the id, the outcome or a covariate."""
        columns = {"id": self.id, "outcome": self.roles["outcome"]}
        columns |= {role: find_column(self.frame.columns, n, role) for role, n in wanted.items()}
        role_of: dict[object, str] = {}
        for role, column in columns.items():
            if role_of.setdefault(column, role) != role:
                raise DataError(
                    f"Column {column!r} cannot be both the {role_of[column]} and the {role}."
                )
            if column in (self.covariates or []):
                raise DataError(f"Column {column!r} is the {role}, so it cannot be a covariate.")
        return [columns[role] for role in wanted]

    def take(self, rows: Array) -> LongTable:
        return replace(self, rows=self.rows[rows], person=self.person[rows])

    def in_order_of(self, *times: Array) -> LongTable:
        """Sorted by person, and then by these times, which are given for the rows of `frame`."""
        return self.take(np.lexsort([*(time[self.rows] for time in reversed(times)), self.person]))

    @cached_property
    def is_first(self) -> Array:
        return np.asarray(np.r_[True, self.person[1:] != self.person[:-1]])

    @cached_property
    def is_last(self) -> Array:
        return np.asarray(np.r_[self.is_first[1:], True])

    def who(self, marked: Array) -> tuple[int, str]:
        """The first of the marked rows, and its person in words, with a count of any others."""
        row, others = int(marked.argmax()), len(np.unique(self.person[marked])) - 1
        words = f"the person with {self.id} = {show(self.ids[self.person[row]])}"
        return row, f"{words} (and {others:,} more)" if others else words

    def cells(self, column: Hashable, rows: Array) -> pd.Series:
        """A cell for each person, from these rows. Where the row is -1, it is blank."""
        series = self.frame[column]
        if (rows < 0).any() and isinstance(series.dtype, np.dtype) and series.dtype.kind == "b":
            series = series.astype("boolean")
        places = np.where(rows < 0, -1, self.rows[rows])
        values = series.array.take(places, allow_fill=bool((rows < 0).any()))
        return pd.Series(values, self.ids, dtype=object if series.dtype == object else None)

    def codes(self, column: Hashable) -> Array:
        """A code for each row's value, which is -1 where it is blank."""
        series = self.frame[column]
        is_blank = is_missing(series, missing_spellings([series]))
        return np.asarray(np.where(is_blank, -1, factorize(series)[0])[self.rows])

    def first_filled(self, codes: Array) -> Array:
        """Each person's first row that is not blank, or else their first."""
        chosen, filled = np.flatnonzero(self.is_first), np.flatnonzero(codes >= 0)
        people = self.person[filled]
        is_first_filled = np.diff(people, prepend=-1) > 0
        chosen[people[is_first_filled]] = filled[is_first_filled]
        return chosen

    def changes(self, codes: Array) -> Array:
        """The rows whose value is not the first that their person had."""
        return np.asarray((codes >= 0) & (codes != codes[self.first_filled(codes)][self.person]))

    def _is_repeated_on_every_row(self, column: Hashable) -> bool:
        """A quick answer for the usual column, which needs no search for blanks or changes."""
        series = self.frame[column]
        if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
            values = series.to_numpy()[self.rows]
            return bool(np.all((values[1:] == values[:-1]) | self.is_first[1:]))
        # Lists cannot be compared, and are refused if they are ever used.
        return isinstance(series.iloc[0], list | dict | np.ndarray)

    def baseline(self, without: Collection[Hashable]) -> tuple[pd.DataFrame, list[Hashable]]:
        """A row for each person, and the columns whose values change within some person.

        Those hold the first row's value, even if it is blank, since a later one may follow from
        the treatment. Any other column may be filled in on any of a person's rows.
        """
        design = {
            column: role
            for role, name in self.roles.items()
            for column in names_in({role: name})
            if role != "outcome"
        }
        columns, changing = {}, []
        for column in self.frame:
            if column not in design and (column in without or column == self.id):
                continue
            rows = np.flatnonzero(self.is_first)
            if not self._is_repeated_on_every_row(column):
                codes = self.codes(column)
                if not (changes := self.changes(codes)).any():
                    rows = self.first_filled(codes)
                elif column in design:
                    raise DataError(
                        f"The {spoken(design[column])} {column!r} changes between the rows of "
                        f"{self.who(changes)[1]}. Give each person one."
                    )
                else:
                    changing.append(column)
            columns[column] = self.cells(column, rows)
        return pd.DataFrame(columns, self.ids), changing

    def baseline_notices(self, changing: Iterable[Hashable], advice: str) -> list[Caution]:
        adjusted = [c for c in changing if self.covariates is None or c in self.covariates]
        if not adjusted:
            return []
        notice = (
            f"The values of {listing(adjusted, 12)} change between a person's rows, and were "
            f"taken from the first. {advice}"
        )
        return [DataWarning(notice, code="covariates-from-first-row")]
