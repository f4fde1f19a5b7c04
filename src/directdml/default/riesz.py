"""The candidates that `riesz="auto"` blends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from directdml.arrays.problem import Array, Predictor, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.splits import in_content_order
from directdml.default.switches import Recipe
from directdml.estimation.nuisance import Fitter, Models
from directdml.learners.riesz.base import RieszLearner
from directdml.learners.riesz.boosted import BoostedRiesz
from directdml.models import constants
from directdml.models.bases import Basis
from directdml.models.dose import DoseModel
from directdml.models.ridge import Components
from directdml.models.selection import select
from directdml.models.terms import union
from directdml.models.wide import is_wide
from directdml.risk.blending import BlendedDual, risks_and_shares
from directdml.risk.continuation import Continuation
from directdml.risk.divergences.generators import generator_for
from directdml.risk.fitting import LinearFit
from directdml.risk.points import Points
from directdml.risk.representer import Representer


class Candidate(RieszLearner):
    divergence, estimand, random_state = "auto", None, None


def _by_arm(problem: Problem) -> bool:
    """Arms can share their slopes only if one propensity makes both their weights."""
    return len(problem.arms) > 2 or bool(problem.missing_outcome.any()) or problem.floors.min() != 1


def _ridge_basis(sample: Problem) -> Basis:
    """The columns or, if the rows are too few for them, their largest principal components."""
    most = len(sample) // constants.ROWS_PER_COMPONENT
    if sample.x.shape[1] <= most:
        return Basis(np.asarray, sample.schema.names)
    components = Components.principal(sample.x, sample.weight, most)
    names = tuple(f"component {j + 1}" for j in range(components.width))
    return Basis(components, names, prescaled=True)


class _Ridge(Candidate):
    """A ridge on the columns, whose basis and penalties are chosen once, on the whole table.

    In a wide table a Hessian is dear, so the folds continue from the whole table's fit, `start`.
    """

    def __init__(
        self,
        basis: Basis | None = None,
        penalties: Sequence[float] = (),
        start: Continuation | None = None,
    ) -> None:
        self.basis = basis
        self.penalties = penalties
        self.start = start

    def _fit(self, rows: Rows) -> LinearFit:
        sample = rows.tuning_sample
        # A fold may lack the few missing outcomes for which each arm was given its own penalty.
        by_arm = _by_arm(sample) or len(self.penalties) > 1
        basis = self.basis or _ridge_basis(sample)
        return LinearFit(rows, basis, self.generator_for(sample), by_arm=by_arm)

    def tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        fit = self._fit(rows)
        choices = fit.choose("cv", rng)
        # A continuation works out its features at every step, which components make too slow.
        continues = is_wide(*rows.tuning_sample.x.shape) and not fit.basis.prescaled
        start = fit.continuation(choices) if continues else None
        return _Ridge(fit.basis, [choice.penalty for choice in choices], start)

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        if self.start is not None and (continued := self.start.fit(rows)) is not None:
            return continued.confined(rows.tuning_sample)
        fit = self._fit(rows)
        pairs = zip(fit.fixed(0.0), self.penalties, strict=True)
        choices = [choice._replace(penalty=penalty, risk=0.0) for choice, penalty in pairs]
        return fit.solve(choices, constants.RIESZ_TOLERANCE).confined(rows.tuning_sample)


@dataclass(frozen=True)
class _DoseTerms:
    """Smooth functions of the part of the dose that the covariates do not predict.

    If that surprise s is normal on the scale t(d), the derivative's α is t′·s − t″/t′, and the log
    of a density ratio is quadratic in s and t. A ratio's s stops at `reach`, the largest that a
    row has, since no weights could match a dose beyond it.
    """

    model: DoseModel
    is_ratio: bool
    reach: float

    def __call__(self, x: Array) -> Array:
        surprise, scale = self.model.surprise(x), self.model.scale
        if self.is_ratio:
            surprise = np.clip(surprise, -self.reach, self.reach)
        shapes = [surprise, np.tanh(surprise), np.hypot(1, surprise)]
        if self.is_ratio:
            return np.column_stack([*shapes, surprise**2, scale(x[:, 0]), scale(x[:, 0]) ** 2])
        slope = scale.slope(x[:, 0])
        return np.column_stack([slope, *(slope * shape for shape in shapes)])


def _predictable(problem: Problem) -> list[Array]:
    """α is E[coefficient | x] / P(seen in the arm | x), so it depends on what predicts either."""
    arms = problem.learnt if _by_arm(problem) else problem.learnt[:1]
    targets = [1.0 * ((problem.arm == a) & (problem.mass > 0)) for a in arms]
    coef = np.sum([np.abs(term.coef) for term in problem.terms], axis=0)
    follows_from_arm = all(
        np.ptp(coef[problem.stratum == s]) == 0 for s in np.unique(problem.stratum)
    )
    if problem.signed and not (follows_from_arm and np.ptp(targets[0]) > 0):
        targets.append(np.sqrt(coef))
    return [target for target in targets if np.ptp(target) > 0]


def _side_by_side(transforms: list[Predictor], x: Array) -> Array:
    return np.hstack([np.empty((len(x), 0)), *(transform(x) for transform in transforms)])


def _select_terms(tuning_sample: Problem) -> Basis:
    transforms: list[Predictor] = []
    if tuning_sample.schema.dosed:
        model = DoseModel.fit(tuning_sample)
        reach = float(np.abs(model.surprise(tuning_sample.x)).max())
        transforms.append(_DoseTerms(model, tuning_sample.signed, reach))
    selections = [
        select(tuning_sample.x, target, tuning_sample.weight, groups=tuning_sample.groups)
        for target in _predictable(tuning_sample)
    ]
    if selections:
        transforms.append(union(selections))
    transform = transforms[0] if len(transforms) == 1 else partial(_side_by_side, transforms)
    width = transform(tuning_sample.x[:1]).shape[1]
    return Basis(transform, tuple(f"selected term {j + 1}" for j in range(width)))


class _Sparse(Candidate):
    """A model in the few terms, found by forward selection, that predict the treatment."""

    def __init__(self, basis: Basis | None = None) -> None:
        self.basis = basis

    def tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        return _Sparse(_select_terms(rows.tuning_sample))

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        tuning_sample = rows.tuning_sample
        basis = self.basis or _select_terms(tuning_sample)
        fit = LinearFit(
            rows, basis, self.generator_for(tuning_sample), by_arm=_by_arm(tuning_sample)
        )
        choices = [c._replace(risk=0.0) for c in fit.fixed(fit.prior())]
        return fit.solve(choices, constants.RIESZ_TOLERANCE).confined(tuning_sample)


def linear_candidates(rows: Rows) -> dict[str, RieszLearner]:
    problem = rows.tuning_sample
    members: dict[str, RieszLearner] = {"ridge": _Ridge()}
    if not problem.x.shape[1]:
        return members
    if problem.schema.dosed or not any(term.moves for term in problem.terms):
        members["sparse"] = _Sparse()
    return members


@dataclass(frozen=True)
class _Boosting:
    """Trees for what a blend of the linear candidates leaves, so few rounds are needed."""

    shares: Array
    rounds: int = constants.MOST_ROUNDS

    def prepare(
        self, rows: Rows, members: list[Representer]
    ) -> tuple[BoostedRiesz, Rows, BlendedDual]:
        large = rows.sizes.max() > constants.BOOSTED_ROWS
        learner = BoostedRiesz(
            n_estimators=self.rounds,
            learning_rate=constants.LARGE_TABLE_RATE if large else constants.RIESZ_RATE,
            early_stopping=False,
        )
        # LightGBM takes its bins from a sample of the rows, which it draws by their position.
        rows = Rows.of(in_content_order(rows.sample(constants.BOOSTED_ROWS)))
        used = [member for member, share in zip(members, self.shares, strict=True) if share]
        return (
            learner,
            rows,
            BlendedDual(
                used, self.shares[self.shares > 0], learner.generator_for(rows.tuning_sample)
            ),
        )

    @staticmethod
    def tuned(rows: Rows, members: list[Representer], rng: np.random.Generator) -> _Boosting | None:
        """None if the trees find nothing on held-out rows."""
        points = Points.of(rows.tuning_sample)
        alphas = points.pick(np.array([member.at(rows.tuning_sample) for member in members]))
        boosting = _Boosting(
            risks_and_shares(points, generator_for("auto", rows.tuning_sample), alphas)[1]
        )
        learner, rows, start = boosting.prepare(rows, members)
        rounds = learner.choose_rounds(
            *learner.prepare(rows, start), rng, constants.RIESZ_FOLDS, constants.RIESZ_PATIENCE
        )
        return replace(boosting, rounds=rounds) if rounds >= constants.FEWEST_ROUNDS else None

    def __call__(self, rows: Rows, members: list[Representer], seed: int) -> Representer:
        learner, rows, start = self.prepare(rows, members)
        return learner.learn(rows, np.random.default_rng(seed), start)


def _fit_each(
    members: dict[str, RieszLearner], boosting: _Boosting | None, rows: Rows, seed: int
) -> Models:
    fitted = {name: member.represent(rows, seed) for name, member in members.items()}
    if boosting is not None:
        fitted["boosting"] = boosting(rows, list(fitted.values()), seed)
    return fitted


def riesz_candidates(rows: Rows, rng: np.random.Generator, recipe: Recipe) -> Fitter:
    """Tuning involves no outcome, so it is done once, on all the rows.

    A wide table gets no trees, which would spend most of their cuts on chance.
    """
    suited, boosting = linear_candidates(rows), None
    wanted = {"ridge": recipe.alpha_ridge, "sparse": recipe.alpha_sparse}
    members = {name: member for name, member in suited.items() if wanted[name]} or suited
    if rows.layout.learnt:
        rows = Rows.of(in_content_order(rows.gather()))
        members = {name: member.tuned(rows, rng) for name, member in members.items()}
        sample = rows.tuning_sample
        suits_trees = sample.suits_trees and sample.x.shape[1] and not is_wide(*sample.x.shape)
        if recipe.alpha_boosting and suits_trees:
            boosting = _Boosting.tuned(
                rows, [member.represent(rows, 0) for member in members.values()], rng
            )
    return partial(_fit_each, members, boosting)
