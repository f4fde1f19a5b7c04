"""The scikit-learn face of every Riesz learner."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from directdml.arrays.level_columns import LevelColumns
from directdml.arrays.level_summaries import level_summaries
from directdml.arrays.problem import BLOCK, Array, Problem, Schema
from directdml.arrays.rows import Rows
from directdml.compute.runtime import workers
from directdml.errors import Caution, ConvergenceError, DataError, issue
from directdml.risk.divergences.base import Generator
from directdml.risk.divergences.generators import Squared, generator_for
from directdml.risk.points import Points
from directdml.risk.representer import Constant, Representer
from directdml.spelling import option
from directdml.study.estimand import Estimand, prepare
from directdml.study.roles import GIVEN
from directdml.study.stage import Stage
from directdml.study.study import Study
from directdml.study.translation import renamed
from directdml.tables.chunks import Chunk
from directdml.tables.frames import TableLike, as_frame, name_rows
from directdml.tables.outcomes import read_weights

Represent = Callable[[Rows, int], Representer]
"""Fits α to some rows, with a seed."""


@dataclass(frozen=True, kw_only=True)
class WidenedRepresenter(Representer):
    """α of the regressors and the `columns` that stand in for categories with many levels."""

    columns: LevelColumns

    @staticmethod
    def of(fitted: Representer, columns: LevelColumns) -> WidenedRepresenter:
        fitted = replace(fitted, cautions=fitted.cautions + columns.cautions)
        return WidenedRepresenter(**vars(fitted), columns=columns)

    def at(self, problem: Problem) -> Array:
        return super().at(self.columns(problem))


class RieszLearner(BaseEstimator):
    """Learns α for an estimand. A subclass implements `learn`, on arrays."""

    estimand: Estimand | None
    random_state: int | None
    smooth = False
    """Whether α can be differentiated with a tiny step."""
    streams = False
    """Whether the fit needs only a tuning sample and sums over the rows."""
    minimises_risk = True

    def roles(self) -> dict[str, object]:
        """Columns that the learner reads, by their role."""
        return {}

    def check(self, rows: Rows) -> list[Caution]:
        """Cautions about what the learner takes for granted on these rows."""
        return []

    def learn(self, rows: Rows, rng: np.random.Generator) -> Representer:
        raise NotImplementedError

    def reads_labels(self, schema: Schema) -> bool:
        """Whether some part of it is the user's own, and may ask for a category by name."""
        return False

    def level_columns(self, rows: Rows) -> LevelColumns:
        """What the learner is given for the categories that are held as codes."""
        summaries = level_summaries(rows)
        return summaries.with_codes() if self.reads_labels(rows.layout.schema) else summaries

    def tuned(self, rows: Rows, rng: np.random.Generator) -> RieszLearner:
        """A learner for subsets of these rows, which may have settled its tuning on all of them."""
        return self

    def generator_for(self, problem: Problem) -> Generator:
        return generator_for(getattr(self, "divergence", "squared"), problem)

    def represent(self, rows: Rows, seed: int | None) -> Representer:
        """Fit, seeded by the learner's own `random_state` if it has one."""
        arms = rows.layout.arms
        if not rows.layout.learnt:
            return Representer(Constant(np.zeros(len(arms))), arms)
        return self.learn(rows, self.rng(seed))

    def rng(self, seed: int | None) -> np.random.Generator:
        chosen = self.random_state if self.random_state is not None else seed
        return np.random.default_rng(chosen or 0)

    def for_folds(self, rows: Rows, seed: int, like: Represent | None = None) -> Represent:
        """What fits each training set of these rows, once any work that they share is done.

        `like` is what this gave for much the same rows, whose tuning may serve again.
        """
        return self.represent

    def require_access(self, rows: Rows) -> None:
        """Refuse at once a table that this learner cannot reach, or an unsuitable divergence."""
        if not self.streams:
            rows.parts.gather(type(self).__name__)
        self.generator_for(rows.tuning_sample)

    def fit(self, X: TableLike, y: object = None, sample_weight: object = None) -> Self:
        """Fit α for the learner's `estimand`.

        Parameters
        ----------
        X : table
            The treatment and the covariates, and nothing else.
        y : None
            Ignored. It is there for scikit-learn's tools.
        sample_weight : str or array-like, optional
            Sampling weights: a column, or one value for each row.

        Returns
        -------
        Riesz learner
            The fitted learner itself.
        """
        if self.estimand is None:
            raise DataError(f"Give {type(self).__name__} an estimand, such as estimand=ATE('d').")
        with workers(None):
            roles = {"sampling weight": sample_weight, **self.roles()}
            study, query = prepare(X, self.estimand, roles, smooth=self.smooth)
            first, *others = query.stages
            if others or first.alpha_problem is not None:
                raise DataError(
                    f"{type(self.estimand).__name__} has no single α of its own to fit. Pass the "
                    f"learner to estimate or balancing_weights as {option('riesz')}."
                )
            issue(self.fit_stage(study, first, None))
        return self

    def fit_stage(self, study: Study, stage: Stage, seed: int | None) -> list[Caution]:
        self.require_access(stage.rows)
        self.representer_: Representer
        if stage.rows.layout.schema.unabsorbed:
            columns = self.level_columns(stage.rows)
            fitted = self.represent(columns.added_to(stage.rows), seed)
            self.representer_ = WidenedRepresenter.of(fitted, columns)
        else:
            self.representer_ = self.represent(stage.rows, seed)
        self._columns, self._admit = list(study.head.columns), study.admit
        self._functional, self._encoder = stage.functional, stage.encoder
        self._to_problem = stage.to_problem
        for name, value in self.representer_.details.items():
            setattr(self, f"{name}_", value)
        return [*study.notices, *self.representer_.cautions]

    def _frame(self, X: TableLike, where: str = "table") -> pd.DataFrame:
        check_is_fitted(self, "representer_")
        frame = as_frame(X, where)
        if not hasattr(X, "columns") and isinstance(frame.columns, pd.RangeIndex):
            columns = [column for column in self._columns if column not in GIVEN.values()]
            if frame.shape[1] != len(columns):
                raise DataError(
                    f"The fit had {len(columns)} columns, and this has {frame.shape[1]}."
                )
            frame.columns = pd.Index(columns)
        needed = [codec.column for codec in self._encoder.codecs]
        if self._functional.treatment is not None:
            needed.append(self._functional.treatment)
        return renamed(needed, where, frame)

    def predict(self, X: TableLike) -> Array:
        """Evaluate α at each row's own treatment and covariates.

        Parameters
        ----------
        X : table
            The treatment and the covariates, and nothing else.

        Returns
        -------
        numpy.ndarray
            One value for each row. Its sign is that of the row's arm.
        """
        frame = self._frame(X)
        x, arm = self._encoder(frame), self._functional.arm_of(frame)
        if isinstance(self.representer_, WidenedRepresenter):
            x = self.representer_.columns.beside(x, np.column_stack(self._encoder.levels(frame)))
        size = BLOCK if self.representer_.blockwise else len(x)
        pieces = [self.representer_(x[i : i + size]) for i in range(0, len(x), size)]
        alpha = np.vstack(pieces)[np.arange(len(x)), arm]
        if (bad := ~np.isfinite(alpha)).any():
            raise ConvergenceError(
                f"α overflows in {name_rows(frame.index, bad)}, far outside the training data."
            )
        issue(self.representer_.limit_cautions(alpha, arm))
        return alpha

    def score(
        self, X: TableLike, y: object = None, sample_weight: object = None, target: TableLike = None
    ) -> float:
        """Give minus the risk on some rows, so that higher is better.

        The risk is under this learner's divergence, so compare scores under one divergence only.

        Parameters
        ----------
        X : table
            The treatment and the covariates, and nothing else.
        y : None
            Ignored. It is there for scikit-learn's tools.
        sample_weight : str or array-like, optional
            Sampling weights: a column, or one value for each row.
        target : table, optional
            Under covariate shift, target rows that the fit has not seen. By default the
            estimand's own are used.

        Returns
        -------
        float
            Minus the mean risk.
        """
        frame = self._frame(X)
        if isinstance(sample_weight, str):
            sample_weight = frame[sample_weight]
        chunks = [Chunk.at(frame, 0, False)]
        if sample_weight is not None:
            weights = read_weights(pd.Series(np.asarray(sample_weight), frame.index, name="weight"))
            chunks = [replace(chunks[0], weight=weights)]
        if target is None and self.estimand is not None:
            target = self.estimand.second_sample()
        if target is not None:
            other = Chunk.at(self._frame(target, "target sample"), len(frame), True)
            chunks.append(self._admit(other))
        risk = 0.0
        for chunk in chunks:
            problem = self._to_problem(chunk)
            points = Points.of(problem)
            share = 1.0 if target is None else np.maximum(problem.mass, problem.population)[0]
            alpha = points.pick(self.representer_.at(problem))
            generator = self.generator_for(problem)
            if isinstance(generator, Squared):
                generator = Squared()  # One centre, so that scores can be compared.
            risk += points.risk_of(generator, alpha) / share
        return -risk

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "representer_")
