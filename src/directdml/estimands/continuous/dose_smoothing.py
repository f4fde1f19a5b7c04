"""From a fitted stage to a dose-response curve, with an interval that includes its smoothing.

Each row's pseudo-outcome is α·(Y − γ) + mean γ(D, ·), whose mean at a dose is the curve there
(Kennedy, Ma, McHugh and Small, 2017). It is regressed on a spline in the dose.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from directdml.arrays.problem import Array
from directdml.estimands.continuous.dose_splines import Spline, splines
from directdml.inference.components import SMOOTHING_BIAS
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores

TEST_LEVEL = 0.05
RIVALS = 3
"""The number of richer splines against which each one is tested."""
STEPS_TO_REFERENCE = 2
"""How much richer the spline is whose distance from the curve is allowed for as bias."""
NEGLIGIBLE_LEVERAGE = 0.02
MOST_LEVERAGE = 0.9
DOSES_AT_ONCE = 64
"""Scoring a dose takes a dozen arrays as long as the table, so many doses go in batches."""


@dataclass(frozen=True)
class Smoother:
    """`repeats` have γ at each of the `grid` doses as their last points."""

    scores: Scores
    repeats: list[Predictions]
    grid: Array

    @property
    def dose(self) -> Array:
        return self.repeats[0].problem.x[:, 0]

    def _row_scores(self, spline: Spline, at: Array) -> list[RowScores]:
        """A row counts twice: through its own dose and outcome, and through its covariates."""
        weight, basis = self.repeats[0].problem.weight, spline(self.dose)
        share = weight / weight.sum()
        to_coefficients = np.linalg.pinv((basis.T * share) @ basis, 1e-12, hermitian=True) @ basis.T
        to_curve = spline(at) @ to_coefficients
        # The mean of γ over the covariates is known at the grid's doses, and interpolated between.
        interpolation = np.column_stack(
            [np.interp(self.dose, self.grid, unit) for unit in np.eye(len(self.grid))]
        )
        from_grid = (to_curve * share) @ interpolation
        # Where doses are few the curve runs close to each row, and so hides that row's noise.
        leverage = np.minimum(share * np.einsum("ik,ki->i", basis, to_coefficients), MOST_LEVERAGE)
        hidden = np.where(leverage > NEGLIGIBLE_LEVERAGE, 1 / np.sqrt(1 - leverage) - 1, 0.0)
        repeats = []
        for predictions in self.repeats:
            on_grid = predictions.gamma[-len(self.grid) :]
            plug_in = on_grid @ share
            pseudo_outcome = predictions.weights * predictions.residual + interpolation @ plug_in
            coefficients = to_coefficients @ (share * pseudo_outcome)
            through_outcome = to_curve * (pseudo_outcome - basis @ coefficients)
            through_covariates = from_grid @ (on_grid - plug_in[:, None])
            value = (spline(at) @ coefficients)[:, None] + through_outcome + through_covariates
            scores = RowScores.of(predictions).times(to_curve)
            leverage_term = hidden * through_outcome
            if scores.leverage_term is not None:
                leverage_term += scores.leverage_term
            repeats.append(replace(scores, value=value, leverage_term=leverage_term))
        return repeats

    def fit(self, spline: Spline, at: Array) -> Influence:
        """The curve at some doses, with its sampling error alone."""
        batches = [at[start : start + DOSES_AT_ONCE] for start in range(0, len(at), DOSES_AT_ONCE)]
        return Influence.join(
            [self.scores.average(self._row_scores(spline, doses)).by_mean() for doses in batches]
        )

    def _beats(self, richer: Influence, simpler: Influence, extra: int) -> bool:
        """Wald's test that two fits differ, in the `extra` directions that the richer one adds."""
        differences = richer.errors - simpler.errors
        covariance = np.mean(list(map(richer.units.covariance, differences)), axis=0)
        variances, directions = np.linalg.eigh(covariance)
        distances = ((richer.estimate - simpler.estimate) @ directions)[-extra:]
        wald = np.sum(distances**2 / np.maximum(variances[-extra:], 1e-100))
        return bool(wald > chdtri(extra, TEST_LEVEL))

    def choose(self) -> tuple[Spline, Spline]:
        """The spline to use, and a richer one to measure its bias by.

        The curve is undersmoothed: it gets one step more than the first spline that its
        successors do not beat.
        """
        choices = splines(self.dose)
        fits: dict[int, Influence] = {}
        last = len(choices) - 1
        adequate = 0
        while adequate < last - 1:
            rivals = range(adequate + 1, min(adequate + RIVALS, last) + 1)
            for k in (adequate, *rivals):
                if k not in fits:
                    fits[k] = self.fit(choices[k], self.grid)
            extra = {k: max(1, choices[k].size - choices[adequate].size) for k in rivals}
            if not any(self._beats(fits[k], fits[adequate], extra[k]) for k in rivals):
                break
            adequate += 1
        chosen = min(adequate + 1, last)
        return choices[chosen], choices[min(chosen + STEPS_TO_REFERENCE, last)]

    def curve(self, at: Array) -> tuple[Influence, Spline]:
        """The chosen spline at these doses. Its distance from a richer one counts as bias."""
        spline, reference = self.choose()
        curve = self.fit(spline, at)
        if reference is spline:
            return curve, spline
        distance = curve.estimate - self.fit(reference, at).estimate
        return curve.plus(SMOOTHING_BIAS, distance), spline
