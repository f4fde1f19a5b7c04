"""A table with its roles assigned and its rows admitted, from which an estimand makes stages."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from directdml.compute.parts import InMemory, Parts
from directdml.errors import Caution, DataError, DataWarning, count, listing, require_choice
from directdml.inference.units import Units
from directdml.risk.problem import Arm, Array
from directdml.study import roles
from directdml.study.admission import Admission, spellings_of_a_gap
from directdml.study.nesting import nests_in_clusters
from directdml.study.question import Question
from directdml.study.stage import Stage
from directdml.study.translation import Response, Translator, align_target, cluster_keys
from directdml.study.treatments import Treatment
from directdml.tables.chunks import Chunk, Table
from directdml.tables.columns import Summary, factorize, is_missing
from directdml.tables.encoding import Encoder, map_columns
from directdml.tables.frames import TableLike
from directdml.tables.labels import Levels
from directdml.tables.outcomes import Outcome


@dataclass(frozen=True)
class _Census:
    """One pass over the rows: summaries of the columns, and the rows of each stratum."""

    question: Question
    columns: list[Hashable]
    categories: Collection[Hashable]
    outcomes: dict[Hashable, frozenset[str]]

    def _summary(self, series: pd.Series) -> Summary:
        return Summary.of(series.astype("category") if series.name in self.categories else series)

    def __call__(self, chunk: Chunk) -> tuple[tuple[Summary, ...], Summary, Array, Array]:
        """The regressors' summaries, the outcome's, all rows, and the rows with no outcome."""
        frame, question = chunk.frame, self.question
        found = map_columns(self._summary, [frame[c] for c in self.columns], len(frame))
        stratum = question.stratum_of(chunk, question.arm_of(frame))
        outcome, lost = Summary(0, 0), np.zeros(len(frame), bool)
        if not chunk.target:
            for column, words in self.outcomes.items():
                outcome += Summary.of(frame[column])
                lost |= is_missing(frame[column], words)
        n_strata = max(2, len(question.arms))
        sizes = np.bincount(stratum, minlength=n_strata)
        return tuple(found), outcome, sizes, np.bincount(stratum[lost], minlength=n_strata)


def _labels_of(column: Hashable, chunk: Chunk) -> list[Hashable]:
    return [] if chunk.target else factorize(chunk.frame[column])[1]


def _count_gaps(column: Hashable, words: frozenset[str], chunk: Chunk) -> int:
    return 0 if chunk.target else int(is_missing(chunk.frame[column], words).sum())


@dataclass(frozen=True)
class Study:
    """`chunks` holds the rows that take part, in the user's own terms.

    `listed` is the covariates if the user named them. `smooth` says that every learner can be
    differentiated. Making a stage adds to `notices`.
    """

    table: Table
    chunks: Parts[Chunk]
    admission: Admission
    listed: list[Hashable] | None
    missing: str
    smooth: bool
    event: Hashable
    notices: list[Caution] = field(default_factory=list)
    adjusted: bool = True

    @property
    def columns(self) -> dict[str, Hashable]:
        """The column of each role."""
        return self.admission.columns

    @property
    def n_rows(self) -> int:
        return self.admission.n_source

    def chunk(self, what: str) -> Chunk:
        """All the rows, for an estimand that needs them in one place."""
        return self.chunks.gather(what)[0]

    def levels(self, role: str) -> Treatment:
        return Treatment.read(self.chunks, self.columns[role], role)

    def has_lost_outcomes(self) -> bool:
        column = self.columns["outcome"]
        words = spellings_of_a_gap(self.table.head[column])
        return self.chunks.total(partial(_count_gaps, column, words)) > 0

    def outcome_text(self, stage: Stage) -> str:
        """The outcome's name, with the label that counts as 1 if it was recoded."""
        response, column = stage.translator.response, self.columns.get("outcome")
        event = None if response is None else response.reader.event
        return f"{column} = {event}" if event else str(column)

    def where(self, rows: Array) -> Study:
        """Some of the rows of `chunk`."""
        return replace(self, chunks=InMemory([self.chunk("A subset").keep(rows)]))

    def adjusting_for(self, covariates: list[Hashable]) -> Study:
        """The same rows with other covariates, and with notices of their own."""
        return replace(self, listed=covariates, notices=[])

    def unadjusted(self) -> Study:
        return replace(self.adjusting_for([]), adjusted=False, smooth=True)

    def covariates(self, varied: Collection[Hashable] = ()) -> list[Hashable]:
        if self.listed is not None:
            return self.listed
        chosen, notices = roles.default_covariates(self.table, self.columns, varied)
        self.notices.extend(notices)
        return chosen

    @cached_property
    def units(self) -> Units:
        table = self.table
        if "cluster" not in self.columns:
            n_units = min(table.n_rows, self.chunks.most_units or table.n_rows)
            return Units(n_units, None, table.row_labels, self.admission.checksum)
        return Units.of_clusters(
            self.chunks.map(partial(_positions_and_clusters, self.admission)), table.row_labels
        )

    @cached_property
    def _given_folds(self) -> Levels | None:
        if "fold" not in self.columns:
            return None
        seen = self.chunks.each(partial(_labels_of, self.columns["fold"]))
        return Levels.of(label for labels in seen for label in labels)

    def stage(
        self,
        name: str,
        question: Question,
        *,
        outcome: str | None = "outcome",
        also: Sequence[Hashable] = (),
    ) -> Stage:
        """A stage that regresses the column whose role is `outcome` on the covariates.

        `also` lists further regressors, such as a mediator. With no such role there is no outcome.
        """
        chosen = dict.fromkeys([*self.covariates(question.varied), *question.varied, *also])
        needed = [column for column in chosen if column != question.treatment]
        self.notices.extend(roles.target_weight_notices(self.table, self.columns, needed))
        if question.dosed:
            needed.insert(0, question.treatment)
        head = self.table.head
        chunks = self.chunks.map(partial(align_target, needed, list(head.columns))).kept()
        regressed = [outcome, "earlier outcome"] if outcome == "outcome" else [outcome]
        outcomes = [self.columns[role] for role in regressed if role in self.columns]
        # A cluster's number is a name, so as a covariate it is a category.
        categories = [self.columns["cluster"]] if "cluster" in self.columns else []
        gaps = {column: spellings_of_a_gap(head[column]) for column in outcomes}
        found, of_outcome, sizes, lost = chunks.total(_Census(question, needed, categories, gaps))
        encoder = self._encoder(question, needed, list(found))
        response = None
        if outcomes:
            arms = self._keeping_lost(question, outcomes, also, sizes, lost)
            question = replace(question, arms=arms)
            event = self.event if outcome == "outcome" else None
            response = Response(
                outcomes[0],
                Outcome.fit(outcomes[0], of_outcome, event, str(outcome)),
                *outcomes[1:],
            )
        translator = Translator(self.admission, question, encoder, response, self._given_folds)
        rows = translator.rows(chunks, sizes)
        if nests_in_clusters(rows.pilot):
            translator = replace(translator, within_clusters=True)
            rows = translator.rows(chunks, sizes)
        bounds = None if response is None else response.bounds
        return Stage(name, rows, translator, chunks, bounds, counts_events=outcome == "outcome")

    def _encoder(
        self, question: Question, needed: list[Hashable], summaries: list[Summary]
    ) -> Encoder:
        if question.dosed:
            summaries[0] = summaries[0].as_quantity()
        encoder, imputed = Encoder.fit(needed, summaries, self.missing)
        encoder, idle = encoder.without_constants([question.treatment, *question.varied])
        self.notices.extend(imputed + idle)
        return encoder

    def _keeping_lost(
        self,
        question: Question,
        outcomes: list[Hashable],
        also: Sequence[Hashable],
        sizes: Array,
        lost: Array,
    ) -> tuple[Arm, ...]:
        """The arms once rows with no outcome stay in: α must then undo that loss too."""
        if not lost.any():
            return question.arms
        named = " or ".join(map(repr, outcomes))
        if lost.sum() == sizes[0 if question.two_samples else slice(None)].sum():
            raise DataError(f"No rows are left to analyse: every row lacks the outcome {named}.")
        arms = list(question.arms)
        for a, arm in enumerate(question.arms):
            if arm.known != 0 and 0 < lost[a] == sizes[a]:
                raise DataError(
                    f"The outcome {named} is missing in every row of the arm {arm.label!r}."
                )
            if arm.known and lost[a]:
                arms[a] = replace(arm, known=None)
        given = listing([*also, question.treatment]) if also else "the treatment"
        self.notices.append(
            DataWarning(
                f"The outcome {named} is missing in {count(int(lost.sum()), 'row')}. They stay in "
                "the population, on the assumption that they are missing at random given "
                f"{given} and the covariates. missing='drop' leaves them out."
            )
        )
        return tuple(arms)


def _positions_and_clusters(admission: Admission, chunk: Chunk) -> tuple[Array, Array]:
    return chunk.position, np.asarray(cluster_keys(admission, chunk))


def open_study(
    data: TableLike,
    target: TableLike,
    wanted: Mapping[str, object],
    may_be_missing: Collection[str],
    *,
    covariates: object,
    missing: str,
    smooth: bool,
    event: Hashable,
) -> Study:
    require_choice(missing, "missing", ("handle", "drop", "raise"))
    data, wanted = roles.attach_given(data, wanted)
    names = None if covariates is None else roles.as_names(covariates)
    table = Table.open(data, target).with_index_levels([*wanted.values(), *(names or [])])
    columns = roles.assign_roles(table, wanted)
    required = [role for role in columns if role not in (*roles.DESIGN, *may_be_missing)]
    required.sort(key=lambda role: role != "outcome")
    admission, notices = Admission.fit(table, columns, required, missing)
    listed = None if names is None else roles.listed_covariates(table, names, columns)
    chunks = table.chunks.map(admission).kept()
    return Study(table, chunks, admission, listed, missing, smooth, event, notices)
