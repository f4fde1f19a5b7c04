"""The effect on those whom an instrument moves."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.errors import DataError
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.discrete.attrition import ArmOutcomes
from directdml.estimands.discrete.compliers import complier_capabilities
from directdml.estimands.instruments.ratio import Strength, instrumented, unrelated
from directdml.inference.scores import Scores
from directdml.results.instruments import LATEResult
from directdml.spelling import argument, call, option
from directdml.study.estimand import Answer, Description, OfTreatment, Query
from directdml.study.sources import Shared
from directdml.study.study import Study
from directdml.study.treatments import MOST_LEVELS, Treatment

METHOD = (
    "The local average treatment effect (Imbens and Angrist, 1994) is the ratio of the "
    "instrument's debiased average effects on the outcome and on the treatment. Its standard "
    "error comes from the delta method, and the robust interval inverts Anderson and Rubin's "
    "(1949) test, so that it holds however weak the instrument is."
)
ASSUMPTIONS = (
    "Independence: given the covariates, the instrument is as good as random, and it varies.",
    "Exclusion: the instrument affects the outcome only through the treatment.",
    "Monotonicity: the instrument moves nobody's treatment in the opposite direction.",
)


@dataclass(frozen=True)
class LATE(OfTreatment[LATEResult]):
    """The local average treatment effect: the effect on compliers, whom the instrument moves.

    It is the instrument's average effect on the outcome over its average effect on the treatment.
    With no covariates that is Wald's estimator.

    Parameters
    ----------
    treatment : column
        The treatment that was taken.
    instrument : column
        A column with two values, such as an offer. For more values or more instruments, use
        `PartiallyLinear`.

    References
    ----------
    Imbens and Angrist (1994), "Identification and estimation of local average treatment effects",
    Econometrica.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, e, u = np.random.default_rng(0).normal(size=(3, 2000))
    >>> offered = e > 0
    >>> took = offered & (u > -0.5)
    >>> table = pd.DataFrame({"x": x, "offered": offered, "took": took, "y": 2 * took + x + u})
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> result = dd.estimate(table, dd.LATE("took", "offered"), outcome="y", **linear)
    >>> round(result.estimate), round(result.first_stage.estimate, 1)
    (2, 0.7)
    """

    result_class = LATEResult
    instrument: Hashable
    has_weights = False
    takes_fixed_effects = True

    def __post_init__(self) -> None:
        if isinstance(self.instrument, list):
            raise DataError(f"LATE takes one instrument, with two values. {self._alternative()}")

    def _alternative(self) -> str:
        return f"Use {call('PartiallyLinear', self.treatment, instrument=self.instrument)}."

    def _two_levels(self, study: Study) -> Treatment:
        column = study.columns["instrument"]
        if study.head[column].nunique() > MOST_LEVELS:
            many = f"more than {MOST_LEVELS}"
        elif len((coding := study.levels("instrument")).levels) > 2:
            many = str(len(coding.levels))
        else:
            return coding
        raise DataError(
            f"The instrument {column!r} has {many} values, and LATE needs two. "
            + self._alternative()
        )

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment, "instrument": self.instrument}

    def bind(self, study: Study) -> Query:
        coding, treatment = self._two_levels(study), study.columns["treatment"]
        if study.has_missing_outcomes():
            study = _with_no_absorption(study)
        contrast = Contrast.between(coding, coding.yes(), 1 - coding.yes())
        names = {
            code: f"{coding.column} = {label}" for code, label in enumerate(coding.levels.labels)
        }
        functional = replace(contrast, arm_names=names)
        reduced, stages = ArmOutcomes.pose(study, "reduced form", functional, later=[treatment])
        first = study.stage("first stage", functional, outcome="treatment")
        taken = first.rows.for_checks()
        if np.ptp(taken.y) == 0:
            raise DataError(
                f"The treatment {treatment!r} is constant, so the instrument moves nobody."
            )
        first = replace(first, alpha=Shared(reduced.name))
        description = Description(
            "local average treatment effect",
            f"effect of {treatment} on {study.outcome_text(stages[-1])} among those whom "
            f"{coding.column} moves",
            ASSUMPTIONS,
            details={"instrument": coding.column},
            method=METHOD,
        )
        methods = ("one-step",) if reduced.inner else ("one-step", "tmle")
        ratio = partial(_ratio, coding.column, float(np.ptp(taken.y)), reduced)
        caused = (("treatment", taken),)
        declares = complier_capabilities(reduced, stages, first)
        return Query(
            (*stages, first), description, ratio, methods, also_caused=caused, declares=declares
        )


def _with_no_absorption(study: Study) -> Study:
    """Missing outcomes are filled in arm by arm, and one arm cannot tell a level's intercept."""
    if study.fixed_effects and study.adjusted:
        raise DataError(
            f"LATE cannot keep the rows that lack the outcome {study.columns['outcome']!r} with "
            f"{argument('fixed_effects')}. Use {option('missing', 'drop')}."
        )
    return replace(study, absorbs=False)


def _ratio(
    instrument: Hashable, treatment_range: float, outcomes: ArmOutcomes, scores: Scores
) -> Answer:
    reduced, first = outcomes.difference(scores).by_mean(), scores.mean("first stage").by_mean()
    if scores.groups is None and np.abs(first.estimates).min() <= 1e-10 * treatment_range:
        raise unrelated([instrument])
    return instrumented(reduced, first, [instrument], Strength.of(first))
