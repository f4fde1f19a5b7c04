"""Every caution has a code, and the manual lists exactly the codes that exist."""

import ast
import pickle
import re
import warnings
from pathlib import Path

import directdml as dd
from tests.simulated import linear

CLASSES = ("DataWarning", "OverlapWarning", "EstimationWarning")
SOURCES = [path.read_text("utf-8") for path in Path(dd.__file__).parent.rglob("*.py")]
PAGE = Path(__file__).parents[2] / "docs" / "cautions.md"


def codes_given():
    """The `code=` of each place that makes a caution, or None where it has none."""
    for source in SOURCES:
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) in CLASSES:
                yield {each.arg: each.value for each in node.keywords}.get("code")


def test_the_manual_lists_every_code_and_no_other():
    given = list(codes_given())
    assert None not in given
    first_cells = re.findall(r"(?m)^\| (`.*?) \|", PAGE.read_text("utf-8"))
    listed = set(re.findall(r"`([a-z-]+)`", " ".join(first_cells)))
    assert {code.value for code in given if isinstance(code, ast.Constant)} - listed == set()
    assert [code for code in listed if not any(f'"{code}"' in text for text in SOURCES)] == []


def test_an_ignored_kind_is_silent_and_still_listed(table):
    table = table.assign(d=table.d.where(table.index > 2), same=1)
    recording = warnings.catch_warnings(record=True, action="always")
    with recording as caught, dd.Caution.ignoring("rows-left-out"):
        result = linear(table)
    warned = [each.message.code for each in caught if isinstance(each.message, dd.Caution)]
    assert warned == ["constant-covariates"]
    for kept in (result, dd.Result.from_json(result.to_json()), pickle.loads(pickle.dumps(result))):
        assert [each.code for each in kept.warnings] == ["rows-left-out", "constant-covariates"]
