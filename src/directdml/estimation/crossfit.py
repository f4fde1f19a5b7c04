"""Cross-fitting: fit both nuisance functions on the other folds, and score each row."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.problem import Array, Problem
from directdml.core.rows import Rows
from directdml.core.runtime import run_tasks
from directdml.errors import Caution, ConvergenceError, DataError, count
from directdml.estimation.blends import blend_outcomes, blend_representers
from directdml.estimation.calibration import calibrate
from directdml.estimation.folds import Folds
from directdml.estimation.plan import OutcomeFitter, Plan
from directdml.estimation.scores import Scored, Scorer
from directdml.estimation.targeting import target
from directdml.riesz.risk import Stack


@dataclass
class Fitted:
    """A list of rounds for each nuisance. A round maps candidates to models or predictions."""

    alpha: list[Mapping[str, Any]] = field(default_factory=list)
    gamma: list[Mapping[str, Any]] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Repeat:
    """One split's nuisance functions, and how they were chosen.

    `simplest` holds the first candidate of each blend, which is the linear one. `uncapped` is
    the scorer before its weights were capped, if they were.
    """

    scorer: Scorer
    fits: list[Fitted]
    candidates: pd.DataFrame = field(default_factory=pd.DataFrame)
    rounds: pd.DataFrame = field(default_factory=pd.DataFrame)
    simplest: Scored | None = None
    uncapped: Scorer | None = None


def _held_out(models: Sequence[Any], folds: Folds, fold: int, part: Problem) -> list[Array]:
    found = []
    for block in (
        [part] if not all(getattr(m, "blockwise", True) for m in models) else part.blocks()
    ):
        own = block if folds.count == 1 else block.take(folds.inside(fold, block))
        found.append([own.evaluate(model) for model in models])
    return [np.hstack(pieces) for pieces in zip(*found, strict=True)]


def _fit_fold(fit: Callable[[Rows], Fitted], rows: Rows, folds: Folds, fold: int) -> Fitted:
    """In memory, a task hands back held-out predictions. On a cluster it hands back models."""
    fitted = fit(folds.training(rows, fold))
    for rounds in (fitted.alpha, fitted.gamma):
        for r, models in enumerate(rounds):
            for model in models.values():
                fitted.cautions += model.cautions
                fitted.details |= getattr(model, "details", {}) if len(models) == 1 else {}
            if rows.whole is not None:
                values = _held_out(list(models.values()), folds, fold, rows.whole)
                rounds[r] = dict(zip(models, values, strict=True))
                for model, value in zip(models.values(), values, strict=True):
                    if getattr(model, "cap", np.inf) < np.inf:
                        seen = rows.whole.observed[folds.inside(fold, rows.whole)]
                        fitted.cautions += model.capped(value[0, seen])
    return fitted


def _fit_alpha(plan: Plan, seed: int, rows: Rows) -> Fitted:
    return Fitted(alpha=[plan.representers(rows, seed)])


def _fit_gamma(outcome: OutcomeFitter, seed: int, rows: Rows) -> Fitted:
    return Fitted(gamma=[outcome(rows, seed)])


def _fit_targeted(plan: Plan, weighting: str, iterations: int, seed: int, rows: Rows) -> Fitted:
    rounds = target(plan, weighting, iterations, rows, seed)
    return Fitted([r[0] for r in rounds], [r[1] for r in rounds])


@dataclass(frozen=True)
class Stored:
    """Predictions held in memory, which serve any subset of their rows."""

    scored: Scored

    def __call__(self, part: Problem) -> Scored:
        whole = self.scored.problem
        if len(part) == len(whole):
            return self.scored
        first, last = np.searchsorted(whole.position, part.position[[0, -1]])
        rows: Any = slice(first, last + 1)
        if last + 1 - first != len(part):
            rows = np.searchsorted(whole.position, part.position)
        return Scored(part, self.scored.gamma[:, rows], self.scored.alpha[:, rows])


@dataclass(frozen=True)
class _FromModels:
    folds: Folds
    models: list[list[Any]]

    def __call__(self, part: Problem) -> Scored:
        values, labels = np.empty((2, 1 + len(part.terms), len(part))), self.folds.label(part)
        for fold, models in enumerate(self.models):
            values[:, :, labels == fold] = _held_out(models, self.folds, fold, part)
        return Scored(part, *values)


def _assemble(labels: Array, per_fold: Sequence[Mapping[str, Array]]) -> dict[str, Array]:
    rows, whole = [np.flatnonzero(labels == fold) for fold in range(len(per_fold))], {}
    for name, first in per_fold[0].items():
        whole[name] = np.empty((len(first), len(labels)))
        for where, values in zip(rows, per_fold, strict=True):
            whole[name][:, where] = values[name]
    return whole


def _require_finite(problem: Problem, alphas: dict[str, Array], gammas: dict[str, Array]) -> None:
    for name, values in gammas.items():
        if not np.isfinite(values).all():
            raise ConvergenceError(
                f"The outcome regression {name} gave values that are not finite."
            )
    for name, values in alphas.items():
        if bad := int((~np.isfinite(values[0]) & problem.observed).sum()):
            raise ConvergenceError(
                f"{name} gave an infinite weight to {count(bad, 'held-out row')}. Use a penalty, "
                "Bounded(lo, hi), clip= for a classifier, or riesz='auto'."
            )


def _in_memory(
    plan: Plan, problem: Problem, folds: Folds, fits: list[Fitted], risks: bool
) -> Repeat:
    labels, history = folds.label(problem), []
    while fits[0].alpha:
        alphas = _assemble(labels, [fit.alpha.pop(0) for fit in fits])
        gammas = _assemble(labels, [fit.gamma.pop(0) for fit in fits])
        _require_finite(problem, alphas, gammas)
        (alpha, *_), (gamma, *_) = alphas.values(), gammas.values()
        simplest, tables = Scored(problem, gamma, alpha), {}
        if len(alphas) > 1:
            alpha, tables["riesz"] = blend_representers(problem, alphas)
        if len(gammas) > 1:
            gamma, tables["outcome"] = blend_outcomes(problem, gammas)
        history.append(Scored(problem, gamma, alpha))
    return Repeat(
        Stored(calibrate(history[-1]) if plan.calibrate else history[-1]),
        fits,
        pd.concat(tables, names=["nuisance", "candidate"]) if tables else pd.DataFrame(),
        _risks(plan, history) if risks else pd.DataFrame(),
        simplest,
    )


def _risks(plan: Plan, history: list[Scored]) -> pd.DataFrame:
    """Each round's held-out losses, plain and weighted by the other nuisance's first round."""
    problem, first = history[0].problem, history[0]
    generator, stack = next(iter(plan.riesz.values()))._generator(problem), Stack.of(problem)
    seen = problem.mean(problem.observed)
    rows = [
        {
            "riesz_risk": stack.risk_of(generator, stack.pick(scored.alpha)),
            "outcome_risk": problem.mean(scored.residual**2) / seen,
            "weighted_outcome_risk": problem.mean((first.weights * scored.residual) ** 2),
        }
        for scored in history
    ]
    return pd.DataFrame(rows).rename_axis("round")


def cross_fit(
    plan: Plan,
    rows: Rows,
    splits: list[Folds],
    weighting: str | None,
    iterations: int,
    rng: np.random.Generator,
) -> list[Repeat]:
    """Every repeat, fold and nuisance function is one task."""
    if weighting is not None:
        _check_targeting(plan, rows)
    seed, tasks = int(rng.integers(2**30)), []
    for r, folds in enumerate(splits):
        if weighting is None:
            fitters = [partial(_fit_alpha, plan, seed + r)] * folds.count
            fitters += [partial(_fit_gamma, fit, seed + r) for fit in plan.outcomes(rows, folds)]
        else:
            fitters = [partial(_fit_targeted, plan, weighting, iterations, seed + r)] * folds.count
        tasks += [
            partial(_fit_fold, f, rows, folds, k % folds.count) for k, f in enumerate(fitters)
        ]
    done, repeats = run_tasks(tasks, "Cross-fitting", here=rows.whole is None), []
    for folds in splits:
        fits = [done.pop(0) for _ in range(folds.count)]
        for fit in fits if weighting is None else []:
            other = done.pop(0)
            fit.gamma, fit.cautions = other.gamma, fit.cautions + other.cautions
        if rows.whole is None:
            models = [[*fit.gamma[0].values(), *fit.alpha[0].values()] for fit in fits]
            repeats.append(Repeat(_FromModels(folds, models), fits))
        else:
            repeats.append(_in_memory(plan, rows.whole, folds, fits, weighting is not None))
    return repeats


def _check_targeting(plan: Plan, rows: Rows) -> None:
    if rows.whole is None:
        raise DataError("weighting= needs the table in memory. Call .compute() on it first.")
    for name, learner in plan.riesz.items():
        if not learner._minimises_risk:
            raise DataError(
                f"{name} does not minimise a risk, so there is nothing for weighting= to weight. "
                "Use LinearRiesz, KernelRiesz, BoostedRiesz, ForestRiesz or NeuralRiesz."
            )
