"""A stage: one regression γ, one linear functional of it, and that functional's α."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Protocol

from directdml.compute.parts import Parts
from directdml.inference.scored import Scored
from directdml.risk.problem import Array, Problem
from directdml.risk.rows import Rows
from directdml.study.question import Question
from directdml.study.translation import Translator
from directdml.tables.chunks import Chunk


class Fitted(Protocol):
    """The held-out fits of every stage under one split. Each is made when it is first asked for."""

    def regression(self, stage: str) -> Problem:
        """The stage's rows, with the outcome that its γ regresses."""

    def gamma(self, stage: str) -> Array:
        """γ at the stage's points, laid out as by `Problem.evaluate`."""

    def flexible_gamma(self, stage: str) -> Array:
        """The same from the automatic learner, for an α that must hold if a named one is wrong."""

    def alpha(self, stage: str) -> Array:
        """α at the same points, as it was learnt without any outcome."""

    def scored(self, stage: str) -> Scored:
        """Both functions, as they enter the stage's score."""


@dataclass(frozen=True)
class Stage:
    """`Study.stage` makes a plain stage. These fields, set with `replace`, tie it to others.

    Attributes
    ----------
    shares_alpha_with
        The name of a stage with the same points and functional.
    outcome
        What γ regresses, if that comes from other stages.
    functional
        The rows whose α is learnt, if their coefficients or masses come from other stages.
    alpha
        α at every point, if it follows from other stages and is not learnt.
    regressed
        False for a stage that is there only for its α.
    diagnosed
        False for a stage whose weights are of no interest in themselves.
    simple
        Whether linear models with no splitting serve, as they do with no covariates.
    counts_events
        Whether a binary outcome that is constant in an arm is so by chance, and not by design.
    """

    name: str
    rows: Rows
    translator: Translator
    chunks: Parts[Chunk]
    bounds: tuple[float, float] | None = None
    shares_alpha_with: str | None = None
    outcome: Callable[[Fitted], Array] | None = None
    functional: Callable[[Fitted], Problem] | None = None
    alpha: Callable[[Fitted], Array] | None = None
    regressed: bool = True
    diagnosed: bool = True
    simple: bool = False
    counts_events: bool = False

    @property
    def covariates(self) -> list[Hashable]:
        codecs = self.translator.encoder.codecs
        return [codec.column for codec in codecs[int(self.translator.question.dosed) :]]

    @property
    def arm_names(self) -> list[str]:
        names = self.translator.question.arm_names
        return [names.get(a, arm.label) for a, arm in enumerate(self.rows.pilot.arms)]

    def asking(self, question: Question) -> Stage:
        """The same regression, with another functional on the same arms."""
        question = replace(question, arms=self.translator.question.arms)
        translator = replace(self.translator, question=question)
        return replace(
            self, translator=translator, rows=translator.rows(self.chunks, self.rows.sizes)
        )

    def on(self, problem: Problem) -> Stage:
        """The same stage on rows that the estimand has rearranged."""
        return replace(self, rows=Rows.of(problem))
