"""The two values whose difference is an estimate, and their ratio."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Literal

import numpy as np
from scipy.special import logit

from directdml.arrays.problem import Array
from directdml.errors import DataError, DataWarning, listing
from directdml.estimation.fit import Fit
from directdml.inference.components import SAMPLE_SPLITS
from directdml.inference.estimate import NEGLIGIBLE, estimate_from
from directdml.inference.influence import Influence
from directdml.study.capabilities import Arms, require
from directdml.study.estimand import Answer

RatioKind = Literal["risk", "odds"]


def declared_arms(fit: Fit, what: str = "arm means") -> Arms:
    return require(fit.query.capabilities.arms, fit.estimand, what)


def with_arm_stages(fit: Fit) -> Fit:
    """The fit, with any stages that only its arm means need."""
    return fit.with_further_stages if declared_arms(fit).further_stages else fit


def _from_repeats(mean: Influence, chosen: Array) -> Influence:
    """The mean over the chosen repeats. The spread of all the repeats stays in its variance."""
    centre = mean.estimates[chosen].mean(axis=0)
    widened = mean.plus(SAMPLE_SPLITS, mean.estimates - centre)
    return replace(widened, estimates=np.broadcast_to(centre, mean.estimates.shape))


def adding_up_to(contrast: Influence, means: list[Influence]) -> list[Influence]:
    """The treated and control values, with repeats combined so that they differ by `contrast`.

    One estimate is the median over the repeats, and a difference of medians is not the median of
    the differences. So both values come from the one or two repeats that give that median.
    """
    if contrast.averaged or len(contrast) > 1:
        return [mean.by_mean() for mean in means]
    order = np.argsort(contrast.estimates[:, 0])
    middle = order[(len(order) - 1) // 2 : len(order) // 2 + 1]
    return [_from_repeats(mean, middle) for mean in means]


def arm_means(fit: Fit, method: str) -> list[Influence]:
    """The treated and the control values, each with the labels of the answer."""
    scores = replace(with_arm_stages(fit).scores(), method=method)
    means = adding_up_to(fit.answer(method).numbers, list(declared_arms(fit).means(scores)))
    if declared_arms(fit).are_chances:
        return [mean.within_if_possible(0.0, 1.0) for mean in means]
    return means


def compared_by_ratio(arms: Arms, means: list[Influence]) -> list[Influence]:
    """What a ratio divides. For survival it is the risk, as every journal reports."""
    if not arms.are_survival:
        return means
    risks = [mean.moved(1 - mean.estimates, -np.eye(len(mean))) for mean in means]
    return [risk.labelled(means[0].labels, *means[0].axis) for risk in risks]


def require_odds(fit: Fit) -> None:
    if not declared_arms(fit, "odds ratio").are_chances:
        raise DataError(
            f"An odds ratio compares two chances, and these {declared_arms(fit).noun}s of "
            f"{fit.study.columns['outcome']!r} are not chances of a binary outcome, coded 0 and 1. "
            "For a count or a measurement, use the risk ratio, which is the ratio of the means."
        )


def has_ratio(means: list[Influence], kind: RatioKind = "risk") -> Array:
    """Which numbers have both values clear of zero, and for odds, of one."""
    top = 1.0 if kind == "odds" else np.inf
    rooms = np.array([np.minimum(mean.estimate, top - mean.estimate) for mean in means])
    errors = np.nan_to_num([mean.std_error for mean in means])
    return np.asarray(np.all(rooms > np.maximum(NEGLIGIBLE * errors, 1e-12), axis=0))


def log_ratios(means: list[Influence], kind: RatioKind = "risk") -> Influence:
    """The log of each treated value over its control, by the delta method."""
    both, n = Influence.join(means), len(means[0])
    at = both.estimate
    link, slope = (logit(at), 1 / (at * (1 - at))) if kind == "odds" else (np.log(at), 1 / at)
    # The slope is taken at the combined estimate, so the ratio is that of the means as reported.
    linked, difference = link + slope * (both.estimates - at), np.hstack([np.eye(n), -np.eye(n)])
    ratios = both.moved(linked @ difference.T, difference * slope)
    return ratios.labelled(means[0].labels, *means[0].axis)


def ratio_of_arms(fit: Fit, method: str, kind: RatioKind) -> Answer:
    """The log ratio of each number that has one, with the two values that it divides as parts."""
    arms = declared_arms(fit, f"{kind} ratio")
    if kind == "odds":
        require_odds(fit)
    means = compared_by_ratio(arms, arm_means(fit, method))
    known = has_ratio(means, kind)
    needs = "An odds ratio needs means between 0 and 1"
    if kind == "risk":
        needs = "A risk ratio needs positive means"
    if not known.any():
        shown = " and ".join(repr(estimate_from(mean)) for mean in means)
        raise DataError(
            f"{needs}, but the means are {shown}. If an arm has no events, report the difference."
        )
    cautions = []
    if not known.all():
        left_out = listing(compress(means[0].labels, ~known))
        cautions.append(DataWarning(f"{needs}, so there is none for {left_out}.", code="no-ratio"))
    treated, control = (mean.take(np.flatnonzero(known)) for mean in means)
    parts = {"treated": treated, "control": control}
    return Answer(log_ratios([treated, control], kind), parts, cautions=tuple(cautions))


def ratio_name(arms: Arms, kind: RatioKind = "risk") -> str:
    if arms.are_chances:
        return f"{kind} ratio"
    return "rate ratio" if arms.noun == "rate" else f"ratio of {arms.noun}s"
