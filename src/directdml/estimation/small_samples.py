"""Noise that the score's own spread misses: rows that the fit has seen, and arms with no events."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.inference.scored import Scored, Scorer
from directdml.risk.problem import Array, Problem
from directdml.risk.rows import Remembered, Rows
from directdml.risk.scaling import Scaler

NEGLIGIBLE_LEVERAGE = 0.02
"""Up to this many coefficients a row, the textbook sandwich is within 1%, and is kept as it is."""
FEW_EVENTS = 5


def _row_leverage_term(scored: Scored, arm: int) -> Array:
    """Least squares passes the imbalance that α leaves on to the rows, and shrinks their residuals.

    So a row's true weight is α plus the projection of that imbalance, and its residual is scaled
    by 1/√(1 − leverage).
    """
    problem = scored.problem
    own = np.flatnonzero(problem.observed & (problem.arm == arm))
    strength = np.clip((problem.x.shape[1] + 1) / len(own) / NEGLIGIBLE_LEVERAGE - 1, 0, 1)
    term = np.zeros(len(problem))
    if strength == 0:
        return term
    scaler, weight = Scaler.fit(problem.x, problem.weight), problem.weight

    def features(x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), scaler(x)])

    phi, alpha = features(problem.x[own]), scored.weights[own]
    wanted = sum(
        (weight * t.coef * (t.arm == arm)) @ features(t.locate(problem.x)) for t in problem.terms
    )
    hat = phi @ np.linalg.pinv((phi.T * weight[own]) @ phi, hermitian=True)
    implied = alpha + hat @ (wanted - (weight[own] * alpha) @ phi)
    leverage = np.minimum(weight[own] * np.einsum("ij,ij->i", hat, phi), 0.99)
    term[own] = strength * (implied / np.sqrt(1 - leverage) - alpha) * scored.residual[own]
    return term


def _cluster_leverage_term(scored: Scored, arm: int) -> Array:
    """The arm's fit is pulled towards a cluster by that cluster's share of the arm's weight."""
    problem = scored.problem
    weights = scored.weights * (problem.arm == arm)
    cluster = pd.factorize(problem.cluster)[0]
    sizes = np.bincount(cluster, np.abs(weights) * problem.weight)
    share = np.minimum(sizes / sizes.sum(), 0.99)
    allowed_for = np.bincount(cluster, problem.population * problem.weight) / problem.weight.sum()
    factor = np.sqrt(np.maximum((1 - allowed_for) / (1 - share), 1))
    return (factor[cluster] - 1) * weights * scored.residual


@dataclass(frozen=True)
class _WithLeverage:
    scorer: Scorer
    term: Remembered

    def __call__(self, part: Problem) -> Scored:
        return replace(self.scorer(part), leverage_term=self.term(part))


def with_leverage(rows: Rows, scorer: Scorer) -> Scorer:
    """For a fit with no splitting. A table too large to hold has no leverage to speak of."""

    def corrected(parts: list[Problem]) -> Scorer:
        whole = Problem.concatenate(parts)
        scored, term = scorer(whole), np.zeros(len(whole))
        for arm in whole.learnt:
            term += _row_leverage_term(scored, arm)
            if whole.cluster is not None:
                term += _cluster_leverage_term(scored, arm)
        return _WithLeverage(scorer, Remembered(whole.keys, term)) if term.any() else scorer

    if rows.complete:
        return corrected([rows.pilot])
    return rows.parts.precompute(corrected, otherwise=lambda: scorer)


def _events(top: float, part: Problem) -> Array:
    seen, n_arms = part.observed, len(part.arms)
    return np.array([np.bincount(part.arm, w, n_arms) for w in (seen, seen & (part.y == top))])


def rarer_outcomes(rows: Rows, bounds: tuple[float, float]) -> tuple[Array, Array]:
    """Each arm's rows with an outcome, and how many of them have its rarer value, if few do."""
    seen, events = _events(bounds[1], rows.pilot)
    if np.minimum(events, seen - events)[rows.pilot.active].min() < FEW_EVENTS:
        seen, events = rows.total(partial(_events, bounds[1]))
    return seen, np.minimum(events, seen - events)


@dataclass(frozen=True)
class _WithNoise:
    scorer: Scorer
    noise: Array

    def __call__(self, part: Problem) -> Scored:
        scored = self.scorer(part)
        added = scored.weights * self.noise[part.arm]
        if scored.unseen_noise is not None:
            added = np.copysign(np.hypot(added, scored.unseen_noise), added)
        return replace(scored, unseen_noise=added)


def with_few_events(rows: Rows, scorer: Scorer, bounds: tuple[float, float]) -> Scorer:
    """An arm with no events has no spread, yet its risk may be 3/n.

    As in Agresti and Coull's interval, it gets the variance of two more events, and that fades
    out as real ones appear.
    """
    if not np.isin(rows.pilot.y[rows.pilot.observed], bounds).all():
        return scorer
    seen, rarer = rarer_outcomes(rows, bounds)
    imagined = 2 * np.maximum(1 - rarer / FEW_EVENTS, 0) * (seen > 0)
    if not imagined.any():
        return scorer
    return _WithNoise(scorer, np.ptp(bounds) * np.sqrt(imagined / (seen + 4)))
