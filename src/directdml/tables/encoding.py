"""Turn covariates into one array of floats, the same way for every table that follows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Factor, Schema
from directdml.compute.memory import require_memory
from directdml.compute.runtime import thread_map
from directdml.errors import Caution, DataError, DataWarning, count, listing
from directdml.spelling import option
from directdml.tables.codecs import Category, Codec, Form, Quantity, choose_codec
from directdml.tables.columns import Summary
from directdml.tables.frames import adjacent_floats, numeric_block

__all__ = ["Category", "Codec", "Encoder", "Quantity", "map_columns", "summaries_of"]

T = TypeVar("T")
R = TypeVar("R")
LARGE = 50_000
"""From this many rows, columns are read one by one, on threads. Fewer are read as one block."""


def _lone_labels(codec: Category, summary: Summary) -> list[str]:
    """Labels of a single row, in a text column whose labels are otherwise common."""
    assert summary.counts is not None
    if summary.declared or codec.has_many_levels or summary.rows < 20 * len(codec.levels):
        return []
    codes = codec.levels.codes(summary.counts.index.to_series())
    rows = np.bincount(codes + 1, summary.counts.to_numpy())[1:]
    return [codec.levels.labels[code] for code in np.flatnonzero(rows == 1)]


def _is_plain(codec: Codec) -> bool:
    return isinstance(codec, Quantity) and not codec.missing and codec.calendar is None


def _write_plain_numbers(
    frame: pd.DataFrame, spans: list[tuple[Codec, slice]], x: Array
) -> list[tuple[Codec, slice]]:
    """Write at once the numeric columns that need no encoding, and return the others."""
    plain = [k for k, (codec, _) in enumerate(spans) if _is_plain(codec)]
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
    of_numbers: dict[Hashable, Summary | None] = {}
    if 0 < len(frame) < LARGE:
        names = [column for column in columns if column not in categories]
        numeric, block, dtypes = numeric_block(frame, names)
        of_numbers = dict(
            zip([names[k] for k in numeric], Summary.of_numbers(block, dtypes), strict=True)
        )
    rest = [
        frame[column].astype("category") if column in categories else frame[column]
        for column in columns
        if of_numbers.get(column) is None
    ]
    others = iter(map_columns(Summary.of, rest, len(frame)))
    return [of_numbers.get(column) or next(others) for column in columns]


@dataclass(frozen=True)
class Encoder:
    codecs: tuple[Codec, ...]

    @staticmethod
    def fit(
        columns: Sequence[Hashable], summaries: Sequence[Summary], missing: str, dosed: bool = False
    ) -> tuple[Encoder, list[Caution]]:
        """The encoder for these columns, and notices of what it will fill in."""
        codecs = [
            choose_codec(column, summary, is_dose=dosed and j == 0)
            for j, (column, summary) in enumerate(zip(columns, summaries, strict=True))
        ]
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

    @property
    def many_levelled(self) -> list[Hashable]:
        """The categories with too many levels for an indicator each."""
        return [c.column for c in self.codecs if isinstance(c, Category) and c.has_many_levels]

    def with_form(self, form: Form, columns: Collection[Hashable]) -> Encoder:
        """The same encoder, with these categories in another form."""
        codecs = list(self.codecs)
        for j, codec in enumerate(codecs):
            if isinstance(codec, Category) and codec.column in columns:
                codecs[j] = replace(codec, form=form)
        return Encoder(tuple(codecs))

    def _spans(self) -> list[tuple[Codec, slice]]:
        """The codecs that have columns in `x`, and where those are."""
        ends = np.cumsum([0, *(len(codec.names) for codec in self.codecs)])
        spans = [(codec, slice(*ends[j : j + 2])) for j, codec in enumerate(self.codecs)]
        return [(codec, span) for codec, span in spans if span.stop > span.start]

    @cached_property
    def _apart(self) -> dict[int, Category]:
        """The categories whose codes are kept beside `x`, by their place among the codecs."""
        return {
            place: codec
            for place, codec in enumerate(self.codecs)
            if isinstance(codec, Category) and codec.form == "codes apart"
        }

    def factors(self) -> tuple[Factor, ...]:
        """What describes each column of `levels`."""
        return tuple(
            Factor(
                str(codec.column),
                codec.labels,
                covariate=True,
                column=codec.column,
                restore=codec.values_of,
                place=place,
                start=sum(len(earlier.names) for earlier in self.codecs[:place]),
            )
            for place, codec in self._apart.items()
        )

    def levels(self, frame: pd.DataFrame) -> list[Array]:
        """The codes of each category that is kept beside `x`."""
        return [codec.codes(frame[codec.column]) for codec in self._apart.values()]

    def schema(self, dosed: bool) -> Schema:
        names = tuple(name for codec in self.codecs for name in codec.names)
        sources = tuple(str(codec.column) for codec in self.codecs for _ in codec.names)
        imputed = tuple(
            (filled, span.stop - 1)
            for codec, span in self._spans()
            if codec.missing
            for filled in range(span.start, span.stop - 1)
        )
        in_codes = [
            span for codec, span in self._spans() if isinstance(codec, Category) and codec.coded
        ]
        schema = Schema(names, sources, dosed, self.decode, self.restore, imputed)
        return replace(schema, code_columns=tuple(span.start for span in in_codes))

    def _own_values(self, frame: pd.DataFrame) -> Array | None:
        """The covariates as they stand, if they are numbers that need no encoding.

        The frame is a private copy already, so adjacent floats are not copied a second time.
        """
        codecs = [codec for codec, _ in self._spans()]
        if not codecs or not all(map(_is_plain, codecs)):
            return None
        names = [codec.column for codec in codecs]
        x = numeric_block(frame, names)[1] if len(frame) < LARGE else adjacent_floats(frame, names)
        if x is None or x.shape[1] < len(names):
            return None
        return x if np.isfinite(np.vdot(x.T, x.T)) else None

    def __call__(self, frame: pd.DataFrame) -> Array:
        if (as_given := self._own_values(frame)) is not None:
            return as_given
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
