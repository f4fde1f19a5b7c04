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

from directdml.errors import DataError, listing
from directdml.inference.estimate import Estimate, estimate_from
from directdml.inference.influence import Influence, combine
from directdml.inference.intervals import Estimates, check_level
from directdml.report import markup, page, plots, sections, summary, words
from directdml.report.record import Numbers, Record, load_estimates, store_part
from directdml.results.base import BaseResult
from directdml.results.stored import NoSuchMemberError, export
from directdml.spelling import call

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENDS = ["conf_low", "conf_high", "simultaneous_low", "simultaneous_high"]


class NoSuchLabelError(DataError, KeyError):
    """A result set was asked for a label that it lacks."""

    __str__ = DataError.__str__


def _exponentiated(logged: Estimate) -> Estimate:
    """A ratio, whose confidence interval and p-value stay on the log scale."""
    ratio = float(np.exp(logged.estimate))
    return Estimate(
        ratio,
        ratio * logged.std_error,
        None if logged._influence is None else combine(np.exp, logged._influence),
        ratio=True,
        sampling_error=ratio * logged.sampling_error,
        degrees_of_freedom=logged.degrees_of_freedom,
    )


class ResultSet(BaseResult):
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
    def _kind() -> str:
        return "ResultSet"

    @classmethod
    def _store_numbers(cls, numbers: Numbers) -> Record:
        return {"kind": "ResultSet", "result_class": cls.__name__, "numbers": store_part(numbers)}

    @cached_property
    def _estimates(self) -> Estimates:
        """The stored numbers, which for a set of ratios are their logarithms."""
        return load_estimates(self._record["numbers"])

    @property
    def _log_scale(self) -> bool:
        return bool(self._record["wording"].get("log_scale"))

    @property
    def _reported(self) -> Estimates:
        """The numbers on the scale on which they are shown."""
        if not self._log_scale:
            return self._estimates
        logs, ratios = self._estimates, np.exp(self._estimates.estimate)
        return replace(
            logs,
            estimate=ratios,
            std_error=ratios * logs.std_error,
            sampling_error=ratios * logs.sampling_error,
        )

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
            table = self._estimates.table(level)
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
        labels = self._estimates.labels
        if isinstance(label, Hashable) and label in labels:
            return labels.index(label)
        for place, own in enumerate(labels):
            numbers = isinstance(own, Real) and isinstance(label, Real)
            if numbers and np.isclose(np.asarray(own), np.asarray(label), rtol=1e-9, atol=0):
                return place
        raise NoSuchLabelError(
            f"There is no estimate for {label!r}. There are {listing(labels, 12)}."
        )

    def _places(self, labels: Any) -> list[int]:
        """The places of several labels, or of one that was given alone."""
        is_one_pair = isinstance(labels, tuple) and labels in self._estimates.labels
        if is_one_pair or isinstance(labels, str) or not isinstance(labels, Iterable):
            return [self._place(labels)]
        return sorted({self._place(label) for label in labels})

    def __getitem__(self, label: Hashable) -> Estimate:
        live = None if self._answer is None else self._answer.numbers
        found = estimate_from(self._estimates, self._place(label), live)
        return _exponentiated(found) if self._log_scale else found

    def _overall(self) -> Estimate | None:
        if "overall" not in self._record["parts"]:
            return None
        found: Estimate = self._part("overall")
        return _exponentiated(found) if self._log_scale else found

    @property
    def overall(self) -> Estimate:
        """The one number that sums up the set, such as the mean effect of an event study.

        Returns
        -------
        Estimate
            A set that has no such number raises a `DataError`.
        """
        found = self._overall()
        if found is None:
            raise NoSuchMemberError(
                f"This {self.estimand} result has no overall estimate. {call('contrast')} gives "
                "any weighted sum of its numbers."
            )
        return found

    @property
    def fraction_missing(self) -> pd.Series:
        """For a result from `pool`, the share of the information that the missing values hold.

        Returns
        -------
        pandas.Series
            One share for each label. A result that was not pooled raises a `DataError`.
        """
        return pd.Series(self._fraction_missing(), self.table().index, name="fraction_missing")

    def covariance(self) -> pd.DataFrame:
        """Give the covariance matrix of the estimates.

        Returns
        -------
        pandas.DataFrame
            The labels name both its rows and its columns. Its diagonal holds the squared standard
            errors.
        """
        index = self.table().index
        return pd.DataFrame(self._reported.covariance, index, index)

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
        live: Influence | None = None
        if self._answer is not None:
            live = self._answer.numbers.take(used)
            live = (live.apply(np.exp) if self._log_scale else live).linear(row[None, used])
        return estimate_from(self._reported.take(used).linear(row[None, used]), 0, live)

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
        table, what, null = self.table(), self._effect_axis, self._question["null"]
        if self._log_scale:
            what, null = "Ratio (log scale)", 1.0
        if table.index.dtype.kind in "iuf":
            ax = plots.along_axis({"": table}, what, self._record["wording"]["curve"], null, ax)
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
        subject = self._record["wording"]["subject"]
        return summary.headline_of_set(subject, self.table(), self._overall())

    def _own_facts(self) -> words.Facts:
        facts, overall = super()._own_facts(), self._overall()
        if overall is None:
            return facts
        shown = (self._overall_name, words.brief(overall))
        return [shown if name == "Overall" else (name, text) for name, text in facts]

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
            "outcome": self._question["outcome"],
            "treatment": self._question["treatment"],
            "method": self._method,
        }
        table, axis = self.table().reset_index(drop=True), ", ".join(self._estimates.axis)
        return pd.DataFrame({**about, "label": list(self), **table, "axis": axis})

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
        note = f"{words.sentence_case(self._record['wording']['subject'])}."
        return export(markup.of_estimates(heading, blocks, note).to_latex("r"), path)
