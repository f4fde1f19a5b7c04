"""Files that R itself wrote, with r_files.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import directdml as dd

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def visits():
    with pytest.warns(dd.DataWarning, match="Left out the column 'notes'"):
        return dd.read_table(HERE / "visits.rds")


def test_factors_keep_their_levels_and_their_order(visits):
    assert visits.arm.cat.categories.tolist() == ["placebo", "drug", "unused"]
    assert visits.arm.cat.codes.tolist() == [1, 0, -1]
    assert (visits.grade > "low").tolist() == [False, True, False]


def test_dates_times_and_durations(visits):
    assert visits.day.dropna().astype(str).tolist() == ["2020-02-29", "1890-01-01"]
    assert visits.moment["ann"] == pd.Timestamp("2020-07-01 23:30", tz="Europe/Paris")
    assert visits.moment["ann"].hour == 23
    np.testing.assert_array_equal(visits.stay / pd.Timedelta(days=1), [10.5, np.nan, -14])


def test_plain_vectors_in_any_encoding(visits):
    np.testing.assert_array_equal(visits["count"], [1, np.nan, 3])
    assert visits.smoker.tolist() == [True, False, True]
    assert visits.town.dropna().to_dict() == {"ann": "Zürich", "cy": "São Paulo"}


def test_value_labels_and_matrices(visits):
    assert [(label, label.code) for label in visits.sex.dropna()] == [("Male", 1), ("Female", 2)]
    assert visits.scaled.tolist() == [-1, 0, 1]
    assert visits[["y.time", "y.status"]].to_numpy().tolist() == [[5, 1], [6, 0], [7, 1]]


def test_one_of_a_workspaces_frames_is_chosen_by_name():
    with pytest.raises(dd.DataError, match=r"'doses', 'costs'\. Choose one with .*sheet"):
        dd.read_table(HERE / "workspace.RData")
    doses = dd.read_table(HERE / "workspace.RData", sheet="doses")
    assert doses.to_dict("list") == {"id": [1, 2, 3], "dose": [0.5, 1, 2]}


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    (tmp_path / "cut.rds").write_bytes((HERE / "visits.rds").read_bytes()[:300])
    with pytest.raises(dd.DataError, match=r"cut\.rds.* could not be read"):
        dd.read_table(tmp_path / "cut.rds")
