"""Durations keep their whole days, and codes their leading zeros."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import directdml as dd
from directdml.files.reading import Reading, read_file
from directdml.tables.periods import Periods

DAYS = [0.25, 1.0, 1.5, 70.75, 400.5]


@pytest.mark.parametrize(
    ("name", "write", "shown_as", "ticks"),
    [
        ("a.sav", pyreadstat.write_sav, "DTIME11", 1),
        ("a.sav", pyreadstat.write_sav, "TIME8", 1),
        ("a.xpt", pyreadstat.write_xport, "TIME8.", 1),
        ("a.dta", pyreadstat.write_dta, "%tcHH:MM", 1000),
    ],
)
def test_a_statistical_packages_duration(tmp_path, name, write, shown_as, ticks):
    days = np.array([*DAYS, -0.5, np.nan])
    table = pd.DataFrame({"stay": days * 86_400 * ticks, "x": 1.0})
    write(table, str(tmp_path / name), variable_format={"stay": shown_as})
    np.testing.assert_allclose(dd.read_table(tmp_path / name).stay / pd.Timedelta(days=1), days)


@pytest.mark.parametrize("calendar", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_a_workbooks_hours_may_pass_a_day(tmp_path, calendar):
    book = openpyxl.Workbook()
    book.epoch = calendar
    book.active.append(["stay", "born"])
    for row, days in enumerate(DAYS):
        book.active.append([days, dt.date(1904 + row, 5, 1)])
        book.active.cell(row + 2, 1).number_format = "h:mm"
    book.save(tmp_path / "a.xlsx")
    table = dd.read_table(tmp_path / "a.xlsx")
    assert (table.stay.tolist(), table.born[0]) == (DAYS, "1904-05-01")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("02134 90210 NA", ["02134", "90210"]),
        ("01 01 01", ["01", "01", "01"]),
        ("0389 042 486 V22", ["0389", "042", "486", "V22"]),
        ("05 7 112", [5, 7, 112]),
        ("01.5 02.5 10.0", [1.5, 2.5, 10]),
    ],
)
def test_codes_padded_with_zeros_stay_labels(tmp_path, cells, expected):
    (tmp_path / "a.csv").write_text("code,x\n" + "".join(f"{c},1\n" for c in cells.split()))
    assert dd.read_table(tmp_path / "a.csv").code.dropna().tolist() == expected


def test_labelled_waves_are_in_the_order_of_their_codes(tmp_path):
    labels = {"wave": {1: "Screening", 2: "Spring", 3: "Autumn"}}
    waves = pd.DataFrame({"wave": [3, 1, 2]})
    pyreadstat.write_dta(waves, str(tmp_path / "a.dta"), variable_value_labels=labels)
    periods = Periods.read(dd.read_table(tmp_path / "a.dta").wave, "time")
    assert periods.labels == ["Screening", "Spring", "Autumn"]


def test_a_column_that_is_known_to_hold_labels_stays_as_it_is_typed(tmp_path):
    (tmp_path / "a.csv").write_text('Code,x\n1e3,1\n"1,5",2.5\n1.10,3\n')
    table = read_file(tmp_path / "a.csv", Reading(as_text=["code"]))
    assert table.to_dict("list") == {"Code": ["1e3", "1,5", "1.10"], "x": [1, 2.5, 3]}


def test_an_option_that_does_not_suit_the_file_gets_a_notice(tmp_path):
    (tmp_path / "a.csv").write_text("code,x\n1,2\n")
    with pytest.warns(dd.DataWarning, match="sheet does not apply"):
        dd.read_table(tmp_path / "a.csv", sheet="first")


def test_an_open_document_duration_may_pass_a_day(tmp_path):
    cell = '<table:table-cell office:value-type="{0}" office:{0}-value="{1}"/>'
    rows = [
        cell.format("string", "stay"),
        *(cell.format("time", f"PT{h}H00M00S") for h in (18, 36)),
    ]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr("content.xml", f'<table:table table:name="stays">{table}</table:table>')
    assert dd.read_table(tmp_path / "a.ods").stay.tolist() == [0.75, 1.5]
