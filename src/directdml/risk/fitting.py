"""Fit v = Φβ: tune and start on the tuning sample, finish on every row, and explain a failure."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy.linalg import block_diag

from directdml.arrays.problem import Array
from directdml.arrays.rows import Rows
from directdml.arrays.scaling import Scaler
from directdml.arrays.splits import holdouts
from directdml.errors import ConvergenceError, DataError, listing
from directdml.models.bases import Basis, require_room
from directdml.risk.continuation import Continuation, linear_representer
from directdml.risk.divergences.base import Generator
from directdml.risk.divergences.generators import Tailored
from directdml.risk.leave_one_out import leave_one_out
from directdml.risk.linear import (
    PATH_TOLERANCE,
    Block,
    Choice,
    LinearRisk,
    cross_validate,
    layout,
    penalty_grid,
)
from directdml.risk.links import LINK, LinkedRisk
from directdml.risk.newton import Objective, Penalty, minimise
from directdml.risk.points import Points
from directdml.risk.representer import Representer
from directdml.risk.streaming import scaler_of
from directdml.spelling import argument, call, option

INNER_FOLDS = 5


def check_penalty(penalty: str | float | None) -> float | None:
    """A strength, or None if it is to be chosen by cross-validation."""
    if isinstance(penalty, str) and penalty == "cv":
        return None
    if penalty is None or (isinstance(penalty, str) and penalty == "none"):
        return 0.0
    if not (isinstance(penalty, Real) and 0 <= float(penalty) < np.inf):
        raise DataError(
            f"{argument('penalty')} must be 'cv' or a number that is not negative, not {penalty!r}."
        )
    return float(penalty)


@dataclass(frozen=True)
class _Piece:
    """One block's share of the tuning sample."""

    block: Block
    points: Points
    matrix: Array
    start: Array
    penalised: Array


def _largest_alpha(piece: _Piece, generator: Generator, theta: Array) -> float:
    points = piece.points
    alpha = generator.conjugate(piece.matrix @ theta, points.sign, points.floor).alpha
    return float(np.abs(alpha[points.mass > 0]).max())


class LinearFit:
    """One basis on one set of rows."""

    def __init__(
        self,
        rows: Rows,
        basis: Basis,
        generator: Generator,
        *,
        by_arm: bool = True,
        l1_ratio: float = 0.0,
        linked: bool = False,
        exact_scales: bool = False,
    ) -> None:
        self.rows, self.basis, self.generator = rows, basis, generator
        self.l1_ratio, self.linked, tuning_sample = l1_ratio, linked, rows.tuning_sample
        width = len(basis.names)
        require_room(width, len(tuning_sample))
        phi = basis.transform(tuning_sample.x)
        scaler = Scaler.fit(phi, tuning_sample.weight)
        if basis.prescaled:
            scaler = replace(scaler, scale=np.ones(width))
        self.scaler = scaler_of(rows, basis, scaler, phi, exact_scales)

        points = Points.of(tuning_sample)
        row_of_point = points.owner
        if any(term.moves for term in tuning_sample.terms):
            phi, row_of_point = basis.transform(points.x), np.arange(len(points))
        phi = np.asarray(phi, float, order="F")
        self.canonical = LINK if linked else generator
        constants = points.constants(self.canonical)
        self.pieces = []
        for block in layout(tuning_sample, by_arm, isinstance(self.canonical, Tailored)):
            in_block = np.isin(points.arm, block.arms)
            matrix = block.matrix(phi, row_of_point[in_block], points.arm[in_block], self.scaler)
            start = block.start(constants, width)
            self.pieces.append(
                _Piece(block, points.take(in_block), matrix, start, block.penalised(width))
            )

    def _design(self, piece: _Piece, rows: Array | None = None) -> LinearRisk | LinkedRisk:
        kind = LinkedRisk if self.linked else LinearRisk
        return kind(piece.matrix, piece.points, self.generator, rows)

    def tune(self, masks: list[Array], only: float | None = None) -> list[Choice]:
        """Each block's best penalty on the tuning sample, by the risk on these held-out rows."""
        choices = []
        for piece in self.pieces:
            grid = penalty_grid(self._design(piece), piece.start, piece.penalised, self.l1_ratio)
            grid = grid if only is None else np.array([only])
            pairs = [(self._design(piece, ~mask), self._design(piece, mask)) for mask in masks]
            choices.append(cross_validate(pairs, grid, piece.start, piece.penalised, self.l1_ratio))
        return choices

    def _by_leaving_one_out(self, piece: _Piece) -> Choice:
        risk = LinearRisk(piece.matrix, piece.points, self.generator)
        grid = penalty_grid(risk, piece.start, piece.penalised, 0.0)
        return leave_one_out(risk, piece.points, piece.matrix, grid, piece.start, piece.penalised)

    def fixed(self, strength: float) -> list[Choice]:
        return [Choice(strength, np.nan, piece.start) for piece in self.pieces]

    def like(self, other: Continuation) -> list[Choice] | None:
        """The penalties and coefficients of a fit to similar rows, if its model is the same."""
        blocks = [piece.block for piece in self.pieces]
        if other.blocks != blocks or other.basis.names != self.basis.names:
            return None
        ends = np.cumsum([len(piece.start) for piece in self.pieces])
        thetas = np.split(other.theta, ends[:-1])
        return [
            Choice(strength, 0.0, theta)
            for strength, theta in zip(other.strengths, thetas, strict=True)
        ]

    def prior(self) -> float:
        """A penalty worth a few rows of the scarcest arm or sample, which keeps slopes finite."""
        piece, sizes = self.pieces[0], np.bincount(self.rows.tuning_sample.stratum)
        curvature = piece.points.derivatives(self.generator, piece.matrix @ piece.start)[2].sum()
        return float(4 * curvature / sizes[sizes > 0].min())

    def choose(self, penalty: str | float | None, rng: np.random.Generator) -> list[Choice]:
        strength = check_penalty(penalty)
        if strength is not None or not self.basis.names:
            return self.fixed(strength or 0.0)
        if not (self.linked or self.l1_ratio or self.rows.tuning_sample.groups is not None):
            return [self._by_leaving_one_out(piece) for piece in self.pieces]
        masks = holdouts(self.rows.tuning_sample, INNER_FOLDS, rng)
        choices = self.tune(masks[:2] if self.rows.share < 0.2 else masks)
        if not self.linked:
            return choices
        for k, piece in enumerate(self.pieces):
            for _ in range(12):  # A local minimum in every fold may still vanish on all the rows.
                if self._on_tuning_sample(piece, choices[k], 1e-6)[1]:
                    break
                choices[k] = Choice(3 * choices[k].penalty, choices[k].risk, piece.start)
        return choices

    def _on_tuning_sample(
        self, piece: _Piece, choice: Choice, tolerance: float
    ) -> tuple[Array, bool]:
        penalty, start = Penalty.of(piece.penalised, choice.penalty, self.l1_ratio), choice.theta
        design = self._design(piece)
        if self.linked and np.isnan(choice.risk):
            start = minimise(LinearRisk(piece.matrix, piece.points, LINK), start, penalty, 1e-6)[0]
        if not np.isfinite(design.gradient(start)[0]):
            start = piece.start
        return minimise(design, start, penalty, max(tolerance, 1e-6 * self.linked))

    def _from_tuning_sample(self, choices: list[Choice], tolerance: float) -> Continuation:
        """The tuning sample's fit. A penalty tuned on it relaxes as the rows grow."""
        relax = self.rows.share ** (0.5 if self.l1_ratio else 1.0)
        thetas, hessians, ordinary = [], [], 0.0
        for piece, choice in zip(self.pieces, choices, strict=True):
            risk = self._design(piece)
            theta, reached = self._on_tuning_sample(piece, choice, tolerance)
            thetas.append(theta if reached else piece.start)
            ordinary += risk.gradient(piece.start)[0]
            risk.gradient(thetas[-1])
            hessians.append(risk.hessian(thetas[-1]))
        return Continuation(
            basis=self.basis,
            scaler=self.scaler,
            blocks=[piece.block for piece in self.pieces],
            generator=self.canonical,
            strengths=[c.penalty * (1 if np.isnan(c.risk) else relax) for c in choices],
            l1_ratio=self.l1_ratio,
            theta=np.concatenate(thetas),
            hessian=block_diag(*hessians),
            constant=np.concatenate([piece.start for piece in self.pieces]),
            constant_risk=ordinary,
        )

    def continuation(self, choices: list[Choice]) -> Continuation:
        """A start from which the fit to any large part of these rows takes a step or two."""
        return self._from_tuning_sample(choices, PATH_TOLERANCE)

    def solve(self, choices: list[Choice], tolerance: float = 1e-13) -> Representer:
        """The fit to every row."""
        if not (self.rows.complete or self.linked):
            return self._solve_from_sums(choices)
        thetas = []
        for piece, choice in zip(self.pieces, choices, strict=True):
            theta, reached = self._on_tuning_sample(piece, choice, tolerance)
            if not reached:
                raise self._failure(self._design(piece), [piece], choice.penalty)
            thetas.append(theta)
        arms, blocks = self.rows.layout.arms, [piece.block for piece in self.pieces]
        strengths = [choice.penalty for choice in choices]
        fitted = linear_representer(
            self.basis, self.scaler, blocks, self.canonical, arms, strengths, np.concatenate(thetas)
        )
        pairs = zip(self.pieces, thetas, strict=True)
        largest = max(_largest_alpha(piece, self.canonical, theta) for piece, theta in pairs)
        return replace(fitted, largest=largest)

    def _solve_from_sums(self, choices: list[Choice]) -> Representer:
        start = self._from_tuning_sample(choices, 1e-5)
        is_tuned = not np.isnan(choices[0].risk)
        fitted = start.fit(self.rows) if is_tuned else start.fit(self.rows, tolerance=2e-9)
        if fitted is None:
            raise self._failure(start.risk(self.rows), self.pieces, min(start.strengths))
        return fitted

    def _failure(
        self, design: Objective, pieces: list[_Piece], strength: float
    ) -> ConvergenceError:
        """Blame the features that stay out of balance under a slight ridge penalty."""
        if self.linked:
            return ConvergenceError(
                f"The risk under {self.generator!r} has no minimum with this link, as happens "
                f"when the arms barely overlap. Try a larger penalty, {option('penalty', 'cv')} "
                f"or {option('link', None)}."
            )
        penalised = np.concatenate([piece.penalised for piece in pieces])
        start = np.concatenate([piece.start for piece in pieces])
        for ridge in (1e-1, 1e-3, 1e-5, 1e-7):
            start = minimise(design, start, Penalty.of(penalised, ridge), 1e-7)[0]
        imbalances = np.nan_to_num(np.abs(design.gradient(start)[1]))[penalised > 0]
        imbalances = imbalances.reshape(len(pieces), -1)
        worst, arms = imbalances.max(axis=0), self.rows.layout.arms
        blamed = [self.basis.names[j] for j in np.argsort(-worst) if worst[j] >= worst.max() / 5]
        block = pieces[int(imbalances.max(axis=1, initial=0.0).argmax())].block
        return ConvergenceError(
            f"{'Balance within the penalty' if strength else 'Exact balance'} is impossible: no "
            f"weights that {self.generator!r} allows can make the rows of "
            f"{listing(arms[a].label for a in block.arms)} match the target population on "
            f"{listing(blamed, 8)}. Try {call('LinearRiesz', penalty='cv')} for approximate "
            "balance, leave out or coarsen those covariates, or keep only rows where the groups "
            "overlap."
        )
