"""Every estimand has a Table 1, true exclusions and a column in a journal's table."""

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.contract.entry import find_entries
from tests.contract.running import FIXED, run, usual_table

ENTRIES = [entry for entry in find_entries() if entry.analysis is None]


@pytest.mark.parametrize("entry", ENTRIES, ids=str)
def test_the_tables_of_a_paper(entry):
    table = usual_table(entry)
    table["w"] *= table.person % 10 > 0
    result = run(entry, table, sample_weight="w", **FIXED).result
    data = table if entry.split is None else entry.split(table, entry.estimand)[0]
    weightless = data[data.w == 0]
    if result.exclusions.name == "people":
        data, weightless = data.drop_duplicates("person"), weightless.drop_duplicates("person")
    assert result.exclusions["sampling weight zero"] == len(weightless)
    assert result.n + result.exclusions.sum() == len(data)

    frame = result.baseline_table().to_frame()
    assert {"x", "u", "kind: a", "kind: b", "kind: c"} <= set(frame.index)
    assert (frame.dtypes == np.float64).all()
    assert abs(frame.loc["x", "smd_before"]) > 0.3
    shares = frame.loc[["kind: a", "kind: b", "kind: c"]].filter(like="mean").sum()
    np.testing.assert_allclose(shares, 1)

    loaded = type(result).from_json(result.to_json())
    pd.testing.assert_frame_equal(loaded.baseline_table().to_frame(), frame)
    pd.testing.assert_series_equal(loaded.exclusions, result.exclusions)
    assert str(dd.results_table([loaded])) == str(dd.results_table([result]))
