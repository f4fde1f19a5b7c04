"""All that a result knows without its rows. Summaries, reports and pooling read only this."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from directdml.analyses.sensitivity import Sensitivity
from directdml.arrays.problem import Array
from directdml.inference.imputations import PooledVector, missing_information
from directdml.storage.numbers import Numbers, Part, without_rows
from directdml.storage.values import Record

Kind = Literal["Result", "ResultSet"]


@dataclass(frozen=True)
class Question:
    """What was asked, as plain values.

    `null` is the value that means no effect, or None for a mean. `details` are the estimand's own,
    such as its arms, as they were applied. `arguments` are the estimand's as they were given;
    formats 1 and 2 lack them.
    """

    description: str
    outcome: Any
    event: Any
    treatment: Any
    null: float | None
    details: Mapping[str, Any] = field(default_factory=dict)
    arguments: dict[str, Any] | None = None

    @property
    def treated(self) -> Any:
        return self.details.get("treated")

    @property
    def control(self) -> Any:
        return self.details.get("control")


@dataclass(frozen=True)
class Wording:
    """What is said of the numbers. With `log_scale` they are the logarithms of ratios."""

    subject: str
    assumptions: tuple[str, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    curve: bool = False
    method: str = ""
    log_scale: bool = False


@dataclass(frozen=True)
class MissingValues:
    """The covariates that were `imputed` with a constant, and what became of incomplete rows."""

    rows_left_out: int
    imputed: list[Any]
    outcomes_kept: bool


@dataclass(eq=False)
class FitSummary:
    """How the fit went. Every set that is derived from one fit shares it.

    `balance`, `missing_values` and the `tables` are costly, so they are filled in when first read.
    """

    estimand: str
    n: int
    settings: dict[str, Any]
    versions: dict[str, str]
    effective_sample_size: dict[str, float | None]
    learners: pd.DataFrame
    rounds: pd.DataFrame
    capped_share: float | None = None
    balance: pd.DataFrame | None = None
    missing_values: MissingValues | None = None
    tables: dict[str, Any] = field(default_factory=dict)

    def candidates(self, nuisance: str) -> dict[str, float]:
        """Each candidate's share of the blend for the "riesz" or the "outcome" function."""
        shares = self.learners["share"].to_dict() if len(self.learners) else {}
        return {name: share for (function, name), share in shares.items() if function == nuisance}

    @property
    def n_imputations(self) -> int | None:
        """The number of imputed tables, if the fits to several were pooled."""
        return self.settings.get("imputations")

    @property
    def adjusted_for(self) -> list[Any]:
        """Older records do not tell the baseline covariates from those that the estimand brings."""
        return list(self.settings.get("adjusted_for", self.settings["covariates"]))


@dataclass(frozen=True)
class Comparison:
    """The `table` of one number under each method, and the `cautions` about the other methods."""

    table: pd.DataFrame
    cautions: Sequence[str] = ()


@dataclass(frozen=True)
class Unadjusted:
    """The same estimand with no covariates. It is NaN if there was a `failure`."""

    numbers: Numbers
    failure: str = ""


@dataclass(frozen=True, eq=False)
class Section:
    """Part of a report. Its `plots` are not stored, so a `table` of estimates is drawn instead."""

    title: str
    rows: Sequence[Sequence[str]] = ()
    text: str = ""
    code: str = ""
    facts: Sequence[Sequence[str]] = ()
    cautions: Sequence[str] = ()
    plots: Sequence[Any] = ()
    table: pd.DataFrame | None = None
    level: float = 0.95

    @property
    def is_empty(self) -> bool:
        return not any((self.rows, self.text, self.code, self.facts, self.cautions, self.plots))


@dataclass(eq=False)
class Contents:
    """The numbers that were asked for, and all that comes with them.

    Attributes
    ----------
    kind, result_class
        The names of the base class and of the class that shows these contents.
    parts, notes
        Further numbers with standard errors, and descriptions without any, by name.
    quotient
        The two numbers of which the answer is the ratio, if it is one.
    analyses
        What has been asked of the result since, by its title in the report.
    members
        Whole results by label, such as each outcome's own.
    fraction_missing
        For each number of a pooled result, the share of its variance that the imputations add.
    comparison, unadjusted
        For one number. They are filled in when first read.
    is_derived
        Whether these are further numbers from a fit, and not the answer to its own question.
    extras
        Keys of a stored file that only the result's own class, or some other program, reads.
    older_record
        The file, if it had an earlier format. Until more is asked of it, it is written back as is.
    """

    kind: Kind
    result_class: str
    numbers: Numbers
    question: Question
    wording: Wording
    fit: FitSummary
    warnings: list[str]
    parts: dict[str, Part] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    quotient: Numbers | None = None
    analyses: dict[str, Analysis] = field(default_factory=dict)
    members: dict[Hashable, Contents] = field(default_factory=dict)
    fraction_missing: Array | None = None
    comparison: Comparison | None = None
    unadjusted: Unadjusted | None = None
    is_derived: bool = False
    extras: Record = field(default_factory=dict)
    older_record: Record | None = None

    @property
    def is_pooled(self) -> bool:
        return self.fit.n_imputations is not None or self.fraction_missing is not None

    @property
    def missing_information(self) -> Array | None:
        """For each number of a pooled result, Rubin's fraction of missing information."""
        if self.fraction_missing is None:
            return None
        return missing_information(self.fraction_missing, self.fit.n_imputations or np.inf)

    def finish_analyses(self) -> None:
        """Make the sections that were left until they were needed."""
        for title, analysis in self.analyses.items():
            if callable(analysis):
                self.analyses[title] = analysis()

    def __getstate__(self) -> dict[str, Any]:
        self.finish_analyses()
        return vars(self)

    def derived(
        self,
        result_class: str,
        numbers: Numbers,
        wording: Wording,
        *,
        null: float | None,
        parts: dict[str, Part],
        notes: dict[str, Any],
        warnings: Sequence[str],
    ) -> Contents:
        """Other numbers from the same fit. They share its assumptions and its cautions."""
        return Contents(
            kind="ResultSet",
            result_class=result_class,
            numbers=numbers,
            question=replace(self.question, null=null),
            wording=replace(
                wording, assumptions=self.wording.assumptions, method=self.wording.method
            ),
            fit=self.fit,
            warnings=list(dict.fromkeys([*self.warnings, *warnings])),
            parts=parts,
            notes=notes,
            is_derived=True,
            fraction_missing=(
                numbers.fraction_missing if isinstance(numbers, PooledVector) else None
            ),
        )

    def without_rows(self) -> Contents:
        """A copy that is small enough to keep for the report."""
        parts = {name: without_rows(part) for name, part in self.parts.items()}
        return replace(self, numbers=without_rows(self.numbers), parts=parts, analyses={})


Analysis = Contents | Section | Sensitivity | Callable[[], Section]
"""A derived set, a section, bounds under confounding, or what makes a section when it is needed."""
