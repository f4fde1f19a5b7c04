"""Any table reads back as it was saved, and a damaged file is refused quickly and cleanly."""

import contextlib
import gzip
import io
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import directdml as dd

WORDS = ["north", "Zürich", "a, b", 'say "hi"', "x;y", "high|low", "two words"]


def text(encoding="utf-8", **dialect):
    return lambda table, path: table.to_csv(path, index=False, encoding=encoding, **dialect)


WRITERS = {
    "plain.csv": text(),
    "quoted.csv": text(quoting=1),
    "windows.csv": text("utf-8-sig", lineterminator="\r\n"),
    "european.csv": text("cp1252", sep=";", decimal=","),
    "wide.tsv": text("utf-16", sep="\t"),
    "piped.txt": text(sep="|"),
    "packed.csv.gz": lambda table, path: path.write_bytes(
        gzip.compress(table.to_csv(index=False).encode())
    ),
    "table.parquet": lambda table, path: table.to_parquet(path),
    "table.xlsx": lambda table, path: table.to_excel(path, index=False),
    "table.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "table.sav": lambda table, path: pyreadstat.write_sav(table, str(path)),
    "table.xpt": lambda table, path: pyreadstat.write_xport(table, str(path)),
}


@st.composite
def tables(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 2**31))), draw(st.integers(5, 40))
    kinds = {
        "count": lambda: rng.integers(-999, 10**6, n),
        "real": lambda: (rng.normal(size=n) * 10.0 ** rng.integers(0, 6)).round(5),
        "gappy": lambda: np.where(np.arange(n) % 3 == 1, np.nan, rng.normal(size=n).round(4)),
        "label": lambda: rng.choice(WORDS, n),
    }
    chosen = ["real", *draw(st.lists(st.sampled_from(list(kinds)), min_size=1, max_size=5))]
    return pd.DataFrame(
        {f"{kind}{j}": kinds[kind]() for j, kind in enumerate(draw(st.permutations(chosen)))}
    )


@pytest.mark.parametrize("name", WRITERS)
@given(table=tables())
def test_a_saved_table_reads_back_equal(name, table):
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](table, Path(folder) / name)
        pd.testing.assert_frame_equal(dd.read_table(Path(folder) / name), table, check_dtype=False)


@pytest.mark.parametrize("name", WRITERS)
@given(table=tables(), seed=st.integers(0, 2**31), truncate=st.booleans())
def test_a_damaged_file_gives_a_table_or_a_data_error(name, table, seed, truncate):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        WRITERS[name](table, path)
        content = np.frombuffer(path.read_bytes(), np.uint8).copy()
        content[rng.integers(len(content), size=8)] = rng.integers(256, size=8)
        path.write_bytes(content[: rng.integers(len(content)) if truncate else None].tobytes())
        start = time.monotonic()
        with contextlib.suppress(dd.DataError), contextlib.redirect_stderr(io.StringIO()):
            assert isinstance(dd.read_table(path), pd.DataFrame)
        assert time.monotonic() - start < 30
