"""One nuisance function under one split: each fold's models, and their blend on held-out rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from directdml.compute.runtime import thread_map
from directdml.errors import Caution, ConvergenceError, count
from directdml.estimation.blends import OutcomeBlend, RieszBlend
from directdml.estimation.folds import Folds
from directdml.risk.problem import Array, Problem
from directdml.risk.representer import Representer
from directdml.risk.rows import Remembered, Rows


class Model(Protocol):
    """A fitted γ or α."""

    @property
    def cautions(self) -> tuple[Caution, ...]: ...

    def __call__(self, x: Array) -> Array:
        """One value for each arm at each row of regressors."""

    def at(self, problem: Problem) -> Array:
        """The values at every point of these rows, laid out as by `Problem.evaluate`."""


Models = Mapping[str, Model]
"""Candidates by name, the simplest first."""
Fitter = Callable[[Rows, int], Models]
"""Fits the candidates to training rows, given a seed."""
Blend = OutcomeBlend | RieszBlend


@dataclass(frozen=True)
class HeldOut:
    """Every candidate's values on rows that it has not seen: (candidates, points, rows)."""

    folds: Folds
    models: Sequence[Models]

    def of_fold(self, fold: int, rows: Problem, needed: Array | None = None) -> Array:
        """The values of one fold's candidates, or of those that are needed, on any rows."""
        values = np.zeros((len(self.models[fold]), 1 + len(rows.terms), len(rows)))
        for j, model in enumerate(self.models[fold].values()):
            if needed is None or needed[j]:
                values[j] = model.at(rows)
        return values

    def _of_block(self, needed: Array | None, block: Problem) -> Array:
        if self.folds.count == 1:
            return self.of_fold(0, block, needed)
        values = np.empty((len(self.models[0]), 1 + len(block.terms), len(block)))
        labels = self.folds.label(block)
        for fold in range(self.folds.count):
            rows = np.flatnonzero(labels == fold)
            values[:, :, rows] = self.of_fold(fold, block.take(rows), needed)
        return values

    def __call__(self, part: Problem, needed: Array | None = None) -> Array:
        blockwise = all(getattr(model, "blockwise", True) for model in self.models[0].values())
        blocks = part.blocks() if blockwise else [part]
        return np.concatenate(thread_map(partial(self._of_block, needed), blocks), axis=2)


def _needed(blend: Blend) -> Array:
    """The simplest candidate, and those with a share."""
    shares = np.atleast_2d(blend.shares)
    return np.asarray(shares.any(axis=0) | (np.arange(shares.shape[1]) == 0))


def _blended(held_out: HeldOut, blend: Blend, part: Problem, values: Array | None = None) -> Array:
    """The blend, and then the simplest candidate."""
    if values is None:
        values = held_out(part, _needed(blend))
    return np.array([blend(part, values), values[0]])


@dataclass(frozen=True)
class Nuisance:
    """`values` gives (the function itself, ..., its simplest candidate) for any of the rows.

    `sample` holds the rows on which a blend was chosen, and `on_sample` their values.
    """

    values: Callable[[Problem], Array]
    held_out: HeldOut | None = None
    blend: Blend | None = None
    sample: Problem | None = None
    on_sample: Array | None = None
    candidates: pd.DataFrame = field(default_factory=pd.DataFrame)
    cautions: tuple[Caution, ...] = ()

    def __call__(self, part: Problem) -> Array:
        return self.values(part)[0]

    @staticmethod
    def given(problem: Problem, values: Array) -> Nuisance:
        return Nuisance(Remembered(problem.keys, values[None]))

    @staticmethod
    def of(kind: str, rows: Rows, training: Rows, held_out: HeldOut) -> Nuisance:
        """`kind` is "riesz" or "outcome". Several candidates are blended on the training rows."""
        names = list(held_out.models[0])
        cautions = [c for models in held_out.models for m in models.values() for c in m.cautions]
        if len(names) == 1:
            remembered = rows.remember(held_out)
            cautions += _check(kind, names, rows, remembered, held_out)
            return Nuisance(
                remembered, held_out, candidates=_stacks(held_out), cautions=tuple(cautions)
            )
        sample = training.gather("A blend")
        values = held_out(sample)
        _require_finite(kind, names, sample, values)
        fit = RieszBlend.fit if kind == "riesz" else OutcomeBlend.fit
        blend, losses, shares = fit(sample, values)
        on_sample = _blended(held_out, blend, sample, values)
        if len(sample) == rows.sizes.sum():
            remembered = Remembered(sample.keys, on_sample)
        else:
            remembered = rows.remember(partial(_blended, held_out, blend))
        table = pd.DataFrame({"loss": losses, "share": shares}, names)
        return Nuisance(remembered, held_out, blend, sample, on_sample, table, tuple(cautions))

    def of_fold(self, fold: int, rows: Problem) -> Array:
        """The function as one fold learnt it, on any rows."""
        assert self.held_out is not None
        if self.blend is None:
            return self.held_out.of_fold(fold, rows)[0]
        return self.blend(rows, self.held_out.of_fold(fold, rows, _needed(self.blend)))


def _stacks(held_out: HeldOut) -> pd.DataFrame:
    """What a stack of Riesz learners chose, averaged over the folds."""
    models = [model for each in held_out.models for model in each.values()]
    details = [model.details for model in models if isinstance(model, Representer)]
    tables = [each["summary"] for each in details if "summary" in each]
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables).groupby(level=0, sort=False).mean().rename(columns={"risk": "loss"})


def _require_finite(kind: str, names: list[str], problem: Problem, values: Array) -> None:
    for name, own in zip(names, values, strict=True):
        if kind == "outcome" and not np.isfinite(own).all():
            raise ConvergenceError(
                f"The outcome regression {name} gave values that are not finite."
            )
        if kind == "riesz" and (bad := int((~np.isfinite(own[0]) & problem.observed).sum())):
            raise ConvergenceError(
                f"{name} gave an infinite weight to {count(bad, 'held-out row')}. Use a penalty, "
                "Bounded(lo, hi), clip= for a classifier, or riesz='auto'."
            )


def _check(
    kind: str, names: list[str], rows: Rows, values: Callable[[Problem], Array], held_out: HeldOut
) -> list[Caution]:
    """Refuse values that are not finite, and say if any met a limit. The pilot stands for all."""
    pilot, found = rows.pilot, values(rows.pilot)
    _require_finite(kind, names, pilot, found)
    labels, cautions = held_out.folds.label(pilot), list[Caution]()
    for fold, models in enumerate(held_out.models):
        model, seen = models[names[0]], (labels == fold) & pilot.observed
        if isinstance(model, Representer):
            cautions += model.limit_cautions(found[0, 0, seen], pilot.arm[seen])
    return cautions
