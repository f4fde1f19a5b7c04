"""The Riesz representer of an experiment, whose propensities are given."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from directdml.arrays.problem import Arm, Array, Problem
from directdml.arrays.rows import Rows
from directdml.errors import Caution, DataError, EstimationWarning, listing
from directdml.inference.assignment import disagreement
from directdml.learners.riesz.base import RieszLearner
from directdml.learners.riesz.linear import LinearRiesz
from directdml.risk.representer import Constant, Representer
from directdml.spelling import Placeholder, call, option
from directdml.study.estimand import Estimand
from directdml.tables.chunks import Chunk
from directdml.tables.frames import TableLike
from directdml.tables.labels import Levels

Chance = float | str
"""A probability, or the column that holds each row's."""
DISAGREEMENT_P_VALUE = 1e-4
"""The p-value below which the treatments plainly did not follow the propensities."""
ROUNDING = 0.011
"""How far from 1 the arms' chances may add up, as 0.33 three times does."""


@dataclass(frozen=True)
class PropensityArm(Arm):
    """The one arm of a problem whose α is a propensity, as in the first stage of the ATO.

    It is the chance of the treated one of the `treatment_arms`, among the two that are compared.
    """

    treatment_arms: tuple[Arm, ...] = ()


@dataclass(frozen=True)
class WrittenArm(Arm):
    """An arm of a functional that the user wrote.

    `is_set_by_covariates` says that the functional's coefficient on this arm does not depend on
    the treatment that a row received, as under a policy. α is then that coefficient over the
    arm's chance.
    """

    is_set_by_covariates: bool = False


def _treated_arm(arms: tuple[Arm, ...]) -> int:
    treated = [a for a, arm in enumerate(arms) if arm.treated]
    if not treated and isinstance(arms[0], WrittenArm):
        return 0  # No label says which arm is treated, so `_Design` wants each one's chance.
    if not treated:
        raise DataError(
            f"{call('KnownPropensity')} needs one treatment with two arms or more, so that p is "
            f"the chance of an arm. Use {option('riesz', 'auto')}."
        )
    return treated[0]


@dataclass(frozen=True)
class _Design:
    """The chance of the treated arm, or of each arm by its label."""

    p: Chance | Mapping[Hashable, Chance]

    @property
    def columns(self) -> list[str]:
        """The columns that are named, in the order of `Problem.propensity`."""
        chances = self.p.values() if isinstance(self.p, Mapping) else [self.p]
        return list(dict.fromkeys(chance for chance in chances if isinstance(chance, str)))

    def _values(self, chance: Chance, problem: Problem) -> Array:
        if not isinstance(chance, str):
            return np.full(len(problem), float(chance))
        assert problem.propensity is not None
        by_column = problem.propensity.reshape(len(problem), len(self.columns))
        return by_column[:, self.columns.index(chance)]

    def _given(self, problem: Problem, arms: tuple[Arm, ...]) -> dict[int, Array]:
        treated = _treated_arm(arms)
        if isinstance(self.p, Mapping):
            levels = Levels.of_arms(arm.label for arm in arms)
            codes = levels.codes(pd.Series(list(self.p), dtype=object)).tolist()
            if min(codes) < 0 or len(set(codes)) < len(codes):
                raise DataError(
                    f"{call('KnownPropensity')} names the arms {listing(self.p, 20)}, but the "
                    f"treatment's are {listing(levels.labels, 20)}."
                )
            chances = zip(codes, self.p.values(), strict=True)
            return {code: self._values(chance, problem) for code, chance in chances}
        values = self._values(self.p, problem)
        are_equal = np.all(np.abs(values * len(arms) - 1) < ROUNDING)
        if are_equal and (len(arms) > 2 or not arms[treated].treated):
            return dict.fromkeys(range(len(arms)), values)
        if not arms[treated].treated:
            example = call("KnownPropensity", {arm.label: Placeholder("p") for arm in arms})
            raise DataError(
                "The functional's labels do not say which arm p is the chance of. Give a dict, as "
                f"{example}."
            )
        return {treated: values}

    def chances(self, problem: Problem, arms: tuple[Arm, ...]) -> Array:
        """Each row's chance of each arm: (rows, arms). An arm that is not named has the rest."""
        if arms[-1].is_target:
            return np.column_stack([self.chances(problem, arms[:-1]), np.ones(len(problem))])
        given = self._given(problem, arms)
        unnamed = [a for a in range(len(arms)) if a not in given]
        if len(unnamed) > 1 and any(arms[a].known != 0 for a in unnamed):
            example = call("KnownPropensity", {arm.label: Placeholder("p") for arm in arms})
            raise DataError(
                f"The treatment has {len(arms)} arms, and the chances of "
                f"{listing(arms[a].label for a in unnamed)} are not given. A single p serves two "
                f"arms, or equal ones. Give each arm's, as {example}."
            )
        total = np.sum(list(given.values()), axis=0)
        impossible = total >= 1 if unnamed else np.abs(total - 1) > ROUNDING
        if impossible.any():
            rest = f", which leaves nothing for {listing(arms[a].label for a in unnamed)}"
            raise DataError(
                f"The propensities of the arms add up to {total[impossible][0]:g}"
                f"{rest if unnamed else ', and not to 1'}."
            )
        if not unnamed:
            return np.column_stack([given[a] / total for a in range(len(arms))])
        return np.column_stack([given.get(a, (1 - total) / len(unnamed)) for a in range(len(arms))])


@dataclass(frozen=True, kw_only=True)
class _Given(Representer):
    """α(a, z) = Σ_b π_b·coef[b, a] / π_a.

    If the numerator `is_rows_own`, it is the row's coefficient on the arm a. Failing that and
    `coef`, `predictor` gives it.
    """

    design: _Design
    coef: Array | None = None
    is_rows_own: bool = False

    def at(self, problem: Problem) -> Array:
        if isinstance(first := problem.arms[0], PropensityArm):
            arms = first.treatment_arms
            chances = self.design.chances(problem, arms)
            compared = chances[:, [arm.sign != 0 for arm in arms]].sum(axis=1)
            return np.tile(chances[:, _treated_arm(arms)] / compared, (1 + len(problem.terms), 1))
        chances = self.design.chances(problem, self.arms)
        points = np.arange(len(problem)), problem.point_arms
        if self.is_rows_own:
            return np.asarray((_coefficients(problem) / chances)[points])
        if self.coef is None:
            return np.asarray(problem.evaluate(self.predictor) / chances[points])
        alpha = chances @ self.coef / chances
        for a, arm in enumerate(self.arms):
            if arm.known is not None:
                alpha[:, a] = arm.known
        return np.asarray(alpha[points])


def _coefficients(problem: Problem) -> Array:
    """The functional's coefficient on each arm: (rows, arms)."""
    indicators = np.eye(len(problem.arms))
    by_term = [term.coef[:, None] * indicators[term.arm] for term in problem.terms]
    return np.asarray(np.sum(by_term, axis=0))


def _coefficients_by_arm(problem: Problem) -> Array | None:
    """The functional's coefficient on each arm, for a row of each arm, if that is all it needs.

    It needs more if the coefficients vary within an arm, or some outcomes are missing.
    """
    coef = _coefficients(problem)
    by_arm = np.array([coef[np.argmax(problem.arm == a)] for a in range(len(problem.arms))])
    return by_arm if np.allclose(coef, by_arm[problem.arm]) and np.all(problem.mass == 1) else None


class KnownPropensity(RieszLearner):
    """Inverse-probability weights from the design of an experiment.

    The estimate is then unbiased whatever the outcome model is, so no weight is capped or
    adjusted, and nothing is added to the variance for bias. Only what the design does not fix,
    such as missing outcomes or censoring, is learnt, by a `LinearRiesz`.

    Parameters
    ----------
    p : float, str or dict
        The chance of treatment: a number, or the column that holds each row's. With several
        arms, give a dict from each arm's label to its chance, as a number or a column. One arm
        may be left out, and has the rest. For equal arms, one number such as 1/3 serves.
    estimand : Estimand, optional
        What `fit` learns α for. `estimate` supplies its own.
    random_state : int, optional
        The seed for whatever has to be learnt.

    Examples
    --------
    >>> import directdml as dd, pandas as pd
    >>> table = pd.DataFrame({"arm": ["A", "A", "B", "C"] * 20})
    >>> design = dd.KnownPropensity({"A": 0.5, "B": 0.25, "C": 0.25})
    >>> dd.balancing_weights(table, dd.MultiArm("arm", "A"), riesz=design).weights[:4].tolist()
    [2.0, 2.0, 4.0, 4.0]
    """

    smooth = streams = True
    minimises_risk = False

    def __init__(
        self,
        p: Chance | Mapping[Any, Chance],
        *,
        estimand: Estimand[Any] | None = None,
        random_state: int | None = None,
    ) -> None:
        self.p = p
        self.estimand = estimand
        self.random_state = random_state
        for chance in p.values() if isinstance(p, Mapping) and p else [p]:
            is_probability = isinstance(chance, Real) and 0 < float(chance) < 1
            if not is_probability and not isinstance(chance, str):
                raise DataError(
                    f"p must be a column name, or lie strictly between 0 and 1; not {chance!r}."
                )

    def roles(self) -> dict[str, object]:
        """Name the columns that hold the propensities.

        Returns
        -------
        dict
            Each column, by its role.
        """
        columns = enumerate(_Design(self.p).columns, start=1)
        return {"propensity" if k == 1 else f"propensity {k}": column for k, column in columns}

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        """Give α from the design, and learn only the part that the design does not fix.

        Parameters
        ----------
        rows : Rows
            The training rows, as arrays.
        rng : numpy.random.Generator
            The source of any randomness.

        Returns
        -------
        Representer
            α as a function of the rows.
        """
        design, arms = _Design(self.p), rows.layout.arms
        unused = Constant(np.zeros(len(arms)))
        if isinstance(arms[0], PropensityArm):
            return _Given(unused, arms, design=design)
        _treated_arm(arms)
        if (coef := _coefficients_by_arm(rows.for_checks())) is not None:
            return _Given(unused, arms, design=design, coef=coef)
        whole = rows.gather(f"{call('KnownPropensity')} with missing outcomes")
        is_policy = all(isinstance(arm, WrittenArm) and arm.is_set_by_covariates for arm in arms)
        if is_policy and np.all(whole.mass == 1):
            return _Given(unused, arms, design=design, is_rows_own=True)
        own_chance = design.chances(whole, arms)[np.arange(len(whole)), whole.arm]
        free = tuple(replace(arm, floor=0.0, known=0.0 if arm.known == 0 else None) for arm in arms)
        weighted = replace(whole, mass=whole.mass / own_chance, arms=free)
        return _Given(LinearRiesz().learn(Rows.of(weighted), rng), arms, design=design)

    def predict(self, X: TableLike) -> Array:
        """Give α at each row's own treatment and propensity.

        Parameters
        ----------
        X : table
            Rows with the treatment, the covariates and any columns of propensities.

        Returns
        -------
        numpy.ndarray
            One value for each row.
        """
        frame = self._frame(X)
        return np.asarray(self.representer_.at(self._to_problem(Chunk.at(frame, 0, False)))[0])

    def check(self, rows: Rows) -> list[Caution]:
        """Test that nothing predicts the treatment beyond the given propensities.

        Parameters
        ----------
        rows : Rows
            Every row, as arrays.

        Returns
        -------
        list of Caution
            A caution if the treatments plainly did not follow the design.
        """
        arms = tuple(arm for arm in rows.layout.arms if not arm.is_target)
        chances = partial(_Design(self.p).chances, arms=arms)
        active = [arm for arm in rows.layout.active if arm < len(arms)]
        tested = [_treated_arm(arms)] if len(arms) == 2 else active
        p_value, cause = min(disagreement(rows, chances, arm) for arm in tested)
        if p_value * len(tested) > DISAGREEMENT_P_VALUE:
            return []
        return [
            EstimationWarning(
                f"The given propensities plainly disagree with the data: {cause}. If they are not "
                f"those of the design, use {option('riesz', 'auto')}.",
                code="propensities-disagree",
            )
        ]
