"""The value of a rule that the user already has: off-policy evaluation.

It is the mean of each row's doubly robust score for the arm that the rule gives it (Dudík, Langford
and Li, 2011). The rule was not learnt from these rows, so no fold has to be held out from it.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from directdml.analyses.effect_scores import Effect, effects_of_arms
from directdml.analyses.features import baseline_column, own_rows
from directdml.analyses.policy_learning import Cost, net_scores, summed_over_arms
from directdml.analyses.support import rows_by_arm, support_cautions
from directdml.arrays.problem import Array
from directdml.diagnostics.checks import interval_cautions
from directdml.errors import Caution, DataError, listing
from directdml.estimation.fit import Fit
from directdml.study.estimand import Answer
from directdml.tables.frames import name_rows
from directdml.tables.labels import Levels

GivenRule = Hashable | ArrayLike | Callable[[pd.DataFrame], ArrayLike]


def _called(rule: Callable[[pd.DataFrame], ArrayLike], frame: pd.DataFrame) -> pd.Series:
    choices = rule(frame.copy())
    if isinstance(choices, str) or np.ndim(choices) == 0:
        return pd.Series([choices] * len(frame), frame.index)
    return _one_for_each_row(choices, frame.index).set_axis(frame.index)


def _from_function(fit: Fit, rule: Callable[[pd.DataFrame], ArrayLike]) -> pd.Series:
    """A rule that read the treatment or the outcome would be valued as if it knew the future."""
    frame = own_rows(fit, [])
    choices = _called(rule, frame)
    order = np.random.default_rng(0).permutation(len(frame))
    for column in {fit.study.columns["outcome"], fit.stage.functional.treatment} - {None}:
        shuffled = frame.copy()
        shuffled[column] = frame[column].iloc[order].set_axis(frame.index)
        is_changed = not _called(rule, shuffled).equals(choices)
        if is_changed and _called(rule, frame).equals(choices):
            raise DataError(
                f"The rule reads {column!r}, which is not known when the treatment is chosen."
            )
    return choices


def _one_for_each_row(values: Any, index: pd.Index) -> pd.Series:
    """A Series is matched by its index, and anything else by position."""
    if isinstance(values, pd.Series) and not values.index.equals(index):
        if not values.index.is_unique or not index.isin(values.index).all():
            raise DataError("The rule's index is not the table's. Give its values as an array.")
        return values.reindex(index)
    if getattr(values, "ndim", 1) != 1 or len(series := pd.Series(values)) != len(index):
        raise DataError(
            f"The rule must give one value for each of the table's {len(index):,} rows, and it "
            f"has the shape {np.shape(values)}."
        )
    return series


def _choices(fit: Fit, rule: GivenRule) -> pd.Series:
    """What the rule says of each row that was fitted."""
    rule = getattr(rule, "predict", rule)
    if callable(rule):
        return _from_function(fit, rule)
    if isinstance(rule, tuple) or not pd.api.types.is_list_like(rule):
        arms = Levels.of_arms(arm.label for arm in fit.stage.rows.layout.arms)
        is_value = not isinstance(rule, str) or arms.codes_of([rule])[0] >= 0
        if is_value and (isinstance(rule, bool) or rule not in fit.study.head.columns):
            index = own_rows(fit, []).index
            return pd.Series([rule] * len(index), index)
        column = baseline_column(fit, rule, "rules")
        return own_rows(fit, [column])[column]
    chunk = fit.study.chunk("A policy's value")
    choices = _one_for_each_row(rule, fit.study.row_labels)
    return choices.iloc[chunk.position].set_axis(chunk.frame.index)


def _chances(effects: list[Effect], choices: pd.Series) -> Array:
    """The chance that the rule gives each row each arm but the control: (arms, rows)."""
    if (missing := choices.isna().to_numpy()).any():
        raise DataError(f"The rule has no value in {name_rows(choices.index, missing)}.")
    choices = choices.astype(object).infer_objects() if choices.dtype.kind == "O" else choices
    is_one_treatment = effects[0].arm is None
    if is_one_treatment and choices.dtype.kind in "biuf":
        chances = choices.to_numpy(float)
        if chances.min() >= 0 and chances.max() <= 1:
            return chances[None]
    pairs = [cast("tuple[int, int]", effect.rows.contrasted_arms) for effect in effects]
    codes = [pairs[0][1], *(pair[0] for pair in pairs)]
    arms = Levels.of_arms(effects[0].rows.arms[code].label for code in codes)
    given = arms.codes(choices)
    if is_one_treatment and (given < 0).any():
        answers = Levels.of(["no", "yes"]).codes(choices)
        given = answers if (answers >= 0).all() else given
    if (unknown := given < 0).any():
        allowed = "1 to treat and 0 not to, a chance between them, or " if is_one_treatment else ""
        first = choices[unknown].tolist()[0]
        raise DataError(
            f"The rule gives values such as {first!r} in {name_rows(choices.index, unknown)}. "
            f"It must give {allowed}one of the arms {listing(arms.labels, 20)}."
        )
    return 1.0 * (given == np.arange(1, len(codes))[:, None])


def _support_cautions(effects: list[Effect], chances: Array) -> list[Caution]:
    """Those whom the rule gives an arm must include some who had it, and some controls."""
    names, fewest = [], []
    for effect, chance in zip(effects, chances, strict=True):
        counts = rows_by_arm(effect.rows, 1 * (chance > 0), 2)[:, 1]
        if counts[0]:
            names.append("the treatment" if effect.arm is None else effect.arm)
            fewest.append(counts.min())
    return support_cautions("The rows that the rule gives {}", names, np.array(fewest))


def value_of_rule(fit: Fit, rule: GivenRule, cost: Cost, sign: float) -> Answer:
    """The mean gain in `sign` times the outcome over treating nobody, net of the cost.

    Its note is the share of the population that the rule treats.
    """
    effects = effects_of_arms(fit)
    chances = _chances(effects, _choices(fit, rule))
    repeats = [
        summed_over_arms([rows.times(chance) for rows, chance in zip(by_arm, chances, strict=True)])
        for by_arm in zip(*net_scores(effects, cost, sign), strict=True)
    ]
    value, rows = effects[0].mean(repeats), effects[0].rows
    # Treating nobody gains nothing by definition, so that interval needs no caution.
    cautions = interval_cautions(value) if chances.any() else []
    share = np.average(chances.sum(axis=0), weights=rows.weight * rows.population)
    cautions += _support_cautions(effects, chances)
    return Answer(value, notes={"share_treated": float(share)}, cautions=tuple(cautions))
