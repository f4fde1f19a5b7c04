"""Dask, with real worker processes on loopback."""

import json
import os
import signal

import dask.dataframe as ddf
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from sklearn.linear_model import Ridge

import directdml as dd
from directdml.cli.main import main
from tests.simulated import confounded, linear, simulate

pytestmark = pytest.mark.xdist_group("cluster")
N = 16_000


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as connected:
        yield connected


def messy(data):
    data = data.assign(k=np.arange(N) % 2, g=np.where(np.arange(N) < 14_000, "early", "late"))
    data.loc[::50, "b"], data.loc[3::700, "y"] = np.nan, np.nan
    return data


def assert_same(spread, local):
    assert spread.estimate == pytest.approx(local.estimate, abs=1e-8)
    assert spread.std_error == pytest.approx(local.std_error, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ate", {"riesz": "linear", "method": "tmle"}),
        ("att", {"riesz": dd.KernelRiesz(n_components=10), "sample_weight": "w", "cluster": "c"}),
        ("ame", {"riesz": dd.LinearRiesz(basis="splines")}),
    ],
)
def test_equals_the_answer_in_memory(client, name, options):
    truth = simulate(name, N)
    data = messy(truth.data).assign(w=1 + np.arange(N) % 3, c=np.arange(N) % 400)
    local = linear(data, truth.estimand, folds="k", **options)
    spread = linear(ddf.from_pandas(data, 3), truth.estimand, folds="k", **options)
    assert_same(spread, local)
    assert spread.warnings == local.warnings
    assert isinstance(spread.alpha, ddf.Series)
    pd.testing.assert_series_equal(spread.influence.compute(), local.influence, atol=1e-7)
    pd.testing.assert_frame_equal(spread.balance(), local.balance(), atol=1e-7)
    assert spread.sensitivity().bounds == pytest.approx(local.sensitivity().bounds)


def test_two_samples_with_fold_labels_as_an_array(client):
    truth, folds = simulate("covariate-shift", N), np.arange(N) % 2
    estimand = dd.CovariateShift(ddf.from_pandas(truth.estimand.target, 2))
    spread = linear(ddf.from_pandas(truth.data, 2), estimand, folds=folds)
    assert_same(spread, linear(truth.data, truth.estimand, folds=folds))


def test_learners_that_need_every_row_are_refused(client, table):
    spread = ddf.from_pandas(table, 2)
    for options in ({"riesz": "boosting"}, {"regressor": Ridge()}, {"weighting": "variance"}):
        with pytest.raises(dd.DataError, match=r"\.compute\(\)"):
            linear(spread, **options)


def test_folds_go_to_the_cluster_through_joblib(client, table):
    from distributed import get_task_stream

    local = dd.estimate(table, dd.ATE("d"), outcome="y", repeats=1)
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        assert_same(dd.estimate(table, dd.ATE("d"), outcome="y", repeats=1), local)
    assert stream.data


def test_the_command_line_takes_a_folder_and_a_scheduler(client, tmp_path, capsys):
    data = confounded(N).data
    ddf.from_pandas(data, 3).to_parquet(tmp_path / "t")
    line = f"{tmp_path}/t --estimand ate --treatment d --outcome y"
    line += f" --scheduler {client.scheduler.address}"
    assert main(f"estimate {line} --folds 2 --json".split()) == 0
    record = json.loads(capsys.readouterr().out)
    assert abs(record["estimate"] - 1) < 3 * record["std_error"] < 0.1
    assert (record["warnings"], record["settings"]["riesz_used"]) == ([], "auto")
    assert main(f"weights {line} -o {tmp_path}/w.csv".split()) == 0
    expected = dd.balancing_weights(data.drop(columns="y"), dd.ATE("d")).weights
    np.testing.assert_allclose(pd.read_csv(tmp_path / "w.csv").weight, expected, rtol=1e-8)


def test_a_worker_lost_mid_fit_changes_nothing(client, tmp_path):
    data, marker, driver = messy(confounded(N).data), tmp_path / "killed", os.getpid()

    def fatal_once(z):
        """The basis is first called on a worker when the solver starts its sums."""
        if os.getpid() != driver and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return z

    options = {"folds": "k", "riesz": dd.LinearRiesz(basis=fatal_once, penalty=0.01)}
    assert_same(linear(ddf.from_pandas(data, 4), **options), linear(data, **options))
    assert marker.exists()


def test_the_default_and_further_analyses_need_no_gathering(client):
    data = confounded(N, logit=lambda a: np.cos(2 * a)).data.assign(k=np.arange(N) % 2)
    data["y"] += 10 + 3 * np.cos(2 * data.a)
    spread, local = (
        dd.estimate(t, dd.ATE("d"), outcome="y", folds="k")
        for t in (ddf.from_pandas(data, 3), data)
    )
    assert_same(spread, local)
    assert abs(spread.estimate - 1) < 3 * spread.std_error < 0.1
    pd.testing.assert_frame_equal(spread.by("a"), local.by("a"))
    assert_same(spread.risk_ratio(), local.risk_ratio())


def test_a_series_of_weights_is_matched_by_its_index(client, table):
    weights, folds = np.exp(table.a), table.index % 2
    spread = linear(ddf.from_pandas(table, 2), sample_weight=weights[::-1], folds=np.asarray(folds))
    assert_same(spread, linear(table, sample_weight=weights, folds=folds))


def test_rows_that_come_in_a_new_order_each_time(client):
    data = confounded(N).data.assign(k=np.arange(N) % 2)
    lazy = ddf.from_pandas(data, 3)
    expected = linear(data, folds="k").estimate
    assert linear(lazy.shuffle("b"), folds="k").estimate == pytest.approx(expected, abs=1e-3)
    # A cluster may reuse a partition while it is probed. Then a later pass notices the new order.
    try:
        found = linear(lazy.map_partitions(lambda part: part.sample(frac=1)), folds="k").estimate
    except dd.DataError as error:
        assert "each time it is computed" in str(error)
    else:
        assert found == pytest.approx(expected, abs=1e-3)


def test_dasks_own_errors_become_ours(client, table):
    broken = ddf.from_pandas(table, 2).map_partitions(lambda part: part["nothing"], meta=table[:0])
    with pytest.raises(dd.DataError, match=r"Dask could not compute the table \(KeyError"):
        linear(broken)


def test_a_small_first_partition_hides_no_identifier(client, table):
    keyed = table.assign(key=table.y.rank().astype(int) + 10_000)
    lazy = ddf.from_map(lambda rows: keyed[rows], [slice(10), slice(10, None)])
    assert linear(lazy).covariates == ["a", "b"]
