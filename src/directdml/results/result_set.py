"""Several numbers from one fit."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import DataError, listing, require_choice
from directdml.inference.components import SAMPLING
from directdml.inference.estimate import Estimate, estimate_from
from directdml.inference.imputations import PooledVector, summarised
from directdml.inference.influence import Influence
from directdml.inference.intervals import EstimateVector, check_level
from directdml.inference.multiplicity import ADJUSTMENTS, Adjustment, adjusted_p_values
from directdml.inference.pooled_estimate import exponentiated, member, pool_estimates
from directdml.report import markup, page, plots, sections, summary, words
from directdml.results.analysed import HasAnalyses
from directdml.results.stored import NoSuchMemberError, labelled_table
from directdml.spelling import call
from directdml.storage.contents import Kind
from directdml.storage.numbers import Numbers
from directdml.storage.sources import export
from directdml.storage.values import as_stored

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from directdml.analyses.sensitivity import Sensitivity  # noqa: F401

_ENDS = ["conf_low", "conf_high", "simultaneous_low", "simultaneous_high"]


class NoSuchLabelError(DataError, KeyError):
    """A result set was asked for a label that it lacks."""

    __str__ = DataError.__str__


def _is_nearly(label: Hashable, asked: object) -> bool:
    """A number may differ by rounding, and a tuple may be given as it is printed."""
    if isinstance(label, Real) and isinstance(asked, Real):
        return bool(np.isclose(float(label), float(asked), rtol=1e-9, atol=0))
    is_text_of_tuple = isinstance(label, tuple) and isinstance(asked, str)
    return is_text_of_tuple and asked in (str(label), words.label_text(label))


def _as_ratios(logs: Numbers, centre: Array) -> EstimateVector:
    """Logarithms as ratios, by the tangent at `centre`, so that pooled tables share one slope."""
    numbers, ratios = summarised(logs), np.exp(centre)
    tangent = numbers.linear(np.diag(ratios), numbers.labels, *numbers.axis)
    return replace(tangent, estimate=ratios * (1 + numbers.estimate - centre), limits=None)


def _weighted_sum(numbers: Numbers, weights: Array, log_centre: Array | None) -> Estimate:
    """With a `log_centre`, the numbers are logarithms, and it is the ratios that are summed."""
    if isinstance(numbers, PooledVector):
        return pool_estimates([_weighted_sum(each, weights, log_centre) for each in numbers.tables])
    live = None
    if isinstance(numbers, Influence):
        live = (numbers if log_centre is None else numbers.apply(np.exp)).linear(weights[None])
    reported = summarised(numbers) if log_centre is None else _as_ratios(numbers, log_centre)
    return estimate_from(reported.linear(weights[None]), 0, live)


class ResultSet(HasAnalyses["ResultSet", "dict[Hashable, Sensitivity]"]):
    """Labelled estimates with their joint inference: a curve, an event study, a decomposition.

    ``results[label]`` is an `Estimate`, which `delta_method` takes. Iterating gives the labels.

    Attributes
    ----------
    estimand : str
        The name of the estimand, such as "Mediation".
    n : int
        The number of rows that took part.
    warnings : list of str
        The text of every caution.
    settings : dict
        The options of `estimate`, as they were applied.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> d = rng.integers(2, size=2000)
    >>> table = pd.DataFrame({"d": d, "y": d + (1 + d) * rng.normal(size=2000)})
    >>> results = dd.estimate(table, dd.QuantileEffect("d"), outcome="y")
    >>> list(results)
    [0.25, 0.5, 0.75]
    >>> results.contrast({0.75: 1, 0.25: -1}).p_value < 0.001
    True
    """

    _overall_name: ClassVar[str] = "Overall"

    @staticmethod
    def _kind() -> Kind:
        return "ResultSet"

    @cached_property
    def _estimates(self) -> EstimateVector:
        """The stored numbers, which for a set of ratios are their logarithms."""
        return summarised(self._contents.numbers)

    @property
    def _log_scale(self) -> bool:
        return self._contents.wording.log_scale

    @cached_property
    def _tables(self) -> dict[float, pd.DataFrame]:
        """A band is found by simulation, so each level's table is kept."""
        return {}

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """List each estimate with its confidence interval, and a band that covers all at once.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level of both.

        Returns
        -------
        pandas.DataFrame
            One row for each label, with ``estimate``, ``std_error``, ``p_value``, ``conf_low``,
            ``conf_high``, ``simultaneous_low``, ``simultaneous_high`` and ``n``.
        """
        level = check_level(level)
        if level not in self._tables:
            table = labelled_table(self._estimates, level)
            if self._log_scale:
                table[["estimate", *_ENDS]] = np.exp(table[["estimate", *_ENDS]])
                table["std_error"] *= table["estimate"]
            self._tables[level] = table
        return self._tables[level].copy()

    def __len__(self) -> int:
        return len(self._estimates.labels)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._estimates.labels)

    def _place(self, label: Hashable) -> int:
        """A date or an interval is also found by its text, which is all that a file holds."""
        labels = self._estimates.labels
        if isinstance(label, Hashable):
            if label in labels:
                return labels.index(label)
            as_text = list(map(as_stored, labels))
            if as_stored(label) in as_text:
                return as_text.index(as_stored(label))
        for place, candidate in enumerate(labels):
            if _is_nearly(candidate, label):
                return place
        raise NoSuchLabelError(
            f"There is no estimate for {label!r}. There are {listing(labels, 12)}."
        )

    def _places(self, labels: Any) -> list[int]:
        """The places of several labels, or of one that was given alone."""
        is_one_pair = isinstance(labels, tuple) and as_stored(labels) in map(as_stored, self)
        if is_one_pair or isinstance(labels, str) or not isinstance(labels, Iterable):
            return [self._place(labels)]
        return sorted({self._place(label) for label in labels})

    def __getitem__(self, label: Hashable) -> Estimate:
        estimate = member(self._contents.numbers, self._place(label))
        if not self._log_scale:
            return estimate
        ratio = exponentiated(estimate)
        ratio._of_odds = self._has("of_odds")
        ratio._no_e_value = self._contents.notes.get("no_e_value", "")
        return ratio

    def _overall(self) -> Estimate | None:
        if "overall" not in self._contents.parts:
            return None
        overall = member(self._numbers("overall"))
        return exponentiated(overall) if self._log_scale else overall

    @property
    def overall(self) -> Estimate:
        """The one number that sums up the set, such as the mean effect of an event study.

        Returns
        -------
        Estimate
            A set that has no such number raises a `DataError`.
        """
        overall = self._overall()
        if overall is None:
            raise NoSuchMemberError(
                f"This {self.estimand} result has no overall estimate. {call('contrast')} gives "
                "any weighted sum of its numbers."
            )
        return self._handed_out(overall)

    @property
    def fraction_missing(self) -> pd.Series:
        """For a result from `pool`, the share of each variance that the imputations add.

        Returns
        -------
        pandas.Series
            One share for each label. A result that was not pooled raises a `DataError`.
        """
        return pd.Series(self._fraction_missing(), self.table().index, name="fraction_missing")

    @property
    def variance_components(self) -> pd.DataFrame:
        """The parts of each variance, such as sampling and any allowance for remaining bias.

        Returns
        -------
        pandas.DataFrame
            A row for each label, which sums to the square of its standard error, and a column for
            each part that applies.
        """
        components = pd.DataFrame(self._estimates.variance_components, self.table().index)
        applies = (components.columns == SAMPLING) | (components.abs() > 0).any()
        scaled = components.loc[:, applies].mul(self._slopes**2, axis=0)
        return scaled.rename_axis(columns="component")

    @property
    def _slopes(self) -> Array:
        """Of the numbers that are shown, in those that are stored."""
        return np.exp(self._estimates.estimate) if self._log_scale else np.ones(len(self))

    def covariance(self) -> pd.DataFrame:
        """Give the covariance matrix of the estimates.

        Returns
        -------
        pandas.DataFrame
            The labels name both its rows and its columns. Its diagonal holds the squared standard
            errors.
        """
        index = self.table().index
        covariance = self._estimates.covariance * np.outer(self._slopes, self._slopes)
        return pd.DataFrame(covariance, index, index)

    def contrast(self, weights: Mapping[Any, float] | pd.Series) -> Estimate:
        """Estimate a weighted sum of the numbers, such as the difference between two.

        Parameters
        ----------
        weights : dict
            The weight of each label. A label that is left out has weight zero.

        Returns
        -------
        Estimate
            Σ weight × number, with a standard error that allows for their covariance.
        """
        if not isinstance(weights, Mapping | pd.Series) or not len(weights):
            example = next(iter(self))
            raise DataError(f"contrast takes a dict from label to weight, like {{{example!r}: 1}}.")
        row = np.zeros(len(self))
        for label, weight in weights.items():
            if not isinstance(weight, Real) or not np.isfinite(float(weight)):
                raise DataError(f"The weight of {label!r} must be a finite number, not {weight!r}.")
            row[self._place(label)] += float(weight)
        used = np.flatnonzero(row)
        if not len(used):
            raise DataError("Every weight of the contrast is zero.")
        numbers = self._contents.numbers.take(used)
        return _weighted_sum(numbers, row[used], numbers.estimate if self._log_scale else None)

    def joint_test(self, labels: Iterable[Hashable] | None = None) -> float:
        """Test that several numbers are all zero, or for ratios that they are all one.

        This is a Wald test. Where there are too few clusters to estimate the whole covariance, it
        is the test of the largest t statistic, which keeps its size.

        Parameters
        ----------
        labels : list, optional
            The labels of the numbers to test. By default, all of them.

        Returns
        -------
        float
            The p-value. Numbers with no sampling variation, such as a base period, take no part.
        """
        tested = self._estimates if labels is None else self._estimates.take(self._places(labels))
        if not (tested.std_error > 0).any():
            raise DataError("joint_test needs at least one number that has a standard error.")
        unknown = np.flatnonzero(np.isnan(tested.std_error))
        if len(unknown):
            raise DataError(
                f"There is no standard error for {listing(tested.take(unknown).labels)}, so there "
                "is no test. Name the other labels."
            )
        return tested.joint_p_value()

    def adjusted_p_values(self, method: Adjustment = "step-down") -> pd.Series:
        """Give each number's p-value, adjusted for having tested them all.

        Parameters
        ----------
        method : {"step-down", "holm", "fdr"}, default "step-down"
            The first two control the chance of any false finding. Romano and Wolf's step-down uses
            the correlation between the numbers, as the band does, so its p-values are never larger
            than Holm's. Benjamini and Hochberg's "fdr" controls the share of false findings.

        Returns
        -------
        pandas.Series
            By label. A number with no sampling variation, such as a base period, is not a test,
            and has NaN.
        """
        require_choice(method, "method", ADJUSTMENTS)
        table = self.table()
        p_values = table["p_value"].where(table["std_error"] > 0).to_numpy()
        adjusted = adjusted_p_values(p_values, self._estimates.correlation, method)
        return pd.Series(adjusted, table.index, name="adjusted_p_value")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the estimates, with their confidence intervals and simultaneous band.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        table, what, null = self.table(), self._effect_axis, self._question.null
        if self._log_scale:
            what, null = "Ratio (log scale)", 1.0
        if table.index.dtype.kind in "iuf":
            ax = plots.along_axis({"": table}, what, self._contents.wording.curve, null, ax)
            scaled = ax.yaxis
        else:
            ax = plots.intervals(table, what, ax, null)
            scaled = ax.xaxis
        if self._log_scale:
            plots.log_scale(scaled)
        return ax

    def _main_plot(self) -> page.Plot:
        index = self.table().index
        inches = 3.6 if index.dtype.kind in "iuf" else plots.height(index)
        return page.Plot("Estimates", sections.BANDS, self.plot, inches)

    def _headline(self) -> str:
        subject = self._contents.wording.subject
        return summary.headline_of_set(subject, self.table(), self._overall())

    def _fact_of_part(self, name: str) -> tuple[str, str]:
        if name == "overall":
            return self._overall_name, words.brief(self.overall)
        return super()._fact_of_part(name)

    def _rows(self) -> words.Cells:
        return words.estimate_rows(self.table())

    def _report_rows(self) -> words.Cells:
        rows, overall = self._rows(), self._overall()
        if overall is None:
            return rows
        last = words.estimate_row(self._overall_name, overall)
        return [*rows, last + [""] * (len(rows[0]) - len(last))]

    def __repr__(self) -> str:
        return str.__str__(self.summary())

    def to_frame(self) -> pd.DataFrame:
        """Give one tidy row for each label, ready to concatenate with other results.

        Returns
        -------
        pandas.DataFrame
            The estimand, outcome, treatment and method, the ``label``, the columns of `table`, and
            ``axis``, which says what the labels are.
        """
        about = {
            "estimand": self.estimand,
            "outcome": self._question.outcome,
            "treatment": self._question.treatment,
            "method": self._method,
        }
        table, axis = self.table().reset_index(drop=True), ", ".join(map(str, self._estimates.axis))
        repeated = {name: [value] * len(self) for name, value in about.items()}
        return pd.DataFrame({**repeated, "label": list(self), **table, "axis": axis})

    def to_latex(self, path: str | Path | None = None) -> str:
        """Give the estimates, and any overall one, as a ``tabular`` that needs no LaTeX package.

        Parameters
        ----------
        path : str or pathlib.Path, optional
            A file to write it to.

        Returns
        -------
        str
            The LaTeX. To put several results side by side, use `results_table`.
        """
        pairs = zip(self, self._estimates.counts, strict=True)
        blocks = [[(words.label_text(label), self[label], n) for label, n in pairs]]
        if (overall := self._overall()) is not None:
            blocks.append([(self._overall_name, overall, None)])
        heading = words.axis_name(self.table()) or "Estimand"
        note = f"{words.sentence_case(self._contents.wording.subject)}."
        return export(markup.of_estimates(heading, blocks, note).to_latex("r"), path)
