"""What a flag's text stands for: a number, a list, a pair."""

from __future__ import annotations

import csv
from argparse import ArgumentTypeError


def _cells(listed: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([listed], skipinitialspace=True), [])]


def names(listed: str) -> list[str]:
    """Comma-separated names. One that holds a comma goes in double quotes."""
    return [cell for cell in _cells(listed) if cell]


def names_by_period(listed: str) -> list[list[str]]:
    return [names(period) for period in listed.split(";")]


def name_for_each_period(listed: str) -> list[str | None]:
    return [cell or None for cell in _cells(listed)]


def number_or_word(value: str) -> float | str:
    for kind in (int, float):
        try:
            return kind(value)
        except ValueError:
            continue
    return value


def numbers(listed: str) -> list[float]:
    try:
        return [float(cell) for cell in names(listed)]
    except ValueError:
        raise ArgumentTypeError(f"{listed!r} is not a list of numbers such as 1,2.5") from None


def count_or_edges(listed: str) -> int | list[float]:
    return int(listed) if listed.strip().isdigit() else numbers(listed)


def window(listed: str) -> tuple[int, int]:
    try:
        first, last = map(int, names(listed))
    except ValueError:
        raise ArgumentTypeError(f"{listed!r} is not two whole numbers such as -4,4") from None
    return first, last


def labels(listed: str) -> dict[str, str]:
    pairs = [cell.partition("=") for cell in names(listed)]
    if not all(column and words for column, _, words in pairs):
        raise ArgumentTypeError(f"{listed!r} is not a list such as 'qsmk=Quit smoking,wt=Weight'")
    return {column.strip(): words.strip() for column, _, words in pairs}


def for_each_arm(listed: str) -> float | str | dict[str, float | str]:
    """One number or column, or one for each arm, as in `a=0.5,b=column`."""
    pairs = [cell.rpartition("=") for cell in names(listed)]
    if not pairs or not all(arm for arm, _, _ in pairs):
        return number_or_word(listed)
    values = {arm.strip(): number_or_word(value.strip()) for arm, _, value in pairs}
    if len(values) < len(pairs):
        raise ArgumentTypeError(f"{listed!r} names an arm twice")
    return values
