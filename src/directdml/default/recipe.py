"""The automatic recipe, from top to bottom.

1. `repeats`: a small table is split several times.
2. `AutomaticRiesz` and `AutomaticOutcome`: each fold fits a few candidates for α and for γ. Their
   shares are chosen on the pooled held-out predictions.
3. `balancing`: α is tilted to balance the covariates and the held-out γ̂.
4. `capping`: the largest weights are capped, if that lowers a bound on the error.
5. `remainder`: the interval allows for the bias that the score leaves, and a last look at the
   residuals cautions about confounding that neither function caught.

The last two steps lean on γ, so they run only if γ is automatic too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.default import capping, remainder
from directdml.default.balancing import Tilt
from directdml.default.outcome import outcome_candidates
from directdml.default.riesz import riesz_candidates
from directdml.estimation.learners import (
    LINEAR,
    Bounds,
    Finished,
    Learner,
    Learners,
    Training,
)
from directdml.estimation.nuisance import Nuisance
from directdml.inference.scored import Scored
from directdml.risk.limits import Limits
from directdml.risk.problem import Array, Problem
from directdml.risk.rows import Rows

Values = Callable[[Problem], Array]

REPEAT_BUDGET = 5000
TRAINING_ROWS = 60_000
"""Beyond this many rows in an arm or sample, the learners see a number that grows as their root."""


def repeats(n_rows: int, n_stages: int) -> int:
    """A small table's estimate moves with the split, so it is the median of three."""
    return 3 if n_rows * ((n_stages + 1) // 2) <= REPEAT_BUDGET else 1


class AutomaticRiesz(Learner):
    name, smooth = "auto", False

    def training(self, rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
        sample = rows.sampled(TRAINING_ROWS)
        if not (involved := sample.gather().involved).all():
            sample = Rows.of(sample.gather().take(involved))
        return Training(sample, riesz_candidates(sample, rng))


class AutomaticOutcome(Learner):
    name, smooth = "auto", False

    def training(self, rows: Rows, bounds: Bounds, rng: np.random.Generator) -> Training:
        sample = rows.sampled(TRAINING_ROWS)
        return Training(sample, outcome_candidates(sample, bounds, rng))


def learners(riesz: Learner | None, outcome: Learner | None, splitting: bool) -> Learners:
    """Fill in what was left to "auto". Flexible models overfit unless the rows are split."""
    if not splitting:
        return Learners(riesz or LINEAR.riesz, outcome or LINEAR.outcome)
    regression = outcome or AutomaticOutcome()
    flexible = None if outcome is None else AutomaticOutcome()
    if riesz is not None:
        return Learners(riesz, regression, flexible=flexible)
    return Learners(AutomaticRiesz(), regression, partial(finish, outcome is None), flexible)


def finish(trusts_gamma: bool, rows: Rows, gamma: Nuisance, alpha: Nuisance) -> Finished:
    """Steps 3 to 5. They are settled on the training sample, and then applied to every row."""
    sample = rows.sampled(TRAINING_ROWS).gather()
    blended, simplest = _blended_and_simplest(gamma.values, alpha.values, sample)
    if not trusts_gamma:
        tilt = Tilt.fit(blended, to_tolerance=True)
        return Finished(
            _Scorer(gamma.values, rows.remember(_LastSteps(gamma.values, alpha.values, tilt, tilt)))
        )
    free_tilt = Tilt.fit(blended)
    free = replace(blended, alpha=free_tilt(blended))
    limits = capping.choose_limits(free)
    steps = _LastSteps(
        gamma.values,
        alpha.values,
        free_tilt,
        final_tilt=Tilt.fit(blended, limits, to_tolerance=True),
        limits=limits,
        noise=capping.forgone_noise(free, limits),
        unlearnt=remainder.unlearnt_share(free, simplest, gamma, alpha),
    )
    scorer = _Scorer(gamma.values, rows.remember(steps))
    cautions = remainder.leftover_cautions(scorer(sample))
    return Finished(scorer, capping.moved_share(free, limits), tuple(cautions))


def _blended_and_simplest(gamma: Values, alpha: Values, part: Problem) -> tuple[Scored, Scored]:
    gammas, alphas = gamma(part), alpha(part)
    return Scored(part, gammas[0], alphas[0]), Scored(part, gammas[-1], alphas[-1])


@dataclass(frozen=True)
class _LastSteps:
    """Gives α, α with no cap, and below those each row's bias and its unseen noise."""

    gamma: Values
    alpha: Values
    free_tilt: Tilt
    final_tilt: Tilt
    limits: Limits | None = None
    noise: float = 0.0
    unlearnt: float = 0.0

    def __call__(self, part: Problem) -> Array:
        blended, simplest = _blended_and_simplest(self.gamma, self.alpha, part)
        free = replace(blended, alpha=self.free_tilt(blended))
        bias = self.unlearnt * remainder.removed_bias(free, simplest)
        noise = self.noise * capping.excess(free, self.limits)
        return np.vstack([self.final_tilt(blended), free.alpha, bias, noise])


@dataclass(frozen=True)
class _Scorer:
    gamma: Values
    last_steps: Values

    def __call__(self, part: Problem) -> Scored:
        values = self.last_steps(part)
        (final, free), (bias, noise) = np.split(values[:-2], 2), values[-2:]
        unseen = noise if noise.any() else None
        return Scored(part, self.gamma(part)[0], final, bias, unseen, unlimited_alpha=free)
