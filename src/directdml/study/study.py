"""A table with its roles assigned and its rows admitted, from which an estimand makes stages."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Arm, Array, Problem
from directdml.compute.parts import InMemory, Parts
from directdml.errors import Caution, DataError, DataWarning, count, listing, require_choice
from directdml.inference.units import Units
from directdml.spelling import option
from directdml.study import roles
from directdml.study.admission import (
    Required,
    admit,
    count_rows,
    spellings_of_no_name,
)
from directdml.study.exclusions import Exclusions, Flow
from directdml.study.factors import FactorReader
from directdml.study.fixed_effects import (
    absorbing_covariates,
    nested_categories,
    with_nested_indicators,
)
from directdml.study.functional import LinearFunctional
from directdml.study.groupings import one_role_each, with_combinations
from directdml.study.numbered_labels import NUMBERS_LIKE_LABELS, numbered_label_notices
from directdml.study.role_labels import RoleLabels, read_role_labels
from directdml.study.sampling_units import look_alike_notices, read_strata, read_units
from directdml.study.stage import Stage
from directdml.study.translation import align_target, translate, translated_rows
from directdml.study.treatments import Treatment
from directdml.tables.chunks import Chunk, open_chunks, promote_levels
from directdml.tables.codecs import Codec, Quantity
from directdml.tables.columns import Summary, factorize, is_missing
from directdml.tables.encoding import Encoder, summaries_of
from directdml.tables.frames import TableLike, find_column, index_levels, with_index_levels
from directdml.tables.labels import Levels
from directdml.tables.outcomes import Outcome
from directdml.tables.text import canonical
from directdml.tables.timestamps import Calendar


def _census(
    functional: LinearFunctional,
    regressors: list[Hashable],
    categories: Collection[Hashable],
    outcomes: dict[Hashable, frozenset[str]],
    chunk: Chunk,
) -> tuple[tuple[Summary, ...], Summary, Array, Array]:
    """Summaries of the regressors and the outcome; each stratum's rows, and those with none."""
    frame = chunk.frame
    summaries = summaries_of(frame, regressors, categories)
    stratum = functional.stratum_of(chunk, functional.arm_in(chunk))
    outcome, missing = Summary(0, 0), np.zeros(len(frame), bool)
    if not chunk.target:
        for column, words in outcomes.items():
            outcome += Summary.of(frame[column])
            missing |= is_missing(frame[column], words)
    n_strata = max(2, len(functional.arms))
    sizes = np.bincount(stratum, minlength=n_strata)
    return tuple(summaries), outcome, sizes, np.bincount(stratum[missing], minlength=n_strata)


def _labels_of(column: Hashable, chunk: Chunk) -> list[Hashable]:
    return [] if chunk.target else factorize(chunk.frame[column])[1]


@dataclass(frozen=True, kw_only=True)
class Study:
    """The user's table, with a role for each column that has one.

    Attributes
    ----------
    given, chunks
        Every row of the data and of any target sample, and those rows that take part.
    head, target_columns
        The data, or a sample of it if it is too large to hold; and the target's columns.
    n_given, flow
        The number of rows given in each sample; and how many of the data's take part, and why
        the others do not.
    n_missing_outcomes
        How many of those that take part lack the outcome.
    columns, required
        The column of each role, and the roles that a row must have a value for.
    role_labels
        For each role, the labels that the user named and the spellings of a missing value.
    admit, checksum
        What keeps a chunk's rows that take part, and a number that tells one set of them from
        another.
    strata
        In a survey, the number of each sampling unit's stratum.
    listed, categorical
        The covariates, if the user named them; and the columns that the user declared labels.
    smooth
        Whether every learner can be differentiated.
    automatic_regressor
        Whether the default recipe chooses the outcome models.
    absorbs
        Whether the estimand and the learners can absorb a covariate that is held as codes.
    notices
        What the user must be told about the table. Making a stage adds to them.
    """

    given: Parts[Chunk]
    chunks: Parts[Chunk]
    head: pd.DataFrame
    target_columns: list[Hashable] | None
    n_given: list[int]
    flow: Flow
    columns: dict[str, Hashable]
    required: Required
    role_labels: Mapping[str, RoleLabels]
    admit: Callable[[Chunk], Chunk]
    checksum: int
    n_missing_outcomes: int
    strata: pd.Series | None
    listed: list[Hashable] | None
    categorical: tuple[Hashable, ...]
    missing: str
    smooth: bool
    automatic_regressor: bool
    event: Hashable
    notices: list[Caution]
    adjusted: bool = True
    absorbs: bool = False
    exclusions: Exclusions = field(default_factory=Exclusions)

    @property
    def n_rows(self) -> int:
        return self.exclusions.applied_to(self.flow).n

    @property
    def n_positions(self) -> int:
        """The rows given, in the data and the target sample together."""
        return sum(self.n_given)

    @property
    def row_labels(self) -> pd.Index:
        """The data's index, or its positions if only a sample of it is at hand."""
        n = self.n_given[0]
        return self.head.index if len(self.head) == n else pd.RangeIndex(n)

    @property
    def label_columns(self) -> list[Hashable]:
        """The columns that hold labels even if they are numbers, as a cluster's number is."""
        naming = ("cluster", "second cluster", "stratum", *roles.FIXED_EFFECTS)
        return [*(self.columns[role] for role in naming if role in self.columns), *self.categorical]

    def chunk(self, what: str) -> Chunk:
        """All the rows, for an estimand that needs them in one place."""
        return self.chunks.gather(what)[0]

    def levels(self, role: str) -> Treatment:
        return Treatment.read(self.chunks, self.columns[role], role, self.role_labels.get(role))

    def has_missing_outcomes(self) -> bool:
        return self.n_missing_outcomes > 0

    def outcome_text(self, stage: Stage) -> str:
        """The outcome's name, with the label that counts as 1 if it was recoded."""
        column = self.columns.get("outcome")
        event = None if stage.outcome_reader is None else stage.outcome_reader.event
        return f"{column} = {event}" if event else str(column)

    def where(self, rows: Array) -> Study:
        """Some of the rows of `chunk`."""
        return replace(self, chunks=InMemory([self.chunk("A subset").keep(rows)]))

    def adjusting_for(self, covariates: list[Hashable]) -> Study:
        """The same rows with other covariates, and with notices of their own."""
        return replace(self, listed=covariates, notices=[], exclusions=Exclusions())

    def unadjusted(self) -> Study:
        unadjusted = self.adjusting_for([])
        return replace(unadjusted, adjusted=False, smooth=True, automatic_regressor=False)

    def covariates(self, varied: Collection[Hashable] = ()) -> list[Hashable]:
        if self.listed is not None:
            return self.listed
        chosen, notices = roles.default_covariates(
            self.head, self.n_given[0], self.target_columns, self.columns, varied
        )
        self.notices.extend(notices)
        return chosen

    @cached_property
    def units(self) -> Units:
        return read_units(
            self.chunks,
            self.columns,
            head=self.head,
            row_labels=self.row_labels,
            n_positions=self.n_positions,
            checksum=self.checksum,
            strata=self.strata,
        )

    @cached_property
    def fixed_effects(self) -> tuple[FactorReader, ...]:
        """What reads each fixed effect. A combination of columns is one column by now."""
        columns = [self.columns[role] for role in roles.FIXED_EFFECTS if role in self.columns]
        return tuple(FactorReader.fit(self.chunks, column) for column in dict.fromkeys(columns))

    @cached_property
    def given_folds(self) -> Levels | None:
        if "fold" not in self.columns:
            return None
        seen = self.chunks.each(partial(_labels_of, self.columns["fold"]))
        return Levels.of(label for labels in seen for label in labels)

    def stage(
        self,
        name: str,
        functional: LinearFunctional,
        *,
        outcome: str | None = "outcome",
        also: Sequence[Hashable] = (),
        treatment: Array | None = None,
        dense: bool = False,
    ) -> Stage:
        """A stage that regresses the column whose role is `outcome` on the covariates.

        `also` lists further regressors, such as a mediator. With no such role there is no outcome.
        A functional with no arms or dose needs each row's `treatment`, which decides whether a
        category's levels can be absorbed.

        A category with many levels is held as codes, unless `dense` asks for its indicators.
        """
        chosen = dict.fromkeys([*self.covariates(functional.varied), *functional.varied, *also])
        needed = [column for column in chosen if column != functional.treatment]
        self.notices.extend(roles.target_weight_notices(self.target_columns, self.columns, needed))
        if functional.dosed:
            needed.insert(0, functional.treatment)
        head = self.head
        chunks = self.chunks.map(partial(align_target, needed, list(head.columns))).kept()
        wanted = [outcome, "earlier outcome"] if outcome == "outcome" else [outcome]
        regressed = [str(role) for role in wanted if role in self.columns]
        outcomes = [self.columns[role] for role in regressed]
        words = {self.columns[role]: self.role_labels[role].missing for role in regressed}
        census = partial(_census, functional, needed, self.label_columns, words)
        summaries, of_outcome, sizes, missing = chunks.total(census)
        encoder, reader = self._encoder(functional, needed, list(summaries)), None
        if not dense:
            # A functional can move only the columns of `x`.
            coded = [c for c in encoder.many_levelled if c not in functional.varied]
            encoder = encoder.with_form("codes apart", coded)
        if outcomes:
            arms = self._arms_with_missing_outcomes(functional, outcomes, also, sizes, missing)
            functional = replace(functional, arms=arms)
            event = self.event if outcome == "outcome" else None
            reader = Outcome.fit(outcomes[0], of_outcome, event, str(outcome), words[outcomes[0]])
            if len(outcomes) > 1:
                reader = reader.since(outcomes[1])
        to_problem = partial(
            translate,
            columns=self.columns,
            functional=functional,
            encoder=encoder,
            outcome=reader,
            folds=self.given_folds,
            fixed_effects=self.fixed_effects if self.adjusted else (),
        )
        rows = translated_rows(chunks, to_problem, sizes)
        nested = [] if dense else nested_categories(rows, encoder, treatment)
        if nested := [column for column in nested if column not in functional.varied]:
            encoder = encoder.with_form("codes apart", nested)
            to_problem = partial(to_problem, encoder=encoder)
            rows = translated_rows(chunks, to_problem, sizes)
        if not dense and (outcome == "outcome" or not outcomes):
            self._notice_numbered_labels(rows.for_checks(), encoder)
        stage = Stage(
            name=name,
            rows=rows,
            chunks=chunks,
            to_problem=to_problem,
            functional=functional,
            encoder=encoder,
            outcome_reader=reader,
            bounds=None if reader is None else reader.bounds,
            counts_events=outcome == "outcome",
        )
        if not dense:
            stage = with_nested_indicators(stage, treatment)
        return absorbing_covariates(stage, treatment) if self.absorbs else stage

    def _notice_numbered_labels(self, rows: Problem, encoder: Encoder) -> None:
        """One stage's notices are enough, since the others have the same covariates."""
        if not any(notice.code == NUMBERS_LIKE_LABELS for notice in self.notices):
            self.notices.extend(numbered_label_notices(rows, encoder))

    def _encoder(
        self, functional: LinearFunctional, needed: list[Hashable], summaries: list[Summary]
    ) -> Encoder:
        moved = [functional.treatment, *functional.varied]
        encoder, imputed = Encoder.fit(needed, summaries, self.missing, functional.dosed)
        encoder, idle = encoder.without_constants(moved)
        self.notices.extend(imputed + idle)
        codecs = [c if c.column in moved else self._with_calendar(c) for c in encoder.codecs]
        return Encoder(tuple(codecs))

    def _with_calendar(self, codec: Codec) -> Codec:
        """The default also adjusts for a date's cycles. A named learner gets what it asked for."""
        if not (isinstance(codec, Quantity) and codec.holds_dates and codec.column in self.head):
            return codec
        days = codec.reader(self.head[codec.column])
        calendar = Calendar.of(days, getattr(codec.dtype, "tz", None))
        if not calendar.cycles:
            return codec
        if self.automatic_regressor:
            return replace(codec, calendar=calendar)
        self.notices.append(
            DataWarning(
                f"The dates in {codec.column!r} are adjusted for only as a trend, and not by "
                f"{' or '.join(calendar.cycles)}. If those matter, add them to the table as "
                "columns. Only the default learners do that themselves.",
                code="trend-only",
            )
        )
        return codec

    def _arms_with_missing_outcomes(
        self,
        functional: LinearFunctional,
        outcomes: list[Hashable],
        also: Sequence[Hashable],
        sizes: Array,
        missing: Array,
    ) -> tuple[Arm, ...]:
        """The arms once rows with no outcome stay in: α must then undo that loss too."""
        if not missing.any():
            return functional.arms
        named = " or ".join(map(repr, outcomes))
        if missing.sum() == (sizes[:-1] if functional.two_samples else sizes).sum():
            raise DataError(f"No rows are left to analyse: every row lacks the outcome {named}.")
        arms = list(functional.arms)
        for a, arm in enumerate(functional.arms):
            if arm.known != 0 and 0 < missing[a] == sizes[a]:
                raise DataError(
                    f"The outcome {named} is missing in every row of the arm {arm.label!r}."
                )
            if arm.known and missing[a]:
                arms[a] = replace(arm, known=None)
        given = listing([*also, functional.treatment]) if also else "the treatment"
        self.notices.append(
            DataWarning(
                f"The outcome {named} is missing in {count(int(missing.sum()), 'row')}. They stay "
                "in the population, on the assumption that they are missing at random given "
                f"{given} and the covariates. {option('missing', 'drop')} leaves them out.",
                code="missing-outcomes",
            )
        )
        return tuple(arms)


def open_study(
    data: TableLike,
    target: TableLike,
    wanted: Mapping[str, object],
    may_be_missing: Collection[str],
    *,
    labels_of_roles: Sequence[RoleLabels] = (),
    covariates: object,
    categorical: object,
    missing: str,
    smooth: bool,
    automatic_regressor: bool,
    event: Hashable,
) -> Study:
    require_choice(missing, "missing", ("handle", "drop", "raise"))
    data, wanted = roles.attach_given(data, one_role_each(data, wanted))
    names = None if covariates is None else roles.as_names(covariates)
    samples = {"data": data} if target is None else {"data": data, "target sample": target}
    given, (head, *target_heads), n_given = open_chunks(samples)
    labels = [] if categorical is None else roles.as_names(categorical, "categorical")
    mentioned = [*roles.names_in(wanted), *(names or []), *labels]
    named = {canonical(name) for name in mentioned if isinstance(name, str)}
    if levels := [level for level in index_levels(head) if canonical(level) in named]:
        given = given.map(partial(promote_levels, levels)).kept()
        head = with_index_levels(levels, head)
    given, head, wanted = with_combinations(given, head, wanted)
    columns = roles.assign_roles(head, wanted)
    needed = [role for role in columns if role not in (*roles.DESIGN, *may_be_missing)]
    needed.sort(key=lambda role: role != "outcome")
    role_labels = read_role_labels(head, columns, labels_of_roles, event)
    required = {role: role_labels[role].missing for role in needed}
    for role in roles.FIXED_EFFECTS:
        if role in columns:
            required[role] = spellings_of_no_name(head[columns[role]])
    outcome_words = role_labels["outcome"].missing if "outcome" in columns else None
    flow, n_missing_outcomes, checksum, mean_weights, notices = count_rows(
        given, columns, required, outcome_words, missing, has_target=target is not None
    )
    listed = None if names is None else roles.listed_covariates(head, names, columns)
    admitted = partial(admit, columns, required, mean_weights)
    chunks, strata = given.map(admitted).kept(), None
    categories = tuple(find_column(head.columns, name, "category") for name in labels)
    notices += roles.unused_category_notices(categories, listed, columns)
    notices += look_alike_notices(head, columns)
    if "stratum" in columns:
        strata, lonely = read_strata(given, columns)
        notices += lonely
    return Study(
        given=given,
        chunks=chunks,
        strata=strata,
        head=head,
        target_columns=list(target_heads[0].columns) if target_heads else None,
        n_given=n_given,
        flow=flow,
        columns=columns,
        required=required,
        role_labels=role_labels,
        admit=admitted,
        checksum=checksum,
        n_missing_outcomes=n_missing_outcomes,
        listed=listed,
        categorical=categories,
        missing=missing,
        smooth=smooth,
        automatic_regressor=automatic_regressor,
        event=event,
        notices=notices,
    )
