"""Adjusted cumulative incidence curves, for an event with which others compete."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import Caution, DataError, DataWarning, listing
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.events.follow_up import CENSORED, COMPETING, EVENT
from directdml.estimands.events.stretches import join_stretches, require_id_with_start
from directdml.estimands.events.time_to_event import checked_times, query_curves
from directdml.estimands.long_tables import LongTable
from directdml.results.cumulative_incidence import CumulativeIncidenceResult
from directdml.spelling import argument, option
from directdml.study.estimand import Description, OfTreatment, Query, Reshaped
from directdml.study.role_labels import RoleLabels
from directdml.study.study import Study
from directdml.tables.columns import is_quantity
from directdml.tables.frames import TableLike, find_column
from directdml.tables.labels import Levels, missing_spellings

MOST_CAUSES = 50
METHOD = (
    "The cumulative incidence curves are doubly robust: they combine regressions of the "
    "cause-specific hazards with weights for the treatment and for censoring (Robins and "
    "Rotnitzky, 1992). Competing events are not treated as censoring, so the effect includes any "
    "that runs through them. With no covariates the curves are those of Aalen and Johansen (1978)."
)


@dataclass(frozen=True)
class _Endings:
    """An event column's labels, with the code of the `cause` and those of the `censored`."""

    levels: Levels
    cause: int
    censored: list[int]
    notices: list[Caution]

    @property
    def competing(self) -> list[str]:
        named = (self.cause, *self.censored)
        return [label for code, label in enumerate(self.levels.labels) if code not in named]

    def __call__(self, column: pd.Series) -> Array:
        """How each row ended. A blank, as in a stretch that goes on, is no event."""
        codes = self.levels.codes(column)
        had_none = (codes < 0) | np.isin(codes, self.censored)
        return np.select([codes == self.cause, had_none], [EVENT, CENSORED], COMPETING)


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
    censored : label, list of labels or None, default 0
        The labels of those whose follow-up ended with no event, or None if there are none.
    treated, control : label, optional
        The two arms to compare, if the labels do not say.
    id : column, optional
        For a long table, the column that names each row's person. A row is then one stretch of
        follow-up, and the `outcome` is the time at which it ends.
    start : column, optional
        The time at which each stretch begins. With it, late entry and gaps can be refused.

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
    censored: Hashable | Iterable[Hashable] = 0
    treated: Hashable = None
    control: Hashable = None
    id: Hashable = None
    start: Hashable = None

    has_weights = keeps_missing_outcomes = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", checked_times(self.at))
        require_id_with_start(self.id, self.start)
        if isinstance(self.censored, list | set | np.ndarray | pd.Index | pd.Series):
            object.__setattr__(self, "censored", tuple(self.censored))
        for name, labels in (("cause", [self.cause]), ("censored", self._censored_labels)):
            for label in labels:
                if np.ndim(np.array(label, dtype=object)) or not isinstance(label, Hashable):
                    raise DataError(
                        f"{argument(name)} must be one label of the event column, not {label!r}."
                    )

    @property
    def _censored_labels(self) -> tuple[Hashable, ...]:
        if self.censored is None:
            return ()
        return self.censored if isinstance(self.censored, tuple) else (self.censored,)

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment, "event": self.event}

    def role_labels(self) -> tuple[RoleLabels, ...]:
        endings = RoleLabels(("event",), (self.cause, *self._censored_labels))
        return (*super().role_labels(), endings)

    def _censored_codes(self, column: pd.Series, levels: Levels) -> tuple[list[int], list[Caution]]:
        """If a label is absent, the censored rows might silently be taken to compete."""
        is_default = str(self.censored) == "0"
        if not is_default or levels.codes_of([0])[0] >= 0:
            labels = self._censored_labels
            return [levels.find(label, column.name, "censored") for label in labels], []
        if "censored" in levels.keys:
            return [levels.keys.index("censored")], []
        if not is_quantity(column):
            raise DataError(
                f"The event column {column.name!r} has the labels {listing(levels.labels, 10)}. "
                f"Say which of them means no event with {option('censored')}. If a blank "
                "does, fill the blanks with a label first."
            )
        notice = DataWarning(
            f"No row of {column.name!r} is 0, so nobody was taken as censored. If another "
            f"label means no event, name it with {option('censored')}.",
            code="label-assumed",
        )
        return [], [notice]

    def _endings(self, column: pd.Series, missing: frozenset[str]) -> _Endings:
        levels = Levels.of_columns([column], missing).sorted()
        if len(levels) > MOST_CAUSES:
            raise DataError(
                f"The event column {column.name!r} has {len(levels):,} distinct values, and the "
                f"limit is {MOST_CAUSES}. It should hold a label for how follow-up ended."
            )
        cause = levels.find(self.cause, column.name, "cause")
        censored, notices = self._censored_codes(column, levels)
        if cause in censored:
            raise DataError(
                f"{option('cause')} and {option('censored')} both name the label {self.cause!r}."
            )
        return _Endings(levels, cause, censored, notices)

    def reshaped(
        self, data: TableLike, roles: Mapping[str, object], covariates: object, event: Hashable
    ) -> Reshaped | None:
        if self.id is None:
            return None
        named = (self.treatment, self.event, self.start)
        table = LongTable.open(data, self.id, roles, covariates, named)
        column = table.frame[find_column(table.frame.columns, self.event, "event")]
        missing = missing_spellings([column], (self.cause, *self._censored_labels))
        endings, arms = self._endings(column, missing), (self.treated, self.control)
        people, notices = join_stretches(table, *named, arms, endings(column))
        # A label such as "ongoing" is on no person's last row.
        remaining = np.intersect1d(endings.censored, endings.levels.codes(people[column.name]))
        censored = tuple(endings.levels.values[int(code)] for code in remaining)
        wide = replace(self, censored=censored, id=None, start=None)
        return Reshaped(people, wide, table.roles, table.covariates, (*endings.notices, *notices))

    def bind(self, study: Study) -> Query:
        if study.event is not None:
            raise DataError(
                f"CumulativeIncidence names its event with {option('cause')}. Leave out "
                f"{option('event')}."
            )
        column = study.chunk("CumulativeIncidence").frame[study.columns["event"]]
        contrast = Contrast.read(study, self.treated, self.control)
        endings = self._endings(column, study.role_labels["event"].missing)
        study.notices.extend(endings.notices)
        label = endings.levels.labels[endings.cause]
        event, ending = f"{column.name} = {label}", endings(column)
        description = Description(
            "difference in cumulative incidence",
            f"effect of {contrast} on the chance of {event}, by {study.columns['outcome']}",
            details={"event_label": label, "competing": endings.competing},
            method=METHOD,
        )
        return query_curves(study, contrast, ending, self.at, description, as_survival=False)
