"""The paragraph on methods that ends a report, written from a result's contents alone."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from directdml.errors import count
from directdml.inference.components import IMPUTATIONS, SAMPLE_SPLITS, SAMPLING
from directdml.inference.imputations import summarised
from directdml.report import summary
from directdml.report.journal import MOST_NAMED
from directdml.report.words import joined, listed
from directdml.storage.contents import Contents

_ESTIMATORS = {
    "one-step": "the one-step estimator, which solves a Neyman-orthogonal score equation",
    "tmle": "targeted maximum likelihood (van der Laan and Rubin, 2006)",
    "weighting": "the weighting estimator, a weighted mean of the outcomes",
    "plug-in": "the plug-in estimator, which is not debiased and has no valid standard error",
}
_NAMED_LEARNERS = {
    "linear": "a linear model",
    "kernel": "a kernel model",
    "boosting": "gradient boosting",
    "forest": "a random forest",
    "neural": "a neural network",
    "matching": "nearest-neighbour matching",
}


def _sample(contents: Contents) -> str:
    covariates = [str(name) for name in contents.fit.adjusted_for]
    adjusted = (
        joined(covariates) if len(covariates) <= MOST_NAMED else listed(covariates, MOST_NAMED)
    )
    if not covariates:
        has_fixed_effects = bool(contents.fit.settings.get("fixed_effects"))
        adjusted = (
            "no covariates beyond the fixed effects" if has_fixed_effects else "no covariates"
        )
    exclusions = _exclusions(contents)
    counted = "people" if exclusions is not None and exclusions.name == "people" else "observations"
    return f"The analysis used {contents.fit.n:,} {counted} and adjusted for {adjusted}."


def _exclusions(contents: Contents) -> pd.Series | None:
    """A file from an earlier release has none."""
    table = contents.fit.tables.get("exclusions")
    return table.iloc[:, 0] if isinstance(table, pd.DataFrame) and table.shape[1] else None


def _left_out(contents: Contents) -> str:
    exclusions, missing = _exclusions(contents), contents.fit.missing_values
    if exclusions is not None:
        reasons = "; ".join(f"{reason}: {number:,.0f}" for reason, number in exclusions.items())
        total = round(exclusions.sum())
        whom = count(total, "observation") if exclusions.name != "people" else f"{total:,} more"
        return f"It left out {whom} ({reasons})." if reasons else ""
    if missing is None or not missing.rows_left_out:
        return ""
    rows = count(missing.rows_left_out, "observation")
    return f"It left out {rows} with a missing value or no weight."


def _assumptions(contents: Contents) -> str:
    """Those that have a name, which stands before a colon. The report lists them all in full."""
    starts = [text.partition(":")[0] for text in contents.wording.assumptions if ":" in text]
    names = [start[0].lower() + start[1:] for start in starts if len(start.split()) <= 4]
    return f"The identifying assumptions include {joined(names)}." if names else ""


def _missing_values(contents: Contents) -> list[str]:
    missing, sentences = contents.fit.missing_values, []
    if missing is None:
        return []
    if "outcomes" in contents.question.details and contents.fit.settings["missing"] == "drop":
        sentences.append("Each outcome was analysed in the observations that had it.")
    if imputed := missing.imputed:
        sentences.append(
            f"Missing values of {joined(imputed)} were filled in with a constant, and indicators "
            "of missingness were added to the covariates."
        )
    if missing.outcomes_kept:
        sentences.append(
            "Observations with a missing outcome stayed in the target population, on the "
            "assumption that outcomes were missing at random."
        )
    return sentences


def _estimator(contents: Contents) -> str:
    """Every estimand that has TMLE is doubly robust. Some of the others are not."""
    method = contents.fit.settings["method"]
    has_tmle = contents.comparison is not None and "tmle" in contents.comparison.table.index
    is_doubly_robust = has_tmle and method in ("one-step", "tmle")
    return f"We used {_ESTIMATORS[method]}.{' It is doubly robust.' if is_doubly_robust else ''}"


def _learner(contents: Contents, nuisance: str, setting: str) -> str:
    candidates = contents.fit.candidates(nuisance)
    if len(candidates) > 1:
        return f"an ensemble of learners ({', '.join(candidates)}) weighted by held-out loss"
    name = contents.fit.settings[setting]
    return _NAMED_LEARNERS.get(name, "an automatically chosen model" if name == "auto" else name)


def _nuisances(contents: Contents) -> str:
    """Only some Riesz learners learn the representer directly, and the paragraph must be true."""
    riesz = contents.fit.settings["riesz_used"]
    if riesz == "none":
        weights = "followed from the fitted regressions"
    elif riesz.startswith("KnownPropensity"):
        weights = "was computed from the known probabilities of treatment"
    elif riesz.startswith("PropensityRiesz"):
        weights = f"was computed from estimated propensity scores, using {riesz}"
    else:
        weights = f"was learned directly, using {_learner(contents, 'riesz', 'riesz_used')}"
    return (
        f"The outcome regression was fitted by {_learner(contents, 'outcome', 'regressor_used')}. "
        f"The Riesz representer, which supplies the weights, {weights}."
    )


def _splitting(settings: Mapping[str, Any]) -> str:
    is_known = settings["riesz_used"].startswith("KnownPropensity")
    fitted = "The regression was" if is_known else "Both were"
    if settings["folds"] == 1:
        return f"{fitted} fitted on the whole sample, without cross-fitting."
    text = f"{fitted} cross-fitted on {settings['folds']} folds"
    if settings["repeats"] > 1:
        text += f", and the estimates from {settings['repeats']} random splits were combined"
    return text + "."


def _cluster_correction(contents: Contents) -> str:
    """A file from an earlier release counts no clusters, and had other corrections."""
    counts = contents.fit.tables.get("clusters")
    if not counts or not all(isinstance(n, int) for n in counts):
        return ""
    clusters = joined([f"{n:,}" for n in counts])
    if contents.fit.settings.get("strata") is not None:
        return f"The variance is the survey's linearisation, over {clusters} sampling units."
    text = (
        f"With {clusters} clusters, they have the CR2 correction for leverage, and intervals use "
        "Student's t with Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002)."
    )
    two_way = " The two ways were combined as in Cameron, Gelbach and Miller (2011)."
    return text + two_way if len(counts) > 1 else text


def _inference(contents: Contents) -> list[str]:
    settings, sentences = contents.fit.settings, []
    if settings["sample_weight"] is not None:
        sentences.append(f"Observations carried the sampling weights {settings['sample_weight']}.")
    if settings["method"] == "plug-in":
        return sentences
    design = []
    if settings["cluster"] is not None:
        design.append(f"clustering by {summary.clustering(settings)}")
    if settings.get("strata") is not None:
        design.append(f"stratification by {settings['strata']}")
    allowed = f", and allow for {joined(design)}" if design else ""
    sentences.append(f"Standard errors are based on the influence function{allowed}.")
    sentences.append(_cluster_correction(contents))
    numbers = summarised(contents.numbers)
    added = [
        name
        for name, variances in numbers.variance_components.items()
        if name not in (SAMPLING, SAMPLE_SPLITS, IMPUTATIONS)
        and (variances > 0.01 * numbers.std_error**2).any()
    ]
    if added:
        sentences.append(f"The standard errors include added variance ({', '.join(added)}).")
    if len(numbers.labels) > 1:
        sentences.append(
            "We report 95% confidence intervals, and simultaneous bands that cover all the "
            "estimates at once with 95% confidence."
        )
    if contents.is_pooled:
        sentences.append(
            f"Estimates from {contents.fit.n_imputations or 'several'} imputed data sets were "
            "pooled by Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999)."
        )
    return sentences


def _weights(contents: Contents, balance: pd.DataFrame) -> list[str]:
    sentences = []
    if (moved := contents.fit.capped_share or 0) >= 0.001:
        sentences.append(f"A cap on extreme weights moved {moved:.1%} of one group's weight.")
    if len(balance):
        before, after = summary.largest_differences(balance)
        sentences.append(
            "The largest absolute standardised mean difference in a covariate was "
            f"{before:.2f} before weighting and {after:.2f} after."
        )
    return sentences


def paragraph(contents: Contents, balance: pd.DataFrame) -> str:
    """What was estimated and how, in the field's words, for the methods section of a paper."""
    settings, wording = contents.fit.settings, contents.wording
    sentences = [
        f"We estimated the {wording.subject}, using debiased machine learning (Chernozhukov et "
        "al., 2018) in the direct form of Kato (2025).",
        wording.method,
        _assumptions(contents),
        _sample(contents),
        _left_out(contents),
        *_missing_values(contents),
        *([_nuisances(contents), _splitting(settings)] if contents.fit.adjusted_for else []),
        _estimator(contents),
        *_inference(contents),
        *_weights(contents, balance),
        f"The analysis was run with directdml {contents.fit.versions['directdml']}.",
    ]
    return " ".join(filter(None, sentences))
