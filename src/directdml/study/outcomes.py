"""Outcomes that take more than one column, and the study as each of those columns sees it.

The table is opened once, with a role for every outcome, so that none is a covariate of another.
Each column then gets a study of its own, in which it is "the outcome". An estimand binds itself to
that study as it would to any other.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.arrays.rows import Rows, remembered
from directdml.compute.parts import InMemory
from directdml.errors import Caution, DataError, DataWarning, count
from directdml.inference.units import Units
from directdml.study.admission import admit, count_rows
from directdml.study.exclusions import Exclusions
from directdml.study.functional import LinearFunctional
from directdml.study.role_labels import RoleLabels, read_role_labels
from directdml.study.stage import Stage
from directdml.study.study import Study
from directdml.study.translation import translated_rows
from directdml.tables.chunks import Chunk
from directdml.tables.columns import Summary, is_missing
from directdml.tables.labels import Levels
from directdml.tables.outcomes import Outcome

MISSING_OUTCOMES = "missing-outcomes"
"""The code of a notice that some rows lack an outcome."""
Spellings = dict[Hashable, frozenset[str]]
"""Some columns, each with its spellings of a missing value."""


@dataclass(frozen=True)
class Ratio:
    """An outcome that is the ratio of two columns' means, such as clicks per visit.

    Each arm's rate is its adjusted mean of the numerator over its adjusted mean of the denominator,
    and the effect is the difference between the rates. A row that lacks either column lacks the
    outcome. The result's `means` are the rates, and its `risk_ratio` is the rate ratio. Its
    `fitted` values are those of the numerator. A column of durations counts in days.

    Parameters
    ----------
    numerator : column name
        What is counted, such as clicks or infections.
    denominator : column name
        What it is counted in, such as visits or years of follow-up. It cannot be negative.

    References
    ----------
    Deng, A., Knoblich, U. and Lu, J. (2018). "Applying the Delta Method in Metric Analytics".

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"new": [0, 1] * 100, "visits": [10, 10, 30, 30] * 50})
    >>> table["clicks"] = [1, 3, 3, 5] * 25 + [2, 2, 2, 6] * 25
    >>> result = dd.estimate(table, dd.ATE("new"), outcome=dd.Ratio("clicks", "visits"))
    >>> round(result.means()["control"].estimate, 3), round(result.risk_ratio().estimate, 3)
    (0.1, 2.0)
    """

    numerator: Hashable
    denominator: Hashable

    def __post_init__(self) -> None:
        for part, name in vars(self).items():
            if name is None or isinstance(name, Ratio) or not isinstance(name, Hashable):
                raise DataError(f"The {part} of a Ratio must be the name of one column.")
        if self.numerator == self.denominator:
            raise DataError(f"A Ratio of {self.numerator!r} to itself is one in every arm.")

    def __str__(self) -> str:
        return f"{self.numerator}/{self.denominator}"


def columns_in(outcome: Hashable) -> tuple[Hashable, ...]:
    return (outcome.numerator, outcome.denominator) if isinstance(outcome, Ratio) else (outcome,)


def with_outcomes(rows: Rows, y: Array) -> Rows:
    """The same rows in memory, and the same tuning sample, with another outcome or several."""
    whole, sample = replace(rows.gather(), y=y), rows.tuning_sample
    sample = replace(sample, y=remembered(whole, y)(sample))
    return Rows(InMemory([whole]), sample, rows.sizes, rows.complete)


@dataclass
class Templates:
    """The first complete outcome's stages, each with the notices that making it gave.

    The other complete outcomes take them over, so that the covariates are encoded and held once.
    """

    stages: dict[str, tuple[Stage, list[Caution]]] = field(default_factory=dict)
    is_open: bool = True

    def close(self) -> None:
        """Any later stage is of a refit, which has other rows or covariates."""
        self.stages, self.is_open = {}, False


@dataclass(frozen=True, kw_only=True)
class OutcomeStudy(Study):
    """The study of one column. `whole` is the study of them all, and `ratio` any that it is in."""

    whole: Study
    ratio: Ratio | None
    templates: Templates

    @property
    def units(self) -> Units:  # type: ignore[override]
        """Every outcome's errors fall on the same units, so that their covariance is known."""
        return self.whole.units

    def outcome_text(self, stage: Stage) -> str:
        return super().outcome_text(stage) if self.ratio is None else f"the rate {self.ratio}"

    def _reader(self) -> Outcome:
        """Alone, a column of ones and twos is read as no and yes. In a ratio it is a count."""
        column, words = self.columns["outcome"], self.role_labels["outcome"].missing
        summary = summary_of(self, column)
        reader = Outcome.fit(column, summary, self.event, "outcome", words)
        numbers = summary.as_quantity().reader(column)
        is_count = reader.levels is not None and set(reader.levels.keys) == {"1", "2"}
        return Outcome(column, numbers) if is_count and self.ratio and numbers else reader

    def _reading(self, stage: Stage, reader: Outcome) -> Stage:
        """A stage with another outcome, which is missing in the same rows as its own."""
        to_problem = partial(stage.to_problem, outcome=reader)
        if isinstance(stage.rows.parts, InMemory):
            y = np.concatenate(stage.chunks.each(partial(_outcome_of, reader)))
            rows = with_outcomes(stage.rows, y)
        else:
            rows = translated_rows(stage.chunks, to_problem, stage.rows.sizes)
        return replace(
            stage, rows=rows, to_problem=to_problem, outcome_reader=reader, bounds=reader.bounds
        )

    def stage(self, name: str, functional: LinearFunctional, **options: Any) -> Stage:
        if options.get("outcome", "outcome") != "outcome":
            return super().stage(name, functional, **options)
        can_share = self.templates.is_open and self.chunks is self.whole.chunks
        can_share &= not self.has_missing_outcomes()
        if can_share and name in self.templates.stages:
            template, notices = self.templates.stages[name]
            self.notices.extend(notices)
            return self._reading(template, self._reader())
        n_notices = len(self.notices)
        stage = super().stage(name, functional, **options)
        if can_share:
            self.templates.stages[name] = stage, self.notices[n_notices:]
        return stage if self.ratio is None else self._reading(stage, self._reader())


def _outcome_of(reader: Outcome, chunk: Chunk) -> Array:
    """Zero stands where there is none, as it does in every stage's rows."""
    return np.zeros(len(chunk.frame)) if chunk.target else np.nan_to_num(reader(chunk.frame)[0])


def _summary(column: Hashable, chunk: Chunk) -> Summary:
    return Summary(0, 0) if chunk.target else Summary.of(chunk.frame[column])


def summary_of(study: Study, column: Hashable) -> Summary:
    return study.chunks.total(partial(_summary, column))


def _lacks_any(spellings: Spellings, chunk: Chunk) -> Array:
    lacks = np.zeros(len(chunk.frame), bool)
    if not chunk.target:
        for column, words in spellings.items():
            lacks |= is_missing(chunk.frame[column], words)
    return lacks


def _missing_rows(spellings: Spellings, chunk: Chunk) -> Array:
    """How many rows lack a value, and a sum of hashes that tells one set of rows from another."""
    positions = chunk.position[_lacks_any(spellings, chunk)]
    return np.array([len(positions), pd.util.hash_array(positions).sum()], np.uint64)


def _labels_of(study: Study, column: Hashable) -> RoleLabels:
    return read_role_labels(study.head, {"outcome": column}, (), study.event)["outcome"]


def _spellings(study: Study, outcome: Hashable) -> Spellings:
    return {column: _labels_of(study, column).missing for column in columns_in(outcome)}


def missing_pattern(study: Study, outcome: Hashable) -> tuple[int, int]:
    """The number of rows that lack the outcome, and then a checksum of those rows."""
    n_missing, checksum = study.chunks.total(partial(_missing_rows, _spellings(study, outcome)))
    return int(n_missing), int(checksum)


def _blanked(spellings: Spellings, chunk: Chunk) -> Chunk:
    """A row that lacks one part of a ratio lacks the other too."""
    lacks = _lacks_any(spellings, chunk)
    if not lacks.any():
        return chunk
    frame = chunk.frame.copy(deep=False)
    for column in spellings:
        frame[column] = frame[column].mask(lacks)
    return replace(chunk, frame=frame)


def _without_missing(study: OutcomeStudy) -> OutcomeStudy:
    """The study of the rows that have this outcome, whichever others they lack."""
    column = study.columns["outcome"]
    words = study.role_labels["outcome"].missing
    required = {**study.required, "outcome": words}
    has_target = study.target_columns is not None
    rows = count_rows(study.given, study.columns, required, words, study.missing, has_target)
    admitted, label = partial(admit, study.columns, required, rows.mean_weights), study.ratio
    reason = f"no outcome {column if label is None else str(label)!r}"
    notice = DataWarning(
        f"Left out {count(study.n_missing_outcomes, 'row')} with {reason}.",
        code=MISSING_OUTCOMES,
    )
    return replace(
        study,
        chunks=study.given.map(admitted).kept(),
        flow=study.flow.without(reason, study.n_missing_outcomes),
        required=required,
        admit=admitted,
        n_missing_outcomes=0,
        notices=[*study.notices, notice],
    )


def has_event_label(study: Study, column: Hashable) -> bool:
    """Whether the column has two labels, of which `event` names one."""
    if study.event is None:
        return False
    summary = summary_of(study, column)
    values = summary.few if summary.counts is None else summary.counts.index
    levels = Levels.of(values, _labels_of(study, column).missing)
    return len(levels) == 2 and bool(levels.codes_of([study.event])[0] >= 0)


def outcome_roles(outcomes: Sequence[Hashable]) -> dict[str, Hashable]:
    """A role for each column, in the words of its first use."""
    role_of: dict[Hashable, str] = {}
    for k, outcome in enumerate(outcomes, 1):
        if isinstance(outcome, Ratio):
            role_of.setdefault(outcome.numerator, f"numerator of outcome {k}")
            role_of.setdefault(outcome.denominator, f"denominator of outcome {k}")
        else:
            role_of.setdefault(outcome, f"outcome {k}")
    return {role: column for column, role in role_of.items()}


def studies_of(
    whole: Study, outcome: Hashable, n_missing: int, keeps_missing: bool, templates: Templates
) -> list[OutcomeStudy]:
    """The study of an outcome's column, or those of a ratio's numerator and denominator."""
    shared = {each.name: getattr(whole, each.name) for each in fields(whole)}
    ratio = outcome if isinstance(outcome, Ratio) else None
    if ratio is not None and n_missing:
        blanked = partial(_blanked, _spellings(whole, ratio))
        shared["given"] = whole.given.map(blanked).kept()
        shared["chunks"] = whole.chunks.map(blanked).kept()
    studies = []
    for column in columns_in(outcome):
        others = {role: name for role, name in whole.columns.items() if name != column}
        study = replace(
            OutcomeStudy(**shared, whole=whole, ratio=ratio, templates=templates),
            columns={**others, "outcome": column},
            required={role: words for role, words in whole.required.items() if role in others},
            n_missing_outcomes=n_missing,
            notices=list(whole.notices),
            exclusions=Exclusions(),
            role_labels={**whole.role_labels, "outcome": _labels_of(whole, column)},
            event=whole.event if has_event_label(whole, column) else None,
        )
        studies.append(_without_missing(study) if n_missing and not keeps_missing else study)
    return studies
