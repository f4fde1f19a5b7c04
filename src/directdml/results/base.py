"""What every result says of itself: its summary and its report.

A subclass overrides `_headline`, `plot`, `_main_plot`, `_extra_plots`, `_sections` and
`_own_facts`. These read only the contents, so they work on a result loaded from JSON too.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar, Unpack, cast, overload

import pandas as pd

from directdml.analyses.sensitivity import Sensitivity
from directdml.errors import Caution, issue
from directdml.files.writing import check_output, write_atomically
from directdml.report import diagnostic_plots, page, plots, sections, summary, words
from directdml.results.described import HasTables
from directdml.results.stored import result_class
from directdml.storage.contents import Analysis, Contents, Section, Wording
from directdml.storage.notes import as_note
from directdml.storage.numbers import Numbers, with_python_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from directdml.results.result_set import ResultSet

Set = TypeVar("Set", bound="ResultSet")


class Derivation(TypedDict, total=False):
    """The options of `BaseResult._derived`."""

    subject: str
    title: str
    overall: Numbers | None
    null: float | None
    curve: bool
    log_scale: bool
    parts: Mapping[str, Any]
    notes: Mapping[str, object]
    facts: Sequence[tuple[str, str]]
    cautions: Sequence[Caution]


class _Text(str):
    """A string that shows as its lines at a prompt."""

    def __repr__(self) -> str:
        return str.__str__(self)


def _heading(name: str) -> str:
    return name.replace("_", " ").capitalize()


class BaseResult(HasTables):
    """The words, the plots and the report of a `Result` or a `ResultSet`."""

    @property
    def _title(self) -> str:
        return f"{self.estimand}: {self._contents.wording.subject}"

    @property
    def _outcome_name(self) -> str:
        outcome, event = self._question.outcome, self._question.event
        return f"{outcome} = {event}" if event else str(outcome)

    @property
    def _effect_axis(self) -> str:
        return sections.effect_axis(self._outcome_name, self._question.null)

    def _arm_label(self, arm: str) -> str:
        """An arm's text in a legend, with the user's own label."""
        asked = self._question
        if arm not in ("treated", "control") or asked.treated is None or asked.control is None:
            return arm
        return f"{arm} ({asked.treatment} = {asked.details[arm]})"

    @abstractmethod
    def _headline(self) -> str:
        """The answer in a sentence, which opens the report."""

    @abstractmethod
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the answer."""

    @abstractmethod
    def _main_plot(self) -> page.Plot:
        """The plot that opens the report."""

    def _extra_plots(self) -> list[page.Plot]:
        """Further plots of the answer."""
        return []

    def _rows(self) -> words.Cells:
        """The table of the summary, if there are several numbers."""
        return []

    def _report_rows(self) -> words.Cells:
        return self._rows()

    def _leading_facts(self) -> words.Facts:
        return []

    def _own_facts(self) -> words.Facts:
        """Lines of the summary. By default, each part that is one number."""
        names = filter(self._is_one_number, self._contents.parts)
        return list(map(self._fact_of_part, names))

    def _fact_of_part(self, name: str) -> tuple[str, str]:
        return _heading(name), words.brief(self._part(name))

    def _sections(self) -> Sequence[Section]:
        """The tables that come with the answer. By default, each part or note that is a table."""
        tables: list[Section] = []
        for name in self._contents.parts:
            if not self._is_one_number(name):
                tables += sections.of_estimates(_heading(name), self._part(name))
        for name, note in self._contents.notes.items():
            if isinstance(note, pd.DataFrame):
                tables.append(Section(_heading(name), page.frame_rows(note)))
        return tables

    def _answer_facts(self) -> words.Facts:
        facts = [*self._leading_facts(), *self._own_facts(), *self._contents.wording.facts]
        return list(dict.fromkeys(facts))

    def _fit_facts(self) -> words.Facts:
        return summary.fit_facts(self._contents, self.effective_sample_size, self._brief_balance)

    def _facts(self) -> words.Facts:
        return self._answer_facts() + self._fit_facts()

    def summary(self) -> str:
        """Describe the answer, how it was reached, its assumptions and any cautions.

        Returns
        -------
        str
            The text that printing the result shows.
        """
        facts, rows = self._facts(), self._rows()
        lines = words.aligned(rows) if rows else []
        assumptions = self._contents.wording.assumptions
        return _Text(words.layout(self._title, facts, self.warnings, lines, assumptions))

    def _repr_html_(self) -> str:
        return page.notebook(self._contents, self._title, self._facts(), self._rows())

    @overload
    def _derived(
        self, numbers: Numbers, *, kind: type[Set], **options: Unpack[Derivation]
    ) -> Set: ...

    @overload
    def _derived(self, numbers: Numbers, **options: Unpack[Derivation]) -> ResultSet: ...

    def _derived(
        self, numbers: Numbers, *, kind: Any = None, **options: Unpack[Derivation]
    ) -> ResultSet:
        """Other numbers from this fit, as a set that shares its diagnostics.

        `subject` completes "The ... is 1.3". With a `title`, the set is remembered for this
        result's report. With `log_scale`, the numbers are logarithms of ratios.
        """
        kind = kind or result_class("ResultSet", "ResultSet")
        parts = dict(options.get("parts", {}))
        if options.get("overall") is not None:
            parts["overall"] = options["overall"]
        wording = Wording(
            options["subject"],
            facts=tuple(options.get("facts", ())),
            curve=options.get("curve", False),
            log_scale=options.get("log_scale", False),
        )
        contents = self._contents.derived(
            kind.__name__,
            with_python_labels(numbers),
            wording,
            null=options.get("null", 0.0),
            parts={name: with_python_labels(part) for name, part in parts.items()},
            notes={name: as_note(note) for name, note in options.get("notes", {}).items()},
            warnings=issue(options.get("cautions", ())),
        )
        derived: ResultSet = kind(
            contents, self._live_fit, None, self._live_weights, imputed=self._imputed
        )
        if "title" in options:
            self._remember(options["title"], derived)
        return derived

    def _remember(self, title: str, analysis: BaseResult | Analysis) -> None:
        """Put an analysis in the report and the JSON, in place of any with the same title."""
        analyses = self._contents.analyses
        analyses.pop(title, None)
        if isinstance(analysis, BaseResult):
            analysis = analysis._contents.without_rows()
        analyses[title] = analysis
        self._contents.older_record = None

    def _section_of_set(self, title: str, contents: Contents) -> Section:
        derived = cast("BaseResult", result_class(contents.kind, contents.result_class)(contents))
        return Section(
            title,
            derived._report_rows(),
            derived._headline(),
            facts=derived._facts_as_analysis(),
            cautions=[text for text in contents.warnings if text not in self.warnings],
            plots=[derived._main_plot()],
        )

    def _facts_as_analysis(self) -> words.Facts:
        """The lines under this set in the report of the result that it came from."""
        return list(self._contents.wording.facts)

    def _with_plot(self, section: Section) -> Section:
        """Plots are not stored, so a loaded section draws its table of estimates."""
        if section.plots or section.table is None:
            return section
        what, null = self._effect_axis, self._question.null
        plot = sections.forest(section.title, section.table, what, null, level=section.level)
        return replace(section, plots=[plot])

    def _sensitivity_sections(self, analyses: Mapping[str, Sensitivity]) -> list[Section]:
        return [Section(title, code=repr(bounds)) for title, bounds in analyses.items()]

    def _answer_sections(self) -> list[Section]:
        rows = self._report_rows()
        main = Section(
            "Estimates" if rows else "Estimate",
            rows,
            facts=self._answer_facts(),
            plots=self._extra_plots(),
        )
        asked, confounders = [], {}
        self._contents.finish_analyses()
        for title, analysis in self._contents.analyses.items():
            if isinstance(analysis, Contents):
                asked.append(self._section_of_set(title, analysis))
            elif isinstance(analysis, Section):
                asked.append(self._with_plot(analysis))
            elif isinstance(analysis, Sensitivity):
                confounders[title] = analysis
        return [main, *self._sections(), *asked, *self._sensitivity_sections(confounders)]

    def _diagnostic_plots(self) -> list[page.Plot]:
        """With no covariates there is nothing to balance, and every weight in an arm is equal."""
        if self.balance().empty:
            return []
        inches = plots.height(diagnostic_plots.worst_differences(self.balance()).index)
        caption = "The dotted line is at 0.1, under which a covariate counts as balanced."
        drawn = [page.Plot("Balance", caption, self.plot_balance, inches)]
        if self._live_fit is not None:
            overlap = "The groups before weighting. Where one is absent, the fit extrapolates."
            weights = "A long right tail means that a few rows carry much of the estimate."
            drawn.append(page.Plot("Overlap", overlap, self.plot_overlap, 3.0))
            drawn.append(page.Plot("Weights", weights, self.plot_weights, 3.0))
        return drawn

    def _diagnostic_sections(self) -> list[Section]:
        return [
            Section("Diagnostics", facts=self._fit_facts(), plots=self._diagnostic_plots()),
            sections.balance(self.balance()),
            sections.variance(self._contents),
            sections.learners(self.learners),
        ]

    def report(self, path: str | Path) -> Path:
        """Write a report: one HTML page, with no scripts or outside links.

        It opens with the answer and its plot, and ends with a paragraph on methods for a paper.
        It holds every analysis that has been asked of this result, such as subgroups and ratios.

        Parameters
        ----------
        path : str or pathlib.Path
            The file to write. A name with another format's extension, such as ".pdf", is refused.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        check_output(path, "HTML")
        self._complete()
        self._add_default_analyses()
        html = page.page(
            self._contents,
            title=self._title,
            headline=self._headline(),
            main_plot=self._main_plot(),
            answers=[*self._answer_sections(), *self._sections_on_who_was_studied()],
            diagnostics=self._diagnostic_sections(),
            balance=self.balance(),
        )
        return write_atomically(path, html.encode())
