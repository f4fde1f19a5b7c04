"""One nuisance function under one split: each fold's models, and their blend on held-out rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows, remembered
from directdml.compute.runtime import thread_map
from directdml.errors import Caution, ConvergenceError, count
from directdml.estimation.blends import OutcomeBlend, RieszBlend
from directdml.estimation.folds import UNSPLIT, Folds
from directdml.risk.representer import Representer
from directdml.spelling import Placeholder, call, option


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


def fold_values(models: Models, rows: Problem, needed: Array | None = None) -> Array:
    """The values of one fold's candidates on any rows: (candidates, points, rows).

    Those that are not `needed` are left at zero.
    """
    by_model = {
        j: model.at(rows) for j, model in enumerate(models.values()) if needed is None or needed[j]
    }
    shape = next((each.shape for each in by_model.values()), (1 + len(rows.terms), len(rows)))
    return np.array([by_model[j] if j in by_model else np.zeros(shape) for j in range(len(models))])


def _of_block(
    folds: Folds, models: Sequence[Models], needed: Array | None, block: Problem
) -> Array:
    if folds.count == 1 or not len(block):
        return fold_values(models[0], block, needed)
    labels = folds.label(block)
    members = {fold: np.flatnonzero(labels == fold) for fold in np.unique(labels).tolist()}
    by_fold = [
        fold_values(models[fold], block.take(rows), needed) for fold, rows in members.items()
    ]
    values = np.empty((*by_fold[0].shape[:-1], len(block)))
    for rows, of_fold in zip(members.values(), by_fold, strict=True):
        values[..., rows] = of_fold
    return values


def held_out_values(
    folds: Folds, models: Sequence[Models], part: Problem, needed: Array | None = None
) -> Array:
    """As `fold_values`, with each row given to the fold's models that have not seen it."""
    blockwise = all(getattr(model, "blockwise", True) for model in models[0].values())
    blocks = part.blocks() if blockwise else [part]
    return np.concatenate(thread_map(partial(_of_block, folds, models, needed), blocks), axis=-1)


def _needed(blend: Blend) -> Array:
    """The simplest candidate, and those with a share."""
    shares = np.atleast_2d(blend.shares)
    return np.asarray(shares.any(axis=0) | (np.arange(shares.shape[1]) == 0))


def _blended(folds: Folds, models: Sequence[Models], blend: Blend, part: Problem) -> Array:
    """The blend, and then the simplest candidate."""
    values = held_out_values(folds, models, part, _needed(blend))
    return np.array([blend(part, values), values[0]])


@dataclass(frozen=True)
class Nuisance:
    """γ or α under one split.

    `values` gives (the function itself, ..., its simplest candidate) for any of the rows.
    `models` holds each fold's candidates, and is empty if the function was not learnt.
    """

    values: Callable[[Problem], Array]
    folds: Folds = UNSPLIT
    models: Sequence[Models] = ()
    blend: Blend | None = None
    candidates: pd.DataFrame | None = None
    cautions: tuple[Caution, ...] = ()

    def __call__(self, part: Problem) -> Array:
        return self.values(part)[0]

    @staticmethod
    def given(problem: Problem, values: Array) -> Nuisance:
        return Nuisance(remembered(problem, values[None]))

    @staticmethod
    def of(
        kind: str, rows: Rows, training: Rows, folds: Folds, models: Sequence[Models]
    ) -> Nuisance:
        """`kind` is "riesz" or "outcome". Several candidates are blended on the training rows."""
        names = list(models[0])
        cautions = [c for each in models for model in each.values() for c in model.cautions]
        if len(names) == 1:
            only = rows.remember(partial(held_out_values, folds, models))
            cautions += _check(kind, rows, only, folds, models)
            return Nuisance(only, folds, models, None, _stacks(models), tuple(cautions))
        sample = training.gather("A blend")
        values = held_out_values(folds, models, sample)
        require_finite(kind, names, sample, values)
        fit = RieszBlend.fit if kind == "riesz" else OutcomeBlend.fit
        blend, losses, shares = fit(sample, values)
        if len(sample) == rows.sizes.sum():
            blended = remembered(sample, np.array([blend(sample, values), values[0]]))
        else:
            blended = rows.remember(partial(_blended, folds, models, blend))
        table = pd.DataFrame({"loss": losses, "share": shares}, names)
        return Nuisance(blended, folds, models, blend, table, tuple(cautions))

    def of_fold(self, fold: int, rows: Problem) -> Array:
        """The function as one fold learnt it, on any rows."""
        if self.blend is None:
            return fold_values(self.models[fold], rows)[0]
        return self.blend(rows, fold_values(self.models[fold], rows, _needed(self.blend)))


def _stacks(by_fold: Sequence[Models]) -> pd.DataFrame | None:
    """What a stack of Riesz learners chose, averaged over the folds."""
    models = [model for each in by_fold for model in each.values()]
    details = [model.details for model in models if isinstance(model, Representer)]
    tables = [each["summary"] for each in details if "summary" in each]
    if not tables:
        return None
    return pd.concat(tables).groupby(level=0, sort=False).mean().rename(columns={"risk": "loss"})


def require_finite(kind: str, names: list[str], problem: Problem, values: Array) -> None:
    for name, own in zip(names, values, strict=True):
        if kind == "outcome" and not np.isfinite(own).all():
            raise ConvergenceError(
                f"The outcome regression {name} gave values that are not finite."
            )
        if kind == "riesz" and (bad := int((~np.isfinite(own[0]) & problem.observed).sum())):
            raise ConvergenceError(
                f"{name} gave an infinite weight to {count(bad, 'held-out row')}. Use a penalty, "
                f"{call('Bounded', Placeholder('lo'), Placeholder('hi'))}, {option('clip')} for a "
                f"classifier, or {option('riesz', 'auto')}."
            )


def _check(
    kind: str,
    rows: Rows,
    values: Callable[[Problem], Array],
    folds: Folds,
    by_fold: Sequence[Models],
) -> list[Caution]:
    """Refuse values that are not finite, and say if any met a limit."""
    checked = rows.for_checks()
    held_out = values(checked)
    require_finite(kind, list(by_fold[0]), checked, held_out)
    labels, observed, cautions = folds.label(checked), checked.observed, list[Caution]()
    for fold, models in enumerate(by_fold):
        (model,) = models.values()
        if isinstance(model, Representer) and model.limits is not None:
            seen = (labels == fold) & observed
            cautions += model.limit_cautions(held_out[0, 0, seen], checked.arm[seen])
    return cautions
