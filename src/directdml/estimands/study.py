"""From a table and an estimand to the arrays that learners see."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.parts import Parts
from directdml.core.problem import Array, Problem
from directdml.core.rows import Rows
from directdml.errors import Caution, DataError
from directdml.estimands.base import Context, Estimand, Question, constant
from directdml.estimands.roles import Admission, assign_roles, choose_covariates
from directdml.tables.chunks import Chunk, Table
from directdml.tables.columns import Summary, factorize
from directdml.tables.encoding import Encoder, map_columns
from directdml.tables.frames import as_frame, find_column, is_dask
from directdml.tables.labels import Levels
from directdml.tables.outcomes import Outcome
from directdml.tables.text import label_key

GIVEN = {"sampling weight": "<sample_weight>", "cluster": "<cluster>", "fold": "<folds>"}
"""Column names for the roles that may also be given as one value per row."""


def _hash_labels(series: pd.Series) -> Array:
    codes, values = factorize(series)
    keys = np.array([label_key(value) for value in values], dtype=object)
    return pd.util.hash_array(keys)[codes]


@dataclass(frozen=True)
class Recipe:
    """Everything fixed from the whole table, which then turns any chunk into a problem."""

    admission: Admission
    question: Question
    encoder: Encoder
    outcome: Outcome | None
    folds: Levels | None

    def _outcome(self, chunk: Chunk) -> Array:
        columns = self.admission.columns
        if self.outcome is None or chunk.target:
            return constant(0.0, len(chunk.frame))
        y = self.outcome(chunk.frame[columns["outcome"]])
        if "earlier outcome" in columns:
            y -= self.outcome(chunk.frame[columns["earlier outcome"]])
        return y

    def _labels(self, chunk: Chunk) -> tuple[Array | None, Array | None]:
        """Cluster keys and given folds. Target rows without them are dealt their own."""
        cluster = fold = None
        if "cluster" in self.admission.columns:
            series = self.admission.column("cluster", chunk)
            cluster = chunk.position.astype(np.uint64) if series is None else _hash_labels(series)
        if self.folds is not None:
            series = self.admission.column("fold", chunk)
            keys = chunk.position if cluster is None else cluster
            fold = (keys % len(self.folds)).astype(np.intp)
            if series is not None:
                fold = np.where((codes := self.folds.codes(series)) < 0, fold, codes)
        return cluster, fold

    def __call__(self, chunk: Chunk) -> Problem:
        x, arm = self.encoder(chunk.frame), self.question.arm_of(chunk.frame)
        posed, ones = self.question.pose(chunk, x, arm, self.encoder), constant(1.0, len(x))
        cluster, fold = self._labels(chunk)
        return Problem(
            x=x,
            arm=arm,
            terms=posed.terms,
            arms=self.question.arms,
            schema=self.encoder.schema(self.question.dosed),
            weight=np.ascontiguousarray(chunk.weights),
            mass=ones if posed.mass is None else posed.mass,
            population=ones if posed.population is None else posed.population,
            stratum=arm if posed.stratum is None else posed.stratum,
            position=chunk.position,
            y=self._outcome(chunk),
            cluster=cluster,
            fold=fold,
        )

    def align(self, frame: pd.DataFrame, where: str = "table", arms: bool = True) -> pd.DataFrame:
        """Another table's columns under the names that the fit knows, in any order."""
        needed = [codec.column for codec in self.encoder.codecs]
        if arms and self.question.treatment is not None:
            needed.append(self.question.treatment)
        return _rename(needed, where, frame)


def _rename(needed: list[Any], where: str, frame: pd.DataFrame) -> pd.DataFrame:
    found = {find_column(frame.columns, name, "covariate", where): name for name in needed}
    return frame.set_axis([found.get(column, column) for column in frame], axis=1)


def _align_target(needed: list[Any], source: list[Any], chunk: Chunk) -> Chunk:
    """A target with unnamed columns holds either the covariates, or all that the source does."""
    if not chunk.target:
        return chunk
    for names in (source, needed) if isinstance(chunk.frame.columns, pd.RangeIndex) else ():
        if chunk.frame.shape[1] == len(names):
            return replace(chunk, frame=chunk.frame.set_axis(names, axis=1))
    return replace(chunk, frame=_rename(needed, "target sample", chunk.frame))


def _summaries(needed: list[Any], outcomes: list[Any], chunk: Chunk) -> tuple[Summary, ...]:
    frame = chunk.frame
    found = map_columns(Summary.of, [frame[column] for column in needed], len(frame))
    own = [] if chunk.target else [Summary.of(frame[column]) for column in outcomes]
    return (*found, sum(own, Summary(0, 0)))


def _attach(data: Any, roles: dict[str, Any]) -> Any:
    """Make a column of each role that was given as values, and name it in `roles`."""
    for role, name in GIVEN.items():
        values = roles.get(role)
        if values is None or np.isscalar(values):
            continue
        data, roles[role] = data if is_dask(data) else as_frame(data), name
        if not is_dask(values):
            if isinstance(values, pd.Series) and not is_dask(data):
                shuffled = values.index.is_unique and values.index.isin(data.index).all()
                values = (
                    values.reindex(data.index) if shuffled and len(values) == len(data) else values
                )
            values = np.asarray(values)
            if values.shape != (len(data),):
                raise DataError(
                    f"The {role} needs a column name, or one value for each of the "
                    f"{len(data):,} rows; it has shape {values.shape}."
                )
            if is_dask(data):
                from dask.array import from_array

                values = from_array(values, chunks=(tuple(data.map_partitions(len).compute()),))
        data = data.copy() if is_dask(data) else data
        data[name] = values
    return data


@dataclass(frozen=True)
class Study:
    """A table made ready. `chunks` holds the rows that take part, in the user's own terms."""

    estimand: Estimand
    table: Table
    chunks: Parts[Chunk]
    recipe: Recipe
    rows: Rows
    cautions: list[Caution]

    @property
    def question(self) -> Question:
        return self.recipe.question

    @property
    def columns(self) -> dict[str, Any]:
        return self.recipe.admission.columns

    @property
    def covariates(self) -> list[Any]:
        return [codec.column for codec in self.recipe.encoder.codecs[self.question.dosed :]]

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The range of a binary outcome."""
        plain = self.recipe.outcome is not None and "earlier outcome" not in self.columns
        return self.recipe.outcome.bounds if self.recipe.outcome and plain else None

    def with_encoder(self, encoder: Encoder) -> Study:
        recipe = replace(self.recipe, encoder=encoder)
        return replace(self, recipe=recipe, rows=_rows(self.chunks, recipe))


def _rows(chunks: Parts[Chunk], recipe: Recipe) -> Rows:
    if chunks.remote:
        return Rows.spread(chunks.map(recipe), len(recipe.question.arms))
    return Rows.of(Problem.concatenate(chunks.each(recipe)))


def prepare(
    data: Any,
    estimand: Any,
    roles: dict[str, Any],
    *,
    covariates: Any = None,
    missing: str = "handle",
    smooth: bool = True,
    event: Any = None,
) -> Study:
    """Validate and encode. `roles` maps the outcome, weight, cluster and fold to their columns."""
    if not isinstance(estimand, Estimand):
        raise DataError(f"Give an estimand such as ATE('treatment'), not {estimand!r}.")
    if missing not in ("handle", "raise"):
        raise DataError(f"missing must be 'handle' or 'raise', not {missing!r}.")
    roles = dict(roles)
    table = Table.open(_attach(data, roles), estimand.second_sample())
    columns = assign_roles(table.head, estimand.roles() | roles)
    admission, cautions = Admission.fit(table, columns, missing)
    chunks = table.chunks.map(admission).kept()
    question = estimand.bind(Context(chunks, columns, smooth))

    treatment = question.treatment
    chosen, notices = choose_covariates(table, covariates, columns, treatment, question.varied)
    needed = [treatment, *chosen] if question.dosed else chosen
    chunks = chunks.map(partial(_align_target, needed, list(table.head.columns))).kept()
    outcomes = [columns[role] for role in ("outcome", "earlier outcome") if role in columns]
    *summaries, of_outcome = chunks.total(partial(_summaries, needed, outcomes))
    encoder, imputed = Encoder.fit(needed, summaries, missing)
    encoder, idle = encoder.without_constants([treatment, *question.varied])
    outcome = Outcome.fit(outcomes[0], of_outcome, event) if outcomes else None

    folds = None
    if "fold" in columns:
        seen = chunks.each(lambda c: [] if c.target else factorize(c.frame[columns["fold"]])[1])
        folds = Levels.of(label for labels in seen for label in labels)
    recipe = Recipe(admission, question, encoder, outcome, folds)
    cautions += notices + imputed + idle
    return Study(estimand, table, chunks, recipe, _rows(chunks, recipe), cautions)
