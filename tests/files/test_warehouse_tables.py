"""Parquet folders and query results, as each library hands them over."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import directdml as dd
from directdml.files.parquet import read_lazily
from directdml.tables.frames import as_frame

TABLE = pd.DataFrame(
    {
        "row": range(12),
        "site": ["a/b", "São Paulo", None] * 4,
        "zip": ["01", "02"] * 6,
        "y": np.arange(12) / 4,
    }
)


def write_like_spark(folder):
    for (site, code), rows in TABLE.groupby(["site", "zip"], dropna=False):
        label = "__HIVE_DEFAULT_PARTITION__" if pd.isna(site) else site.replace("/", "%2F")
        place = folder / f"site={label}" / f"zip={code}"
        place.mkdir(parents=True)
        part = pa.table({"row": rows.row.tolist(), "y": rows.y.tolist()})
        parquet.write_table(part, place / "part-00000.snappy.parquet")
        parquet.write_table(part[:0], place / "part-00001.snappy.parquet")
        (place / ".part-00000.snappy.parquet.crc").write_bytes(b"crc")
    (folder / "_SUCCESS").touch()


WRITERS = {
    "pandas": lambda folder: TABLE.to_parquet(folder, partition_cols=["site", "zip"]),
    "polars": lambda folder: pl.from_pandas(TABLE).write_parquet(
        folder, partition_by=["site", "zip"]
    ),
    "spark": write_like_spark,
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("read", [dd.read_table, lambda folder: read_lazily(folder).compute()])
def test_a_partitioned_folder_is_the_table_that_was_written(tmp_path, writer, read):
    WRITERS[writer](tmp_path)
    table = read(tmp_path).sort_values("row")[list(TABLE)]
    assert table.astype(object).fillna("").to_numpy().tolist() == TABLE.fillna("").values.tolist()


def test_parts_of_unlike_types_keep_their_partition_column(tmp_path):
    for year, values in {2019: [1, 2], 2020: [0.5], 2021: [None]}.items():
        (tmp_path / f"year={year}").mkdir()
        pd.DataFrame({"y": values}).to_parquet(tmp_path / f"year={year}" / "0.parquet")
    table = dd.read_table(tmp_path)
    assert table.year.tolist() == [2019, 2019, 2020, 2021]
    np.testing.assert_array_equal(table.y, [1, 2, 0.5, np.nan])
    pd.DataFrame({"y": ["high"]}).to_parquet(tmp_path / "year=2021" / "0.parquet")
    with pytest.raises(dd.DataError, match="hold the column 'y' as"):
        dd.read_table(tmp_path)


def test_a_delta_table_is_not_read_with_its_deleted_rows(tmp_path):
    write_like_spark(tmp_path)
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(dd.DataError, match="Delta"):
        dd.read_table(tmp_path)


def test_a_duckdb_relation_is_a_table():
    duckdb = pytest.importorskip("duckdb")
    relation = duckdb.sql(
        "select (case when i % 2 = 0 then 'no' else 'yes' end)::enum('no', 'yes') as d, "
        "to_hours(i + 30 * (i % 2)) as stay, (i / 4)::decimal(6, 2) as cost from range(40) t(i)"
    )
    result = dd.estimate(relation, dd.ATE("d"), outcome="stay", covariates=[])
    assert result.estimate == pytest.approx(31 / 24)
    assert as_frame(relation).cost.sum() == 195


def test_anything_with_an_arrow_stream_is_a_table():
    class Streamed:
        def __arrow_c_stream__(self, requested_schema=None):
            columns = {"day": [dt.date(2020, 1, 2)], "site": pa.array(["a"], pa.string_view())}
            return pa.table(columns).__arrow_c_stream__(requested_schema)

    assert as_frame(Streamed()).astype(str).to_numpy().tolist() == [["2020-01-02", "a"]]


def test_a_stream_that_can_be_read_only_once():
    table = pa.table({"d": [0, 1] * 20, "y": [0.0, 1.0, 1.0, 4.0] * 10})
    result = dd.estimate(table.to_reader(), dd.ATE("d"), outcome="y", sample_weight=np.ones(40))
    assert result.estimate == pytest.approx(2)
