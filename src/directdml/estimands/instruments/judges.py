"""Instruments that are labels, such as judges and examiners, held as codes.

A judge who is also a cluster is held out whole, so the other folds say nothing of that judge. Each
case then gets the mean treatment of its judge's other cases, less what the covariates and fixed
effects predict from all the other cases. That is Kolesár's (2013) UJIVE. Leaving the case out of
both terms removes the bias that two-stage least squares has with many instruments.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from directdml.arrays.absorption import Absorption, absorbed_levels, nests_in
from directdml.arrays.problem import Array, Problem
from directdml.arrays.scaling import Scaler
from directdml.estimation.folds import Folds
from directdml.study.factors import FactorReader
from directdml.study.fixed_effects import varies_in_level
from directdml.study.study import Study
from directdml.tables.codecs import MANY_LEVELS
from directdml.tables.columns import Summary

MOSTLY_NESTED = 0.5
"""The share of rows whose judge must sit in one cluster only, for the judges to count as nested."""


def _holds_labels(study: Study, column: Hashable, series: pd.Series) -> bool:
    names = [study.columns.get(role) for role in ("cluster", "second cluster", "stratum")]
    return column in (*study.categorical, *names) or Summary.of(series).reader(column) is None


def _are_nested(codes: Array, whole: Problem) -> bool:
    ways = [keys for keys in (whole.cluster, whole.second_cluster) if keys is not None]
    return any(np.mean(~varies_in_level(codes, keys)) > MOSTLY_NESTED for keys in ways)


def read_judges(study: Study, columns: Sequence[Hashable], whole: Problem) -> dict[Hashable, Array]:
    """The codes of each instrument that has many labels, or whose labels nest in the clusters."""
    chunk, judges = study.chunk("PartiallyLinear"), {}
    for column in columns:
        if _holds_labels(study, column, chunk.frame[column]):
            codes = FactorReader.fit(study.chunks, column).codes(chunk)
            n_labels = codes.max() + 1
            if n_labels > MANY_LEVELS or (n_labels > 2 and _are_nested(codes, whole)):
                judges[column] = codes
    return judges


@dataclass(frozen=True)
class _Projection:
    """Least squares of the treatment on some factors and columns."""

    residual: Array
    leverage: Array
    rank: int

    @staticmethod
    def of(treatment: Array, levels: Array, columns: Array, weight: Array) -> _Projection:
        absorb = Absorption(levels, weight)
        basis, root = absorb.orthonormal(columns), np.sqrt(weight)
        absorbed = absorb(treatment)
        explained = basis @ ((absorbed * root) @ basis) / np.where(root > 0, root, 1.0)
        leverage = absorb.leverage + np.einsum("ij,ij->i", basis, basis)
        return _Projection(
            (absorbed - explained) * (weight > 0), leverage, absorb.rank + len(basis.T)
        )


@dataclass(frozen=True)
class Judges:
    """`codes` is (rows, columns). `others` holds any further instruments, as numbers."""

    whole: Problem
    treatment: Array
    codes: Array
    others: Array

    @cached_property
    def _weight(self) -> Array:
        return np.asarray(self.whole.weight * self.whole.observed)

    @cached_property
    def _projections(self) -> tuple[_Projection, _Projection]:
        """Without the instruments, and with them."""
        whole, levels = self.whole, absorbed_levels(self.whole)
        if levels is None:
            levels = np.zeros((len(whole), 1), np.intp)
        # Covariates that are more than half as many as the rows would explain it all by chance.
        x = whole.x if whole.x.shape[1] <= len(whole) / 2 else whole.x[:, :0]
        both = np.column_stack([x, self.others])
        both = Scaler.fit(both, whole.weight)(both)
        return (
            _Projection.of(self.treatment, levels, both[:, : x.shape[1]], self._weight),
            _Projection.of(self.treatment, np.hstack([levels, self.codes]), both, self._weight),
        )

    @property
    def width(self) -> int:
        """How many columns the instruments add to the covariates and the fixed effects."""
        short, long = self._projections
        return long.rank - short.rank

    @cached_property
    def cross_clusters(self) -> bool:
        """Whether a cluster's cases go to several judges, who also sit in other clusters."""
        cluster = self.whole.cluster
        if cluster is None or nests_in(pd.factorize(cluster)[0], np.arange(len(cluster))):
            return False
        return not any(_are_nested(codes, self.whole) for codes in self.codes.T)

    @property
    def fitted(self) -> Array:
        """What the instruments add to the treatment's least-squares fit."""
        short, long = self._projections
        return np.asarray(short.residual - long.residual)

    @property
    def strength(self) -> float:
        """The textbook's first-stage F. Clustered by judge, it would always be infinite."""
        long, weight = self._projections[1], self._weight
        noise = weight @ long.residual**2 / max(np.count_nonzero(weight) - long.rank, 1)
        return float(weight @ self.fitted**2 / self.width / max(noise, 1e-300))

    def jackknifed(self) -> Array:
        """The fit, with each row's own treatment taken out. A judge's only case gets zero."""
        short, long = self._projections
        has_others = long.leverage < 1 - 1e-9
        own_share = (long.leverage - short.leverage) / np.where(has_others, 1 - long.leverage, 1.0)
        return np.asarray(has_others * (self.fitted - own_share * long.residual))

    def _from_other_folds(self, folds: Folds) -> Array:
        short = self._projections[0].residual
        others = Scaler.fit(self.others, self._weight)(self.others)
        prediction = np.empty(len(short))
        for fold in range(folds.count):
            held_out = folds.inside(fold, self.whole)
            absorb = Absorption(self.codes, self._weight * ~held_out)
            root = np.sqrt(absorb.weight)
            slopes = np.linalg.lstsq(absorb(others) * root[:, None], short * root, rcond=1e-8)[0]
            linear = others @ slopes
            prediction[held_out] = (linear + absorb.intercepts(short - linear))[held_out]
        return prediction

    def instrument(self, folds: Folds) -> Array:
        """One instrument from them all. With no splitting it is that of two-stage least squares."""
        if folds.count == 1:
            return self.fitted
        # A judge's other cases may be in the row's own cluster, and then share its error.
        return self._from_other_folds(folds) if self.cross_clusters else self.jackknifed()
