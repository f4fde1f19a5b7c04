"""A linear functional that has seen the table, and can pose itself on any chunk of rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from directdml.risk.problem import Arm, Array, Term
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder


class Posed(NamedTuple):
    """The functional on one chunk. `Problem` explains the fields; None is the plain case."""

    terms: tuple[Term, ...]
    population: Array | None = None
    mass: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Question:
    """By itself, this has one arm and asks nothing. Subclasses give the points and coefficients.

    `treatment` is a column that sets the arm, or the dose if `dosed`. `varied` lists covariates
    that the functional changes. `arm_names` gives arms other names than their labels.
    """

    arms: tuple[Arm, ...] = (Arm("all"),)
    treatment: Hashable = None
    dosed: bool = False
    varied: tuple[Hashable, ...] = ()
    arm_names: dict[int, str] = field(default_factory=dict)
    two_samples: bool = False

    def arm_of(self, frame: pd.DataFrame) -> Array:
        return constant(0, len(frame))

    def stratum_of(self, chunk: Chunk, arm: Array) -> Array:
        """What folds and samples keep even: the sample if there are two, and otherwise the arm."""
        return constant(int(chunk.target), len(arm)) if self.two_samples else arm

    def pose(self, chunk: Chunk, x: Array, arm: Array, encoder: Encoder) -> Posed:
        """The points and coefficients for the rows of one chunk."""
        return Posed(())


def constant(value: float, n: int) -> Array:
    """n copies of a value, in no memory."""
    return np.broadcast_to(value, n)
