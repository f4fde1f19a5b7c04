"""The stages of a partially linear model, and the slope between their residuals."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from directdml.analyses.partialling import FOLLOW_UP, INSTRUMENT, OUTCOME, TREATMENT, slope_scores
from directdml.arrays.absorption import absorption_of, has_fixed_effects
from directdml.arrays.problem import Arm, Array, Problem
from directdml.errors import DataError, listing
from directdml.estimands.instruments import regressions
from directdml.estimands.instruments.combination import (
    LEAST_VARIATION,
    added_variation,
    combined_instrument,
    unexplained,
)
from directdml.estimands.instruments.judges import Judges
from directdml.estimands.instruments.ratio import Strength, instrumented, unrelated
from directdml.estimands.instruments.regressions import Treatment
from directdml.estimands.instruments.several_treatments import require_distinct, slopes_on
from directdml.estimation.crossfit import CrossFit
from directdml.estimation.identification import constant_within
from directdml.inference.influence import Influence
from directdml.inference.scores import Scores
from directdml.study.estimand import Answer
from directdml.study.sources import ABSENT, Given
from directdml.study.stage import Fitted, Stage

SLOPE, FIRST_STAGE = "slope", "first stage"


def _completed_outcome(fitted: Fitted) -> Array:
    """A doubly robust stand-in for the outcome, which every row has."""
    return fitted.predictions(FOLLOW_UP).score


def _fixed_by_covariates(what: str) -> DataError:
    return DataError(
        f"The {what} does not vary once the covariates are known, so no slope is identified. "
        "Leave out the covariates that fix it."
    )


def slope_of(scores: Scores, name: str, stage: str = OUTCOME, source: str = TREATMENT) -> Influence:
    """The slope of one stage's residuals on those of the `source`, which is called `name`."""
    return scores.average(
        [slope_scores(each[stage], each[source], name) for each in scores.repeats()]
    )


@dataclass(frozen=True)
class SlopeModel:
    """Instruments go with one treatment only.

    Those of the `instrument_columns` that are held as codes are the `judges`. `instruments` holds
    the others, encoded as numbers, each with its name and the column that it came from.
    """

    whole: Problem
    treatments: tuple[Treatment, ...]
    instruments: Array
    instrument_names: tuple[str, ...]
    instrument_sources: tuple[str, ...]
    instrument_columns: list[Hashable]
    judges: Judges | None

    @property
    def combines_instruments(self) -> bool:
        return len(self.instrument_names) > 1 or self.judges is not None

    @property
    def fills_in_outcomes(self) -> bool:
        """Under fixed effects the slope is that of the rows with an outcome.

        A filled-in outcome would only repeat its level's fit, and yet count as information.
        """
        return bool(self.whole.missing_outcome.any()) and not has_fixed_effects(self.whole)

    @cached_property
    def basis(self) -> Array:
        """What the instruments add to the covariates, in as many columns as it takes."""
        return added_variation(self.whole, self.instruments)

    @property
    def width(self) -> int:
        if self.judges is not None:
            return self.judges.width
        return self.basis.shape[1] if self.combines_instruments else 1

    @property
    def _the_instrument(self) -> str:
        return f"instrument {listing(self.instrument_columns)}"

    def require_variation(self) -> None:
        """Refuse what the fixed effects or the covariates leave nothing of, before any fit."""
        whole = self.whole
        if has_fixed_effects(whole):
            absorb = absorption_of(whole)
            for treatment in self.treatments:
                if not absorb.varies(treatment.values):
                    raise constant_within(f"treatment {treatment.name!r}", whole)
            if self.judges is not None and not self.judges.width:
                raise constant_within(self._the_instrument, whole)
            self._require_varying_instruments()
        if not self.width:
            raise _fixed_by_covariates(self._the_instrument)
        if len(self.treatments) > 1:
            values = np.array([treatment.values for treatment in self.treatments])
            independent = unexplained(whole, values.T).T
            require_distinct([each.column for each in self.treatments], independent, whole.weight)

    def _require_varying_instruments(self) -> None:
        """One that the levels absorb would be named in the summary, and yet play no part."""
        varies = absorption_of(self.whole).varies(self.instruments)
        for source in dict.fromkeys(self.instrument_sources):
            if not varies[np.array(self.instrument_sources) == source].any():
                raise constant_within(f"instrument {source!r}", self.whole)

    def outcome_stages(self, base: Stage) -> list[Stage]:
        """Missing outcomes are first filled in, from the treatments and the instruments too."""
        whole = self.whole
        outcome = regressions.regression(base, OUTCOME, whole, whole.y, base.bounds)
        if not self.fills_in_outcomes:
            return [replace(outcome, counts_events=True)]
        later = [*(treatment.values for treatment in self.treatments), *self.instruments.T]
        names = [*(treatment.name for treatment in self.treatments), *self.instrument_names]
        if self.judges is not None:
            later, names = [*later, self.judges.fitted], [*names, "(first stage)"]
        rows = regressions.with_regressors(whole, np.column_stack(later), names)
        follow_up = replace(
            base.on(regressions.averaging(rows)), name=FOLLOW_UP, counts_events=False
        )
        return [replace(outcome, outcome=_completed_outcome, bounds=None), follow_up]

    def treatment_stages(self, base: Stage) -> list[Stage]:
        whole, regression = self.whole, partial(regressions.regression, base)
        stages = [
            regression(each.stage, whole, each.values, regressions.two_values(each.values))
            for each in self.treatments
        ]
        treatment = self.treatments[0].values
        if self.combines_instruments and self.judges is None:
            rows = regressions.with_regressors(whole, self.instruments, self.instrument_names)
            stages.append(regression(FIRST_STAGE, rows, treatment, stages[0].bounds))
        if self.combines_instruments:
            predicted = regression(INSTRUMENT, whole, treatment)
            stages.append(replace(predicted, outcome=self._combined_instrument))
        elif self.instrument_columns:
            values = self.instruments[:, 0]
            stages.append(regression(INSTRUMENT, whole, values, regressions.two_values(values)))
        return stages

    def _combined_instrument(self, fitted: Fitted) -> Array:
        folds = cast(CrossFit, fitted).folds_of(TREATMENT)
        if self.judges is not None:
            return self.judges.instrument(folds)
        treatment, flexible = fitted.predictions(TREATMENT), fitted.gamma(FIRST_STAGE)[0]
        return combined_instrument(
            treatment.problem, self.basis, treatment.residual, flexible, folds
        )

    def weights_stages(self, base: Stage) -> list[Stage]:
        """The stages that the diagnostics read. Each compares high values with low ones."""
        stages = []
        for k, treatment in enumerate(self.treatments):
            values, name = treatment.values, treatment.name
            if self.instrument_columns and not self.combines_instruments:
                values, name = self.instruments[:, 0], self.instrument_names[0]
            rows = regressions.with_dose(self.whole, values, name)
            rows = replace(regressions.of_column(rows, values), terms=(), arms=(Arm("all"),))
            stage = replace(
                regressions.on_same_rows(base, rows),
                name=SLOPE if treatment.stage == TREATMENT else treatment.name,
                alpha=Given(partial(self._representer, k)),
                bounds=None,
                gamma=ABSENT,
                simple=True,
                counts_events=False,
            )
            stages.append(stage)
        return stages

    @property
    def sources_of_variation(self) -> list[str]:
        """The stages whose residuals serve as the instruments, one for each treatment."""
        if self.instrument_columns:
            return [INSTRUMENT]
        return [treatment.stage for treatment in self.treatments]

    @property
    def plain_stages(self) -> tuple[str, ...]:
        """The regressions behind the slope, unless some of them regress other stages' fits."""
        if self.combines_instruments or self.whole.missing_outcome.any():
            return ()
        return (OUTCOME, *(each.stage for each in self.treatments), *self.sources_of_variation)

    def _varying_residual(self, fitted: Fitted, stage: str, what: str) -> Array:
        """Refuse a column that the covariates fix, since nothing is then left to learn from."""
        rows, residual = fitted.regression(stage), fitted.predictions(stage).residual
        if rows.mean(residual**2) > LEAST_VARIATION * rows.y.var() > 0:
            return residual
        raise _fixed_by_covariates(what)

    def _representer(self, k: int, fitted: Fitted) -> Array:
        """α = V/E[(D − m)·V], where V is the instrument's residual.

        With no instrument, V is what the covariates and the other treatments leave of D.
        """
        residuals = [
            self._varying_residual(fitted, each.stage, f"treatment {each.name!r}")
            for each in self.treatments
        ]
        source = treatment = residuals.pop(k)
        if self.instrument_columns:
            source = self._varying_residual(fitted, INSTRUMENT, self._the_instrument)
        elif residuals:
            others = np.array(residuals)
            source = source - slopes_on(others, source, self.whole.weight) @ others
        covariance = self.whole.mean(treatment * source)
        if covariance**2 <= 1e-20 * self.whole.mean(treatment**2) * self.whole.mean(source**2):
            raise unrelated(self.instrument_columns)
        return np.asarray(source[None] / covariance)

    def combine(self, scores: Scores) -> Answer:
        if not self.instrument_columns:
            return Answer(slope_of(scores, self.treatments[0].name))
        name = ", ".join(map(str, self.instrument_columns))
        reduced, first = (slope_of(scores, name, each, INSTRUMENT) for each in (OUTCOME, TREATMENT))
        strength = Strength.of(first, self.width, scores.is_split)
        if self.judges is not None and not self.judges.cross_clusters:
            # F less one grows in proportion to the rows, of which a subgroup has only some.
            statistic = 1 + (self.judges.strength - 1) * scores.in_subgroup(self.whole).mean()
            strength = Strength.of_judges(statistic, self.width, scores.is_split)
        return instrumented(reduced, first, self.instrument_columns, strength)
