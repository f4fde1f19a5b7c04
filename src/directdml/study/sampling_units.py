"""Read a study's clusters and strata."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array
from directdml.arrays.splits import scramble
from directdml.compute.parts import Parts
from directdml.errors import Caution, DataError, DataWarning, count, listing
from directdml.inference.units import Units, pair_keys
from directdml.spelling import option
from directdml.study.admission import Columns, lacks_a_label
from directdml.tables.chunks import Chunk
from directdml.tables.columns import factorize
from directdml.tables.text import canonical, show

PROBED_ROWS = 32
"""The rows that are kept, to tell whether two fits had their tables in one order."""


def _stratum_keys(columns: Columns, chunk: Chunk) -> Array:
    """A target sample with no column of strata is one stratum."""
    series = chunk.column(columns.get("stratum"))
    return np.zeros(len(chunk.frame), np.uint64) if series is None else chunk.label_keys(series)


def cluster_keys(columns: Columns, chunk: Chunk) -> Array | None:
    """Clusters may be numbered afresh in each stratum. A target with none has one for each row."""
    if "cluster" not in columns:
        return None
    series = chunk.column(columns["cluster"])
    if series is None:
        return chunk.position.astype(np.uint64)
    if "stratum" not in columns:
        return chunk.label_keys(series)
    return pair_keys(chunk.label_keys(series), _stratum_keys(columns, chunk))


def second_cluster_keys(columns: Columns, chunk: Chunk) -> Array | None:
    if "second cluster" not in columns:
        return None
    series = chunk.column(columns["second cluster"])
    return chunk.position.astype(np.uint64) if series is None else chunk.label_keys(series)


def _survey_clusters(columns: Columns, chunk: Chunk) -> tuple[int, Array]:
    keys = np.asarray(cluster_keys(columns, chunk))
    return int(((1 + chunk.position.astype(np.uint64)) * keys).sum()), pd.unique(keys)


def read_clusters(chunks: Parts[Chunk], columns: Columns) -> tuple[pd.Index, int]:
    """The keys of the clusters, and a checksum of which row is in which."""
    checksums, keys = zip(*chunks.each(partial(_survey_clusters, columns)), strict=True)
    return pd.Index(np.unique(np.concatenate(keys))), sum(checksums) % 2**64


def _second_clusters_and_pairs(columns: Columns, chunk: Chunk) -> tuple[int, Array, Array]:
    first, second = cluster_keys(columns, chunk), second_cluster_keys(columns, chunk)
    assert first is not None and second is not None
    checksum = int(((1 + chunk.position.astype(np.uint64)) * second).sum())
    return checksum, pd.unique(second), pd.unique(pair_keys(first, second))


def _crossed(units: Units, chunks: Parts[Chunk], columns: Columns) -> Units:
    """The units of two-way clustering, from those of the first way."""
    if "stratum" in columns:
        raise DataError(
            f"A survey's sampling units nest in its strata, so {option('strata')} cannot go with "
            f"two columns in {option('cluster')}. Name the primary sampling unit alone."
        )
    checksums, *keys = zip(*chunks.each(partial(_second_clusters_and_pairs, columns)), strict=True)
    crossed = tuple(pd.Index(np.unique(np.concatenate(each))) for each in keys)
    return replace(
        units,
        crossed=crossed,
        widths=(units.count, *map(len, crossed)),
        checksum=(units.checksum + 3 * sum(checksums)) % 2**64,
    )


def read_units(
    chunks: Parts[Chunk],
    columns: Columns,
    *,
    head: pd.DataFrame,
    row_labels: pd.Index,
    n_positions: int,
    checksum: int,
    strata: pd.Series | None,
) -> Units:
    """The sampling units of the rows that take part."""
    probes = (scramble(np.arange(PROBED_ROWS)) * len(head)).astype(int)
    units = Units(
        count=min(n_positions, chunks.most_units or n_positions),
        clusters=None,
        row_labels=row_labels,
        checksum=checksum,
        some_rows=head.iloc[probes],
    )
    if "cluster" in columns:
        clusters, checksum = read_clusters(chunks, columns)
        if strata is not None:
            clusters = strata.index
        units = replace(units, count=len(clusters), clusters=clusters, checksum=checksum)
    if "second cluster" in columns:
        return _crossed(units, chunks, columns)
    if strata is None:
        return units
    keys = pd.RangeIndex(units.count) if units.clusters is None else units.clusters
    return replace(units, strata=strata.reindex(keys, fill_value=-1).to_numpy())


def _units_and_strata(columns: Columns, chunk: Chunk) -> pd.DataFrame:
    labelled = np.ones(len(chunk.frame), bool)
    for role in ("stratum", "cluster"):
        if (series := chunk.column(columns.get(role))) is not None:
            labelled &= ~lacks_a_label(series)
    chunk = chunk.keep(labelled)
    clusters, labels = cluster_keys(columns, chunk), chunk.column(columns["stratum"])
    design = {
        "unit": chunk.position if clusters is None else clusters,
        "stratum": _stratum_keys(columns, chunk),
        "label": "the target" if labels is None else labels.to_numpy(),
    }
    return pd.DataFrame(design).drop_duplicates("unit")


def read_strata(given: Parts[Chunk], columns: Columns) -> tuple[pd.Series, list[Caution]]:
    """The number of each sampling unit's stratum, by the unit's key.

    A unit counts even if none of its rows takes part, as in the analysis of a survey's domain.
    """
    if "cluster" not in columns:
        given.gather(f"{option('strata')} with no {option('cluster')}")
    units = pd.concat(given.each(partial(_units_and_strata, columns))).drop_duplicates("unit")
    units = units.set_index("unit").sort_index()
    alone = units["label"][~units["stratum"].duplicated(keep=False)]
    if len(alone) == len(units):
        raise DataError(
            f"Every stratum of {columns['stratum']!r} has just one sampling unit, so there is no "
            f"variation within strata. Check that {option('strata')} and {option('cluster')} are "
            "not swapped."
        )
    notices: list[Caution] = []
    if len(alone):
        notices.append(
            DataWarning(
                f"In {columns['stratum']!r}, {count(len(alone), 'sampling unit')} had a stratum to "
                f"itself: {listing(map(show, alone))}. Such a unit is centred on the overall mean, "
                "which tends to overstate the standard error.",
                code="lonely-sampling-unit",
            )
        )
    return pd.Series(pd.factorize(units["stratum"])[0], units.index), notices


def look_alike_notices(head: pd.DataFrame, columns: Columns) -> list[Caution]:
    """Labels that differ only in their letter case may be two clusters, or a slip."""
    notices: list[Caution] = []
    for role in ("cluster", "second cluster", "stratum"):
        if role not in columns or head[columns[role]].dtype.kind != "O":
            continue
        labels = pd.Series(sorted({show(label) for label in factorize(head[columns[role]])[1]}))
        if (alike := labels.map(canonical).duplicated(keep=False)).any():
            notices.append(
                DataWarning(
                    f"The {role} labels {listing(labels[alike])} of {columns[role]!r} differ only "
                    "in their letter case, and were kept apart. If that is a slip, correct it.",
                    code="look-alike-labels",
                )
            )
    return notices
