"""The slope of a treatment that enters the outcome linearly, with or without instruments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from directdml.analyses.partialling import (
    FOLLOW_UP,
    INSTRUMENT,
    OUTCOME,
    TREATMENT,
    slope_capabilities,
    slope_scores,
)
from directdml.arrays.problem import Arm, Array, Problem
from directdml.errors import DataError, listing
from directdml.estimands.instruments import regressions
from directdml.estimands.instruments.combination import (
    LEAST_VARIATION,
    combined_instrument,
    own_variation,
)
from directdml.estimands.instruments.ratio import instrumented, unrelated
from directdml.estimands.instruments.refitting import refitted_outcome
from directdml.estimation.crossfit import CrossFit
from directdml.inference.influence import Influence
from directdml.inference.scores import Scores
from directdml.results.partially_linear import PartiallyLinearResult
from directdml.study.estimand import UNCONFOUNDED, Answer, Description, OfTreatment, Query
from directdml.study.functional import LinearFunctional
from directdml.study.roles import as_names
from directdml.study.stage import Fitted, Stage
from directdml.study.study import Study

SLOPE, FIRST_STAGE = "slope", "first stage"
ASSUMPTIONS = (
    *UNCONFOUNDED[:2],
    "A constant slope: if it varies between rows, this is an average of slopes, weighted by "
    "how much the treatment varies given the covariates.",
)
INSTRUMENT_ASSUMPTIONS = (
    "Independence: given the covariates, the instruments are as good as random.",
    "Relevance: the instruments move the treatment.",
    "Exclusion: the instruments affect the outcome only through the treatment.",
    "A constant slope: if it varies between rows, this is a weighted average over those whom "
    "the instruments move, provided that they move everyone in the same direction.",
)


@dataclass(frozen=True)
class PartiallyLinear(OfTreatment[PartiallyLinearResult]):
    """The slope θ in the partially linear model Y = θ·D + g(Z) + error.

    The outcome and the treatment are each regressed on the covariates, and θ is the slope between
    their residuals. With an instrument, its residual serves as the instrument between those two.
    Where the slope differs between rows, θ is a variance-weighted average. It stays precise where
    the `AME` does not.

    `regressor` fits every regression. The Riesz representer follows from them, so `riesz` matters
    only if some outcomes are missing.

    Parameters
    ----------
    treatment : column
        Any number, or two labels such as "no" and "yes".
    instrument : column or list of columns, optional
        Of any type. Several instruments, or one with several labels, are combined into the
        held-out prediction of the treatment from them and the covariates. It is linear in them,
        unless the regressor's own fit is plainly better.

    References
    ----------
    Robinson (1988), "Root-N-consistent semiparametric regression", Econometrica.

    Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018), "Double/debiased
    machine learning for treatment and structural parameters", The Econometrics Journal.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, cost, taste, noise = np.random.default_rng(0).normal(size=(4, 1000))
    >>> price = x + cost + taste
    >>> table = pd.DataFrame({"x": x, "cost": cost, "price": price})
    >>> table["sales"] = x - 3 * price + 2 * taste + noise
    >>> options = {"outcome": "sales", "covariates": ["x"], "regressor": "linear"}
    >>> round(dd.estimate(table, dd.PartiallyLinear("price"), **options).estimate)
    -2
    >>> round(dd.estimate(table, dd.PartiallyLinear("price", "cost"), **options).estimate)
    -3
    """

    result_class = PartiallyLinearResult
    instrument: Hashable | Sequence[Hashable] = None
    has_weights = False

    def __post_init__(self) -> None:
        if isinstance(self.instrument, Iterable) and not isinstance(self.instrument, str):
            names = as_names(self.instrument, "instrument")
            if not all(isinstance(name, Hashable) for name in names):
                raise DataError(f"instrument must be a column or a list of them, not {names!r}.")
            columns = list(dict.fromkeys(names))
            if not columns:
                raise DataError("instrument is an empty list. Name a column, or leave it out.")
            object.__setattr__(self, "instrument", columns)

    def _instrument_roles(self) -> dict[str, object]:
        given = self.instrument if isinstance(self.instrument, list) else [self.instrument]
        if len(given) > 1:
            return {f"instrument {k}": column for k, column in enumerate(given, 1)}
        return {} if self.instrument is None else {"instrument": given[0]}

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment, **self._instrument_roles()}

    def bind(self, study: Study) -> Query:
        treatment, name = regressions.read_treatment(study)
        columns = [study.columns[role] for role in self._instrument_roles()]
        base = study.stage(OUTCOME, LinearFunctional(), treatment=treatment)
        whole = base.rows.gather("PartiallyLinear")
        instruments, names = np.empty((len(whole), 0)), tuple[str, ...]()
        if columns:
            instruments, names = regressions.read_instruments(study, columns)
        model = _Model(whole, treatment, name, instruments, names, columns)
        outcome, *others = [*model.outcome_stages(base), *model.treatment_stages(base)]
        stages = [outcome, *others]
        if study.automatic_regressor and base.covariates and base.bounds is None:
            stages = [*refitted_outcome(outcome, model.source_of_variation), *others]
        if not (base.covariates or model.combines_instruments or whole.missing_outcome.any()):
            stages = [replace(stage, simple=True) for stage in stages]
        subject = f"slope of {study.outcome_text(base)} in {name}"
        if columns:
            subject += f", instrumented by {', '.join(map(str, columns))}"
        description = Description(
            "partially linear slope",
            subject,
            INSTRUMENT_ASSUMPTIONS if columns else ASSUMPTIONS,
            details={"instrument": columns if len(columns) > 1 else next(iter(columns), None)},
            method=model.method,
        )
        return Query(
            (*stages, model.weights_stage(base)),
            description,
            model.combine,
            ("one-step",),
            weights_of=len(stages),
            declares=slope_capabilities(name, is_instrumented=bool(columns)),
            also_caused=(("outcome", whole),) if whole.missing_outcome.any() else (),
        )


def _completed_outcome(fitted: Fitted) -> Array:
    """A doubly robust stand-in for the outcome, which every row has."""
    return fitted.predictions(FOLLOW_UP).score


def _fixed_by_covariates(what: str) -> DataError:
    return DataError(
        f"The {what} does not vary once the covariates are known, so no slope is identified. "
        "Leave out the covariates that fix it."
    )


@dataclass(frozen=True)
class _Model:
    """`instruments` holds the encoded `instrument_columns`, of which there may be none."""

    whole: Problem
    treatment: Array
    name: str
    instruments: Array
    instrument_names: tuple[str, ...]
    instrument_columns: list[Hashable]

    @property
    def combines_instruments(self) -> bool:
        return len(self.instrument_names) > 1

    @cached_property
    def basis(self) -> Array:
        """What the instruments add to the covariates, in as many columns as it takes."""
        return own_variation(self.whole, self.instruments)

    @property
    def method(self) -> str:
        text = (
            "In the partially linear model (Robinson, 1988), the outcome and the treatment were "
            "each regressed on the covariates, and the estimate is the slope between the residuals"
        )
        if not self.instrument_columns:
            return f"{text}."
        instrument = "the instrument"
        if self.combines_instruments:
            instrument = "the treatment's prediction from the instruments and the covariates"
        return (
            f"{text}, instrumented by the residual of {instrument}. The robust interval inverts "
            "Anderson and Rubin's (1949) test."
        )

    def outcome_stages(self, base: Stage) -> list[Stage]:
        """Missing outcomes are first filled in, from the treatment and the instruments too."""
        whole = self.whole
        outcome = regressions.regression(base, OUTCOME, whole, whole.y, base.bounds)
        if not whole.missing_outcome.any():
            return [replace(outcome, counts_events=True)]
        later = np.column_stack([self.treatment, self.instruments])
        rows = regressions.with_regressors(whole, later, (self.name, *self.instrument_names))
        follow_up = replace(
            base.on(regressions.averaging(rows)), name=FOLLOW_UP, counts_events=False
        )
        return [replace(outcome, outcome=_completed_outcome, bounds=None), follow_up]

    def treatment_stages(self, base: Stage) -> list[Stage]:
        whole, bounds = self.whole, regressions.two_values(self.treatment)
        stages = [regressions.regression(base, TREATMENT, whole, self.treatment, bounds)]
        if self.combines_instruments:
            if not self.basis.shape[1]:
                raise _fixed_by_covariates(f"instrument {listing(self.instrument_columns)}")
            rows = regressions.with_regressors(whole, self.instruments, self.instrument_names)
            stages.append(regressions.regression(base, FIRST_STAGE, rows, self.treatment, bounds))
            predicted = regressions.regression(base, INSTRUMENT, whole, self.treatment)
            stages.append(replace(predicted, outcome=self._combined_instrument))
        elif self.instrument_columns:
            values = self.instruments[:, 0]
            bounds = regressions.two_values(values)
            stages.append(regressions.regression(base, INSTRUMENT, whole, values, bounds))
        return stages

    def _combined_instrument(self, fitted: Fitted) -> Array:
        treatment, folds = fitted.predictions(TREATMENT), cast(CrossFit, fitted).folds_of(TREATMENT)
        flexible = fitted.gamma(FIRST_STAGE)[0]
        return combined_instrument(
            treatment.problem, self.basis, treatment.residual, flexible, folds
        )

    def weights_stage(self, base: Stage) -> Stage:
        """The stage that the diagnostics read: it compares high values with low ones."""
        values, name = self.treatment, self.name
        if len(self.instrument_names) == 1:
            values, name = self.instruments[:, 0], self.instrument_names[0]
        rows = regressions.with_dose(self.whole, values, name)
        stage = regressions.regression(base, SLOPE, rows, self.treatment)
        stage = stage.on(replace(stage.rows.gather(), terms=(), arms=(Arm("all"),)))
        return replace(stage, alpha=self._representer, regressed=False, diagnosed=True, simple=True)

    @property
    def source_of_variation(self) -> str:
        return INSTRUMENT if self.instrument_columns else TREATMENT

    def _varying_residual(self, fitted: Fitted, stage: str) -> Array:
        """Refuse a column that the covariates fix, since nothing is then left to learn from."""
        rows, residual = fitted.regression(stage), fitted.predictions(stage).residual
        if rows.mean(residual**2) > LEAST_VARIATION * rows.y.var() > 0:
            return residual
        if stage == TREATMENT:
            raise _fixed_by_covariates(f"treatment {self.name!r}")
        raise _fixed_by_covariates(f"instrument {listing(self.instrument_columns)}")

    def _representer(self, fitted: Fitted) -> Array:
        """α = (V − r)/E[(D − m)·(V − r)], where V is the instrument or else the treatment."""
        treatment = self._varying_residual(fitted, TREATMENT)
        source = self._varying_residual(fitted, self.source_of_variation)
        covariance = self.whole.mean(treatment * source)
        if covariance**2 <= 1e-20 * self.whole.mean(treatment**2) * self.whole.mean(source**2):
            raise unrelated(self.instrument_columns)
        return np.asarray(source[None] / covariance)

    def _slope(self, scores: Scores, stage: str) -> Influence:
        name = self.name
        if self.instrument_columns:
            name = ", ".join(map(str, self.instrument_columns))
        source = self.source_of_variation
        return scores.average(
            [slope_scores(each[stage], each[source], name) for each in scores.repeats()]
        )

    def combine(self, scores: Scores) -> Answer:
        if not self.instrument_columns:
            return Answer(self._slope(scores, OUTCOME))
        reduced, first = self._slope(scores, OUTCOME), self._slope(scores, TREATMENT)
        width = self.basis.shape[1] if self.combines_instruments else 1
        return instrumented(reduced, first, self.instrument_columns, width)
