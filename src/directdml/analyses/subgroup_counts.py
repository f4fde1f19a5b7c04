"""The rows and events of each subgroup, and whether they can give an estimate."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import partial

import numpy as np
import pandas as pd

from directdml.analyses.support import rows_by_arm
from directdml.arrays.problem import Array, Problem
from directdml.errors import DataError
from directdml.estimation.fit import Fit
from directdml.inference.scores import Subgroups
from directdml.study.capabilities import Arms
from directdml.tables.chunks import Chunk

Codes = tuple[Array, Array]
"""Some rows' positions in the table, and their group numbers."""


def _group_of(position: Array, codes: Codes) -> Array:
    return np.asarray(codes[1][np.searchsorted(codes[0], position)])


def _binary_events(rows: Problem) -> Array:
    return np.asarray((rows.y if rows.baseline is None else rows.y + rows.baseline) == 1)


def _no_events(rows: Problem) -> Array:
    return np.zeros(len(rows), bool)


def _tally(
    pair: tuple[int, int],
    events: Callable[[Problem], Array],
    n_groups: int,
    part: tuple[Problem, Codes],
) -> Array:
    rows, codes = part
    group, had_event = _group_of(rows.position, codes), events(rows)
    kinds = [rows.population > 0]
    for arm in pair:
        has_outcome = (rows.mass > 0) & (rows.arm == arm)
        kinds += [has_outcome, has_outcome & had_event]
    return np.array([np.bincount(group, kind, n_groups) for kind in kinds])


def arm_counts(fit: Fit, arms: Arms, place: int, groups: Subgroups) -> pd.DataFrame:
    """By group, the rows of the population, and each arm's rows with an outcome and its events."""
    stage = next(stage for stage in fit.query.stages if stage.name == arms.stage)
    events = _binary_events if arms.events is None else partial(arms.events, place)
    events = events if arms.are_chances else _no_events
    tally = partial(_tally, arms.pair(place), events, groups.count)
    names = ["population", "treated_rows", "treated_events", "control_rows", "control_events"]
    counts = pd.DataFrame(stage.rows.parts.zip(groups.codes).total(tally).T, columns=names)
    return counts if arms.are_chances else counts.drop(columns=["treated_events", "control_events"])


def _rows_by_arm(n_groups: int, part: tuple[Problem, Codes]) -> Array:
    return rows_by_arm(part[0], _group_of(part[0].position, part[1]), n_groups)


def _group_sizes(n_groups: int, codes: Codes) -> Array:
    return np.bincount(codes[1], minlength=n_groups)


def group_sizes(groups: Subgroups) -> Array:
    return groups.codes.total(partial(_group_sizes, groups.count))


def _some_values(column: Hashable, part: tuple[Chunk, Codes]) -> pd.DataFrame:
    chunk, codes = part
    values = {"group": _group_of(chunk.position, codes), "value": chunk.frame[column].to_numpy()}
    return pd.DataFrame(values).drop_duplicates().groupby("group").head(2)


def _varies(fit: Fit, column: Hashable, groups: Subgroups) -> Array:
    values = pd.concat(fit.study.chunks.zip(groups.codes).each(partial(_some_values, column)))
    counts = values.groupby("group")["value"].nunique()
    return np.asarray(counts.reindex(range(groups.count), fill_value=0) > 1)


def fewest_rows(fit: Fit, place: int, groups: Subgroups) -> Array:
    """The rows of each group's smallest arm or sample, among those behind one number."""
    capabilities = fit.query.capabilities
    if capabilities.bind_subgroup is not None:
        # The subgroup's own fit checks its arms.
        return group_sizes(groups)
    arms, rows = capabilities.arms, fit.rows(fit.query.stages[0])
    by_arm = rows.parts.zip(groups.codes).total(partial(_rows_by_arm, groups.count))
    fewest = by_arm.min(axis=0)
    if isinstance(arms, Arms):
        counts = arm_counts(fit, arms, place, groups)
        of_pair = counts[["population", "treated_rows", "control_rows"]].to_numpy().min(axis=1)
        # One arm's effect against the control does not need the rows of the other arms.
        return np.asarray(of_pair if len(arms.pairs) > 1 else np.minimum(fewest, of_pair))
    if fit.query.description.null is not None:
        # A slope has no arms to count, but is not identified where its cause never changes.
        for role in ("treatment", "instrument"):
            if role in fit.study.columns:
                fewest = fewest * _varies(fit, fit.study.columns[role], groups)
    return np.asarray(fewest)


def require_constant_within_units(fit: Fit, column: Hashable, groups: Subgroups) -> None:
    """A panel compares each unit with itself, so a unit cannot move between subgroups."""
    unit = fit.study.columns.get("unit")
    if unit is None:
        return
    chunk, (codes,) = fit.study.chunk("A panel"), groups.codes.gather("A panel")
    by_unit = pd.Series(_group_of(chunk.position, codes)).groupby(chunk.frame[unit].to_numpy())
    changes = by_unit.nunique() > 1
    if changes.any():
        first = changes.index[changes].tolist()[0]
        raise DataError(
            f"The subgroup of {column!r} changes within the unit {first!r} "
            f"of {unit!r}. Use a column that is constant within each unit, such as its value in "
            "the first period."
        )
