"""Judge a learnt effect by how well its held-out predictions rank the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import xlogy

from directdml.analyses.effect_scores import Effect
from directdml.analyses.support import rows_by_arm
from directdml.arrays.problem import Array
from directdml.inference.components import LEARNT_RULE
from directdml.inference.influence import Influence
from directdml.inference.row_scores import RowScores

RateKind = Literal["autoc", "qini"]
GROUPS = 5
CURVE_STEPS = 20
TIED = 1e-9
"""Predictions closer than this share of their range differ only by rounding."""
STRONG_SIGNAL_T = 3.0
"""The t beyond which the folds' rankings owe more to a signal than to each other's noise."""


def _ranks(prediction: Array, mass: Array) -> tuple[Array, Array]:
    """Each row's rank from the top, which tied rows share, and the edges of those ranks.

    Rank r covers the shares of the population from edges[r] to edges[r + 1]. Rows outside the
    population, such as the controls under the ATT, join the next rank that is in it.
    """
    order = np.argsort(-prediction, kind="stable")
    falls = -np.diff(prediction[order]) > TIED * np.ptp(prediction)
    tie = np.r_[0, np.cumsum(falls)]
    masses = np.bincount(tie, mass[order] if mass.any() else None)
    occupied = masses > 0
    rank_of_tie = np.minimum(np.cumsum(occupied) - occupied, occupied.sum() - 1)
    ranks = np.empty(len(prediction), np.intp)
    ranks[order] = rank_of_tie[tie]
    edges = np.r_[0.0, np.cumsum(masses[occupied])]
    return ranks, edges / edges[-1]


def _rank_weights(kind: RateKind, edges: Array) -> tuple[Array, Array]:
    """The weight w(u) averaged over each rank, and at its lower end (Yadlowsky et al., 2021)."""
    if kind == "autoc":
        return -np.diff(xlogy(edges, edges)) / np.diff(edges), -np.log(edges[1:]) - 1
    return 0.5 - (edges[:-1] + edges[1:]) / 2, 0.5 - edges[1:]


@dataclass(frozen=True)
class Ranking:
    """Rows are ranked within their folds, since each fold has its own models.

    `by_fold` holds each fold's rows, their ranks and the edges of the ranks.
    """

    effect: Effect
    prediction: Array
    by_fold: list[tuple[Array, Array, Array]]

    @staticmethod
    def of(effect: Effect, prediction: Array, folds: Array) -> Ranking:
        mass = effect.rows.weight * effect.rows.population
        members = [np.flatnonzero(folds == fold) for fold in np.unique(folds)]
        by_fold = [(rows, *_ranks(prediction[rows], mass[rows])) for rows in members]
        return Ranking(effect, prediction, by_fold)

    def _between(self, top: float, bottom: float) -> Array:
        """How much of each row lies between two shares of the population, counted from the top."""
        inside = np.empty(len(self.prediction))
        for rows, ranks, edges in self.by_fold:
            inside[rows] = (np.diff(np.clip(edges, top, bottom)) / np.diff(edges))[ranks]
        return inside.round(9)

    def _centred_scores(self) -> list[RowScores]:
        average = self.effect.estimate
        return [replace(s, value=s.value - average * s.population) for s in self.effect.scores()]

    def calibration(self) -> Influence:
        """The slope of the score on the held-out prediction.

        Any two folds each predict the other. If the predictions are all noise, that doubles the
        variance of the slope, so the noise is counted twice.
        """
        repeats = []
        for centred in self._centred_scores():
            rows = centred.times(self.prediction)
            population = rows.population * self.prediction**2
            slope = (rows.weight @ rows.value) / max(rows.weight @ population, 1e-300)
            noise = rows.value - slope * population
            repeats.append(replace(rows, population=population).with_noise(LEARNT_RULE, noise))
        return self.effect.mean(repeats)

    def groups(self) -> tuple[Influence, Array]:
        """The effect in each fifth, from the lowest prediction up, and its smallest arm's rows.

        Tied rows that straddle two groups count in part in each.
        """
        shares = pairwise(np.linspace(1, 0, GROUPS + 1))
        members = np.array([self._between(top, bottom) for bottom, top in shares])
        repeats = [
            replace(
                rows.times(members),
                population=members * rows.population,
                counted=members,
                pools_tails=False,
            )
            for rows in self.effect.scores()
        ]
        numbers = replace(self.effect.mean(repeats), counts=members.sum(axis=1).round().astype(int))
        fewest = [
            rows_by_arm(self.effect.rows, 1 * (inside > 0), 2)[:, 1].min() for inside in members
        ]
        return numbers.labelled(range(1, GROUPS + 1), "group"), np.array(fewest)

    def _rank_weighted(self, kind: RateKind, scores: RowScores) -> RowScores:
        """w(u)·φ, and a term with mean zero for the way in which a row moves the others' ranks."""
        weights, moved = np.empty((2, len(self.prediction)))
        for rows, ranks, edges in self.by_fold:
            mean_weight, last_weight = _rank_weights(kind, edges)
            mass = np.bincount(ranks, (scores.weight * scores.population)[rows])
            effect = np.bincount(ranks, (scores.weight * scores.value)[rows])
            effect = np.divide(effect, mass, out=np.zeros(len(mass)), where=mass > 0)
            pushed_down = effect[1:] * np.diff(last_weight)
            of_lower_ranks = np.r_[np.cumsum(pushed_down[::-1])[::-1], 0.0]
            shift = effect * (last_weight - mean_weight) + of_lower_ranks
            weights[rows], moved[rows] = mean_weight[ranks], (shift - np.diff(edges) @ shift)[ranks]
        weighted = scores.times(weights)
        return replace(weighted, value=weighted.value + self.effect.rows.population * moved)

    def rate(self, kind: RateKind) -> Influence:
        """The rank-weighted average treatment effect: the AUTOC, or the Qini coefficient.

        As for `calibration`, the noise counts twice, but this fades once the signal is clear.
        """
        repeats = [self._rank_weighted(kind, scores) for scores in self._centred_scores()]
        once = self.effect.mean(repeats)
        estimate, error = once.estimate[0], once.sampling_error[0]
        doubt = (
            STRONG_SIGNAL_T * error / abs(estimate)
            if abs(estimate) > STRONG_SIGNAL_T * error
            else 1.0
        )
        noises = [doubt * (rows.value - estimate * rows.population) for rows in repeats]
        return self.effect.mean(
            [
                rows.with_noise(LEARNT_RULE, noise)
                for rows, noise in zip(repeats, noises, strict=True)
            ]
        )

    def curve(self, kind: RateKind) -> pd.DataFrame:
        """What treating the top share q gains over treating a random share q, by q.

        For "qini" the gain is per row of the population, and for "autoc" per row that is treated.
        The area under each curve is its `rate`.
        """
        shares, scores, points = np.linspace(0, 1, CURVE_STEPS + 1), self._centred_scores(), []
        for share in shares[1:-1]:
            weights = (self._between(0, share) - share) / (share if kind == "autoc" else 1)
            point = self.effect.mean([rows.times(weights) for rows in scores]).summarise().table()
            points.append(point[["estimate", "conf_low", "conf_high"]].set_axis([share]))
        # Treating everyone involves no choice, and nor does treating no one.
        return pd.concat(points).reindex(shares[1:] if kind == "autoc" else shares, fill_value=0.0)
