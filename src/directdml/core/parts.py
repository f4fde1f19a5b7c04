"""A collection that is visited part by part, whether it lives here or on a cluster."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

import pandas as pd

from directdml.core.runtime import thread_map

T = TypeVar("T")
R = TypeVar("R")


def add(a: Any, b: Any) -> Any:
    """Add two partial sums: arrays, labelled tables, or tuples of these."""
    if isinstance(a, tuple):
        return tuple(add(x, y) for x, y in zip(a, b, strict=True))
    if isinstance(a, pd.Series | pd.DataFrame):
        return pd.concat([a, b]).groupby(level=0, sort=False).sum()
    return a + b


class _Chain:
    """Steps fused into one task, so that a worker never keeps what lies between them."""

    def __init__(self, steps: tuple[Callable[[Any], Any], ...]) -> None:
        self.steps = steps

    def __call__(self, item: Any) -> Any:
        return reduce(lambda value, step: step(value), self.steps, item)


@dataclass(frozen=True)
class Parts(Generic[T]):
    """Items and the lazy steps that turn each into a part. Remote items are Dask delayeds."""

    items: Sequence[Any]
    remote: bool = False
    steps: tuple[Callable[[Any], Any], ...] = ()

    def map(self, function: Callable[[T], R]) -> Parts[R]:
        return Parts(self.items, self.remote, (*self.steps, function))

    def kept(self) -> Parts[T]:
        """In memory, the parts computed once and held. On a cluster they stay lazy."""
        return self if self.remote else Parts(self.each(lambda part: part))

    def delayed(self) -> list[Any]:
        from dask import delayed

        call = delayed(_Chain(self.steps), pure=False, traverse=False)
        return [call(item) for item in self.items]

    def each(self, function: Callable[[T], R]) -> list[R]:
        mapped = self.map(function)
        if not self.remote:
            return thread_map(_Chain(mapped.steps), self.items)
        from dask import compute

        return list(compute(*mapped.delayed()))

    def total(self, function: Callable[[T], R]) -> R:
        """The sum over parts, always taken in the same order."""
        return reduce(add, self.each(function))
