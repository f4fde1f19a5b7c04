"""The slope of a treatment that enters the outcome linearly, with or without instruments."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from directdml.analyses.partialling import OUTCOME, TREATMENT, slope_capabilities
from directdml.arrays.absorption import has_fixed_effects
from directdml.arrays.problem import Array, Problem, Schema
from directdml.errors import DataError, DataWarning
from directdml.estimands.instruments import regressions
from directdml.estimands.instruments.judges import Judges, read_judges
from directdml.estimands.instruments.refitting import Refitting
from directdml.estimands.instruments.regressions import Treatment
from directdml.estimands.instruments.several_treatments import SeveralSlopes
from directdml.estimands.instruments.slope_model import SlopeModel, slope_of
from directdml.results.partially_linear import PartiallyLinearResult
from directdml.results.result_set import ResultSet
from directdml.spelling import argument, option
from directdml.study.estimand import UNCONFOUNDED, Description, OfTreatment, Query
from directdml.study.fixed_effects import absorbing_groups_of
from directdml.study.functional import LinearFunctional
from directdml.study.roles import as_names
from directdml.study.sources import ABSENT
from directdml.study.stage import Stage
from directdml.study.study import Study

MOST_TREATMENTS = 20
"""Each has a regression and a balance table of its own."""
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
    treatment : column or list of columns
        Any number, or two labels such as "no" and "yes". A list of up to 20 goes into one model,
        with no instrument, and gives a `ResultSet` labelled by treatment.
    instrument : column or list of columns, optional
        Of any type. Several instruments, or one with several labels, are combined into the
        held-out prediction of the treatment from them and the covariates. It is linear in them,
        unless the regressor's own fit is plainly better. Judges or examiners that nest in the
        clusters, or that are over 50, give each case the mean treatment of their other cases.

    References
    ----------
    Robinson (1988), "Root-N-consistent semiparametric regression", Econometrica.

    Chernozhukov, Chetverikov, Demirer, Duflo, Hansen, Newey and Robins (2018), "Double/debiased
    machine learning for treatment and structural parameters", The Econometrics Journal.

    Kolesár (2013), "Estimation in an instrumental variables model with treatment effect
    heterogeneity".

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
    >>> both = dd.PartiallyLinear(["price", "cost"])
    >>> dd.estimate(table, both, **options).table().estimate.round().to_dict()
    {'price': -1.0, 'cost': -2.0}
    """

    treatment: Hashable | list[Hashable]  # type: ignore[assignment]
    instrument: Hashable | Sequence[Hashable] = None
    has_weights = False
    takes_fixed_effects = True

    def __post_init__(self) -> None:
        if isinstance(self.instrument, Iterable) and not isinstance(self.instrument, str):
            object.__setattr__(self, "instrument", _listed(self.instrument, "instrument"))
        if not isinstance(self.treatment, list | pd.Index):
            return
        columns = _listed(self.treatment, "treatment")
        if len(columns) > MOST_TREATMENTS:
            raise DataError(
                f"PartiallyLinear takes at most {MOST_TREATMENTS} treatments, and this list has "
                f"{len(columns):,}. Give the names of columns, and make the rest covariates."
            )
        if self.instrument is not None and len(columns) > 1:
            raise DataError(
                f"PartiallyLinear takes {option('instrument')} with one treatment only. List any "
                f"treatment that needs no instrument in {argument('covariates')}."
            )
        object.__setattr__(self, "treatment", columns if self.instrument is None else columns[0])

    @property
    def result_class(self) -> Any:  # type: ignore[override]
        """A list of treatments gives a `ResultSet`, and one gives a `PartiallyLinearResult`."""
        return ResultSet if isinstance(self.treatment, list) else PartiallyLinearResult

    def _treatment_roles(self) -> dict[str, object]:
        if isinstance(self.treatment, list):
            return {f"{TREATMENT} {k}": column for k, column in enumerate(self.treatment, 1)}
        return {TREATMENT: self.treatment}

    def _instrument_roles(self) -> dict[str, object]:
        given = self.instrument if isinstance(self.instrument, list) else [self.instrument]
        if len(given) > 1:
            return {f"instrument {k}": column for k, column in enumerate(given, 1)}
        return {} if self.instrument is None else {"instrument": given[0]}

    def roles(self) -> dict[str, object]:
        return self._treatment_roles() | self._instrument_roles()

    def bind(self, study: Study) -> Query:
        treatments = [regressions.read_treatment(study, role) for role in self._treatment_roles()]
        columns = [study.columns[role] for role in self._instrument_roles()]
        base = study.stage(OUTCOME, LinearFunctional(), treatment=treatments[0].values)
        judges = read_judges(study, columns, base.rows.gather("PartiallyLinear"))
        if study.absorbs and len(judges) == 1 == len(columns):
            base = absorbing_groups_of(base, judges[columns[0]], treatments[0].values)
        whole = base.rows.gather()
        model = _model(study, whole, treatments, columns, judges)
        model.require_variation()
        if columns and whole.missing_outcome.any() and not model.fills_in_outcomes:
            study.notices.append(_complete_rows_notice())
        stages, of_weights = _regression_stages(study, base, model), model.weights_stages(base)
        query = Query(
            (*stages, *of_weights),
            _description(study.outcome_text(base), model),
            model.combine,
            ("one-step",),
            weights_of=len(stages),
            unadjusted_from=model.plain_stages,
            compares=tuple(stage.name for stage in (*stages, *of_weights) if stage.alpha != ABSENT),
            declares=slope_capabilities(treatments[0].name, is_instrumented=bool(columns)),
            also_caused=(("outcome", whole),) if model.fills_in_outcomes else (),
        )
        if isinstance(self.treatment, list):
            slopes = SeveralSlopes(model.treatments, slope_of)
            query = replace(query, combine=slopes.combine, declares=slopes.capabilities)
        if has_fixed_effects(whole) and query.capabilities.interactions is None:
            # The intercepts mix the rows of a level, so each subgroup needs its own.
            return replace(query, declares=replace(query.capabilities, bind_subgroup=self.bind))
        return query


def _listed(given: object, what: str) -> list[Hashable]:
    names = as_names(given, what)
    if not all(isinstance(name, Hashable) for name in names):
        raise DataError(f"{argument(what)} must be a column or a list of them, not {names!r}.")
    if not names:
        raise DataError(f"{argument(what)} is an empty list. Name a column.")
    return list(dict.fromkeys(names))


def _complete_rows_notice() -> DataWarning:
    return DataWarning(
        "With fixed effects, rows with no outcome add nothing to the slope. With an instrument, "
        "that also assumes that they are not missing because of the treatment.",
        code="missing-outcomes",
    )


def _model(
    study: Study,
    whole: Problem,
    treatments: list[Treatment],
    columns: list[Hashable],
    codes: dict[Hashable, Array],
) -> SlopeModel:
    """`codes` has those of the instruments' `columns` that are judges."""
    judges = None
    instruments, schema = np.empty((len(whole), 0)), Schema((), ())
    if others := [column for column in columns if column not in codes]:
        instruments, schema = regressions.read_instruments(study, others)
    if codes:
        treatment = treatments[0].values
        rows = regressions.of_column(whole, treatment)
        judges = Judges(rows, treatment, np.column_stack(list(codes.values())), instruments)
    return SlopeModel(
        whole, tuple(treatments), instruments, schema.names, schema.sources, columns, judges
    )


def _regression_stages(study: Study, base: Stage, model: SlopeModel) -> list[Stage]:
    whole = model.whole
    outcome, *others = [*model.outcome_stages(base), *model.treatment_stages(base)]
    is_learnt = bool(whole.x.shape[1]) or any(not each.absorbed for each in whole.schema.factors)
    if not (is_learnt or model.combines_instruments or model.fills_in_outcomes):
        return [replace(stage, simple=True) for stage in (outcome, *others)]
    # A net outcome has no range, so a regression that keeps to one is not fitted again.
    is_unbounded = base.bounds is None or has_fixed_effects(whole)
    if study.automatic_regressor and is_learnt and is_unbounded:
        of_treatments = [treatment.stage for treatment in model.treatments]
        return [*Refitting(of_treatments, model.sources_of_variation).stages(outcome), *others]
    return [outcome, *others]


def _method(model: SlopeModel) -> str:
    if len(model.treatments) > 1:
        return (
            "In the partially linear model (Robinson, 1988), the outcome and every treatment were "
            "regressed on the covariates, and the estimates are the slopes of the outcome's "
            "residual on all of the treatments' residuals."
        )
    text = (
        "In the partially linear model (Robinson, 1988), the outcome and the treatment were "
        "each regressed on the covariates, and the estimate is the slope between the residuals"
    )
    if not model.instrument_columns:
        return f"{text}."
    instrument = "the instrument"
    if model.combines_instruments:
        instrument = "the treatment's prediction from the instruments and the covariates"
    if model.judges is not None and not model.judges.cross_clusters:
        instrument += ", which under cross-fitting leaves out each row's own (Kolesár, 2013)"
    return (
        f"{text}, instrumented by the residual of {instrument}. The robust interval inverts "
        "Anderson and Rubin's (1949) test."
    )


def _description(outcome: str, model: SlopeModel) -> Description:
    columns, names = model.instrument_columns, [each.name for each in model.treatments]
    subject = f"slope of {outcome} in {names[0]}"
    if len(names) > 1:
        subject = f"slope of {outcome} in each treatment given the others"
    if columns:
        subject += f", instrumented by {', '.join(map(str, columns))}"
    details: dict[str, object] = {
        "instrument": columns if len(columns) > 1 else next(iter(columns), None)
    }
    if model.treatments[0].stage != TREATMENT:
        details["treatment"] = [each.column for each in model.treatments]
    return Description(
        "partially linear slope",
        subject,
        INSTRUMENT_ASSUMPTIONS if columns else ASSUMPTIONS,
        details=details,
        method=_method(model),
    )
