"""The mean outcome under a policy for a treatment that is given again and again."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from directdml.errors import DataError, listing
from directdml.estimands.long_signs import person_period_notices
from directdml.estimands.long_tables import LongTable
from directdml.estimands.sequential.attendance import read_events
from directdml.estimands.sequential.chain import Chain
from directdml.estimands.sequential.periods import read_periods
from directdml.estimands.sequential.person_periods import LongColumns, Widened, widen
from directdml.estimands.sequential.policies import describe_policy, for_each_treatment
from directdml.estimands.sequential.unnamed_events import unnamed_event_notices
from directdml.results.regimes import RegimeResult
from directdml.spelling import option
from directdml.study.estimand import Description, Estimand, Query, Reshaped
from directdml.study.role_labels import RoleLabels
from directdml.study.roles import as_names
from directdml.study.study import Study
from directdml.tables.frames import TableLike, find_column

Decision = Callable[..., object] | Hashable
"""A level, or a function of the table and of a treatment's name."""
ASSUMPTIONS = (
    "Sequential exchangeability: at each period, the history holds every common cause of that "
    "treatment and the outcome.",
    "Independent censoring: loss to follow-up is at random given the history.",
    "Overlap: at each period, some rows with each history get the treatment that the policy asks "
    "for.",
)
METHOD = (
    "The g-formula (Robins, 1986) was estimated by nested regressions, and each period's "
    "cumulative weight was learnt directly (Chernozhukov, Newey, Singh and Syrgkanis, 2022)."
)


def _in_words(policy: object) -> str:
    return "the given policy" if policy == "<lambda>" else f"the policy {policy}"


@dataclass(frozen=True, eq=False)
class Regime(Estimand[RegimeResult]):
    """The mean outcome if every row followed a policy.

    The table has one row for each person, or with `id` and `time`, one for each person and period.
    Each period is a stage. Going backwards, γₜ regresses the next period's fit under the policy on
    the history. Going forwards, αₜ is the whole cumulative weight, learnt in one piece.

    Parameters
    ----------
    treatments : column or list of columns
        The treatment columns, in order of time.
    policy : label, callable, list or dict
        One level, or ``policy(data, column)``, which returns the new values of that treatment
        column. A list, or a dict by treatment, gives one of these for each period. A function may
        read the treatment actually received, and any column that was measured before it.
    time_varying : list or dict, optional
        For each period, the columns measured just before its treatment.
    observed : list or dict, optional
        For each period, the column that is 1 if the row was still followed after it.
    events : list or dict, optional
        For each period, the column that is 1 if an event that ends follow-up, such as death, had
        happened by its end. The last is the `outcome`, and the estimate is then a risk.
    id, time : column, optional
        For a long table, the columns that name each row's person and period. `treatments`,
        `events` and `observed` are then one column each, and `time_varying` is a flat list. In a
        policy's `data`, a column holds the period's own values. Follow-up ends at a person's last
        row, and the `outcome` is read in the last period.

    References
    ----------
    Chernozhukov, Newey, Singh and Syrgkanis (2022), "Automatic debiased machine learning for
    dynamic treatment effects and general nested functionals".

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> first = rng.integers(0, 2, 2000)
    >>> health = first + rng.normal(size=2000)
    >>> second = 1 * (health + 2 * rng.normal(size=2000) > 0)
    >>> y = health + second + rng.normal(size=2000)
    >>> table = pd.DataFrame({"first": first, "health": health, "second": second, "y": y})
    >>> always = dd.Regime(["first", "second"], 1, time_varying=[None, "health"])
    >>> round(dd.estimate(table, always, outcome="y", repeats=1).estimate)
    2
    """

    result_class = RegimeResult
    treatments: Hashable | Iterable[Hashable]
    policy: Decision | Sequence[Decision] | Mapping[Any, Decision]
    _: KW_ONLY
    time_varying: object = None
    observed: object = None
    events: object = None
    id: Hashable = None
    time: Hashable = None

    has_weights = False

    def __post_init__(self) -> None:
        if (self.id is None) != (self.time is None):
            raise DataError(
                f"A long table needs both {option('id')} and {option('time')}: the columns that "
                "name each row's person and its period."
            )

    def reshaped(
        self, data: TableLike, roles: Mapping[str, object], covariates: object, event: Hashable
    ) -> Reshaped | None:
        if self.id is None:
            return None
        given = {"treatments": self.treatments, "events": self.events, "observed": self.observed}
        columns = LongColumns.of(given, self.time_varying, self.time)
        table = LongTable.open(data, self.id, roles, covariates, columns.names)
        widened = widen(table, columns, self.policy, event)
        wide = _Widened(**widened.arguments, long=self, widened=widened)
        return Reshaped(widened.people, wide, table.roles, widened.covariates, widened.notices)

    def _for_each_period(self, given: object, option: str) -> list[list[Hashable]]:
        treatments = as_names(self.treatments, "treatments")
        if isinstance(given, Mapping):
            if unknown := [name for name in given if name not in treatments]:
                raise DataError(
                    f"{option} names {unknown[0]!r}, which is not one of the treatments."
                )
            given = [given.get(name) for name in treatments]
        entries = [None] * len(treatments) if given is None else as_names(given, option)
        if len(treatments) == 1 and all(isinstance(entry, str) for entry in entries):
            return [list(entries)]
        if len(entries) != len(treatments):
            raise DataError(
                f"{option} needs one entry for each of the {len(treatments)} treatments, and has "
                f"{len(entries)}. Use None for a period that has none."
            )
        return [[] if entry is None else as_names(entry, option) for entry in entries]

    def _event_columns(self) -> list[Hashable]:
        if self.events is None:
            return []
        entries = self._for_each_period(self.events, "events")
        if any(len(names) != 1 for names in entries):
            raise DataError(f"events needs one column for each period, not {self.events!r}.")
        return [names[0] for names in entries]

    def roles(self) -> dict[str, object]:
        treatments = as_names(self.treatments, "treatments")
        if not treatments:
            raise DataError("Regime needs at least one treatment column.")
        roles: dict[str, object] = {f"treatment {t}": name for t, name in enumerate(treatments, 1)}
        for t, names in enumerate(self._for_each_period(self.time_varying, "time_varying"), 1):
            roles |= {f"period {t} covariate {k}": name for k, name in enumerate(names, 1)}
        for t, names in enumerate(self._for_each_period(self.observed, "observed"), 1):
            if len(names) > 1:
                raise DataError(f"observed needs one column for each period, not {names!r}.")
            roles |= {f"follow-up {t}": name for name in names}
        # The last event column has the role of the outcome.
        return roles | {f"event {t}": name for t, name in enumerate(self._event_columns()[:-1], 1)}

    def role_labels(self) -> tuple[RoleLabels, ...]:
        treatments = as_names(self.treatments, "treatments")
        periods = range(1, len(treatments) + 1)
        levels = [p for p in for_each_treatment(self.policy, treatments) if isinstance(p, str)]
        shared = [
            RoleLabels(tuple(f"treatment {t}" for t in periods), tuple(levels)),
            RoleLabels(tuple(f"follow-up {t}" for t in periods)),
        ]
        if self.events is not None:
            shared.append(RoleLabels((*(f"event {t}" for t in periods), "outcome")))
        return tuple(shared)

    def _period_labels(self) -> Sequence[Hashable]:
        return range(1, len(as_names(self.treatments)) + 1)

    def roles_that_may_be_missing(self) -> tuple[str, ...]:
        later = tuple(role for role in self.roles() if role != "treatment 1")
        # To drop rows with no outcome would be to drop those who had the event early.
        return later if self.events is None else (*later, "outcome")

    def _events_in(self, study: Study) -> list[Hashable]:
        columns = [find_column(study.head.columns, name, "event") for name in self._event_columns()]
        if columns and columns[-1] != study.columns["outcome"]:
            raise DataError(
                f"The last of the events is {columns[-1]!r}, and the outcome is "
                f"{study.columns['outcome']!r}. They must be the same column."
            )
        return columns

    def _description(self, study: Study, what: str, inputs: list[Hashable]) -> Description:
        n_periods, columns = len(as_names(self.treatments)), study.columns
        names = [str(columns[f"treatment {t}"]) for t in range(1, n_periods + 1)]
        policy = describe_policy(self.policy)
        observed = self._for_each_period(self.observed, "observed")
        details = {
            "treatments": names,
            "policy": policy,
            "time_varying": self._for_each_period(self.time_varying, "time_varying"),
            "observed": [entry[0] if entry else None for entry in observed],
        }
        joined = ("Policy reads", f"{listing(inputs, 12)}, which joined the history")
        return Description(
            "mean under a treatment regime",
            f"{what} if {', '.join(names)} followed {_in_words(policy)}",
            ASSUMPTIONS,
            details=details,
            facts=(joined,) if inputs else (),
            null=None,
            method=METHOD,
        )

    def bind(self, study: Study) -> Query:
        policies = for_each_treatment(self.policy, as_names(self.treatments))
        if len(policies) == 1:
            study.notices.extend(person_period_notices(study))
        if self.events is not None:
            return self._bind_risk(study, policies)
        periods, inputs = read_periods(study, policies, None)
        last = periods[-1].stage
        rows, chain = last.rows.gather(), Chain(periods, last.bounds)
        followed = np.isin(study.chunk("Regime").position, rows.position[rows.mass > 0])
        study.notices.extend(unnamed_event_notices(study, followed))
        description = self._description(study, f"mean of {study.outcome_text(last)}", inputs)
        return Query(
            chain.stages(), description, chain.mean, ("one-step",), chain.split_on(), weights_of=-1
        )

    def _bind_risk(self, study: Study, policies: list[object]) -> Query:
        status, label = read_events(study, self._events_in(study))
        periods, inputs = read_periods(study, policies, status)
        chain, event = Chain(periods, (0.0, 1.0)), f"{study.columns['outcome']} = {label}"
        description = self._description(study, f"risk of {event}", inputs)
        description = replace(
            description,
            title="risk under a treatment regime",
            details={**description.details, "event_text": event},
            method=f"{METHOD} Those who had the event kept it in every later period, and were not "
            "treated as censored.",
        )
        happened = (status == 1).any(axis=0)
        known = happened | (status[-1] == 0)
        baseline = replace(periods[0].stage.rows.gather(), y=1.0 * happened, mass=1.0 * known)
        return Query(
            chain.stages(),
            description,
            partial(chain.risks, self._period_labels()),
            ("one-step",),
            chain.split_on(),
            weights_of=-1,
            also_caused=(("outcome", baseline),),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Widened(Regime):
    """A regime on the wide form of a long table. It speaks of the `long` one's columns."""

    long: Regime
    widened: Widened

    def _period_labels(self) -> Sequence[Hashable]:
        return self.widened.periods

    def _description(self, study: Study, what: str, inputs: list[Hashable]) -> Description:
        description, periods = super()._description(study, what, inputs), self.widened.periods
        (treatment,), policy = as_names(self.long.treatments), describe_policy(self.long.policy)
        span = f"{self.long.time} = {periods[0]} to {periods[-1]}"
        if n_lost := self.widened.n_lost:
            span += f"; {n_lost:,} of {len(self.widened.people):,} people were lost before the last"
        return replace(
            description,
            subject=f"{what} if {treatment} followed {_in_words(policy)}",
            details={"policy": policy},
            facts=(("Periods", span), *description.facts),
        )
