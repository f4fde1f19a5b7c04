"""A functional that the user writes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Arm, Array, Problem, Term
from directdml.errors import DataError, listing
from directdml.estimands.custom.probing import Function, changed_columns, probe
from directdml.learners.riesz.known import WrittenArm
from directdml.results.result import Result
from directdml.study.estimand import Description, Estimand, Query
from directdml.study.functional import LinearFunctional, constant
from directdml.study.study import Study
from directdml.study.treatments import MOST_LEVELS, Treatment
from directdml.tables.chunks import Chunk
from directdml.tables.columns import is_missing, is_quantity
from directdml.tables.encoding import Encoder
from directdml.tables.frames import name_rows

Evaluations = list[tuple[Array, pd.DataFrame]]
"""Each call of gamma: its coefficient in each row, and the frame that it was given."""


@dataclass(frozen=True, kw_only=True)
class Probed(LinearFunctional):
    """Arms are the levels of `coding`, or else the distinct values of a declared sign."""

    evaluations: Callable[[pd.DataFrame], Evaluations]
    coding: Treatment | None = None
    sign: Function | None = None
    in_order_of_arms: bool = True

    def arm_of(self, frame: pd.DataFrame) -> Array:
        if self.coding is not None:
            return self.coding.codes(frame)
        if self.sign is None:
            return constant(0, len(frame))
        return (_signs(self.sign, frame) < 0).astype(np.intp)

    def with_terms(self, rows: Problem, chunk: Chunk, encoder: Encoder) -> Problem:
        terms = []
        for coef, points in self.evaluations(chunk.frame):
            full = points
            if points.shape != chunk.frame.shape:
                full = points.combine_first(chunk.frame)
            moved = rows.x if self.coding is not None else encoder(full)
            term = Term(coef, self.arm_of(full))
            if not np.array_equal(moved, rows.x):
                term = replace(term, dose=moved[:, 0]) if self.dosed else replace(term, x=moved)
            terms.append(term)
        if self.in_order_of_arms:
            terms.sort(key=lambda term: term.arm[0])
        return replace(rows, terms=tuple(terms))


def _signs(sign: Function | float, frame: pd.DataFrame) -> Array:
    signs = np.broadcast_to(np.asarray(sign(frame) if callable(sign) else sign), len(frame))
    if not np.isin(signs, (-1, 1)).all():
        raise DataError(
            "A functional's sign must be 1 or -1, or a function that gives one per row."
        )
    return signs


def infer_arm(label: str, coefs: list[Array], in_arm: Array | None) -> Arm:
    """α on an arm is E[c | z] / P(arm | z), so its sign, floor or value follows from c."""
    if not any(coef.any() for coef in coefs):
        return Arm(label, known=0.0)
    low, high = min(coef.min() for coef in coefs), max(coef.max() for coef in coefs)
    sign = 1.0 if low >= 0 else -1.0 if high <= 0 else 0.0
    if in_arm is None:
        return Arm(label, sign)
    total = np.sum(coefs, axis=0)
    if not total[~in_arm].any() and np.ptp(total[in_arm]) == 0:
        return Arm(label, sign, known=float(total[in_arm][0]))
    return Arm(label, sign, float(abs(total[0])) if np.ptp(total) == 0 else 0.0)


def probed_functional(
    study: Study, evaluations: Callable[[pd.DataFrame], Evaluations], terms: Evaluations
) -> Probed:
    """Work out from the frames that m passes whether it sets a treatment, a dose or neither."""
    frame = study.chunk("A functional of your own").frame
    changed = list(dict.fromkeys(c for _, points in terms for c in changed_columns(frame, points)))
    if taken := [column for column in changed if column in study.columns.values()]:
        raise DataError(f"The functional changes {listing(taken)}, which is not a regressor.")
    for column in changed:
        if (missing := is_missing(frame[column])).any():
            raise DataError(
                f"The functional changes {column!r}, which is missing in "
                f"{name_rows(frame.index, missing)}. Leave those rows out first."
            )
    if len(changed) != 1:
        return Probed(evaluations=evaluations, varied=tuple(changed))
    (column,) = changed
    if frame[column].nunique() <= MOST_LEVELS:
        coding = Treatment.read(study.chunks, column)
        if all((coding.levels.codes(points[column]) >= 0).all() for _, points in terms):
            arms = tuple(Arm(label) for label in coding.levels.labels)
            return Probed(evaluations=evaluations, arms=arms, treatment=column, coding=coding)
    dosed = is_quantity(frame[column])
    treatment = column if dosed else None
    return Probed(evaluations=evaluations, treatment=treatment, dosed=dosed, varied=(column,))


def _ignores_own_treatment(functional: Probed, frame: pd.DataFrame, terms: Evaluations) -> bool:
    """Whether each row asks for the same arms, by the same coefficients, whichever it received."""
    assert functional.coding is not None
    observed, column = functional.arm_of(frame), functional.coding.column
    n_arms, rows = len(functional.coding.levels), np.arange(len(frame))
    one_of_each = np.unique(observed, return_index=True)[1]

    def by_arm(evaluations: Evaluations) -> Array:
        coefs = np.zeros((len(frame), n_arms))
        for coef, points in evaluations:
            coefs[rows, functional.arm_of(points)] += coef
        return coefs

    # Each row is given the next arm's label, in the column's own type.
    other = frame.copy()
    other[column] = frame[column].iloc[one_of_each[(observed + 1) % n_arms]].set_axis(frame.index)
    try:
        return bool(np.allclose(by_arm(functional.evaluations(other)), by_arm(terms)))
    except DataError:
        return False


@dataclass(frozen=True)
class Functional(Estimand[Result]):
    """An estimand of your own: the mean of m(W, γ), where m is linear in the regression γ.

    Its Riesz representer is learnt from `m` alone, so there is no formula to derive. If `m` only
    sets one column to levels that occur in it, that column is taken for a discrete treatment, and
    the representer's sign and floor are worked out. It then takes `KnownPropensity` too.

    Parameters
    ----------
    m : callable
        `m(data, gamma)` gives one value for each row of the frame `data`. `gamma(frame)` is the
        mean outcome at each row of a frame like it.
    sign : {1, -1} or callable, optional
        The representer's sign, if you know it, or a function of the frame that gives each row's.
    floor : float, optional
        A lower bound on the representer's absolute value, if you know one.

    References
    ----------
    Chernozhukov, Newey and Singh (2022), "Automatic debiased machine learning of causal and
    structural effects", Econometrica.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> x, e, u = np.random.default_rng(0).normal(size=(3, 1000))
    >>> d = 1 * (x + 2 * e > 0)
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + u})
    >>> def effect(data, gamma):
    ...     return gamma(data.assign(d=1)) - gamma(data.assign(d=0))
    >>> linear = {"riesz": "linear", "regressor": "linear", "repeats": 1}
    >>> round(dd.estimate(table, dd.Functional(effect), outcome="y", **linear).estimate)
    2
    """

    result_class = Result
    m: Function
    sign: Function | float | None = None
    floor: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.m):
            raise DataError(f"Functional needs a function m(data, gamma), not {self.m!r}.")
        if self.floor is not None and not 0 <= self.floor < np.inf:
            raise DataError(f"A functional's floor must be zero or more, not {self.floor!r}.")

    def bind(self, study: Study) -> Query:
        frame = study.chunk("A Functional").frame
        terms = probe(self.m, frame)
        functional = probed_functional(study, partial(probe, self.m), terms)
        if functional.coding is None and callable(self.sign):
            functional = replace(functional, sign=self.sign)
        stage = study.stage(
            "functional", replace(functional, arms=self._arms(functional, frame, terms))
        )
        title = "user-defined functional"
        return Query((stage,), Description(title, f"{title} of {study.outcome_text(stage)}"))

    def _arms(self, functional: Probed, frame: pd.DataFrame, terms: Evaluations) -> tuple[Arm, ...]:
        labels: tuple[str, ...] = ("positive", "negative") if functional.sign else ("all",)
        if functional.coding is not None:
            labels = functional.coding.levels.labels
        observed, arms = functional.arm_of(frame), []
        where = [functional.arm_of(points) for _, points in terms]
        for code, label in enumerate(labels):
            coefs = [coef * (arm == code) for (coef, _), arm in zip(terms, where, strict=True)]
            arm = infer_arm(label, coefs, None if functional.varied else observed == code)
            if arm.known is None and self.sign is not None:
                declared = np.unique(_signs(self.sign, frame)[observed == code])
                if len(declared) != 1 or arm.sign * declared[0] < 0:
                    raise DataError(f"The declared sign cannot hold on the arm {label!r}.")
                arm = replace(arm, sign=float(declared[0]))
            arms.append(arm if self.floor is None else replace(arm, floor=float(self.floor)))
        if functional.coding is None:
            return tuple(arms)
        levels = functional.coding.levels
        treated = levels.positive() if len(levels) == 2 else None
        is_policy = _ignores_own_treatment(functional, frame, terms)
        return tuple(
            WrittenArm(
                **vars(replace(arm, treated=code == treated)), is_set_by_covariates=is_policy
            )
            for code, arm in enumerate(arms)
        )
