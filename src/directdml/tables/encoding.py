"""Turn covariates into one array of floats, the same way for every table that follows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Schema
from directdml.compute.memory import require_memory
from directdml.compute.runtime import thread_map
from directdml.errors import Caution, DataError, DataWarning, count, issue, listing
from directdml.spelling import option
from directdml.tables.columns import NumberReader, Summary, require_finite
from directdml.tables.frames import adjacent_floats, name_rows, numeric_block
from directdml.tables.labels import Levels
from directdml.tables.text import label_key, missing_words

T = TypeVar("T")
R = TypeVar("R")
LARGE = 50_000
"""From this many rows, columns are read one by one, on threads. Fewer are read as one block."""


def _unseen(series: pd.Series, rows: Array, what: str, remedy: str) -> None:
    message = f"Column {series.name!r} has {what} in {name_rows(series.index, rows)}"
    issue([DataWarning(f"{message}, which the fit never saw. {remedy}", code="unseen-labels")])


@dataclass(frozen=True)
class Quantity:
    """A number or date. Missing values get the mean, and an indicator beside it."""

    column: Hashable
    reader: NumberReader
    fill: float
    missing: int
    constant: bool
    dtype: object

    @property
    def names(self) -> list[str]:
        return [str(self.column), *([f"{self.column} (missing)"] if self.missing else [])]

    def write(self, series: pd.Series, out: Array) -> None:
        out[:, 0] = values = self.reader(series)
        if self.missing or not np.isfinite(np.vdot(out[:, 0], out[:, 0])):
            require_finite(values, series)
            blank = np.isnan(values)
            out[blank, 0] = self.fill
            if self.missing:
                out[:, 1] = blank
            else:
                _unseen(series, blank, "a missing value", "It was given the mean.")

    def read(self, x: Array) -> Array:
        return x[:, 0]

    def restore(self, x: Array) -> pd.Series:
        """In the user's own type, unless a filled or moved value does not fit it."""
        values, kind = pd.Series(x[:, 0]), getattr(self.dtype, "kind", "O")
        if kind in "mM":
            elapsed = pd.to_timedelta((values * 86_400e6).round(), "us")
            if kind == "m":
                return elapsed
            zone = getattr(self.dtype, "tz", None)
            dates = pd.Timestamp(0) + elapsed
            return dates.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else dates
        if kind in "biuf" and (kind == "f" or (values == values.round()).all()):
            typed = values.astype(self.dtype)
            return typed if (typed.astype(float) == values).all() else values
        return values


@dataclass(frozen=True)
class Category:
    """An indicator for each level, or just one for two levels. Missing is a level of its own."""

    column: Hashable
    levels: Levels
    missing: int
    dtype: object

    @property
    def constant(self) -> bool:
        return len(self.levels) == 1

    @property
    def _first(self) -> int:
        return int(len(self.levels) == 2)

    @property
    def names(self) -> list[str]:
        names = [f"{self.column}: {label}" for label in self.levels.labels[self._first :]]
        return [*names, *([f"{self.column} (missing)"] if self.missing else [])]

    def write(self, series: pd.Series, out: Array) -> None:
        codes = self.levels.codes(series)
        if (new := codes < -bool(self.missing)).any():
            _unseen(series, new, repr(series[new].iloc[0]), "All its indicators are zero.")
        wanted = [*range(self._first, len(self.levels)), *([-1] if self.missing else [])]
        for j, code in enumerate(wanted):
            out[:, j] = codes == code

    def read(self, x: Array) -> pd.Categorical:
        labels = [*self.levels.labels, *(["(missing)"] if self.missing else [])]
        scores = np.column_stack([np.full(len(x), 0.5), x]) if self._first else x
        return pd.Categorical.from_codes(scores.argmax(axis=1), labels)

    def restore(self, x: Array) -> pd.Series:
        """The user's own values and type. With missing values, all the labels are text."""
        labelled = pd.Series(self.read(x))
        declared = isinstance(self.dtype, pd.CategoricalDtype)
        if self.missing:
            return labelled if declared else labelled.astype(object).astype(self._text_type)
        values = pd.Series(self.levels.values, dtype=object).take(labelled.cat.codes)
        return values.reset_index(drop=True).astype(self.dtype)

    @property
    def _text_type(self) -> object:
        return self.dtype if pd.api.types.is_string_dtype(self.dtype) else object


Codec = Quantity | Category


def choose_codec(column: Hashable, summary: Summary) -> Codec:
    reader = summary.reader(column)
    if reader is not None:
        numbers = summary.as_numbers(reader)
        mean = numbers.total / max(1, numbers.rows - numbers.missing)
        fill = numbers.few[0] if len(numbers.few) == 1 else mean
        return Quantity(column, reader, fill, numbers.missing, len(numbers.few) < 2, summary.dtype)
    assert summary.counts is not None
    if summary.few:
        raise DataError(f"Column {column!r} holds numbers in one table and labels in the other.")
    words = missing_words(summary.counts.index)
    blank = sum(n for value, n in summary.counts.items() if label_key(value, words) is None)
    levels = Levels.of(summary.counts.index).sorted()
    return Category(column, levels, summary.missing + int(blank), summary.dtype)


def _lone_labels(codec: Category, summary: Summary) -> list[str]:
    """Labels of a single row, in a text column whose labels are otherwise common."""
    assert summary.counts is not None
    if summary.declared or summary.rows < 20 * len(codec.levels):
        return []
    codes = codec.levels.codes(summary.counts.index.to_series())
    rows = np.bincount(codes + 1, summary.counts.to_numpy())[1:]
    return [codec.levels.labels[code] for code in np.flatnonzero(rows == 1)]


def _write_plain_numbers(
    frame: pd.DataFrame, spans: list[tuple[Codec, slice]], x: Array
) -> list[tuple[Codec, slice]]:
    """Write at once the numeric columns that need no encoding, and return the others."""
    plain = [k for k, (c, _) in enumerate(spans) if isinstance(c, Quantity) and not c.missing]
    numeric, block, _ = numeric_block(frame, [spans[k][0].column for k in plain])
    if not np.isfinite(np.vdot(block.T, block.T)):
        return spans
    written = dict.fromkeys(plain[j] for j in numeric)
    x[:, [spans[k][1].start for k in written]] = block
    return [span for k, span in enumerate(spans) if k not in written]


def summaries_of(
    frame: pd.DataFrame, columns: Sequence[Hashable], categories: Collection[Hashable] = ()
) -> list[Summary]:
    """A summary of each column. Those in `categories` are labels even if they are numbers."""
    found: dict[Hashable, Summary | None] = {}
    if 0 < len(frame) < LARGE:
        names = [column for column in columns if column not in categories]
        numeric, block, dtypes = numeric_block(frame, names)
        found = dict(
            zip([names[k] for k in numeric], Summary.of_numbers(block, dtypes), strict=True)
        )
    rest = [
        frame[column].astype("category") if column in categories else frame[column]
        for column in columns
        if found.get(column) is None
    ]
    others = iter(map_columns(Summary.of, rest, len(frame)))
    return [found.get(column) or next(others) for column in columns]


@dataclass(frozen=True)
class Encoder:
    codecs: tuple[Codec, ...]

    @staticmethod
    def fit(
        columns: Sequence[Hashable], summaries: Sequence[Summary], missing: str
    ) -> tuple[Encoder, list[Caution]]:
        """The encoder for these columns, and notices of what it will fill in."""
        codecs = [choose_codec(c, summary) for c, summary in zip(columns, summaries, strict=True)]
        incomplete = [f"{codec.column!r} ({codec.missing:,})" for codec in codecs if codec.missing]
        if incomplete and missing == "raise":
            raise DataError(
                f"Covariates have missing values: {', '.join(incomplete)}. Fill them in, or use "
                f"{option('missing', 'handle')} to impute them with an indicator."
            )
        notices: list[Caution] = []
        if incomplete:
            total = count(sum(codec.missing for codec in codecs), "missing covariate value")
            notices.append(
                DataWarning(
                    f"Imputed {total}, with indicators: {', '.join(incomplete)}.",
                    code="covariates-imputed",
                )
            )
        for codec, summary in zip(codecs, summaries, strict=True):
            if isinstance(codec, Category) and (lone := _lone_labels(codec, summary)):
                notices.append(
                    DataWarning(
                        f"In column {codec.column!r}, {'each of ' if len(lone) > 1 else ''}"
                        f"{listing(lone)} occurs only once. Such a label counts as a category of "
                        "its own, so check that it is no slip.",
                        code="lone-labels",
                    )
                )
        return Encoder(tuple(codecs)), notices

    def without_constants(self, keep: Sequence[Hashable]) -> tuple[Encoder, list[Caution]]:
        idle = [
            codec.column
            for codec in self.codecs
            if codec.constant and not codec.missing and codec.column not in keep
        ]
        notice = DataWarning(
            f"Left out constant covariates: {listing(idle, 20)}.", code="constant-covariates"
        )
        rest = Encoder(tuple(codec for codec in self.codecs if codec.column not in idle))
        return rest, [notice] if idle else []

    def _spans(self) -> list[tuple[Codec, slice]]:
        ends = np.cumsum([0, *(len(codec.names) for codec in self.codecs)])
        return [(codec, slice(*ends[j : j + 2])) for j, codec in enumerate(self.codecs)]

    def schema(self, dosed: bool) -> Schema:
        names = tuple(name for codec in self.codecs for name in codec.names)
        sources = tuple(str(codec.column) for codec in self.codecs for _ in codec.names)
        imputed = tuple(
            (filled, span.stop - 1)
            for codec, span in self._spans()
            if codec.missing
            for filled in range(span.start, span.stop - 1)
        )
        return Schema(names, sources, dosed, self.decode, self.restore, imputed)

    def _own_values(self, frame: pd.DataFrame) -> Array | None:
        """The covariates as they stand, if they are numbers that need no encoding.

        The frame is a private copy already, so adjacent floats are not copied a second time.
        """
        plain = all(isinstance(codec, Quantity) and not codec.missing for codec in self.codecs)
        if not plain or not self.codecs:
            return None
        names = [codec.column for codec in self.codecs]
        x = numeric_block(frame, names)[1] if len(frame) < LARGE else adjacent_floats(frame, names)
        if x is None or x.shape[1] < len(names):
            return None
        return x if np.isfinite(np.vdot(x.T, x.T)) else None

    def __call__(self, frame: pd.DataFrame) -> Array:
        if (own := self._own_values(frame)) is not None:
            return own
        width = sum(len(codec.names) for codec in self.codecs)
        if self.codecs:
            widest = max(self.codecs, key=lambda codec: len(codec.names))
            require_memory(
                len(frame) * width,
                f"Encoding {len(frame):,} rows as {width:,} columns",
                f"Column {widest.column!r} takes {len(widest.names):,} of them. Use fewer "
                "covariates or categories, or pass a Dask DataFrame.",
            )
        x = np.empty((len(frame), width), order="F")
        spans = self._spans()
        if len(frame) < LARGE:
            spans = _write_plain_numbers(frame, spans, x)
        jobs = [(codec, frame[codec.column], x[:, span]) for codec, span in spans]
        map_columns(lambda job: job[0].write(*job[1:]), jobs, len(frame))
        return x

    def decode(self, x: Array) -> pd.DataFrame:
        """Encoded rows under the user's own columns, as numbers and categories for formulas."""
        columns = {codec.column: codec.read(x[:, span]) for codec, span in self._spans()}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(x)))

    def restore(self, x: Array) -> pd.DataFrame:
        """The same in the types of the user's table, for a pipeline that was written for it."""
        columns = {codec.column: codec.restore(x[:, span]) for codec, span in self._spans()}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(x)))


def map_columns(function: Callable[[T], R], jobs: Sequence[T], n_rows: int) -> list[R]:
    return thread_map(function, jobs) if n_rows >= LARGE else [function(job) for job in jobs]
