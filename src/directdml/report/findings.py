"""What every kind of result shares: its diagnostics, its words and its stored form."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Mapping
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from directdml.diagnostics.weighting import Weighting
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.files.writing import write_atomically
from directdml.inference.estimate import Estimate, estimate_from
from directdml.inference.influence import Influence
from directdml.report import format_1, page, plots, words
from directdml.report.record import Record, load_figures, plain, read_record, table
from directdml.study.estimand import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BALANCE = [
    f"{what}_{when}" for what in ("smd", "variance_ratio", "ks") for when in ("before", "after")
]
_BALANCE_HEADER = [
    "Covariate", "Difference before", "Difference after", "Variance ratio before",
    "Variance ratio after", "KS before", "KS after",
]  # fmt: skip


class HasWeights(ABC):
    """The balance and the plots of any fitted weights."""

    @property
    @abstractmethod
    def _weighting(self) -> Weighting: ...

    def balance(self) -> pd.DataFrame:
        """Standardised differences, variance ratios and KS statistics, before and after."""
        return self._weighting.balance()

    def plot_balance(self, ax: Axes | None = None) -> Axes:
        """A love plot. Like every plot, it draws on `ax` if given, and returns the axes."""
        return plots.balance(self.balance(), ax)

    def plot_weights(self, ax: Axes | None = None) -> Axes:
        """The distribution of the weights in each arm."""
        main = self._weighting.main
        return plots.weights(main.sample, main.stage.arm_names, ax)

    def plot_overlap(self, ax: Axes | None = None) -> Axes:
        """Where the groups lie along the direction that most separates them."""
        main = self._weighting.main
        return plots.overlap(main.sample, main.stage.arm_names, ax)


class _Text(str):
    """A string that shows as its lines at a prompt."""

    def __repr__(self) -> str:
        return str.__str__(self)


def export(text: str, path: str | Path | None) -> str:
    if path is not None:
        write_atomically(path, text.encode())
    return text


def _part(stored: Record, live: Influence | Mapping[str, Influence] | None) -> object:
    """One number is an `Estimate`, several are a table, and several tables are a dict."""
    if "members" in stored:
        return {name: _part(member, None) for name, member in stored["members"].items()}
    figures = load_figures(stored)
    if figures.axis:
        return figures.table()
    return estimate_from(figures, 0, live if isinstance(live, Influence) else None)


def _note(stored: object) -> object:
    if isinstance(stored, dict) and set(stored) == {"index", "columns"}:
        return pd.DataFrame(stored["columns"], stored["index"])
    return deepcopy(stored)


class Findings(HasWeights):
    """A record of plain values, and the fit behind it unless it was loaded from JSON."""

    def __init__(
        self,
        record: Record,
        fit: Fit | None = None,
        answer: Answer | None = None,
        weighting: Weighting | None = None,
    ) -> None:
        self._stored = record
        added = format_1.additions(record) if record["format_version"] == 1 else {}
        self._record = ChainMap(record, added)
        self._live_fit, self._answer, self._live_weighting = fit, answer, weighting
        self.estimand: str = record["estimand"]
        self.n: int = record["n"]
        self.warnings: list[str] = record["warnings"]
        self.settings: Record = record["settings"]

    def __getattr__(self, name: str) -> Any:
        """What only some estimands have, such as a first stage, goes by the name they gave it."""
        record = vars(self).get("_record", {})
        if name in record.get("parts", {}):
            live = None if self._answer is None else self._answer.parts[name]
            return _part(record["parts"][name], live)
        if name in record.get("notes", {}):
            return _note(record["notes"][name])
        if hasattr(type(self), name):
            return object.__getattribute__(self, name)  # A property failed, so show its own error.
        raise AttributeError(f"A result of {record.get('estimand')} has no attribute {name!r}.")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._record["parts"], *self._record["notes"]]

    @property
    def _fit(self) -> Fit:
        if self._live_fit is None:
            raise DataError(
                "This result was loaded from JSON, which holds no rows. Refit for this."
            )
        return self._live_fit

    @property
    def _weighting(self) -> Weighting:
        if self._live_weighting is None:
            self._live_weighting = Weighting.of(self._fit)
        return self._live_weighting

    @property
    def covariates(self) -> list[object]:
        """The columns that were adjusted for."""
        return list(self.settings["covariates"])

    @property
    def learners(self) -> pd.DataFrame:
        """The held-out loss and share of each candidate that "auto" or a stack considered."""
        return table(self._record["learners"], "nuisance", "candidate")

    @property
    def effective_sample_size(self) -> pd.Series:
        """(Σw)²/Σw² for each arm, or for each stage if there are several."""
        sizes = pd.Series(self._record["effective_sample_size"], name="effective_sample_size")
        return sizes.rename_axis("arm")

    def balance(self) -> pd.DataFrame:
        """Standardised differences, variance ratios and KS statistics, before and after.

        With several stages, the index gives the stage and then the covariate.
        """
        if "balance" not in self._record:
            self._record["balance"] = plain(super().balance())
        rows = self._record["balance"]
        if not rows:
            return pd.DataFrame(columns=_BALANCE, dtype=float)
        return table(rows, *(level for level in ("stage", "covariate") if level in rows[0]))

    @cached_property
    def _brief_balance(self) -> pd.DataFrame:
        if "balance" in self._record:
            return self.balance()
        return self._weighting.balance(shapes=False)

    @property
    def _title(self) -> str:
        return f"{self.estimand}: {self._record['wording']['subject']}"

    def _facts(self) -> words.Facts:
        parts = {name: getattr(self, name) for name in self._record["parts"]}
        single = [
            (name.replace("_", " ").capitalize(), words.brief(part))
            for name, part in parts.items()
            if isinstance(part, Estimate)
        ]
        sizes = self.effective_sample_size
        return single + words.fit_facts(dict(self._record), sizes, self._brief_balance)

    def _rows(self) -> list[list[str]]:
        """The table of numbers, if there are several."""
        return []

    def summary(self) -> str:
        lines = words.aligned(self._rows()) if self._rows() else []
        assumptions = self._record["wording"]["assumptions"]
        return _Text(words.layout(self._title, self._facts(), self.warnings, lines, assumptions))

    def _repr_html_(self) -> str:
        return page.notebook(self._title, self._facts(), self.warnings, self._rows())

    def to_dict(self) -> Record:
        """Plain values, with the settings and versions needed to repeat the run."""
        self.balance()
        return deepcopy(self._stored)

    def to_json(self, path: str | Path | None = None) -> str:
        return export(json.dumps(self.to_dict(), indent=2, allow_nan=False), path)

    @classmethod
    def from_json(cls, source: str | Path | Mapping[str, object]) -> Self:
        """Load the output of `to_json` or `to_dict`: a path, JSON text or a dict."""
        return cls(read_record(source, cls._kind()))

    @staticmethod
    @abstractmethod
    def _kind() -> str: ...

    @abstractmethod
    def _headline(self) -> str: ...

    def _answer_sections(self) -> list[Record]:
        """The tables that come with the answer."""
        sections = []
        for name in self._record["parts"]:
            part = getattr(self, name)
            members = part if isinstance(part, dict) else {"": part}
            for member, found in members.items():
                if isinstance(found, pd.DataFrame):
                    title = f"{name.capitalize()} {member}".strip()
                    sections.append(page.section(title, words.estimate_rows(found)))
        for name in self._record["notes"]:
            if isinstance(note := getattr(self, name), pd.DataFrame):
                rows = page.cells(note, ["", *map(str.capitalize, note.columns)], "{:.4g}".format)
                sections.append(page.section(name.capitalize(), rows))
        return sections

    def _plots(self) -> list[page.Plot]:
        found = []
        if covariates := len(self.balance()):
            caption = "Under 0.1 is usually counted as balanced."
            found.append(page.Plot("Balance", caption, self.plot_balance, plots.height(covariates)))
        if self._live_fit is not None:
            overlap = "The groups before weighting. Gaps mean extrapolation."
            weights = "A long right tail means that few rows matter."
            found.append(page.Plot("Overlap", overlap, self.plot_overlap))
            found.append(page.Plot("Weights", weights, self.plot_weights))
        return found

    def _diagnostic_sections(self) -> list[Record]:
        balance = page.cells(self.balance().round(3) + 0.0, _BALANCE_HEADER, "{:.3f}".format)
        header = ["Function, candidate", "Held-out loss", "Share"]
        learners = page.cells(self.learners.round({"share": 2}), header, "{:.5g}".format)
        return [page.section("Balance", balance), page.section("Learners", learners)]

    def report(self, path: str | Path) -> Path:
        """Write one self-contained HTML page."""
        html = page.page(
            dict(self._record),
            self._headline(),
            self._facts(),
            self._answer_sections(),
            self._plots(),
            self._diagnostic_sections(),
        )
        return write_atomically(path, html.encode())
