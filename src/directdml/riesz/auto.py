"""The candidates that `riesz="auto"` blends."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from directdml.core.greedy import Selection, select
from directdml.core.problem import Array, Problem
from directdml.core.rows import Rows, thin
from directdml.core.scaling import Scaler
from directdml.divergences.base import Generator
from directdml.riesz.base import RieszLearner
from directdml.riesz.bases import Basis
from directdml.riesz.boosted import BoostedRiesz
from directdml.riesz.fitting import LinearFit
from directdml.riesz.kernel import KernelRiesz
from directdml.riesz.model import Constant, Representer
from directdml.riesz.risk import Stack
from directdml.riesz.stacked import StackedRiesz

TOLERANCE = 1e-5
BOOSTED_ROWS = 16_000
CLEAR = 2.5
"""Standard errors by which a held-out gain, the best of several, is more than luck."""


class _Candidate(RieszLearner):
    divergence, estimand, random_state = "auto", None, None


def _rotate(scaler: Scaler, rotation: Array, x: Array) -> Array:
    return scaler(x) @ rotation


class _Ridge(_Candidate):
    """A ridge on the columns, with a penalty tuned once on the whole table."""

    def __init__(self, penalties: Any = None) -> None:
        self.penalties = penalties

    def _fit(self, rows: Rows) -> LinearFit:
        pilot = rows.pilot
        basis = Basis(np.asarray, pilot.schema.names)
        if pilot.x.shape[1] > len(pilot) / 2:
            scaler = Scaler.fit(pilot.x, pilot.weight)
            rotation = np.linalg.svd(scaler(pilot.x), full_matrices=False)[2][: len(pilot) // 2].T
            names = tuple(f"component {j + 1}" for j in range(rotation.shape[1]))
            basis = Basis(partial(_rotate, scaler, rotation), names, prescaled=True)
        return LinearFit(rows, basis, self._generator(pilot), by_arm=len(pilot.arms) > 2)

    def _tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        return _Ridge([c.penalty for c in self._fit(rows).choose("cv", rng)])

    def _learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        fit = self._fit(rows)
        pairs = zip(fit.fixed(0.0), self.penalties, strict=True)
        choices = [choice._replace(penalty=penalty, risk=0.0) for choice, penalty in pairs]
        return fit.confined(fit.solve(choices, TOLERANCE))


def _dose_terms(selection: Selection, slopes: Array, spread: float, x: Array) -> Array:
    """Smooth functions of the part of the dose that the covariates do not predict."""
    surprise = (x[:, 0] - slopes[0] - selection(x[:, 1:]) @ slopes[1:]) / spread
    return np.column_stack([surprise, np.tanh(surprise), np.hypot(1, surprise)])


class _Sparse(_Candidate):
    """A model in the few terms, found by forward selection, that predict the treatment."""

    def _learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        pilot = rows.pilot
        if pilot.schema.dosed:
            dose, z = pilot.x[:, 0], pilot.x[:, 1:]
            selection = select(z, dose, pilot.weight)
            design = np.column_stack([np.ones(len(z)), selection(z)])
            root = np.sqrt(pilot.weight)
            slopes = np.linalg.lstsq(design * root[:, None], dose * root)[0]
            spread = max(np.std(dose - design @ slopes), 1e-6 * dose.std())
            transform: Any = partial(_dose_terms, selection, slopes, spread)
        else:
            rarest = min(np.unique(pilot.stratum), key=lambda s: np.sum(pilot.stratum == s))
            strata = pilot.learnt if len(pilot.arms) > 2 else [rarest]
            found = [select(pilot.x, 1.0 * (pilot.stratum == s), pilot.weight) for s in strata]
            products = dict.fromkeys(p for selection in found for p in selection.products)
            transform = replace(found[0], products=tuple(products))
        width = transform(pilot.x[:1]).shape[1]
        basis = Basis(transform, tuple(f"selected term {j + 1}" for j in range(width)))
        fit = LinearFit(rows, basis, self._generator(pilot), by_arm=len(pilot.arms) > 2)
        choices = [c._replace(risk=0.0) for c in fit.fixed(fit.prior())]
        return fit.confined(fit.solve(choices, TOLERANCE))


class _Boosted(BoostedRiesz):
    """Boosting whose number of rounds is chosen once on the whole table.

    Beyond `BOOSTED_ROWS` rows in an arm or sample, it sees a share that grows as their root.
    """

    def _setup(self, rows: Rows) -> tuple[Any, Any, dict[str, Any]]:
        rates = np.minimum(1.0, np.sqrt(BOOSTED_ROWS / np.maximum(rows.sizes, 1)))
        if rates.min() < 1:
            thinned = Problem.concatenate(rows.parts.each(partial(thin, rates)))
            rows = Rows.of(thinned.take(thinned.weight > 0))
        return super()._setup(rows)

    def _tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        rounds = self._rounds(*self._setup(rows), rng)
        return clone(self).set_params(n_estimators=rounds, early_stopping=False)


def candidates(rows: Rows) -> dict[str, RieszLearner]:
    problem = rows.pilot
    members: dict[str, RieszLearner] = {"ridge": _Ridge()}
    if not problem.x.shape[1]:
        return members
    if problem.schema.dosed or not any(term.moves for term in problem.terms):
        members["sparse"] = _Sparse()
    if problem.suits_trees:
        members["boosting"] = _Boosted(
            learning_rate=0.4 if rows.sizes.max() > BOOSTED_ROWS else 0.15
        )
    return members


class _Kernel(KernelRiesz):
    """A kernel model whose bandwidth and penalty are chosen once, if the table is small."""

    def _tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        if not (rows.complete and rows.pilot.learnt):
            return self
        width, _, choices = self._search(rows, rng)
        return KernelRiesz(bandwidth=width, penalty=max(choice.penalty for choice in choices))


class _Flat(_Candidate):
    def _learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        problem = rows.gather()
        generator = self._generator(problem)
        return Representer(
            Constant(Stack.of(problem).constants(generator)), problem.arms, generator
        )


class _Sceptical(StackedRiesz):
    """A stack that keeps to its first member, a constant, unless the blend clearly beats it."""

    def _weigh(self, stack: Stack, generator: Generator, alphas: Array) -> tuple[Array, Array]:
        risks, shares = super()._weigh(stack, generator, alphas)
        duals = generator.dual(alphas, stack.sign, stack.floor)
        blend = shares[shares > 0] @ duals[shares > 0]
        flat, blended = (stack.derivatives(generator, v)[0] for v in (duals[0], blend))
        gains = np.bincount(stack.owner, flat - blended)
        noise = CLEAR * gains.std() * np.sqrt(len(gains))
        trust = 1 - (noise / gains.sum()) ** 4 if gains.sum() > noise else 0.0
        return risks, trust * shares + (1 - trust) * np.eye(len(shares))[0]


def automatic_stack(rows: Rows) -> StackedRiesz:
    """The candidates as one learner, for when α itself is the answer, so a kernel joins them."""
    smooth = {"kernel": _Kernel()} if rows.pilot.x.shape[1] else {}
    return _Sceptical({"constant": _Flat()} | candidates(rows) | smooth)
