"""The estimation problem as arrays: all that a learner knows about an estimand.

Every functional is a weighted sum of evaluations, m(W, f) = Σₖ cₖ(W)·f(xₖ(W)). A point is a
row of regressors `x` and an `arm`, the level of a discrete treatment. A continuous treatment
is column 0 of `x`, and its problem has one arm.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from directdml.compute.runtime import thread_map

Array = NDArray[Any]
Values = Array | float
Bounds = tuple[float, float] | None
"""The range of an outcome, if it has one."""
Predictor = Callable[[Array], Array]
"""A function of the point: it maps regressors (n, p) to one value for each arm (n, arms).

A regression of many outcomes gives (outcomes, n, arms).
"""

Holder = TypeVar("Holder", "Term", "Problem")

BLOCK = 16_384
"""Rows handled at a time, so that temporaries stay in cache."""
MANY_ROWS = 500
"""From this many rows, the order in which memory is read matters to the time."""


@dataclass(frozen=True)
class Arm:
    """What is known about α on one arm: its sign (0 if unknown), a floor on |α|, or its value.

    A `ceiling` marks an α that is a probability. `treated` marks the arm that a propensity is of.
    `is_target` marks a last arm that holds the rows of a target sample, which have no treatment.
    """

    label: str
    sign: float = 0.0
    floor: float = 0.0
    known: float | None = None
    ceiling: float = np.inf
    treated: bool = False
    is_target: bool = False


@dataclass(frozen=True, eq=False)
class Factor:
    """A column of labels that is held as codes: a fixed effect, or a category with many levels.

    `absorbed` says that the fit removes its levels' means exactly. `covariate` marks a category
    that was listed only as a covariate. For the learners that need one as a column, `column` is
    its name in the user's table, `restore` turns codes into the user's own values, `place` counts
    the covariates before it, and `start` the columns of `x`.
    """

    name: str
    labels: Sequence[Hashable]
    absorbed: bool = False
    covariate: bool = False
    column: Hashable = None
    restore: Callable[[Array], pd.Series] | None = None
    place: int = 0
    start: int = 0


@dataclass(frozen=True)
class Schema:
    """Names for the columns of `x`, and the way back to the user's own columns.

    `imputed` pairs each column that was filled in with the indicator of where it was.
    `stratified` marks a survey with strata, whose variance has a correction of its own.
    `unshrunk` lists columns whose slopes a ridge should leave alone.
    `factors` describes the columns of `Problem.levels`. Where a learner must have a category
    among the columns of `x`, `code_columns` lists those that hold codes and not quantities, and
    `expand` gives `x` with indicators in their place.
    """

    names: tuple[str, ...]
    sources: tuple[str, ...]
    dosed: bool = False
    decode: Callable[[Array], pd.DataFrame] | None = None
    restore: Callable[[Array], pd.DataFrame] | None = None
    imputed: tuple[tuple[int, int], ...] = ()
    stratified: bool = False
    unshrunk: tuple[int, ...] = ()
    factors: tuple[Factor, ...] = ()
    code_columns: tuple[int, ...] = ()
    expand: Callable[[Array], Array] | None = None

    @property
    def absorbed(self) -> list[int]:
        """The columns of `Problem.levels` that are absorbed."""
        return [k for k, factor in enumerate(self.factors) if factor.absorbed]

    @property
    def unabsorbed(self) -> list[int]:
        """The others, for which the learners must adjust."""
        return [k for k, factor in enumerate(self.factors) if not factor.absorbed]

    def extended(self, names: tuple[str, ...]) -> Schema:
        """With further numeric columns at the end, which are not in the user's table."""
        decode, restore = (
            None if f is None else partial(_with_more, f, names)
            for f in (self.decode, self.restore)
        )
        return replace(
            self,
            names=self.names + names,
            sources=self.sources + names,
            decode=decode,
            restore=restore,
        )

    def columns_of_sources(self) -> dict[str, list[int]]:
        """For each of the user's columns, the columns of `x` that encode it."""
        columns: dict[str, list[int]] = {}
        for j, source in enumerate(self.sources):
            columns.setdefault(source, []).append(j)
        return columns


def _with_more(
    decode: Callable[[Array], pd.DataFrame], names: tuple[str, ...], x: Array
) -> pd.DataFrame:
    return decode(x).assign(**dict(zip(names, x[:, -len(names) :].T, strict=True)))


@dataclass(frozen=True)
class Term:
    """One evaluation per row. What it does not override is taken from the observed point.

    `offset` marks a point that stands in for a derivative: it lies that far along the dose,
    and a model that can differentiate itself may use f + offset·f′ in its place.
    `permuted` marks doses that are those of other rows.
    """

    coef: Array
    arm: Array
    dose: Array | None = None
    x: Array | None = None
    offset: float | None = None
    permuted: bool = False

    @property
    def moves(self) -> bool:
        return self.dose is not None or self.x is not None

    def locate(self, observed: Array) -> Array:
        """The regressors at this term's points."""
        if self.x is not None:
            return self.x
        if self.dose is None:
            return observed
        return np.column_stack([self.dose, observed[:, 1:]])


def take_rows(array: Array, rows: Array | slice) -> Array:
    """array[rows], read one column at a time if that is how a large array is stored."""
    if array.ndim == 1 or isinstance(rows, slice):
        return array[rows]
    if len(rows) < MANY_ROWS or array.strides[0] != array.itemsize:
        return array[rows]
    if array.flags.f_contiguous:
        return np.take(array.T, rows, axis=1, mode="clip").T
    # NumPy would copy a block of a larger array before taking from it.
    taken = np.empty((len(rows), array.shape[1]), array.dtype, order="F")
    for column, into in zip(array.T, taken.T, strict=True):
        np.take(column, rows, out=into, mode="clip")
    return taken


def _taken(holder: Problem | Term, names: Sequence[str], rows: Array | slice) -> dict[str, Any]:
    """The holder's fields, with these rows of the named arrays."""
    fields = dict(vars(holder))
    for name in names:
        if fields[name] is not None:
            fields[name] = take_rows(fields[name], rows)
    return fields


def _joined(parts: Sequence[Holder], names: Sequence[str]) -> Holder:
    arrays: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])
        for name in names
        if getattr(parts[0], name) is not None
    }
    return replace(parts[0], **arrays)


_TERM_ARRAYS = ("coef", "arm", "dose", "x")
_ROW_ARRAYS = (
    "x", "arm", "weight", "mass", "population", "stratum", "position", "cluster", "fold",
    "serial", "baseline", "propensity", "levels", "second_cluster",
)  # fmt: skip


@dataclass(frozen=True)
class Problem:
    """Rows of one table. With weighted means E, α₀ satisfies E[mass·α₀·f] = E[m(W, f)].

    Two samples are stacked: target rows have `mass` 0, and source rows have coefficient 0.
    `population` has mean one and picks out the rows that the estimand averages over.
    A row whose outcome is missing stays in the terms, and has `mass` 0 too.

    `stratum` is the arm or the sample, and `position` is the row's place in the input. Where an
    input row gives several rows, `serial` numbers them. `baseline` has been subtracted from `y`,
    and `propensity` is the chance of treatment where that is known.

    `levels` is (rows, factors): each row's code under each of the schema's factors. `cluster` and
    `second_cluster` are keys, and the second is there only under two-way clustering.

    `y` is (rows,), or (outcomes, rows) for a stage with many outcomes. These share everything
    else, so each row has all of them or none.
    """

    x: Array
    arm: Array
    terms: tuple[Term, ...]
    arms: tuple[Arm, ...]
    schema: Schema
    weight: Array
    mass: Array
    population: Array
    stratum: Array
    position: Array
    y: Array
    cluster: Array | None = None
    fold: Array | None = None
    serial: Array | None = None
    baseline: Array | None = None
    propensity: Array | None = None
    levels: Array | None = None
    second_cluster: Array | None = None

    def __len__(self) -> int:
        return len(self.x)

    @staticmethod
    def concatenate(parts: Sequence[Problem]) -> Problem:
        if len(parts) == 1:
            return parts[0]
        grouped = zip(*(part.terms for part in parts), strict=True)
        terms = tuple(_joined(group, _TERM_ARRAYS) for group in grouped)
        y = np.concatenate([part.y.T for part in parts]).T
        return replace(_joined(parts, _ROW_ARRAYS), terms=terms, y=y)

    def take(self, rows: Array | slice) -> Problem:
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        terms = tuple(Term(**_taken(term, _TERM_ARRAYS, rows)) for term in self.terms)
        fields = _taken(self, _ROW_ARRAYS, rows)
        fields.update(terms=terms, y=take_rows(self.y.T, rows).T)
        return type(self)(**fields)

    def blocks(self, size: int = BLOCK) -> list[Problem]:
        """Views of consecutive rows."""
        if len(self) <= size:
            return [self]
        return [self.take(slice(i, i + size)) for i in range(0, len(self), size)]

    @property
    def has_regressors(self) -> bool:
        """Whether there is anything to regress on: a column of `x`, or one of codes."""
        return bool(self.x.shape[1] or self.schema.factors)

    @property
    def keys(self) -> Array:
        """An increasing number for each row."""
        return self.position if self.serial is None else self.serial

    @property
    def groups(self) -> Array | None:
        """Labels of the rows that a split must keep together."""
        return self.cluster

    @property
    def missing_outcome(self) -> Array:
        """Which rows lack an outcome, other than a target sample's."""
        has_no_mass = self.mass == 0
        if not has_no_mass.any():
            return has_no_mass
        is_target = (self.stratum > 0) & (len(self.arms) == 1)
        if self.arms[-1].is_target:
            is_target = self.arm == len(self.arms) - 1
        return has_no_mass & ~is_target

    @property
    def learnt(self) -> list[int]:
        """The arms whose α has to be learnt."""
        return [a for a, arm in enumerate(self.arms) if arm.known is None]

    @property
    def active(self) -> list[int]:
        """The arms whose outcomes bear on the estimand."""
        return [a for a, arm in enumerate(self.arms) if arm.known != 0]

    @property
    def observed(self) -> Array:
        """Which rows have an outcome that bears on the estimand."""
        if len(self.active) == len(self.arms):
            return np.asarray(self.mass > 0)
        return (self.mass > 0) & np.array([arm.known != 0 for arm in self.arms]).take(self.arm)

    @property
    def involved(self) -> Array:
        """Which rows the risk depends on. A row that has left a policy plays no part in it."""
        return np.any([self.mass > 0, *(term.coef != 0 for term in self.terms)], axis=0)

    @property
    def point_arms(self) -> Array:
        """The arm of every point, laid out as by `evaluate`."""
        return np.vstack([self.arm, *(term.arm for term in self.terms)])

    @property
    def signs(self) -> Array:
        return np.array([arm.sign for arm in self.arms])

    @property
    def floors(self) -> Array:
        return np.array([arm.floor for arm in self.arms])

    @property
    def signed(self) -> bool:
        return all(self.arms[a].sign != 0 for a in self.learnt)

    @property
    def is_contrast(self) -> bool:
        """Whether adding a constant to γ leaves the functional unchanged."""
        coefs = np.array([term.coef for term in self.terms])
        return bool(np.all(np.abs(coefs.sum(axis=0)) <= 1e-7 * np.abs(coefs).sum(axis=0)))

    @property
    def contrasted_arms(self) -> tuple[int, int] | None:
        """The treated and the control arm, if the functional is the difference between two."""
        signs = self.signs[self.active]
        if sorted(signs) != [-1, 1] or any(term.moves for term in self.terms):
            return None
        treated, control = np.array(self.active)[np.argsort(-signs)].tolist()
        return (treated, control) if self.is_contrast else None

    def each_outcome(self) -> list[Problem]:
        """One problem for each of the stage's outcomes."""
        return [replace(self, y=y) for y in np.atleast_2d(self.y)]

    def evaluate(self, predictor: Predictor) -> Array:
        """Values at the observed points (row 0) and at each term's points: (1 + terms, n).

        A regression of many outcomes gives (1 + terms, outcomes, n).
        """
        if len(self) > BLOCK and getattr(predictor, "blockwise", True):
            blocks = thread_map(lambda block: block.evaluate(predictor), self.blocks())
            return np.concatenate(blocks, axis=-1)
        if not len(self):
            return np.empty((1 + len(self.terms), 0))
        rows, here = np.arange(len(self)), predictor(self.x)
        values = [here[..., rows, self.arm]]
        for term in self.terms:
            there = predictor(term.locate(self.x)) if term.moves else here
            values.append(there[..., rows, term.arm])
        return np.array(values, float)

    def evaluate_observed(self, predictor: Predictor) -> Array:
        return replace(self, terms=()).evaluate(predictor)[0]

    @property
    def has_tiny_step(self) -> bool:
        """Whether the functional moves the dose by too little for a tree to notice."""
        doses = [term.dose for term in self.terms if term.dose is not None]
        if not doses:
            return False
        largest_move = max(np.abs(dose - self.x[:, 0]).max() for dose in doses)
        return bool(0 < largest_move < 0.005 * self.x[:, 0].std())

    @property
    def suits_trees(self) -> bool:
        """Trees need a coarse enough step, and with more columns than rows they only add noise."""
        return not self.has_tiny_step and self.x.shape[1] < len(self)

    def functional(self, values: Array) -> Array:
        """m(W, f) for each row, from the output of `evaluate`."""
        total = np.zeros(values.shape[1:])
        for term, value in zip(self.terms, values[1:], strict=False):
            total += term.coef * np.where(term.coef == 0, 0.0, value)
        return total

    def mean(self, values: Array) -> float:
        return float(self.weight @ values / self.weight.sum())

    def tilt(self, values: Array) -> Problem:
        """The problem with risk E[w·g*(v) − m(W, w·v)], given w as `evaluate` returns it."""
        pairs = zip(self.terms, values[1:], strict=True)
        terms = tuple(replace(term, coef=term.coef * w) for term, w in pairs)
        return replace(self, mass=self.mass * values[0], terms=terms)


def two_samples(
    source: Array, target: Array, source_weight: Array, target_weight: Array, schema: Schema
) -> Problem:
    """The problem whose α₀ is the density of `target` over that of `source`."""
    sample = np.repeat([0, 1], [len(source), len(target)])
    weight = np.r_[source_weight / source_weight.mean(), target_weight / target_weight.mean()]
    arm, coef = np.zeros_like(sample), sample / sample.mean()
    return Problem(
        x=np.vstack([source, target]),
        arm=arm,
        terms=(Term(coef, arm),),
        arms=(Arm("source", 1.0),),
        schema=schema,
        weight=weight,
        mass=(1 - sample) / (1 - sample.mean()),
        population=coef,
        stratum=sample,
        position=np.arange(len(sample)),
        y=np.zeros(len(sample)),
    )
