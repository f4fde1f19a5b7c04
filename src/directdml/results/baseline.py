"""Table 1, which every result and every set of weights can give."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from directdml.arrays.problem import Array
from directdml.diagnostics.baseline import INDEX, baseline_figures, headings
from directdml.diagnostics.compared_groups import compared_groups
from directdml.diagnostics.weights import StageWeights, main_weights
from directdml.errors import DataError
from directdml.report import baseline, words
from directdml.report.markup import TextTable
from directdml.results.printed import PrintedTable
from directdml.spelling import argument
from directdml.study.roles import as_names
from directdml.tables.frames import find_column


def checked_labels(labels: object) -> dict[str, str]:
    """The words to print for some of the data's columns, by each column's name as text."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise DataError(
            f"{argument('labels')} must be a dict from a column's name to the words to print, "
            f"such as {{'re78': 'Earnings in 1978'}}, not {labels!r}."
        )
    return {str(name): str(text) for name, text in labels.items()}


class BaselineTable(PrintedTable):
    """Who was studied, as `baseline_table` returns it.

    It prints as text and shows as HTML in a notebook. Names and labels stay text in every format.
    """

    def __init__(
        self,
        figures: pd.DataFrame,
        groups: Sequence[str],
        note: str = "",
        labels: Mapping[str, str] | None = None,
    ) -> None:
        self._figures, self._groups, self._note = figures, list(groups), note
        self._labels = dict(labels or {})

    @staticmethod
    def _from_stored(figures: object, said: object) -> BaselineTable:
        """The table from the two values of `_stored`, which may have been through a file."""
        if isinstance(figures, pd.DataFrame) and isinstance(said, dict):
            groups, has_index = said.get("groups"), figures.index.names == INDEX
            if has_index and isinstance(groups, list) and list(figures) == headings(groups):
                return BaselineTable(figures.astype(float), groups, str(said.get("note", "")))
        raise DataError("The stored result is damaged: its baseline table is not whole.")

    @property
    def _variables(self) -> list[str]:
        """The first two lines are the sizes."""
        return list(dict.fromkeys(self._figures.index.get_level_values("variable")[2:]))

    def _only(self, columns: Iterable[Hashable]) -> BaselineTable:
        """Some of the variables of a table that was stored, in the order asked for."""
        names, variable = self._variables, self._figures.index.get_level_values("variable")
        places = [0, 1]
        for column in dict.fromkeys(map(str, columns)):
            if column not in names:
                raise DataError(
                    f"This result holds no rows, and its baseline table has no column {column!r}. "
                    f"It has {words.listed(names) or 'none'}. Ask for the table before storing or "
                    "pooling the result."
                )
            places += [k for k in range(2, len(variable)) if variable[k] == column]
        return BaselineTable(self._figures.iloc[places], self._groups, self._note)

    def _labelled(self, labels: object) -> BaselineTable:
        return BaselineTable(self._figures, self._groups, self._note, checked_labels(labels))

    def _stored(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        return self._figures, {"groups": self._groups, "note": self._note}

    def _text_table(self) -> TextTable:
        return baseline.text_table(self._figures, self._groups, self._note, self._labels)

    def to_frame(self) -> pd.DataFrame:
        """Give the table as a frame of numbers, unrounded.

        Returns
        -------
        pandas.DataFrame
            The rows "N" and "Effective N", and then one for each number, each level of a category
            and each column's missing values. Each group has a ``count``, a ``mean`` and an ``sd``,
            and then a ``weighted mean`` and a ``weighted sd``. A level's mean is its share. The
            standardised differences are ``smd_before`` and ``smd_after``.
        """
        names = []
        for variable, level, kind in self._figures.index:
            suffix = {"level": f": {level}", "missing": " (missing)"}.get(kind, "")
            names.append(self._labels.get(variable, variable) + suffix)
        return self._figures.set_axis(pd.Index(names, name="covariate", dtype=object))


def _default_columns(main: StageWeights) -> list[Hashable]:
    """The covariates that were fixed before any treatment."""
    study = main.study
    has_role = [column for role, column in study.columns.items() if role != "earlier outcome"]
    return [c for c in main.stage.covariates if c in (study.listed or ()) or c not in has_role]


def describe_baseline(
    stages: list[StageWeights], columns: object, row_groups: Array | None = None
) -> BaselineTable:
    """Table 1 from the rows of a fit."""
    main = main_weights(stages)
    study, groups = main.study, compared_groups(stages, row_groups)
    chosen = _default_columns(main)
    if columns is not None:
        names = as_names(columns, "columns")
        chosen = [find_column(study.head.columns, name, "baseline column") for name in names]
    figures = baseline_figures(groups, list(dict.fromkeys(chosen)), study.label_columns)
    note = groups.note
    if "sampling weight" in study.columns:
        note += " Means and percentages use the sampling weights, and counts do not."
    return BaselineTable(figures, groups.names, note.strip())
