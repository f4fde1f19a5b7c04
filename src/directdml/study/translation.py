"""Turn any chunk of a table into the arrays of one stage."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from directdml.compute.parts import Parts
from directdml.errors import DataError
from directdml.risk.problem import Array, Problem
from directdml.risk.rows import Rows
from directdml.study.admission import Admission
from directdml.study.question import Question, constant
from directdml.tables.chunks import Chunk
from directdml.tables.columns import NumberReader, hash_labels
from directdml.tables.encoding import Encoder
from directdml.tables.frames import find_column, name_rows, with_index_levels
from directdml.tables.labels import Levels
from directdml.tables.outcomes import Outcome


@dataclass(frozen=True)
class Response:
    """What a stage regresses: a column, less an `earlier` one if there is one."""

    column: Hashable
    reader: Outcome
    earlier: Hashable = None

    def __call__(self, frame: pd.DataFrame) -> tuple[Array, Array | None]:
        """The values, with NaN where one is missing, and the earlier outcome."""
        y = self.reader(frame[self.column])
        if self.earlier is None:
            return y, None
        baseline = self.reader(frame[self.earlier])
        return y - baseline, np.nan_to_num(baseline)

    @property
    def bounds(self) -> tuple[float, float] | None:
        """The range of a binary outcome."""
        return self.reader.bounds if self.earlier is None else None


def cluster_keys(admission: Admission, chunk: Chunk) -> Array | None:
    """Target rows with no cluster column are each a cluster of their own."""
    if "cluster" not in admission.columns:
        return None
    series = admission.column("cluster", chunk)
    return chunk.position.astype(np.uint64) if series is None else hash_labels(series)


def read_propensities(series: pd.Series) -> Array:
    chances = NumberReader()(series)
    if (bad := ~((chances > 0) & (chances < 1))).any():
        raise DataError(
            f"The propensity {series.name!r} must lie strictly between 0 and 1, but is "
            f"{chances[bad][0]:g} in {name_rows(series.index, bad)}."
        )
    return chances.copy()


@dataclass(frozen=True)
class Translator:
    """Everything about a stage that was fixed from the whole table."""

    admission: Admission
    question: Question
    encoder: Encoder
    response: Response | None
    folds: Levels | None
    within_clusters: bool = False

    def _given_folds(self, chunk: Chunk, cluster: Array | None) -> Array | None:
        """Target rows with no fold of their own are dealt one."""
        if self.folds is None:
            return None
        keys = chunk.position if cluster is None else cluster
        dealt = (keys % len(self.folds)).astype(np.intp)
        series = self.admission.column("fold", chunk)
        if series is None:
            return dealt
        codes = self.folds.codes(series)
        return np.where(codes < 0, dealt, codes)

    def __call__(self, chunk: Chunk) -> Problem:
        question, n = self.question, len(chunk.frame)
        x, arm = self.encoder(chunk.frame), question.arm_of(chunk.frame)
        posed = question.pose(chunk, x, arm, self.encoder)
        mass = constant(1.0, n) if posed.mass is None else posed.mass
        y, baseline = constant(0.0, n), None
        if self.response is not None and not chunk.target:
            y, baseline = self.response(chunk.frame)
            if (lost := np.isnan(y)).any():
                y, mass = np.where(lost, 0.0, y), mass * ~lost
        cluster = cluster_keys(self.admission, chunk)
        chances = self.admission.column("propensity", chunk)
        schema = self.encoder.schema(question.dosed)
        return Problem(
            x=x,
            arm=arm,
            terms=posed.terms,
            arms=question.arms,
            schema=replace(schema, within_clusters=self.within_clusters),
            weight=np.ascontiguousarray(chunk.weights),
            mass=mass,
            population=constant(1.0, n) if posed.population is None else posed.population,
            stratum=question.stratum_of(chunk, arm),
            position=chunk.position,
            y=y,
            cluster=cluster,
            fold=self._given_folds(chunk, cluster),
            baseline=baseline,
            propensity=None if chances is None else read_propensities(chances),
        )

    def rows(self, chunks: Parts[Chunk], sizes: Array) -> Rows:
        return Rows.spread(chunks.map(self).regrouped(_joined), sizes)

    def align(self, frame: pd.DataFrame, where: str = "table", arms: bool = True) -> pd.DataFrame:
        """Another table's columns under the names that the fit knows, in any order."""
        needed = [codec.column for codec in self.encoder.codecs]
        if arms and self.question.treatment is not None:
            needed.append(self.question.treatment)
        return renamed(needed, where, frame)


def _joined(parts: list[Problem]) -> list[Problem]:
    return [Problem.concatenate(parts)]


def renamed(needed: list[Hashable], where: str, frame: pd.DataFrame) -> pd.DataFrame:
    frame = with_index_levels(needed, frame)
    found = {find_column(frame.columns, name, "covariate", where): name for name in needed}
    return frame.set_axis([found.get(column, column) for column in frame], axis=1)


def align_target(needed: list[Hashable], source: list[Hashable], chunk: Chunk) -> Chunk:
    """A target with unnamed columns holds either the covariates, or all that the source does."""
    if not chunk.target:
        return chunk
    if isinstance(chunk.frame.columns, pd.RangeIndex):
        for names in (source, needed):
            if chunk.frame.shape[1] == len(names):
                return replace(chunk, frame=chunk.frame.set_axis(names, axis=1))
    return replace(chunk, frame=renamed(needed, "target sample", chunk.frame))
