"""Options as messages refer to them: objects that print for Python or for the command line.

A message is written once, as in `f"Use {option('missing', 'drop')}."`. It then reads
"Use missing='drop'." in Python, and "Use --missing drop." on the command line. The choice is made
when the object is printed, so such a message belongs in a function and not in a constant.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Placeholder:
    """A value that the user is to choose, such as the `lo` of `Bounded(lo, hi)`."""

    name: str

    def __repr__(self) -> str:
        return self.name


NO_VALUE = Placeholder("")


class Interface(Protocol):
    """What spells options for users who do not write Python."""

    def option(self, option: Option) -> str: ...

    def call(self, call: Call) -> str: ...


_interfaces: list[Interface] = []
"""It belongs to the process, because a fit raises errors and cautions on many threads."""


@contextmanager
def spelled_by(interface: Interface) -> Iterator[None]:
    _interfaces.append(interface)
    try:
        yield
    finally:
        _interfaces.pop()


@dataclass(frozen=True)
class Option:
    """A keyword argument, with or without a value. A `bare` one has no equals sign."""

    name: str
    value: object = NO_VALUE
    bare: bool = False

    @property
    def in_python(self) -> str:
        return self.name if self.bare else f"{self.name}={self.value!r}"

    def __str__(self) -> str:
        return _interfaces[-1].option(self) if _interfaces else self.in_python


@dataclass(frozen=True)
class Call:
    """An estimand, a learner, a divergence or a result's method, with any arguments."""

    name: str
    by_position: tuple[object, ...]
    by_name: Mapping[str, object]

    @property
    def in_python(self) -> str:
        listed = [repr(value) for value in self.by_position]
        listed += [f"{name}={value!r}" for name, value in self.by_name.items()]
        is_class = self.name[0].isupper()
        return self.name if is_class and not listed else f"{self.name}({', '.join(listed)})"

    def __str__(self) -> str:
        return _interfaces[-1].call(self) if _interfaces else self.in_python


def option(name: str, value: object = NO_VALUE) -> Option:
    """`treated=` or `missing='drop'`, which are `--treated` and `--missing drop`."""
    return Option(name, value)


def argument(name: str) -> Option:
    """An option as the subject of a sentence: `n_jobs`, which is `--n-jobs`."""
    return Option(name, bare=True)


def call(name: str, /, *by_position: object, **by_name: object) -> Call:
    """`AME('dose')`, which is `--estimand ame --treatment dose`. A class may stand alone."""
    return Call(name, by_position, by_name)
