"""The cells of a staggered design as plain values, so that a stored result can be aggregated.

Their covariance is kept as a factor with no more columns than there are cells or clusters.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from directdml.arrays.problem import Array
from directdml.inference.components import OTHER, REMAINING_BIAS, SINGLE_CLUSTER, Source
from directdml.inference.event_study import CohortCells
from directdml.inference.influence import Influence
from directdml.inference.satterthwaite import WorkingVariance, degrees_of
from directdml.inference.units import Units, sums_of_squares
from directdml.storage.values import Record, plain

_NUMBERINGS = ("cohort", "period", "size_of", "cohort_size_of")


def store_cells(cells: CohortCells) -> Record:
    both = Influence.join([cells.effects, cells.sizes]).compressed()
    borrowed, clusters = cells.borrowed.tocoo(), cells.treated_clusters
    return {
        "labels": plain(cells.labels),
        "anticipation": cells.anticipation,
        "universal": cells.universal,
        **{name: getattr(cells, name).tolist() for name in _NUMBERINGS},
        "estimates": both.estimates.tolist(),
        "errors": both.errors.tolist(),
        "widths": list(both.units.widths),
        "added": [[*source, errors.tolist()] for source, errors in both.added.items()],
        "degrees_of_freedom": plain(both.degrees_of_freedom),
        "working": [_stored_working(each) for each in (both.working.parts, both.working.spreads)],
        "counts": both.counts.tolist(),
        "caveats": [sorted(caveats) for caveats in both.caveats],
        "borrowed": [each.tolist() for each in (borrowed.data, borrowed.row, borrowed.col)],
        "borrowed_as": list(cells.borrowed_as),
        "treated_clusters": None if clusters is None else clusters.tolist(),
    }


def _stored_working(values: Array) -> Record:
    """Clusters of one cohort and one size have the same column, which is stored once."""
    rounded = (values / np.maximum(values.max(axis=1, keepdims=True), 1e-300)).round(10)
    _, first, places = np.unique(rounded, axis=1, return_index=True, return_inverse=True)
    return {"distinct": values[:, first].tolist(), "places": places.ravel().tolist()}


def _degrees(stored: list[float | None]) -> Array:
    """Infinity is stored as null."""
    return np.nan_to_num(np.array(stored, float), nan=np.inf)


def _working_from_sides(sides: Record, cohort: Array) -> WorkingVariance:
    """Earlier releases stored only the clusters on each side of a cell, and their degrees.

    Each cohort gets a column, and the controls share the last. A single cluster borrows theirs.
    """
    treated, controls = 1 / _degrees(sides["treated"]), 1 / _degrees(sides["controls"])
    degrees, column = _degrees(sides["treated_degrees"]), np.unique(cohort, return_inverse=True)[1]
    parts, spreads = np.zeros((2, len(cohort), column.max() + 2))
    parts[np.arange(len(cohort)), column] = treated * (degrees > 0)
    spreads[:] = parts / np.sqrt(np.maximum(degrees, 1))[:, None]
    parts[:, -1] = controls + treated * (degrees == 0)
    spreads[:, -1] = parts[:, -1] / np.sqrt(np.maximum(_degrees(sides["control_degrees"]), 1))
    return WorkingVariance(parts, spreads)


def _in_todays_layout(stored: Record) -> Record:
    """The record of an earlier release, whose additions to the variance had no names."""
    added = [[REMAINING_BIAS, 0, stored["bias"]]]
    if stored["unseen"] is not None:
        added.append([OTHER, 0, stored["unseen"]])
    clusters = None if stored["sides"] is None else stored["sides"]["treated"]
    today = {"widths": [], "added": added, "borrowed_as": [SINGLE_CLUSTER, 0]}
    return {**stored, **today, "treated_clusters": clusters}


def load_cells(stored: Record) -> CohortCells:
    stored = stored if "added" in stored else _in_todays_layout(stored)
    n, total = len(stored["cohort"]), len(stored["counts"])
    errors = np.array(stored["errors"], float)
    working = WorkingVariance.shared(sums_of_squares(errors).mean(axis=0))
    if "working" in stored:
        arrays = (
            np.array(each["distinct"], float)[:, each["places"]] for each in stored["working"]
        )
        working = WorkingVariance(*arrays)
    both = Influence(
        estimates=np.array(stored["estimates"], float),
        errors=errors,
        added={Source(name, key): np.array(each, float) for name, key, each in stored["added"]},
        degrees_of_freedom=_degrees(stored["degrees_of_freedom"]),
        working=working,
        counts=np.array(stored["counts"]),
        caveats=tuple(map(frozenset, stored["caveats"])),
        units=Units.anonymous(errors.shape[2], tuple(stored["widths"])),
        labels=(None,) * total,
        averaged=True,
    )
    effects = both.take(np.arange(n))
    if stored.get("sides") is not None:
        working = _working_from_sides(stored["sides"], np.array(stored["cohort"]))
        degrees = degrees_of(working.parts, working.spreads) * (effects.degrees_of_freedom > 0)
        effects = replace(effects, working=working, degrees_of_freedom=degrees)
    values, rows, columns = stored["borrowed"]
    places, clusters = (np.array(rows, int), np.array(columns, int)), stored["treated_clusters"]
    return CohortCells(
        labels=stored["labels"],
        anticipation=stored["anticipation"],
        universal=stored["universal"],
        effects=effects,
        sizes=replace(both.take(np.arange(n, total)), added={}),
        borrowed=sparse.csr_array(
            (np.array(values, float), places), (n, max(columns, default=-1) + 1)
        ),
        borrowed_as=Source(*stored["borrowed_as"]),
        treated_clusters=None if clusters is None else np.array(clusters, float),
        **{name: np.array(stored[name]) for name in _NUMBERINGS},
    )
