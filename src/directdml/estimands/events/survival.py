"""Adjusted survival curves, under censoring that may depend on the covariates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from directdml.errors import DataError, DataWarning, listing
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.events.follow_up import CENSORED, EVENT
from directdml.estimands.events.time_to_event import checked_times, query_curves
from directdml.results.events import SurvivalResult
from directdml.spelling import call, option
from directdml.study.estimand import Description, OfTreatment, Query
from directdml.study.study import Study
from directdml.tables.columns import factorize
from directdml.tables.labels import Levels
from directdml.tables.outcomes import read_indicator

METHOD = (
    "The survival curves are doubly robust: they combine a regression of the hazard with weights "
    "for the treatment and for censoring (Robins and Rotnitzky, 1992). With no covariates they "
    "are those of Kaplan and Meier (1958)."
)
NAMES_OF_CENSORING = ("censored", "is_censored", "cnsr")
"""A column so named is usually 1 for those who had no event."""


def _refuse_several_causes(column: pd.Series) -> None:
    labels = Levels.of(factorize(column)[1]).sorted().labels
    if len(labels) > 2:
        raise DataError(
            f"The event column {column.name!r} must have two values, but has {listing(labels)}. "
            f"If these are competing risks, use {call('CumulativeIncidence')} and name one with "
            f"{option('cause')}. For survival free of them all, code the column as 0 and 1."
        )


@dataclass(frozen=True)
class Survival(OfTreatment[SurvivalResult]):
    """The difference between two arms' survival curves, had everyone been in each arm.

    The `outcome` of `estimate` is the follow-up time. Censoring may depend on the treatment and
    the covariates. With no covariates the curves are Kaplan and Meier's.

    Parameters
    ----------
    treatment : column
        The column that holds each person's arm.
    event : column
        The column that is 1 if follow-up ended with the event, and 0 if it was censored. Words
        such as dead and alive serve too, and `event=` of `estimate` names any other label.
    at : float or list of float, optional
        The times to report, up to 1,000 of them. By default they span the time for which both
        arms are well followed.
    treated, control : label, optional
        The two arms to compare, if the labels do not say.

    See Also
    --------
    CumulativeIncidence : The risk of one cause, when others compete with it.

    References
    ----------
    Robins and Rotnitzky (1992), "Recovery of information and adjustment for dependent censoring
    using surrogate markers".

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> drug = rng.integers(0, 2, 2000)
    >>> death, leaving = rng.exponential(5 + 5 * drug), rng.exponential(20, 2000)
    >>> table = pd.DataFrame(
    ...     {"drug": drug, "years": np.minimum(death, leaving), "died": death < leaving}
    ... )
    >>> result = dd.estimate(table, dd.Survival("drug", "died", at=[2, 5]), outcome="years")
    >>> round(result[5].estimate, 1)
    0.2
    """

    result_class = SurvivalResult
    event: Hashable
    at: float | Iterable[float] | None = None
    _: KW_ONLY
    treated: Hashable = None
    control: Hashable = None

    has_weights = keeps_missing_outcomes = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", checked_times(self.at))

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment, "event": self.event}

    def bind(self, study: Study) -> Query:
        column = study.chunk("Survival").frame[study.columns["event"]]
        contrast = Contrast.read(study, self.treated, self.control)
        _refuse_several_causes(column)
        happened = read_indicator(column, "event column", study.event) == 1
        if not happened.any():
            raise DataError(f"The event column {column.name!r} records no event.")
        (label,) = Levels.of(factorize(column[happened])[1]).labels
        if study.event is None and str(column.name).lower() in NAMES_OF_CENSORING:
            study.notices.append(
                DataWarning(
                    f"The label {label} of {column.name!r} was taken as the event. If it marks "
                    f"the censored instead, name the other label with {option('event')}.",
                    code="label-assumed",
                )
            )
        description = Description(
            "difference in survival",
            f"effect of {contrast} on the chance of being free of {column.name} = {label}, by "
            f"{study.columns['outcome']}",
            details={"event_label": label},
            method=METHOD,
        )
        ending = np.where(happened, EVENT, CENSORED)
        return query_curves(study, contrast, ending, self.at, description, as_survival=True)
