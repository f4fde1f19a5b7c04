"""Put a result together from a fit."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import pandas as pd

from directdml import __version__
from directdml.diagnostics.cautions import fit_cautions
from directdml.diagnostics.weights import StageWeights, effective_sizes_of, stage_weights
from directdml.errors import Caution, issue
from directdml.estimation.fit import Fit
from directdml.inference.influence import Influence
from directdml.inference.scores import Method
from directdml.report.arguments import arguments_of, stored_argument
from directdml.storage.contents import Contents, FitSummary, Question, Wording
from directdml.storage.notes import as_note
from directdml.storage.numbers import with_python_labels
from directdml.storage.values import Record, load_rows, plain
from directdml.study.estimand import Answer, Description
from directdml.study.roles import DESIGN

_LIBRARIES = ("numpy", "scipy", "pandas", "sklearn", "lightgbm")


def _question(fit: Fit) -> Question:
    """The estimand's arguments as they were given, and by their own names as they were applied."""
    description, columns = fit.query.description, fit.study.columns
    reader = fit.query.stages[0].outcome_reader
    common = {
        "description": description.title,
        "outcome": columns["outcome"],
        "event": None if reader is None else reader.event,
        "treatment": columns.get("treatment", fit.stage.functional.treatment),
        "null": description.null,
    }
    arguments = arguments_of(fit.estimand)
    details = dict(description.details)
    for name in common:
        common[name] = details.pop(name, common[name])
    for name, value in arguments.items():
        if value is not None and name not in common:
            details.setdefault(name, value)
    return Question(**plain(common), details=plain(details), arguments=plain(arguments))


def _wording(answer: Answer, description: Description) -> Wording:
    return Wording(
        subject=description.subject,
        assumptions=tuple(description.assumptions),
        facts=(*description.facts, *answer.facts),
        curve=description.curve,
        method=description.method,
    )


def _covariates(fit: Fit) -> Record:
    """The columns that `covariates=` takes, and those with any that the estimand brings itself."""
    study = fit.study
    used = {column: None for stage in fit.query.stages for column in stage.covariates}
    roles = study.columns.items()
    with_roles = [column for role, column in roles if role not in (*DESIGN, "earlier outcome")]
    caused = [column for role, column in roles if role.startswith(("treatment", "mediator"))]
    if study.listed is None:
        baseline = [column for column in used if column not in with_roles]
    else:
        baseline = [column for column in study.listed if column in used]
    return {"covariates": baseline, "adjusted_for": [c for c in used if c not in caused]}


def _objects(fit: Fit, settings: Mapping[str, object]) -> Record:
    """Every setting of the options that were given as objects. Their `repr` leaves some out."""
    learners = {"riesz": fit.learners.named_riesz, "regressor": fit.learners.regressor}
    objects = {
        name: stored_argument(learner)
        for name, learner in learners.items()
        if "(" in str(settings[name])  # A name, such as "linear", says it all.
    }
    if settings.get("splitter") is not None:
        objects["folds"] = stored_argument(settings["splitter"])
    return objects


def _fit_summary(fit: Fit, settings: Mapping[str, object], sizes: pd.Series) -> FitSummary:
    """Everything about a fit that is cheap to say."""
    versions = {name: import_module(name).__version__ for name in _LIBRARIES}
    options = {name: value for name, value in settings.items() if name != "splitter"}
    further = {"event": fit.study.event, "objects": _objects(fit, settings)}
    further["folds_within_clusters"] = None  # Earlier formats have this key, so programs read it.
    return FitSummary(
        estimand=type(fit.estimand).__name__,
        n=int(fit.study.n_rows),
        settings=plain(_covariates(fit) | options | further),
        versions={"directdml": __version__, "python": platform.python_version(), **versions},
        effective_sample_size=plain(sizes),
        learners=load_rows(plain(fit.candidates()), ["nuisance", "candidate"], "learners"),
        rounds=load_rows(plain(fit.rounds()), ["round"], "rounds"),
        capped_share=plain(fit.capped_share),
    )


def assemble(
    fit: Fit,
    method: Method,
    settings: Mapping[str, object],
    warnings: list[str],
    weights: list[StageWeights],
    kind: Any = None,
) -> Any:
    """A result of this `kind`, by default the estimand's own. The warnings are already issued."""
    answer, kind = fit.answer(method), kind or fit.estimand.result_class
    contents = Contents(
        kind=kind._kind(),
        result_class=kind.__name__,
        numbers=with_python_labels(answer.numbers),
        question=_question(fit),
        wording=_wording(answer, fit.query.description),
        warnings=warnings,
        fit=_fit_summary(fit, settings, effective_sizes_of(weights)),
        parts={name: with_python_labels(part) for name, part in answer.parts.items()},
        notes={name: as_note(note) for name, note in answer.notes.items()},
        quotient=None if answer.quotient is None else Influence.join(answer.quotient),
    )
    return kind(contents, fit, answer, weights)


def build_result(
    fit: Fit, method: Method, settings: Mapping[str, object], cautions: Sequence[Caution] = ()
) -> Any:
    """The estimand's own kind of result. It warns of the fit's cautions, after those given."""
    fit.answer(method)  # Working out the answer adds to the fit's cautions.
    weights = stage_weights(fit)
    warnings = issue([*cautions, *fit_cautions(fit, weights, method)])
    return assemble(fit, method, settings, warnings, weights)
