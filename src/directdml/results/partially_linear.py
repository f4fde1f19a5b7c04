"""The result of a `PartiallyLinear`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtri

from directdml.analyses.partialling import each_repeat
from directdml.arrays.rows import remembered
from directdml.inference.estimate import Estimate
from directdml.inference.intervals import check_level
from directdml.results.result import Result
from directdml.results.stored import NoSuchMemberError
from directdml.spelling import option


class PartiallyLinearResult(Result, estimand="PartiallyLinear"):
    """The result of a `PartiallyLinear`.

    With no instrument it has `sensitivity`, `projection` and `cate`. With one it has `first_stage`,
    `reduced_form` and `robust_conf_int`.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> cost, taste = np.random.default_rng(0).normal(size=(2, 500))
    >>> price = 2 * cost + taste
    >>> table = pd.DataFrame({"cost": cost, "price": price, "sales": taste - price})
    >>> result = dd.estimate(table, dd.PartiallyLinear("price", "cost"), outcome="sales")
    >>> round(result.first_stage.estimate), round(result.estimate)
    (2, -1)
    """

    @property
    def _has_instrument(self) -> bool:
        return self._question.details["instrument"] is not None

    def _require_instrument(self, member: str) -> None:
        if not self._has_instrument:
            raise NoSuchMemberError(
                f"This PartiallyLinear fit has no instrument, so it has no {member}. Name one "
                f"with {option('instrument')}."
            )

    @property
    def first_stage(self) -> Estimate:
        """The slope of the treatment in the instrument, given the covariates.

        Returns
        -------
        Estimate
            If instruments were combined into a prediction of the treatment, it is the slope in
            that prediction, which is near one when they are strong.
        """
        self._require_instrument("first_stage")
        return self._part("first_stage")

    @property
    def reduced_form(self) -> Estimate:
        """The slope of the outcome in the instrument, given the covariates.

        Returns
        -------
        Estimate
            The estimate is this over the `first_stage`.
        """
        self._require_instrument("reduced_form")
        return self._part("reduced_form")

    @property
    def fitted(self) -> pd.Series:
        """The model's held-out mean outcome, θ·D + g(Z), at each row.

        Returns
        -------
        pandas.Series
            On the input's index, averaged over the repeats.
        """
        with self._workers():
            repeats = each_repeat(self._fit.scores())
            values = np.mean([each.fitted(self.estimate) for each in repeats], axis=0)
            return self._main_weights.series(
                "fitted", remembered(repeats[0].outcome.problem, values)
            )

    def robust_conf_int(self, level: float = 0.95) -> tuple[float, float]:
        """Give a confidence interval that holds however weak the instruments are.

        It holds the slopes θ at which the instrument has no significant relation to Y − θ·D.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        tuple of float
            The two ends, which are infinite if the first stage is not significant.

        References
        ----------
        Anderson and Rubin (1949), "Estimation of the parameters of a single equation in a
        complete system of stochastic equations", Annals of Mathematical Statistics.
        """
        self._require_instrument("robust_conf_int")
        width, tail = self._note("instrument_columns"), 1 - check_level(level)
        if width == 1:
            return super().robust_conf_int(level)
        if self.settings["folds"] == 1:
            # The combination has seen its own rows, so the test is of every column at once.
            critical = chdtri(width, tail)
        else:
            critical = chdtri(1, tail) * (1 + self._noise_share(width))
        stricter = float(chdtr(1, critical))
        return super().robust_conf_int(stricter) if stricter < 1 - 1e-15 else (-np.inf, np.inf)

    def _noise_share(self, width: int) -> float:
        """The share of a combined instrument that is noise from the other folds.

        That noise ties the folds together, and adds up to this share to the test's variance. For K
        columns with concentration μ it is K/(μ + K), and the first stage's t² is μ²/(μ + K).
        """
        first = self.first_stage
        wald = (max(first.estimate, 0) / max(first.std_error, 1e-50)) ** 2
        concentration = (wald + np.sqrt(wald**2 + 4 * wald * width)) / 2
        return float(width / (concentration + width))
