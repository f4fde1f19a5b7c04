"""Covariate balance: two weighted groups that α should make alike.

The groups are the two arms of a contrast; or one arm and the population it stands for; or, for
a continuous treatment, the rows where α is positive and those where it is negative, which must
match because E[α·f(Z)] = 0. Before weighting, that last split is by the centred treatment.
Where every arm's mean is wanted, each arm is compared with the whole table in turn.
A value that was filled in is not counted, and the share that is missing has a line of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from directdml.arrays.problem import BLOCK, Array, Problem, Schema
from directdml.arrays.scaling import Scaler
from directdml.compute.parts import Parts
from directdml.inference.predictions import Predictions
from directdml.tables.codecs import MANY_LEVELS, MISSING

GroupWeights = Callable[[Predictions], list[tuple[Array, Array]]]
"""Gives sets of points, each with four weights: both groups before weighting, then both after."""


def _dose_centre(sample: Problem) -> float | None:
    """The mean of a continuous treatment, if α should make it independent of the covariates."""
    decorrelates = sample.is_contrast or any(term.permuted for term in sample.terms)
    if decorrelates and sample.schema.dosed and len(sample.arms) == 1:
        return sample.mean(sample.x[:, 0])
    return None


def stands_alone(layout: Problem) -> bool:
    """Whether each of several arms is weighted to resemble the whole table."""
    has_own_mean = all(arm.sign == 1 and arm.floor == 1 for arm in layout.arms)
    return has_own_mean and len(layout.terms) == len(layout.arms) > 1


def is_compared_by_arm(sample: Problem) -> bool:
    """Whether each arm has a target of its own, so that imbalances would cancel if pooled."""
    if stands_alone(sample) or sample.arms[-1].is_target:
        return True
    are_opposed = set(sample.signs[sample.active]) == {-1, 1} and len(sample.active) == 2
    stays = not any(term.moves for term in sample.terms)
    return are_opposed and stays and sample.contrasted_arms is None


def group_names(sample: Problem, arm_names: list[str]) -> tuple[str, str]:
    """What the two groups are called."""
    if _dose_centre(sample) is not None:
        return f"high {sample.schema.names[0]}", f"low {sample.schema.names[0]}"
    if (arms := sample.contrasted_arms) is not None:
        return arm_names[arms[0]], arm_names[arms[1]]
    return sample.arms[sample.active[0]].label if len(sample.active) == 1 else "sample", "target"


def group_weights(sample: Problem) -> GroupWeights:
    """What gives any rows like these their weights in the two groups."""
    return partial(_group_weights, sample.contrasted_arms, _dose_centre(sample))


def arm_weights(arm: int, part: Predictions) -> list[tuple[Array, Array]]:
    """The weights of one arm and of those it stands for, as `group_weights` gives them."""
    problem = part.problem
    in_arm = problem.observed & (problem.arm == arm)
    weighted = in_arm * problem.arms[arm].sign * part.weights
    target = np.abs(np.sum([term.coef * (term.arm == arm) for term in problem.terms], axis=0))
    return [(problem.x, np.array([in_arm, target, weighted, target]) * problem.weight)]


def _group_weights(
    arms: tuple[int, int] | None, centre: float | None, part: Predictions
) -> list[tuple[Array, Array]]:
    problem, alpha = part.problem, part.weights
    if arms is not None:
        first, second = (problem.arm == a for a in arms)
        sets = [(problem.x, [first, second, first * alpha, second * -alpha])]
    elif centre is not None:
        centred = problem.x[:, 0] - centre
        sides = (centred, alpha * centred if problem.signed else alpha)
        sets = [(problem.x, [np.maximum(s * side, 0) for side in sides for s in (1, -1)])]
    else:
        zero = np.zeros(len(problem))
        signs = problem.signs[problem.arm]
        up = np.where(signs == 0, alpha > 0, signs > 0) * alpha
        sets = [(problem.x, [problem.observed, zero, up, up - alpha])]
        for term in problem.terms:
            sides_of_term = [zero, np.abs(term.coef), *np.maximum([-term.coef, term.coef], 0)]
            sets.append((term.locate(problem.x), sides_of_term))
    return [(x, np.array(w, float) * problem.weight) for x, w in sets]


def _moments(groups: GroupWeights, scaler: Scaler, part: Predictions) -> Array:
    """The sums of weights, values and squares: (3, four weights, covariates)."""
    sums, imputed = np.zeros((3, 4, len(scaler.scale))), part.problem.schema.imputed
    for x, weights in groups(part):
        sums[0] += weights.sum(axis=1, keepdims=True)
        for start in range(0, len(x), BLOCK):
            block, of_block = x[start : start + BLOCK], weights[:, start : start + BLOCK]
            u = scaler(block)
            for filled, indicator in imputed:
                u[:, filled] *= 1 - block[:, indicator]
                sums[0, :, filled] -= of_block @ block[:, indicator]
            sums[1] += of_block @ u
            sums[2] += of_block @ np.square(u, out=u)
    return sums


def _histograms(groups: GroupWeights, grids: list[Array], part: Predictions) -> tuple[Array, ...]:
    histograms = [np.zeros((4, len(grid) + 1)) for grid in grids]
    indicators = dict(part.problem.schema.imputed)
    for x, weights in groups(part):
        for j, (grid, counts) in enumerate(zip(grids, histograms, strict=True)):
            bins = np.searchsorted(grid, x[:, j])
            seen = weights * (1 - x[:, indicators[j]]) if j in indicators else weights
            counts += [np.bincount(bins, w, len(grid) + 1) for w in seen]
    return tuple(histograms)


def _comparisons(sums: Array) -> dict[str, Array]:
    """Differences are in units of the two groups' pooled, unweighted standard deviation."""
    total, first, second = sums
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = first / total
        variance = second / total - mean**2
        variance = np.where(np.abs(variance) < 1e-12, 0.0, variance)
        pooled = np.sqrt((variance[0] + variance[1]) / 2)
        unit = np.where(pooled > 0, pooled, 1.0)  # Constant in both groups: use the overall sd.
        has_ratio = (variance[::2] >= 0) & (variance[1::2] > 0)
        ratio = np.where(has_ratio, variance[::2] / variance[1::2], np.nan)
    return {
        "smd_before": (mean[0] - mean[1]) / unit,
        "smd_after": (mean[2] - mean[3]) / unit,
        "variance_ratio_before": ratio[0],
        "variance_ratio_after": ratio[1],
    }


def remaining_differences(
    predictions: Parts[Predictions], groups: GroupWeights, scaler: Scaler
) -> Array:
    """Each column's standardised difference after weighting."""
    return _comparisons(predictions.total(partial(_moments, groups, scaler)))["smd_after"]


def _level_weights(groups: GroupWeights, factor: int, part: Predictions) -> Array:
    """The four weights of each level. A functional never moves a row to another level."""
    problem = part.problem
    assert problem.levels is not None
    size, codes = len(problem.schema.factors[factor].labels), problem.levels[:, factor]
    weights = np.sum([of_points for _, of_points in groups(part)], axis=0)
    return np.array([np.bincount(codes, each, size) for each in weights])


def _level_table(
    predictions: Parts[Predictions], schema: Schema, factor: int, groups: GroupWeights, shapes: bool
) -> pd.DataFrame:
    """The lines that the levels' indicators would have. An indicator is its own square."""
    weights = predictions.total(partial(_level_weights, groups, factor))
    totals = np.broadcast_to(weights.sum(axis=1, keepdims=True), weights.shape)
    table = _comparisons(np.array([totals, weights, weights]))
    if shapes:
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = weights / totals
        table["ks_before"], table["ks_after"] = np.abs(shares[::2] - shares[1::2])
    name, labels = schema.factors[factor].name, schema.factors[factor].labels
    names = [f"{name} {label}" if label == MISSING else f"{name}: {label}" for label in labels]
    return pd.DataFrame(table, pd.Index(names, name="covariate", dtype=object))


def balance_table(
    predictions: Parts[Predictions], grid: Problem, groups: GroupWeights, shapes: bool
) -> pd.DataFrame:
    """Every row counts. `shapes` adds KS statistics, taken at the `grid`'s values."""
    scaler, schema = Scaler.fit(grid.x, grid.weight), grid.schema
    table = _comparisons(predictions.total(partial(_moments, groups, scaler)))
    if shapes:
        grids = [np.unique(column) for column in grid.x.T]
        histograms = predictions.total(partial(_histograms, groups, grids))
        with np.errstate(divide="ignore", invalid="ignore"):
            curves = [h.cumsum(axis=1) / h.sum(axis=1, keepdims=True) for h in histograms]
        for name, k in (("ks_before", 0), ("ks_after", 2)):
            table[name] = np.array([np.abs(curve[k] - curve[k + 1]).max() for curve in curves])
    of_columns = pd.DataFrame(table, pd.Index(schema.names, name="covariate", dtype=object))
    pieces, start = [], int(schema.dosed)
    for k, factor in enumerate(schema.factors):
        if factor.covariate:
            pieces.append(of_columns.iloc[start : factor.start])
            pieces.append(_level_table(predictions, schema, k, groups, shapes))
            start = max(start, factor.start)
    if not pieces:
        return of_columns.iloc[start:]
    joined = pd.concat([*pieces, of_columns.iloc[start:]])
    return joined.set_axis(joined.index.astype(object))


def summed_up(table: pd.DataFrame) -> pd.DataFrame:
    """A balance table with one line for each category of many levels, to be read or drawn.

    That line has the root mean square of the levels' differences. The largest of thousands would be
    large by chance alone. A level's line is known by its name, so this serves stored tables too.
    """
    names = table.index.get_level_values(-1).astype(str)
    if len(table) <= MANY_LEVELS or not names.str.contains(": ", regex=False).any():
        return table
    category = pd.Series([name.partition(": ")[0] if ": " in name else None for name in names])
    n_levels = pd.Series(names).groupby(category).transform("nunique")
    is_level = (n_levels > MANY_LEVELS).to_numpy()
    if not is_level.any():
        return table
    shown = np.array(names, object)
    pairs = zip(category[is_level], n_levels[is_level], strict=True)
    shown[is_level] = [f"{name} (typical of {n:,.0f} levels)" for name, n in pairs]
    outer = [table.index.get_level_values(k) for k in range(table.index.nlevels - 1)]
    keys = [*outer, pd.Index(shown, name=table.index.names[-1], dtype=object)]
    lines = table.groupby(keys, sort=False)
    typical = np.sqrt((table**2).groupby(keys, sort=False).mean())
    # A small level's variance ratio only repeats its share, and is mostly noise.
    typical[[column for column in table if column.startswith("variance_ratio")]] = np.nan
    return lines.first().where(lines.size() == 1, typical, axis=0)
