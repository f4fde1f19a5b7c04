"""Let fits that run side by side share each pass over a table that is costly to read."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

from directdml.compute.runtime import in_task

Request = TypeVar("Request")
R = TypeVar("R")

_thread = threading.local()


class Rendezvous(Generic[Request]):
    """Requests wait until every running task has made one, and are then served together."""

    def __init__(self, serve: Callable[[list[Request]], Sequence[object]]) -> None:
        self.serve, self.lock = serve, threading.Lock()
        self.running = 0
        self.waiting: list[tuple[Request, Future[object]]] = []

    def _serve_if_all_wait(self) -> None:
        if not self.waiting or len(self.waiting) < self.running:
            return
        requests, futures = zip(*self.waiting, strict=True)
        self.waiting = []
        try:
            answers = self.serve(list(requests))
        except BaseException as error:  # Every waiting task must hear of it, or it would hang.
            for future in futures:
                future.set_exception(error)
        else:
            for future, answer in zip(futures, answers, strict=True):
                future.set_result(answer)

    def ask(self, request: Request) -> object:
        future: Future[object] = Future()
        with self.lock:
            self.waiting.append((request, future))
            self._serve_if_all_wait()
        return future.result()

    def _attend(self, task: Callable[[], R]) -> R:
        _thread.meeting = self
        try:
            return task()
        finally:
            del _thread.meeting
            with self.lock:
                self.running -= 1
                self._serve_if_all_wait()

    def run(self, tasks: Sequence[Callable[[], R]]) -> list[R]:
        """Each task has a thread, though most of them are waiting at any time."""
        self.running = len(tasks)
        with ThreadPoolExecutor(len(tasks)) as pool, in_task() as wrapped:
            return list(pool.map(self._attend, map(wrapped, tasks)))


def current_meeting() -> Rendezvous[object] | None:
    return getattr(_thread, "meeting", None)
