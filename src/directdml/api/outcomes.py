"""`estimate` for a `Ratio`, or for a list of outcomes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.api.combining import fullest, outcomes_of, ratio_of
from directdml.api.request import Request
from directdml.arrays.problem import Problem
from directdml.default.switches import current_recipe, following
from directdml.diagnostics.blocks import unadjusted_block_cautions
from directdml.diagnostics.cautions import fit_cautions
from directdml.diagnostics.leakage import refuse_unexplainable
from directdml.diagnostics.weights import StageWeights, main_weights, stage_weights
from directdml.errors import (
    Caution,
    CautionText,
    DataError,
    DataWarning,
    count,
    issue,
    listing,
    reworded,
)
from directdml.estimation.fit import Fit
from directdml.estimation.many_outcomes import fit_outcomes
from directdml.report.words import joined, listed
from directdml.results.building import assemble
from directdml.results.multi_arm import MultiArmResult
from directdml.results.multi_outcome import MultiOutcomeResult
from directdml.results.result import Result
from directdml.results.result_set import ResultSet
from directdml.spelling import argument, option
from directdml.study.capabilities import Lacks
from directdml.study.estimand import Description, Estimand, Query
from directdml.study.outcomes import (
    MISSING_OUTCOMES,
    OutcomeStudy,
    Ratio,
    Templates,
    columns_in,
    has_event_label,
    missing_pattern,
    outcome_roles,
    studies_of,
)
from directdml.study.roles import spoken
from directdml.study.study import Study
from directdml.tables.frames import TableLike

MOST_OUTCOMES = 50
"""Every outcome's held-out predictions are in memory at once, for each candidate learner."""


def names_several(data: TableLike, outcome: object) -> bool:
    """A tuple is a list of outcomes, unless it is itself the name of a column."""
    if isinstance(outcome, tuple):
        return outcome not in list(getattr(data, "columns", ()))
    return isinstance(outcome, list | pd.Index)


def _refuse_unsuited(request: Request, what: str, kinds: tuple[type, ...]) -> None:
    """`what` is what was asked for, and `kinds` are the classes of result that can have it."""
    estimand, name = request.estimand, type(request.estimand).__name__
    if not isinstance(estimand, Estimand):
        return  # Opening the study refuses it.
    cause = ""
    if not issubclass(estimand.result_class, kinds):
        cause = "it gives several numbers for one outcome"
    elif "earlier outcome" in estimand.roles():
        cause = "its earlier outcome belongs to one column"
    elif getattr(estimand, "id", None) is not None or getattr(estimand, "events", None) is not None:
        cause = "it follows one outcome through time"
    if cause:
        raise DataError(f"{name} cannot take {what}, because {cause}. Give one column at a time.")
    if request.weighting is not None:
        raise DataError(
            f"{option('weighting')} and {option('iterations')} fit α to one column's noise, so "
            f"they cannot serve {what}. Leave them out."
        )


def _open(
    request: Request, data: TableLike, outcomes: Sequence[Hashable]
) -> tuple[Study, Estimand[Any], list[Hashable]]:
    """The study of all the outcomes, its estimand, and the outcomes in the table's own spelling."""
    roles = outcome_roles(outcomes)
    optional = () if request.missing == "raise" else tuple(roles)
    whole, estimand = request.open(data, roles, optional)
    column = {name: whole.columns[role] for role, name in roles.items()}
    for role, taken in whole.columns.items():
        if role not in roles and taken in column.values():
            raise DataError(f"Column {taken!r} cannot be both an outcome and the {spoken(role)}.")
    if whole.event is not None and not any(has_event_label(whole, c) for c in column.values()):
        raise DataError(
            f"No outcome has two labels of which one is {whole.event!r}, as {option('event')} says."
        )
    spelt = [
        Ratio(*map(column.get, columns_in(each))) if isinstance(each, Ratio) else column[each]
        for each in outcomes
    ]
    return whole, estimand, spelt


def _negative_rows(part: Problem) -> int:
    return int(np.sum((part.y < 0) & (part.mass > 0)))


def _require_rate(request: Request, ratio: Ratio, denominator: Query) -> None:
    arms = denominator.capabilities.arms
    if isinstance(arms, Lacks) and denominator.description.null is not None:
        raise DataError(
            f"{type(request.estimand).__name__} cannot take the Ratio {str(ratio)!r}, because "
            f"{arms.reason}. Estimate its two columns as a list of outcomes."
        )
    for stage in denominator.stages:
        if stage.counts_events and (n := stage.rows.total(_negative_rows)):
            raise DataError(
                f"The denominator {ratio.denominator!r} is negative in {count(n, 'row')}."
            )


def _pose(
    request: Request, estimand: Estimand[Any], studies: Sequence[OutcomeStudy]
) -> list[tuple[Study, Query]]:
    """The query for an outcome's column, or those for a ratio's two."""
    posed: list[tuple[Study, Query]] = [(each, request.pose(each, estimand)) for each in studies]
    # A denominator may well be constant, or be fixed by the covariates.
    refuse_unexplainable(posed[0][1], studies[0].columns)
    if (ratio := studies[0].ratio) is not None:
        _require_rate(request, ratio, posed[1][1])
    return posed


def _fit_each(
    request: Request, whole: Study, estimand: Estimand[Any], outcomes: Sequence[Hashable]
) -> list[dict[Hashable, Fit]]:
    """Each outcome's fit. Those in one dict are missing in the same rows, and share their α."""
    keeps_missing = request.missing == "handle" and estimand.keeps_missing_outcomes
    groups: dict[tuple[int, int], dict[Hashable, list[tuple[Study, Query]]]] = {}
    templates = Templates()
    for outcome in outcomes:
        pattern = missing_pattern(whole, outcome)
        studies = studies_of(whole, outcome, pattern[0], keeps_missing, templates)
        groups.setdefault(pattern, {})[outcome] = _pose(request, estimand, studies)
    templates.close()
    fitted = []
    for group in groups.values():
        posed = [each for columns in group.values() for each in columns]
        with following(replace(current_recipe(), shared_search=False)):
            fits = iter(fit_outcomes(request.cross_fitting(*posed[0]), posed))
        fitted.append(
            {
                each: ratio_of(each, next(fits), next(fits))
                if isinstance(each, Ratio)
                else next(fits)
                for each in group
            }
        )
        # Every outcome has as many repeats as the first, so that they can stand side by side.
        request = replace(request, repeats=len(next(iter(fitted[0].values())).repeats))
    return fitted


def _cautions(request: Request, fit: Fit, weights: list[StageWeights]) -> list[Caution]:
    fit.answer(request.method)  # Working out the answer adds to the fit's cautions.
    return fit_cautions(fit, weights, request.method)


def _kind_of(outcome: Hashable, estimand: Estimand[Any]) -> type:
    """The members that an estimand's own class adds, such as a first stage, are of one column."""
    if not isinstance(outcome, Ratio):
        return estimand.result_class
    return Result if issubclass(estimand.result_class, Result) else ResultSet


def estimate_ratio(request: Request, data: TableLike, ratio: Ratio) -> Any:
    _refuse_unsuited(request, "a Ratio", (Result, MultiArmResult))
    whole, estimand, (spelt,) = _open(request, data, [ratio])
    fit = _fit_each(request, whole, estimand, [spelt])[0][spelt]
    weights = stage_weights(fit)
    cautions = [
        *unadjusted_block_cautions(main_weights(weights)),
        *_cautions(request, fit, weights),
    ]
    settings, kind = request.settings(fit), _kind_of(ratio, estimand)
    return assemble(fit, request.method, settings, issue(cautions), weights, kind)


def _label(outcome: Hashable) -> Hashable:
    return str(outcome) if isinstance(outcome, Ratio) else outcome


def _require_outcomes(outcomes: Sequence[Any]) -> None:
    what = argument("outcome")
    if not 0 < len(outcomes) <= MOST_OUTCOMES:
        raise DataError(
            f"{what} takes from 1 to {MOST_OUTCOMES} outcomes, and was given {len(outcomes):,}."
        )
    if not all(isinstance(each, Hashable) and each is not None for each in outcomes):
        raise DataError(f"Each item of {what} must be the name of one column, or a Ratio.")
    if repeated := [label for label, n in Counter(map(_label, outcomes)).items() if n > 1]:
        raise DataError(f"{what} names {listing(repeated)} more than once.")


def _missing_outcomes_notice(fits: Mapping[Hashable, Fit], n_rows: int) -> list[Caution]:
    """One notice for all the outcomes, in place of each one's own."""
    lacking = {
        label: fit.study.n_missing_outcomes + n_rows - fit.study.n_rows
        for label, fit in fits.items()
    }
    counts = ", ".join(f"{str(label)!r} in {count(n, 'row')}" for label, n in lacking.items() if n)
    if not counts:
        return []
    if any(fit.study.n_rows < n_rows for fit in fits.values()):
        message = "Each is estimated from the rows that have it."
    else:
        message = (
            "Those rows stay in the population, on the assumption that each outcome is missing at "
            f"random given the treatment and the covariates. {option('missing', 'drop')} leaves "
            "them out."
        )
    return [DataWarning(f"Some outcomes are missing: {counts}. {message}", code=MISSING_OUTCOMES)]


def _for_all(cautions: Mapping[Hashable, Sequence[Caution]]) -> list[Caution]:
    """Each caution once. One that concerns only some outcomes names them."""
    concerns: dict[str, tuple[Caution, list[Hashable]]] = {}
    for label, of_outcome in cautions.items():
        for text, caution in {str(caution): caution for caution in of_outcome}.items():
            if caution.code != MISSING_OUTCOMES:
                concerns.setdefault(text, (caution, []))[1].append(label)
    return [
        caution
        if len(labels) == len(cautions)
        else reworded(caution, f"For {listing(labels)}: {caution}")
        for caution, labels in concerns.values()
    ]


def _description(fits: Mapping[Hashable, Fit], named: Sequence[Any]) -> Description:
    """The fullest outcome's description, with all the outcomes where its name stood."""
    main, names = fullest(fits.values()), [str(label) for label in fits]
    described, stages = main.query.description, main.query.stages
    name = main.study.outcome_text(next((s for s in stages if s.counts_events), stages[0]))
    everyone = joined(names) if len(names) <= 3 else f"each of {len(names)} outcomes"
    place = re.search(rf"(?<= o[nf] ){re.escape(name)}(?=[ ,]|$)", described.subject)
    subject = f"{described.title} for {everyone}"
    if place is not None:
        subject = described.subject[: place.start()] + everyone + described.subject[place.end() :]
    details = {k: v for k, v in described.details.items() if k not in ("numerator", "denominator")}
    details |= {
        "outcome": listed(names),
        "event": None,
        "outcomes": [vars(each) if isinstance(each, Ratio) else each for each in named],
    }
    # A ratio adds a sentence to the method, which must not be lost.
    method = max((fit.query.description.method for fit in fits.values()), key=len)
    facts = described.facts
    if len({fit.study.n_rows - fit.study.n_missing_outcomes for fit in fits.values()}) > 1:
        label = next(label for label, fit in fits.items() if fit is main)
        facts = (("Diagnostics", f"those of {label}, the outcome that most rows have"), *facts)
    return replace(described, subject=subject, details=details, method=method, facts=facts)


def estimate_several(request: Request, data: TableLike, outcomes: Sequence[Any]) -> Any:
    _require_outcomes(outcomes)
    _refuse_unsuited(request, "a list of outcomes", (Result,))
    whole, estimand, spelt = _open(request, data, outcomes)
    fits, members, cautions = {}, {}, {}
    for group in _fit_each(request, whole, estimand, spelt):
        shared = stage_weights(next(iter(group.values())))
        blocks = unadjusted_block_cautions(main_weights(shared))
        for outcome, fit in group.items():
            cautions[outcome] = [*blocks, *_cautions(request, fit, shared)]
            texts = [CautionText(str(each), each.code) for each in cautions[outcome]]
            member = partial(assemble, fit, request.method, request.settings(fit))
            fits[outcome] = fit
            members[outcome] = member(
                list(dict.fromkeys(texts)), stage_weights(fit), _kind_of(outcome, estimand)
            )
    by_label = {_label(outcome): fits[outcome] for outcome in spelt}
    description = _description(by_label, spelt)
    n_missing = max(fit.study.n_missing_outcomes for fit in fits.values())
    study = replace(
        whole,
        columns={**whole.columns, "outcome": description.details["outcome"]},
        n_missing_outcomes=n_missing,
    )
    fit = outcomes_of(by_label, study, description, request.method)
    of_each = {_label(outcome): cautions[outcome] for outcome in spelt}
    warnings = issue([*_missing_outcomes_notice(by_label, whole.n_rows), *_for_all(of_each)])
    settings, weights = request.settings(fit), stage_weights(fit)
    result = assemble(fit, request.method, settings, warnings, weights, MultiOutcomeResult)
    result._attach({_label(outcome): members[outcome] for outcome in spelt})
    return result
