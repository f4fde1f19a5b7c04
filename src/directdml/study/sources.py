"""Where a stage's γ and its α come from. Each has exactly one source."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from directdml.arrays.problem import Array

if TYPE_CHECKING:
    from directdml.study.stage import Fitted


@dataclass(frozen=True)
class Learnt:
    """It is fitted to the stage's rows, on the other folds.

    `tuned_like` names a stage with the same columns and functional, and much the same rows. Its
    learner's tuning then serves this one too, though each fold is fitted afresh.
    """

    tuned_like: str | None = None


@dataclass(frozen=True)
class Given:
    """It follows from other stages' fits. `values` gives it at every point of the stage's rows."""

    values: Callable[[Fitted], Array]


@dataclass(frozen=True)
class Shared:
    """It is that of another stage, which has the same points and functional."""

    stage: str


@dataclass(frozen=True)
class Absent:
    """The question has no use for it. With no γ nothing is regressed, and with no α, α is one."""


LEARNT, ABSENT = Learnt(), Absent()
