"""The Riesz representer in the model γ(X) + a(level), by the squared risk.

Let c be a row's total coefficient in the functional, and P = I − M. Then α = P·c + MΦβ. The first
part gives every level its due weight, and is zero for a contrast. β minimises

    mean[(MΦβ)² − 2·(m(W, Φβ) − P·c·Φβ)] + penalty,

so that α balances the features Φ. Each arm's part of the functional gets its own α, whose sum is
the representer. A part has weight on the other arms' rows too, since they inform the intercepts.

No outcome enters, so α is fitted to the rows that it weights, as in augmented minimax linear
estimation (Hirshberg and Wager, 2021). Held-out weights would not sum to zero within the levels.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.arrays.absorption import absorption_of
from directdml.arrays.problem import Array, Predictor, Problem
from directdml.learners.within.design import (
    ROUNDING,
    SHARED,
    AbsorbedDesign,
    Design,
    independent_columns,
)
from directdml.learners.within.level_summaries import summary_columns

MOST_SPENT = 0.1
"""The features' effective number, as a share of the rows that the intercepts leave.

Balancing what differs only by chance raises the variance by about this share.
"""
LEAST_PENALTY_ROWS = 5.0
"""A ridge worth this many rows keeps a feature that few rows of an arm have from ruling α."""


def arm_parts(rows: Problem) -> list[Problem]:
    """The functional's terms in each arm that bears on it."""
    return [
        replace(rows, terms=tuple(replace(t, coef=t.coef * (t.arm == arm)) for t in rows.terms))
        for arm in rows.active
    ]


def _level_weights(rows: Problem) -> Array:
    """P·c for each arm's part: (rows, parts)."""
    totals = [np.sum([term.coef for term in part.terms], axis=0) for part in arm_parts(rows)]
    return absorption_of(rows).with_sums_of(np.transpose(totals) * rows.weight[:, None])


def _imbalances(design: Design, rows: Problem) -> Array:
    """What P·c leaves for the features to balance: (parts, features)."""
    level_weights = _level_weights(rows).T * absorption_of(rows).weight
    sums = -level_weights @ design.at(rows.x, rows.arm)
    for term in rows.terms:
        amounts = rows.weight * term.coef * (term.arm == np.array(rows.active)[:, None])
        sums += amounts @ design.at(term.locate(rows.x), term.arm)
    return np.asarray(sums)


def _penalty_within_budget(eigenvalues: Array, least: float, budget: float) -> float:
    penalty = least
    while np.sum(eigenvalues / (eigenvalues + max(penalty, 1e-9))) > max(budget, 1.0):
        penalty = max(1.5 * penalty, 0.1)
    return penalty


def fitted_parts(design: Design, rows: Problem, penalty: float | None) -> Predictor:
    """Φβ for each arm's part, as (parts, points, arms). A `penalty` is in rows, or None to choose.

    The basis must be standardised. The arms' intercepts and a dose's own slope are not penalised.
    """
    absorbed = AbsorbedDesign.of(design, rows, absorption_of(rows))
    if penalty == 0:
        absorbed = absorbed.independent()
        return absorbed.design.predictor(absorbed.solve(_imbalances(absorbed.design, rows)))
    design, squares = absorbed.design, absorbed.gram.diagonal()
    # A shared feature is measured by its spread within the levels, however small that is. An
    # arm's own is measured by its spread in the table, so that a rare one is shrunk.
    scale = np.where(design.arms == SHARED, np.sqrt(squares / absorbed.absorb.weight.sum()), 1.0)
    gram = absorbed.gram / np.outer(scale, scale)
    if penalty is None:
        eigenvalues = np.maximum(np.linalg.eigvalsh(gram), 0.0)
        least, budget = LEAST_PENALTY_ROWS * rows.weight.mean(), MOST_SPENT * absorbed.rows_left
        penalty = _penalty_within_budget(eigenvalues, least, budget)
    is_free = design.columns <= int(rows.schema.dosed)
    ridge = np.diag(np.where(is_free, 1e-10 * gram.diagonal(), penalty))
    coef = np.linalg.solve(gram + ridge, (_imbalances(design, rows) / scale).T).T / scale
    return design.predictor(coef)


def _exact_functions(rows: Problem, is_linear: bool) -> Array:
    """A slope in each arm for 1 and for each summary of the levels: (points, functions, rows)."""
    summaries = [1.0, *(rows.x[:, j] for j in summary_columns(rows))]
    if rows.schema.dosed:
        # A linear model has one slope in the dose, as the textbook's within estimator does.
        summaries = summaries[:1] if is_linear else summaries
        doses = [rows.x[:, 0], *(term.locate(rows.x[:, :1])[:, 0] for term in rows.terms)]
        slopes = [np.array(doses) - rows.mean(rows.x[:, 0])]
    else:
        slopes = [1.0 * (rows.point_arms == arm) for arm in rows.active[1:]]
    functions = [slope * summary for summary in summaries for slope in slopes]
    shape = (len(functions), 1 + len(rows.terms), len(rows))
    return np.swapaxes(np.reshape(functions, shape), 0, 1)


def _less_intercepts(rows: Problem, functions: Array) -> Array:
    return np.asarray(functions - absorption_of(rows).intercepts(functions[0].T).T)


def balanced_parts(rows: Problem, start: Array, also: Array | None = None) -> Array:
    """Each arm's α at every point of the whole table: (parts, points, rows).

    It is the nearest to `start` that balances the arms, the levels' summaries and the functions in
    `also` with no penalty. Both arguments are (points, functions, rows). Only the automatic
    learner has further functions.
    """
    weight, exact = absorption_of(rows).weight, _exact_functions(rows, is_linear=also is None)
    if also is not None:
        exact = np.concatenate([exact, also], axis=1)
    alpha = _less_intercepts(rows, start) + _level_weights(rows).T
    if exact.size:
        centred = _less_intercepts(rows, exact)
        gram = (centred[0] * weight) @ centred[0].T
        varies = np.flatnonzero(gram.diagonal() > ROUNDING * (exact[0] ** 2 @ weight))
        kept = varies[independent_columns(gram[np.ix_(varies, varies)])]
        exact, centred = exact[:, kept], centred[:, kept]
        wanted = np.array([part.functional(exact) @ rows.weight for part in arm_parts(rows)])
        imbalances = wanted - (alpha[0] * weight) @ exact[0].T
        alpha += np.linalg.solve(gram[np.ix_(kept, kept)], imbalances.T).T @ centred
    return np.asarray(np.swapaxes(alpha, 0, 1))
