"""Which estimands and options can absorb fixed effects."""

from __future__ import annotations

from directdml.errors import DataError
from directdml.estimands.instruments.partially_linear import PartiallyLinear
from directdml.estimation.learners import Learners
from directdml.learners.riesz.known import KnownPropensity
from directdml.learners.riesz.linear import LinearRiesz
from directdml.models.bases import basis_is_named
from directdml.models.user_estimator import classifies
from directdml.risk.divergences.generators import Squared
from directdml.spelling import argument, call, option
from directdml.study.estimand import Estimand


def _riesz_obstacle(learners: Learners) -> str | None:
    riesz = learners.named_riesz
    if riesz is None or isinstance(riesz, KnownPropensity):
        return None
    if not isinstance(riesz, LinearRiesz):
        return (
            f"{type(riesz).__name__} cannot make its weights sum to zero within the levels. Use "
            f"{option('riesz', 'auto')}, {option('riesz', 'linear')} or {call('KnownPropensity')}."
        )
    is_squared = riesz.divergence in ("auto", "squared") or isinstance(riesz.divergence, Squared)
    is_forest = hasattr(riesz.basis, "leaf_basis") or riesz.basis == "forest"
    if is_squared and riesz.link is None and riesz.l1_ratio == 0 and not is_forest:
        return None
    return (
        f"within the levels, {call('LinearRiesz')} has the squared divergence and a ridge penalty, "
        "with no link and no forest. Weights may then have either sign."
    )


def _obstacle(
    estimand: object, learners: Learners, weighting: object, bounds: object
) -> str | None:
    """Why nothing can be absorbed, as words that follow a colon."""
    if isinstance(estimand, Estimand) and estimand.second_sample() is not None:
        return (
            f"{type(estimand).__name__} is about a target, and the levels belong to the study. If "
            "the target has the same levels, list the column among the covariates."
        )
    if isinstance(estimand, Estimand) and not estimand.takes_fixed_effects:
        return (
            f"{type(estimand).__name__} is not a slope or an average contrast, in which the "
            "levels' intercepts cancel. List the column among the covariates."
        )
    if not isinstance(learners.regressor, str | None) and classifies(learners.regressor):
        return (
            f"{type(learners.regressor).__name__} is a classifier, and an outcome less its level's "
            "intercept is not binary. Use a regressor."
        )
    if weighting is not None:
        return f"{option('weighting')} and {option('iterations')} refit α with no intercepts."
    if bounds is not None:
        return f"additive intercepts do not keep to {argument('outcome_bounds')}."
    return _riesz_obstacle(learners)


def _are_asked(fixed_effects: object) -> bool:
    return fixed_effects is not None and not (isinstance(fixed_effects, list) and not fixed_effects)


def can_absorb(
    fixed_effects: object, estimand: object, learners: Learners, weighting: object, bounds: object
) -> bool:
    """Whether this fit could absorb a factor. If not, any that the user named is refused."""
    obstacle = _obstacle(estimand, learners, weighting, bounds)
    is_asked = _are_asked(fixed_effects)
    if obstacle is not None and is_asked:
        raise DataError(f"This fit cannot use {argument('fixed_effects')}: {obstacle}")
    riesz = learners.named_riesz
    if isinstance(riesz, LinearRiesz) and not basis_is_named(riesz.basis) and not is_asked:
        # The user's own basis may read a category, which must then stay among its columns.
        return False
    if isinstance(riesz, KnownPropensity) and not is_asked:
        # The design leaves no confounding, and an intercept for each level would cost precision.
        return False
    return obstacle is None


def missing_rule(missing: str, estimand: object, fixed_effects: object) -> str:
    """A slope within levels never uses a row with no outcome, so it must not count one either."""
    is_within_slope = isinstance(estimand, PartiallyLinear) and _are_asked(fixed_effects)
    return "drop" if missing == "handle" and is_within_slope else missing
