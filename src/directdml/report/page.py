"""The HTML report, and the notebook view. Jinja escapes every name and label."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from directdml.errors import ConvergenceError
from directdml.report import plots, words

if TYPE_CHECKING:
    from directdml.report.result import Result

_TEMPLATES = Environment(
    loader=PackageLoader("directdml.report"), autoescape=True, undefined=StrictUndefined,
    trim_blocks=True, lstrip_blocks=True,
)  # fmt: skip
_CAUSAL = [
    "No unmeasured confounding: the covariates hold every common cause of treatment and outcome.",
    "The covariates were fixed before the treatment, and one row's treatment affects no other row.",
    "Overlap: rows like those of the target population occur under each treatment compared.",
]
_ASSUMPTIONS = {
    "DiD": [
        "Parallel trends: given the covariates, both arms would have changed alike if untreated.",
        "No anticipation: the earlier outcome was not affected by the treatment.",
        _CAUSAL[2],
    ],
    "CovariateShift": [
        "Given the covariates, the mean outcome is the same in the source and in the target.",
        "Overlap: rows like those of the target occur in the source.",
    ],
    "AME": [
        *_CAUSAL,
        "The outcome is smooth in the treatment, whose density vanishes at its edges.",
    ],
}


def _picture(draw: Callable[[Any], Any], inches: float = 3.4) -> str:
    """A plot as a data address. It is drawn off screen, so no window or global state is touched."""
    from matplotlib.figure import Figure

    figure, buffer = Figure(figsize=(5.2, inches), layout="constrained"), io.BytesIO()
    draw(figure.subplots())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show such names in full.
        figure.savefig(buffer, format="png", dpi=160, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _cells(table: pd.DataFrame, spec: Callable[[float], str]) -> list[list[str]]:
    return [
        [
            *map(str, name if isinstance(name, tuple) else [name]),
            *("–" if pd.isna(v) else spec(v) for v in row),
        ]
        for name, row in table.iterrows()
    ]


def _figures(result: Result) -> tuple[list[tuple[str, str, str]], str]:
    """Each plot's title, caption and picture, and a sentence on sensitivity."""
    balance, note = result.balance(), ""
    figures = [("Methods", "Four estimates from one fit.", _picture(result.plot_methods))]
    if result._live_fit is not None:
        figures += [
            (
                "Overlap",
                "The groups before weighting. Gaps mean extrapolation.",
                _picture(result.plot_overlap),
            ),
            (
                "Weights",
                "A long right tail means that few rows matter.",
                _picture(result.plot_weights),
            ),
        ]
        try:
            found = result.sensitivity()
        except ConvergenceError as error:
            note = str(error)
        else:
            caption = "How far an omitted confounder could move the estimate."
            figures.append(("Sensitivity", caption, _picture(partial(plots.sensitivity, found))))
            note = (
                "An omitted confounder that explained 3% of the outcome's residual variance, and "
                "3% of the weights', could move the estimate to between "
                f"{' and '.join(words.figure(end, result.std_error) for end in found.bounds)}."
            )
            if result._record["question"]["null"] is not None:
                note += f" To reach zero it would need {found.robustness_value:.1%} of each."
    if len(balance):
        picture = _picture(result.plot_balance, plots.height(len(balance)))
        figures.insert(0, ("Balance", "Under 0.1 is usually counted as balanced.", picture))
    return figures, note


def page(result: Result) -> str:
    record, (figures, sensitivity) = result.to_dict(), _figures(result)
    unit = "Rows" if result.settings["cluster"] is None else "Clusters"
    settings = {**record["question"], **record["settings"]}
    methods = result.compare().drop(columns="p_value")
    return _TEMPLATES.get_template("report.html").render(
        title=words.title(result),
        sentence=words.sentence(result),
        facts=words.facts(result),
        cautions=result.warnings,
        figures=figures,
        sensitivity=sensitivity,
        balance=_cells(result.balance().round(3) + 0.0, "{:.3f}".format),
        methods=_cells(methods, lambda value: words.figure(value, result.std_error)),
        learners=_cells(result.learners.round({"share": 2}), "{:.5g}".format),
        assumptions=[
            *_ASSUMPTIONS.get(result.estimand, _CAUSAL),
            f"{unit} are independent draws, and both fitted functions are close to the truth.",
        ],
        settings=[
            (name, ", ".join(map(str, value)) if isinstance(value, list) else value)
            for name, value in {"estimand": result.estimand, **settings}.items()
            if value is not None and name not in ("description", "null")
        ],
        versions=record["versions"],
    )


def notebook(result: Result) -> str:
    template = _TEMPLATES.get_template("notebook.html")
    return template.render(
        title=words.title(result), facts=words.facts(result), cautions=result.warnings
    )
