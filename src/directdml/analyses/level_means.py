"""Let an effect vary with a category of many levels, through each level's mean score.

This is target encoding (Micci-Barreca, 2001). A row's own score must not enter its feature, or the
regression would trust that feature too far, so the training rows take theirs from inner folds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.analyses.effect_scores import held_out_folds
from directdml.analyses.features import Features
from directdml.arrays.problem import Array, Predictor, Problem
from directdml.arrays.rows import Rows
from directdml.arrays.splits import scramble
from directdml.estimation.fit import Fit
from directdml.estimation.folds import Folds, draw_folds
from directdml.estimation.level_effects import prior_weights
from directdml.estimation.nuisance import Fitter, Models
from directdml.learners.outcome.model import Regression
from directdml.models import constants

INNER_FOLDS = 5


def folds_for(fit: Fit, features: Features) -> Folds:
    """The folds on which a function of these features is learnt and judged.

    A fit that absorbs a factor holds its levels out whole, and so could learn nothing of an effect
    that differs by level. Fresh folds then run through the levels, if those are large enough.
    Absorbing ties together the scores in a level of n rows, and over G levels that alone would give
    a held-out signal with a t of √G/n.
    """
    folds, whole = held_out_folds(fit), fit.stage.rows.gather("This analysis")
    names = set(map(str, features.columns))
    asked = [f for f in whole.schema.factors if f.absorbed and f.name in names]
    if not any(np.sqrt(len(f.labels)) <= len(whole) / len(f.labels) for f in asked):
        return folds
    ungrouped = replace(whole, levels=None, schema=replace(whole.schema, factors=()))
    return draw_folds(Rows.unsampled(ungrouped), folds.count, np.random.default_rng(fit.seed))


def _encoded(rows: Problem) -> tuple[Problem, dict[int, Array]]:
    """The rows with means in place of their codes, and each column's means for new rows."""
    x, tables = rows.x.copy(), {}
    keys = rows.position if rows.cluster is None else rows.cluster
    fold = (scramble(keys) * INNER_FOLDS).astype(np.intp)
    weight, centred = rows.weight, rows.y - rows.mean(rows.y)
    for column in rows.schema.code_columns:
        codes = rows.x[:, column].astype(np.intp)
        size = codes.max() + 1
        sums, weights, squared_weights = (
            np.bincount(fold * size + codes, values, INNER_FOLDS * size).reshape(INNER_FOLDS, size)
            for values in (weight * centred, weight, weight**2)
        )
        all_sums, all_weights = sums.sum(axis=0), weights.sum(axis=0)
        squares = np.array([weight @ centred**2])
        (prior,) = prior_weights(all_sums[None], all_weights, squared_weights.sum(axis=0), squares)
        x[:, column] = ((all_sums - sums) / (all_weights - weights + prior))[fold, codes]
        # The last entry is the average, which serves a label that is unknown or has no row here.
        tables[column] = np.r_[all_sums / (all_weights + prior), 0.0]
    return replace(rows, x=x), tables


def with_level_means(rows: Rows) -> Rows:
    """These rows as the regressions will see them, on which to tune those."""
    return Rows.of(_encoded(rows.gather())[0]) if rows.layout.schema.code_columns else rows


@dataclass(frozen=True)
class _OfCodes:
    model: Predictor
    tables: dict[int, Array]

    def __call__(self, x: Array) -> Array:
        x = x.copy()
        for column, table in self.tables.items():
            x[:, column] = table[np.minimum(x[:, column].astype(np.intp), len(table) - 1)]
        return self.model(x)


def fit_on_level_means(fit: Fitter, rows: Rows, seed: int) -> Models:
    """Candidates that read the codes. The means use every row, though the fit takes a sample."""
    encoded, tables = _encoded(rows.gather())
    models = fit(Rows.of(encoded).sampled(constants.TRAINING_ROWS), seed)
    return {name: Regression(_OfCodes(model, tables)) for name, model in models.items()}
