"""A stage: one regression γ, one linear functional of it, and that functional's α."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from directdml.arrays.problem import Array, Problem
from directdml.arrays.rows import Rows
from directdml.compute.parts import Parts
from directdml.inference.predictions import Predictions
from directdml.study.functional import LinearFunctional
from directdml.study.sources import LEARNT, Absent, Given, Learnt, Shared
from directdml.study.translation import translated_rows
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder
from directdml.tables.outcomes import Outcome


class Fitted(Protocol):
    """The held-out fits of every stage under one split. Each is made when it is first asked for."""

    def regression(self, stage: str) -> Problem:
        """The stage's rows, with the outcome that its γ regresses."""

    def gamma(self, stage: str) -> Array:
        """γ at the stage's points, laid out as by `Problem.evaluate`."""

    def alpha(self, stage: str) -> Array:
        """α at the same points, as it was learnt without any outcome."""

    def predictions(self, stage: str) -> Predictions:
        """Both functions, as they enter the stage's score."""


def _nonzero_outcomes(part: Problem) -> Array:
    """How many outcomes were seen, how many are not zero, and their sum of squares."""
    y = part.y[part.observed]
    return np.array([len(y), np.count_nonzero(y), y @ y])


@dataclass(frozen=True)
class Stage:
    """`Study.stage` makes a plain stage. The later fields, set with `replace`, tie it to others.

    Attributes
    ----------
    rows
        The arrays that the learners see. Their `y` may hold many outcomes, which then share one
        design, one α and one pass to score them.
    chunks, to_problem
        The same rows in the user's terms, and what turns them, or new ones, into arrays.
    functional, encoder, outcome_reader
        What is asked, and how the regressors and the outcome are read.
    bounds
        The range of a bounded outcome.
    gamma, alpha
        The source of each function: learnt, given, shared or absent.
    outcome
        What γ regresses, if that comes from other stages.
    alpha_problem
        The rows that α is for, if their coefficients or masses come from other stages.
    simple
        Whether linear models with no splitting serve, as they do with no covariates.
    counts_events
        Whether the stage regresses the study's outcome, so that few events are a matter of chance.
        A treatment can be constant in an arm by design.
    """

    name: str
    rows: Rows
    chunks: Parts[Chunk]
    to_problem: Callable[..., Problem]
    functional: LinearFunctional
    encoder: Encoder
    outcome_reader: Outcome | None
    bounds: tuple[float, float] | None = None
    gamma: Learnt | Given | Absent = LEARNT
    alpha: Learnt | Given | Shared | Absent = LEARNT
    outcome: Callable[[Fitted], Array] | None = None
    alpha_problem: Callable[[Fitted], Problem] | None = None
    simple: bool = False
    counts_events: bool = False

    @property
    def regressed(self) -> bool:
        return not isinstance(self.gamma, Absent)

    @property
    def learns_gamma_alone(self) -> bool:
        """Whether γ is learnt, and needs no other stage's fit."""
        return isinstance(self.gamma, Learnt) and self.outcome is None

    @property
    def learns_alpha_alone(self) -> bool:
        """Whether α is learnt, and needs no other stage's fit."""
        return isinstance(self.alpha, Learnt) and self.alpha_problem is None

    @property
    def covariates(self) -> list[Hashable]:
        codecs = self.encoder.codecs
        return [codec.column for codec in codecs[int(self.functional.dosed) :]]

    @cached_property
    def event_values(self) -> tuple[float, float] | None:
        """The study's outcome without an event and with one, if this stage regresses it.

        An outcome that is mostly zero, as spending is, has an event wherever it is not. The second
        value is then the root mean square of those rows.
        """
        if not self.counts_events or self.outcome is not None or self.outcome_reader is None:
            return None
        if self.outcome_reader.bounds is not None or self.rows.layout.y.ndim > 1:
            return self.outcome_reader.bounds
        n_seen, nonzero, _ = _nonzero_outcomes(self.rows.tuning_sample)
        if nonzero == n_seen:
            # Most outcomes are never zero, and a pass over a large table is saved.
            return None
        n_seen, nonzero, squares = self.rows.total(_nonzero_outcomes)
        return (0.0, float(np.sqrt(squares / nonzero))) if 0 < nonzero < n_seen / 2 else None

    @property
    def arm_names(self) -> list[str]:
        names = self.functional.arm_names
        return [names.get(a, arm.label) for a, arm in enumerate(self.rows.layout.arms)]

    def asking(self, functional: LinearFunctional) -> Stage:
        """The same regression, with another functional on the same arms."""
        functional = replace(functional, arms=self.functional.arms)
        to_problem = partial(self.to_problem, functional=functional)
        rows = translated_rows(self.chunks, to_problem, self.rows.sizes)
        return replace(self, functional=functional, to_problem=to_problem, rows=rows)

    def on(self, problem: Problem) -> Stage:
        """The same stage on rows that the estimand has rearranged, or given other outcomes."""
        return replace(self, rows=Rows.of(problem))
