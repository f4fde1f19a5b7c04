"""Errors, and the cautions that come with a result."""

from __future__ import annotations

import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from pathlib import Path

from directdml.spelling import argument

_ignored_codes: ContextVar[frozenset[str]] = ContextVar("ignored_codes", default=frozenset())
_held_back: ContextVar[list[Caution] | None] = ContextVar("held_back", default=None)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class DataError(ValueError):
    """The table, or an option, cannot answer the question as it was put.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [0, 1] * 10, "y": range(20)})
    >>> try:
    ...     dd.estimate(table, dd.ATE("d"), outcome="income")
    ... except dd.DataError as error:
    ...     print("income" in str(error))
    True
    """


class ConvergenceError(DataError):
    """A fit has no finite solution, or did not reach it. It is a kind of `DataError`.

    Examples
    --------
    No weights can give the controls the mean age of the treated, who are all older.

    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [0, 1] * 20, "age": [20, 60, 30, 70] * 10})
    >>> try:
    ...     dd.balancing_weights(table, dd.ATT("d"))
    ... except dd.ConvergenceError:
    ...     print("These arms cannot be balanced.")
    These arms cannot be balanced.
    """


class Caution(UserWarning):
    """Base of every statistical caution. Each also appears in the result's summary.

    Its `code`, such as "rows-left-out", is also on each string of a result's `warnings`.

    Parameters
    ----------
    *args : str
        The message, whose wording may change between releases.
    code : str, optional
        The kind of caution, which does not change.

    Examples
    --------
    In a simulation, silence the warnings. Each result still lists its own.

    >>> import warnings, directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [0, 1] * 50 + [None], "y": [1, 2, 3, 5] * 25 + [4]})
    >>> with warnings.catch_warnings(action="ignore", category=dd.Caution):
    ...     result = dd.estimate(table, dd.ATE("d"), outcome="y")
    >>> [caution.code for caution in result.warnings]
    ['rows-left-out']
    """

    def __init__(self, *args: object, code: str = "") -> None:
        super().__init__(*args)
        self.code = code

    @staticmethod
    @contextmanager
    def ignoring(*codes: str) -> Iterator[None]:
        """Within this `with` block, do not warn of these kinds. Results still list them.

        Parameters
        ----------
        *codes : str
            The codes of the cautions that you have already read.

        Yields
        ------
        None
            The block has no value.
        """
        token = _ignored_codes.set(_ignored_codes.get() | set(codes))
        try:
            yield
        finally:
            _ignored_codes.reset(token)


class DataWarning(Caution):
    """Rows or columns were left out, filled in or recoded.

    Parameters
    ----------
    *args : str
        The message, whose wording may change between releases.
    code : str, optional
        The kind of caution, which does not change.

    Examples
    --------
    >>> import warnings, directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"d": [0, 1] * 50 + [None], "y": [1, 2, 3, 5] * 25 + [4]})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = dd.estimate(table, dd.ATE("d"), outcome="y")
    >>> dd.DataWarning in [each.category for each in caught]
    True
    """


class OverlapWarning(Caution):
    """Part of the target population has too few comparable rows to trust the confidence interval.

    Parameters
    ----------
    *args : str
        The message, whose wording may change between releases.
    code : str, optional
        The kind of caution, which does not change.

    Examples
    --------
    >>> import warnings, directdml as dd, numpy as np, pandas as pd
    >>> x, noise, y = np.random.default_rng(0).normal(size=(3, 500))
    >>> table = pd.DataFrame({"x": x, "d": 4 * x + noise > 0, "y": y})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = dd.estimate(table, dd.ATE("d"), outcome="y", folds=1)
    >>> dd.OverlapWarning in [each.category for each in caught]
    True
    """


class EstimationWarning(Caution):
    """An assumption behind the chosen method looks doubtful on this table.

    Parameters
    ----------
    *args : str
        The message, whose wording may change between releases.
    code : str, optional
        The kind of caution, which does not change.

    Examples
    --------
    Four schools are too few for a clustered standard error to be trusted.

    >>> import warnings, directdml as dd, numpy as np, pandas as pd
    >>> school, y = np.arange(200) % 4, np.random.default_rng(0).normal(size=200)
    >>> table = pd.DataFrame({"school": school, "d": school % 2, "y": y})
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = dd.estimate(table, dd.ATE("d"), outcome="y", cluster="school")
    >>> dd.EstimationWarning in [each.category for each in caught]
    True
    """


class CautionText(str):
    """A caution's message with its code. A file from before there were codes gives an empty one."""

    code: str

    def __new__(cls, message: str, code: str = "") -> CautionText:
        text = super().__new__(cls, message)
        text.code = code
        return text


def reworded(caution: Caution, message: str) -> Caution:
    """A caution of the same class and code, in other words."""
    return type(caution)(message, code=caution.code)


@contextmanager
def holding_back_cautions() -> Iterator[list[Caution]]:
    """Within this block, `issue` adds its cautions to the list and does not warn of them."""
    held: list[Caution] = []
    token = _held_back.set(held)
    try:
        yield held
    finally:
        _held_back.reset(token)


def issue(cautions: Iterable[Caution]) -> list[str]:
    """Warn once of each distinct caution, at the user's own line, and return the messages."""
    package, level, frame = str(Path(__file__).parent), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    distinct = {str(caution): caution for caution in cautions}
    for caution in distinct.values():
        if (held := _held_back.get()) is not None:
            held.append(caution)
        elif caution.code not in _ignored_codes.get():
            warnings.warn(caution, stacklevel=level)
    return [CautionText(message, caution.code) for message, caution in distinct.items()]


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message, and count the rest."""
    names = [repr(item if isinstance(item, int | float) else str(item)) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def inert(text: object) -> str:
    """Text that cannot steer a terminal: control characters are spelled out."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], str(text))


def require_count(value: object, name: str, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise DataError(
            f"{argument(name)} must be a whole number, at least {least}, not {value!r}."
        )
    return int(value)


def require_choice(value: object, name: str, allowed: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in allowed:
        choices = ", ".join(map(repr, allowed))
        raise DataError(f"{argument(name)} must be one of {choices}; not {value!r}.")
