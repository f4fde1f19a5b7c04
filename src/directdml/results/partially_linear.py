"""The result of a `PartiallyLinear`."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import chdtr, chdtri

from directdml.analyses.partialling import each_repeat
from directdml.analyses.sensitivity import Scale, Sensitivity, analyse
from directdml.arrays.rows import remembered
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.inference.estimate import Estimate
from directdml.inference.intervals import check_level
from directdml.results.result import Result
from directdml.results.stored import NoSuchMemberError
from directdml.spelling import call, option


def _scale(fit: Fit) -> Scale:
    """σ² is the variance of the model's error, and ν² is 1/E(D − m)²."""
    scores, slope = fit.scores(), fit.answer().numbers
    pairs = zip(each_repeat(scores), slope.estimates[:, 0], strict=True)
    variances = scores.average([partialled.variances(own) for partialled, own in pairs])
    return Scale.combining(slope, variances.apply(lambda both: np.array([both[0], 1 / both[1]])))


class PartiallyLinearResult(Result, estimand="PartiallyLinear"):
    """The result of a `PartiallyLinear`.

    With no instrument it has `sensitivity`. With one it has `first_stage`, `reduced_form` and
    `robust_conf_int`.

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
        return self._question["instrument"] is not None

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

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        *,
        rho: float = 1.0,
        level: float = 0.95,
        null: float = 0.0,
        benchmark: object = None,
    ) -> Sensitivity:
        """Bound the slope under an omitted confounder. The fit must have no instrument.

        Parameters
        ----------
        cf_y, cf_d : float, default 0.03
            The confounder's partial R² with the outcome, and with the treatment.
        rho : float, default 1
            The correlation of the two errors that it causes. The worst case is 1.
        level : float, default 0.95
            The confidence level of each bound's one-sided limit.
        null : float, default 0
            The value that the robustness value asks about.
        benchmark : column name or list, optional
            Covariates whose own strength is measured, by refitting without each. A tuple is left
            out as one group.

        Returns
        -------
        Sensitivity
            The bounds, the robustness value and any benchmarks.

        References
        ----------
        Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), "Long story short: omitted
        variable bias in causal machine learning".
        """
        if self._has_instrument:
            raise DataError(
                f"{call('sensitivity')} bounds the bias from an omitted confounder of the "
                "treatment, and this PartiallyLinear fit relies on an instrument. Leave out "
                f"{option('instrument')} for it."
            )
        with self._workers():
            strengths, level = (cf_y, cf_d, rho), check_level(level)
            found = analyse(self._fit, self._method, *strengths, level, null, benchmark, _scale)
        return self._keep_sensitivity(found)
