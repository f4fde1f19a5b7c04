"""From row scores to an `Influence`.

Every estimate is a ratio of weighted sums, θ = Σ w·value / Σ w·population, so a row's share of
its error is w·(value − θ·population) / Σ w·population. The sampling design turns those shares into
a variance. Whatever else is added to it is named here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from directdml.arrays.problem import Array
from directdml.errors import ConvergenceError
from directdml.inference import components, long_tails
from directdml.inference.components import Source
from directdml.inference.few_events import EventKind, noise_of_few_events
from directdml.inference.influence import Influence, errors_from
from directdml.inference.row_scores import RowScores
from directdml.inference.sampling_design import Variance, design_of, two_way
from directdml.inference.satterthwaite import WorkingVariance
from directdml.inference.sums import ScoredRows, Summed, Sums
from directdml.inference.units import Units
from directdml.spelling import Placeholder, call, option

ADDED = "added noise: "
"""What the name of a sum of added noise starts with. The name of its component follows."""


def _values_by_unit(scores: RowScores) -> Sums:
    value = scores.value if scores.leverage_term is None else scores.value + scores.leverage_term
    return {"value": scores.weight * value, "population": scores.weight * scores.population}


def _with_squares(noises: Sums, units: Units) -> Sums:
    """Such noise is independent from row to row, so within a unit it adds in squares."""
    if units.clusters is None and units.count >= len(units.row_labels):
        return noises
    return noises | {f"squared {name}": sd**2 for name, sd in noises.items()}


def _noise_of_units(sums: Sums) -> Sums:
    """The sums, with each noise's size taken from its squares. The sign is kept for covariances."""
    return {
        name: np.copysign(np.sqrt(sums[f"squared {name}"]), values)
        if f"squared {name}" in sums
        else values
        for name, values in sums.items()
    }


def _noises(scores: RowScores) -> Sums:
    rows = scores.rows
    noises = {ADDED + name: rows.weight * sd for name, sd in scores.added_noise.items()}
    if scores.trials is not None:
        noise = rows.weight * scores.noise * scores.event_size
        noises |= {f"event noise {a}": noise * (rows.arm == a) for a in range(len(rows.arms))}
    return noises


def _values_in_total(scores: RowScores) -> Sums:
    weight, noise = scores.weight, scores.weight * scores.noise
    squares = noise * noise
    values = {
        "value": weight * scores.value,
        "rows": scores.counted,
        "squares": squares,
        "cubes": squares * noise,
    }
    low, high = scores.limits or (None, None)
    optional = {"bias": scores.bias, "offset": scores.offset, "low": low, "high": high}
    values |= {name: weight * each for name, each in optional.items() if each is not None}
    if scores.trials is not None and scores.events is not None:
        for arm in range(len(scores.rows.arms)):
            trials = scores.trials * (scores.rows.arm == arm)
            values[f"trials {arm}"] = trials
            values[f"trial squares {arm}"] = trials * trials
            values[f"events {arm}"] = trials * scores.events
    return values


def _residual_moments(scores: RowScores) -> Sums:
    squares = scores.residual * scores.residual
    # What is fitted exactly leaves a rounding error, which is no residual.
    return {
        "residuals": squares > 1e-24 * squares.max(axis=-1, keepdims=True),
        "residual squares": squares,
        "residual cubes": squares * scores.residual,
    }


def _sampling_variance(rows: ScoredRows) -> tuple[Summed, Variance]:
    """For units with one way of clustering at most."""
    design = design_of(rows)

    def by_unit(scores: RowScores) -> Sums:
        noises = _with_squares(_noises(scores), rows.units) if rows.units.way == 0 else {}
        return _values_by_unit(scores) | noises | design.by_unit(scores)

    def totals(scores: RowScores) -> Sums:
        return _values_in_total(scores) | design.totals(scores)

    summed = rows.summed(by_unit, totals, _residual_moments)
    population = summed.by_unit["population"]
    size = population.sum(axis=1)
    deviations = summed.by_unit["value"] - (summed.totals["value"] / size)[:, None] * population
    if not np.isfinite(np.einsum("ku,ku->k", deviations, deviations)[size > 0]).all():
        raise ConvergenceError(
            "The estimate overflowed, because a few held-out rows got enormous weights. Use a "
            f"penalty, {call('Bounded', Placeholder('lo'), Placeholder('hi'))} or "
            f"{option('riesz', 'auto')}, or transform covariates with long tails."
        )
    return summed, design.variance(deviations, summed)


def _few_events(summed: Summed, noises: Sums) -> tuple[Array | None, list[frozenset[str]]]:
    scores, kind = summed.example, EventKind.RARER_VALUE
    if scores.rows.baseline is not None:
        kind = EventKind.CHANGE
    elif not scores.is_binary:
        kind = EventKind.NOT_ZERO
    arms = [arm.label for arm in scores.rows.arms]
    noise, caveats = noise_of_few_events(noises, summed.totals, arms, kind)
    if scores.events_caveat is not None:
        caveats = [frozenset([scores.events_caveat] if each else []) for each in caveats]
    return noise, caveats


def _pooling(rows: ScoredRows, summed: Summed) -> Array:
    """A subgroup may truly vary less than the pool, and a survey keeps its own variance."""
    scores = summed.example
    is_binary = scores.trials is not None and scores.is_binary
    is_whole_table = rows.n_groups == 1 and rows.units.strata is None
    applies = is_whole_table and scores.pools_tails and not is_binary and len(scores.rows.arms) > 1
    return applies * long_tails.strength_of_pooling(summed.totals)


def _long_tail(rows: ScoredRows, summed: Summed, observed: Array) -> Array | None:
    totals = summed.totals
    share = _pooling(rows, summed) * long_tails.shortfall(totals, observed)
    if not share.any():
        return None
    weights = rows.summed(lambda s: _with_squares({"weight": s.weight * s.noise}, rows.units))
    sd = np.sqrt(share * totals["residual squares"] / np.maximum(totals["residuals"], 1))
    return np.asarray(_noise_of_units(weights.by_unit)["weight"] * sd[:, None])


def _added_errors(
    rows: ScoredRows, summed: Summed, variance: Variance, sampling: Array
) -> tuple[dict[Source, Array], list[frozenset[str]]]:
    """Every source of error beside sampling, and each number's caveats."""
    noises, totals = _noise_of_units(summed.by_unit), summed.totals
    few_events, caveats = _few_events(summed, noises)
    added = {name.removeprefix(ADDED): sd for name, sd in noises.items() if name.startswith(ADDED)}
    for name, total in (
        (components.REMAINING_BIAS, "bias"),
        (components.WEIGHTING_METHOD, "offset"),
    ):
        if total in totals:
            added[name] = totals[total][:, None]
    if few_events is not None:
        added[components.FEW_EVENTS] = few_events
    errors = variance.borrowed | {Source(name): each for name, each in added.items() if each.any()}
    observed = sampling + sum(np.sum(each**2, axis=1) for each in errors.values())
    if (long_tail := _long_tail(rows, summed, observed)) is not None:
        errors[Source(components.LONG_TAIL)] = long_tail
    return errors, caveats


def _working_variance(
    variance: Variance, totals: Sums, sampling: Array, size: Array
) -> WorkingVariance:
    """Its total is what the pooled residuals imply, which is steadier than a few clusters' own."""
    pooled = totals["squares"] * totals["residual squares"] / totals["residuals"]
    total = np.where(pooled > 0, pooled, sampling) / size**2
    scale = np.nan_to_num(total / variance.parts.sum(axis=1), posinf=0.0)[:, None]
    return WorkingVariance.of(scale * variance.parts, scale * variance.spreads)


def _one_repeat(rows: ScoredRows) -> Influence:
    units = rows.units
    if units.crossed:
        by_way = [replace(rows, units=way) for way in units.ways()]
        sums, variances = zip(*map(_sampling_variance, by_way), strict=True)
        rows, summed, variance = by_way[0], sums[0], two_way(*variances)
    else:
        summed, variance = _sampling_variance(rows)
    totals, size = summed.totals, summed.by_unit["population"].sum(axis=1)
    sampling = units.variances(variance.errors)
    added, caveats = _added_errors(rows, summed, variance, sampling)
    degrees, limits = variance.degrees, None
    if units.strata is None:
        degrees = long_tails.degrees_with_skew(degrees, totals, _pooling(rows, summed))
    if "low" in totals:
        limits = np.round(np.column_stack([totals["low"], totals["high"]]) / size[:, None], 12)
    return Influence(
        estimates=((totals["value"] + totals.get("offset", 0.0)) / size)[None],
        errors=(variance.errors / size[:, None])[None],
        added={source: (errors / size[:, None])[None] for source, errors in added.items()},
        degrees_of_freedom=degrees,
        working=_working_variance(variance, totals, sampling, size),
        counts=totals["rows"].astype(int),
        caveats=tuple(caveats),
        units=units,
        labels=(None,) * len(size),
        limits=limits,
    )


def average(
    repeats: Iterable[Callable[[], Iterable[RowScores]]], units: Units, n_groups: int = 1
) -> Influence:
    """Each repeat gives its rows part by part. There is a number for each score in each group."""
    with np.errstate(all="ignore"):
        solved = [_one_repeat(ScoredRows(parts, units, n_groups)) for parts in repeats]
    if len(solved) == 1:
        return solved[0]
    sources = dict.fromkeys(source for each in solved for source in each.added)
    return replace(
        solved[0],
        estimates=np.concatenate([each.estimates for each in solved]),
        errors=np.concatenate([each.errors for each in solved]),
        added={source: np.concatenate(errors_from(source, solved)) for source in sources},
        degrees_of_freedom=np.median([each.degrees_of_freedom for each in solved], axis=0),
    )
