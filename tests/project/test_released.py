"""Every name, argument and flag of the versions up to 0.3 is still there, with the same default."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import directdml as dd
from directdml.cli.estimands import ESTIMANDS
from directdml.cli.main import main

RELEASED = json.loads(Path(__file__).with_name("released_0_3.json").read_text())


def arguments(function):
    """Each as "name=default", after a star if it can be given only by name."""
    return [
        ("*" if each.kind is each.KEYWORD_ONLY else "")
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def by_position(spelled):
    return [each for each in spelled if not each.startswith("*")]


def test_every_name_is_still_exported():
    exported = {name.partition(".")[0] for name in RELEASED["names"]}
    assert len(exported) == 71
    assert exported <= set(dd.__all__)
    assert set(RELEASED["estimands"]) <= set(ESTIMANDS)


def test_every_call_that_worked_still_binds():
    for name, before in RELEASED["names"].items():
        public = attrgetter(name)(dd)
        if before is not None:
            now = arguments(public)
            assert by_position(now)[: len(by_position(before))] == by_position(before), name
            assert set(before) <= set(now), name
            assert all("=" in added for added in set(now) - set(before)), name


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_is_still_offered(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = capsys.readouterr().out.replace(",", " ").split()
    assert [flag for flag in RELEASED["flags"][command] if flag not in offered] == []
