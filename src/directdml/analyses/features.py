"""The columns that an effect may vary with, in the fit's own rows and in new tables."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from directdml.analyses.support import not_adjusted_for
from directdml.arrays.problem import Array
from directdml.errors import Caution, DataError, EstimationWarning, listing
from directdml.estimation.fit import Fit
from directdml.study.roles import DESIGN, as_names
from directdml.study.translation import renamed
from directdml.tables.codecs import Category, Codec, Quantity, is_date_type
from directdml.tables.columns import NumberReader, Summary, is_quantity
from directdml.tables.encoding import Encoder, summaries_of
from directdml.tables.frames import (
    TableLike,
    as_frame,
    find_column,
    index_levels,
    with_index_levels,
)
from directdml.tables.timestamps import as_dates


def baseline_column(fit: Fit, name: object, role: str) -> Hashable:
    """A column of the table that the treatment cannot have affected."""
    head, functional = fit.study.head, fit.stage.functional
    column = find_column([*head.columns, *index_levels(head)], name, role)
    fixed_before = (*DESIGN, "earlier outcome")
    later = [
        taken
        for its_role, taken in fit.study.columns.items()
        if its_role not in fixed_before and taken not in fit.query.stages[0].covariates
    ]
    if column == functional.treatment or column in later:
        raise DataError(f"The {role} need a column that is fixed before treatment, not {column!r}.")
    return column


def own_rows(fit: Fit, columns: list[Hashable]) -> pd.DataFrame:
    """The rows that the fit used, with these columns even if they are in the index."""
    return with_index_levels(columns, fit.study.chunk("This analysis").frame)


def unadjusted_cautions(fit: Fit, columns: list[Hashable]) -> list[Caution]:
    """Say which of these columns were not among the fit's covariates."""
    others = not_adjusted_for(fit, columns)
    if not others:
        return []
    return [
        EstimationWarning(
            f"The fit did not adjust for {listing(others)}. Add it to the covariates if it may "
            "affect the treatment.",
            code="not-adjusted-for",
        )
    ]


@dataclass(frozen=True)
class Features:
    """Some columns of the fit's own rows: as they are in `frame`, and encoded in `x`."""

    columns: list[Hashable]
    encoder: Encoder
    frame: pd.DataFrame
    x: Array
    cautions: tuple[Caution, ...]

    @staticmethod
    def of(fit: Fit, names: Iterable[object] | None, plain: bool = False) -> Features:
        """The named columns, or every covariate. A category with many levels is a column of codes.

        `plain` features are those of a linear model: it has indicators, and a date is its trend.
        """
        columns = fit.stage.covariates
        if names is not None:
            named = as_names(names, "columns")
            columns = [baseline_column(fit, name, "effect's columns") for name in named]
        columns = list(dict.fromkeys(columns))
        if not columns:
            raise DataError("There is no column for the effect to vary with. Name some.")
        frame = own_rows(fit, columns)
        known = {codec.column: codec for codec in fit.stage.encoder.codecs}
        others = [column for column in columns if column not in known]
        summaries = summaries_of(frame, others, fit.study.label_columns)
        fresh, cautions = Encoder.fit(others, summaries, fit.study.missing)
        known |= {codec.column: codec for codec in fresh.codecs}
        codecs = [known[column] for column in columns]
        if plain:
            codecs = [replace(c, calendar=None) if isinstance(c, Quantity) else c for c in codecs]
        encoder = Encoder(tuple(codecs)).with_form("indicators", columns)
        if not plain:
            encoder = encoder.with_form("codes", encoder.many_levelled)
        cautions += unadjusted_cautions(fit, columns)
        return Features(columns, encoder, frame, encoder(frame), tuple(cautions))


def read_quantity(reader: NumberReader, series: pd.Series) -> pd.Series:
    """A column of text as the numbers or the dates that it spells."""
    values = reader(series)
    typed = values if reader.day_first is None else as_dates(values)
    return pd.Series(typed, series.index, name=series.name)


def _date_reader(series: pd.Series, of_the_fit: NumberReader) -> NumberReader:
    """Text that shows whether its day or its month comes first is believed over the fit's."""
    try:
        return Summary.of(series).as_quantity().reader(series.name) or of_the_fit
    except DataError:
        if of_the_fit.day_first is None:
            raise
        return of_the_fit


def numbers_like_the_fits(series: pd.Series, reader: NumberReader, dates: bool) -> Array:
    """A new table's column as numbers, however it is written. Dates become days.

    `reader` is how the fit read that column, and `dates` says whether it held dates.
    """
    if series.isna().all():
        return np.full(len(series), np.nan)
    if is_quantity(series):
        has_dates = is_date_type(series.dtype)
    else:
        reader = _date_reader(series, reader) if dates else reader
        has_dates = reader.day_first is not None
    if has_dates != dates:
        raise DataError(
            f"Column {series.name!r} held {'dates' if dates else 'numbers'} in the fit, and "
            "does not in this table."
        )
    return reader(series)


def new_rows(
    table: TableLike, columns: Sequence[Hashable], needed: Sequence[Hashable]
) -> pd.DataFrame:
    """A table with the `needed` columns under the fit's names. An array holds all the `columns`."""
    frame = as_frame(table)
    if isinstance(table, np.ndarray) and frame.shape[1] == len(columns):
        frame.columns = pd.Index(columns)
    return renamed(list(needed), "table", frame)


def _as_in_the_fit(codec: Codec, series: pd.Series) -> pd.Series | Array:
    if isinstance(codec, Category):
        return series
    return numbers_like_the_fits(series, codec.reader, codec.holds_dates)


def encode(encoder: Encoder, frame: pd.DataFrame) -> Array:
    """The rows of a new table, encoded as the fit's were."""
    columns = {codec.column: _as_in_the_fit(codec, frame[codec.column]) for codec in encoder.codecs}
    return encoder(pd.DataFrame(columns, frame.index))
