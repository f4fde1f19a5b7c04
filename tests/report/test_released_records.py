"""The JSON that version 0.2 wrote for each estimand gives what it gave in that version."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from directdml.report import page
from directdml.storage.values import plain

LINES = Path(__file__).with_name("format_2_every_estimand.jsonl").read_text().splitlines()
SAVED = [json.loads(line) for line in LINES]


def as_plain(value):
    if isinstance(value, dd.Estimate):
        return plain([value.estimate, value.std_error, *value.conf_int()])
    if isinstance(value, pd.DataFrame | pd.Series | dict):
        return {str(key): as_plain(item) for key, item in value.items()}
    return plain(value)


def assert_same(now, before, where):
    if isinstance(before, dict):
        for key in before:
            assert_same(now[key], before[key], f"{where}/{key}")
    elif isinstance(before, list):
        for new, old in zip(now, before, strict=True):
            assert_same(new, old, where)
    elif isinstance(before, float):
        # A band is not stored, but found again by simulation.
        tolerance = 0.002 if "simultaneous" in where else 1e-9
        assert math.isclose(now, before, abs_tol=tolerance), where
    else:
        assert now == before, where


@pytest.mark.parametrize("saved", SAVED, ids=lambda saved: saved["name"])
def test_it_opens_whole(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(page.Plot, "address", lambda plot, width: "")
    loaded = getattr(dd, saved["record"]["kind"]).from_json(saved["record"])
    for name, before in saved["members"].items():
        member = getattr(loaded, name)
        assert_same(as_plain(member() if callable(member) else member), before, name)
    assert loaded.to_dict() == saved["record"]
    assert "We estimated the" in loaded.report(tmp_path / "r.html").read_text(encoding="utf-8")
    assert loaded.estimand in str(loaded) and loaded.estimand in str(dd.results_table([loaded]))
    pooled = dd.pool([loaded, loaded])
    np.testing.assert_allclose(pooled.to_frame().estimate, loaded.to_frame().estimate)
