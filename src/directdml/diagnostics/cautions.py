"""Every caution about a finished fit, in the order in which they are told."""

from __future__ import annotations

from directdml.diagnostics.checks import BORROWED, interval_cautions
from directdml.diagnostics.dependence import dependence_cautions
from directdml.diagnostics.doses import step_cautions
from directdml.diagnostics.leakage import leakage_cautions
from directdml.diagnostics.weights import StageWeights, weight_cautions
from directdml.errors import Caution, EstimationWarning
from directdml.estimation.fit import Fit
from directdml.estimation.targeting import concentrated_noise, unequal_noise
from directdml.inference.estimate import estimate_of
from directdml.models.user_estimator import Estimator, is_smooth
from directdml.spelling import option

MATERIAL_CAP = 0.1
"""The share of the weight that a cap must move to earn a caution, beyond the summary's note."""
_RIGID = (
    "sklearn.linear_model", "sklearn.dummy", "sklearn.pipeline", "sklearn.compose",
    "sklearn.model_selection", "sklearn.decomposition._pca", "sklearn.preprocessing._data",
    "sklearn.preprocessing._encoders",
)  # fmt: skip
"""The modules whose estimators have about one parameter for each column."""


def _is_flexible(regressor: Estimator) -> bool:
    """A kernel, a spline or a network is smooth, and can still pass through every row."""
    if isinstance(regressor, str):
        return False
    held = regressor.get_params(deep=True).values() if hasattr(regressor, "get_params") else []
    parts = [regressor, *(part for part in held if hasattr(part, "fit"))]
    return not (is_smooth(regressor) and all(type(p).__module__.startswith(_RIGID) for p in parts))


def _method_cautions(fit: Fit, method: str) -> list[Caution]:
    learners, cautions = fit.learners, list[Caution]()
    if learners.weighting == "residual":
        predictions = fit.average(fit.stage)(fit.stage.rows.gather())
        cautions += unequal_noise(predictions) + concentrated_noise(predictions)
    all_simple = all(stage.simple for stage in fit.query.stages)
    if fit.splits[0].count == 1 and _is_flexible(learners.regressor) and not all_simple:
        cautions.append(
            EstimationWarning(
                f"With {option('folds', 1)}, a flexible regressor fits its own rows too well, and "
                "the standard error may be too small.",
                code="no-splitting",
            )
        )
    if method == "weighting":
        weighted, debiased = (estimate_of(fit.answer(m).numbers) for m in (method, "one-step"))
        if abs(weighted.estimate - debiased.estimate) > debiased.std_error > 0:
            cautions.append(
                EstimationWarning(
                    "The weights do not balance the outcome regression: the one-step estimate is "
                    f"{debiased.estimate:.5g}. The standard error allows for the difference.",
                    code="regression-unbalanced",
                )
            )
    return cautions


def _one_of_each_kind(cautions: list[Caution]) -> list[Caution]:
    """Each repeat raises the learners' cautions afresh, with its own figures and columns."""
    by_code: dict[str, Caution] = {}
    for caution in cautions:
        by_code.setdefault(caution.code, caution)
    return list(by_code.values())


def fit_cautions(fit: Fit, weights: list[StageWeights], method: str) -> list[Caution]:
    study, learners, answer = fit.study, fit.learners, fit.answer(method)
    cautions = [*study.notices, *weight_cautions(weights)]
    for stage in fit.query.stages:
        if stage.rows.layout.schema.dosed and not (learners.smooth or stage.simple):
            cautions += step_cautions(stage.rows.for_checks())
    cautions += leakage_cautions(fit.query, study.columns)
    if learners.named_riesz is not None:
        cautions += learners.named_riesz.check(fit.query.stages[0].rows)
    if method != "plug-in":
        # An estimand may have told of the same thing already, in its own terms.
        told = {caution.code for caution in answer.cautions}
        cautions += [
            c for c in interval_cautions(answer.numbers) if c.code not in told & {BORROWED}
        ]
        cautions += dependence_cautions(study, answer.numbers)
    if fit.capped_share >= MATERIAL_CAP:
        cautions.append(
            EstimationWarning(
                f"The largest weights were capped, which moved {fit.capped_share:.0%} of an arm's "
                "weight to other rows. There the estimate leans on the outcome model, and the "
                "standard error allows for it.",
                code="weights-capped",
            )
        )
    cautions += [*_method_cautions(fit, method), *answer.cautions]
    return cautions + _one_of_each_kind(fit.cautions)
