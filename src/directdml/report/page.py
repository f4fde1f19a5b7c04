"""The HTML report, and the notebook view. Jinja escapes every name and label."""

from __future__ import annotations

import base64
import io
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import pandas as pd

from directdml.compute.process import borrowed_process
from directdml.report import words
from directdml.report.arguments import repeating_call
from directdml.report.methods import paragraph
from directdml.storage.contents import Contents, Section
from directdml.storage.writing import store_question

if TYPE_CHECKING:
    from jinja2 import Environment
    from matplotlib.axes import Axes

_DRAWING = threading.Lock()
"""Matplotlib's settings belong to the process, so reports take turns."""
WIDE, NARROW = 7.0, 5.2
"""The width in inches of a plot that has the page to itself, and of one that shares it."""


@cache
def _templates() -> Environment:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    return Environment(
        loader=PackageLoader("directdml.report"), autoescape=True, undefined=StrictUndefined,
        trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip


def render(template: str, **values: object) -> str:
    return _templates().get_template(template).render(**values)


@dataclass(frozen=True)
class Plot:
    """A plot of a report. `draw` takes the axes, and `inches` is its height."""

    title: str
    caption: str
    draw: Callable[[Axes], object]
    inches: float = 3.4

    def address(self, width: float) -> str:
        """The picture as a data address, drawn off screen and without the user's own style."""
        from matplotlib import style
        from matplotlib.figure import Figure

        buffer = io.BytesIO()
        with _DRAWING, borrowed_process(), style.context("default"):
            warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show such names.
            figure = Figure(figsize=(width, self.inches), layout="constrained")
            self.draw(figure.subplots())
            figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
        return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def cells(table: pd.DataFrame, header: list[str], spec: Callable[[Any], str]) -> words.Cells:
    """A table as text under a header, with each row's label first."""

    def text(value: Any) -> str:
        if pd.isna(value):
            return "–"
        return spec(value) if isinstance(value, Real) else str(value)

    rows = [[words.label_text(label), *map(text, values)] for label, *values in table.itertuples()]
    return [header, *rows] if rows else []


def frame_rows(table: pd.DataFrame) -> words.Cells:
    """Any table of numbers as text, under its own headings."""
    header = [words.axis_name(table), *map(words.label_text, table.columns)]
    return cells(table, header, words.number)


def assumptions(contents: Contents) -> list[str]:
    """Those of the question, and those of the confidence intervals."""
    settings = contents.fit.settings
    units = "Rows" if settings["cluster"] is None else "Clusters"
    within = "" if settings.get("strata") is None else " within each stratum"
    return [
        *contents.wording.assumptions,
        f"{units} are independent draws{within}, and the fitted functions are close to the truth.",
    ]


def _settings(contents: Contents) -> words.Facts:
    """For an older record, which does not hold the whole call."""
    fit = contents.fit
    settings = {"estimand": fit.estimand, **store_question(contents.question), **fit.settings}
    return [
        (name, ", ".join(map(str, value)) if isinstance(value, list) else str(value))
        for name, value in settings.items()
        if value is not None and name not in ("description", "null")
    ]


def page(
    contents: Contents,
    *,
    title: str,
    headline: str,
    main_plot: Plot,
    answers: Sequence[Section],
    diagnostics: Sequence[Section],
    balance: pd.DataFrame,
) -> str:
    """The whole report. The first of the `diagnostics` stands under their common heading."""
    call = repeating_call(contents)
    repeating = Section("To repeat this run", code=call, facts=() if call else _settings(contents))
    return render(
        "report.html",
        title=title,
        sentence=headline,
        main_plot=main_plot,
        cautions=contents.warnings,
        answers=[each for each in answers if not each.is_empty],
        diagnostics=[each for each in diagnostics if not each.is_empty],
        assumptions=assumptions(contents),
        repeating=repeating,
        versions=contents.fit.versions,
        methods=paragraph(contents, balance),
        wide=WIDE,
        narrow=NARROW,
    )


def notebook(contents: Contents, title: str, facts: words.Facts, rows: words.Cells) -> str:
    return render(
        "notebook.html",
        title=title,
        facts=facts,
        rows=rows,
        assumptions=contents.wording.assumptions,
        cautions=contents.warnings,
    )
