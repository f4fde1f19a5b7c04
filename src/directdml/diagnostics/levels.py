"""Say where a category with many levels could not be adjusted for in full."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from directdml.arrays.level_summaries import LevelSums
from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.errors import Caution, EstimationWarning, OverlapWarning
from directdml.inference.predictions import Predictions
from directdml.spelling import option

MATERIAL_SHARE = 0.06
"""The share of the population that may lie in levels that lack an arm."""
MOST_BY_CHANCE = 0.5
"""Beyond this share the levels are too small to adjust for, even if chance explains it."""
CHANCE_DEVIATIONS = 3
ENOUGH_ROWS = 100
"""With this many rows a level, its effect is learnt well enough from other folds."""


def _coverage(factor: int, part: Problem) -> Array:
    """The population that each arm must stand for, and its rows: (2, arms, levels)."""
    assert part.levels is not None
    size, codes = len(part.schema.factors[factor].labels), part.levels[:, factor]
    cells = len(part.arms) * size
    asked = np.zeros(cells)
    for term in part.terms:
        asked += np.bincount(term.arm * size + codes, part.weight * np.abs(term.coef), cells)
    rows = np.bincount(part.arm * size + codes, part.weight * part.mass > 0, cells)
    return np.array([asked, rows]).reshape(2, len(part.arms), size)


def _empty_level_cautions(rows: Rows, factor: int, counts: Array) -> list[Caution]:
    """Levels that lack an arm, more of them than chance would give if the level played no part."""
    layout, name = rows.layout, rows.layout.schema.factors[factor].name
    asked, seen = rows.parts.total(partial(_coverage, factor))
    for a in layout.learnt:
        if not (layout.arms[a].sign and asked[a].any()) or np.isfinite(layout.arms[a].ceiling):
            continue
        shares, is_empty = asked[a] / asked[a].sum(), seen[a] == 0
        in_arm = min(0.99, seen[a].sum() / counts.sum())
        chances = (1 - in_arm) ** counts
        # A population made of other rows, as the treated are, is known to have one outside the arm.
        if not np.array_equal(asked[a] > 0, counts > 0):
            chances = (1 - in_arm) ** np.maximum(counts - 1, 0)
        by_chance = shares @ chances
        deviation = np.sqrt(shares**2 @ (chances * (1 - chances)))
        limit = min(by_chance + CHANCE_DEVIATIONS * deviation, MOST_BY_CHANCE)
        if shares @ is_empty > max(limit, MATERIAL_SHARE):
            label = layout.arms[a].label
            where = f"among {label} rows" if len(layout.arms) == 1 else f"in the arm {label!r}"
            message = (
                f"No overlap on {name!r}: {np.count_nonzero(is_empty & (shares > 0)):,} of its "
                f"levels, with {shares @ is_empty:.0%} of the target population, have no rows "
                f"{where}. So it could not be adjusted for in full, and that part of the answer is "
                "extrapolated from other levels. Merge the levels, or leave the covariate out if "
                "it is no confounder."
            )
            return [OverlapWarning(message, code="no-overlap")]
    return []


def without_empty_levels(predictions: Predictions) -> Predictions:
    """With no weight where a level lacks the arm, for the checks of the other covariates' overlap.

    No row has such a weight, and `level_cautions` says whether chance explains those levels.
    """
    problem, alpha = predictions.problem, predictions.alpha
    for factor in problem.schema.unabsorbed:
        assert problem.levels is not None
        has_rows = _coverage(factor, problem)[1] > 0
        alpha = alpha * has_rows[problem.point_arms, problem.levels[:, factor]]
    return replace(predictions, alpha=alpha)


def level_cautions(rows: Rows, is_of_residuals: bool) -> list[Caution]:
    """For each factor that is not absorbed. `is_of_residuals` marks an α from a regression."""
    schema, cautions = rows.layout.schema, list[Caution]()
    for factor in schema.unabsorbed:
        name, sums = schema.factors[factor].name, LevelSums.of(rows, factor)
        if sums.fixes_treatment(schema.dosed) and sums.typical_size < 2:
            message = (
                f"No overlap on {name!r}: nearly every row has a level of its own, so it could not "
                "be adjusted for. Merge its levels, or leave it out of the covariates."
            )
            cautions.append(OverlapWarning(message, code="no-overlap"))
        elif sums.fixes_treatment(schema.dosed):
            message = (
                f"No overlap on {name!r}: its level all but fixes the treatment, or which group a "
                "row is in, so it could not be adjusted for. If whole levels were assigned "
                f"together, leave it out of the covariates and give {option('cluster', name)}."
            )
            cautions.append(OverlapWarning(message, code="no-overlap"))
        elif is_of_residuals and schema.dosed:
            if sums.typical_size < ENOUGH_ROWS:
                message = (
                    f"The column {name!r} could not be adjusted for in full. With these learners "
                    "its levels' effects are learnt from other folds, and part of them remains. "
                    f"{option('fixed_effects', name)} removes them exactly."
                )
                cautions.append(EstimationWarning(message, code="levels-partly-adjusted"))
        else:
            cautions += _empty_level_cautions(rows, factor, sums.counts)
    return cautions
