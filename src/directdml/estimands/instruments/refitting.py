"""A second fit of the outcome's regression, which removes the attenuation of a slope.

The regressions of Y and D on the covariates are tied by ℓ = g + θ·m. Flexible learners fit them
apart, so their errors do not cancel, and the slope between the residuals shrinks by the share
E(m̂ − m)²/E(D − m)². That bias is many standard errors when the slope is precise. So g is learnt
from Y − θ̂·D, where θ̂ is that first slope, and ℓ̂ is put together as ĝ + θ̂·m̂. What bias remains
is the usual product of two different errors (Chernozhukov and others, 2018, section 4.1).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array
from directdml.estimands.instruments.ratio import WEAK
from directdml.estimands.instruments.several_treatments import slopes_on
from directdml.study.sources import Given
from directdml.study.stage import Fitted, Stage

FIRST_FIT, NET_OUTCOME = "first fit of the outcome", "outcome net of the treatment"


@dataclass(frozen=True)
class Refitting:
    """The stages of the treatments, and those whose residuals are their instruments."""

    treatments: list[str]
    sources: list[str]

    def _first_slopes(self, fitted: Fitted) -> Array:
        """Those between the first residuals. A weak instrument's can be wild, so it is zero."""
        rows, outcome = fitted.regression(FIRST_FIT), fitted.predictions(FIRST_FIT).residual
        treatments, instruments = (
            np.array([fitted.predictions(stage).residual for stage in stages])
            for stages in (self.treatments, self.sources)
        )
        if len(treatments) > 1:
            return slopes_on(treatments, outcome, rows.weight)
        products = treatments[0] * instruments[0]
        if len(rows) * rows.mean(products) ** 2 <= WEAK * rows.mean(products**2):
            return np.zeros(1)
        return np.array([rows.mean(outcome * instruments[0]) / rows.mean(products)])

    def _net_outcome(self, fitted: Fitted) -> Array:
        treatments = np.array([fitted.regression(stage).y for stage in self.treatments])
        return np.asarray(fitted.regression(FIRST_FIT).y - self._first_slopes(fitted) @ treatments)

    def _put_together(self, fitted: Fitted) -> Array:
        fits = np.array([fitted.gamma(stage) for stage in self.treatments])
        return np.asarray(
            fitted.gamma(NET_OUTCOME) + np.tensordot(self._first_slopes(fitted), fits, 1)
        )

    def stages(self, outcome: Stage) -> list[Stage]:
        """Those that take the place of `outcome`."""
        return [
            replace(outcome, name=FIRST_FIT),
            replace(outcome, name=NET_OUTCOME, outcome=self._net_outcome, counts_events=False),
            replace(outcome, gamma=Given(self._put_together)),
        ]
