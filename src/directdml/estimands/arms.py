"""Effects and means under a discrete treatment."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from directdml.risk.problem import Arm, Array, Problem, Term
from directdml.study.estimand import UNCONFOUNDED, Description, OfTreatment, Query
from directdml.study.question import Posed, Question, constant
from directdml.study.study import Study
from directdml.study.treatments import Treatment
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder

PARALLEL_TRENDS = (
    "Parallel trends: given the covariates, the groups would have changed alike if untreated.",
    "No anticipation: earlier outcomes were not affected by the treatment.",
    UNCONFOUNDED[2],
)


@dataclass(frozen=True, kw_only=True)
class ArmMeans(Question):
    """Σₐ sₐ·E[γ(a, Z)], over everyone or over the rows of the arm `among`."""

    coding: Treatment
    signs: dict[int, float]
    among: int | None

    @staticmethod
    def of(coding: Treatment, signs: dict[int, float], among: int | None = None) -> ArmMeans:
        treated = max(signs, key=signs.__getitem__)
        if len(signs) == 1 and len(coding.levels) == 2 and coding.levels.positive() is not None:
            treated = coding.yes()
        arms = []
        for code, label in enumerate(coding.levels.labels):
            sign = signs.get(code, 0.0)
            known = sign / coding.shares[code] if code == among or not sign else None
            floor = 1.0 if sign and among is None else 0.0
            arms.append(Arm(label, sign, floor, known, treated=code == treated))
        names = {code: "treated" if sign > 0 else "control" for code, sign in signs.items()}
        return ArmMeans(
            arms=tuple(arms),
            treatment=coding.column,
            arm_names=names if len(signs) == 2 else {},
            coding=coding,
            signs=signs,
            among=among,
        )

    def arm_of(self, frame: pd.DataFrame) -> Array:
        return self.coding.codes(frame)

    def pose(self, chunk: Chunk, x: Array, arm: Array, encoder: Encoder) -> Posed:
        n = len(arm)
        population = np.ones(n)
        if self.among is not None:
            population = (arm == self.among) / self.coding.shares[self.among]
        terms = (Term(s * population, constant(a, n)) for a, s in sorted(self.signs.items()))
        return Posed(tuple(terms), population)


def resembling(whole: Problem, weights: Array) -> Problem:
    """A stage's one mean, taken over the population that an earlier stage's weights make."""
    (term,) = whole.terms
    arms = tuple(replace(arm, floor=0.0) for arm in whole.arms)
    return replace(
        whole, terms=(replace(term, coef=weights),), population=np.abs(weights), arms=arms
    )


@dataclass(frozen=True)
class Contrast:
    """Two levels of one column, by their codes."""

    coding: Treatment
    treated: int
    control: int

    @staticmethod
    def read(study: Study, treated: Hashable = None, control: Hashable = None) -> Contrast:
        coding = study.levels("treatment")
        return Contrast(coding, *coding.pair(treated, control))

    def question(self, among: str = "everyone") -> ArmMeans:
        """The difference in means over "everyone", the "treated" or the "control" rows."""
        code = {"treated": self.treated, "control": self.control}.get(among)
        return ArmMeans.of(self.coding, {self.treated: 1.0, self.control: -1.0}, code)

    @property
    def details(self) -> dict[str, object]:
        labels = self.coding.levels.labels
        return {"treated": labels[self.treated], "control": labels[self.control]}

    def __str__(self) -> str:
        levels = ", ".join(f"{role} = {label}" for role, label in self.details.items())
        return f"{self.coding.column} ({levels})"


@dataclass(frozen=True)
class OfTwoArms(OfTreatment):
    treated: Hashable = None
    control: Hashable = None


class _AverageEffect(OfTwoArms):
    among: ClassVar[str]

    def bind(self, study: Study) -> Query:
        contrast = Contrast.read(study, self.treated, self.control)
        stage = study.stage("effect", contrast.question(self.among))
        effect = f"effect of {contrast} on {study.outcome_text(stage)}"
        title, subject = "average treatment effect", f"average treatment {effect}"
        if self.among != "everyone":
            group = "treated" if self.among == "treated" else "controls"
            title, subject = f"average effect on the {group}", f"average {effect} among the {group}"
        return Query((stage,), Description(title, subject, details=contrast.details))


class ATE(_AverageEffect):
    """The average treatment effect, E[γ(treated, Z) − γ(control, Z)].

    The levels 0/1, 1/2, False/True, no/yes and control/treated need no `treated=`. With more
    than two levels, name both; the average still runs over every row.
    """

    among = "everyone"


class ATT(_AverageEffect):
    """The average effect on the treated, E[γ(treated, Z) − γ(control, Z) | D = treated]."""

    among = "treated"


class ATC(_AverageEffect):
    """The average effect on the controls, E[γ(treated, Z) − γ(control, Z) | D = control]."""

    among = "control"


@dataclass(frozen=True)
class PotentialOutcomeMean(OfTreatment):
    """The mean outcome if everyone had the treatment `level`, E[γ(level, Z)]."""

    level: Hashable

    def bind(self, study: Study) -> Query:
        coding = study.levels("treatment")
        code = coding.levels.find(self.level, coding.column, "level")
        stage, label = (
            study.stage("mean", ArmMeans.of(coding, {code: 1.0})),
            coding.levels.labels[code],
        )
        subject = f"mean of {study.outcome_text(stage)} if everyone had {coding.column} = {label}"
        description = Description(
            "potential outcome mean", subject, details={"level": label}, null=None
        )
        return Query((stage,), description)


@dataclass(frozen=True)
class DiD(OfTreatment):
    """Difference in differences for a two-period panel, with one row for each unit.

    This is the ATT of the change, outcome − `before`. It assumes that trends are parallel
    given the covariates.
    """

    before: Hashable
    treated: Hashable = None
    control: Hashable = None

    def roles(self) -> dict[str, object]:
        return {"treatment": self.treatment, "earlier outcome": self.before}

    def bind(self, study: Study) -> Query:
        contrast = Contrast.read(study, self.treated, self.control)
        stage, before = (
            study.stage("effect", contrast.question("treated")),
            study.columns["earlier outcome"],
        )
        description = Description(
            "difference-in-differences effect on the treated",
            f"difference-in-differences effect of {contrast} on the change from {before} to "
            f"{study.outcome_text(stage)} among the treated",
            PARALLEL_TRENDS,
            details={**contrast.details, "before": str(before)},
        )
        return Query((stage,), description)
