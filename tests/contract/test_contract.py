"""Every check on every entry. `pytest tests/contract -k LATE` runs those of one."""

import re
from pathlib import Path

import pytest

import directdml as dd
from directdml.study.estimand import Estimand
from tests.contract import manual
from tests.contract.afterwards import analyses_of
from tests.contract.checks import checks_of
from tests.contract.entry import find_entries

ENTRIES = find_entries()


def exported(base):
    """The public subclasses of `base`."""
    names = re.findall(r" as (\w+)", Path(dd.__file__).with_suffix(".pyi").read_text())
    found = [getattr(dd, name) for name in names]
    return [kind for kind in found if isinstance(kind, type) and issubclass(kind, base)]


@pytest.mark.parametrize(
    ("entry", "check"),
    [
        pytest.param(entry, check, id=f"{entry}-{check.__name__.removeprefix('check_')}")
        for entry in ENTRIES
        for check in checks_of(entry)
    ],
)
def test_contract(entry, check):
    check(entry)


def test_every_analysis_has_an_entry():
    kinds = exported(dd.Result) + exported(dd.ResultSet)
    analyses = {name for kind in kinds for name in analyses_of(kind)}
    assert not analyses - {name for entry in ENTRIES for name in entry.covers}


def test_the_manual_has_the_table_of_analyses():
    written = manual.TABLE.search(manual.PAGE.read_text("utf-8")).group()
    assert written == manual.table(), "Run python -m tests.contract.manual."


def test_every_estimand_has_an_entry():
    joined = {type(entry.estimand) for entry in ENTRIES if entry.analysis is None}
    assert not [kind.__name__ for kind in exported(Estimand) if kind not in joined]
