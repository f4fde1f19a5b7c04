"""Regressions that minimise ‖M(Y − γ)‖². The levels' intercepts are added to them later."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from directdml.arrays.absorption import absorption_of
from directdml.arrays.problem import Array, Predictor, Problem
from directdml.arrays.rows import TUNING_ROWS
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import kept_together
from directdml.errors import Caution, EstimationWarning
from directdml.learners.outcome.components import main_outcomes
from directdml.learners.outcome.evidence import evidence_ridge
from directdml.learners.outcome.model import Regression
from directdml.learners.outcome.ridges import Ridges
from directdml.learners.within.design import SHARED, AbsorbedDesign, Design, Features
from directdml.learners.within.smooth import SmoothTerms
from directdml.models import constants
from directdml.models.selection import select
from directdml.models.terms import Selection, union

MOST_ALTERNATIONS = 3
SETTLED = 0.02
"""Alternation stops once the intercepts move by less than this share of the residuals' variance."""


def _shaped(coef: Array, rows: Problem) -> Array:
    return coef if rows.y.ndim > 1 else coef[0]


def linear_design(rows: Problem) -> AbsorbedDesign:
    """A slope for each column in each arm, less those that the rows cannot identify.

    The outcome's regression, the treatment's and their leverage share it, so it is made only once.
    """
    absorb = absorption_of(rows)
    x, arm, absorbed = absorb.kept.get("linear design", (None, None, None))
    if x is not rows.x or arm is not rows.arm:
        # The scales only keep the sums well conditioned, so a few rows set them.
        some = slice(None, None, 1 + len(rows) // TUNING_ROWS)
        scaler = Scaler.fit(rows.x[some], rows.weight[some])
        design = Design.of(scaler, rows, range(rows.x.shape[1]))
        absorbed = AbsorbedDesign.of(design, rows, absorb).independent()
        absorb.kept["linear design"] = rows.x, rows.arm, absorbed
    return cast(AbsorbedDesign, absorbed)


def is_too_wide(absorbed: AbsorbedDesign) -> bool:
    """Whether least squares would nearly interpolate."""
    return 1 < len(absorbed.design) > absorbed.rows_left / constants.LEAST_SQUARES_ROWS


def within_least_squares(rows: Problem) -> Regression:
    """The textbook's within estimator."""
    absorbed = linear_design(rows)
    design = absorbed.design
    if not is_too_wide(absorbed):
        coef = absorbed.solve(absorbed.products(rows.y))
        return Regression(design.predictor(_shaped(coef, rows)))
    groups = np.where(design.columns == 0, -1, 1 * (design.arms != SHARED))
    coef = evidence_ridge(absorbed.gram_with(rows.y), groups, max(absorbed.rows_left, 1))
    caution = EstimationWarning(
        f"The fixed effects leave too few rows for least squares on {rows.x.shape[1]} columns, so "
        "the outcome regression has a ridge penalty.",
        code="ridge-added",
    )
    return Regression(design.predictor(_shaped(coef, rows)), (caution,))


def within_selection(seen: Problem, steps: bool) -> Selection:
    """The terms that predict the outcome within the levels."""
    absorb, groups = absorption_of(seen), kept_together(seen)
    outcomes = main_outcomes(replace(seen, y=absorb(seen.y.T).T))
    return union(
        [
            select(seen.x, main.y, seen.weight, seen.arm, steps, groups, absorb=absorb)
            for main in outcomes
        ]
    )


def standardised(features: Features, scaler: Scaler, x: Array) -> Array:
    return scaler(features(x))


def _side_by_side(first: Features, second: Features, x: Array) -> Array:
    return np.hstack([first(x), second(x)])


def within_ridges(rows: Problem, seen: Problem, selection: Selection) -> dict[str, Predictor]:
    """The two fits of `Ridges`, with its features and penalties, and one with `SmoothTerms` too."""
    unshrunk = (0,) if seen.schema.dosed else ()
    ridges = Ridges.of(replace(seen, schema=replace(seen.schema, unshrunk=unshrunk)), selection)
    smooth = SmoothTerms.of(seen, selection.columns)
    basis = partial(_side_by_side, partial(standardised, ridges.terms, ridges.scaler), smooth)
    of_shared = np.r_[ridges.shared, smooth.groups + 2 + ridges.shared.max(initial=0)]
    of_arms = np.r_[ridges.by_arm, np.full(len(smooth.groups), -1)]
    design = Design.of(basis, rows, np.flatnonzero(of_arms >= 0))
    absorbed = AbsorbedDesign.of(design, rows, absorption_of(rows))
    design, gram = absorbed.design, absorbed.gram_with(rows.y)
    shared, by_arm = (np.r_[-1, each][design.columns] for each in (of_shared, of_arms))
    is_shared = (design.arms == SHARED) | (design.columns == 0)
    groups = np.where(is_shared, shared, by_arm + 2 + of_shared.max(initial=0))

    def solved(features: Array) -> Predictor:
        coef = np.zeros((len(gram) - len(design), len(features)))
        if len(features):
            kept = np.r_[features, len(design) : len(gram)]
            n_rows = max(absorbed.rows_left, 1)
            coef = evidence_ridge(gram[np.ix_(kept, kept)], groups[features], n_rows)
        return design.take(features).predictor(_shaped(coef, rows))

    widths = {"ridge": ridges.linear.width, "sparse": len(ridges.shared), "smooth": len(of_shared)}
    return {name: solved(np.flatnonzero(design.columns <= width)) for name, width in widths.items()}


@dataclass(frozen=True)
class Corrected:
    """A user's regressor, which sees the first `width` columns, plus a linear fit of its errors."""

    learnt: Regression
    correction: Regression
    width: int

    @property
    def cautions(self) -> tuple[Caution, ...]:
        return self.learnt.cautions

    def __call__(self, x: Array) -> Array:
        return self.learnt(x[:, : self.width]) + self.correction(x)

    def at(self, problem: Problem) -> Array:
        narrow = replace(problem, x=problem.x[:, : self.width])
        return self.learnt.at(narrow) + self.correction.at(problem)


def alternated(
    fit: Callable[[Problem], Regression], start: Array, rows: Problem, narrow: Problem
) -> Corrected:
    """Fit a learner that cannot be told of M, by backfitting it in turn with the intercepts.

    `narrow` is the same rows as the learner is to see them, and `start` is a first fit's values. A
    learner that follows its own rows closely hardly moves the intercepts, so that start must be
    good. The linear part is solved exactly, which makes least squares the within estimator.
    """
    absorb = absorption_of(rows)
    intercepts = absorb.intercepts(rows.y - start)
    intercepts -= rows.mean(intercepts)
    for _ in range(MOST_ALTERNATIONS):
        learnt = fit(replace(narrow, y=rows.y - intercepts))
        errors = rows.y - learnt.at(replace(narrow, terms=()))[0]
        correction = within_least_squares(replace(rows, y=errors))
        errors -= rows.evaluate_observed(correction)
        moved = absorb.intercepts(errors) - intercepts
        moved -= rows.mean(moved)
        if rows.mean(moved**2) <= SETTLED * rows.mean(absorb(errors) ** 2):
            break
        intercepts += moved
    return Corrected(learnt, correction, narrow.x.shape[1])
