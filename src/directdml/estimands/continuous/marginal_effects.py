"""Average effects of a continuous treatment."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import numpy as np

from directdml.arrays.problem import Array, Problem, Term
from directdml.errors import DataError
from directdml.estimands.continuous.stencils import Stencil
from directdml.results.result import Result
from directdml.spelling import argument, call
from directdml.study.estimand import UNCONFOUNDED, Description, OfTreatment, Query
from directdml.study.functional import LinearFunctional, constant
from directdml.study.study import Study
from directdml.tables.chunks import Chunk
from directdml.tables.columns import NumberReader, Summary
from directdml.tables.encoding import Encoder

TINY_STEP = 1e-4
"""The step of a derivative, in standard deviations, when every learner is smooth."""


@dataclass(frozen=True, kw_only=True)
class DoseMoves(LinearFunctional):
    """Σₖ cₖ·γ(D + hₖ, Z), given as pairs (hₖ, cₖ)."""

    moves: tuple[tuple[float, float], ...] = ()
    derivative: bool = False
    dosed: bool = True

    def with_terms(self, rows: Problem, chunk: Chunk, encoder: Encoder) -> Problem:
        terms = []
        for by, coef in self.moves:
            dose = rows.x[:, 0] + by if by else None
            offset = by if self.derivative else None
            terms.append(Term(constant(coef, len(rows)), rows.arm, dose=dose, offset=offset))
        return replace(rows, terms=tuple(terms))


@dataclass(frozen=True, kw_only=True)
class LocalSlopes(LinearFunctional):
    """The derivative from a stencil of each row's own."""

    stencil: Stencil
    dosed: bool = True

    def with_terms(self, rows: Problem, chunk: Chunk, encoder: Encoder) -> Problem:
        nodes, coefs = self.stencil(rows.x)
        pairs = zip(coefs, nodes, strict=True)
        return replace(rows, terms=tuple(Term(coef, rows.arm, dose=node) for coef, node in pairs))


def _summary(column: Hashable, chunk: Chunk) -> Summary:
    return Summary.of(chunk.frame[column])


def _moments(reader: NumberReader, column: Hashable, centre: float, chunk: Chunk) -> Array:
    centred, weight = reader(chunk.frame[column]) - centre, chunk.weights
    return np.array([weight.sum(), weight @ centred, weight @ centred**2])


def dose_spread(study: Study) -> float:
    """Check that the treatment is a quantity, and return its standard deviation."""
    column = study.columns["treatment"]
    summary = study.chunks.total(partial(_summary, column)).as_quantity()
    reader = summary.reader(column)
    few = () if reader is None else summary.as_numbers(reader).few
    if reader is None or len(few) < 3:
        cause = {0: "holds labels", 1: "is constant", 2: "has two values"}[len(few)]
        raise DataError(
            f"The treatment {column!r} {cause}, and this estimand needs a continuous one. To "
            f"compare two arms, use {call('ATE', column)}."
        )
    weight, first, second = study.chunks.total(partial(_moments, reader, column, few[1]))
    return float(np.sqrt(second / weight - (first / weight) ** 2))


def _is_finite(value: object) -> bool:
    return isinstance(value, Real) and bool(np.isfinite(float(value)))


@dataclass(frozen=True)
class AME(OfTreatment[Result]):
    """The average marginal effect: the mean slope of the outcome in a continuous treatment.

    It is E[∂γ(D, Z)/∂d], where γ is the mean outcome given the treatment and the covariates.

    Parameters
    ----------
    treatment : column
        The dose, price or other quantity. It needs at least three values.
    step : float, optional
        The half-width of a central difference that stands in for the derivative. By default it is
        tiny if every learner is smooth. Trees need a wide one, and then each row has its own,
        sized by the dose's spread given the covariates, and kept to doses that occur.

    References
    ----------
    Chernozhukov, Newey and Singh (2022), "Automatic debiased machine learning of causal and
    structural effects", Econometrica.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, e, u = np.random.default_rng(0).normal(size=(3, 1000))
    >>> table = pd.DataFrame({"x": x, "price": x + e, "y": x - 2 * (x + e) + u})
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> round(dd.estimate(table, dd.AME("price"), outcome="y", **linear).estimate)
    -2
    """

    result_class = Result
    takes_fixed_effects = True
    step: float | None = None

    def __post_init__(self) -> None:
        if self.step is not None and not (_is_finite(self.step) and self.step > 0):
            raise DataError(
                f"{argument('step')} must be a finite, positive number, not {self.step!r}."
            )

    def bind(self, study: Study) -> Query:
        column, spread = study.columns["treatment"], dose_spread(study)
        step = self.step or spread * TINY_STEP
        moves = ((step, 0.5 / step), (-step, -0.5 / step))
        stage = study.stage("effect", DoseMoves(treatment=column, moves=moves, derivative=True))
        derivative = f"a central difference of half-width {step:.3g}"
        if self.step is None and not study.smooth:
            stencil = Stencil.fit(stage.rows)
            step = stencil.typical_step(stage.rows.for_checks().x)
            stage = stage.asking(LocalSlopes(treatment=column, stencil=stencil))
            derivative = f"a finite difference for each row, of median half-width {step:.3g}"
        description = Description(
            "average marginal effect",
            f"average marginal effect of {column} on {study.outcome_text(stage)}",
            (*UNCONFOUNDED, "The mean outcome is smooth in the treatment."),
            details={"step": step, "step_given": self.step},
            facts=(("Derivative step", f"{step:.3g}"),),
            method="The average marginal effect is the mean derivative of the outcome regression "
            f"in {column} (Chernozhukov, Newey and Singh, 2022), taken as {derivative}.",
        )
        return Query((stage,), description)


@dataclass(frozen=True)
class Shift(OfTreatment[Result]):
    """The average effect of adding the same amount to everyone's treatment.

    It is E[γ(D + by, Z) − γ(D, Z)], where γ is the mean outcome given the treatment and the
    covariates.

    Parameters
    ----------
    treatment : column
        The dose, price or other quantity. It needs at least three values.
    by : float
        The amount to add, in the treatment's units. It may be negative.

    References
    ----------
    Díaz and van der Laan (2012), "Population intervention causal effects based on stochastic
    interventions", Biometrics.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, e, u = np.random.default_rng(0).normal(size=(3, 1000))
    >>> table = pd.DataFrame({"x": x, "price": x + e, "y": x - 2 * (x + e) + u})
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> round(dd.estimate(table, dd.Shift("price", by=0.5), outcome="y", **linear).estimate)
    -1
    """

    result_class = Result
    takes_fixed_effects = True
    by: float

    def __post_init__(self) -> None:
        if not _is_finite(self.by) or self.by == 0:
            raise DataError(f"{argument('by')} must be a finite, non-zero number, not {self.by!r}.")

    def bind(self, study: Study) -> Query:
        dose_spread(study)
        column, by = study.columns["treatment"], float(self.by)
        stage = study.stage("effect", DoseMoves(treatment=column, moves=((by, 1.0), (0.0, -1.0))))
        title = f"average effect of adding {by:g}"
        subject = f"{title} to {column} on {study.outcome_text(stage)}"
        method = (
            f"The estimand is the effect of a shift intervention that adds {by:g} to every row's "
            f"{column} (Díaz and van der Laan, 2012)."
        )
        return Query((stage,), Description(title, subject, details={"by": by}, method=method))
