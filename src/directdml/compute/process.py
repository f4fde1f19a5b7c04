"""Settings that belong to the whole process, which a call must leave as it found them."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    """Finding the loaded libraries is slow. SciPy brings a second BLAS, so it is loaded first."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    blas = _controller().select(user_api="blas")
    with ExitStack() as undo:
        if any(pool["num_threads"] != 1 for pool in blas.info()):
            undo.enter_context(blas.limit(limits=1))
        yield


@contextmanager
def _limit_held_by_a_keeper() -> Iterator[None]:
    """Only the thread that set OpenBLAS's limit may lift it, and any call may be last to end."""
    with ThreadPoolExecutor(1) as keeper:
        held = ExitStack()
        keeper.submit(held.enter_context, _one_blas_thread()).result()
        try:
            yield
        finally:
            keeper.submit(held.close).result()


class _Borrowed:
    """Calls may overlap on threads. The first to start saves, and the last to end restores."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0
        self.undo = ExitStack()

    def enter(self) -> None:
        with self.lock:
            if self.calls == 0:
                self.undo.enter_context(_limit_held_by_a_keeper())
                # Libraries change the filters for a moment, and threads can interleave that.
                self.undo.callback(_restore_filters, warnings.filters, list(warnings.filters))
            self.calls += 1

    def leave(self) -> None:
        with self.lock:
            self.calls -= 1
            if self.calls == 0:
                self.undo.close()


def _restore_filters(original: object, saved: list[object]) -> None:
    assert isinstance(original, list)
    original[:] = saved
    warnings.filters = original


_borrowed = _Borrowed()


@contextmanager
def borrowed_process() -> Iterator[None]:
    """Hold BLAS to one thread, so that cores are not oversubscribed and sums always repeat."""
    _borrowed.enter()
    try:
        # The keeper has no effect if the limit is one for each thread, or this thread has set it.
        with _one_blas_thread():
            yield
    finally:
        _borrowed.leave()
