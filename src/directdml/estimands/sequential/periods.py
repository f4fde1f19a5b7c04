"""The periods of a wide table, each as a stage on the rows that have come so far."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from directdml.arrays.problem import Arm, Array, Term
from directdml.compute.parts import InMemory
from directdml.errors import DataError, count, listing
from directdml.estimands.discrete.arms import ArmMeans
from directdml.estimands.sequential.attendance import Attendance, read_attendance
from directdml.estimands.sequential.policies import PeriodPolicy
from directdml.study.functional import LinearFunctional, constant
from directdml.study.stage import Stage
from directdml.study.study import Study
from directdml.study.treatments import MOST_LEVELS, Treatment
from directdml.tables.columns import is_quantity, read_numbers
from directdml.tables.labels import Levels

FEWEST_FOLLOWERS = 3
ROWS_FOR_A_LEVEL = 20
"""With fewer rows at a level that the policy asks for, a numeric treatment is taken as a dose."""


@dataclass(frozen=True)
class Period:
    """One link in the chain of regressions.

    Attributes
    ----------
    follows
        The stage's rows that are seen, and whose treatments the policy could have given them.
    had_event
        The rows that have the event here, if the stage is one in which it can happen.
    """

    stage: Stage
    follows: Array
    had_event: Array | None = None


def _as_levels(study: Study, t: int, new: pd.Series) -> Treatment | None:
    """The treatment's levels, or None if it is better taken as a dose."""
    given = study.chunk("Regime").frame[new.name]
    if given.nunique() > MOST_LEVELS:
        return None
    levels = Levels.of_columns([given], study.role_labels[f"treatment {t}"].missing)
    if len(levels) == 1:
        # Nothing is compared within a period, so one level is enough.
        coding = Treatment(new.name, levels, np.ones(1), listing(levels.labels))
    else:
        coding = study.levels(f"treatment {t}")
    asked = coding.levels.codes(new)
    if is_quantity(given) and len(coding.levels) > 2:
        rows = np.bincount(coding.levels.codes(given))
        if (asked < 0).any() or (rows[asked].min() < ROWS_FOR_A_LEVEL and new.nunique() > 2):
            return None
    if (asked < 0).any():
        raise DataError(
            f"The policy sets {new.name!r} to {listing(new[asked < 0].unique().tolist())}, which "
            f"no row has. Its levels are {listing(coding.levels.labels)}."
        )
    return coding


def _later_columns(study: Study, t: int, n_periods: int) -> list[Hashable]:
    """The columns that are measured after treatment t."""
    roles = ["outcome", f"follow-up {t}", f"event {t}"]
    for later in range(t + 1, n_periods + 1):
        roles += [role for role in study.columns if role.startswith(f"period {later} ")]
        roles += [f"treatment {later}", f"follow-up {later}", f"event {later}"]
    return [study.columns[role] for role in roles if role in study.columns]


def _with_policy_inputs(
    study: Study, rule: PeriodPolicy, history: list[Hashable]
) -> tuple[Study, list[Hashable]]:
    """What the policy reads beyond the history. The regressions must see it, or they average the
    treatment's effect over rows that the policy treats differently.

    If the policy draws on something outside the table, its own decisions become a column.
    """
    chunk = study.chunk("Regime")
    frame, known = chunk.frame, [*study.covariates(), *history, rule.column]
    if rule.reads_only(frame, known):
        return study, []
    read = [column for column in frame if column not in known and rule.reads(frame, [column])]
    if rule.reads_only(frame, [*known, *read]):
        return study, read
    frame, given = frame.copy(), frame[rule.column]
    for value in given.drop_duplicates() if given.nunique() <= MOST_LEVELS else [given.median()]:
        as_if = chunk.frame.copy()
        as_if[rule.column] = pd.Series(value, frame.index).astype(given.dtype, errors="ignore")
        if (decided := rule(as_if)).nunique() > 1 and not any(
            decided.equals(frame[column]) for column in read
        ):
            read.append(f"(policy for {rule.column} = {value})")
            frame[read[-1]] = decided
    return replace(study, chunks=InMemory([replace(chunk, frame=frame)])), read


def _treatment_stage(
    study: Study, t: int, rule: PeriodPolicy, history: list[Hashable], outcome: str | None
) -> tuple[Stage, Array]:
    """The stage whose functional sets treatment t, and the rows that could have got theirs."""
    frame = study.chunk("Regime").frame
    new, n = rule(frame), len(frame)
    coding = _as_levels(study, t, new)
    if coding is None:
        rule.require_a_modification(frame)
        functional = LinearFunctional(arms=(Arm("followed", 1.0),), treatment=new.name, dosed=True)
        term = Term(np.ones(n), constant(0, n), dose=read_numbers(new, "policy's value of"))
        reachable = np.ones(n, bool)
    else:
        term = Term(np.ones(n), coding.levels.codes(new))
        signs = dict.fromkeys(np.unique(term.arm).tolist(), 1.0)
        functional = replace(ArmMeans.of(coding, signs), arm_names={})
        reachable = np.any(rule.under_each_level(frame, coding) == coding.codes(frame), axis=0)
    stage = study.stage(str(new.name), functional, outcome=outcome, also=history)
    whole = stage.rows.gather()
    arms = tuple(replace(arm, floor=0.0, treated=False) for arm in whole.arms)
    return stage.on(replace(whole, terms=(term,), arms=arms)), reachable


def _loss_afterwards(period: Period, attendance: Attendance) -> Period:
    """A stage in which the survivors who are followed further stand in for all the survivors."""
    survived = attendance.seen & ~attendance.had_event
    rows = period.stage.rows.gather().take(survived)
    as_treated = Term(np.ones(len(rows)), rows.arm)
    rows = replace(rows, terms=(as_treated,), mass=1.0 * attendance.goes_on[survived])
    stage = replace(period.stage.on(rows), name=f"follow-up after {period.stage.name}")
    return Period(stage, (period.follows & attendance.goes_on)[survived])


def _require_followers(period: Period, on_course: Array) -> None:
    whole = period.stage.rows.gather()
    for a in np.unique(whole.terms[0].arm[on_course]):
        if (n := int(np.sum(period.follows & (whole.arm == a)))) < FEWEST_FOLLOWERS:
            raise DataError(
                f"Too few rows follow the policy at {period.stage.name!r}: {count(n, 'row')} had "
                f"followed it and got {whole.arms[a].label!r} there. Use fewer periods, or a "
                "policy nearer to what happened."
            )


def read_periods(
    study: Study, policies: Sequence[object], status: Array | None
) -> tuple[list[Period], list[Hashable]]:
    """The chain of stages, and the columns that joined the history because a policy reads them.

    `status` is that of `read_events`, if there are events.
    """
    periods: list[Period] = []
    history: list[Hashable] = []
    inputs: list[Hashable] = []
    on_course = np.ones(len(study.chunk("Regime").frame), bool)
    for t, policy in enumerate(policies, 1):
        rule, frame = (
            PeriodPolicy(policy, study.columns[f"treatment {t}"]),
            study.chunk("Regime").frame,
        )
        if not on_course.any():
            raise DataError(
                f"No row that has followed the policy is left at {rule.column!r}. Use fewer "
                "periods, or a policy nearer to what happened."
            )
        if study.adjusted:
            history += [c for role, c in study.columns.items() if role.startswith(f"period {t} ")]
        if callable(policy):
            rule.refuse_foresight(frame, _later_columns(study, t, len(policies)))
            study, read = _with_policy_inputs(study, rule, history)
            history, inputs = history + read, inputs + read
        is_last = t == len(policies)
        outcome = "outcome" if is_last and status is None else None
        stage, reachable = _treatment_stage(study, t, rule, history, outcome)
        attendance = read_attendance(study, t, status)
        had_event, rows = None if status is None else attendance.had_event, stage.rows.gather()
        rows = replace(rows, mass=rows.mass * attendance.seen)
        if had_event is not None:
            rows = replace(rows, y=1.0 * had_event)
        follows = on_course & reachable & (rows.mass > 0)
        period = Period(stage.on(rows), follows, had_event)
        _require_followers(period, on_course)
        periods.append(period)
        if attendance.lost_afterwards.any() and not is_last:
            periods.append(_loss_afterwards(period, attendance))
            _require_followers(periods[-1], follows[attendance.seen & ~attendance.had_event])
        goes_on = attendance.goes_on
        study, on_course = study.where(goes_on), follows[goes_on]
        status = None if status is None else status[1:, goes_on]
        if frame[rule.column][goes_on].nunique() > 1:
            history = [*history, rule.column]
            if not stage.functional.dosed and not is_quantity(frame[rule.column]):
                # As history, arms such as "none" and "10" are still labels.
                study = replace(study, categorical=(*study.categorical, rule.column))
    return periods, inputs
