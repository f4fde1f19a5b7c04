"""From row scores to an `Influence`. Only here are row scores summed into their sampling units.

Every estimate is a ratio of weighted sums, θ = Σ w·value / Σ w·population, so a row's share of
its error is w·(value − θ·population) / Σ w·population.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from directdml.arrays.problem import Array
from directdml.errors import ConvergenceError
from directdml.inference.degrees_of_freedom import degrees_of_freedom
from directdml.inference.few_events import Event, in_squares, unseen_events
from directdml.inference.influence import Influence
from directdml.inference.row_scores import RowScores
from directdml.inference.units import Units
from directdml.spelling import Placeholder, call, option

Sums = dict[str, Array]
"""Named sums. Their first axis runs over the numbers, and within each over the groups."""


def _is_noise(name: str) -> bool:
    return name.startswith(("unseen", "event noise"))


def _values_by_unit(scores: RowScores, units: Units) -> Sums:
    """The row values whose sums are needed for each sampling unit."""
    rows, weight = scores.rows, scores.weight
    values = {"value": weight * scores.value, "population": weight * scores.population}
    if scores.leverage_term is not None:
        values["value"] = values["value"] + weight * scores.leverage_term
    if rows.cluster is not None:
        values["noise"] = np.abs(weight * scores.noise)
        if units.weighted:
            values["weight"] = weight * (scores.noise != 0)
    if scores.unseen_noise is not None:
        values["unseen"] = weight * scores.unseen_noise
    if scores.trials is not None:
        noise = weight * scores.noise * scores.event_size
        values |= {f"event noise {a}": noise * (rows.arm == a) for a in range(len(rows.arms))}
    if rows.cluster is not None or units.count < len(units.row_labels):
        values |= {f"{name} squared": values[name] ** 2 for name in values if _is_noise(name)}
    return values


def _values_in_total(scores: RowScores) -> Sums:
    """The row values whose sums are needed for each group."""
    weight, noise = scores.weight, scores.weight * scores.noise
    above, squares = np.maximum(noise, 0), noise * noise
    values = {
        "value": weight * scores.value,
        "rows": scores.counted,
        "squares": squares,
        "cubes": squares * noise,
        "above": above,
        "below": above - noise,
        "squares above": above * above,
    }
    for name, own in (("bias", scores.bias), ("offset", scores.offset)):
        if own is not None:
            values[name] = weight * own
    if scores.trials is not None and scores.events is not None:
        for arm in range(len(scores.rows.arms)):
            trials = scores.trials * (scores.rows.arm == arm)
            values[f"trials {arm}"] = trials
            values[f"trial squares {arm}"] = trials * trials
            values[f"events {arm}"] = trials * scores.events
    return values


def _residual_moments(residual: Array) -> Sums:
    """These are pooled over the groups."""
    squares = residual * residual
    return {
        "residuals": np.count_nonzero(residual, axis=-1),
        "residual squares": squares.sum(axis=-1),
        "residual cubes": np.einsum("...i,...i->...", squares, residual),
    }


def indicators(codes: Array, n: int) -> csr_array:
    """A sparse matrix of shape (codes, n), with a one in the column that each code names."""
    return csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), n))


def _sum_by(index: Array, size: int, values: Array) -> Array:
    """Sums over the last axis, for each of `size` labels: (numbers or 1, size)."""
    if size == 1:
        return np.atleast_2d(values).sum(axis=1, keepdims=True, dtype=float)
    if values.ndim == 1:
        return np.bincount(index, values, size)[None]
    return np.asarray(values @ indicators(index, size))


def _add(sums: Sums, more: Sums) -> None:
    for name, values in more.items():
        sums[name] = sums[name] + values if name in sums else values


def _one_repeat(parts: Iterable[RowScores], units: Units, n_groups: int) -> Influence:
    by_unit: Sums = {}
    totals: Sums = {}
    n_numbers, arms, event = 1, list[str](), Event.RARER_VALUE
    for scores in parts:
        rows = scores.rows
        if not len(rows):
            continue
        n_numbers, arms = len(np.atleast_2d(scores.value)), [arm.label for arm in rows.arms]
        if rows.baseline is not None:
            event = Event.CHANGE
        elif not scores.is_binary:
            event = Event.NOT_ZERO
        group = np.zeros(len(rows), np.intp) if scores.group is None else scores.group
        unit = group * units.count + units.locate(rows.position, rows.cluster)
        for name, values in _values_by_unit(scores, units).items():
            _add(by_unit, {name: _sum_by(unit, n_groups * units.count, values)})
        for name, values in _values_in_total(scores).items():
            _add(totals, {name: _sum_by(group, n_groups, values)})
        for name, moment in _residual_moments(scores.residual).items():
            _add(totals, {name: np.reshape(moment, (-1, 1))})
    # The unseen noise of a unit's rows is independent, so it adds in squares.
    for name in [name for name in by_unit if f"{name} squared" in by_unit]:
        by_unit[name] = np.copysign(np.sqrt(by_unit.pop(f"{name} squared")), by_unit[name])
    for name, sums in by_unit.items():
        for_each_number = np.broadcast_to(sums, (n_numbers, n_groups * units.count))
        by_unit[name] = for_each_number.reshape(-1, units.count)
    for name, sums in totals.items():
        totals[name] = np.broadcast_to(sums, (n_numbers, n_groups)).ravel()
    return _solve(by_unit, totals, units, arms, event)


def _solve(
    by_unit: Sums, totals: Sums, units: Units, arms: Sequence[str], event: Event
) -> Influence:
    population, clustered = by_unit["population"], units.clusters is not None
    size = population.sum(axis=1)
    estimate = totals["value"] / size
    errors = (by_unit["value"] - estimate[:, None] * population) / size[:, None]
    if not np.isfinite(np.einsum("ku,ku->k", errors, errors)[size > 0]).all():
        raise ConvergenceError(
            "The estimate overflowed, because a few held-out rows got enormous weights. Use a "
            f"penalty, {call('Bounded', Placeholder('lo'), Placeholder('hi'))} or "
            f"{option('riesz', 'auto')}, or transform covariates with long tails."
        )
    if units.strata is not None:
        degrees = np.full(len(size), units.design_degrees_of_freedom)
        errors = units.centred_in_strata(errors)
    else:
        degrees = degrees_of_freedom(by_unit, totals, errors, clustered)
    if clustered and units.strata is None:
        # Bell and McCaffrey: the estimate has been pulled towards a cluster by that one's share.
        errors /= np.sqrt(np.maximum(1 - population / size[:, None], 1e-9))
    event_noise, caveats = unseen_events(by_unit, totals, arms, event)
    unseen = by_unit.get("unseen")
    if event_noise is not None:
        unseen = event_noise if unseen is None else in_squares(event_noise, unseen)
    bias, offset = (totals.get(name, 0.0) / size for name in ("bias", "offset"))
    rests_on_one_unit = population.max(axis=1) > (1 - 1e-9) * size
    return Influence(
        estimates=(estimate + offset)[None],
        errors=errors[None],
        unseen=None if unseen is None else (unseen / size[:, None])[None],
        bias=np.column_stack([bias, offset])[None],
        degrees_of_freedom=np.where(rests_on_one_unit, 0.0, degrees),
        counts=totals["rows"].astype(int),
        caveats=tuple(caveats),
        units=units,
        labels=(None,) * len(size),
    )


def average(repeats: Iterable[Iterable[RowScores]], units: Units, n_groups: int = 1) -> Influence:
    """Each repeat gives its rows part by part. There is a number for each score in each group."""
    with np.errstate(all="ignore"):
        solved = [_one_repeat(parts, units, n_groups) for parts in repeats]
    unseen = None
    if any(each.unseen is not None for each in solved):
        unseen = np.concatenate([0 * e.errors if e.unseen is None else e.unseen for e in solved])
    return replace(
        solved[0],
        estimates=np.concatenate([each.estimates for each in solved]),
        errors=np.concatenate([each.errors for each in solved]),
        unseen=unseen,
        bias=np.concatenate([each.bias for each in solved]),
        degrees_of_freedom=np.median([each.degrees_of_freedom for each in solved], axis=0),
    )
