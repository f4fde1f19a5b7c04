"""The rows under the estimates in a journal's table: what each column asked, and of whom."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from directdml.report import words
from directdml.storage.contents import FitSummary, Question

Rows = dict[str, list[Any]]
"""By each row's name, a cell for each column. None leaves a cell empty."""
MOST_NAMED = 40
"""A note lists at most this many covariates."""
_CONTROLS = {"never": "never treated", "not-yet": "not yet treated"}


@dataclass(frozen=True)
class Figure:
    """A number that prints as its `text`, or else to the precision that `error` deserves."""

    value: float
    error: float = 0.0
    text: str = ""


@dataclass(frozen=True)
class Origin:
    """All that a table says of the fit behind some estimates. It holds no rows.

    `control_means` are by outcome, and `clusters` has the number in each way of clustering.
    """

    question: Question
    fit: FitSummary
    n_cautions: int
    control_means: Mapping[Any, Figure] = field(default_factory=dict)
    clusters: Sequence[int] = ()
    first_stage_f: float | None = None
    pretrend_p_value: float | None = None


@dataclass(frozen=True)
class Naming:
    """Gives the words to print for a column's name."""

    labels: Mapping[str, str]

    def __call__(self, name: object) -> str:
        return self.labels.get(str(name), words.label_text(name))

    def each(self, names: Any, separator: str = ", ") -> str | None:
        """For one column or a list of them. None stays None."""
        names = [
            name for name in (names if isinstance(names, list) else [names]) if name is not None
        ]
        return separator.join(map(self, names)) or None


def _rows(origins: Sequence[Origin | None], describe: Callable[[Origin], dict[str, Any]]) -> Rows:
    """The rows for which some column has a cell, in the order in which `describe` gives them."""
    described = [{} if origin is None else describe(origin) for origin in origins]
    names = {name: None for cells in described for name in cells}
    rows = {name: [cells.get(name) for cells in described] for name in names}
    return {name: cells for name, cells in rows.items() if any(c is not None for c in cells)}


def _outcome(question: Question, naming: Naming) -> str | None:
    details = question.details
    if "outcomes" in details:
        return None  # Each outcome has a row of estimates under its own name.
    if "denominator" in details and str(question.outcome) not in naming.labels:
        return naming.each([details["numerator"], details["denominator"]], "/")
    return (
        f"{naming(question.outcome)} = {question.event}"
        if question.event
        else naming(question.outcome)
    )


def _arms(question: Question) -> str | None:
    treated, control = (words.label_text(arm) for arm in (question.treated, question.control))
    if question.control is None:
        return None
    if "base_period" in question.details:
        return f"treated vs {_CONTROLS.get(control, control)}"
    return f"{'each' if question.treated is None else treated} vs {control}"


def about(origins: Sequence[Origin | None], naming: Naming) -> Rows:
    """What each column estimates, and how."""

    def describe(origin: Origin) -> dict[str, Any]:
        question, settings = origin.question, origin.fit.settings
        # A regime has a column for each period.
        treatment = question.details.get("treatments", question.treatment)
        imputations = settings.get("imputations")
        return {
            "Estimand": origin.fit.estimand,
            "Outcome": _outcome(question, naming),
            "Treatment": naming.each(treatment),
            "Arms compared": _arms(question),
            "Instrument": naming.each(question.details.get("instrument")),
            "Method": settings["method"],
            "Clustered by": naming.each([settings["cluster"], settings.get("second_cluster")]),
            "Strata": naming.each([settings.get("strata")]),
            "Sampling weights": naming.each([settings["sample_weight"]]),
            "Imputations": None if imputations is None else str(imputations),
            "Cautions": str(origin.n_cautions) if origin.n_cautions else None,
        }

    return _rows(origins, describe)


def figures(origins: Sequence[Origin | None], naming: Naming) -> Rows:
    """The control means, the tests that come with a design, and the sizes."""

    def means(origin: Origin) -> dict[str, Any]:
        return {
            "Control mean" + ("" if outcome is None else f" of {naming(outcome)}"): mean
            for outcome, mean in origin.control_means.items()
        }

    def tests_and_sizes(origin: Origin) -> dict[str, Any]:
        f, p, clusters = origin.first_stage_f, origin.pretrend_p_value, origin.clusters
        two_way = " and ".join(f"{n:,}" for n in clusters) or None
        return {
            "First-stage F": None if f is None else Figure(f, text=_f_text(f)),
            "Earlier periods, p-value": None if p is None else Figure(p, text=words.p_text(p)),
            "Clusters": clusters[0] if len(clusters) == 1 else two_way,
            "Observations": origin.fit.n,
        }

    return _rows(origins, means) | _rows(origins, tests_and_sizes)


def _f_text(f: float) -> str:
    return f"{f:,.1f}" if f < 1e9 else "infinite"


def absorbed(question: Question, fit: FitSummary) -> list[Any]:
    """The fixed effects that were asked for, and any covariates that were absorbed as such."""
    asked = fit.settings.get("fixed_effects") or []
    return list(dict.fromkeys(map(str, [*asked, *question.details.get("absorbed", ())])))


def _yes_or_no(used: Sequence[list[str] | None]) -> Rows:
    names = dict.fromkeys(name for names in used for name in names or ())
    return {
        name: [None if names is None else "Yes" if name in names else "No" for names in used]
        for name in names
    }


def fixed_effects(origins: Sequence[Origin | None], naming: Naming) -> Rows:
    used = [None if each is None else absorbed(each.question, each.fit) for each in origins]
    return {f"Fixed effects: {naming(name)}": cells for name, cells in _yes_or_no(used).items()}


def _covariates(origin: Origin) -> list[str]:
    others = absorbed(origin.question, origin.fit)
    return [str(name) for name in origin.fit.adjusted_for if str(name) not in others]


def covariate_groups(origins: Sequence[Origin | None], naming: Naming) -> Rows:
    """Covariates that enter the same columns share a row, under a list of their names."""
    used = [None if origin is None else _covariates(origin) for origin in origins]
    groups: dict[tuple[str | None, ...], list[str]] = {}
    for name, cells in _yes_or_no(used).items():
        groups.setdefault(tuple(cells), []).append(naming(name))
    if not groups and any(names is not None for names in used):
        return {"covariates": [None if names is None else "No" for names in used]}
    return {words.listed(names, MOST_NAMED): list(cells) for cells, names in groups.items()}
