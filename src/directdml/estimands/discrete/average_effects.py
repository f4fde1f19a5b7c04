"""Average effects and means under a discrete treatment."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

from directdml.estimands.discrete.arms import ArmMeans, Contrast
from directdml.results.result import Result
from directdml.study.estimand import Description, OfTreatment, Query, ResultType
from directdml.study.study import Study


@dataclass(frozen=True)
class OfTwoArms(OfTreatment[ResultType]):
    treated: Hashable = None
    control: Hashable = None


class _AverageEffect(OfTwoArms[Result]):
    result_class = Result
    is_for_mean_effects = True
    takes_fixed_effects = True
    among: ClassVar[str]

    def bind(self, study: Study) -> Query:
        contrast = Contrast.read(study, self.treated, self.control, self.among)
        stage = study.stage("effect", contrast)
        effect = f"effect of {contrast} on {study.outcome_text(stage)}"
        title, subject = "average treatment effect", f"average treatment {effect}"
        if self.among != "everyone":
            group = "treated" if self.among == "treated" else "controls"
            title, subject = f"average effect on the {group}", f"average {effect} among the {group}"
        return Query((stage,), Description(title, subject, details=contrast.details))


class ATE(_AverageEffect):
    """The average treatment effect, E[Y(treated) − Y(control)].

    It assumes no unmeasured confounding, and overlap (positivity). The average runs over every
    row, even one that has a third level of the treatment.

    Parameters
    ----------
    treatment : str
        The column of treatments.
    treated, control : label, optional
        The two levels to compare. The pairs 0/1, 1/2, False/True, no/yes and control/treated need
        no naming. With more than two levels, name both.

    References
    ----------
    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). "Estimation of Regression Coefficients
    When Some Regressors Are Not Always Observed". JASA 89(427).

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> d = rng.random(2000) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=2000) / 4})
    >>> result = dd.estimate(table, dd.ATE("d"), outcome="y", riesz="linear", regressor="linear")
    >>> round(result.estimate, 1)
    2.0
    """

    among = "everyone"


class ATT(_AverageEffect):
    """The average effect on the treated, E[Y(treated) − Y(control) | D = treated].

    It needs controls who resemble the treated, and not the reverse.

    Parameters
    ----------
    treatment : str
        The column of treatments.
    treated, control : label, optional
        The two levels to compare. The pairs 0/1, 1/2, False/True, no/yes and control/treated need
        no naming. With more than two levels, name both.

    References
    ----------
    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). "Estimation of Regression Coefficients
    When Some Regressors Are Not Always Observed". JASA 89(427).

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> d = rng.random(2000) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=2000) / 4})
    >>> result = dd.estimate(table, dd.ATT("d"), outcome="y", riesz="linear", regressor="linear")
    >>> round(result.estimate, 1)
    2.0
    """

    among = "treated"


class ATC(_AverageEffect):
    """The average effect on the controls, E[Y(treated) − Y(control) | D = control].

    It needs treated rows that resemble the controls, and not the reverse.

    Parameters
    ----------
    treatment : str
        The column of treatments.
    treated, control : label, optional
        The two levels to compare. The pairs 0/1, 1/2, False/True, no/yes and control/treated need
        no naming. With more than two levels, name both.

    References
    ----------
    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1994). "Estimation of Regression Coefficients
    When Some Regressors Are Not Always Observed". JASA 89(427).

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> d = rng.random(2000) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=2000) / 4})
    >>> result = dd.estimate(table, dd.ATC("d"), outcome="y", riesz="linear", regressor="linear")
    >>> round(result.estimate, 1)
    2.0
    """

    among = "control"


@dataclass(frozen=True)
class PotentialOutcomeMean(OfTreatment[Result]):
    """The mean outcome if everyone had one level of the treatment, E[Y(level)].

    Parameters
    ----------
    treatment : str
        The column of treatments.
    level : label
        The level that everyone gets.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> d = rng.random(2000) < 1 / (1 + np.exp(-x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + rng.normal(size=2000) / 4})
    >>> everyone = dd.PotentialOutcomeMean("d", True)
    >>> result = dd.estimate(table, everyone, outcome="y", riesz="linear", regressor="linear")
    >>> round(result.estimate, 1)
    2.0
    """

    result_class = Result
    level: Hashable

    def bind(self, study: Study) -> Query:
        coding = study.levels("treatment")
        code = coding.levels.find(self.level, coding.column, "level")
        stage, label = (
            study.stage("mean", ArmMeans.of(coding, {code: 1.0})),
            coding.levels.labels[code],
        )
        subject = f"mean of {study.outcome_text(stage)} if everyone had {coding.column} = {label}"
        description = Description(
            "potential outcome mean", subject, details={"level": label}, null=None
        )
        return Query((stage,), description)
