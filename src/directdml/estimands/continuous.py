"""Effects of a continuous treatment."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from directdml.core.problem import Arm, Array, Term
from directdml.errors import DataError
from directdml.estimands.base import Context, OfTreatment, Posed, Question, constant
from directdml.tables.chunks import Chunk
from directdml.tables.columns import NumberReader, Summary
from directdml.tables.encoding import Encoder

TINY_STEP = 1e-4


@dataclass(frozen=True, kw_only=True)
class DoseMoves(Question):
    """Σₖ cₖ·γ(D + hₖ, Z), given as pairs (hₖ, cₖ)."""

    moves: tuple[tuple[float, float], ...]
    derivative: bool = False
    arms: tuple[Arm, ...] = (Arm("all"),)
    dosed: bool = True

    def pose(self, chunk: Chunk, x: Array, arm: Array, encoder: Encoder) -> Posed:
        terms = (
            Term(
                constant(coef, len(x)),
                arm,
                dose=x[:, 0] + by if by else None,
                offset=by if self.derivative else None,
            )
            for by, coef in self.moves
        )
        return Posed(tuple(terms))


def _moments(reader: NumberReader, column: Any, centre: float, chunk: Chunk) -> Array:
    gap, weight = reader(chunk.frame[column]) - centre, chunk.weights
    return np.array([len(gap), weight.sum(), weight @ gap, weight @ gap**2])


def _spread(context: Context) -> tuple[int, float]:
    """Check that the treatment is continuous, and return its count and standard deviation."""
    column = context.columns["treatment"]
    summary = context.chunks.total(lambda chunk: Summary.of(chunk.frame[column]))
    reader = summary.reader(column)
    few = () if reader is None else summary.as_numbers(reader).few
    if reader is None or len(few) < 3:
        cause = "is constant" if len(few) == 1 else "has two values" if few else "holds labels"
        raise DataError(
            f"The treatment {column!r} {cause}, and this estimand needs a continuous one. "
            f"To compare two arms, use ATE({column!r})."
        )
    n, weight, first, second = context.chunks.total(partial(_moments, reader, column, few[1]))
    return int(n), float(np.sqrt(second / weight - (first / weight) ** 2))


def _spacing(context: Context) -> float:
    """The usual gap between the treatment's values. Within it, a tree is flat."""
    column = context.columns["treatment"]
    distinct = pd.concat(context.chunks.each(lambda c: c.frame[column].drop_duplicates()[:1000]))
    reader = Summary.of(distinct).reader(column) or NumberReader()
    return float(np.median(np.diff(np.unique(reader(distinct)))))


def _require_number(value: Any, what: str, sign: str) -> None:
    finite = isinstance(value, Real) and np.isfinite(float(value))
    if not finite or (value <= 0 if sign == "positive" else value == 0):
        raise DataError(f"{what} must be a finite, {sign} number, not {value!r}.")


@dataclass(frozen=True)
class AME(OfTreatment):
    """The average marginal effect, E[∂γ(D, Z)/∂d].

    The derivative is a central difference with half-width `step`. By default that is tiny if
    every learner is smooth. Trees need a wide one, 1.5·n^(−0.3) standard deviations: its bias,
    of order step², then shrinks faster than the standard error. It is never less than the
    spacing of a treatment that lies on a grid.
    """

    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None:
            _require_number(self.step, "AME's step", "positive")

    def bind(self, context: Context) -> Question:
        n, sd = _spread(context)
        step = self.step or sd * TINY_STEP
        if not (self.step or context.smooth):
            step = max(sd * min(0.5, 1.5 * n**-0.3), _spacing(context))
        return DoseMoves(
            description="average marginal effect",
            treatment=context.columns["treatment"],
            details={"step": step},
            moves=((step, 0.5 / step), (-step, -0.5 / step)),
            derivative=True,
        )


@dataclass(frozen=True)
class Shift(OfTreatment):
    """The effect of adding `by` to everyone's treatment, E[γ(D + by, Z) − γ(D, Z)]."""

    by: float

    def __post_init__(self) -> None:
        _require_number(self.by, "Shift's by", "non-zero")

    def bind(self, context: Context) -> Question:
        _spread(context)
        return DoseMoves(
            description=f"average effect of adding {self.by:g}",
            treatment=context.columns["treatment"],
            details={"by": float(self.by)},
            moves=((float(self.by), 1.0), (0.0, -1.0)),
        )
