"""Effects and means under a discrete treatment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from directdml.core.problem import Arm, Array, Term
from directdml.estimands.base import Context, OfTreatment, Posed, Question, constant
from directdml.estimands.treatments import Treatment
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder


@dataclass(frozen=True, kw_only=True)
class ArmMeans(Question):
    """Σₐ sₐ·E[γ(a, Z)], over everyone or over the rows of the arm `among`."""

    coding: Treatment
    signs: dict[int, float]
    among: int | None

    @staticmethod
    def of(coding: Treatment, signs: dict[int, float], among: int | None, **named: Any) -> ArmMeans:
        def arm(code: int, label: str) -> Arm:
            if code not in signs:
                return Arm(label, known=0.0)
            if code == among:
                return Arm(label, signs[code], known=signs[code] / coding.shares[code])
            return Arm(label, signs[code], floor=float(among is None))

        arms = tuple(arm(code, label) for code, label in enumerate(coding.levels.labels))
        return ArmMeans(
            arms=arms, treatment=coding.column, coding=coding, signs=signs, among=among, **named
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


def _contrast(context: Context, treated: Any, control: Any, among: str, title: str) -> ArmMeans:
    coding = Treatment.read(context.chunks, context.columns["treatment"])
    one, zero = coding.pair(treated, control)
    labels = {"treated": coding.levels.labels[one], "control": coding.levels.labels[zero]}
    code = {"treated": one, "control": zero}.get(among)
    return ArmMeans.of(coding, {one: 1.0, zero: -1.0}, code, description=title, details=labels)


@dataclass(frozen=True)
class _Contrast(OfTreatment):
    treated: Any = None
    control: Any = None
    _among: ClassVar[str]
    _title: ClassVar[str]

    def bind(self, context: Context) -> Question:
        return _contrast(context, self.treated, self.control, self._among, self._title)


class ATE(_Contrast):
    """The average treatment effect, E[γ(treated, Z) − γ(control, Z)].

    The levels 0/1, 1/2, False/True, no/yes and control/treated need no `treated=`. With more
    than two levels, name both; the average still runs over every row.
    """

    _among, _title = "everyone", "average treatment effect"


class ATT(_Contrast):
    """The average effect on the treated, E[γ(treated, Z) − γ(control, Z) | D = treated]."""

    _among, _title = "treated", "average effect on the treated"


class ATC(_Contrast):
    """The average effect on the controls, E[γ(treated, Z) − γ(control, Z) | D = control]."""

    _among, _title = "control", "average effect on the controls"


@dataclass(frozen=True)
class PotentialOutcomeMean(OfTreatment):
    """The mean outcome if everyone had the treatment `level`, E[γ(level, Z)]."""

    level: Any

    def bind(self, context: Context) -> Question:
        coding = Treatment.read(context.chunks, context.columns["treatment"])
        code = coding.levels.find(self.level, coding.column, "level")
        details = {"level": coding.levels.labels[code]}
        return ArmMeans.of(
            coding, {code: 1.0}, None, description="potential outcome mean", details=details,
            null=None,
        )  # fmt: skip


@dataclass(frozen=True)
class DiD(OfTreatment):
    """Difference in differences for a two-period panel, with one row for each unit.

    This is the ATT of the change, outcome − `before`. It assumes that trends are parallel
    given the covariates.
    """

    before: Any
    treated: Any = None
    control: Any = None

    def roles(self) -> dict[str, Any]:
        return {"treatment": self.treatment, "earlier outcome": self.before}

    def bind(self, context: Context) -> Question:
        title = "difference-in-differences effect on the treated"
        question = _contrast(context, self.treated, self.control, "treated", title)
        question.details["before"] = str(context.columns["earlier outcome"])
        return question
