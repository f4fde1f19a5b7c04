"""Settings that belong to the whole process, which a call must leave as it found them."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    """Finding the loaded libraries is slow. SciPy brings a second BLAS, so it is loaded first."""
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


class _Borrowed:
    """Calls may overlap on threads. The first to start saves, and the last to end restores."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls = 0
        self.undo = ExitStack()

    def enter(self) -> None:
        with self.lock:
            if self.calls == 0:
                self.undo.enter_context(_controller().limit(limits=1, user_api="blas"))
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
        yield
    finally:
        _borrowed.leave()
