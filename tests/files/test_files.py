import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import directdml as dd
from directdml.files.writing import as_cell, write_atomically
from tests.simulated import confounded, linear

CLEAN = (
    confounded(80)
    .data.assign(
        pay=lambda t: (3000 + 900 * t.b**2).round(2),
        b=lambda t: t.b.where(t.index != 7).round(4),
        town=np.resize(["Zürich", "São Paulo", "Lyon"], 80),
    )
    .round(6)
)
CSV = CLEAN.to_csv(index=False)
EUROPEAN = CLEAN.to_csv(index=False, sep=";", decimal=",")
GROUPED = CLEAN.assign(pay=CLEAN.pay.map("{:,.2f}".format))
TEXTS = {
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.encode("utf-16"),
    "utf16 unmarked": CSV.encode("utf-16-be"),
    "cp1252": CSV.encode("cp1252"),
    "gzip": gzip.compress(CSV.encode()),
    "tabs": CLEAN.to_csv(index=False, sep="\t").encode(),
    "decimal commas": EUROPEAN.encode(),
    "sep line": f"sep=;\r\n{EUROPEAN}".encode(),
    "thousands": GROUPED.to_csv(index=False).encode(),
    "european thousands": GROUPED.to_csv(index=False, sep=";").translate({44: 46, 46: 44}).encode(),
    "title": f"Survey of 2020, first wave\n\n{CSV}".encode(),
    "padded title": f"Survey,,,,,\n,,,,,\n{CSV}".encode(),
    "note below": f"{CSV}\nSource: the survey\n".encode(),
    "empty rows": CSV.replace("\n", "\n\n,,,,,\n", 9).encode(),
    "spaces": CSV.replace(",", " , ").encode(),
    "old line ends": CSV.replace("\n", "\r").encode(),
    "case": CSV.upper().encode(),
    "index": CLEAN.to_csv().encode(),
    "row names": CLEAN.to_csv()[1:].encode(),
    **{
        word: CLEAN.to_csv(index=False, na_rep=word).encode() for word in ("NA", ".", "n/a", "NULL")
    },
}


def assert_reads_like_clean(path):
    assert linear(dd.read_table(path)).estimate == pytest.approx(linear(CLEAN).estimate, abs=1e-9)


@pytest.mark.parametrize("name", TEXTS)
def test_text_saved_another_way(tmp_path, name):
    (tmp_path / "t.csv").write_bytes(TEXTS[name])
    assert_reads_like_clean(tmp_path / "t.csv")


LABELLED = {"variable_value_labels": {"d": {0: "control", 1: "treated"}, "pay": {99: "refused"}}}
WRITERS = {
    "parquet": CLEAN.to_parquet,
    "xlsx": lambda path: CLEAN.to_excel(path, index=False, startrow=2),
    "dta": lambda path: CLEAN.to_stata(path, write_index=False, version=118),
    "sav": lambda path: pyreadstat.write_sav(CLEAN, str(path), **LABELLED),
    "xpt": lambda path: pyreadstat.write_xport(CLEAN, str(path)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    WRITERS[suffix](path)
    assert_reads_like_clean(path)
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(dd.DataError, match="could not be read"):
        dd.read_table(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.234;x\n5.678;y\n", "'1.234' is ambiguous.*decimal="),
        ('a,b\n"1,234",x\n"5,678",y\n', "'1,234' is ambiguous.*decimal="),
        ("a;b\n1.5;x\n2,5;y\n", "mixes decimal marks"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* has 3 cells"),
        ("a,b,c\n1,2,3\n3,4\n6,7,8\n", "Line 3 .* has 2 cells"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quote"),
        ("a,a\n1,2\n", "more than one column named 'a'"),
        ("1.5,2\n3,4\n", "Add a header"),
        ("a,b\nx,1\ny,2\nTotal,3\n", "totals"),
        ("arm,dose\ndrug,1\nplacebo\0,2\n", "line 3 holds a NUL"),
        ("a,b\n", "no rows"),
        ("", "empty"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(dd.DataError, match=message):
        dd.read_table(tmp_path / "t.csv")


def test_a_damaged_byte_is_named_with_its_line(tmp_path):
    (tmp_path / "t.csv").write_bytes(CSV.encode().replace(b"Lyon", b"Ly\xffon", 1))
    with pytest.raises(dd.DataError, match=r"Line 4 .* not valid UTF-8"):
        dd.read_table(tmp_path / "t.csv")


def test_options_settle_ambiguity(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text("a;b\n1.234;01/02/2024\n5.678;03/04/2024\n")
    frame = dd.read_table(path, decimal=",", date_order="dmy")
    assert (frame.a.tolist(), frame.b.dt.month.tolist()) == ([1234, 5678], [2, 4])
    with pytest.raises(dd.DataError, match=r"day/month or month/day.*date_order="):
        linear(CLEAN.assign(when=np.resize(["01/02/2024", "03/04/2024"], 80)))


def test_several_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        CLEAN[:5].to_excel(book, sheet_name="old")
        CLEAN.to_excel(book, sheet_name="new")
    with pytest.raises(dd.DataError, match="sheet="):
        dd.read_table(tmp_path / "t.xlsx")
    assert len(dd.read_table(tmp_path / "t.xlsx", sheet="new")) == 80


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def interrupted():
        yield b"half"
        raise KeyboardInterrupt

    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_atomically(path, interrupted())
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.csv", "old")]


def test_spreadsheet_formulas_stay_text():
    assert [as_cell(t) for t in ("=1+1", "@x", "-1", "-x", "a")] == [
        "'=1+1",
        "'@x",
        "-1",
        "'-x",
        "a",
    ]
