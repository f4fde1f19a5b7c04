"""An option in a message prints as Python in Python, and as a flag on the command line."""

import ast
import json
import re
from pathlib import Path

import pytest

import directdml
from directdml.cli.arguments import parse
from directdml.cli.spelling import Flags
from directdml.spelling import Placeholder, argument, call, option, spelled_by

ESTIMATE = vars(parse(["estimate", "t.csv", "--estimand", "ate", "--outcome", "y"]))
WEIGHTS = vars(parse(["weights", "t.csv", "--estimand", "ate", "-o", "w.csv"]))


@pytest.mark.parametrize(
    ("named", "python", "flags"),
    [
        (option("missing", "drop"), "missing='drop'", "--missing drop"),
        (option("treated"), "treated=", "--treated"),
        (option("unit", None), "unit=None", "no --unit"),
        (option("clip", 0.01), "clip=0.01", "clip=0.01 (in Python)"),
        (argument("outcome_bounds"), "outcome_bounds", "--outcome-bounds"),
        (call("AME", "my dose"), "AME('my dose')", "--estimand ame --treatment 'my dose'"),
        (
            call("PartiallyLinear", "d", instrument=["a", "b"]),
            "PartiallyLinear('d', instrument=['a', 'b'])",
            "--estimand partially-linear --treatment d --instrument a,b",
        ),
        (
            call("CumulativeIncidence", "d", "status", cause=2),
            "CumulativeIncidence('d', 'status', cause=2)",
            "--estimand cumulative-incidence --treatment d --event-column status --cause 2",
        ),
        (call("KernelRiesz"), "KernelRiesz", "--riesz kernel"),
        (call("Power", Placeholder("b")), "Power(b)", "--divergence power:B"),
        (call("policy", goal="min"), "policy(goal='min')", "--policy --goal min"),
        (call("KnownPropensity", {"a": 0.5}), "KnownPropensity({'a': 0.5})", "--propensity a=0.5"),
    ],
)
def test_an_option_prints_itself_for_each_interface(named, python, flags):
    with spelled_by(Flags(ESTIMATE)):
        assert f"{named}" == flags
    assert f"{named}" == python


def test_a_command_is_not_advised_a_flag_that_it_lacks():
    with spelled_by(Flags(WEIGHTS)):
        assert str(option("folds", 1)) == "folds=1 (in Python)"


def test_a_column_named_like_python_is_quoted_as_it_is(run, table):
    table.rename(columns={"y": "folds=1"}).to_csv("t.csv", index=False)
    _, _, err = run("estimate t.csv --estimand ate --treatment d --outcome folds=2")
    assert "Did you mean 'folds=1'?" in err


def test_no_message_spells_an_option_by_hand():
    options = set(ESTIMATE) - {"estimand"}  # Only a Riesz learner has that argument in Python.
    by_hand = re.compile(rf"(?<![\w(])({'|'.join(options)})=")
    package, spelled = Path(directdml.__file__).parent, []
    for path in package.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        not_messages = [node.value for node in nodes if isinstance(node, ast.Expr)]
        for node in nodes:
            if isinstance(node, ast.FunctionDef) and node.name == "__repr__":
                not_messages += ast.walk(node)
        for node in nodes:
            is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
            if not is_text or " " not in node.value or not by_hand.search(node.value):
                continue
            if node not in not_messages:
                spelled.append(f"{path.relative_to(package)}:{node.lineno}")
    assert spelled == []


def test_cautions_advise_flags_in_the_summary_and_in_json(run, table):
    table.assign(y=table.y.where(table.index % 9 > 0)).to_csv("t.csv", index=False)
    line = "estimate t.csv --estimand ate --treatment d --outcome y --folds 1 --penalty 0.1"
    line += " --regressor linear"
    assert "--missing drop" in " ".join(run(line)[1].split())
    _, out, err = run(f"{line} --json")
    assert "--missing drop" in err
    assert any("--missing drop" in caution for caution in json.loads(out)["warnings"])
