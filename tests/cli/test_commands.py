import json
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import directdml as dd
from tests.simulated import confounded, linear, simulate

QUICK = "--outcome y --penalty 0.01 --regressor linear --repeats 1"


def test_demo(run):
    status, out, _ = run("demo")
    assert status == 0
    assert 3.0 < float(out.split("Estimate")[1].split()[0]) < 3.8
    assert all(word in out for word in ("95% confidence interval", "smd_after", "smokeyrs"))


def test_lalonde_as_it_stands(run, lalonde):
    lalonde.to_csv("l.csv", index=False)
    status, out, err = run("estimate l.csv --estimand att --outcome re78 --treatment treat --json")
    record = json.loads(out)
    assert (status, record["format_version"], record["estimand"], record["n"]) == (0, 4, "ATT", 614)
    assert record["conf_int"][0] < 1794 < record["conf_int"][1]
    assert all(warning in err for warning in record["warnings"])


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("ate", "--treatment d"),
        ("atc", "--treatment D --treated 1"),
        ("mean", "--treatment d --level 1"),
        ("ame", "--treatment d"),
        ("shift", "--treatment d --by 0.5"),
        ("covariate-shift", "--target target.csv"),
    ],
)
def test_each_estimand_matches_python(run, name, flags):
    truth = simulate(name, 300)
    truth.data.to_csv("s.csv", index=False)
    getattr(truth.estimand, "target", truth.data).to_csv("target.csv", index=False)
    out = run(f"estimate s.csv --estimand {name} {flags} {QUICK} --json")[1]
    assert json.loads(out)["estimate"] == pytest.approx(linear(truth.data, truth.estimand).estimate)


def test_targeting_and_further_analyses(run, table, tmp_path):
    data = table.assign(y=table.y > 0, g=table.index // 10, w=1 + table.index % 3)
    data.to_csv("s.csv", index=False)
    line = (
        f"estimate s.csv --estimand att --treatment d {QUICK} --method tmle --weighting variance "
        "--iterations 1 --cluster g --sample-weight w --folds 2 --subgroups b --ratio odds "
        "--sensitivity 0.1 --benchmark a --compare"
    )
    record = json.loads(run(f"{line} --json --report r.html")[1])
    expected = linear(
        data, dd.ATT("d"), method="tmle", iterations=1, cluster="g", sample_weight="w", folds=2
    )
    assert record["std_error"] == pytest.approx(expected.std_error)
    assert record["odds_ratio"]["estimate"] == pytest.approx(expected.odds_ratio().estimate)
    assert record["sensitivity"]["bounds"] == pytest.approx(expected.sensitivity(0.1, 0.1).bounds)
    assert (len(record["subgroups"]), len(record["rounds"])) == (4, 2)
    assert (tmp_path / "r.html").stat().st_size > 10_000
    assert "Robustness value" in run(line)[1]


def test_weights_file(run, table):
    data = table.assign(d=np.where(table.d, "=cmd()", "none"))
    data.loc[2, "d"] = None
    data.to_csv("s.csv", index=False)
    line = "weights s.csv --estimand att --treatment d --treated =cmd() --outcome y -o w.csv"
    assert run(line)[0] == 0
    written = pd.read_csv("w.csv")
    expected = dd.balancing_weights(data.drop(columns="y"), dd.ATT("d", "=cmd()"))
    assert list(written) == ["row", "d", "weight", "alpha"]
    assert set(written.d.dropna()) == {"'=cmd()", "none"}
    np.testing.assert_allclose(written.weight, expected.weights)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("estimate no.csv --estimand ate --treatment d --outcome y", "no file 'no.csv'"),
        ("estimate t.csv --estimand ate --treatment dd --outcome y", "Did you mean 'd'"),
        ("estimate t.csv --estimand ate --outcome y", "needs --treatment"),
        ("estimate t.csv --estimand ate --treatment d", "--outcome"),
        ("estimate t.csv --estimand ate --treatment d --outcome y --by 1", "does not apply"),
        ("estimate t.csv --estimand ate --treatment d --outcome y --folds 0", "folds must be"),
        ("estimate t.csv --estimand ate --treatment d --outcome y --report t.csv", "overwrite"),
        ("estimate t.csv --estimand ame --treatment a --outcome y --divergence kl", "hyperbolic"),
        ("estimate t.csv --estimand ate --treatment a --outcome y", "--estimand ame --treatment a"),
        ("estimate t.csv --estimand ate --treatment d --outcome y --report r.pdf", "'r.html'"),
        ("estimate t.csv --estimand ate --treatment d --outcome y --clusters a", "--cluster?"),
        ("estimate t.csv --estimand ate --treatment d --outcome y --balanced 0", "not apply"),
        ("estimate t.csv --estimand ate --treatment d --outcome y --pool", "two or more"),
        ("estimate t.csv u.csv --estimand ate --treatment d --outcome y", "Add --pool"),
        ("estimate t.csv --estimand eta --treatment d --outcome y", "Choose from ate, att"),
        ("weights t.csv --estimand late --treatment d -o w.csv", "no one set of weights"),
        ("weights t.csv --estimand late --instrument a -o w.csv", "no one set of weights"),
        ("weights t.csv --estimand ate --treatment d -o w.xlsx", "'w.csv'"),
        ("weights t.csv --estimand ate --treatment d -o ./t.csv", "overwrite the input"),
        ("weights t.csv --estimand ate --treatment d -o nowhere/w.csv", "does not exist"),
        ("weights t.csv --estimand ate --treatment d --divergence power -o w.csv", "power:1"),
        ("weights t.csv --estimand ate --treatment d --divergence bounded:0,1 -o w.csv", "Widen"),
        ("weights . --estimand ate --treatment d -o /w.csv", "could not be read"),
    ],
)
def test_a_mistake_is_one_message_and_changes_nothing(run, tmp_path, line, message):
    before = (tmp_path / "t.csv").read_bytes()
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_nothing_heavy_is_imported():
    code = (
        "import sys, directdml as dd, directdml.cli.main; assert 'numpy' not in sys.modules; "
        "import lightgbm; theirs = set(sys.modules); "  # LightGBM 4.5 brings Dask and matplotlib.
        "[getattr(dd, name) for name in dd.__all__]; "
        "print({'torch', 'dask', 'matplotlib'} & set(sys.modules) - theirs)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_stops_it(tmp_path):
    import pty
    import termios

    confounded(3000).data.to_csv(tmp_path / "t.csv", index=False)
    line = "estimate t.csv --estimand ate --treatment d --outcome y --riesz forest --repeats 200"
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    command = [sys.executable, "-m", "directdml", *line.split()]

    def restore_interrupts():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        command, cwd=tmp_path, stderr=theirs, preexec_fn=restore_interrupts
    ) as process:
        os.close(theirs)
        shown = b""
        while b"Cross-fitting" not in shown:
            shown += os.read(ours, 1000)
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130
    assert b"Traceback" not in os.read(ours, 10_000)
    os.close(ours)
