"""The contents behind every result: reading its members, and writing and loading it as JSON."""

from __future__ import annotations

import json
import pkgutil
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import deepcopy
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.diagnostics.weights import StageWeights, balance_of, stage_weights
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.inference.intervals import EstimateVector
from directdml.inference.pooled_estimate import member
from directdml.results.weighted import HasWeights
from directdml.storage.contents import Contents, Kind, MissingValues, Question
from directdml.storage.notes import Note, as_note, averaged
from directdml.storage.numbers import Numbers, Part, without_rows
from directdml.storage.pooled_answers import pool_findings
from directdml.storage.reading import BALANCE_COLUMNS, load_contents
from directdml.storage.sources import export
from directdml.storage.values import plain
from directdml.storage.writing import store_contents
from directdml.study.estimand import Answer

Finding = TypeVar("Finding")
_CLASSES: dict[tuple[str, str], type[StoredResult]] = {}
"""Every result class, by its kind and its name. Older records give the estimand's name instead."""


class NoSuchMemberError(DataError, AttributeError):
    """A result was asked for something that its question, or its stored file, does not have."""


@cache
def _import_result_classes() -> None:
    """A result class makes itself known when its module is imported."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")


def result_class(kind: str, name: str) -> type[StoredResult]:
    """The class of that name, or else the plain `Result` or `ResultSet`."""
    _import_result_classes()
    return _CLASSES.get((kind, name), _CLASSES[kind, kind])


def note_rules(kind: str, name: str) -> Mapping[str, Note]:
    """The notes that a result class declares, with those of the classes that it extends."""
    classes = reversed(result_class(kind, name).__mro__)
    return {key: note for each in classes for key, note in vars(each).get("_notes", {}).items()}


def _is_one_number(numbers: Numbers) -> bool:
    return not numbers.axis and len(numbers.labels) == 1


def labelled_table(numbers: EstimateVector, level: float = 0.95) -> pd.DataFrame:
    """An interval is a label like any other, and not a range in which to look numbers up."""
    table = numbers.table(level)
    if isinstance(table.index, pd.IntervalIndex):
        table.index = table.index.astype(object)
    return table


def _missing_values(fit: Fit) -> MissingValues:
    study, schemas = fit.study, [stage.rows.layout.schema for stage in fit.query.stages]
    imputed = {schema.sources[j]: None for schema in schemas for j, _ in schema.imputed}
    is_by_design = "outcome" in fit.estimand.roles_that_may_be_missing()
    return MissingValues(
        rows_left_out=int(study.n_given[0] - study.n_rows),
        imputed=plain(list(imputed)),
        outcomes_kept=bool(study.has_missing_outcomes() and not is_by_design),
    )


class StoredResult(HasWeights):
    """Typed `Contents`, and whatever rows are behind them.

    A live result has its fit. A pooled one has the result of each `imputed` table. One that was
    loaded from JSON has neither.
    """

    _notes: ClassVar[Mapping[str, Note]] = {}
    """The shape of any note that is checked when loaded, or is not pooled by averaging."""

    estimand: str
    """The name of the estimand, such as "ATE"."""
    n: int
    """The number of rows that took part."""
    warnings: list[str]
    """The text of every caution."""
    settings: dict[str, Any]
    """The options of `estimate`, as they were applied."""

    def __init__(
        self,
        contents: Contents,
        fit: Fit | None = None,
        answer: Answer | None = None,
        weights: list[StageWeights] | None = None,
        *,
        imputed: Sequence[StoredResult] = (),
    ) -> None:
        self._contents, self._imputed = contents, tuple(imputed)
        self._live_fit, self._answer, self._live_weights = fit, answer, weights
        self.estimand, self.n = contents.fit.estimand, contents.fit.n
        self.warnings, self.settings = contents.warnings, contents.fit.settings
        self._members: dict[Hashable, Any] = {
            label: result_class(each.kind, each.result_class)(each)
            for label, each in contents.members.items()
        }

    def __init_subclass__(cls, estimand: str | None = None) -> None:
        """A subclass names its `estimand`, so that `from_json` returns it for older records too."""
        for name in filter(None, (cls.__name__, estimand)):
            _CLASSES[cls._kind(), name] = cls

    @staticmethod
    @abstractmethod
    def _kind() -> Kind:
        """The name of the base class: "Result" or "ResultSet"."""

    def _attach(self, members: Mapping[Hashable, StoredResult]) -> None:
        """Hold a whole result for each label. They are stored and pooled with this one."""
        self._members = dict(members)
        self._contents.members = {label: each._contents for label, each in members.items()}

    @property
    def _is_derived(self) -> bool:
        return self._contents.is_derived

    def _has(self, name: str) -> bool:
        return name in self._contents.parts or name in self._contents.notes

    def _lacks(self, name: str) -> NoSuchMemberError:
        message = f"This {self.estimand} result has no {name}."
        if self._contents.older_record is not None:
            message += " It was stored by an earlier version of directdml. Refit for this."
        return NoSuchMemberError(message)

    def _stored_part(self, name: str) -> Part:
        if name not in self._contents.parts:
            raise self._lacks(name)
        return self._contents.parts[name]

    @cached_property
    def _summaries(self) -> dict[str, Any]:
        """A panel can have thousands of cells, so a part's covariance is worked out only once."""
        return {}

    def _part(self, name: str) -> Any:
        """One of the `Answer.parts`: an `Estimate`, a table, or a dict of tables."""
        part = self._stored_part(name)
        if not isinstance(part, Mapping) and _is_one_number(part):
            return member(part)
        if name not in self._summaries:
            self._summaries[name] = without_rows(part)
        summary = self._summaries[name]
        if isinstance(summary, Mapping):
            return {
                arm: member(self._numbers(name, arm))
                if _is_one_number(numbers)
                else labelled_table(numbers)
                for arm, numbers in summary.items()
            }
        return labelled_table(summary)

    def _is_one_number(self, name: str) -> bool:
        part = self._stored_part(name)
        return not isinstance(part, Mapping) and _is_one_number(part)

    def _numbers(self, name: str | None = None, arm: str | None = None) -> Numbers:
        """A part, or a set's own numbers, with their influence values if the fit is at hand."""
        part = self._contents.numbers if name is None else self._stored_part(name)
        if not isinstance(part, Mapping):
            return part
        if arm is None or arm not in part:
            raise self._lacks(f"{name} for the arm {arm!r}")
        return part[arm]

    def _note(self, name: str) -> Any:
        """One of the `Answer.notes`."""
        if name not in self._contents.notes:
            raise self._lacks(name)
        return deepcopy(self._contents.notes[name])

    @property
    def _question(self) -> Question:
        return self._contents.question

    @property
    def _method(self) -> str:
        return str(self.settings["method"])

    @property
    def _control(self) -> object:
        return self._question.control

    @property
    def _fit(self) -> Fit:
        """The one fit behind this result. An analysis that can be pooled uses `_from_fit`."""
        if self._live_fit is not None:
            return self._live_fit
        if self._imputed:
            raise DataError(
                "This needs the rows of one table, and a pooled result stands for several. Fit "
                "each imputed table alone, and ask it of those results."
            )
        raise DataError("This result was loaded from JSON, which holds no rows. Refit for this.")

    @property
    def _fits(self) -> list[Fit]:
        """The fit to each imputed table, or else the one fit."""
        if any(table._live_fit is None for table in self._imputed):
            raise DataError(
                "This result was pooled from fits that were loaded from JSON, which holds no rows. "
                "Refit for this."
            )
        return [table._fit for table in self._imputed or [self]]

    def _from_fit(
        self, analysis: Callable[[Fit], Finding], notes: Mapping[str, Note] | None = None
    ) -> Finding:
        """Run an analysis on the fit, or on each imputed table's fit and pool what it finds.

        `pool_findings` says what it may give, and `notes` are the rules for an answer's notes.
        """
        findings = []
        for fit in self._fits:
            with fit.workers():
                findings.append(analysis(fit))
        return pool_findings(findings, notes) if self._imputed else findings[0]

    def _fit_table(self, name: str, compute: Callable[[Fit], object]) -> Any:
        """A description of the fit, which is worked out once and stored. Pooling averages it."""
        tables = self._contents.fit.tables
        if name not in tables:
            if self._contents.older_record is not None:
                raise self._lacks(name)
            values = []
            for fit in self._fits:
                with fit.workers():
                    values.append(as_note(compute(fit)))
            tables[name] = averaged(values)
        return deepcopy(tables[name])

    @property
    def _stage_weights(self) -> list[StageWeights]:
        if self._live_weights is None:
            self._live_weights = stage_weights(self._fit)
        return self._live_weights

    def _workers(self) -> AbstractContextManager[None]:
        return self._fit.workers()

    @property
    def covariates(self) -> list[Any]:
        """The columns that were adjusted for.

        Returns
        -------
        list
            Their names, with any that the estimand brings, such as time-varying covariates.
        """
        return self._contents.fit.adjusted_for

    @property
    def learners(self) -> pd.DataFrame:
        """The candidates that "auto" or a stack considered.

        Returns
        -------
        pandas.DataFrame
            Each candidate's held-out loss and its share of the blend. It is empty for one learner.
        """
        return self._contents.fit.learners.copy()

    @property
    def effective_sample_size(self) -> pd.Series:
        """The number of equally weighted rows that the weighted rows are worth, (Σw)²/Σw².

        Returns
        -------
        pandas.Series
            One size for each arm, or for each stage if there are several.
        """
        sizes = self._contents.fit.effective_sample_size
        return pd.Series(sizes, name="effective_sample_size", dtype=float).rename_axis("arm")

    def _fraction_missing(self) -> Array:
        if self._contents.fraction_missing is not None:
            return self._contents.fraction_missing
        if self._contents.is_pooled:
            raise self._lacks("fraction_missing for these pooled numbers")
        raise NoSuchMemberError(
            "Only a result from pool has a fraction_missing, and this one was not pooled."
        )

    def _balance(self) -> pd.DataFrame:
        summary = self._contents.fit
        if summary.balance is None:
            table = super()._balance().replace([np.inf, -np.inf], np.nan)
            summary.balance = table.reset_index().infer_objects().set_index(table.index.names)
        if summary.balance.empty:
            covariates = pd.Index([], name="covariate")
            return pd.DataFrame(index=covariates, columns=BALANCE_COLUMNS, dtype=float)
        return summary.balance.copy()

    @cached_property
    def _brief_balance(self) -> pd.DataFrame:
        """The differences in means, which are all that a summary needs and are quicker to find."""
        if self._contents.fit.balance is not None:
            return self.balance()
        with self._workers():
            return balance_of(self._stage_weights, shapes=False)

    def _complete(self) -> None:
        """Work out whatever is stored but was left until it was needed."""
        self.balance()
        if self._live_fit is not None and self._contents.fit.missing_values is None:
            with self._workers():
                self._contents.fit.missing_values = _missing_values(self._fit)
        for each in self._members.values():
            each._complete()

    def _add_default_analyses(self) -> None:
        """Remember whatever a report or a file shows without being asked."""
        for each in self._members.values():
            each._add_default_analyses()

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values, with all that is needed to repeat the run.

        Returns
        -------
        dict
            The numbers, the question, the settings, the diagnostics and the versions. It holds no
            rows of the table.
        """
        self._complete()
        self._add_default_analyses()
        return store_contents(self._contents)

    def to_json(self, path: str | Path | None = None) -> str:
        """Give the result as JSON, which `from_json` opens.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            A file to write it to.

        Returns
        -------
        str
            The JSON text of `to_dict`.
        """
        return export(json.dumps(self.to_dict(), indent=2, allow_nan=False), path)

    @classmethod
    def from_json(cls, source: str | Path | Mapping[str, object]) -> Self:
        """Open a stored result. It has every summary and table, and nothing that needs the rows.

        Parameters
        ----------
        source : str, pathlib.Path or dict
            A path, the text from `to_json`, or the dict from `to_dict`.

        Returns
        -------
        Result or ResultSet
            An instance of the class that was stored, such as `LATEResult`.
        """
        contents = load_contents(source, cls._kind(), note_rules)
        stored = result_class(contents.kind, contents.result_class)
        if not issubclass(stored, cls):
            name = stored.__name__
            raise DataError(f"This is a {name}. Open it with {name}.from_json.")
        return stored(contents)
