"""Time a call, and watch its peak memory."""

from __future__ import annotations

import gc
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import psutil
from threadpoolctl import threadpool_limits


class Measure(NamedTuple):
    """`peak` is the most resident memory added during the call, in bytes."""

    seconds: float
    peak: int
    value: Any


def measure(call: Callable[[], Any], clock: Callable[[], float] = time.perf_counter) -> Measure:
    gc.collect()
    process, done = psutil.Process(), threading.Event()
    seen = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            seen.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = clock()
    try:
        value = call()
        seconds = clock() - start
    finally:
        done.set()
        watcher.join()
    return Measure(seconds, max(seen) - seen[0], value)


def best_of(times: int, call: Callable[[], Any]) -> Measure:
    """The least time and the greatest peak. No run holds memory while the next one is timed."""
    runs = [measure(call)._replace(value=None) for _ in range(times - 1)] + [measure(call)]
    return Measure(min(run.seconds for run in runs), max(run.peak for run in runs), runs[-1].value)


def processor_time(call: Callable[[], Any]) -> Measure:
    """Like `measure`, in processor time on one thread, which a busy machine hardly changes."""
    with threadpool_limits(1):
        return measure(call, time.process_time)
