"""The two halves of an estimand: what the user asks, and that question bound to a table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from directdml.core.parts import Parts
from directdml.core.problem import Arm, Array, Term
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder


class Context(NamedTuple):
    """What an estimand may look at. `smooth` says that every learner can be differentiated."""

    chunks: Parts[Chunk]
    columns: dict[str, Any]
    smooth: bool


class Posed(NamedTuple):
    """The functional on one chunk. `Problem` explains the fields; None is the plain case."""

    terms: tuple[Term, ...]
    population: Array | None = None
    mass: Array | None = None
    stratum: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Question(ABC):
    """An estimand that has seen the table.

    `treatment` is a column that sets the arm, or the dose if `dosed`. `varied` lists covariates
    that the functional changes. `details` is stored with the result. `null` is the value that
    would mean no effect, or None if the estimand is a mean.
    """

    arms: tuple[Arm, ...]
    description: str
    treatment: Any = None
    dosed: bool = False
    varied: tuple[Any, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    null: float | None = 0.0

    def arm_of(self, frame: pd.DataFrame) -> Array:
        return constant(0, len(frame))

    @abstractmethod
    def pose(self, chunk: Chunk, x: Array, arm: Array, encoder: Encoder) -> Posed:
        """The points and coefficients for the rows of one chunk."""


class Estimand(ABC):
    """A linear functional of the outcome regression."""

    def roles(self) -> dict[str, Any]:
        """Columns with a role of their own. A row with a gap in one of them is left out."""
        return {}

    def second_sample(self) -> Any:
        return None

    @abstractmethod
    def bind(self, context: Context) -> Question:
        """Check the table, and fix everything that depends on all of it."""

    def __sklearn_clone__(self) -> Self:
        return self


@dataclass(frozen=True)
class OfTreatment(Estimand):
    treatment: Any

    def roles(self) -> dict[str, Any]:
        return {"treatment": self.treatment}


def constant(value: float, n: int) -> Array:
    """n copies of a value, in no memory."""
    return np.broadcast_to(value, n)
