"""Columns that describe each level's treatment, so that the effect may differ between levels.

With additive intercepts alone, each level counts by its variance of treatment, and not by its
size. That is a bias wherever the effect differs by level. So γ and α may also depend on the level's
share treated (Arkhangelsky and Imbens, 2024), which stays fixed when the functional changes a row's
arm. With one factor they may depend on its reciprocal too. An experiment in blocks then gets the
textbook's weights, one over the block's share in the row's own arm.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from directdml.arrays.absorption import absorption_of
from directdml.arrays.problem import Array, Problem
from directdml.learners.within.design import independent_columns

SOURCE = "(summaries of the levels)"
FEWEST_ROWS = 3
"""In pairs, every level that has both arms has the same share, which then says nothing."""
TRUSTED_QUANTILES = (0.05, 0.95)
"""A level that lacks an arm is taken to lie within a standard deviation of these shares."""
PRIOR_ROWS = 4
"""A level's variance of the dose is shrunk to the pooled one by this many rows' worth, so that its
reciprocal has a mean and a variance however small the level is."""


def _arm_summaries(rows: Problem, codes: Array, weight: Array, reciprocals: bool) -> list[Array]:
    totals = np.bincount(codes, weight)
    in_arm = np.array([np.bincount(codes, weight * (rows.arm == arm)) for arm in rows.active])
    has_every_arm = (in_arm > 0).all(axis=0)
    if has_every_arm.sum() < 2:
        return []
    shares = in_arm / np.where(totals > 0, totals, 1.0)
    shares[:, totals == 0] = shares[:, has_every_arm].mean(axis=1, keepdims=True)
    lines, curves = [], []
    for share in shares:
        seen = share[has_every_arm]
        # The effect in a level that lacks an arm is an extrapolation. It follows a line in the
        # share, and not far, since the other levels' shares may hardly differ.
        low, high = np.quantile(seen, TRUSTED_QUANTILES)
        line = np.where(has_every_arm, share, share.clip(low - seen.std(), high + seen.std()))
        lines.append(line)
        design = np.column_stack([np.ones(len(seen)), seen])
        curve = np.zeros(len(share))
        curve[has_every_arm] = 1 / seen - design @ np.linalg.lstsq(design, 1 / seen)[0]
        curves.append(curve)
    return [column[codes] for column in lines[1:] + (curves if reciprocals else [])]


def _dose_summaries(rows: Problem, codes: Array, weight: Array) -> list[Array]:
    """The level's mean dose, and the reciprocal of its variance, to which a slope's α is tied."""
    dose, totals = rows.x[:, 0], np.maximum(np.bincount(codes, weight), 1e-300)
    means = np.bincount(codes, weight * dose) / totals
    means[totals <= 1e-300] = rows.mean(dose)
    squares = np.bincount(codes, weight * (dose - means[codes]) ** 2)
    prior = PRIOR_ROWS * weight.mean()
    pooled = squares.sum() / weight.sum()
    return [means[codes], (pooled * (totals + prior) / (squares + prior * pooled))[codes]]


def _summaries(rows: Problem) -> list[Array]:
    absorb, columns = absorption_of(rows), list[Array]()
    for codes in absorb.codes:
        if np.median(np.bincount(codes)[codes]) < FEWEST_ROWS:
            continue
        if len(rows.active) > 1:
            columns += _arm_summaries(rows, codes, absorb.weight, len(absorb.codes) == 1)
        elif rows.schema.dosed and codes is absorb.codes[0]:
            columns += _dose_summaries(rows, codes, absorb.weight)
    return columns


def summary_columns(rows: Problem) -> list[int]:
    """Where those columns are in `x`."""
    return [j for j, source in enumerate(rows.schema.sources) if source == SOURCE]


def with_level_summaries(rows: Problem) -> Problem:
    """The whole table with those columns, standardised, at the end of `x`."""
    # Shares and their reciprocals are of order one, so a smaller spread is rounding.
    varying = [c for c in _summaries(rows) if c.std() > 1e-9 * max(1.0, np.abs(c).max())]
    if not varying:
        return rows
    columns = np.array([(column - column.mean()) / column.std() for column in varying])
    columns = columns[independent_columns(columns @ columns.T)]
    names = tuple(f"(level summary {k})" for k in range(1, len(columns) + 1))
    sources = (*rows.schema.sources, *(SOURCE for _ in names))
    schema = replace(rows.schema.extended(names), sources=sources)
    return replace(rows, x=np.column_stack([rows.x, columns.T]), schema=schema)
