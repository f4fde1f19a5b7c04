"""A linear functional m(W, γ) that has seen the table, and can be applied to any of its rows."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from directdml.arrays.problem import Arm, Array, Problem
from directdml.tables.chunks import Chunk
from directdml.tables.encoding import Encoder


@dataclass(frozen=True, kw_only=True)
class LinearFunctional:
    """By itself, this has one arm and asks nothing. Subclasses give the points and coefficients.

    `treatment` is a column that sets the arm, or the dose if `dosed`. `varied` lists covariates
    that the functional changes. `arm_names` gives arms other names than their labels, and
    `shown_order` is the order in which tables list them, if their signs do not say.
    """

    arms: tuple[Arm, ...] = (Arm("all"),)
    treatment: Hashable = None
    dosed: bool = False
    varied: tuple[Hashable, ...] = ()
    arm_names: dict[int, str] = field(default_factory=dict)
    shown_order: tuple[int, ...] = ()
    two_samples: bool = False

    def arm_of(self, frame: pd.DataFrame) -> Array:
        return constant(0, len(frame))

    def arm_in(self, chunk: Chunk) -> Array:
        """The same for a chunk of the study, which may be a target sample with no treatment."""
        return self.arm_of(chunk.frame)

    def stratum_of(self, chunk: Chunk, arm: Array) -> Array:
        """What folds and samples keep even: the arm, or the sample. A target is the last."""
        return constant(int(chunk.target), len(arm)) if self.two_samples else arm

    def with_terms(self, rows: Problem, chunk: Chunk, encoder: Encoder) -> Problem:
        """A chunk's `rows` with the functional's terms, and its population and masses if any."""
        return rows


def constant(value: float, n: int) -> Array:
    """n copies of a value, in no memory."""
    return np.broadcast_to(value, n)
