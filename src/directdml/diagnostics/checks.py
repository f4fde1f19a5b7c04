"""What any estimates, from a fit or from an analysis of it, must say about their intervals."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import compress

import numpy as np

from directdml.arrays.problem import Array
from directdml.errors import Caution, EstimationWarning, listing
from directdml.inference.components import SINGLE_CLUSTER, SINGLE_ROW
from directdml.inference.influence import Influence

FEW_DEGREES = 3
BORROWED = "variance-borrowed"


def caveat_cautions(numbers: Influence) -> list[Caution]:
    """Each reason to doubt an interval, once, with the labels of the numbers that it touches."""
    touched: dict[str, list[Hashable]] = {}
    for label, caveats in zip(numbers.labels, numbers.caveats, strict=True):
        for caveat in sorted(caveats):
            touched.setdefault(caveat, []).append(label)
    axis = " ".join(numbers.axis) or "the estimates"
    return [
        EstimationWarning(
            caveat if labels == [None] else f"For {axis} {listing(labels)}: {caveat}",
            code="few-events",
        )
        for caveat, labels in touched.items()
    ]


def _subject(numbers: Influence, which: Array) -> str:
    if numbers.labels == (None,):
        return "The estimate"
    return f"The estimate for {listing(compress(numbers.labels, which))}"


def _few_degrees_cautions(numbers: Influence) -> list[Caution]:
    degrees = numbers.degrees_of_freedom
    if numbers.units.clusters is None:
        return []
    if (alone := degrees == 0).any():
        subject = _subject(numbers, alone)
        return [
            EstimationWarning(
                f"{subject} rests on one cluster, so it has no standard error.", code="one-cluster"
            )
        ]
    if degrees.max() >= FEW_DEGREES:
        return []
    return [
        EstimationWarning(
            f"A few clusters carry the estimate, which leaves {degrees.max():.1f} degrees of "
            "freedom. The confidence interval is wide for that reason.",
            code="few-degrees-of-freedom",
        )
    ]


def _borrowing_cautions(numbers: Influence) -> list[Caution]:
    cautions: list[Caution] = []
    variances = numbers.variance_components
    for name, unit in ((SINGLE_CLUSTER, "cluster"), (SINGLE_ROW, "row")):
        if name in variances:
            cautions.append(
                EstimationWarning(
                    f"{_subject(numbers, variances[name] > 0)} rests on one {unit} for a side of "
                    f"its comparison. That {unit} borrows the variance of the others, so the "
                    "confidence interval holds only if it is as noisy as they are.",
                    code=BORROWED,
                )
            )
    return cautions


def _no_width_cautions(numbers: Influence) -> list[Caution]:
    """A number that is fixed by definition, as a base period's is, has no rows behind it."""
    errors = numbers.std_error
    largest = np.nanmax(np.r_[np.abs(numbers.estimate), errors], initial=0)
    has_no_caveat = np.array([not caveats for caveats in numbers.caveats])
    unexplained = (errors <= 1e-12 * largest) & (numbers.counts > 0) & has_no_caveat
    if not unexplained.any():
        return []
    return [
        EstimationWarning(
            f"{_subject(numbers, unexplained)} has a standard error of zero, because what it "
            "averages does not vary in these rows. Another sample could still differ.",
            code="zero-standard-error",
        )
    ]


def interval_cautions(numbers: Influence) -> list[Caution]:
    """The caveats, too few clusters, and a confidence interval with no width."""
    checks = (caveat_cautions, _borrowing_cautions, _few_degrees_cautions, _no_width_cautions)
    return [caution for check in checks for caution in check(numbers)]
