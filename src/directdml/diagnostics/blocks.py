"""Notice a trial's blocks that were given as a survey's strata.

Strata change the variance and nothing else. If the chance of treatment differs between them, and
the weights do not undo that, then whatever else differs between them confounds the estimate.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from directdml.diagnostics.compared_groups import Memberships, by_arm, with_their_rows
from directdml.diagnostics.weights import StageWeights
from directdml.errors import Caution, EstimationWarning
from directdml.spelling import option
from directdml.tables.chunks import Chunk
from directdml.tables.columns import hash_labels

LEVEL = 1e-3
"""Both of two tests must reject at this level, so that chance alone seldom draws the notice."""


def _sums_by_unit(columns: Mapping[str, Hashable], pair: tuple[Chunk, Memberships]) -> pd.DataFrame:
    """For each sampling unit: its stratum, and its weight in each arm before and after α."""
    chunk, memberships = pair
    frame = pd.DataFrame(np.vstack([memberships.before, memberships.after]).T)
    if chunk.target:
        return frame[:0].assign(stratum=np.empty(0, np.uint64), unit=np.empty(0, np.uint64))
    unit = chunk.position
    if "cluster" in columns:
        unit = hash_labels(chunk.frame[columns["cluster"]])
    frame = frame.assign(stratum=hash_labels(chunk.frame[columns["stratum"]]), unit=unit)
    return frame.groupby(["stratum", "unit"], as_index=False, sort=False).sum()


def _p_value(by_unit: pd.DataFrame, size: pd.Series) -> float:
    """A test that each arm has the same share of the weight in every stratum.

    This is the analysis of variance of the sampling units' excess in each arm, over what the arm's
    overall share would give them. Bonferroni's bound allows for testing every arm.
    """
    excess = by_unit - np.outer(by_unit.sum(axis=1), by_unit.sum() / by_unit.sum().sum())
    variance = (excess.div(size, axis=0) ** 2).mean()
    totals, squares = excess.groupby(level=0).sum(), (size**2).groupby(level=0).sum()
    statistics = (totals**2).div(squares, axis=0).sum() / variance.clip(lower=1e-300)
    return float(len(statistics) * chdtrc(len(totals) - 1, statistics.max()))


def _is_adjusted_for(weights: StageWeights) -> bool:
    study = weights.study
    absorbed = [reader.column for reader in study.fixed_effects]
    return study.columns["stratum"] in [*weights.stage.covariates, *absorbed]


def unadjusted_block_cautions(weights: StageWeights) -> list[Caution]:
    study, layout, arms = weights.study, weights.rows.layout, weights.shown_arms
    # A difference in differences removes what is constant in a stratum.
    is_change = layout.baseline is not None or weights.stage.functional.treatment is None
    if "stratum" not in study.columns or len(arms) < 2 or is_change or _is_adjusted_for(weights):
        return []
    rows = with_their_rows(weights, partial(by_arm, arms, False))
    units = pd.concat(rows.each(partial(_sums_by_unit, study.columns)))
    units = units.groupby(["stratum", "unit"]).sum()
    before, after = units.iloc[:, : len(arms)], units.iloc[:, len(arms) :]
    size = before.sum(axis=1)
    before, after, size = before[size > 0], after[size > 0], size[size > 0]
    if not (_p_value(before, size) < LEVEL and _p_value(after, size) < LEVEL):
        return []
    by_stratum = before.groupby(level=0).sum()
    shares = by_stratum.div(by_stratum.sum(axis=1), axis=0)
    widest = int(np.argmax(np.round(shares.max() - shares.min(), 9)))
    column, label = study.columns["stratum"], layout.arms[arms[widest]].label
    return [
        EstimationWarning(
            f"The allocation differs between the strata of {column!r}: the share in the arm "
            f"{label!r} runs from {shares[widest].min():.0%} to {shares[widest].max():.0%}. "
            f"{option('strata')} describes a survey's sampling, and adjusts for nothing. If they "
            f"are a trial's blocks, or otherwise bear on the outcome, give "
            f"{option('fixed_effects', column)} or list the column among the covariates.",
            code="unadjusted-strata",
        )
    ]
