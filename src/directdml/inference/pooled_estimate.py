"""One number that was pooled over imputed tables, and functions of such numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from directdml.errors import DataError
from directdml.inference.estimate import Estimate, estimate_from, ratio_from_log
from directdml.inference.imputations import Numbers, PooledVector, rubins_rules
from directdml.inference.influence import Influence
from directdml.inference.intervals import EstimateVector


@dataclass(frozen=True)
class Imputations:
    """Each table's own estimate of a pooled number, and the variance's share between them."""

    estimates: tuple[Estimate, ...]
    fraction_missing: float

    def pool_each(self, function: Callable[..., Estimate], inputs: Sequence[Estimate]) -> Estimate:
        """Take a function of some estimates within each table, and pool what it gives.

        An input that was not pooled is the same in every table.
        """
        n_tables = len(self.estimates)
        columns = [
            (each,) * n_tables if each._imputations is None else each._imputations.estimates
            for each in inputs
        ]
        if any(len(column) != n_tables for column in columns):
            raise DataError(
                "These estimates were pooled over different numbers of imputed tables, so their "
                "covariance is not known. Fit each to the same tables, in the same order."
            )
        if any(each._influence is None for column in columns for each in column):
            raise DataError(
                "This pooled estimate has no influence values, because it or its fits were loaded "
                "from a file or typed in. Pool the fits themselves, or use contrast()."
            )
        return pool_estimates([function(*row) for row in zip(*columns, strict=True)])


class PooledEstimate(Estimate):
    """An `Estimate` from several imputed tables, which also has a `fraction_missing`."""

    def __init__(self, pooled: Estimate, imputations: Imputations) -> None:
        vars(self).update(vars(pooled))
        self._imputations: Imputations = imputations

    @property
    def fraction_missing(self) -> float:
        """The share of the variance that the imputations add."""
        return self._imputations.fraction_missing


def member(numbers: Numbers, place: int = 0) -> Estimate:
    """One of several numbers, with whatever `delta_method` needs of it."""
    one = numbers.take([place])
    estimate = estimate_from(one, 0, one if isinstance(one, Influence) else None)
    if not isinstance(one, PooledVector):
        return estimate
    imputations = Imputations(tuple(map(member, one.tables)), float(one.fraction_missing[0]))
    return PooledEstimate(estimate, imputations)


def exponentiated(logged: Estimate) -> Estimate:
    """A ratio from its logarithm, which may have been pooled."""
    estimate = ratio_from_log(logged)
    if logged._imputations is None:
        return estimate
    ratios = tuple(map(exponentiated, logged._imputations.estimates))
    return PooledEstimate(estimate, Imputations(ratios, logged._imputations.fraction_missing))


def as_numbers(one: Estimate) -> EstimateVector:
    """One number as a set of one. A ratio is given by its logarithm."""
    centre, slope = (np.log(one.estimate), 1 / one.estimate) if one._ratio else (one.estimate, 1.0)
    return EstimateVector(
        labels=(None,),
        axis=(),
        estimate=np.array([centre], float),
        std_error=np.array([slope * one.std_error], float),
        sampling_error=np.array([slope * one.sampling_error], float),
        degrees_of_freedom=np.array([one.degrees_of_freedom], float),
        counts=np.zeros(1, int),
        correlation=np.eye(1),
        components={name: np.array([slope**2 * part]) for name, part in one._components.items()},
        limits=None if one._ratio else np.array([one._limits]),
    )


def pool_estimates(estimates: Sequence[Estimate]) -> Estimate:
    """Rubin's rules assume a normal estimate, so a ratio is pooled on the log scale."""
    if any(each._imputations is not None for each in estimates):
        raise DataError("An estimate has been pooled already. Pool all the fits at once.")
    if len({(each._ratio, each._of_odds) for each in estimates}) > 1:
        raise DataError(
            "These estimates cannot be pooled: some are ratios of one kind, and some are not."
        )
    numbers = rubins_rules([as_numbers(each) for each in estimates])
    pooled = estimate_from(numbers)
    if estimates[0]._ratio:
        pooled = ratio_from_log(pooled)
        pooled._of_odds, pooled._no_e_value = estimates[0]._of_odds, estimates[0]._no_e_value
    return PooledEstimate(pooled, Imputations(tuple(estimates), float(numbers.fraction_missing[0])))
