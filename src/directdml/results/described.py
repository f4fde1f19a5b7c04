"""What every result can say for a paper's tables: who was studied, and who was left out."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.analyses.arm_means import adding_up_to
from directdml.arrays.problem import Array
from directdml.diagnostics.weights import stage_weights
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.estimation.many_outcomes import with_every_stage
from directdml.inference.estimate import Estimate
from directdml.report import baseline
from directdml.report.journal import Figure, Origin
from directdml.results.baseline import BaselineTable, describe_baseline
from directdml.results.stored import StoredResult
from directdml.storage.contents import Section
from directdml.study.admission import Columns
from directdml.study.capabilities import Arms
from directdml.study.roles import as_names
from directdml.study.sampling_units import cluster_keys, second_cluster_keys
from directdml.tables.chunks import Chunk

OF_COVARIATES, AS_ASKED = "baseline table", "baseline table of the columns asked for"


def _exclusions(fit: Fit) -> pd.DataFrame:
    return fit.study.exclusions.applied_to(fit.study.flow).series().to_frame()


def _clusters_in(columns: Columns, row_groups: Array | None, chunk: Chunk) -> list[Array]:
    """The distinct keys in each way of clustering, among the study's rows that take part."""
    if chunk.target:
        return [np.empty(0, np.uint64)] * (1 + ("second cluster" in columns))
    ways = [cluster_keys(columns, chunk), second_cluster_keys(columns, chunk)]
    used = slice(None) if row_groups is None else row_groups >= 0
    return [pd.unique(keys[used]) for keys in ways if keys is not None]


def _count_clusters(fit: Fit) -> list[int]:
    if "cluster" not in fit.study.columns:
        return []
    keys_of = partial(_clusters_in, fit.study.columns, fit.query.row_groups)
    ways = zip(*fit.study.chunks.each(keys_of), strict=True)
    return [len(pd.unique(np.concatenate(keys))) for keys in ways]


def _control_mean(method: str, fit: Fit) -> list[float]:
    """The adjusted mean under the control, and the effect's standard error, if there is one mean.

    The numbers of a curve each have a control of their own.
    """
    arms, effects = fit.query.capabilities.arms, fit.answer(method).numbers
    if not isinstance(arms, Arms) or len(effects) > len(arms.pairs):
        return []
    try:
        means = list(arms.means(with_every_stage(fit).scores(method)))
    except DataError:  # `means()` says why. A table only leaves its cell empty.
        return []
    return [float(adding_up_to(effects, means)[1].estimate[0]), float(effects.std_error.min())]


class HasTables(StoredResult):
    """Table 1 and the counts of a flow diagram. Both are stored with the result."""

    @property
    def _has_rows(self) -> bool:
        return all(each._live_fit is not None for each in self._imputed or [self])

    def _baseline(self, name: str, columns: object = None) -> BaselineTable:
        """The table stored under this name. Its figures are pooled, and its words are not."""
        tables: dict[int, BaselineTable] = {}

        def part(place: int, fit: Fit) -> Any:
            if id(fit) not in tables:
                tables[id(fit)] = describe_baseline(
                    stage_weights(fit), columns, fit.query.row_groups
                )
            return tables[id(fit)]._stored()[place]

        figures = self._fit_table(name, partial(part, 0))
        return BaselineTable._from_stored(
            figures, self._fit_table(f"{name}: words", partial(part, 1))
        )

    def _baseline_of(self, columns: list[Hashable]) -> BaselineTable:
        stored = self._contents.fit.tables
        if self._has_rows:
            for name in (AS_ASKED, f"{AS_ASKED}: words"):
                stored.pop(name, None)
            return self._baseline(AS_ASKED, columns)
        if AS_ASKED in stored and {*map(str, columns)} <= {*self._baseline(AS_ASKED)._variables}:
            return self._baseline(AS_ASKED)._only(columns)
        return self._baseline(OF_COVARIATES)._only(columns)

    def baseline_table(
        self,
        columns: Hashable | Iterable[Hashable] | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
    ) -> BaselineTable:
        """Describe who was studied in each group, before and after weighting: a paper's Table 1.

        A number has its mean and standard deviation, and a category the count and share of each
        level. Missing values are counted, and never filled in. The report and the stored result
        have the table of the covariates, or of the columns that were last asked for.

        Parameters
        ----------
        columns : list of column names, optional
            By default, the covariates. A result loaded from JSON has only those that were stored.
        labels : dict, optional
            From the names of columns to the words to print.

        Returns
        -------
        BaselineTable
            It prints as text, and has ``to_frame``, ``to_latex``, ``to_markdown`` and ``to_html``.
        """
        if columns is None:
            return self._baseline(OF_COVARIATES)._labelled(labels)
        return self._baseline_of(as_names(columns, "columns"))._labelled(labels)

    @property
    def exclusions(self) -> pd.Series:
        """The rows that were left out, for a flow diagram.

        Returns
        -------
        pandas.Series
            A count for each reason, in the order applied. No row counts twice, so with `n` they
            sum to the rows given. Where a table has several rows a person, both count people.
        """
        table = self._fit_table("exclusions", _exclusions)
        if table.shape[1] != 1:
            raise DataError("The stored result is damaged: its exclusions are not one column.")
        counts = table.iloc[:, 0].astype("int64")
        return counts.set_axis(pd.Index(list(counts.index), name="reason", dtype=object))

    def _complete(self) -> None:
        super()._complete()
        if self._live_fit is not None:
            self._baseline(OF_COVARIATES)
            self._fit_table("exclusions", _exclusions)
            self._origin()

    def _figures_of_fit(self, name: str, compute: Callable[[Fit], list[Any]]) -> list[Any]:
        """A file from an earlier release has none."""
        if name not in self._contents.fit.tables and not self._has_rows:
            return []
        figures = self._fit_table(name, compute)
        if not isinstance(figures, list) or any(isinstance(each, str) for each in figures):
            raise DataError(f"The stored result is damaged: its {name!r} is not a list of numbers.")
        return [np.nan if each is None else each for each in figures]

    def _control_means(self) -> dict[Any, Figure]:
        """By outcome, or under None if there is one outcome."""
        if self._is_derived:
            return {}
        figures = self._figures_of_fit("control mean", partial(_control_mean, self._method))
        return {None: Figure(*figures[:2])} if figures else {}

    def _first_stage_f(self) -> float | None:
        """The squared t statistic, for each column that was combined into the instrument."""
        if not self._has("first_stage") or not self._is_one_number("first_stage"):
            return None
        first, width = self._part("first_stage"), self._contents.notes.get("instrument_columns", 1)
        if width > 1 and first.estimate < 0:
            return 0.0  # The combination predicts the treatment the wrong way round.
        return (first.estimate / first.std_error) ** 2 / width if first.std_error else np.inf

    def _origin(self) -> Origin:
        """What a journal's table says under this result's estimates."""
        p_value = np.nan
        if self._has("pretrend_p_value"):
            p_value = getattr(self, "pretrend_p_value", np.nan)
        return Origin(
            self._question,
            self._contents.fit,
            len(self.warnings),
            self._control_means(),
            self._figures_of_fit("clusters", _count_clusters),
            self._first_stage_f(),
            None if np.isnan(p_value) else p_value,
        )

    def _handed_out(self, estimate: Estimate) -> Estimate:
        """An estimate that keeps its sample size, and the rest, in `results_table`."""
        vars(estimate)["_from"] = self._origin()
        return estimate

    def _sections_on_who_was_studied(self) -> list[Section]:
        stored, sections = self._contents.fit.tables, []
        if "exclusions" in stored and len(self.exclusions):
            sections.append(
                Section("Who was left out", baseline.flow_rows(self.exclusions, self.n))
            )
        if OF_COVARIATES in stored:
            table = self._baseline(AS_ASKED if AS_ASKED in stored else OF_COVARIATES)._text_table()
            sections.append(Section("Who was studied", table.report_rows(), table.note))
        return sections
