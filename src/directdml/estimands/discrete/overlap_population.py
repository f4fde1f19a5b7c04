"""The average effect among rows that could have had either treatment."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from directdml.arrays.problem import Array, Problem, Term
from directdml.arrays.scaling import Scaler
from directdml.errors import Caution, DataError, EstimationWarning
from directdml.estimands.discrete.arms import Contrast
from directdml.estimands.discrete.average_effects import OfTwoArms
from directdml.inference.influence import Influence
from directdml.inference.predictions import Predictions
from directdml.inference.row_scores import RowScores
from directdml.inference.scores import Scores
from directdml.learners.riesz.known import PropensityArm
from directdml.report import words
from directdml.results.overlap_population import ATOResult
from directdml.study.capabilities import (
    Arms,
    Capabilities,
    RowEffects,
    has_binary_outcome,
    variance_scores,
)
from directdml.study.estimand import UNCONFOUNDED, Answer, Description, Query
from directdml.study.functional import constant
from directdml.study.sources import ABSENT, LEARNT, Given
from directdml.study.stage import Fitted
from directdml.study.study import Study

METHOD = (
    "The effect was averaged over the overlap population, which weights each row by e(1 − e) for "
    "its propensity score e (Li, Morgan and Zaslavsky, 2018). The standard error allows for the "
    "estimation of these weights."
)


class ATO(OfTwoArms[ATOResult]):
    """The average treatment effect in the overlap population (ATO).

    Each row is weighted by e·(1 − e), where e is its propensity score. Rows that could have had
    only one treatment hardly count, so the estimate stays precise when overlap is poor, and no row
    is trimmed. The propensity is itself a Riesz representer, that of m(W, f) = D·f(Z), so any Riesz
    learner fits it. The result's `population` table says who these rows are.

    Parameters
    ----------
    treatment : column name
        The column that holds each row's arm.
    treated, control : label, optional
        The two arms to compare, if their labels do not say.

    References
    ----------
    Li, Morgan and Zaslavsky (2018). Balancing covariates via propensity score weighting. Journal
    of the American Statistical Association 113.

    Examples
    --------
    >>> import directdml as dd, numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=3000)
    >>> d = rng.random(3000) < 1 / (1 + np.exp(-2 * x))
    >>> table = pd.DataFrame({"x": x, "d": d, "y": 2 * d + x + 0.3 * rng.normal(size=3000)})
    >>> result = dd.estimate(table, dd.ATO("d"), outcome="y", riesz="linear", regressor="linear")
    >>> round(result.estimate, 1)
    2.0
    """

    result_class = ATOResult

    def bind(self, study: Study) -> Query:
        """Pose one stage for the propensity, and one for the effect that it weights.

        Parameters
        ----------
        study : Study
            The table, with its roles assigned.

        Returns
        -------
        Query
            The stages, and the map from their scores to the effect.
        """
        contrast = Contrast.read(study, self.treated, self.control)
        effect = study.stage("effect", contrast)
        whole = effect.rows.gather("The ATO")
        overlap = _Overlap(
            replace(whole, arms=tuple(replace(a, floor=0.0) for a in whole.arms)), contrast
        )
        propensity = replace(
            effect.on(overlap.propensity_rows()),
            name="propensity",
            gamma=ABSENT,
            counts_events=False,
        )
        # With every outcome seen, α is D − e. Otherwise it must stand in for missing ones too.
        alpha = LEARNT if whole.missing_outcome.any() else Given(overlap.alpha)
        effect = replace(effect, alpha_problem=overlap.weighted_rows, alpha=alpha)
        description = Description(
            "average effect in the overlap population",
            f"average effect of {contrast} on {study.outcome_text(effect)} in the overlap "
            "population",
            UNCONFOUNDED[:2],
            details=contrast.details,
            method=METHOD,
        )
        pair = contrast.treated, contrast.control
        arms = Arms(overlap.arm_means, "effect", (pair,), has_binary_outcome(effect))
        declares = Capabilities(arms, overlap.row_effects, overlap.bias_scales)
        stages = (effect, propensity)
        return Query(stages, description, overlap.combine, ("one-step",), declares=declares)


@dataclass(frozen=True)
class _Overlap:
    """The ATO on one table: the rows of its two stages, and how their scores combine."""

    whole: Problem
    contrast: Contrast

    @property
    def treated(self) -> Array:
        return 1.0 * (self.whole.arm == self.contrast.treated)

    @property
    def compared(self) -> Array:
        return self.treated + (self.whole.arm == self.contrast.control)

    def propensity_rows(self) -> Problem:
        zeros = constant(0, len(self.whole))
        return replace(
            self.whole,
            arm=zeros,
            arms=(PropensityArm("all", 1.0, ceiling=1.0, treatment_arms=self.whole.arms),),
            terms=(Term(self.treated, zeros),),
            mass=self.compared,
            stratum=self.treated.astype(np.intp),
        )

    def weighted_rows(self, fitted: Fitted) -> Problem:
        e = np.clip(fitted.alpha("propensity")[0], 0, 1)
        tilt = e * (1 - e) * self.compared
        if not tilt.any():
            raise DataError(
                f"Every fitted propensity of {self.contrast.coding.column!r} is 0 or 1, so there "
                "is no overlap population. Leave out the covariates that fix the treatment."
            )
        terms = tuple(replace(term, coef=term.coef * tilt) for term in self.whole.terms)
        return replace(self.whole, terms=terms, population=tilt)

    def alpha(self, fitted: Fitted) -> Array:
        e, arms = np.clip(fitted.alpha("propensity")[0], 0, 1), self.whole.point_arms
        return np.asarray(
            (arms == self.contrast.treated) * (1 - e) - (arms == self.contrast.control) * e
        )

    def _variance(self, stages: dict[str, Predictions]) -> Array:
        """Weighting by (D − e)², and not by e·(1 − e), allows for e being estimated."""
        propensity = np.clip(stages["propensity"].alpha[0], 0, 1)
        return np.asarray(self.compared * (self.treated - propensity) ** 2)

    def _rows(self, stages: dict[str, Predictions]) -> RowScores:
        effect, variance = stages["effect"], self._variance(stages)
        value = effect.weights * effect.residual + variance * self.whole.functional(effect.gamma)
        return replace(RowScores.of(effect), value=value, population=variance)

    def _rows_of_arm(self, stages: dict[str, Predictions], arm: int) -> RowScores:
        of_arm, variance = stages["effect"].one_arm(arm), self._variance(stages)
        term = [term.arm[0] for term in self.whole.terms].index(arm)
        value = of_arm.weights * of_arm.residual + variance * of_arm.gamma[1 + term]
        return replace(RowScores.of(of_arm), value=value, population=variance)

    def arm_means(self, scores: Scores) -> list[Influence]:
        repeats = scores.repeats()
        return [
            scores.average([self._rows_of_arm(stages, arm) for stages in repeats])
            for arm in (self.contrast.treated, self.contrast.control)
        ]

    def row_effects(self, scores: Scores) -> list[RowEffects]:
        repeats, scaled = scores.repeats(), []
        for rows in map(self._rows, repeats):
            mean_variance = self.whole.mean(rows.population)
            population = rows.population / mean_variance
            scaled.append(replace(rows.times(np.asarray(1 / mean_variance)), population=population))
        problem = repeats[0]["effect"].problem
        tilt = problem.population / problem.mean(problem.population)
        predictions = [stages["effect"] for stages in repeats]
        return [RowEffects(replace(problem, population=tilt), scaled, predictions)]

    def _variance_scores(self, stages: dict[str, Predictions]) -> RowScores:
        """σ², then ν² before α is divided by the mean of (D − e)², and then that mean."""
        effect, variance = stages["effect"], self._variance(stages)
        terms = tuple(replace(term, coef=term.coef * variance) for term in self.whole.terms)
        scores = variance_scores(replace(effect, problem=replace(effect.problem, terms=terms)))
        population = np.vstack([scores.population, np.ones(len(variance))])
        return RowScores.plain(effect.problem, np.vstack([scores.value, variance]), population)

    def bias_scales(self, scores: Scores) -> list[Influence]:
        """The population is held fixed: it is the overlap on the covariates that were measured."""
        means = scores.average([self._variance_scores(stages) for stages in scores.repeats()])
        return [means.apply(lambda mean: np.array([mean[0], mean[1] / mean[2] ** 2]))]

    def combine(self, scores: Scores) -> Answer:
        repeats, whole = scores.repeats(), self.whole
        numbers = scores.average([self._rows(stages) for stages in repeats])
        if scores.groups is not None:
            return Answer(numbers)
        tilt = np.mean([each["effect"].problem.population for each in repeats], axis=0)
        everyone, overlap = (Scaler.fit(whole.x, whole.weight * w) for w in (1.0, tilt))
        population = {"everyone": everyone.centre, "overlap": overlap.centre}
        share = whole.mean(tilt) ** 2 / whole.mean(tilt**2)
        facts = [("Population", f"in effect {share:.0%} of the rows")]
        shifts = np.abs(overlap.centre - everyone.centre) / everyone.scale
        for j in np.argsort(-shifts)[:3]:
            mean, of_all = words.number(overlap.centre[j]), words.number(everyone.centre[j])
            facts.append((f"Its mean {whole.schema.names[j]}", f"{mean} (all rows {of_all})"))
        cautions: list[Caution] = []
        if any(np.any(np.abs(each["propensity"].alpha[0] - 0.5) > 0.5) for each in repeats):
            cautions.append(
                EstimationWarning(
                    "Some fitted propensities were clipped to [0, 1].", code="propensities-clipped"
                )
            )
        return Answer(
            numbers,
            notes={"population": {"index": whole.schema.names, "columns": population}},
            facts=tuple(facts),
            cautions=tuple(cautions),
        )
