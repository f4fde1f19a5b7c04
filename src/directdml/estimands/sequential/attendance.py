"""Who has the event in a period of a wide table, who is lost in it, and who goes on."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import DataError, DataWarning, count, listing
from directdml.spelling import option
from directdml.study.study import Study
from directdml.tables.columns import is_missing, is_quantity
from directdml.tables.events import EventCoding, words_of
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels

_FOLLOWED = {
    "1", "true", "t", "yes", "y", "alive", "living", "survived", "uncensored",
    "not censored", "observed", "followed", "present", "retained", "seen", "+",
}  # fmt: skip
_LOST = {
    "0", "false", "f", "no", "n", "dead", "died", "death", "deceased", "censored", "censor",
    "lost", "lost to follow-up", "unobserved", "absent", "dropout", "dropped out", "withdrawn",
    "-",
}  # fmt: skip
_NAMES_OF_LOSS = {"censored", "censor", "lost", "dropout", "withdrawn", "dead", "died"}


def events_advice() -> str:
    return (
        f"If an event such as death ends follow-up, give {option('events')} a column for each "
        "period that is 1 once it has happened."
    )


def is_blank(study: Study, role: str) -> Array:
    series = study.chunk("Regime").frame[study.columns[role]]
    return is_missing(series, study.role_labels[role].missing)


def read_followed(series: pd.Series, levels: Levels) -> Array:
    """1 where a row is still followed, 0 where it is not, and NaN where the column is blank.

    The words are not those of an event column: here "alive" is yes and "dead" is no.
    """
    followed = [code for code, key in enumerate(levels.keys) if key in _FOLLOWED]
    lost = [code for code, key in enumerate(levels.keys) if key in _LOST]
    if len(followed) + len(lost) < len(levels):
        yes = levels.positive() if len(levels) == 2 else None
        if yes is None and len(levels) == 2 and not is_quantity(series):
            # One word that is known settles the other.
            yes = next(iter([*followed, *(1 - code for code in lost)]), None)
        if yes is None:
            raise DataError(
                f"The follow-up column {series.name!r} has the labels {listing(levels.labels)}. "
                "Code it as 1 if the row was still followed, and otherwise 0."
            )
        followed = [yes]
    codes = levels.codes(series)
    return np.where(codes < 0, np.nan, np.isin(codes, followed))


def reversed_flag_notices(series: pd.Series, followed: Array) -> list[DataWarning]:
    """A column named censored is 1 for the followed in lmtp, and for the lost elsewhere."""
    is_named_for_loss = bool(_NAMES_OF_LOSS.intersection(words_of(series.name).split()))
    if not is_named_for_loss or np.sum(followed == 0) <= np.sum(followed == 1):
        return []
    notice = (
        f"By {series.name!r}, most rows were lost to follow-up. It must be 1 for those who were "
        "still followed. If it marks the lost instead, reverse it."
    )
    return [DataWarning(notice, code="label-assumed")]


def _follow_up_flags(study: Study, t: int) -> Array:
    """A period's column may show one label of a coding that the other periods complete."""
    role, labels = f"follow-up {t}", study.role_labels[f"follow-up {t}"]
    series = study.chunk("Regime").frame[study.columns[role]]
    every_period = [study.head[study.columns[r]] for r in labels.roles if r in study.columns]
    levels = Levels.of_columns(every_period, labels.missing)
    if len(levels) == 2 and np.any((flags := read_followed(series, levels)) == 1):
        return flags
    # The columns share no coding, or the cells of those who had left hold other labels.
    return read_followed(series, Levels.of_columns([series], labels.missing))


def read_events(study: Study, columns: Sequence[Hashable]) -> tuple[Array, str]:
    """Whether each row has had the event by each period, or NaN; and the event's label."""
    frame, missing = study.chunk("Regime").frame, study.role_labels["outcome"].missing
    coding = EventCoding.read([frame[column] for column in columns], study.event, missing)
    study.notices.extend(coding.notices)
    status = np.array([coding(frame[column]) for column in columns])
    for t, column in enumerate(columns):
        if (undone := (status[:t] == 1).any(axis=0) & (status[t] == 0)).any():
            raise DataError(
                f"The event column {column!r} says that the event has not happened in "
                f"{name_rows(frame.index, undone)}, though an earlier one says that it has. Once "
                "it has happened, each later column must say so too, or be blank."
            )
    if not (status == 1).any():
        raise DataError(f"The event columns {listing(columns)} record no event.")
    return status, coding.label


@dataclass(frozen=True)
class Attendance:
    """What became of the rows that had one period's treatment.

    Attributes
    ----------
    seen
        Whose state at the end of the period is known.
    had_event
        Who had the event in it.
    goes_on
        Who goes on to the next period, or after the last, has an outcome free of the event.
    """

    seen: Array
    had_event: Array
    goes_on: Array

    @property
    def lost_afterwards(self) -> Array:
        """Who is known to have come through the period, and was lost before the next."""
        return np.asarray(self.seen & ~self.had_event & ~self.goes_on)


def _still_followed(study: Study, t: int, had_event: Array) -> Array:
    """Which of the rows that had treatment t, and no event, were followed after it."""
    frame, columns = study.chunk("Regime").frame, study.columns
    following = columns.get(f"treatment {t + 1}")
    continues = (
        np.ones(len(frame), bool) if following is None else ~is_blank(study, f"treatment {t + 1}")
    )
    if f"follow-up {t}" not in columns:
        if n_lost := int(np.sum(~continues & ~had_event)):
            rows = count(n_lost, "row")
            if study.missing == "raise":
                raise DataError(f"The treatment {following!r} is missing in {rows}.")
            notice = f"The treatment {following!r} is blank in {rows}, taken as lost to follow-up."
            may_be_deaths = "event 1" not in columns and frame[columns["outcome"]].nunique() == 2
            if t == 1 and may_be_deaths:
                notice += f" {events_advice()}"
            study.notices.append(DataWarning(notice, code="loss-to-follow-up"))
        return np.asarray(continues & ~had_event)
    flag = frame[columns[f"follow-up {t}"]]
    followed = np.where(had_event, 0.0, _follow_up_flags(study, t))
    study.notices.extend(reversed_flag_notices(flag, followed[~had_event]))
    if (bad := np.isnan(followed) | ((followed == 1) & ~continues)).any():
        blank = flag.name if np.isnan(followed).any() else following
        advice = "" if "event 1" in columns else f" {events_advice()}"
        raise DataError(
            f"{blank!r} is blank in {name_rows(frame.index, bad)}, which had not been lost to "
            f"follow-up. Fill it in, or set {flag.name!r} to 0 there.{advice}"
        )
    return np.asarray(followed == 1)


def _zeros_are_placeholders(study: Study, t: int, status: Array, unfollowed: Array) -> bool:
    """Whether the rows that leave in period t have "no event" only because none was seen.

    Their status is real if the table also records events for rows that are not followed, or if it
    stops recording their status in the next period.
    """
    if f"follow-up {t}" not in study.columns or not np.any(unfollowed & (status[0] == 0)):
        return False
    flag = _follow_up_flags(study, t)
    if np.any((flag != 1) & (status[0] == 1)):
        return False
    return len(status) == 1 or bool(np.any(status[1, unfollowed] == 0))


def read_attendance(study: Study, t: int, status: Array | None) -> Attendance:
    """`status` is that of `read_events` for these rows, from period t on, if there are events."""
    frame = study.chunk("Regime").frame
    if status is None:
        nobody = np.zeros(len(frame), bool)
        followed = _still_followed(study, t, nobody)
        return Attendance(followed, nobody, followed)
    column = study.columns.get(f"event {t}", study.columns["outcome"])
    had_event, seen = status[0] == 1, ~np.isnan(status[0])
    followed = _still_followed(study, t, had_event)
    if (unknown := followed & ~seen).any():
        rows = name_rows(frame.index, unknown)
        if len(status) > 1 or study.missing == "raise":
            raise DataError(
                f"The event column {column!r} is blank in {rows}, which had not been lost to "
                "follow-up. Fill it in."
            )
        study.notices.append(
            DataWarning(
                f"The event column {column!r} is blank in {count(int(unknown.sum()), 'row')} "
                "that had had no event, taken as lost to follow-up.",
                code="loss-to-follow-up",
            )
        )
    unfollowed = ~followed & ~had_event
    if _zeros_are_placeholders(study, t, status, unfollowed):
        study.notices.append(
            DataWarning(
                f"{column!r} shows no event in {count(int(np.sum(unfollowed & seen)), 'row')} "
                f"that {study.columns[f'follow-up {t}']!r} marks as lost. They were taken as lost "
                "before the period ended, so that their status is not known.",
                code="loss-to-follow-up",
            )
        )
        seen = seen & ~unfollowed
    if n_late := int(np.sum(~followed & ~had_event & (status[1:] == 1).any(axis=0))):
        study.notices.append(
            DataWarning(
                f"Events after the loss to follow-up in period {t} were set aside in "
                f"{count(n_late, 'row')}, whose later treatments are not known.",
                code="loss-to-follow-up",
            )
        )
    return Attendance(seen, had_event, followed & seen)
