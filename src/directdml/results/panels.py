"""The result of a `StaggeredDiD`, and its aggregates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, ClassVar, cast, get_args

import numpy as np
import pandas as pd

from directdml.diagnostics.checks import BORROWED, interval_cautions
from directdml.errors import Caution, DataError, require_choice, require_count
from directdml.inference.estimate import Estimate
from directdml.inference.event_study import EVENT_AXIS, By, CohortCells
from directdml.inference.imputations import Numbers, PooledVector
from directdml.inference.intervals import quantile
from directdml.report import page, panel_plots, words
from directdml.results.result_set import ResultSet
from directdml.results.stored import NoSuchMemberError
from directdml.results.stored_cells import load_cells, store_cells
from directdml.spelling import argument, option
from directdml.storage.notes import Note, median
from directdml.storage.pooled_answers import pool_findings
from directdml.storage.values import Number, Record, damaged
from directdml.study.estimand import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LISTED_CELLS = 150
"""Up to this many cells are listed in the report, and have a band from their joint law."""


@dataclass(frozen=True, kw_only=True)
class CellsAnswer(Answer):
    """An event study, with the cells from which other averages are made."""

    cells: CohortCells


class AggregatedEffects(ResultSet):
    """Effects under staggered adoption by event time, cohort or calendar period."""

    _notes: ClassVar[Mapping[str, Note]] = {
        "effective_sizes": Note(dict[str, Number]),
        "overall_is": Note(str),
        "pretrend_p_value": Note(Number, pool=median),
    }

    @property
    def effective_sample_size(self) -> pd.Series:
        """The effective size of each cohort and of its controls, in its first treated period.

        Returns
        -------
        pandas.Series
            Kish's (Σw)²/Σw², in units, or in rows for repeated cross-sections.
        """
        if not self._has("effective_sizes"):
            return super().effective_sample_size
        sizes = pd.Series(self._note("effective_sizes"), name="effective_sample_size")
        return sizes.rename_axis("arm")

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the effects in order of time. An event study marks the adoption and the base period.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        table, what = self.table(), f"Effect on {self._outcome_name}"
        asked = self._question.details
        if table.index.name == EVENT_AXIS:
            universal = asked.get("base_period") == "universal"
            return panel_plots.event_study(table, what, asked.get("anticipation", 0), universal, ax)
        is_by_cohort = table.index.name == "cohort"
        axis = f"Cohort ({self._question.treatment})" if is_by_cohort else asked["time"]
        return panel_plots.by_period(table, what, axis, ax)

    def _main_plot(self) -> page.Plot:
        caption = (
            "Thick bars are confidence intervals. Thin ones hold for all the estimates at once."
        )
        if self._estimates.axis != (EVENT_AXIS,):
            return page.Plot("Effects", caption, self.plot)
        earlier = "the period before it"
        if self._question.details.get("base_period") == "universal":
            earlier = "the base period too, so that one is zero"
        caption += (
            " Treated periods are compared with the base period. Each earlier period, in grey, is "
            f"compared with {earlier}; under parallel trends they lie near zero."
        )
        return page.Plot("Event study", caption, self.plot, panel_plots.EVENT_STUDY_INCHES)

    def _headline(self) -> str:
        over = (
            self._note("overall_is") if self._has("overall_is") else "all treated units and periods"
        )
        subject = f"effect of treatment on {self._outcome_name}, averaged over {over},"
        return words.sentence(subject, self.overall)


class StaggeredDiDResult(AggregatedEffects, estimand="StaggeredDiD"):
    """The result of a `StaggeredDiD`: an event study, labelled by periods since treatment.

    It is a `ResultSet`, and `aggregate` averages the same cells in other ways.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> unit, year = np.divmod(np.arange(1500), 5)
    >>> table = pd.DataFrame({"unit": unit, "year": 2001 + year})
    >>> table["first"] = np.array([2003, 2004, np.inf])[unit % 3]
    >>> noise = np.random.default_rng(0).normal(size=1500)
    >>> table["y"] = year + 2 * (table.year >= table["first"]) + noise
    >>> result = dd.estimate(table, dd.StaggeredDiD("unit", "year", "first"), outcome="y")
    >>> list(result.aggregate("cohort"))
    [2003, 2004]
    >>> round(result.aggregate("event", window=(-1, 1)).overall.estimate)
    2
    """

    @cached_property
    def _cells(self) -> CohortCells:
        if isinstance(self._answer, CellsAnswer):
            return self._answer.cells
        if "panel" not in self._contents.extras:
            raise NoSuchMemberError(
                "This result does not hold the joint covariance of its cells and cohort sizes, "
                "because it was pooled or was stored by an earlier version. Refit for this."
            )
        try:
            return load_cells(self._contents.extras["panel"])
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise damaged("panel", f"its cells cannot be read ({error!r})") from error

    @property
    def overall(self) -> Estimate:
        """The mean effect over every treated unit and period.

        Returns
        -------
        Estimate
            The mean of the treated cells, each weighted by its cohort's size.
        """
        return self._handed_out(self._part("overall"))

    @property
    def cohorts(self) -> pd.DataFrame:
        """Each cohort's mean effect over its treated periods.

        Returns
        -------
        pandas.DataFrame
            The table of ``aggregate("cohort")``.
        """
        return self._part("cohorts")

    @property
    def cells(self) -> pd.DataFrame:
        """The effect on each cohort in each period.

        Returns
        -------
        pandas.DataFrame
            The columns of `table`, by cohort and period. Beyond 150 cells the simultaneous band is
            Šidák's, which is a little wider than it need be.
        """
        if self._has("cells"):
            return self._part("cells")
        cells, tables, degrees = self._cells, [], []
        for cohort in np.unique(cells.cohort):
            effects = cells.each(np.flatnonzero(cells.cohort == cohort)).summarise()
            tables.append(replace(effects, correlation=np.eye(len(effects.labels))).table())
            degrees.append(effects.degrees_of_freedom)
        table = pd.concat(tables)
        critical = quantile((1 + 0.95 ** (1 / len(cells))) / 2, np.concatenate(degrees))
        return table.assign(
            simultaneous_low=table["estimate"] - critical * table["std_error"],
            simultaneous_high=table["estimate"] + critical * table["std_error"],
        )

    @property
    def pretrend_p_value(self) -> float:
        """The p-value of a test that the event study is zero before treatment and anticipation.

        Returns
        -------
        float
            It is from Wald's test, or from the largest t statistic if the clusters are few beside
            the periods. With no earlier periods it is NaN. If pooled, it tests the pooled numbers.
        """
        p_value, numbers = self._note("pretrend_p_value"), self._estimates
        if p_value is not None and isinstance(numbers, PooledVector):
            anticipation = self._question.details.get("anticipation", 0)
            earlier = np.flatnonzero(np.array(numbers.labels) < -anticipation)
            return numbers.take(earlier).joint_p_value()
        return np.nan if p_value is None else p_value

    def _pretrend_fact(self, name: str = "Earlier periods") -> tuple[str, str]:
        if np.isnan(p_value := self.pretrend_p_value):
            return name, "none to test"
        return name, f"p = {p_value:.3g} in a test of no effect"

    def _own_facts(self) -> words.Facts:
        return [*super()._own_facts(), self._pretrend_fact()]

    def aggregate(
        self, by: By, *, window: tuple[int, int] | None = None, balanced: int | None = None
    ) -> ResultSet:
        """Average the cells by event time, cohort or calendar period. Nothing is refitted.

        Parameters
        ----------
        by : {"event", "cohort", "calendar"}
            By event time or calendar period, cohorts are weighted by size, and `overall` is the
            plain mean of the treated periods. By cohort, each is the plain mean of its treated
            periods, and `overall` weights them by size.
        window : (int, int), optional
            The first and the last event time to keep.
        balanced : int, optional
            Keep the cohorts that are seen at every event time from 0 to this one, and drop later
            times. A trend in the effects then cannot come from a change of cohorts.

        Returns
        -------
        ResultSet
            The effects, with their `overall` mean, simultaneous bands and `plot`.
        """
        require_choice(by, "by", get_args(By))
        if by != "event" and (window is not None or balanced is not None):
            raise DataError(
                f"{option('window')} and {option('balanced')} choose event times, so they do not "
                f"go with {by!r}."
            )
        window = None if window is None else _checked_window(window)
        balanced = None if balanced is None else require_count(balanced, "balanced", 0)
        tables = cast("tuple[StaggeredDiDResult, ...]", self._imputed or (self,))
        answers = [table._averaged_cells(by, window, balanced) for table in tables]
        numbers, overall, cautions = pool_findings(answers) if self._imputed else answers[0]
        if by == "cohort":
            how, over = "cohort", "each cohort's treated periods and then over the cohorts"
        elif by == "calendar":
            how, over = "calendar period", "the calendar periods with treatment"
        else:
            how = EVENT_AXIS if window is None else f"{EVENT_AXIS} from {window[0]} to {window[1]}"
            if balanced is not None:
                how += f", in the cohorts seen from 0 to {balanced}"
            treated = [e for e in np.array(numbers.labels) if e >= -tables[0]._cells.anticipation]
            over = f"the event times {treated[0]} to {treated[-1]}"
        # The test is of every earlier period, whichever of them this aggregate shows.
        facts = [fact for fact in self._contents.wording.facts if fact != self._pretrend_fact()]
        return self._derived(
            numbers,
            overall=overall,
            kind=AggregatedEffects,
            subject=f"effect of treatment on {self._outcome_name}, by {how}",
            title=f"Effects by {how}",
            notes={"overall_is": over, "effective_sizes": self.effective_sample_size},
            facts=[*facts, self._pretrend_fact("All earlier periods")],
            cautions=cautions,
        )

    def _averaged_cells(
        self, by: By, window: tuple[int, int] | None, balanced: int | None
    ) -> tuple[Numbers, Numbers, list[Caution]]:
        """The aggregate of one table's cells, its overall mean, and any new cautions."""
        if by == "cohort":
            numbers, overall = self._cells.by_cohort()
        elif by == "calendar":
            numbers, overall = self._cells.by_period()
        else:
            numbers, overall = self._cells.by_event(window, balanced)
        # The fit has said already which cells borrow their variance.
        cautions = [
            each
            for each in interval_cautions(numbers)
            if str(each) not in self.warnings and each.code != BORROWED
        ]
        if isinstance(self._answer, CellsAnswer):
            return numbers, overall, cautions
        return numbers.summarise(), overall.summarise(), cautions

    def to_dict(self) -> Record:
        """The result as plain values, with all that `aggregate` needs.

        Returns
        -------
        dict
            What `to_json` writes and `from_json` reads.
        """
        record = super().to_dict()
        if isinstance(self._answer, CellsAnswer):
            record["panel"] = store_cells(self._answer.cells)
        return record


def _checked_window(window: object) -> tuple[int, int]:
    ends = list(window) if isinstance(window, tuple | list | np.ndarray) else []
    if len(ends) != 2 or not all(isinstance(end, Integral) for end in ends):
        raise DataError(
            f"{argument('window')} must be two whole numbers, first and last, not {window!r}."
        )
    if ends[0] > ends[1]:
        raise DataError(f"The window {window!r} is empty: its first event time is after its last.")
    return int(ends[0]), int(ends[1])
