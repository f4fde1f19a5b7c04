"""Adjusted survival curves, under censoring that may depend on the covariates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from directdml.errors import DataError, listing
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.events.follow_up import CENSORED, EVENT
from directdml.estimands.events.stretches import join_stretches, require_id_with_start
from directdml.estimands.events.time_to_event import checked_times, query_curves
from directdml.estimands.long_tables import LongTable
from directdml.results.events import SurvivalResult
from directdml.spelling import call, option
from directdml.study.estimand import Description, OfTreatment, Query, Reshaped
from directdml.study.study import Study
from directdml.tables.events import EventCoding, events_by_convention
from directdml.tables.frames import TableLike, find_column
from directdml.tables.labels import Levels, missing_spellings

METHOD = (
    "The survival curves are doubly robust: they combine a regression of the hazard with weights "
    "for the treatment and for censoring (Robins and Rotnitzky, 1992). With no covariates they "
    "are those of Kaplan and Meier (1958)."
)


def _event_coding(column: pd.Series, named: Hashable, missing: frozenset[str]) -> EventCoding:
    """Several labels may mean censored, if they say so, but only one may mean the event."""
    levels = Levels.of_columns([column], missing).sorted()
    if len(levels) > 2 and len(events_by_convention(levels) or ()) != 1:
        raise DataError(
            f"The event column {column.name!r} must have two values, but has "
            f"{listing(levels.labels)}. If these are competing risks, or several kinds of "
            f"censoring, use {call('CumulativeIncidence')} with {option('cause')} and "
            f"{option('censored')}. For survival free of them all, code the column as 0 and 1."
        )
    return EventCoding.read([column], named, missing)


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
    id : column, optional
        For a long table, the column that names each row's person. A row is then one stretch of
        follow-up, and the `outcome` is the time at which it ends.
    start : column, optional
        The time at which each stretch begins. With it, late entry and gaps can be refused.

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
    id: Hashable = None
    start: Hashable = None

    has_weights = keeps_missing_outcomes = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", checked_times(self.at))
        require_id_with_start(self.id, self.start)

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment, "event": self.event}

    def reshaped(
        self, data: TableLike, roles: Mapping[str, object], covariates: object, event: Hashable
    ) -> Reshaped | None:
        if self.id is None:
            return None
        named = (self.treatment, self.event, self.start)
        table = LongTable.open(data, self.id, roles, covariates, named)
        column = table.frame[find_column(table.frame.columns, self.event, "event")]
        coding = _event_coding(column, event, missing_spellings([column], [event]))
        ending = np.where(coding(column) == 1, EVENT, CENSORED)
        people, notices = join_stretches(table, *named, (self.treated, self.control), ending)
        wide = replace(self, id=None, start=None)
        return Reshaped(people, wide, table.roles, table.covariates, tuple(notices))

    def bind(self, study: Study) -> Query:
        column = study.chunk("Survival").frame[study.columns["event"]]
        contrast = Contrast.read(study, self.treated, self.control)
        coding = _event_coding(column, study.event, study.role_labels["event"].missing)
        happened = coding(column) == 1
        if not happened.any():
            raise DataError(f"The event column {column.name!r} records no event.")
        study.notices.extend(coding.notices)
        label = coding.label
        description = Description(
            "difference in survival",
            f"effect of {contrast} on the chance of being free of {column.name} = {label}, by "
            f"{study.columns['outcome']}",
            details={"event_label": label},
            method=METHOD,
        )
        ending = np.where(happened, EVENT, CENSORED)
        return query_curves(study, contrast, ending, self.at, description, as_survival=True)
