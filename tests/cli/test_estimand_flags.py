import json
import shlex

import numpy as np
import pytest

import directdml as dd
from benchmarks.designs.questions import QUESTIONS
from directdml.cli.main import main

SPELLINGS = {
    "ATO": "ato --treatment d",
    "known propensity": "ate --treatment d --propensity p",
    "dose-response": "dose-response --treatment d --at -1.5,-1,-.5,0,.5,1,1.5",
    "LATE": "late --treatment d --instrument z",
    "staggered": "staggered-did --unit unit --time time --first-treated first --control never",
    "cross-sections": "cross-section-did --group d --period t",
    "quantiles": "quantile --treatment d --q .25,.5,.75",
    "regime, 2 periods": (
        "regime --treatments a1,a2 --regime 1 --time-varying 'l1;l2' --observed c1,c2"
    ),
    "mediation": "mediation --treatment d --mediators m",
    "survival": "survival --treatment d --event-column event --at .3,.6,.9,1.2",
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_gives_the_librarys_answer(name, tmp_path, capsys):
    question = QUESTIONS[name]
    table, _ = question.simulate(np.random.default_rng(0), 400, False)
    table.to_csv(tmp_path / "a.csv", index=False)
    line = shlex.split(
        f"estimate {tmp_path}/a.csv --outcome y --folds 1 --estimand {SPELLINGS[name]}"
    )
    expected = dd.estimate(table, question.estimand, outcome="y", folds=1, **question.options)
    assert main([*line, "--json"]) == 0
    found = type(expected).from_json(capsys.readouterr().out)
    np.testing.assert_allclose(found.to_frame().estimate, expected.to_frame().estimate)
    assert main(line) == 0
    assert str(found) in capsys.readouterr().out


def test_who_is_affected_and_whom_to_treat(table, tmp_path, capsys):
    table.assign(same=1).to_csv(tmp_path / "a.csv", index=False)
    line = f"estimate {tmp_path}/a.csv --estimand ate --treatment d --outcome y --repeats 1"
    line += " --projection a,b --cate --policy a --depth 1 --cost 1"
    assert main([*line.split(), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["projection"][1]["estimate"] == pytest.approx(1, abs=0.3)
    assert record["cate"]["calibration"]["p_value"] < 0.01
    assert record["policy"]["rules"].startswith("if a <=")
    assert main(line.split()) == 0
    assert "".join(capsys.readouterr()).count("'same'") == 1
