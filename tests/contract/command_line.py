"""Every analysis that a question has, asked for with flags."""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import directdml as dd
from directdml.cli.estimands import ESTIMANDS, flag
from directdml.cli.main import main
from tests.contract.afterwards import analysed_table, compared_label, live_analyses
from tests.contract.running import run

FLAGS = {
    "subgroups": (["--subgroups", "kind"], "subgroups"),
    "means": (["--means"], "arm_means"),
    "risk_ratio": (["--ratio", "risk"], "risk_ratio"),
    "sensitivity": (["--sensitivity"], "sensitivity"),
    "projection": (["--projection", "u"], "projection"),
    "cate": (["--cate", "kind"], "cate"),
    "policy": (["--policy", "x", "--depth", "1"], "policy"),
    "policy_value": (["--policy-value", "rule"], "policy_value"),
}
"""For each analysis, its flags and its key in the JSON output."""
ARGUMENT_OF_OPTION = {"event_column": "event", "regime": "policy"}
OPTIONS = {"covariates": ["x", "kind"], "riesz": "linear", "regressor": "linear", "folds": 1}


def _text(value):
    if not isinstance(value, list | tuple):
        return str(value)
    return (";" if any(isinstance(each, list) for each in value) else ",").join(map(_text, value))


def _question(estimand, folder):
    """The flags that spell an estimand, or None for one that holds a function."""
    names = [name for name, each in ESTIMANDS.items() if each.kind == type(estimand).__name__]
    if not names:
        return None
    words, spelling = ["--estimand", names[0]], ESTIMANDS[names[0]]
    for option in (*spelling.needed, *spelling.optional):
        value = getattr(estimand, ARGUMENT_OF_OPTION.get(option, option))
        if option == "target":
            value.to_csv(folder / "target.csv", index=False)
            value = folder / "target.csv"
        if value is not None:
            words.append(f"{flag(option)}={_text(value)}")
    return words


def _outcome_text(outcome):
    if isinstance(outcome, list):
        return ",".join(map(_outcome_text, outcome))
    if isinstance(outcome, dd.Ratio):
        return f"{outcome.numerator}/{outcome.denominator}"
    return outcome


def _estimates(printed):
    """Every estimate in part of the JSON output."""
    if isinstance(printed, list):
        return [number for each in printed for number in _estimates(each)]
    if not isinstance(printed, dict):
        return []
    if "estimate" in printed:
        return np.ravel(printed["estimate"]).tolist()
    return _estimates(list(printed.values()))


def check_command_line(entry):
    """One command asks for every analysis that works in Python, and prints them all."""
    result, analyses = live_analyses(entry)
    table = analysed_table(entry).assign(rule=lambda t: 1 * (t.kind == "a"))
    data, estimand = table, entry.estimand
    if entry.split is not None:
        data, estimand = entry.split(table, estimand)
    asked = [name for name in FLAGS if not isinstance(analyses[name], dd.DataError)]
    with tempfile.TemporaryDirectory() as folder:
        question, path = _question(estimand, Path(folder)), Path(folder) / "table.csv"
        if question is None:
            return
        data.to_csv(path, index=False)
        words = ["estimate", str(path), *question, "--n-jobs=1", "--json"]
        words.append(f"--outcome={_outcome_text(entry.outcome)}")
        words += [f"{flag(name)}={_text(value)}" for name, value in OPTIONS.items()]
        words += [word for name in asked for word in FLAGS[name][0]]
        if (label := compared_label(result)) is not None:
            words.append(f"--subgroup-of={label}")
        output, errors = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
            status = main(words)
    assert status == 0, errors.getvalue()
    printed = json.loads(output.getvalue())
    for name in asked:
        assert _estimates(printed[FLAGS[name][1]]), f"{name} prints no estimate"
    subgroups = run(entry, table, **OPTIONS).result.subgroups("kind", of=label)
    expected = subgroups.table().estimate
    np.testing.assert_allclose(_estimates(printed["subgroups"])[: len(expected)], expected, 1e-6)
