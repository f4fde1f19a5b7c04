"""The scikit-learn face of every Riesz learner."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from directdml.core.problem import BLOCK, Array, Problem
from directdml.core.rows import Rows
from directdml.core.runtime import workers
from directdml.divergences.base import Generator
from directdml.divergences.generators import Squared, resolve
from directdml.errors import Caution, ConvergenceError, DataError, issue
from directdml.estimands.study import GIVEN, Study, prepare
from directdml.riesz.model import Constant, Representer
from directdml.riesz.risk import Stack
from directdml.tables.chunks import Chunk
from directdml.tables.frames import as_frame, name_rows
from directdml.tables.outcomes import read_weights


class RieszLearner(BaseEstimator):
    """Learns α for an estimand. A subclass implements `_learn`, on arrays."""

    estimand: Any
    random_state: int | None
    _smooth = False
    """Whether α can be differentiated with a tiny step."""
    _streams = False
    """Whether the fit needs only a pilot sample and sums over the rows."""
    _minimises_risk = True

    def _learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        raise NotImplementedError

    def _tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        """A learner for subsets of these rows, which may have settled its tuning on all of them."""
        return self

    def _generator(self, problem: Problem) -> Generator:
        return resolve(getattr(self, "divergence", "squared"), problem.signed)

    def _represent(self, rows: Rows, seed: int | None) -> Representer:
        """Fit, seeded by the learner's own `random_state` if it has one."""
        arms = rows.pilot.arms
        if not rows.pilot.learnt:
            return Representer(Constant(np.zeros(len(arms))), arms)
        own = self.random_state if self.random_state is not None else seed
        return self._learn(rows, np.random.default_rng(own or 0))

    def _require_streaming(self, rows: Rows) -> None:
        if rows.whole is None and not self._streams:
            raise DataError(
                f"{self!r} needs every row in one place, so it cannot fit a Dask DataFrame. "
                "Use LinearRiesz with no link, or KernelRiesz; or call .compute() on the table."
            )

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit α to a table of the treatment and the covariates, and nothing else.

        `y` is ignored. `sample_weight` is a column name or one value per row.
        """
        if self.estimand is None:
            raise DataError(f"Give {type(self).__name__} an estimand, such as estimand=ATE('d').")
        with workers(None):
            study = prepare(
                X, self.estimand, {"sampling weight": sample_weight}, smooth=self._smooth
            )
            issue(self._fit_study(study, None))
        return self

    def _fit_study(self, study: Study, seed: int | None) -> list[Caution]:
        self._require_streaming(study.rows)
        self.representer_ = self._represent(study.rows, seed)
        self._recipe, self._columns = study.recipe, list(study.table.head.columns)
        for name, value in self.representer_.details.items():
            setattr(self, f"{name}_", value)
        return [*study.cautions, *self.representer_.cautions]

    def _frame(self, X: Any, where: str = "table") -> pd.DataFrame:
        check_is_fitted(self, "representer_")
        frame = as_frame(X, where)
        if not hasattr(X, "columns") and isinstance(frame.columns, pd.RangeIndex):
            columns = [column for column in self._columns if column not in GIVEN.values()]
            if frame.shape[1] != len(columns):
                raise DataError(
                    f"The fit had {len(columns)} columns, and this has {frame.shape[1]}."
                )
            frame.columns = pd.Index(columns)
        return self._recipe.align(frame, where)

    def predict(self, X: Any) -> Array:
        """α at each row's own treatment and covariates."""
        frame = self._frame(X)
        x, arm = self._recipe.encoder(frame), self._recipe.question.arm_of(frame)
        size = BLOCK if self.representer_.blockwise else len(x)
        pieces = [self.representer_(x[i : i + size]) for i in range(0, len(x), size)]
        alpha = np.vstack(pieces)[np.arange(len(x)), arm]
        if (bad := ~np.isfinite(alpha)).any():
            raise ConvergenceError(
                f"α overflows in {name_rows(frame.index, bad)}, far outside the training data."
            )
        issue(self.representer_.capped(alpha))
        return alpha

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, target: Any = None) -> float:
        """Minus the risk on `X`, under this learner's divergence, so higher is better.

        Compare scores under one divergence only. Under covariate shift, `target` may hold
        target rows that the fit has not seen; by default the estimand's own are used.
        """
        frame = self._frame(X)
        if isinstance(sample_weight, str):
            sample_weight = frame[sample_weight]
        chunks = [Chunk.at(frame, 0, False)]
        if sample_weight is not None:
            weights = read_weights(pd.Series(np.asarray(sample_weight), frame.index, name="weight"))
            chunks = [replace(chunks[0], weight=weights)]
        target = self.estimand.second_sample() if target is None else target
        if target is not None:
            other = Chunk.at(self._frame(target, "target sample"), len(frame), True)
            chunks.append(self._recipe.admission(other))
        risk = 0.0
        for chunk in chunks:
            problem = self._recipe(chunk)
            stack = Stack.of(problem)
            share = 1.0 if target is None else np.maximum(problem.mass, problem.population)[0]
            alpha = stack.pick(problem.evaluate(self.representer_))
            generator = self._generator(problem)
            risk += (
                stack.risk_of(Squared() if isinstance(generator, Squared) else generator, alpha)
                / share
            )
        return -risk

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "representer_")


def require_count(value: Any, name: str, least: int = 1) -> None:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        raise DataError(f"{name} must be a whole number, at least {least}, not {value!r}.")
