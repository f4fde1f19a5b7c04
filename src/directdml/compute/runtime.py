"""Running work: threads, interruption and progress."""

from __future__ import annotations

import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import TypeVar

import joblib
from sklearn import config_context, get_config
from tqdm import tqdm

from directdml.compute.process import borrowed_process
from directdml.errors import DataError
from directdml.spelling import argument

T = TypeVar("T")
R = TypeVar("R")
PROGRESS_DELAY = 1.5

_thread = threading.local()
_cancelled: set[str] = set()


@contextmanager
def _setting(**values: object) -> Iterator[None]:
    before = dict(vars(_thread))
    vars(_thread).update(values)
    try:
        yield
    finally:
        vars(_thread).clear()
        vars(_thread).update(before)


@contextmanager
def workers(n_jobs: int | None) -> Iterator[None]:
    """Share the cores among our own tasks. None means joblib's setting, or else every core."""
    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise DataError(
            f"{argument('n_jobs')} must be a non-zero whole number or None, not {n_jobs!r}."
        )
    chosen = n_jobs or getattr(_thread, "n_jobs", None) or joblib.parallel.get_active_backend()[1]
    bar = _progress("Fitting", None)
    with borrowed_process(), bar, _setting(n_jobs=chosen or -1, bar=bar):
        yield


@contextmanager
def on_this_thread() -> Iterator[None]:
    """For work so short that starting threads costs more. A backend that the user chose is kept."""
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    is_local = isinstance(backend, joblib.parallel.ThreadingBackend)
    with _setting(n_jobs=1) if is_local else nullcontext():
        yield


def checkpoint() -> None:
    """Show a sign of life, or stop a thread whose caller was interrupted. Long loops call this."""
    if (bar := getattr(_thread, "bar", None)) is not None:
        bar.update()
    if getattr(_thread, "token", None) in _cancelled:
        raise KeyboardInterrupt


def _task(token: str, configuration: dict[str, object], work: Callable[[], R]) -> R:
    """scikit-learn keeps its configuration by thread, so the caller's is carried over."""
    with _setting(n_jobs=1, token=token), config_context(**configuration):
        checkpoint()
        return work()


def _progress(label: str, total: int | None) -> tqdm:
    """A bar that appears after a moment in a terminal or notebook, and never in a pipe."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    quiet = not watched or hasattr(_thread, "token")
    style = {"leave": False, "position": 0, "unit": " steps"}
    return tqdm(total=total, desc=label, delay=PROGRESS_DELAY, disable=quiet, **style)


def _pool(n_jobs: int) -> joblib.Parallel:
    """Results come back one by one, to move the progress bar, from a backend that can do so."""
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    if isinstance(backend, joblib.parallel.MultiprocessingBackend):
        # It sends work with `pickle`, which cannot carry a fit's closures. loky uses cloudpickle.
        return joblib.Parallel(n_jobs=n_jobs, backend="loky", return_as="generator")
    one_by_one = getattr(backend, "supports_return_generator", False)
    return_as = "generator" if one_by_one else "list"
    return joblib.Parallel(n_jobs=n_jobs, prefer="threads", return_as=return_as)


def run_tasks(tasks: Sequence[Callable[[], R]], label: str) -> list[R]:
    """Run independent fits through joblib: on threads, or on the backend the user configured."""
    token, n_jobs = getattr(_thread, "token", uuid.uuid4().hex), getattr(_thread, "n_jobs", 1)
    results, configuration = [], get_config()
    with _progress(label, len(tasks)) as bar, _setting(bar=None):
        if n_jobs == 1 or len(tasks) == 1:
            outputs = (task() for task in tasks)
        else:
            pool = _pool(n_jobs)
            outputs = pool(joblib.delayed(_task)(token, configuration, task) for task in tasks)
        try:
            for output in outputs:
                results.append(output)
                bar.update()
        except BaseException:
            if not hasattr(_thread, "token"):
                _cancelled.add(token)
            raise
    return results


_cores = cache(joblib.cpu_count)


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Map short array operations over this process's threads, keeping their order."""
    n_jobs, cores = getattr(_thread, "n_jobs", 1), 1
    if n_jobs != 1 and len(items) > 1:
        cores = _cores()
    threads = min(n_jobs if n_jobs > 0 else cores + 1 + n_jobs, cores)
    if threads <= 1:
        checkpoint()
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        run = partial(_task, "", get_config())
        return list(pool.map(run, [partial(function, item) for item in items]))


@contextmanager
def in_task() -> Iterator[Callable[[Callable[[], R]], Callable[[], R]]]:
    """Gives a wrapper for work on other threads, which stops if this thread is interrupted."""
    token = uuid.uuid4().hex
    try:
        yield lambda work: partial(_task, token, get_config(), work)
    except BaseException:
        _cancelled.add(token)
        raise


def on_own_thread(work: Callable[[], R]) -> R:
    """Run work that changes its thread's state, as LightGBM does to its log level."""
    if hasattr(_thread, "token"):
        return work()
    with ThreadPoolExecutor(1) as pool, in_task() as wrapped:
        return pool.submit(wrapped(work)).result()
