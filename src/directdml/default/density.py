"""The automatic α for when α itself is the answer: a density ratio, or weights with no outcome."""

from __future__ import annotations

import numpy as np
from sklearn.base import clone

from directdml.arrays.problem import Array
from directdml.arrays.rows import Rows
from directdml.default.riesz import Candidate, linear_candidates
from directdml.learners.riesz.base import RieszLearner
from directdml.learners.riesz.boosted import BoostedRiesz
from directdml.learners.riesz.kernel import KernelRiesz
from directdml.learners.riesz.stacked import StackedRiesz
from directdml.models import constants
from directdml.risk.divergences.base import Generator
from directdml.risk.points import Points
from directdml.risk.representer import Constant, Representer


class _Kernel(KernelRiesz):
    """A kernel model whose bandwidth and penalty are chosen once, if the table is small."""

    def tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        if not (rows.complete and rows.layout.learnt):
            return self
        width, _, choices = self.search(rows, rng)
        return KernelRiesz(bandwidth=width, penalty=max(choice.penalty for choice in choices))


class _Boosted(BoostedRiesz):
    """Boosting whose number of rounds is chosen once."""

    def tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        rounds = self.choose_rounds(*self.prepare(rows), rng)
        return clone(self).set_params(n_estimators=rounds, early_stopping=False)


class _Flat(Candidate):
    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        problem = rows.gather()
        generator = self.generator_for(problem)
        return Representer(
            Constant(Points.of(problem).constants(generator)), problem.arms, generator
        )


class _ShrunkStack(StackedRiesz):
    """A stack that keeps to its first member, a constant, unless the blend clearly beats it."""

    def weigh(self, points: Points, generator: Generator, alphas: Array) -> tuple[Array, Array]:
        risks, shares = super().weigh(points, generator, alphas)
        duals = generator.dual(alphas, points.sign, points.floor)
        blend = shares[shares > 0] @ duals[shares > 0]
        flat, blended = (points.derivatives(generator, v)[0] for v in (duals[0], blend))
        groups = points.problem.groups
        units = (
            points.owner
            if groups is None
            else np.unique(groups, return_inverse=True)[1][points.owner]
        )
        gains = np.bincount(units, flat - blended)
        noise = constants.CLEAR_GAIN * gains.std() * np.sqrt(len(gains))
        trust = 1 - (noise / gains.sum()) ** constants.TRUST_POWER if gains.sum() > noise else 0.0
        return risks, trust * shares + (1 - trust) * np.eye(len(shares))[0]


def automatic_stack(rows: Rows) -> StackedRiesz:
    """The candidates as one learner, for when α itself is the answer, so a kernel joins them."""
    members = {"constant": _Flat(), **linear_candidates(rows)}
    if rows.tuning_sample.x.shape[1]:
        if rows.tuning_sample.suits_trees:
            large = rows.sizes.max() > constants.BOOSTED_ROWS
            rate = constants.LARGE_TABLE_RATE if large else constants.DENSITY_RATE
            members["boosting"] = _Boosted(learning_rate=rate)
        members["kernel"] = _Kernel()
    return _ShrunkStack(members)
