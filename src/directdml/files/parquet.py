"""Parquet files, and folders of them as pandas, Polars, Dask and Spark write them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from directdml.errors import DataError, listing
from directdml.files.writing import protect
from directdml.tables.frames import TableLike, index_levels
from directdml.tables.identifiers import is_identifier

PARTITION_BYTES = 2**28
"""Dask reads a larger file a few row groups at a time, as its own reader would."""
_UNNAMED_INDEX = ("__index_level_", "__null_dask_index__")
_NO_LABEL = "__HIVE_DEFAULT_PARTITION__"


def _labels_in_path(part: Path) -> dict[str, str | None]:
    """A folder such as site=Lyon holds the rows that have that label in that column."""
    pairs = [name.split("=", 1) for name in part.parts[:-1] if "=" in name]
    return {unquote(key): None if label == _NO_LABEL else unquote(label) for key, label in pairs}


def _part_paths(folder: Path) -> list[Path]:
    """The files of rows, without writers' markers and checksums. Part 2 comes before part 10."""
    if (folder / "_delta_log").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise DataError(
            f"The folder {folder.name!r} is a Delta or Iceberg table, whose files may hold rows "
            "that were since changed or deleted. Export it to plain Parquet."
        )
    paths = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    parts = [
        path
        for path in paths
        if not any(name[0] in "._" and "=" not in name for name in path.parts)
    ]
    if not parts:
        raise DataError(f"The folder {str(folder)!r} holds no Parquet files.")
    return sorted(parts, key=lambda path: re.sub(r"\d+", lambda run: run[0].zfill(20), str(path)))


def _common_schema(schemas: Sequence[pa.Schema], folder: Path) -> pa.Schema:
    """The types that can hold every part, such as floats where only some parts have integers."""
    if all(schema.equals(schemas[0]) for schema in schemas):
        return schemas[0]
    fields = []
    for name in schemas[0].names:
        if name.startswith(_UNNAMED_INDEX):
            continue
        kinds = list(dict.fromkeys(schema.field(name).type for schema in schemas))
        if not all(map(pa.types.is_dictionary, kinds)):
            kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
        kinds = [pa.large_string() if kind == pa.string_view() else kind for kind in kinds]
        alone = [pa.schema([(name, kind)]) for kind in kinds]
        try:
            fields.append(pa.unify_schemas(alone, promote_options="permissive").field(0))
        except (pa.ArrowTypeError, pa.ArrowInvalid) as error:
            raise DataError(
                f"The parts of {folder.name!r} hold the column {name!r} as {listing(kinds)}. "
                "Write every part with the same types."
            ) from error
    return pa.schema(fields)


def _as_categories(labels: Sequence[str | None]) -> pd.Categorical:
    """Whole numbers are read as such, unless they are padded with zeros, as codes are."""
    if all(label is None or re.fullmatch(r"0|-?[1-9]\d{0,17}", label) for label in labels):
        return pd.Categorical([None if label is None else int(label) for label in labels])
    return pd.Categorical(labels)


@dataclass(frozen=True)
class _Folder:
    """The files of a folder, their common `schema`, and the `labels` that only their paths hold.

    Arrow's own reader takes the columns and types from the first part alone. It also fails on a
    missing label, and on one that the parts hold too.
    """

    parts: list[Path]
    schema: pa.Schema
    labels: pd.DataFrame

    @staticmethod
    def open(folder: Path) -> _Folder:
        paths, schemas = _part_paths(folder), []
        for path in paths:
            try:
                schemas.append(parquet.read_schema(folder / path))
            except pa.ArrowInvalid as error:
                raise DataError(
                    f"The part {str(path)!r} of {folder.name!r} could not be read: {error}"
                ) from error
        in_paths = [_labels_in_path(path) for path in paths]
        stored = {name for schema in schemas for name in schema.names}
        stored = {name for name in stored if not name.startswith(_UNNAMED_INDEX)}
        keys = dict.fromkeys(key for labels in in_paths for key in labels if key not in stored)
        for path, schema, labels in zip(paths, schemas, in_paths, strict=True):
            if absent := sorted((stored - set(schema.names)) | (set(keys) - set(labels))):
                raise DataError(
                    f"The part {str(path)!r} of {folder.name!r} lacks the columns "
                    f"{listing(absent)}, which other parts have. Write every part with the same "
                    "columns."
                )
        by_part = {key: _as_categories([labels[key] for labels in in_paths]) for key in keys}
        return _Folder(
            [folder.resolve() / path for path in paths],
            _common_schema(schemas, folder),
            pd.DataFrame(by_part, index=range(len(paths))),
        )

    def _rows(self, part: int, row_groups: Sequence[int] | None) -> pa.Table:
        with parquet.ParquetFile(self.parts[part]) as file:
            rows = file.read() if row_groups is None else file.read_row_groups(row_groups)
        return rows.select(self.schema.names).cast(self.schema)

    def _frame(self, tables: dict[int, pa.Table]) -> pd.DataFrame:
        frame = pa.concat_tables(tables.values()).to_pandas()
        part_of_row = np.repeat(list(tables), [len(table) for table in tables.values()])
        for key, labels in self.labels.items():
            frame[key] = labels.array.take(part_of_row)
        return frame

    def read(self) -> pd.DataFrame:
        return self._frame({part: self._rows(part, None) for part in range(len(self.parts))})

    def read_piece(self, piece: tuple[int, list[int]]) -> pd.DataFrame:
        """Some row groups of one part. A saved index is a column again, if it has a name."""
        frame = self._frame({piece[0]: self._rows(*piece)})
        named = [name for name in index_levels(frame) if not str(name).startswith(_UNNAMED_INDEX)]
        return frame.reset_index(named).reset_index(drop=True)

    def pieces(self) -> list[tuple[int, list[int]]]:
        pieces = []
        for part, path in enumerate(self.parts):
            about = parquet.read_metadata(path)
            sizes = [about.row_group(k).total_byte_size for k in range(about.num_row_groups)]
            piece_of_group = (np.cumsum(sizes) - sizes) // PARTITION_BYTES
            for piece in np.unique(piece_of_group):
                pieces.append((part, np.flatnonzero(piece_of_group == piece).tolist()))
        return pieces or [(0, [])]


def read_parquet(path: Path) -> pd.DataFrame:
    """A column that was saved as the index is a column again, unless it only names the rows."""
    if path.is_dir():
        frame = _Folder.open(path).read()
    else:
        # pandas would hand Arrow's threads a Python file, which can abort the process at exit.
        with parquet.ParquetFile(path) as file:
            frame = file.read().to_pandas()
    described = [
        name
        for name in index_levels(frame)
        if not str(name).startswith(_UNNAMED_INDEX)
        and not is_identifier(frame.index.get_level_values(name).to_series())
    ]
    return frame.reset_index(described) if described else frame


def read_lazily(folder: Path) -> TableLike:
    import dask.dataframe

    protect(folder)
    try:
        opened = _Folder.open(folder)
        pieces, no_rows = opened.pieces(), opened.read_piece((0, []))
    except DataError:
        raise
    except (ValueError, TypeError, IndexError, OSError) as error:
        raise DataError(f"The folder {str(folder)!r} could not be read: {error}.") from error
    # Dask would otherwise turn dates and decimals into text.
    with dask.config.set({"dataframe.convert-string": False}):
        return dask.dataframe.from_map(
            opened.read_piece, pieces, meta=no_rows, enforce_metadata=False
        )
