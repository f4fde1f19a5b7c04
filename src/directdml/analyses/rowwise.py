"""A result's values at each row of the input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import Array, Problem
from directdml.diagnostics.weights import StageWeights
from directdml.estimation.fit import Fit
from directdml.inference.predictions import Predictions, Scorer, means


def _fitted(scorer: Scorer, problem: Problem) -> Array:
    return np.where(problem.observed, scorer(problem).gamma[0], np.nan)


def fitted_values(fit: Fit, weights: StageWeights, method: str) -> pd.Series:
    return weights.series("fitted", partial(_fitted, fit.average(fit.stage, method)))


def _halves(part: Predictions) -> list[Array]:
    return [part.plug_in, part.weights * part.residual]


def _linear_influence(
    scorers: Sequence[Scorer], halves: Array, source_mass: float | None, problem: Problem
) -> Array:
    """With two samples, the source's part is centred on its own mean."""
    plug_in, correction = halves.mean(axis=0)
    score = np.mean([scorer(problem).score for scorer in scorers], axis=0)
    if source_mass is None:
        return np.asarray(score - problem.population * (plug_in + correction))
    return np.asarray(score / source_mass - correction)


def _from_errors(errors: Array, problem: Problem) -> Array:
    return np.asarray(errors[problem.position] * problem.weight.sum() / problem.weight)


def influence_values(fit: Fit, weights: StageWeights, method: str) -> pd.Series:
    scores, first = fit.orthogonal_scores(method), fit.query.stages[0]
    if fit.query.is_one_functional:
        halves = np.array([means(parts, _halves) for parts in scores.stages[first.name]])
        values = partial(_linear_influence, fit.scorers(first, method), halves, scores.source_mass)
        return weights.series("influence", values)
    first.rows.parts.gather("The influence of this estimand")
    by_row = scores.units.as_rows(fit.study.n_positions)
    errors = fit.query.answer(replace(scores, units=by_row)).numbers.errors[:, 0].mean(axis=0)
    rows = StageWeights(fit.study, first, first.rows, weights.scorer)
    return rows.series("influence", partial(_from_errors, errors))
