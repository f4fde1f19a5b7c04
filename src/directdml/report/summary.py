"""What is said of any fit: the lines of its summary, and the sentence that gives its answer."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from directdml.diagnostics.balance import summed_up
from directdml.inference.estimate import Estimate
from directdml.report.words import (
    Facts,
    axis_name,
    closed,
    figure,
    interval,
    joined,
    label_text,
    listed,
    p_text,
    sentence,
    span,
)
from directdml.storage.contents import Contents, FitSummary

MOST_IN_A_SENTENCE = 3


def answer_facts(answer: Estimate, tested: bool) -> Facts:
    """The lines for a result that is one number."""
    error = answer.std_error
    error_text, interval_text = figure(error, error), interval(answer)
    if figure(answer.sampling_error, error) != error_text:
        error_text += f" ({figure(answer.sampling_error, error)} from sampling alone)"
    if 0 < answer.degrees_of_freedom < 100:
        interval_text += f" ({answer.degrees_of_freedom:.1f} degrees of freedom)"
    facts = [
        ("Estimate", figure(answer.estimate, error)),
        ("Standard error", error_text),
        ("95% confidence interval", interval_text),
    ]
    return [*facts, ("p-value", p_text(answer.p_value))] if tested else facts


def headline_of_set(subject: str, table: pd.DataFrame, overall: Estimate | None) -> str:
    """The overall number if there is one, or each of a few numbers, or the range of many."""
    subject = closed(subject)
    if overall is not None:
        return f"Overall, t{sentence(subject, overall)[1:]}"
    known, axis = table[table["estimate"].notna()], axis_name(table)
    is_numeric = table.index.dtype.kind in "iuf"

    def told(place: int) -> str:
        row, label = known.iloc[place], label_text(known.index[place])
        value = figure(row["estimate"], row["std_error"])
        ends = (
            f"95% confidence interval {span(row['conf_low'], row['conf_high'], row['std_error'])}"
        )
        if is_numeric and axis:
            return f"{value} at {table.index.name} = {label} ({ends})"
        return f"{value} ({label}; {ends})"

    if known.empty:
        return f"The {subject} could not be estimated."
    if len(known) <= MOST_IN_A_SENTENCE:
        return f"The {subject} is {joined([told(k) for k in range(len(known))])}."
    lowest, highest = (int(find(known["estimate"])) for find in (np.argmin, np.argmax))
    return f"The {subject} ranges from {told(lowest)} to {told(highest)}."


def sizes_text(sizes: pd.Series, treatment: object) -> str:
    """Each size with its group in brackets. A group that is a number is named by its column."""

    def group(label: object) -> object:
        is_number = re.fullmatch(r"-?[\d.]+", str(label))
        return f"{treatment} = {label}" if is_number and treatment is not None else label

    return listed([f"{size:,.0f} ({group(label)})" for label, size in sizes.items()], 6)


def largest_differences(balance: pd.DataFrame) -> tuple[float, float]:
    lines = summed_up(balance)
    return lines["smd_before"].abs().max(), lines["smd_after"].abs().max()


def balance_text(balance: pd.DataFrame) -> str:
    if balance.empty:
        return "no covariates"
    before, after = largest_differences(balance)
    return f"largest standardised difference {before:.2f} before weighting, {after:.2f} after"


def _learner(fit: FitSummary, nuisance: str, setting: str) -> str:
    blend = fit.candidates(nuisance)
    shares = [f"{name} {share:.0%}" for name, share in blend.items() if share >= 0.005]
    return f"{', '.join(shares)} (by held-out loss)" if blend else fit.settings[setting]


def clustering(settings: Mapping[str, Any]) -> str:
    """The one or two columns of clusters."""
    ways = (settings["cluster"], settings.get("second_cluster"))
    return joined([str(column) for column in ways if column is not None])


def _adjusted_for(contents: Contents) -> str:
    names = listed([str(name) for name in contents.fit.adjusted_for])
    has_fixed_effects = bool(contents.fit.settings.get("fixed_effects"))
    return names or ("the fixed effects alone" if has_fixed_effects else "nothing")


def _method(settings: Mapping[str, Any]) -> str:
    splits = "no splitting" if settings["folds"] == 1 else f"{settings['folds']} folds"
    if settings["repeats"] > 1:
        splits += f" × {settings['repeats']} repeats"
    if settings.get("folds_within_clusters"):
        splits += " within the clusters"
    parts = [settings["method"], splits]
    if settings["weighting"]:
        parts.append(f"{settings['weighting']} weighting")
    if settings["cluster"] is not None:
        parts.append(f"clustered by {clustering(settings)}")
    if settings.get("strata") is not None:
        parts.append(f"strata {settings['strata']}")
    if settings["sample_weight"] is not None:
        parts.append(f"sampling weights {settings['sample_weight']}")
    return ", ".join(parts)


def missing_information_text(fraction: Any) -> str:
    largest = np.nanmax(np.array(fraction, float), initial=0.0)
    return f"{'up to ' if np.size(fraction) > 1 else ''}{largest:.0%}"


def fit_facts(contents: Contents, sizes: pd.Series, balance: pd.DataFrame) -> Facts:
    """What was done, for any estimand."""
    fit, settings = contents.fit, contents.fit.settings
    facts = [
        (settings.get("counted", "rows").capitalize(), f"{fit.n:,}"),
        ("Effective sample size", sizes_text(sizes, contents.question.treatment)),
        ("Adjusted for", _adjusted_for(contents)),
        ("Balance", balance_text(balance)),
        ("Method", _method(settings)),
    ]
    if settings["riesz_used"] != "none":
        facts.append(("Riesz model", _learner(fit, "riesz", "riesz_used")))
    if moved := fit.capped_share:
        share = f"{moved:.1%}" if moved >= 0.001 else "under 0.1%"
        facts.append(("Weight cap", f"moved {share} of an arm's weight to other rows"))
    facts.append(("Outcome model", _learner(fit, "outcome", "regressor_used")))
    if contents.missing_information is not None:
        share = missing_information_text(contents.missing_information)
        pooled = f"{fit.n_imputations or 'several'} tables, pooled by Rubin's rules"
        facts.append(("Imputations", f"{pooled}; {share} of the information is missing"))
    return facts
