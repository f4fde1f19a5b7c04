"""Turn the user's columns into variables for the tree search, and its splits into questions."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal

import numpy as np
import pandas as pd

from directdml.analyses.features import Features
from directdml.analyses.policy_rules import AtMost, Holds, OneOf, Rule
from directdml.analyses.policy_tree import Node, Variable, smallest_leaf
from directdml.arrays.problem import Array
from directdml.tables.codecs import Category, Quantity
from directdml.tables.text import Labelled
from directdml.tables.timestamps import as_dates

BINS = 32
MOST_CATEGORIES = 100
"""Beyond this many, the rarest categories stay together."""


def _cut_points(values: Array, budget: float | None) -> Array:
    """Where a column may be cut: at its quantiles, more finely in its tails, and at the budget.

    Where a quantile falls among tied rows, there is a cut on each side of them.
    """
    ordered, distinct, n = np.sort(values), np.unique(values), len(values)
    if len(distinct) <= BINS:
        return distinct[:-1]
    tails = smallest_leaf(n) * 2 ** np.arange(40)
    lower_half = np.r_[tails[tails < n / BINS], np.arange(1, BINS // 2 + 1) * n // BINS]
    if budget is not None and 0 < int(budget * n) < n:
        lower_half = np.r_[lower_half, int(budget * n)]
    rows_below = np.r_[lower_half, n - lower_half]
    at_or_above = np.searchsorted(distinct, ordered[rows_below - 1])
    below = np.searchsorted(distinct, ordered[rows_below]) - 1
    places = np.unique(np.r_[at_or_above, below])
    return np.asarray(distinct[places[(places >= 0) & (places < len(distinct) - 1)]])


def _short_number(low: float, high: float) -> float:
    """A number with few digits, from `low` up to but not including `high`."""
    if float(f"{low:.6g}") == low:
        return low
    for digits in range(3, 16):
        rounded = float(Context(digits, ROUND_CEILING).plus(Decimal(low)))
        if rounded < high:
            return rounded
    return low


@dataclass(frozen=True)
class _Binned:
    """A quantity in bins. Its missing values, if any, are the first bin or else the last."""

    codec: Quantity
    values: Array
    cuts: Array
    missing_first: bool

    @property
    def variable(self) -> Variable:
        bins = np.searchsorted(self.cuts, self.values) + self.missing_first
        size = len(self.cuts) + 1 + bool(self.codec.missing)
        missing = 0 if self.missing_first else size - 1
        return Variable(np.where(np.isnan(self.values), missing, bins), size, True)

    @property
    def _holds(self) -> Holds:
        if self.codec.holds_dates:
            return "dates"
        kind = getattr(self.codec.dtype, "kind", None)
        return "days" if kind == "m" else "booleans" if kind == "b" else "numbers"

    def _shown(self, cut: float) -> float | str:
        if self._holds != "dates":
            return _short_number(cut, self.values[self.values > cut].min())
        moment = as_dates(np.array([cut]))[0]
        if zone := getattr(self.codec.dtype, "tz", None):
            moment = moment.tz_localize("UTC").tz_convert(zone)
        return str(moment).removesuffix(" 00:00:00")

    def question(self, first: Array) -> tuple[AtMost, bool]:
        """The question that a split asks, and whether "yes" leads to its first child."""
        codec, place = self.codec, int(first.sum()) - 1 - self.missing_first
        at_most, missing_is_yes, yes_is_first = None, True, place < 0
        if 0 <= place < len(self.cuts):
            cut = float(self.cuts[place])
            at_most, yes_is_first = self._shown(cut), True
            missing_is_yes = self.missing_first if codec.missing else bool(codec.fill <= cut)
        question = AtMost(
            column=codec.column,
            at_most=at_most,
            missing_is_yes=missing_is_yes,
            missing_seen=bool(codec.missing),
            holds=self._holds,
            decimal=codec.reader.decimal,
            day_first=codec.reader.day_first,
        )
        return question, yes_is_first


@dataclass(frozen=True)
class _Labels:
    """A category. `code_of_level` gives each level's code, and last of all a missing value's."""

    codec: Category
    code_of_level: Array
    variable: Variable

    @staticmethod
    def of(codec: Category, series: pd.Series) -> _Labels:
        n_levels = len(codec.levels)
        levels = codec.levels.codes(series) % (n_levels + 1)
        counts = np.bincount(levels, minlength=n_levels + 1)
        size = min(n_levels + bool(codec.missing), MOST_CATEGORIES)
        by_frequency = np.argsort(np.argsort(-counts, kind="stable"))
        code_of_level = np.minimum(by_frequency, size - 1)
        return _Labels(codec, code_of_level, Variable(code_of_level[levels], size, size <= 2))

    def question(self, first: Array) -> tuple[OneOf, bool]:
        """The question that a split asks, and whether "yes" leads to its first child."""
        codec, levels = self.codec, self.codec.levels
        goes_first = first[self.code_of_level]
        yes_is_first = bool(goes_first[:-1].mean() <= 0.5)  # The shorter list is the one named.
        yes = goes_first == yes_is_first
        labels = np.array(levels.labels, dtype=object)
        question = OneOf(
            column=codec.column,
            one_of=labels[yes[:-1]].tolist(),
            others=labels[~yes[:-1]].tolist(),
            missing_is_yes=bool(yes[-1] if codec.missing else first[0] == yes_is_first),
            missing_seen=bool(codec.missing),
            codes={
                label: value.code
                for label, value in zip(levels.labels, levels.values, strict=True)
                if isinstance(value, Labelled)
            },
        )
        return question, yes_is_first


@dataclass(frozen=True)
class PolicyColumns:
    """The variables that a tree may split, each with the column that it comes from."""

    sources: list[_Binned | _Labels]
    variables: list[Variable]

    @staticmethod
    def of(features: Features, budget: float | None) -> PolicyColumns:
        """A quantity with missing values gives two variables, so that they can go either way."""
        sources: list[_Binned | _Labels] = []
        for codec in features.encoder.codecs:
            series = features.frame[codec.column]
            if isinstance(codec, Category):
                sources.append(_Labels.of(codec, series))
                continue
            values = codec.reader(series)
            cuts = _cut_points(values[~np.isnan(values)], budget)
            sides = (True, False) if codec.missing else (False,)
            sources += [_Binned(codec, values, cuts, missing_first) for missing_first in sides]
        return PolicyColumns(sources, [source.variable for source in sources])

    def rules(self, tree: Node, rows: Array) -> Rule:
        """A tree in the user's terms."""
        if tree.first is None:
            return Rule(len(rows), tree.arm)
        question, yes_is_first = self.sources[tree.variable].question(tree.first)
        answers = tuple(map(self.rules, tree.children, tree.sides(self.variables, rows)))
        return Rule(len(rows), 0, question, answers if yes_is_first else answers[::-1])
