"""Every caution about a finished fit, in the order in which they are told."""

from __future__ import annotations

from directdml.diagnostics.checks import assumption_cautions, interval_cautions
from directdml.diagnostics.giveaways import giveaway_cautions
from directdml.diagnostics.weighting import Weighting
from directdml.errors import Caution, EstimationWarning
from directdml.estimation.fit import Fit
from directdml.estimation.learners import OneRiesz
from directdml.estimation.targeting import concentrated_noise, unequal_noise
from directdml.inference.estimate import estimate_of

MATERIAL_CAP = 0.1
"""The share of the weight that a cap must move to earn a caution, beyond the summary's note."""


def _method_cautions(fit: Fit, method: str) -> list[Caution]:
    setup, found = fit.setup, list[Caution]()
    if setup.weighting == "residual":
        scored = fit.average(fit.stage)(fit.stage.rows.gather())
        found += unequal_noise(scored) + concentrated_noise(scored)
    all_simple = all(stage.simple for stage in fit.query.stages)
    if setup.splits[0].count == 1 and not (setup.learners.outcome.smooth or all_simple):
        found.append(
            EstimationWarning(
                "With folds=1, a flexible regressor fits its own rows too well, and the standard "
                "error may be too small."
            )
        )
    if method == "weighting":
        weighted, debiased = (estimate_of(fit.answer(m).numbers) for m in (method, "one-step"))
        if abs(weighted.estimate - debiased.estimate) > debiased.std_error > 0:
            found.append(
                EstimationWarning(
                    "The weights do not balance the outcome regression: the one-step estimate is "
                    f"{debiased.estimate:.5g}. The standard error allows for the gap."
                )
            )
    return found


def fit_cautions(fit: Fit, weighting: Weighting, method: str) -> list[Caution]:
    study, learners, answer = fit.study, fit.setup.learners, fit.answer(method)
    found = [*study.notices, *weighting.cautions()]
    found += assumption_cautions(fit.query.stages[0], learners.smooth)
    for role, rows in fit.query.consequences():
        found += giveaway_cautions(rows, role, study.columns[role])
    if isinstance(learners.riesz, OneRiesz):
        found += learners.riesz.learner.check(fit.query.stages[0].rows.pilot)
    if method != "plug-in":
        found += interval_cautions(answer.numbers.figures(), study.units.clusters is not None)
    if fit.capped_share >= MATERIAL_CAP:
        found.append(
            EstimationWarning(
                f"The largest weights were capped, which moved {fit.capped_share:.0%} of an arm's "
                "weight to other rows. There the estimate leans on the outcome model, and the "
                "standard error allows for it."
            )
        )
    return [*found, *_method_cautions(fit, method), *answer.cautions, *fit.cautions]
