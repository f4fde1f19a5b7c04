"""The automatic recipe as one value, with a switch for each of its parts.

Users always get every part. The switches let a benchmark or a test measure what each one buys:

    with following(Recipe(weight_cap=False)):
        result = directdml.estimate(...)
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """Which parts run. The manual's page on the method describes each."""

    # The candidates for γ.
    ridge: bool = True
    selected_terms: bool = True
    screening: bool = True
    curves: bool = True
    kernel: bool = True
    boosting: bool = True
    exponential: bool = True
    logistic: bool = True
    propensity_feature: bool = True
    trial_fit: bool = True
    shared_search: bool = True
    """Whether a stage's many outcomes are alike, as a panel's periods are. A scorecard's differ."""

    # The candidates for α.
    alpha_ridge: bool = True
    alpha_sparse: bool = True
    alpha_boosting: bool = True

    # The last adjustments of α.
    covariate_tilt: bool = True
    outcome_tilt: bool = True
    balance_tolerance: bool = True
    weight_cap: bool = True

    # What the interval gains.
    fold_covariance: bool = True
    remaining_bias: bool = True


EVERY_PART = Recipe()
_current = ContextVar("recipe", default=EVERY_PART)


def current_recipe() -> Recipe:
    """It is read once, when a call chooses its learners, and is handed down from there."""
    return _current.get()


@contextmanager
def following(recipe: Recipe) -> Iterator[None]:
    token = _current.set(recipe)
    try:
        yield
    finally:
        _current.reset(token)
