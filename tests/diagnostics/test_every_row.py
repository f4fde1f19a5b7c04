"""No check, caution or quoted figure may come from the tuning sample."""

import ast
from pathlib import Path

import dask.dataframe
import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.contract.entry import find_entries
from tests.contract.invariance import check_small_fault_in_a_large_table, lowered_thresholds

SOURCE = Path(dd.__file__).parent
NEVER_TUNE = ("diagnostics", "inference", "report", "results", "storage", "cli")
"""The packages that tell the user things, and learn nothing."""


def names_in(node):
    return {getattr(each, "attr", getattr(each, "id", "")) for each in ast.walk(node)}


def test_nothing_that_speaks_to_the_user_reads_the_tuning_sample():
    offenders = []
    for path in SOURCE.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(text)) if "tuning_sample" in text else ():
            if isinstance(node, ast.FunctionDef) and "tuning_sample" in (names := names_in(node)):
                cautions = any(name.endswith(("Warning", "_cautions", "check")) for name in names)
                if cautions or path.relative_to(SOURCE).parts[0] in NEVER_TUNE:
                    offenders.append(f"{path.name}: {node.name}")
    assert not offenders


@pytest.mark.parametrize("partitions", [None, 3], ids=["in memory", "on Dask"])
def test_an_uneven_split_is_found_and_quoted_from_every_row(partitions):
    n = 20_000
    table = pd.DataFrame({"d": np.arange(n) % 100 < 48, "y": np.sin(np.arange(n))})
    table = dask.dataframe.from_pandas(table, partitions) if partitions else table
    options = {"riesz": dd.KnownPropensity(0.5), "regressor": "linear", "folds": 1}
    with lowered_thresholds(), pytest.warns(dd.EstimationWarning, match="48.0% were treated"):
        dd.estimate(table, dd.ATE("d"), outcome="y", **options)


def test_the_contracts_small_fault_is_one_that_draws_a_caution():
    entry = next(entry for entry in find_entries() if type(entry.estimand) is dd.ATE)
    assert "No overlap on 'u'" in str(check_small_fault_in_a_large_table(entry))
