import subprocess
import sys

import joblib
import matplotlib
import pytest
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

import directdml as dd
from directdml.compute import memory
from directdml.compute.process import borrowed_process
from directdml.errors import DataError
from tests.simulated import linear

OVERLAPPING_FITS = """
import warnings
from concurrent.futures import ThreadPoolExecutor
import lightgbm, numpy as np, pandas as pd, threadpoolctl
from sklearn.linear_model import Ridge
import directdml as dd

table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=["x", "d", "y"])
table["d"] = table.d > 0

def fit(seed):
    options = {"riesz": "boosting", "regressor": Ridge(), "repeats": 1, "n_jobs": 1}
    return str(dd.estimate(table, dd.DiD("d", "x"), outcome="y", random_state=seed, **options))

def state():
    return list(warnings.filters), [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

fit(0).encode("cp1252")
before = state()
list(ThreadPoolExecutor(3).map(fit, range(6)))
assert state() == before
lightgbm.train({"objective": "l2"}, lightgbm.Dataset(table[["x"]], table.y), 1)
"""


def test_overlapping_fits_leave_the_process_as_it_was():
    done = subprocess.run([sys.executable, "-c", OVERLAPPING_FITS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "[LightGBM] [Info]" in done.stdout


def test_blas_has_one_thread_even_inside_the_users_own_limit():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before = blas_threads()
        with borrowed_process():
            assert blas_threads() == {1}
        assert blas_threads() == before


def test_the_report_ignores_the_users_plot_settings(table, tmp_path):
    result = linear(table)
    with matplotlib.rc_context({"text.usetex": True, "font.size": 40}):
        styled = result.report(tmp_path / "a.html").read_text()
        assert matplotlib.rcParams["font.size"] == 40
    assert styled == result.report(tmp_path / "b.html").read_text()


@pytest.mark.parametrize(
    ("folder", "limit", "usage"),
    [
        ("job", "memory.max", "memory.current"),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ],
)
def test_the_memory_refusal_respects_a_containers_limit(
    tmp_path, monkeypatch, folder, limit, usage
):
    (tmp_path / folder).mkdir()
    (tmp_path / folder / limit).write_text("500000000\n")
    (tmp_path / folder / usage).write_text("200000000\n")
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(memory, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUP", tmp_path / "own")
    with pytest.raises(DataError, match=r"0\.4 GB of memory, and 0\.3 GB is free"):
        memory.require_memory(5e7, "This", "")


class _BatchBackend(joblib.parallel.ThreadingBackend):
    """As the backends of Ray and Spark, it gives its results only when all are ready."""

    supports_return_generator = False


@pytest.mark.parametrize("backend", ["multiprocessing", "sequential", _BatchBackend()])
def test_every_backend_of_joblib_gives_the_same_answer(table, backend):
    options = {"outcome": "y", "riesz": "linear", "regressor": Ridge(), "folds": 2, "repeats": 1}
    expected = dd.estimate(table, dd.ATE("d"), n_jobs=1, **options).estimate
    with joblib.parallel_config(backend=backend):
        assert dd.estimate(table, dd.ATE("d"), n_jobs=2, **options).estimate == expected
