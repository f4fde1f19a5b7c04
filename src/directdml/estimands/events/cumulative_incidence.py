"""Adjusted cumulative incidence curves, for an event with which others compete."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from directdml.errors import DataError, DataWarning, listing
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.events.follow_up import CENSORED, COMPETING, EVENT
from directdml.estimands.events.time_to_event import checked_times, query_curves
from directdml.results.cumulative_incidence import CumulativeIncidenceResult
from directdml.spelling import option
from directdml.study.estimand import Description, OfTreatment, Query
from directdml.study.study import Study
from directdml.tables.columns import factorize, is_quantity
from directdml.tables.labels import Levels

MOST_CAUSES = 50
METHOD = (
    "The cumulative incidence curves are doubly robust: they combine regressions of the "
    "cause-specific hazards with weights for the treatment and for censoring (Robins and "
    "Rotnitzky, 1992). Competing events are not treated as censoring, so the effect includes any "
    "that runs through them. With no covariates the curves are those of Aalen and Johansen (1978)."
)


@dataclass(frozen=True)
class CumulativeIncidence(OfTreatment[CumulativeIncidenceResult]):
    """The difference between two arms in the chance of one cause by each time.

    The `outcome` of `estimate` is the follow-up time, which ends with the `cause`, with a
    competing event that rules it out, or with censoring. With no covariates the curves are Aalen
    and Johansen's.

    Parameters
    ----------
    treatment : column
        The column that holds each person's arm.
    event : column
        The column that says how follow-up ended.
    cause : label
        The label of the event of interest. Every label but this and `censored` competes with it.
    at : float or list of float, optional
        The times to report, up to 1,000 of them. By default they span the time for which both
        arms are well followed.
    censored : label or None, default 0
        The label of those whose follow-up ended with no event, or None if there are none.
    treated, control : label, optional
        The two arms to compare, if the labels do not say.

    See Also
    --------
    Survival : The chance of being free of an event with which nothing competes.

    References
    ----------
    Aalen and Johansen (1978), "An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations".

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> drug = rng.integers(0, 2, 4000)
    >>> leaving, death = rng.exponential(20, (2, 4000))
    >>> times = np.array([leaving, rng.exponential(5 + 5 * drug), death])
    >>> table = pd.DataFrame({"drug": drug, "years": times.min(0), "status": times.argmin(0)})
    >>> relapse = dd.CumulativeIncidence("drug", "status", cause=1, at=[2, 5])
    >>> round(dd.estimate(table, relapse, outcome="years")[5].estimate, 1)
    -0.2
    """

    result_class = CumulativeIncidenceResult
    event: Hashable
    cause: Hashable
    at: float | Iterable[float] | None = None
    _: KW_ONLY
    censored: Hashable = 0
    treated: Hashable = None
    control: Hashable = None

    has_weights = keeps_missing_outcomes = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", checked_times(self.at))
        for name, label in (("cause", self.cause), ("censored", self.censored)):
            if np.ndim(np.array(label, dtype=object)) or not isinstance(label, Hashable):
                raise DataError(f"{name} must be one label of the event column, not {label!r}.")

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment, "event": self.event}

    def _censored_code(self, study: Study, column: pd.Series, levels: Levels) -> int | None:
        """If the label is absent, the censored rows might silently be taken to compete."""
        if self.censored is None:
            return None
        is_default = str(self.censored) == "0"
        if not is_default or levels.codes(pd.Series([0]))[0] >= 0:
            return levels.find(self.censored, column.name, "censored")
        if "censored" in levels.keys:
            return levels.keys.index("censored")
        if not is_quantity(column):
            raise DataError(
                f"The event column {column.name!r} has the labels {listing(levels.labels, 10)}. "
                f"Say which of them means no event with {option('censored')}."
            )
        study.notices.append(
            DataWarning(
                f"No row of {column.name!r} is 0, so nobody was taken as censored. If another "
                f"label means no event, name it with {option('censored')}.",
                code="label-assumed",
            )
        )
        return None

    def bind(self, study: Study) -> Query:
        if study.event is not None:
            raise DataError(
                f"CumulativeIncidence names its event with {option('cause')}. Leave out "
                f"{option('event')}."
            )
        column = study.chunk("CumulativeIncidence").frame[study.columns["event"]]
        contrast = Contrast.read(study, self.treated, self.control)
        levels = Levels.of(factorize(column)[1]).sorted()
        if len(levels) > MOST_CAUSES:
            raise DataError(
                f"The event column {column.name!r} has {len(levels):,} distinct values, and the "
                f"limit is {MOST_CAUSES}. It should hold a label for how follow-up ended."
            )
        cause = levels.find(self.cause, column.name, "cause")
        censored = self._censored_code(study, column, levels)
        if cause == censored:
            raise DataError(
                f"{option('cause')} and {option('censored')} both name the label {self.cause!r}."
            )
        codes = levels.codes(column)
        ending = np.select([codes == cause, codes == censored], [EVENT, CENSORED], COMPETING)
        others = [label for k, label in enumerate(levels.labels) if k not in (cause, censored)]
        event = f"{column.name} = {levels.labels[cause]}"
        description = Description(
            "difference in cumulative incidence",
            f"effect of {contrast} on the chance of {event}, by {study.columns['outcome']}",
            details={"event_label": levels.labels[cause], "competing": others},
            method=METHOD,
        )
        return query_curves(study, contrast, ending, self.at, description, as_survival=False)
