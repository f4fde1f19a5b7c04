"""Dependence that the user did not declare: rows that were given their treatment together.

Errors should be clustered at the level at which the treatment was assigned (Abadie, Athey, Imbens
and Wooldridge, 2023). A column shows that level if its values repeat, and the treatment does not
change within them. In a panel with fixed effects, a unit's errors may also follow one another
(Bertrand, Duflo and Mullainathan, 2004). A caution is given only if clustering would matter.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.errors import Caution, EstimationWarning
from directdml.inference.influence import Influence
from directdml.inference.units import indicators
from directdml.spelling import option
from directdml.study.roles import FIXED_EFFECTS
from directdml.study.study import Study
from directdml.tables.chunks import Chunk

ASSIGNED = ("instrument", "group", "first treated period", "treatment", "treatment 1")
"""The roles of the column that was assigned. The first that a study has is taken."""
FEWEST_LEVELS = 8
LARGEST_LEVEL = 0.3
"""A level with more of the rows is no unit. It may be the controls' dose of zero, for example."""
RARELY = 0.1
"""The treatment may still change within levels, this share of the times that it would by chance."""
MATERIAL_RATIO = 1.15
"""A standard error too small by this factor turns a 95% interval into a 91% one."""
EVIDENCE = 3.5
"""The standard deviations by which the clustered variance must pass the one of independent rows."""
FIRST_ROWS = 2000
MOST_NUMBERS = 5


def _changes_within(level: Array, treatment: Array) -> tuple[int, int]:
    """How many rows repeat an earlier row's level, and how many of those differ in treatment."""
    first = np.empty(level.max() + 1, treatment.dtype)
    first[level[::-1]] = treatment[::-1]
    return len(level) - len(first), int(np.count_nonzero(treatment != first[level]))


def _codes(series: pd.Series) -> Array:
    """A missing value names nobody, so each is a level of its own."""
    codes = pd.factorize(series)[0]
    missing = np.flatnonzero(codes < 0)
    codes[missing] = codes.max(initial=-1) + 1 + np.arange(len(missing))
    return np.asarray(codes)


def _assigned_together(series: pd.Series, treatment: Array, chance: float) -> Array | None:
    """The column's levels, if it names units within which the treatment hardly changes.

    `chance` is that of two rows differing in their treatment.
    """
    first = series.array[:FIRST_ROWS]
    # A missing value has no fraction, and neither has a label that is stored as a float.
    is_measured = first.dtype.kind == "f" and bool(
        (np.abs(np.modf(first.to_numpy(float, na_value=np.nan))[0]) > 0).any()
    )
    if is_measured or not all(map(pd.api.types.is_hashable, first[:5])):
        return None
    # More changes than the whole table may have settle the matter, and a pass is saved.
    allowed = RARELY * chance * len(series)
    start = series.iloc[: FIRST_ROWS + int(2 * RARELY * len(series))]
    if _changes_within(_codes(start), treatment[: len(start)])[1] > allowed:
        return None
    level = _codes(series)
    n_repeats, n_changes = _changes_within(level, treatment)
    sizes = np.bincount(level)
    are_units = np.sum(sizes > 1) >= FEWEST_LEVELS and sizes.max() <= LARGEST_LEVEL * len(level)
    return level if are_units and n_changes <= RARELY * chance * n_repeats else None


def _ratio_of_errors(errors: Array, level: Array, is_absorbed: bool) -> float:
    """The clustered standard error over the plain one, or one if chance could explain it."""
    members = indicators(level, level.max() + 1)
    squares = errors**2 @ members
    plain, clustered = squares.sum(axis=1), np.sum((errors @ members) ** 2, axis=1)
    if is_absorbed:
        # The rows' errors were scaled up for their level's intercept, which a cluster lacks.
        clustered = (errors @ members) ** 2 @ (1 - 1 / np.bincount(level))
    # The two differ by the products of a level's pairs of rows, which independence makes small.
    chance = np.sqrt(2 * np.maximum(np.sum(squares**2, axis=1) - np.sum(errors**4, axis=1), 0))
    is_plain = clustered - plain > EVIDENCE * chance
    return float(np.sqrt(np.max(clustered[is_plain] / plain[is_plain], initial=1.0)))


def _candidates(study: Study, frame: pd.DataFrame) -> Iterator[tuple[Hashable, pd.Series]]:
    """Every column that has no role, and the index, which may hold an identifier too."""
    for column, series in frame.items():
        if column not in study.columns.values():
            yield column, series
    for name in frame.index.names:
        if name is not None and name not in frame:
            yield name, frame.index.get_level_values(name).to_series()


def _panel_factors(study: Study, frame: pd.DataFrame) -> dict[Hashable, Array]:
    """The levels of each fixed effect. One alone may be a trial's blocks, which are no clusters."""
    columns = [study.columns[role] for role in FIXED_EFFECTS if role in study.columns]
    levels = {column: _codes(frame[column]) for column in columns} if len(columns) > 1 else {}
    return {column: level for column, level in levels.items() if level.max() + 1 >= FEWEST_LEVELS}


def _data(chunks: list[Chunk]) -> Chunk | None:
    return chunks[0]


def dependence_cautions(study: Study, numbers: Influence) -> list[Caution]:
    """For a table in memory with no clusters."""
    role = next((role for role in ASSIGNED if role in study.columns), None)
    has_rows_as_units = numbers.units.clusters is None and numbers.units.count == study.n_positions
    if role is None or not has_rows_as_units or numbers.errors.shape[2] != study.n_positions:
        return []
    if (chunk := study.chunks.precompute(_data, otherwise=lambda: None)) is None:
        return []
    treatment = pd.factorize(chunk.frame[study.columns[role]], use_na_sentinel=False)[0]
    chance = 1 - np.sum((np.bincount(treatment) / len(treatment)) ** 2)
    some_numbers = np.unique(np.linspace(0, len(numbers) - 1, MOST_NUMBERS).astype(int))
    levels = factors = _panel_factors(study, chunk.frame)
    for column, series in _candidates(study, chunk.frame):
        if (level := _assigned_together(series, treatment, chance)) is not None:
            levels = levels | {column: level}
    if not levels:
        return []
    errors = np.nan_to_num(numbers.errors[0, some_numbers][:, chunk.position])
    ratios = {
        name: _ratio_of_errors(errors, level, name in factors) for name, level in levels.items()
    }
    column = max(ratios, key=ratios.__getitem__)
    if ratios[column] < MATERIAL_RATIO:
        return []
    sign = (
        f"{column!r} has only {levels[column].max() + 1:,} values, within which the "
        f"{role.removesuffix(' 1')} seldom or never changes"
    )
    if column in factors:
        sign = f"those of one {column!r} move together, beyond its fixed effect"
    return [
        EstimationWarning(
            f"The rows are not independent: {sign}. Allowing for that makes the standard error "
            f"about {ratios[column]:.1f} times as large. Give {option('cluster', column)}.",
            code="undeclared-clusters",
        )
    ]
