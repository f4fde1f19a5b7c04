"""From the `riesz` and `regressor` options to the candidates that each fold fits."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone

from directdml.core.foreign import is_smooth
from directdml.core.rows import Rows
from directdml.errors import Caution, DataError, EstimationWarning
from directdml.estimation.folds import Folds
from directdml.outcome.auto import candidates_for, fit_candidates
from directdml.outcome.external import fit_external
from directdml.outcome.linear import least_squares, least_squares_without_each
from directdml.outcome.model import Regression
from directdml.riesz.auto import candidates
from directdml.riesz.base import RieszLearner
from directdml.riesz.boosted import BoostedRiesz
from directdml.riesz.forest import ForestRiesz
from directdml.riesz.kernel import KernelRiesz
from directdml.riesz.linear import LinearRiesz
from directdml.riesz.matching import MatchingRiesz
from directdml.riesz.model import Representer
from directdml.riesz.neural import NeuralRiesz

OutcomeFitter = Callable[[Rows, int], dict[str, Regression]]
NAMED_LEARNERS: dict[str, type[RieszLearner]] = {
    "linear": LinearRiesz,
    "kernel": KernelRiesz,
    "boosting": BoostedRiesz,
    "forest": ForestRiesz,
    "neural": NeuralRiesz,
    "matching": MatchingRiesz,
}


def riesz_learner(riesz: Any, estimand: Any) -> RieszLearner | None:
    """A copy of the learner with its estimand filled in, or None for "auto"."""
    if isinstance(riesz, str) and riesz == "auto":
        return None
    named = isinstance(riesz, str) and riesz in NAMED_LEARNERS
    learner = NAMED_LEARNERS[riesz]() if named else riesz
    if not isinstance(learner, RieszLearner):
        hint = " Wrap a classifier as PropensityRiesz(classifier)." * hasattr(
            riesz, "predict_proba"
        )
        raise DataError(
            f"riesz must be a Riesz learner, 'auto' or one of {list(NAMED_LEARNERS)}, "
            f"not {riesz!r}.{hint}"
        )
    return clone(learner).set_params(estimand=estimand)


def check_regressor(regressor: Any) -> None:
    named = isinstance(regressor, str) and regressor in ("auto", "linear")
    if not named and (isinstance(regressor, type) or not hasattr(regressor, "fit")):
        raise DataError(
            "regressor must be 'auto', 'linear' or an instance of a scikit-learn regressor or "
            f"classifier, not {regressor!r}."
        )


def all_smooth(learner: RieszLearner | None, regressor: Any, flexible: bool) -> bool:
    """`flexible` says whether "auto" will use trees."""
    outcome = (
        is_smooth(regressor) if hasattr(regressor, "fit") else regressor == "linear" or not flexible
    )
    return outcome and (not flexible if learner is None else learner._smooth)


def describe(learner: Any) -> str:
    """A learner's settings on one line, without the estimand."""
    if isinstance(learner, RieszLearner):
        learner = clone(learner).set_params(estimand=None)
    return learner if isinstance(learner, str) else " ".join(repr(learner).split())


def _alone(
    name: str, fit: Callable[[Rows, int], Regression], rows: Rows, seed: int
) -> dict[str, Regression]:
    return {name: fit(rows, seed)}


def _ready(fit: Regression, rows: Rows, seed: int) -> dict[str, Regression]:
    return {"linear": fit}


@dataclass(frozen=True)
class Plan:
    """`calibrate` says that α is the automatic blend, which ends with a balancing step.

    `linear` says that γ is least squares, whose sums the folds can share.
    """

    riesz: dict[str, RieszLearner]
    outcome: OutcomeFitter
    calibrate: bool
    linear: bool

    def outcomes(self, rows: Rows, folds: Folds) -> list[OutcomeFitter]:
        """What fits γ to each fold's training rows."""
        if not self.linear or folds.count == 1 or rows.complete:
            return [self.outcome] * folds.count
        masks = [partial(folds.inside, fold) for fold in range(folds.count)]
        return [partial(_ready, fit) for fit in least_squares_without_each(rows, masks)]

    def representers(self, rows: Rows, seed: int) -> dict[str, Representer]:
        return {name: learner._represent(rows, seed) for name, learner in self.riesz.items()}

    @staticmethod
    def make(
        rows: Rows,
        learner: RieszLearner | None,
        regressor: Any,
        bounds: tuple[float, float] | None,
        flexible: bool,
        rng: np.random.Generator,
    ) -> tuple[Plan, list[Caution]]:
        """Without `flexible`, "auto" means the linear models."""
        cautions: list[Caution] = []
        automatic = isinstance(regressor, str) and regressor == "auto"
        if rows.whole is None and (learner is None or automatic):
            cautions.append(
                EstimationWarning(
                    "On a Dask DataFrame, 'auto' means linear models, which miss nonlinear "
                    "confounding. Consider riesz='kernel', or fit the table in memory."
                )
            )
        if rows.whole is None and not isinstance(regressor, str):
            raise DataError(
                f"{type(regressor).__name__} needs every row in one place, so it cannot fit a "
                "Dask DataFrame. Use regressor='linear', or call .compute() on the table."
            )
        outcome: Any = partial(_alone, "linear", least_squares)
        if automatic and flexible:
            outcome = partial(fit_candidates, bounds, candidates_for(rows.pilot, bounds))
        elif not isinstance(regressor, str):
            outcome = partial(_alone, describe(regressor), partial(fit_external, regressor, bounds))
        linear = isinstance(regressor, str) and not (automatic and flexible)
        if learner is None and flexible:
            members = candidates(rows)
            if rows.pilot.learnt:
                members = {name: member._tuned(rows, rng) for name, member in members.items()}
            return Plan(members, outcome, True, linear), cautions
        learner = LinearRiesz() if learner is None else learner
        learner._require_streaming(rows)
        learner._generator(rows.pilot)
        return Plan({describe(learner): learner}, outcome, False, linear), cautions
