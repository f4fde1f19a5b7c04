"""Settle once, for each role, which of its cells are labels and which spell a missing value.

One column's own values cannot always say. A column of nothing but "-" is the minus of a coding
that other columns complete, and "none" beside 10 and 20 is an arm if the user names it as one.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace

import pandas as pd

from directdml.tables.labels import missing_spellings
from directdml.tables.text import MISSING


@dataclass(frozen=True)
class RoleLabels:
    """What is known of the labels of some roles that share a coding.

    Attributes
    ----------
    roles, named
        The roles, and the labels that the user named for them. None names nothing.
    is_for_mean_effects
        Whether `MultiArm` or `AME` asks the same question of a treatment with more levels.
    missing
        The spellings of a missing value, which `read_role_labels` fills in.
    """

    roles: tuple[str, ...] = ()
    named: tuple[Hashable, ...] = ()
    is_for_mean_effects: bool = False
    missing: frozenset[str] = MISSING


def read_role_labels(
    head: pd.DataFrame,
    columns: Mapping[str, Hashable],
    declared: Iterable[RoleLabels],
    event: Hashable,
) -> dict[str, RoleLabels]:
    """The labels of every role. `event` names one of the event column, or else of the outcome."""
    role_of_event = "event" if "event" in columns else "outcome"
    groups = [*declared, RoleLabels(("outcome", "earlier outcome"))]
    groups += [RoleLabels((role,)) for role in columns]
    by_role: dict[str, RoleLabels] = {}
    for group in groups:
        roles = [role for role in group.roles if role in columns and role not in by_role]
        named = (*group.named, event) if role_of_event in roles else group.named
        missing = missing_spellings([head[columns[role]] for role in roles], named)
        by_role |= dict.fromkeys(roles, replace(group, named=named, missing=missing))
    return by_role
