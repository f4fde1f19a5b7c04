"""What `balancing_weights` returns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from directdml.diagnostics.weighting import Weighting
from directdml.errors import Caution, ConvergenceError, EstimationWarning, count, issue
from directdml.inference.scored import Scored, Scorer
from directdml.report import words
from directdml.report.findings import HasWeights
from directdml.risk.problem import Array, Problem
from directdml.study.estimand import Description


def _weights(scorer: Scorer, problem: Problem) -> Array:
    unit = next((abs(arm.known) for arm in problem.arms if arm.known), 1.0)
    return scorer(problem).magnitude / unit


class Weights(HasWeights):
    """Weights that make each arm resemble the estimand's population.

    Attributes
    ----------
    n, warnings
        The rows used, and the cautions.
    """

    def __init__(self, weighting: Weighting, description: Description, warnings: list[str]) -> None:
        self._fitted, self._description = weighting, description
        self.n, self.warnings = weighting.main.study.n_rows, warnings

    @property
    def _weighting(self) -> Weighting:
        return self._fitted

    @property
    def alpha(self) -> pd.Series:
        """The Riesz representer at each input row. A row left out for a gap has NaN."""
        return self._fitted.main.alpha()

    @property
    def weights(self) -> pd.Series:
        """|α| at each input row, scaled so that the treated have 1 under the ATT.

        Multiply them by any sampling weights. Under "squared", α can fall on the wrong side of
        zero; that weight is then negative, because the balance depends on it.
        """
        main = self._fitted.main
        return main.series("weight", partial(_weights, main.scorer))

    @property
    def effective_sample_size(self) -> pd.Series:
        """(Σw)²/Σw² for each arm."""
        return self._fitted.sizes()

    def summary(self) -> str:
        title = f"Balancing weights for the {self._description.title}"
        if details := self._description.details:
            title += f" ({', '.join(f'{key} = {value}' for key, value in details.items())})"
        facts = [
            ("Rows", f"{self.n:,} (effective: {words.sizes_text(self.effective_sample_size)})"),
            ("Balance", words.balance_text(self._fitted.balance(shapes=False))),
        ]
        return words.layout(title, facts, self.warnings)

    def __repr__(self) -> str:
        return self.summary()


def _faults(part: Scored) -> Array:
    weights = np.where(part.problem.mass > 0, part.magnitude, 0.0)
    return np.array([np.count_nonzero(weights < 0), np.count_nonzero(~np.isfinite(weights))])


def checked_weights(
    weighting: Weighting, description: Description, cautions: Sequence[Caution]
) -> Weights:
    """Refuse weights that overflowed, and issue the cautions."""
    negative, infinite = weighting.main.scored.total(_faults)
    if infinite:
        raise ConvergenceError(f"{count(infinite, 'weight')} overflowed. Use a penalty.")
    found = [*weighting.main.study.notices, *cautions, *weighting.cautions()]
    if negative:
        found.append(
            EstimationWarning(
                f"The fit has {count(negative, 'negative weight')}, and so extrapolates. "
                "The divergences 'kl' and Power(1) give none."
            )
        )
    return Weights(weighting, description, issue(found))
