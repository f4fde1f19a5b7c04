"""Several results side by side, as in a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from directdml.errors import DataError, require_count
from directdml.inference.estimate import Estimate
from directdml.report import journal, words
from directdml.report.journal import Naming, Origin
from directdml.report.markup import TextTable
from directdml.results.base import BaseResult
from directdml.results.baseline import checked_labels
from directdml.results.multi_outcome import Lifts, MultiOutcomeResult
from directdml.results.printed import PrintedTable
from directdml.results.result_set import ResultSet
from directdml.spelling import argument

Tabulated = Estimate | ResultSet
NOTE = "Standard errors are in parentheses, and 95% confidence intervals follow them."
RATIO_NOTE = "A ratio is tested against one, and its interval is found on the log scale."
STARS = {0.01: "***", 0.05: "**", 0.1: "*"}
STARS_NOTE = "*p < 0.1, **p < 0.05, ***p < 0.01."
LONGEST_LIST = 26
"""Covariates whose names take more characters than this are listed in the note."""
MOST_DIGITS = 15


class _Row(NamedTuple):
    """What a row of estimates is. `axis` says what kind of label it has, if it is one of a set."""

    axis: str
    label: Any
    is_ratio: bool
    is_lift: bool = False

    def name(self, naming: Naming) -> str:
        if self.label is None:
            return "Ratio" if self.is_ratio else "Estimate"
        parts = self.label if isinstance(self.label, tuple) else (self.label,)
        if self.axis in ("outcome", "treatment") or len(parts) > 1:
            # Such labels are the names of columns, or begin with one, as a subgroup's does.
            text = ", ".join([naming(parts[0]), *map(words.label_text, parts[1:])])
        else:
            text = words.label_text(self.label)
        if self.axis and self.axis not in ("outcome", "treatment", "column, level"):
            text = f"{naming.labels.get(self.axis, words.sentence_case(self.axis))} = {text}"
        if self.is_lift:
            return f"{text} (lift)"
        return f"{text} (ratio)" if self.is_ratio else text


def _estimates(result: Tabulated) -> dict[_Row, Estimate]:
    if not isinstance(result, ResultSet):
        return {_Row("", None, result._ratio): result}
    axis = ", ".join(map(str, result._estimates.axis))
    is_lift = isinstance(result, Lifts)
    rows = {_Row(axis, label, result._log_scale, is_lift): result[label] for label in result}
    if (overall := result._overall()) is not None:
        rows[_Row("", result._overall_name, result._log_scale)] = overall
    return rows


def _on_shared_rows(
    columns: list[dict[_Row, Estimate]], origins: Sequence[Origin | None]
) -> list[dict[_Row, Estimate]]:
    """Beside a set that is labelled by treatment or outcome, one number goes on its own line."""
    axes = {row.axis for column in columns for row in column} & {"treatment", "outcome"}
    if len(axes) != 1:
        return columns
    (axis,), placed = axes, []
    for column, origin in zip(columns, origins, strict=True):
        label = None if origin is None else getattr(origin.question, axis)
        first, estimate = next(iter(column.items()))
        is_movable = first.label is None and label is not None
        placed.append({_Row(axis, label, first.is_ratio): estimate} if is_movable else column)
    return placed


def _heading(heading: Any, origin: Origin | None, naming: Naming) -> Any:
    """A heading is the user's own words, unless it is the name of the column's outcome."""
    if origin is None or heading != origin.question.outcome:
        return heading
    return naming.labels.get(str(heading), heading)


def _in_order(rows: list[_Row]) -> list[_Row]:
    """Single numbers first, then each kind of label together. Numeric labels are sorted."""
    ordered = []
    for axis in dict.fromkeys(["", *(row.axis for row in rows)]):
        alike = [row for row in rows if row.axis == axis]
        is_numeric = all(isinstance(row.label, int | float) for row in alike)
        ordered += sorted(alike) if is_numeric else alike
    return ordered


def _origin(result: Tabulated) -> Origin | None:
    """An `Estimate` that the user made has none. One that a result gave out remembers it."""
    return result._origin() if isinstance(result, BaseResult) else getattr(result, "_from", None)


def _is_reference(answer: Estimate) -> bool:
    """A base period has no effect and no error, by definition."""
    return answer.std_error == 0 and answer.estimate == int(answer._ratio)


def _values(answer: Estimate | None) -> list[float]:
    if answer is None:
        return [np.nan] * 4
    return [answer.estimate, answer.std_error, *answer.conf_int()]


class ResultsTable(PrintedTable):
    """Several results side by side, as `results_table` returns them.

    It prints as text and shows as HTML in a notebook. Names and labels stay text in every format.

    Parameters
    ----------
    results : dict
        From each column's heading to its `Result`, `ResultSet` or `Estimate`.
    stars : bool, default False
        Whether to mark small p-values.
    labels : dict, optional
        From the names of the data's columns to the words to print.
    digits : int, optional
        The decimal places.

    Examples
    --------
    >>> import directdml as dd
    >>> table = dd.results_table({"Trial": dd.Estimate(1.5, 0.25)})
    >>> print(table.to_markdown().splitlines()[2])
    | Estimate |          1.500 |
    """

    def __init__(
        self,
        results: Mapping[Any, Tabulated],
        *,
        stars: bool = False,
        labels: Mapping[Any, str] | None = None,
        digits: int | None = None,
    ) -> None:
        if not isinstance(stars, bool | np.bool_):
            raise DataError(f"{argument('stars')} must be True or False, not {stars!r}.")
        if digits is not None and require_count(digits, "digits", 0) > MOST_DIGITS:
            raise DataError(f"{argument('digits')} can be at most {MOST_DIGITS}, not {digits}.")
        self._stars, self._digits, naming = stars, digits, Naming(checked_labels(labels))
        self._origins = origins = [_origin(result) for result in results.values()]
        self._headings = [_heading(*each, naming) for each in zip(results, origins, strict=True)]
        columns = _on_shared_rows([_estimates(result) for result in results.values()], origins)
        rows = _in_order(list({row: None for column in columns for row in column}))
        self._estimates = [(row.name(naming), [each.get(row) for each in columns]) for row in rows]
        self._has_ratios = any(row.is_ratio for row in rows)
        self._about = journal.about(origins, naming)
        self._covariates = journal.covariate_groups(origins, naming)
        self._fixed_effects = journal.fixed_effects(origins, naming)
        self._figures = journal.figures(origins, naming)

    def _figure(self, value: float, error: float) -> str:
        if self._digits is None or np.isnan(value):
            return words.figure(value, error)
        return f"{value:z,.{self._digits}f}"

    def _lines(self, answer: Estimate | None, origin: Origin | None) -> list[str]:
        """The estimate, its standard error and its confidence interval, one under another."""
        if answer is None:
            return ["", "", ""]
        if _is_reference(answer):
            return ["reference", "", ""]
        estimate, error, low, high = (self._figure(v, answer.std_error) for v in _values(answer))
        if np.isnan(answer.std_error):
            return [estimate, "", ""]
        # A mean is not tested against anything.
        if self._stars and (origin is None or origin.question.null is not None or answer._ratio):
            estimate += next((stars for p, stars in STARS.items() if answer.p_value < p), "")
        return [estimate, f"({error})", f"{low} to {high}"]

    def _text(self, value: object) -> str:
        if isinstance(value, journal.Figure):
            return value.text or self._figure(value.value, value.error)
        return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)

    def _cells(self, rows: Mapping[str, Sequence[object]]) -> words.Cells:
        return [[name, *map(self._text, values)] for name, values in rows.items()]

    def _text_table(self) -> TextTable:
        numbers: words.Cells = []
        for name, answers in self._estimates:
            lines = map(self._lines, answers, self._origins)
            numbers += map(list, zip([name, "", ""], *lines, strict=True))
        adjustment, lists = self._cells(self._fixed_effects), list[str]()
        for names, values in self._covariates.items():
            short = names if len(names) <= LONGEST_LIST else f"set {len(lists) + 1}"
            if short != names:
                lists.append(f"{short.capitalize()}: {names}.")
            adjustment.append([f"Adjusted for {short}", *map(self._text, values)])
        notes = [NOTE, *[RATIO_NOTE] * self._has_ratios, *[STARS_NOTE] * bool(self._stars), *lists]
        blocks = [list(filter(any, numbers)), self._cells(self._about), self._cells(self._figures)]
        headings = ["", *map(words.label_text, self._headings)]
        return TextTable(headings, [*blocks, adjustment], " ".join(notes))

    def to_frame(self) -> pd.DataFrame:
        """Give the table as a frame, with its numbers unrounded.

        Returns
        -------
        pandas.DataFrame
            One column for each heading. Each estimate has four rows: itself, its standard error,
            and the two ends of its 95% confidence interval. The description of each fit follows.
        """
        rows: list[tuple[str, Sequence[object]]] = []
        for name, answers in self._estimates:
            statistics = ["Standard error", "Lower 95% limit", "Upper 95% limit"]
            if name != "Estimate":
                statistics = [f"{name}: {statistic.lower()}" for statistic in statistics]
            values = zip(*map(_values, answers), strict=True)
            rows += zip([name, *statistics], values, strict=True)
        rows += self._about.items()
        for name, figures in self._figures.items():
            rows.append((name, [getattr(figure, "value", figure) for figure in figures]))
        rows += self._fixed_effects.items()
        rows += [(f"Adjusted for {names}", cells) for names, cells in self._covariates.items()]
        columns = pd.Index(self._headings, tupleize_cols=False)
        names = [name for name, _ in rows]
        return pd.DataFrame([list(cells) for _, cells in rows], names, columns, dtype=object)


def results_table(
    results: Mapping[Any, Tabulated] | Sequence[Tabulated] | Tabulated,
    *,
    stars: bool = False,
    labels: Mapping[Any, str] | None = None,
    digits: int | None = None,
) -> ResultsTable:
    """Put several results side by side, as a journal wants them.

    Under the estimates come the arms compared, the control mean, the covariates, a row for each
    fixed effect, any first-stage F or test of earlier periods, and the clusters and observations.

    Parameters
    ----------
    results : dict or list
        From each column's heading to a `Result`, a `ResultSet` or an `Estimate`. They may have been
        loaded from JSON. The columns of a list are headed (1), (2) and so on. A result for several
        outcomes, given alone, has a column for each.
    stars : bool, default False
        Whether to mark p-values under 0.1, 0.05 and 0.01 with one, two and three stars.
    labels : dict, optional
        From the names of the data's columns to the words to print.
    digits : int, optional
        The decimal places. By default, each number has those that its standard error deserves.

    Returns
    -------
    ResultsTable
        The table, which can be had as LaTeX, Markdown, HTML or a frame.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=500)
    >>> d = x + rng.normal(size=500) > 0
    >>> data = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=500)})
    >>> options = {"outcome": "y", "riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> crude = dd.estimate(data, dd.ATE("d"), covariates=[], **options)
    >>> adjusted = dd.estimate(data, dd.ATE("d"), covariates=["x"], **options)
    >>> table = dd.results_table({"Crude": crude, "Adjusted": adjusted})
    >>> table.to_frame().loc["Adjusted for x"].tolist()
    ['No', 'Yes']
    """
    if isinstance(results, MultiOutcomeResult):
        results = results.fits
    elif isinstance(results, Estimate | ResultSet):
        results = [results]
    if isinstance(results, list | tuple):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise DataError(
            "results_table takes a dict from each column's heading to a result, such as "
            "{'Adjusted': result}."
        )
    for heading, result in results.items():
        if not isinstance(result, Estimate | ResultSet):
            raise DataError(
                f"The column {heading!r} must be a Result, a ResultSet or an Estimate, not a "
                f"{type(result).__name__}."
            )
    return ResultsTable(results, stars=stars, labels=labels, digits=digits)
